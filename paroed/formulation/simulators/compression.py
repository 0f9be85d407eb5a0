"""Randomised low-rank compression of a simulator, with a bound on the gain that it leaves out.

With A the whitened simulator and W a basis's fields, the readings are A·W·ξ + E·η + noise, where
E·Eᵀ = A·(C − W·Wᵀ)·Aᵀ. The compressed model leaves out E·η. For every layout,

    a trace:                √gain ≤ √(compressed gain) + √tr A·(C − W·Wᵀ)·M·(C − W·Wᵀ)·Aᵀ
    the whole field's D:    gain ≤ compressed gain + tr E·Eᵀ
    a goal in the basis:    gain ≤ compressed gain, since E·η is then only more noise.

Each block of random adjoint solves first estimates those traces, and then joins the basis.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from paroed.arrays import Floats
from paroed.errors import RankTooHigh
from paroed.formulation.simulators.basis import Basis, padded
from paroed.formulation.simulators.reduced import MAX_EVALUATED_READINGS, Reducer
from paroed.models.base import MAX_RANK, as_model
from paroed.problem import Problem
from paroed.processes.noise import ReadingNoise

PROBES = 10
"""The usual number of adjoint solves in a block. Fewer would need a much wider safety margin."""

FAILURE = 1e-6
"""The probability that one block's estimate of a trace, times its margin, is too low."""

NEGLIGIBLE = 1e-8
"""A compressed model whose gains are within this fraction of the true ones counts as exact."""

MAX_MATRIX_RANK = 1000
"""Beyond this rank, a model that also offers its products is solved on covariances."""

NOISE_STEP = 10.0
"""Probes are weighted by the noise's standard deviation, rounded down to a power of this factor.

The rounding lets noises that differ a little use the same solves.
"""


@dataclass(frozen=True)
class Compression:
    """A compressed `problem`, and how far its gains may lie below the true ones.

    Attributes:
        probes: How many random adjoint solves its basis holds.
        root_slack: The most by which the square root of a gain may be too low.
        slack: The most by which a gain may be too low, in addition to that.
        relative: The relative error in a gain that the simulator's own error may cause.
        sampled: Whether the slacks are estimates from random vectors.
        exact: Whether it gives every layout its true gain.
        limited: Whether a limit kept it from growing.
    """

    problem: Problem
    probes: int
    root_slack: float = 0.0
    slack: float = 0.0
    relative: float = 0.0
    sampled: bool = False
    exact: bool = True
    limited: bool = False

    def loosen(self, gain: float) -> float:
        """Bound the true gain of a layout by its compressed `gain`."""
        gain = max(gain, 0.0)
        gain += self.root_slack * (2 * math.sqrt(gain) + self.root_slack) + self.slack
        return gain * (1 + self.relative)


def margin(count: int) -> float:
    """Return μ such that tr B ≤ μ·(the mean of `count` values zᵀBz) with probability 1 − FAILURE.

    For standard normal z and any semidefinite B, Chernoff's bound on the chance that the mean is
    under x·tr B is (x·e^(1 − x))^(count/2).
    """
    from scipy.special import lambertw

    return float(-1 / lambertw(-(FAILURE ** (2 / count)) / math.e).real)


def compress(reducer: Reducer, tolerance: float, least_probes: int = 0) -> Compression:
    """Compress until a good layout's gain is known to about a relative `tolerance`. Collective."""
    reducer.prepare()
    return _Compressor(reducer).run(tolerance, least_probes)


