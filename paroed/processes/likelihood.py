"""The restricted likelihood of a stationary kernel and the noise, and its maximum.

The data are independent draws of the field at some points: many for a history, with gaps, and one
for a survey, about an unknown trend H. With P = K⁻¹ − K⁻¹H(HᵀK⁻¹H)⁻¹HᵀK⁻¹, a draw y adds

    log det K + log det HᵀK⁻¹H + yᵀPy

to the deviance, which is −2·log likelihood up to a constant. A gap is treated as one more column of
H, which is 1 at that point and 0 elsewhere. All draws therefore share one factorisation of K, and
each needs only a small factorisation for its own gaps.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy  # its subpackages load on first use
from scipy.linalg import lapack

from paroed.arrays import Bools, Floats, Ints, square_distances
from paroed.errors import InputError
from paroed.operators.correlation import Correlation
from paroed.stopping import overdue

MAX_WORK = 4e9
"""The most operations for one evaluation. Above it, neighbourhoods are treated as independent."""

CHEAP_WORK = 1e8
"""Below this many operations for one evaluation, the optimiser is run from several starts."""

ENTRY_WORK = 1000.0
"""The cost of one entry of K and its derivatives, in equivalent floating-point operations."""

MIN_GROUP_SIZE = 120
"""A neighbourhood with fewer points is not halved."""

MAX_EVALUATIONS = 120
"""The most evaluations of the likelihood from one starting point."""

LOG_LENGTH_STEP = 1e-5
"""The finite-difference step in log(length) for the derivative of the kernel."""

JITTER = 1e-13
"""The diagonal of K is raised by this fraction times the number of points, against round-off."""


@dataclass(frozen=True)
class Sample:
    """What a kernel is fitted to.

    Attributes:
        name: What messages call it.
        points: (points, dimension), along the kernel's axes, and in lengths if those are given.
        values: (draws, points), with NaN in the gaps.
        trend: H, (points, terms). It has no terms if there are gaps.
        shared: Which points have the noise variance that is to be fitted, (points,).
    """

    name: str
    points: Floats
    values: Floats
    trend: Floats
    shared: Bools


@dataclass(frozen=True)
class Estimate:
    """The maximum of a likelihood.

    Attributes:
        values: The estimates by name. Lengths for each axis are "length 0", "length 1" and so on.
        errors: The standard error of each estimate's logarithm, from the Hessian. It is infinite
            for an estimate that lies on a bound.
        evidence: How much lower the deviance is than for uncorrelated values.
        finished: False if the time limit ended the search.
    """

    values: dict[str, float]
    errors: dict[str, float]
    evidence: float
    finished: bool


class _OutOfTime(Exception):
    pass


class _Group:
    """A neighbourhood of points whose joint likelihood is computed exactly.

    `some` holds their indices in the sample, and `noise` is the known covariance of their noise.
    """

    def __init__(self, sample: Sample, some: Ints, noise: Floats, by_axis: bool) -> None:
        points, values = sample.points[some], sample.values[:, some]
        parts = np.hsplit(points, points.shape[1]) if by_axis else [points]
        self.squares = [square_distances(part, part) for part in parts]
        self.noise, self.shared, self.trend = noise, sample.shared[some], _basis(sample.trend[some])
        # For a draw with more gaps than values, it is cheaper to factorise its own block of K.
        gaps = np.isnan(values)
        full = 2 * gaps.sum(axis=1) <= len(some)
        self.full = np.nan_to_num(values[full]).T
        self.gaps = [pair for pair in _patterns(gaps[full]) if len(pair[0])]
        sparse = values[~full]
        self.sparse = [
            (read, sparse[np.ix_(draws, read)].T)
            for read, draws in _patterns(~gaps[~full])
            if len(read)
        ]
        self.paired = bool(((~gaps).sum(axis=1) > 1).any())

    def deviance(self, covariance: Floats, slopes: bool) -> tuple[float, Floats]:
        """Return the deviance and, with `slopes`, its derivative by each entry of `covariance`."""
        total, derivative = 0.0, np.zeros_like(covariance)
        if draws := self.full.shape[1]:
            precision, log_determinant = _inverse(covariance)
            if self.trend.size:
                seen = precision @ self.trend
                inner, extra = _inverse(self.trend.T @ seen)
                precision -= seen @ inner @ seen.T
                log_determinant += extra
            total += draws * log_determinant
            # Fill each gap with its kriged value. With E the gaps' columns of the identity, the
            # draw's precision is P − P·E(EᵀPE)⁻¹Eᵀ·P.
            weights, filled, lost = precision @ self.full, self.full.copy(), 0 * covariance
            for missing, alike in self.gaps:
                pairs = (missing[:, None] * len(covariance) + missing).ravel()
                inner, extra = _inverse(precision.take(pairs).reshape(len(missing), -1))
                filled[missing[:, None], alike] = -inner @ weights[missing[:, None], alike]
                lost.ravel()[pairs] += len(alike) * inner.ravel()
                total += len(alike) * extra
            if self.gaps:
                weights = precision @ filled
            total += float(np.vdot(filled, weights))
            if slopes:
                derivative += draws * precision - weights @ weights.T
                if self.gaps:
                    derivative -= precision @ lost @ precision
        for read, values in self.sparse:
            block = np.ix_(read, read)
            precision, log_determinant = _inverse(covariance[block])
            weights, draws = precision @ values, values.shape[1]
            total += draws * log_determinant + float(np.vdot(values, weights))
            derivative[block] += draws * precision - weights @ weights.T
        return total, derivative


class Likelihood:
    """The deviance of a sample, as a function of the logarithms of the `free` parameters.

    Those are among "variance", "noise", and "length" or a length for each axis. `noise` returns
    the known noise of some points, and `variance` is the kernel's, unless it is free.

    Attributes:
        spread: The variance of the values about their mean or trend.
        nearest: The least distance between two places.
        extent: The diagonal of the box around the points.
    """

    def __init__(
        self,
        sample: Sample,
        correlation: Correlation,
        free: list[str],
        variance: float | None,
        noise: Callable[[Ints], Floats],
    ) -> None:
        self.name, self.correlation, self.free = sample.name, correlation, free
        self.variance = variance or 1.0
        self.lengths = [name for name in free if name.startswith("length")]
        # Taking out the least-squares trend changes nothing, and avoids cancellation.
        basis, size = _basis(sample.trend), float(np.nanmax(np.abs(sample.values)))
        if basis.size:
            sample = replace(sample, values=sample.values - sample.values @ basis @ basis.T)
        self.count = np.count_nonzero(~np.isnan(sample.values)) - basis.shape[1]
        self.spread = float(np.nansum(sample.values**2)) / self.count
        if self.spread <= (1e-13 * size) ** 2:
            about = "about its trend" if basis.size else "in time"
            raise InputError(f"{self.name} does not vary {about}, so there is nothing to fit")
        groups, self.work = _neighbourhoods(sample)
        self.groups = [_Group(sample, some, noise(some), len(self.lengths) > 1) for some in groups]
        apart = [one[one > 0] for one in (np.sum(g.squares, axis=0) for g in self.groups)]
        if not any(group.paired for group in self.groups) or not any(map(len, apart)):
            raise InputError(
                f"{self.name} has no time at which two different places were read, so it cannot "
                "tell how the field is correlated"
            )
        self.nearest = math.sqrt(min(some.min(initial=np.inf) for some in apart))
        self.extent = float(np.linalg.norm(np.ptp(sample.points, axis=0)))
        self._best: tuple[float, Floats] | None = None

    def maximum(self) -> Estimate:
        """Maximise by L-BFGS-B from a few starts. If time runs out, return the best so far."""
        limits = {
            "variance": (1e-6 * self.spread, 1e4 * self.spread),
            "noise": (1e-8 * self.spread, 10 * self.spread),
            **dict.fromkeys(self.lengths, (self.nearest / 10, 100 * self.extent)),
        }
        bounds = np.log([limits[name] for name in self.free])
        try:
            for start in self._starts():
                scipy.optimize.minimize(
                    self.deviance,
                    start,
                    jac=True,
                    method="L-BFGS-B",
                    bounds=bounds,
                    options={"ftol": 1e-13, "gtol": 1e-8, "maxfun": MAX_EVALUATIONS},
                )
            assert self._best is not None
            least, best = self._best
            errors = self._errors(best, np.abs(best[:, None] - bounds).min(axis=1) < 1e-6)
            evidence, finished = (self._uncorrelated_deviance() - least) * self.count, True
        except _OutOfTime:
            assert self._best is not None
            best, errors, evidence, finished = self._best[1], 0 * self._best[1], math.inf, False
        values = dict(zip(self.free, np.exp(best).tolist(), strict=True))
        return Estimate(
            values, dict(zip(self.free, errors.tolist(), strict=True)), evidence, finished
        )

    def deviance(self, logarithms: Floats, slopes: bool = True) -> tuple[float, Floats]:
        """Return the deviance divided by the number of values, and its gradient if `slopes`."""
        trial = dict(zip(self.free, np.exp(logarithms).tolist(), strict=True))
        total, gradient = 0.0, np.zeros(len(trial))
        for group in self.groups:
            if self._best is not None and overdue():
                raise _OutOfTime
            value, derivatives = self._group_deviance(group, trial, slopes)
            total += value
            gradient += [derivatives.get(name, 0.0) for name in self.free]
        total = total / self.count - math.log(self.spread)
        if self._best is None or total < self._best[0]:
            self._best = total, logarithms.copy()
        return total, gradient / self.count

    def _group_deviance(
        self, group: _Group, trial: Mapping[str, float], slopes: bool
    ) -> tuple[float, dict[str, float]]:
        variance, noise = trial.get("variance", self.variance), trial.get("noise", 0.0)
        lengths = [trial[name] for name in self.lengths] or [1.0]
        parts = [part / length**2 for part, length in zip(group.squares, lengths, strict=True)]
        squares = np.sum(parts, axis=0)
        signal = variance * self.correlation(squares.copy())
        covariance, diagonal = signal + group.noise, np.diag_indices_from(signal)
        covariance[diagonal] += noise * group.shared
        covariance[diagonal] *= 1 + JITTER * len(covariance)
        try:
            total, derivative = group.deviance(covariance, slopes)
        except np.linalg.LinAlgError:
            raise InputError(
                f"prior.kernel cannot be fitted to {self.name}: its matrix there is not positive "
                "definite; use a rougher kernel, or give a larger noise.variance"
            ) from None
        if not slopes:
            return total, {}
        found = {
            "variance": float(np.vdot(derivative, signal)),
            "noise": noise * float(derivative[diagonal] @ group.shared),
        }
        if self.lengths:
            longer, shorter = (
                self.correlation(squares * math.exp(s * LOG_LENGTH_STEP)) for s in (-2, 2)
            )
            derivative *= (longer - shorter) * (variance / (2 * LOG_LENGTH_STEP))
            derivative /= np.maximum(squares, 1e-100)
            for name, part in zip(self.lengths, parts, strict=True):
                found[name] = float(np.vdot(derivative, part))
        return total, found

    def _starts(self) -> list[Floats]:
        """Return the best starting points on a coarse grid, as there may be several maxima."""
        cheap = self.work < CHEAP_WORK
        shortest = max(self.nearest, self.extent / 300)
        lengths = np.geomspace(shortest, self.extent, 12 if cheap else 5) if self.lengths else [1]
        found = []
        for length in lengths:
            guesses = (
                {"variance": (1 - share) * self.spread, "noise": share * self.spread}
                for share in (0.03, 0.4)
            )
            starts = [np.log([guess.get(name, length) for name in self.free]) for guess in guesses]
            found.append(min((self.deviance(start, False)[0], start.tolist()) for start in starts))
        return [np.array(start) for _, start in sorted(found)[: 3 if cheap else 1]]

    def _errors(self, best: Floats, at_limit: Bools) -> Floats:
        """Return the standard errors of the logarithms, from differences of the gradient."""
        step, errors = 1e-3, np.full(len(best), np.inf)
        if len(inside := np.flatnonzero(~at_limit)):
            here = self.deviance(best)[1]
            there = [self.deviance(best + step * unit)[1] for unit in np.eye(len(best))[inside]]
            hessian = (np.array(there) - here)[:, inside] / step * self.count / 2
            sizes, axes = np.linalg.eigh((hessian + hessian.T) / 2)
            errors[inside] = np.sqrt(axes**2 @ (1 / np.maximum(sizes, 1e-3)))
        return errors

    def _uncorrelated_deviance(self) -> float:
        """Return the deviance of independent values with the variance `spread`."""
        every = (g.deviance(self.spread * np.eye(len(g.noise)), False)[0] for g in self.groups)
        return sum(every) / self.count - math.log(self.spread)


def _inverse(matrix: Floats) -> tuple[Floats, float]:
    """Return the inverse of a positive definite matrix, and its log-determinant."""
    lower, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError
    half = lapack.dpotri(lower, lower=True)[0]
    inverse = np.add(half, half.T, order="C")
    np.fill_diagonal(inverse, half.diagonal())
    return inverse, 2 * float(np.log(lower.diagonal()).sum())


def _basis(trend: Floats) -> Floats:
    """Return orthonormal columns with the span of the `trend`'s."""
    return np.asarray(scipy.linalg.orth(trend, 1e-9)) if trend.size else trend


