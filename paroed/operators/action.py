"""A covariance that is known only by its action on vectors, or by that of its inverse."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Ints, blocks, normal_rows, numbers_of
from paroed.errors import InputError
from paroed.operators import krylov, validation
from paroed.operators.base import TOUCH, CovarianceOperator
from paroed.operators.subspace import Basis, PriorSubspace
from paroed.parallel import Team

BATCH = 16
"""The most vectors that a user's operator is given at once."""

LANCZOS_STEPS = 24
"""The Lanczos steps that bound the largest eigenvalue by twice the largest Ritz value.

From a random start, that bound fails with a probability below 1e-9 (Kuczyński and Woźniakowski,
1992).
"""

ASYMMETRY = 1e-4
"""The relative difference between xᵀAy and yᵀAx that is allowed, since A may solve iteratively."""

MAX_EXACT = 1e8
"""The most vector entries, over all products, spent on finding an operator's exact diagonal."""

PROBES = 64
"""The number of random vectors in each of the two stages of a trace or diagonal estimate.

The first stage finds the leading directions, and the second estimates the remainder.
"""


def is_action(matrix: Any) -> bool:
    """Tell whether a user's matrix is a `LinearOperator`, or works like one."""
    return hasattr(matrix, "matvec")


class Action:
    """A user's `LinearOperator` as a product with whole columns, whose failures name it."""

    def __init__(self, name: str, operator: Any, transposed: bool = False) -> None:
        self.name, self.operator = name, operator
        self.method = "rmat" if transposed else "mat"
        self.height = int(operator.shape[transposed])
        # SciPy's default `matmat` hands `matvec` columns, which many do not take.
        own = getattr(operator, f"_CustomLinearOperator__{self.method}mat_impl", True)
        self.in_blocks = own is not None

    def __call__(self, columns: Floats) -> Floats:
        """Return the operator, or its transpose, times `columns`, (any, some)."""
        if columns.shape[1] <= BATCH:
            return self._batch(columns) if columns.size else np.zeros((self.height, 0))
        result = np.empty((self.height, columns.shape[1]))
        for first in range(0, columns.shape[1], BATCH):
            result[:, first : first + BATCH] = self._batch(columns[:, first : first + BATCH])
        return result

    def _batch(self, columns: Floats) -> Floats:
        images = None
        if self.in_blocks:
            with suppress(Exception):  # a real fault is raised again by `_single`
                images = getattr(self.operator, self.method + "mat")(columns.copy())
            shape = None if images is None else np.shape(images)
            self.in_blocks = shape == (self.height, columns.shape[1])
        if not self.in_blocks:
            images = np.stack([self._single(column) for column in columns.T], axis=1)
        return np.array(checks.finite(f"the result of {self.name}", images))

    def _single(self, vector: Floats) -> Any:
        try:
            return np.reshape(
                getattr(self.operator, self.method + "vec")(vector.copy()), self.height
            )
        except NotImplementedError:
            raise InputError(f"{self.name} needs `{self.method}vec`") from None
        except Exception as error:
            raise InputError(f"`{self.method}vec` of {self.name} raised {error!r}") from error


def checked_action(name: str, operator: Any) -> Action:
    """Wrap an operator after checking that it is square, symmetric and not zero."""
    if operator.shape[0] != operator.shape[1]:
        raise InputError(f"{name} must be square, not of shape {tuple(operator.shape)}")
    action = Action(name, operator)
    first = normal_rows(range(action.height), 1, 0)
    # With y = A·x, yᵀ·A·x is a squared norm, so the comparison is never between tiny numbers.
    second = action(first)
    if not second.any():
        raise InputError(f"{name} is all zeros")
    one, other = np.vdot(second, second), np.vdot(first, action(second))
    if abs(one - other) > ASYMMETRY * one:
        raise InputError(
            f"{name} is not symmetric: for two vectors, yᵀ·A·x is {one:.6g} "
            f"but xᵀ·A·y is {other:.6g}"
        )
    return action


def eigenvalue_bound(name: str, product: krylov.Product, size: int) -> float:
    """Return an upper bound on a matrix's eigenvalues; raise if Lanczos finds a negative one."""
    start = normal_rows(range(size), 1, 1)[:, 0]
    least, greatest = krylov.extreme_eigenvalues(product, start, LANCZOS_STEPS)
    if least < -validation.ENTRY_ERROR * abs(greatest):
        raise validation.not_semidefinite(name, f"it has an eigenvalue of {least:.3g} or less")
    return 2 * greatest


def shared_products(team: Team, product: krylov.Product, fields: Floats, own: range) -> Floats:
    """Apply `product` to `fields`, (some, `own` unknowns), which are split across the ranks.

    The vectors are gathered whole, and each rank multiplies some of them. Collective.
    """
    result = np.empty(fields.shape)
    for first in range(0, len(fields), BATCH * team.size):
        part = slice(first, first + BATCH * team.size)
        whole = team.join(fields[part].T)
        with team.together():
            images = product(whole[:, numbers_of(team.share(whole.shape[1]))])
        result[part] = team.join(images.T)[:, own.start : own.stop]
    return result


