"""A field and its readings as one Gaussian process, and that process given some readings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from paroed.arrays import Bools, Floats, Ints, blocks
from paroed.operators.base import CovarianceOperator, CrossCovariance
from paroed.operators.composite import Sum
from paroed.operators.decompositions import whitener
from paroed.operators.indexing import flat, gather
from paroed.operators.low_rank import Gram
from paroed.operators.mass import Mass
from paroed.parallel import Team, memory
from paroed.processes.noise import ReadingNoise

INDEPENDENT = 1e-9
"""Sites determine a trend if its singular values there exceed this fraction of the largest."""


@dataclass(frozen=True)
class Process:
    """The joint Gaussian process of a field and its readings.

    The field is mean + T·β + u, and the readings are mean + H·β + v + noise. The trend's
    coefficients β have a flat prior, and u and v are jointly Gaussian with mean 0.

    Attributes:
        signal: The covariance of v.
        cross: The covariance of v with u.
        field: The covariance of u.
        noise: The noise of the readings.
        closed: Whether v is a linear function of u.
        site_trend: H, (local sites, depth, terms). Each term has a mean square of 1.
        field_trend: T, (local unknowns, terms).
        site_mean: The readings' mean, (local sites, depth), or None for 0.
        field_mean: The field's mean, (local unknowns,), or None for 0. It is NaN where there are no
            data.
        usable: A mask of the local sites that have data, or None if all do.
        fit: The parameters that were fitted to past measurements, by name.
        warnings: Messages for the user from building the process.
        vague: The large finite variance that the search uses in place of β's flat prior.
        mass: The mass matrix M, if criterion A is tr(M·Γ) for the posterior covariance Γ.
    """

    signal: CovarianceOperator
    cross: CrossCovariance
    field: CovarianceOperator
    noise: ReadingNoise
    closed: bool
    site_trend: Floats
    field_trend: Floats
    site_mean: Floats | None = None
    field_mean: Floats | None = None
    usable: Bools | None = None
    fit: dict[str, float] | None = None
    warnings: Sequence[str] = ()
    vague: float = 0.0
    mass: Mass | None = None

    @property
    def team(self) -> Team:
        """The ranks that share the sites and the unknowns."""
        return self.cross.team

    @property
    def terms(self) -> int:
        """The number of the trend's coefficients."""
        return int(self.field_trend.shape[1])

    def readings(self, vague: float = 0.0) -> CovarianceOperator:
        """Return the covariance of the scaled, noisy readings, if β has the variance `vague`."""
        terms = (
            [self.signal, self.gram(self.site_trend * np.sqrt(vague))] if vague else [self.signal]
        )
        return Sum(self.noise.scaled(Sum(*terms)), self.noise.matrix)

    def gram(self, rows: Floats, middle: Floats | float = 1.0) -> Gram:
        """Return rows·`middle`·rowsᵀ for local `rows`, (sites, depth, any)."""
        return Gram.of(self.team, self.cross.count, rows, middle)

    def picked(self, rows: Floats, sites: Ints) -> Floats:
        """Gather the rows of `sites` from local `rows`, (sites, depth, any), as (readings, any).

        Collective.
        """
        return flat(gather(self.team, self.cross.share, sites, rows.__getitem__))


class Conditioned:
    """A `process` conditioned on the readings of `sites`, or on those that the mask `read` selects.

    Attributes:
        whiten: The matrix that whitens the unscaled readings, for a known β. It has a column for
            every reading of `sites`, which is zero if that was not read.
        log_determinant: The log-determinant of the scaled readings' covariance, for a known β.
        trend: The whitened trend matrix, whiten·H.
        determined: Whether the readings determine β.
    """

    def __init__(self, process: Process, sites: Ints, read: Bools | None = None) -> None:
        self.process, self.sites, team = process, sites, process.team
        height = len(sites) * process.cross.depth
        memory.require(team, 48.0 * height**2, f"the covariance of {height:,} readings")
        read = np.ones(height, bool) if read is None else read
        block = process.readings().block(sites)[np.ix_(read, read)]
        whiten, self.log_determinant = team.on_root(lambda: whitener(block))
        self.whiten = np.zeros((len(whiten), height))
        self.whiten[:, read] = whiten * process.noise.scales(sites)[read]
        terms = process.picked(process.site_trend, sites)
        self.trend = self.whiten @ terms
        self.determined = team.broadcast(rank_of(terms[read]) == process.terms)

    @cached_property
    def trend_root(self) -> Floats:
        """S, (terms, terms), where S·Sᵀ is the covariance of β given the readings."""
        if not self.process.terms:
            return np.zeros((0, 0))
        return np.asarray(
            solve_triangular(np.linalg.qr(self.trend, "r"), np.eye(self.process.terms))
        )

    def tiles(self, weights: Floats | None = None) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield, for each block of local unknowns, its slice and two matrices W and R.

        W, (readings, block), is the covariance of the whitened readings with the block for a known
        β. R, (terms, block), accounts for the error in β. The posterior covariance is the prior's,
        minus WᵀW, plus RᵀR. Blocks whose `weights` are all 0 are skipped.
        """
        process = self.process
        read = process.cross.reader(self.sites)
        for part in blocks(len(process.cross.unknowns), len(self.whiten), least=1024):
            if weights is None or weights[part].any():
                seen = self.whiten @ read(part)
                unseen = process.field_trend[part].T - self.trend.T @ seen
                yield part, seen, self.trend_root.T @ unseen


def rank_of(terms: Floats) -> int:
    """Return the numerical rank of a trend's matrix `terms`, (points, terms)."""
    if terms.size == 0:
        return 0
    sizes = np.linalg.svd(terms, compute_uv=False)
    return int(np.count_nonzero(sizes > INDEPENDENT * sizes[0]))