class _Compressor:
    """An adaptive randomised range finder, which grows a basis by blocks of adjoint solves.

    Attributes:
        coordinates: The coordinates in the basis of every probe so far.
        layout: The expected number of readings in a layout.
        evaluation_solves: The adjoint solves needed to evaluate a layout on the true simulator.
    """

    def __init__(self, reducer: Reducer) -> None:
        self.reducer, self.solves, self.team = reducer, reducer.solves, reducer.team
        self.problem, self.readings = reducer.problem, reducer.simulator.shape[0]
        self.basis: Basis = reducer.prior.basis()
        self.coordinates: list[Floats] = []
        depth = reducer.simulator.depth
        noisy = self.problem
        if noisy.types:  # any site may get the most precise type
            noises = [kind.noise for kind in noisy.types if kind.noise is not None]
            if noisy.existing_count or len(noises) < len(noisy.types):
                noises.append(ReadingNoise(noisy, self.team, depth).least)
            noisy = Problem(noisy.model, 0, noise=min(noises))
        noise = ReadingNoise(noisy, self.team, depth)
        own = np.broadcast_to(noise.scale, len(self.team.share(self.problem.model.site_count)))
        scales = self.team.join(np.array(own))
        steps = np.floor(np.log(scales.max() / scales) / math.log(NOISE_STEP) + 1e-9)
        self.weights = np.repeat(NOISE_STEP**-steps, depth)
        # The noise's precision is at most this factor times the square of the weights.
        self.precision = scales.max() ** 2 / max(noise.white, 1e-16)
        self.repeats = float(np.max(np.asarray(self.problem.max_per_site)))
        self.layout = min(_expected_sensors(self.problem) * depth, self.readings)
        existing = self.problem.existing_count * depth
        self.evaluation_solves = existing + (0 if self.problem.rounding == "none" else self.layout)

    def run(self, tolerance: float, least_probes: int) -> Compression:
        reducer, limit = self.reducer, self.reducer.simulator.max_solves
        extra = reducer.quantity_count
        most = MAX_RANK - 1 - extra  # the most probes
        block = PROBES
        if limit is not None:
            room = (
                max(limit - self.evaluation_solves - extra, limit // 2) - 1
            )  # one is for the dot test
            block = int(np.clip(room // 3, 2, PROBES))
            most = int(np.clip((room - block) // 2, 1, most))
        can_complete = self.readings <= min(MAX_RANK - 1 - extra, (limit or math.inf) - 1)
        used, last = 0, math.inf
        while True:
            count = block if limit is not None else max(block, used // 8)
            # One adjoint solve for each reading needs no forward solves and no later evaluation.
            if (
                can_complete
                and self.readings <= 2 * used + count + extra + self.evaluation_solves * (used > 0)
            ):
                return self._solve_remaining_rows()
            self._probe(used + count)
            rank = len(self.coordinates[used - 1]) if used else 0
            root_slack, slack, uncertainty, distance, error = self._estimate_remainder(
                used, count, rank
            )
            exact = distance <= NEGLIGIBLE
            cheap = self.evaluation_solves <= max(MAX_EVALUATED_READINGS, 4 * used)
            enough = exact or (uncertainty <= tolerance and cheap and used >= max(least_probes, 1))
            # Go on if one more block is likely to make the model exact, which allows a proof.
            nearly_exact = not exact and distance**2 <= NEGLIGIBLE * last < math.inf
            if (enough and not nearly_exact) or used >= most:
                break
            last = distance
            if rank > MAX_MATRIX_RANK and as_model(self.problem.model).process_source is not None:
                raise RankTooHigh("the operator is not of low rank")
            used = min(used + count, most)
        remaining_solves = rank + extra + self.evaluation_solves * (not exact)
        if can_complete and self.readings - len(self.coordinates) <= remaining_solves:
            return self._solve_remaining_rows()
        self.basis.truncate(rank)
        quantities = reducer.add_goal(self.basis)
        small = reducer.reduced(self.basis, self._rows(), quantities, error)
        sampled = bool(root_slack or slack)
        return Compression(
            small, used, root_slack, slack, 2 * self.solves.mismatch, sampled, exact, not enough
        )

    def _probe(self, count: int) -> None:
        """Add probes to the basis until there have been `count`."""
        images = self.solves.probed(range(len(self.coordinates), count), self.weights)
        self.coordinates += [self.basis.add(image) for image in images]

    def _estimate_remainder(self, used: int, count: int, rank: int) -> tuple[float, ...]:
        """Estimate what the first `rank` fields leave out, from `count` probes after `used` ones.

        Returns:
            `Compression.root_slack`; `Compression.slack`; the relative uncertainty in a good
                layout's gain; the fraction by which the true gain may differ in either direction;
                and the relative error of the readings.
        """
        reducer, table = self.reducer, padded(self.coordinates, self.basis.rank)
        outside, size = table[used : used + count, rank:], np.vdot(table, table) / len(table)
        if not outside.any():
            return 0.0, 0.0, 0.0, 0.0, 0.0
        factor = self.precision * self.repeats * margin(count) / count
        trace = factor * float(np.vdot(outside, outside))
        # The probes also estimate the information of a layout that is spread evenly.
        share = self.layout / self.readings
        sizes, axes = self.team.on_root(lambda: np.linalg.svd(table, full_matrices=False)[1:])
        strengths = (sizes**2 * self.precision * share / len(table))[: self.layout]
        root_slack = slack = 0.0
        if reducer.is_trace:
            gram, axes = self.basis.gram(reducer.goal.weigh), axes[: len(strengths)]
            gain = float(((axes @ gram) * axes).sum(axis=1) @ (strengths / (1 + strengths)))
            root_slack = math.sqrt(max(factor * np.vdot(outside @ gram[rank:, rank:], outside), 0))
            ratio = root_slack / math.sqrt(gain) if gain > 0 else 0.0
            uncertainty = ratio * (2 + ratio)
            distance = max(uncertainty, trace)
        elif reducer.is_information:
            slack = trace
            uncertainty = distance = trace / float(np.log1p(strengths).sum())
        else:
            uncertainty, distance = trace * share / margin(count), trace
        error = math.sqrt(np.vdot(outside, outside) / count / size)
        return self.team.broadcast((root_slack, slack, uncertainty, distance, error))

    def _rows(self) -> Floats:
        """Return F·W, (readings, rank), by forward solves."""
        basis, team, prior = self.basis, self.team, self.reducer.prior
        if not basis.rank:
            return np.zeros((self.readings, 0))
        # The first probe weighs each unknown by how much it is read, whatever its unit.
        weights = np.abs(basis.functional(0))
        if not self.coordinates[0].any():
            weights = np.ones(basis.length)
        weights = weights / team.max(weights.max(initial=0.0))
        tests = np.array([prior.random(-3 - number) * weights for number in range(4)])
        fields = [*map(basis.field, range(basis.rank))]
        sums = team.sum(np.array([[*tests @ w, np.square(weights * w).sum()] for w in fields]))
        seen = np.flatnonzero(sums[:, -1])
        scales, rows = np.sqrt(sums[seen, -1]), np.zeros((self.readings, basis.rank))
        sketches = sums[seen, :-1] / scales[:, None]
        images = self.solves.images(sketches, lambda at: fields[seen[at]] / scales[at])
        rows[:, seen] = images.T * scales
        return rows

    def _solve_remaining_rows(self) -> Compression:
        """Find F exactly: solve for as many of its rows as the probes leave undetermined."""
        basis, count, reducer = self.basis, len(self.coordinates), self.reducer
        probes = np.array([self.solves.probe(at, self.weights) for at in range(count)])
        order = np.arange(self.readings)
        if count:
            order = self.team.on_root(lambda: linalg.qr(probes, mode="r", pivoting=True)[1])
        implied, direct = order[:count], np.sort(order[count:])
        found = [basis.add(row) for row in self.solves.rows(direct)]
        rows = np.empty((self.readings, basis.rank))
        rows[direct] = padded(found, basis.rank)
        if count:
            rest = padded(self.coordinates, basis.rank) - probes[:, direct] @ rows[direct]
            rows[implied] = self.team.on_root(lambda: np.linalg.solve(probes[:, implied], rest))
        small = reducer.reduced(basis, rows, reducer.add_goal(basis))
        return Compression(small, self.readings, relative=2 * self.solves.mismatch)


def _expected_sensors(problem: Problem) -> int:
    """Estimate the number of sensors. With a target it is unknown, and assumed to be small."""
    if problem.fraction is not None:
        return max(math.ceil(problem.fraction * problem.model.site_count), 1)
    if problem.budget is None:
        return PROBES
    cost = float(not problem.types) if problem.costs is None else float(np.mean(problem.costs[:]))
    cost += sum(kind.cost or 0.0 for kind in problem.types) / max(len(problem.types), 1)
    return max(math.ceil(problem.budget / cost), 1) if cost > 0 else problem.model.site_count
