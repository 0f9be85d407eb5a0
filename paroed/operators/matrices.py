"""Site matrices that compose: blocks, low ranks, sums and rescalings."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Floats, Ints, blocks, numbers_of
from paroed.factors import Factor, RowFactor
from paroed.operators.base import SiteMatrix
from paroed.parallel import Team

TOUCH = 30.0
"""What passing one number through memory costs, in the operations of a matrix product."""

MAX_HELD = 3e7
"""The most numbers that a rank keeps in one array only to save time."""


def located(share: range, sites: Ints) -> tuple[Ints, Ints]:
    """Return where in `sites` those of this rank's `share` stand, and their local positions."""
    places = np.flatnonzero((sites >= share.start) & (sites < share.stop))
    return places, sites[places] - share.start


def gathered(team: Team, share: range, sites: Ints, fetch: Callable[[Ints], Floats]) -> Floats:
    """Give all ranks the entries of `sites`, which their owners `fetch` by local position."""
    places, local = located(share, sites)
    own = fetch(local)
    if team.size == 1:
        return own
    whole = np.zeros((len(sites), *own.shape[1:]))
    whole[places] = own
    return np.asarray(team.sum(whole))


def flat(rows: Floats) -> Floats:
    """Return `rows`, (sites, depth, any), with a row for each reading."""
    return rows.reshape(rows.shape[0] * rows.shape[1], rows.shape[2])


def readings_of(sites: Ints, depth: int) -> Ints:
    """Return the numbers of the readings of `sites`."""
    return (sites[:, None] * depth + np.arange(depth)).ravel()