class ActionCovariance(CovarianceOperator):
    """The covariance C from a `LinearOperator` that applies C, or C⁻¹ if `inverse`. Collective.

    Systems with a precision are solved by conjugate gradients. `diagonal` is exact, and costs one
    product for each unknown. With `estimate`, `variance` is a randomised estimate where the exact
    one would exceed `MAX_EXACT`.
    """

    max_factored = 0

    def __init__(
        self, team: Team, name: str, operator: Any, inverse: bool = False, estimate: bool = False
    ) -> None:
        with team.together():
            self.action = checked_action(name, operator)
        super().__init__(team, self.action.height)
        self.name, self.inverse, self._iterations = name, inverse, 1
        self._subspace_rows: Callable[[Ints], Floats] = lambda numbers: np.zeros((len(numbers), 0))
        self.largest, self._iterations = team.on_root(
            lambda: (eigenvalue_bound(name, self._product, self.size), self._iterations)
        )
        self._cost = float(self.size * self._iterations)
        self.estimated = estimate and self.size * self._cost > MAX_EXACT

    def times(self, fields: Floats) -> Floats:
        """See `CrossCovariance.times`."""
        return shared_products(self.team, self._product, fields, self.unknowns)

    def diagonal(self) -> Floats:
        """See `CovarianceOperator.diagonal`."""
        return self._diagonal[:, None, None].copy()

    def subspace(self, basis: Basis, width: int) -> PriorSubspace:
        """See `CovarianceOperator.subspace`.

        The subspace is remembered, so that its part of the variances is not estimated.
        """
        found = super().subspace(basis, width)
        self._subspace_rows = found.lift
        return found

    def draw(self, count: int, seed: int) -> Floats:
        """Multiply white noise by the square root of C, by the Lanczos method."""
        white = normal_rows(self.unknowns, count, seed).T

        def roots(columns: Floats) -> Floats:
            each = [krylov.root_times(self.action, one, self.inverse) for one in columns.T]
            return np.reshape(each, columns.shape[::-1]).T

        return shared_products(self.team, roots, white, self.unknowns)

    def round_off(self) -> float:
        """See `CovarianceOperator.round_off`.

        For a precision, the error is the residual times the iterations, which grow as the square
        root of the condition number.
        """
        solve_error = krylov.RESIDUAL * self._cost / self.size if self.inverse else 0.0
        return 1e-10 + solve_error

    def times_cost(self, fields: int) -> float:
        """See `CrossCovariance.times_cost`. A product is assumed to cost a sparse solve."""
        return 20 * TOUCH * fields * self._cost

    def _product(self, columns: Floats) -> Floats:
        if not self.inverse:
            return self.action(columns)
        solution, iterations = krylov.conjugate_gradients(self.action, columns)
        if solution is None and iterations < krylov.MAX_ITERATIONS:
            raise validation.not_definite(self.name)
        if solution is None:
            raise InputError(
                f"{self.name} is too ill-conditioned to solve by its action alone; give it as a "
                "sparse matrix, or give your own solver of it as the Covariance"
            )
        self._iterations = max(self._iterations, iterations)
        return solution

    @cached_property
    def _diagonal(self) -> Floats:
        own = np.empty(len(self.unknowns))
        with self.team.together():
            for part in blocks(len(own), self.size, least=BATCH):
                units = np.zeros((self.size, part.stop - part.start))
                places = numbers_of(part) + self.unknowns.start, np.arange(units.shape[1])
                units[places] = 1
                own[part] = self._product(units)[places]
        if self.team.any((own < 0).any()):
            raise validation.not_semidefinite(self.name, "one of its variances is negative")
        return own

    @cached_property
    def _variances(self) -> Floats:
        """The local variances, which are estimated if `estimated` is set.

        The part in the model's subspace and in a Nyström approximation of the remainder is exact.
        What is left, R, gets Hutchinson's estimate of its trace. That is divided among the unknowns
        in proportion to the norms of R's rows, which few probes estimate far better than R's
        diagonal.
        """
        if not self.estimated:
            return self._diagonal
        team, known = self.team, self._subspace_rows(numbers_of(self.unknowns)).T

        def probe_remainder(seed: int) -> tuple[Floats, Floats]:
            signs = np.sign(normal_rows(self.unknowns, PROBES, seed)).T
            return signs, self.times(signs) - team.sum(signs @ known.T) @ known

        probes, images = probe_remainder(2)
        inner = team.sum(probes @ images.T)
        values, axes = team.on_root(lambda: np.linalg.eigh((inner + inner.T) / 2))
        kept = values > max(1e-10 * self.largest * self.size**0.5, -2 * values[0])
        known = np.vstack([known, (axes[:, kept] / np.sqrt(values[kept])).T @ images])  # Nyström
        probes, images = probe_remainder(3)
        norms = np.sqrt(krylov.dots(images, images))
        trace = max(float(team.sum(np.vdot(probes, images))) / PROBES, 0.0)
        return krylov.dots(known, known) + norms * (trace / (team.sum(norms.sum()) or 1.0))
