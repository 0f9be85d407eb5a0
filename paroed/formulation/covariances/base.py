"""A problem as covariances of the readings, which is the input of the search for few sensors.

With K the covariance of the readings, noise included, a layout S gains

    A: tr(K_SS⁻¹ G_SS),   G = B·Bᵀ, with B the readings' covariance with the goal;
    D: log det K_SS − log det R_SS,   R the readings' covariance given the goal.

A site's `depth` readings are consecutive. Neither gain changes if they are rescaled or mixed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.criteria import CriterionKind
from paroed.criteria.gains import GainAlgebra
from paroed.operators.base import CovarianceOperator
from paroed.operators.correlation import Correlation
from paroed.parallel import Team
from paroed.processes.process import Process
from paroed.solution import Approximation, Evaluation


@dataclass(frozen=True)
class Modes:
    """Uncorrelated variables z of unit variance that explain most of the goal's total variance.

    In whitened unknowns let z = Uᵀξ, and let ξᵀZ be the goal. With the error of any iterative
    solver included, Z·Zᵀ ⪯ U·diag(`variances`)·Uᵀ + `rest`·(I − U·Uᵀ).

    Attributes:
        variances: The goal's variance that each mode explains, in descending order, (modes,).
        loadings: The covariance of the local readings with z, (local sites, depth, modes).
        rest: An upper bound on the variance that any other direction explains.
    """

    variances: Floats
    loadings: Floats
    rest: float

    def leading(self, count: int) -> "Modes":
        """Return the first `count` modes, with the others in the rest."""
        rest = float(self.variances[count:].max(initial=self.rest))
        return Modes(self.variances[:count], self.loadings[:, :, :count], rest)


def cache_modes(modes: Callable[[int], Modes]) -> Callable[[int], Modes]:
    """Cache the function `modes`, so that smaller counts reuse the largest result so far."""
    kept: dict[int, Modes] = {}

    def lookup(count: int) -> Modes:
        if count > max(kept, default=-1):
            kept.clear()
            kept[count] = modes(count)
        return kept[max(kept)].leading(count)

    return lookup


@dataclass(frozen=True)
class Continuum:
    """A continuous version of a kriging problem, in which a sensor can stand anywhere.

    Attributes:
        kernel: The correlation.
        sites: The local sites, (some, dimension), in the kernel's lengths.
        field: The local points of the field, (some, dimension), in the kernel's lengths.
        weights: The weight of each of those points in criterion A.
        noise: A typical reading's noise variance, divided by the field's variance.
        trend: Whether the mean is unknown.
    """

    kernel: Correlation
    sites: Floats
    field: Floats
    weights: Floats
    noise: float
    trend: bool


@dataclass(frozen=True)
class Variances:
    """The individual variances of the goal's quantities. Every function is collective.

    Attributes:
        prior: The variances with no sensors, under the matrices' prior, (quantities,).
        given: Returns the true variances given the readings of some sites, (quantities,).
        cross: Returns the covariance of some sites' scaled readings with some quantities,
            (readings, some).
        weighted: Returns the same problem under criterion A, for weights of shape (quantities,).
    """

    prior: Floats
    given: Callable[[Ints], Floats]
    cross: Callable[[Ints, Ints], Floats]
    weighted: Callable[[Floats], "ReadingCovariance"]

    @cached_property
    def mean(self) -> "ReadingCovariance":
        """The problem of criterion A with equal weights that sum to 1."""
        return self.weighted(np.full(len(self.prior), 1 / len(self.prior)))


@dataclass(frozen=True)
class Spectrum:
    """The extra data that the search needs to minimise the largest eigenvalue.

    Attributes:
        total: The same problem under criterion A.
        leading: Takes a count, and finds about that many orthonormal directions that approximate
            the leading modes. Returns the field's covariance along them, and their covariance with
            the local scaled readings, (local sites, 1, directions). Collective.
    """

    total: "ReadingCovariance"
    leading: Callable[[int], tuple[Floats, Floats]]


@dataclass(frozen=True)
class ReadingCovariance:
    """A problem as covariances. The readings are scaled to noise of about unit variance.

    If some direction has no prior, the matrices give it a large finite variance. That can only
    lower a layout's objective, so lower bounds from the matrices remain valid. `evaluate` always
    uses the true prior.

    Attributes:
        kind: The criterion.
        depth: The number of readings at a site.
        readings: K, the covariance of the readings.
        judged: The criterion's second matrix: G for criterion A, and R for criterion D.
        white: The noise's covariance is at least this multiple of I; 0 if nothing is known.
        plain: Whether R is exactly I, for criterion D.
        start: The objective with no sensors, under the matrices' prior.
        proper: Whether the matrices' prior is the true one. If not, gains are undefined.
        known: Whether `start` could be computed. If not, it is 0 and objectives are relative to it.
        evaluate: Returns the true objective and gain of any sites, by stable formulas. Collective.
        modes: Returns up to a given number of leading modes for criterion A, in bounded time and
            memory. Collective.
        usable: Marks the local sites that have data; None if all have.
        fit: The parameters that were fitted to past measurements, by name.
        judged_part: If the problem was built from a process, the goal's process and its weights.
        continuum: For criterion A on a kernel's field, the problem with continuous positions.
        variances: Set for a `minimax` criterion. `judged` and `modes` then describe the mean
            variance.
        spectrum: Set for a `spectral` criterion. `judged` and `modes` then describe the total
            variance.
    """

    team: Team
    kind: CriterionKind
    depth: int
    readings: CovarianceOperator
    judged: CovarianceOperator
    white: float
    plain: bool
    start: float
    proper: bool
    known: bool
    evaluate: Callable[[Ints], Evaluation]
    modes: Callable[[int], Modes]
    approximation: Approximation
    usable: Bools | None = None
    fit: dict[str, float] | None = None
    warnings: Sequence[str] = ()
    continuum: Continuum | None = None
    judged_part: tuple[Process, Floats] | None = None
    variances: Variances | None = None
    spectrum: Spectrum | None = None

    @property
    def algebra(self) -> GainAlgebra:
        """The form of the criterion's gain."""
        assert self.kind.algebra is not None
        return self.kind.algebra
