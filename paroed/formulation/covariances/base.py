"""The interface of a covariance: all that the selection of few sensors sees of a model.

With K the covariance of the readings, noise included, a layout S gains

    A: tr(K_SS⁻¹ G_SS),   G = B·Bᵀ, with B the readings' covariance with what is judged;
    D: log det K_SS − log det R_SS,   R the readings' covariance once that is known.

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
    """Uncorrelated variables z of unit variance that carry most of what criterion A judges.

    In whitened unknowns let z = Uᵀξ, and let ξᵀZ be what is judged. With the error of any iterative
    solver included, Z·Zᵀ ⪯ U·diag(`variances`)·Uᵀ + `rest`·(I − U·Uᵀ).

    Attributes:
        variances: Descending, (modes,).
        loadings: The covariance of the local readings with z, (local sites, depth, modes).
    """

    variances: Floats
    loadings: Floats
    rest: float

    def leading(self, count: int) -> "Modes":
        """Return the first `count` modes, with the others in the rest."""
        rest = float(self.variances[count:].max(initial=self.rest))
        return Modes(self.variances[:count], self.loadings[:, :, :count], rest)


def remembered(modes: Callable[[int], Modes]) -> Callable[[int], Modes]:
    """Return `modes`, but answer from the most that were computed so far wherever those suffice."""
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
        field: The local points of the field, likewise.
        weights: What criterion A gives each of those.
        noise: A typical reading's variance over the field's.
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
    """The single variances of the quantities that are judged. Every function is collective.

    Attributes:
        prior: Those with no sensors, under the matrices' prior, (quantities,).
        given: The true ones after the readings of some sites, (quantities,).
        cross: The covariance of some sites' scaled readings with some quantities, (readings, some).
        weighted: The same problem under criterion A, with given weights, (quantities,).
    """

    prior: Floats
    given: Callable[[Ints], Floats]
    cross: Callable[[Ints, Ints], Floats]
    weighted: Callable[[Floats], "ReadingCovariance"]

    @cached_property
    def mean(self) -> "ReadingCovariance":
        """The problem of their plain mean."""
        return self.weighted(np.full(len(self.prior), 1 / len(self.prior)))


@dataclass(frozen=True)
class Spectrum:
    """What the largest eigenvalue needs.

    Attributes:
        total: The same problem under criterion A.
        leading: For about that many orthonormal directions, which lean to the leading modes, the
            field's covariance along them, and its covariance with the local scaled readings,
            (local sites, 1, directions). Collective.
    """

    total: "ReadingCovariance"
    leading: Callable[[int], tuple[Floats, Floats]]


@dataclass(frozen=True)
class ReadingCovariance:
    """A problem as covariances. The readings are scaled to noise of about unit variance.

    Where some direction has no prior, the matrices give it a large finite variance. No layout is
    then worse under them than it truly is, so their bounds hold, and `evaluate` has the last word.

    Attributes:
        kind: The criterion.
        readings: K.
        judged: G for A, R for D.
        white: The noise's covariance is at least this multiple of I; 0 if nothing is known.
        plain: Whether R is exactly I, for D.
        start: The objective with no sensors, under the matrices' prior.
        proper: Whether that prior is the true one. If not, there is no gain.
        known: Whether `start` is in reach. If not it is 0, and objectives are relative to it.
        evaluate: The true objective and gain of any sites, by stable algebra. Collective.
        modes: For A, up to that many leading modes, in bounded time and memory. Collective.
        usable: Which local sites have data, if not all.
        fit: What was fitted to past measurements, by name.
        judged_part: If it was built from a process, the part that is judged, and its weights.
        continuum: For A on a kernel's field, what it would be between the sites.
        variances: For a `minimax` criterion. `judged` and `modes` are then those of their mean.
        spectrum: For a `spectral` criterion. They are then those of the total variance.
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