def _patterns(marks: Bools) -> Iterator[tuple[Ints, Ints]]:
    """Yield each distinct row pattern of `marks`: its true columns, and the rows that have it."""
    rows: dict[bytes, list[int]] = {}
    for number, row in enumerate(marks):
        rows.setdefault(row.tobytes(), []).append(number)
    for alike in rows.values():
        yield np.flatnonzero(marks[alike[0]]), np.array(alike)


def _neighbourhoods(sample: Sample) -> tuple[list[Ints], float]:
    """Split the points into groups by recursive bisection, until the likelihood is affordable.

    The groups are treated as independent, which gives a composite likelihood. One extra group,
    sampled from all the others, carries the long distances. Return the groups and the estimated
    operations for one evaluation.
    """
    points, gaps = sample.points, np.isnan(sample.values)

    def work(some: Ints) -> float:
        size = float(len(some))
        blocks = np.array([min(len(at), size - len(at)) for at, _ in _patterns(gaps[:, some])])
        dense = (5 if blocks.any() else 2) * size + ENTRY_WORK + 4 * len(gaps)
        return float(dense * size**2 + ((2 * blocks + ENTRY_WORK / 2) * blocks**2).sum())

    groups: list[Ints] = [np.arange(len(points))]
    while (total := sum(map(work, groups))) > MAX_WORK and len(groups[0]) >= MIN_GROUP_SIZE:
        along = [points[some, np.ptp(points[some], axis=0).argmax()] for some in groups]
        ordered = (some[np.argsort(axis)] for some, axis in zip(groups, along, strict=True))
        groups = [half for some in ordered for half in np.array_split(some, 2)]
    if len(groups) > 2:
        groups.append(np.concatenate(groups)[:: len(groups)])
    return groups, total
