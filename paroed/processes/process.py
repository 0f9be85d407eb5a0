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
"""The least singular value, against the largest, at which sites determine a trend."""


@dataclass(frozen=True)
class Process:
    """The field is mean + T·β + u, and the readings are mean + H·β + v + noise; β has no prior.

    Attributes:
        signal: The covariance of v.
        cross: That of v with u.
        field: That of u.
        closed: Whether the field determines v.
        site_trend: H, (local sites, depth, terms), each term with a mean square of 1.
        field_trend: T, (local unknowns, terms).
        site_mean: (local sites, depth), if not 0.
        field_mean: (local unknowns,), if not 0; NaN where there are no data.
        usable: Which local sites have data, if not all.
        fit: What was fitted to past measurements, by name.
        vague: The finite variance of β that the search works with.
        mass: The M by which criterion A is tr(M·Γ), if the goal is given that way.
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
        """Return K for the scaled readings, where β has the variance `vague`."""
        terms = (
            [self.signal, self.gram(self.site_trend * np.sqrt(vague))] if vague else [self.signal]
        )
        return Sum(self.noise.scaled(Sum(*terms)), self.noise.matrix)

    def gram(self, rows: Floats, middle: Floats | float = 1.0) -> Gram:
        """Return rows·`middle`·rowsᵀ for local `rows`, (sites, depth, any)."""
        return Gram.of(self.team, self.cross.count, rows, middle)

    def picked(self, rows: Floats, sites: Ints) -> Floats:
        """Return to all ranks the `rows`, (local sites, depth, any), of `sites`, one a reading."""
        return flat(gather(self.team, self.cross.share, sites, rows.__getitem__))


class Conditioned:
    """A `process` given the readings of `sites`, or those of them that `read` marks.

    Attributes:
        whiten: From all those readings, in true units, to white ones, if β is known.
        log_determinant: That of the covariance of the scaled readings, if β is known.
        trend: H for the white readings.
        determined: Whether they determine β.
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
        """Yield some local unknowns, and their covariance with the white readings and with β.

        The first is for a known β, (readings, some). The second is a root of what β's own error
        adds, (terms, some). Parts whose `weights` are all 0 are skipped.
        """
        process = self.process
        read = process.cross.reader(self.sites)
        for part in blocks(len(process.cross.unknowns), len(self.whiten), least=1024):
            if weights is None or weights[part].any():
                seen = self.whiten @ read(part)
                unseen = process.field_trend[part].T - self.trend.T @ seen
                yield part, seen, self.trend_root.T @ unseen


def rank_of(terms: Floats) -> int:
    """Return how many of a trend's `terms`, (points, terms), the points tell apart."""
    if terms.size == 0:
        return 0
    sizes = np.linalg.svd(terms, compute_uv=False)
    return int(np.count_nonzero(sizes > INDEPENDENT * sizes[0]))
