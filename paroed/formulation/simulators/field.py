"""The prior and the goal of a simulator's problem, as operators on distributed vectors."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Ints, blocks, normal_rows, numbers_of
from paroed.errors import InputError
from paroed.formulation.goal_weights import goal_weights
from paroed.formulation.simulators.basis import CHUNK, Basis
from paroed.models.simulator import LinearMap, Simulator
from paroed.models.solves import MAX_MISMATCH, apply_to_parts
from paroed.operators.base import CovarianceOperator
from paroed.parallel.split import Split
from paroed.problem import Problem
from paroed.processes.prior import match_size, prior_covariance
from paroed.stopping import check_stop

MAX_EXACT = 3000
"""Up to this many unknowns, the prior's variances are found by one action for each."""

DEFLATED = 48
"""Above `MAX_EXACT` unknowns, the rank of the part of the prior that is summed exactly."""

TRACE_PROBES = 24
"""The number of random vectors that estimate the trace of the rest of the prior."""

VARIANCE_PROBES = 200
"""The number of random vectors that estimate the diagonal of the rest of the prior."""

LANCZOS_STEPS = 100
"""The most Lanczos steps that apply the prior's square root when a sample is drawn."""

SEED = 2**42
"""The first seed of the random probe vectors."""


class FieldPrior:
    """The covariance C: the simulator's own, or else the problem's. Every method is collective.

    Attributes:
        operator: The problem's prior covariance; None if the simulator has its own.
    """

    def __init__(self, problem: Problem, simulator: Simulator, split: Split) -> None:
        self.simulator, self.split, self.team = simulator, split, split.team
        self.even = Split.even(self.team, split.size)
        self.operator: CovarianceOperator | None = None
        self.warnings: list[str] = []
        if simulator.prior is None:
            self.operator = match_size(problem, prior_covariance(problem, self.team), split.size)
        for action in (simulator.prior, simulator.mass):
            if action is not None:
                self._check_symmetric(action)

    def times(self, vectors: Floats) -> Floats:
        """Return C·v for `vectors`, (some, local unknowns)."""
        if self.operator is not None:
            return self.even.moved(
                self.operator.times(self.split.moved(vectors, self.even)), self.split
            )
        assert self.simulator.prior is not None
        return self.apply(self.simulator.prior, vectors)

    def apply(self, action: LinearMap, vectors: Floats) -> Floats:
        """Apply one of the simulator's own actions on the unknowns."""
        return apply_to_parts(action, vectors, self.split, self.simulator.distributed)

    def basis(self) -> Basis:
        """Return an empty basis."""
        return Basis(self.team, len(self.split.own), self.times)

    def random(self, number: int) -> Floats:
        """Return one of a series of standard normal vectors, the same however it is split."""
        return normal_rows(self.split.own, 1, SEED + number)[:, 0]

    def units(self, numbers: Ints) -> Floats:
        """Return the numbered columns of the identity, (len(numbers), local unknowns)."""
        return 1.0 * (numbers[:, None] == numbers_of(self.split.own))

    @cached_property
    def variances(self) -> Floats | None:
        """The diagonal of C on this rank; None if it is too costly to compute exactly."""
        if self.operator is not None and not self.operator.estimated:
            return self.even.moved(self.operator.variance(), self.split)
        if self.split.size > MAX_EXACT:
            return None
        total = np.zeros(len(self.split.own))
        for part in blocks(self.split.size, self.split.size):
            units = self.units(numbers_of(part))
            total += (units * self.times(units)).sum(axis=0)
        return total

    def variance_outside(self, basis: Basis) -> Floats:
        """Return the diagonal of C − W·Wᵀ on this rank."""
        rank = basis.rank
        if self.variances is not None:
            return np.maximum(self.variances - basis.variance(np.eye(rank)), 0.0)
        for number in range(DEFLATED):
            basis.add(self.random(number))
        rest = np.zeros(basis.length)
        for number in range(DEFLATED, DEFLATED + VARIANCE_PROBES):
            signs = np.sign(self.random(number))
            rest += signs * basis.remainder(signs) / VARIANCE_PROBES
        # The estimate's error comes from the other entries of a row, so it may be negative.
        found = basis.variance(np.eye(basis.rank)[rank:]) + np.maximum(rest, 0.0)
        basis.truncate(rank)
        self.warnings.append(
            "the prior is known only by its action, so the variance that the sensors leave is "
            f"estimated from {DEFLATED + VARIANCE_PROBES} random vectors; the mean is exact"
        )
        return found

    def draw(self, count: int, seed: int) -> Floats:
        """Return `count` samples of mean 0, (count, local unknowns)."""
        if self.operator is not None:
            return self.even.moved(self.operator.draw(count, seed), self.split)
        return np.array(
            [self._square_root_times(w) for w in normal_rows(self.split.own, count, seed).T]
        )

    def _square_root_times(self, vector: Floats) -> Floats:
        """Return C^½·`vector`, by Lanczos's method."""
        team, steps = self.team, min(LANCZOS_STEPS, self.split.size)
        axes, matrix = np.zeros((steps, len(vector))), np.zeros((steps, steps))
        length = norm = np.sqrt(team.sum(vector @ vector))
        for step in range(steps):
            axes[step] = vector / norm
            vector, known = self.times(axes[step][None])[0], axes[: step + 1]
            for _ in range(2):
                matrix[step, : step + 1] += (along := team.sum(known @ vector))
                vector = vector - along @ known
            if (norm := np.sqrt(team.sum(vector @ vector))) <= 1e-14 * matrix.max():
                break
        values, eigenvectors = team.on_root(lambda: np.linalg.eigh(matrix))
        return np.asarray(
            length * (eigenvectors @ (np.sqrt(values.clip(0)) * eigenvectors[0])) @ axes
        )

    def _check_symmetric(self, action: LinearMap) -> None:
        vectors = np.array([self.random(-1), self.random(-2)])
        images = self.apply(action, vectors)
        products, square = self.team.sum(vectors @ images.T), self.team.sum(np.vdot(images, images))
        if abs(products[0, 1] - products[1, 0]) > MAX_MISMATCH * np.sqrt(square):
            raise InputError(
                f"{action.name} is not symmetric: <x, A y> = {products[0, 1]:.9g}, but "
                f"<A x, y> = {products[1, 0]:.9g}. Give the matrix that acts on nodal values, "
                "such as A⁻¹·M·A⁻¹ and not A⁻¹·M·A⁻¹·M"
            )