class Blocks(SiteMatrix):
    """The same `own` block, (depth, depth), at each of `count` sites, and 0 between sites."""

    def __init__(self, team: Team, count: int, own: Floats) -> None:
        self.share, self.own = team.share(count), own

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return np.tile(self.own, (len(self.share), 1, 1))

    def columns(self, sites: Ints) -> Floats:
        """See `SiteMatrix.columns`."""
        depth, (places, local) = len(self.own), located(self.share, sites)
        columns = np.zeros((len(sites), depth, len(self.share), depth))
        columns[places, :, local, :] = self.own
        return columns.reshape(len(sites) * depth, len(self.share) * depth)

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`. A site that comes twice is two independent ones."""
        return np.kron(np.eye(len(sites)), self.own)

    def column_cost(self) -> float:
        """See `SiteMatrix.column_cost`."""
        return 0.0

    def block_cost(self, sites: int) -> float:
        """See `SiteMatrix.block_cost`."""
        return TOUCH * (sites * len(self.own)) ** 2


class Gram(SiteMatrix):
    """A·`middle`·Aᵀ for the rows A of a factor over `count` sites, and a matrix or a number."""

    def __init__(self, factor: Factor, count: int, middle: Floats | float = 1.0) -> None:
        self.team, self.count, self.middle = factor.team, count, middle
        self.share = self.team.share(count)
        small = count * factor.depth * factor.rank <= MAX_HELD * self.team.size
        self.held = factor.rows(np.arange(factor.count)) if small and factor.count else None
        self.factor = factor

    @classmethod
    def of(cls, team: Team, count: int, rows: Floats, middle: Floats | float = 1.0) -> "Gram":
        """Return the matrix for this rank's `rows`, (local sites, depth, rank)."""
        gram = cls(RowFactor(team, rows[:0]), count, middle)
        gram.factor, gram.held = RowFactor(team, rows), rows
        return gram

    def rows(self, local: Ints) -> Floats:
        """Return the rows of `local` sites, (some, depth, rank)."""
        if len(local) == 0:
            return np.zeros((0, self.factor.depth, self.factor.rank))
        return self.factor.rows(local) if self.held is None else self.held[local]

    def picked(self, sites: Ints) -> Floats:
        """Return to all ranks the rows of `sites`, (len(sites)·depth, rank)."""
        return flat(gathered(self.team, self.share, sites, self.rows))

    def images(self, vectors: Floats) -> Floats:
        """Return A·v for each of `vectors`, (some, rank), as (some, local sites·depth)."""
        factor, depth = self.factor, self.factor.depth
        if self.held is not None:
            return vectors @ flat(self.held).T
        images = np.empty((len(vectors), factor.count * depth))
        if depth == 1 and not isinstance(factor, RowFactor) and factor.count:
            for vector, image in zip(vectors, images, strict=True):
                image[:] = factor.times(vector)
            return images
        turned = factor.transformed(np.ascontiguousarray(vectors.T))
        for part in blocks(factor.count if len(vectors) else 0, depth * factor.rank, least=256):
            rows = flat(turned.rows(numbers_of(part)))
            images[:, part.start * depth : part.stop * depth] = rows.T
        return images

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        factor = self.factor
        streamed = self.held is None and factor.depth == 1 and factor.count
        if streamed and isinstance(self.middle, float):
            return self.middle * factor.scores(np.eye(factor.rank))[:, None, None]
        diagonal = np.empty((factor.count, factor.depth, factor.depth))
        for part in blocks(factor.count, factor.depth * factor.rank, least=256):
            rows = self.rows(numbers_of(part))
            diagonal[part] = self._weighed(flat(rows)).reshape(rows.shape) @ rows.mT
        return diagonal

    def columns(self, sites: Ints) -> Floats:
        """See `SiteMatrix.columns`."""
        return self.images(self._weighed(self.picked(sites)))

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        rows = self.picked(sites)
        return self._weighed(rows) @ rows.T

    def column_cost(self) -> float:
        """See `SiteMatrix.column_cost`."""
        depth = self.factor.depth
        return self.count * depth * ((6.0 + 2 * depth) * self.factor.rank + TOUCH * depth)

    def block_cost(self, sites: int) -> float:
        """See `SiteMatrix.block_cost`."""
        return (sites * self.factor.depth) ** 2 * (self.factor.rank + TOUCH)

    def _weighed(self, rows: Floats) -> Floats:
        if isinstance(self.middle, float):
            return rows if self.middle == 1 else rows * self.middle
        return rows @ self.middle


class Sum(SiteMatrix):
    """The sum of some matrices. Only the whole need be semidefinite."""

    def __init__(self, *terms: SiteMatrix) -> None:
        self.terms = terms

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return self._added(lambda term: term.diagonal())

    def columns(self, sites: Ints) -> Floats:
        """See `SiteMatrix.columns`."""
        return self._added(lambda term: term.columns(sites))

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        return self._added(lambda term: term.block(sites))

    def column_cost(self) -> float:
        """See `SiteMatrix.column_cost`."""
        return sum(term.column_cost() for term in self.terms)

    def block_cost(self, sites: int) -> float:
        """See `SiteMatrix.block_cost`."""
        return sum(term.block_cost(sites) for term in self.terms)

    def _added(self, part: Callable[[SiteMatrix], Floats]) -> Floats:
        total = part(self.terms[0])  # every matrix returns a new array
        for term in self.terms[1:]:
            total += part(term)
        return total


class Scaled(SiteMatrix):
    """`base` with each site's readings multiplied by its `scale`: one number, or (local sites,)."""

    def __init__(
        self, team: Team, count: int, depth: int, base: SiteMatrix, scale: Floats | float
    ) -> None:
        self.team, self.share, self.depth = team, team.share(count), depth
        self.base, self.scale = base, scale

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return self.base.diagonal() * np.square(self.scale).reshape(-1, 1, 1)

    def columns(self, sites: Ints) -> Floats:
        """See `SiteMatrix.columns`."""
        columns = self.base.columns(sites)
        if isinstance(self.scale, float):
            columns *= self.scale**2
        else:
            columns *= self.at(sites)[:, None]
            columns *= np.repeat(self.scale, self.depth)
        return columns

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        scales = self.at(sites)
        return self.base.block(sites) * np.outer(scales, scales)

    def at(self, sites: Ints) -> Floats:
        """Return to all ranks the scale of each reading of `sites`."""
        if isinstance(scale := self.scale, float):
            return np.full(len(sites) * self.depth, scale)
        return np.repeat(gathered(self.team, self.share, sites, scale.__getitem__), self.depth)

    def column_cost(self) -> float:
        """See `SiteMatrix.column_cost`."""
        return self.base.column_cost()

    def block_cost(self, sites: int) -> float:
        """See `SiteMatrix.block_cost`."""
        return self.base.block_cost(sites)


class Layered(SiteMatrix):
    """`base` ⊗ I: a matrix of depth 1 for each of a site's `depth` readings apart."""

    def __init__(self, base: SiteMatrix, depth: int) -> None:
        self.base, self.unit = base, np.eye(depth)

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return self.base.diagonal() * self.unit

    def columns(self, sites: Ints) -> Floats:
        """See `SiteMatrix.columns`."""
        return np.kron(self.base.columns(sites), self.unit)

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        return np.kron(self.base.block(sites), self.unit)

    def column_cost(self) -> float:
        """See `SiteMatrix.column_cost`."""
        return self.base.column_cost() * self.unit.size

    def block_cost(self, sites: int) -> float:
        """See `SiteMatrix.block_cost`."""
        return self.base.block_cost(sites) * self.unit.size


def sound_cholesky(covariance: Floats, least: float) -> Floats | None:
    """Return the lower Cholesky factor, unless a pivot is under `least` of its own variance."""
    lower, failed = lapack.dpotrf(covariance, lower=True)
    return None if failed or (np.diag(lower) ** 2 <= least * np.diag(covariance)).any() else lower


def whitener(covariance: Floats) -> tuple[Floats, float]:
    """Return W with W·`covariance`·Wᵀ = I, and the covariance's log-determinant.

    Where round-off has made it singular, as for two precise sensors at one point, what is lost
    counts as the least variance that can be told from round-off.
    """
    if covariance.size == 0:
        return covariance, 0.0
    if (lower := sound_cholesky(covariance, 1e-14)) is not None:
        return lapack.dtrtri(lower, lower=True)[0], 2 * float(np.log(np.diag(lower)).sum())
    sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    values = np.maximum(values, 1e-15 * max(values[-1], 1.0))
    logarithm = np.log(values).sum() + 2 * np.log(sizes).sum()
    return (vectors / np.sqrt(values)).T / sizes, float(logarithm)