class FieldGoal:
    """A simulator's goal: the quantities Z·u, or for a trace the matrix M of tr(M·Γ).

    Every method is collective.

    Attributes:
        count: The number of quantities.
    """

    def __init__(self, problem: Problem, prior: FieldPrior) -> None:
        self.prior, self.split, self.team = prior, prior.split, prior.team
        goal, size = problem.goal, prior.split.size
        if goal is not None and goal.modes is not None:
            raise InputError("goal.modes does not apply to an operator; give goal.matrix or a box")
        self.matrix = (
            None if goal is None or goal.matrix is None else self._local_matrix(goal.matrix)
        )
        self.mass = None if goal is None or goal.mass is None else goal.mass
        if self.mass is not None and not problem.criterion_kind.additive:
            raise InputError(f"goal.mass is for criterion A, not {problem.criterion}")
        if self.mass is not None and prior.simulator.mass is None:
            self.mass = LinearMap.of("goal.mass", self.mass, (size, size))
        weights = goal_weights(problem, self.team, size)
        self.weights = None if weights is None else prior.even.moved(weights, self.split)
        self.count = size if weights is None else int(self.team.sum(np.count_nonzero(weights)))
        if self.matrix is not None:
            self.count = self.matrix.shape[0]

    def quantities(self) -> Iterator[Floats]:
        """Yield this rank's part of each row of Z."""
        if self.matrix is None:
            for number in self._goal_unknowns():
                yield self.prior.units(np.array([number]))[0]
        else:
            for number in range(self.count):
                yield self._from_quantities(1.0 * (np.arange(self.count) == number))

    def weigh(self, fields: Floats) -> Floats:
        """Return M·v for `fields`, (some, local unknowns)."""
        if self.matrix is not None:
            return np.array([self._from_quantities(self._quantities_of(v)) for v in fields])
        roots = 1.0 if self.weights is None else np.sqrt(self.weights)
        fields = fields * roots
        if (own := self.prior.simulator.mass) is not None:
            fields = self.prior.apply(own, fields)
        elif self.mass is not None:
            fields = apply_to_parts(self.mass, fields, self.split, distributed=False)
        return fields * roots

    @cached_property
    def weight(self) -> float:
        """The divisor that turns tr(M·Γ) into a mean: the volume, or the number of quantities."""
        if self.matrix is not None:
            return float(self.count)
        return float(self.team.sum(self.weigh(np.ones((1, len(self.split.own)))).sum()))

    @cached_property
    def total(self) -> float:
        """tr(M·C), the objective of criterion A with no sensors."""
        prior, team = self.prior, self.team
        diagonal = self.matrix is None and self.mass is None and prior.simulator.mass is None
        if diagonal and prior.operator is not None and prior.variances is not None:
            weights = 1.0 if self.weights is None else self.weights
            return float(team.sum(np.sum(weights * np.asarray(prior.variances))))
        if self.count > MAX_EXACT:
            return self._estimate_total()
        if self.matrix is not None:
            return float(team.sum(sum(z @ prior.times(z[None])[0] for z in self.quantities())))
        numbers, total = self._goal_unknowns(), 0.0
        for part in blocks(len(numbers), self.split.size, least=CHUNK):
            check_stop("summing the prior's variances", team)
            units = prior.units(numbers[part])
            total += float(np.vdot(self.weigh(units), prior.times(units)))
        return float(team.sum(total))

    def _estimate_total(self) -> float:
        """Sum Nyström's approximation of C exactly, and the rest by Hutchinson's estimate."""
        prior, basis = self.prior, self.prior.basis()
        for number in range(DEFLATED):
            basis.add(self.weigh(prior.random(number)[None])[0])
        samples = []
        for number in range(DEFLATED, DEFLATED + TRACE_PROBES):
            signs = np.sign(prior.random(number))
            samples.append(self.team.sum(self.weigh(signs[None])[0] @ basis.remainder(signs)))
        total = float(np.trace(basis.gram(self.weigh)) + max(np.mean(samples), 0.0))
        error = np.std(samples, ddof=1) / np.sqrt(TRACE_PROBES)
        if error > 1e-9 * total:
            prior.warnings.append(
                f"the prior's total variance is an estimate, with a standard error of {error:.1e}, "
                "and so are the objectives; gains and their bounds are not affected"
            )
        return total

    def _goal_unknowns(self) -> Ints:
        if self.weights is None:
            return np.arange(self.split.size)
        return self.team.join(np.flatnonzero(self.weights) + self.split.own.start)

    def _local_matrix(self, matrix: Any) -> Any:
        """Return this rank's columns of Z, or all of it if it is a `LinearOperator`."""
        if (shape := np.shape(matrix))[-1] != self.split.size:
            raise InputError(
                f"goal.matrix has shape {shape}, but needs one column for each of the "
                f"{self.split.size} unknowns"
            )
        if hasattr(matrix, "matvec"):
            return matrix
        own = slice(self.split.own.start, self.split.own.stop)
        with self.team.together():
            if hasattr(matrix, "tocsr"):
                checks.finite("goal.matrix", (part := matrix.tocsr()[:, own]).data)
                return part
            part = matrix[:, own] if len(shape) == 2 else matrix[own]
            return checks.finite("goal.matrix", np.atleast_2d(part), first_column=own.start)

    def _quantities_of(self, field: Floats) -> Floats:
        matrix: Any = self.matrix
        if hasattr(matrix, "matvec"):
            return np.ravel(matrix.matvec(self.team.join(field)))
        return np.asarray(self.team.sum(matrix @ field))

    def _from_quantities(self, values: Floats) -> Floats:
        matrix: Any = self.matrix
        if hasattr(matrix, "matvec"):
            return self.split.part_of(np.ravel(matrix.rmatvec(values)))
        return np.asarray(matrix.T @ values)
