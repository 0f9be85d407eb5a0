"""Covariances whose numbers a rank holds: whole rows, or a low rank and a diagonal."""

import numpy as np

from paroed.arrays import Floats, Ints, blocks, normal_rows
from paroed.operators.cross import Cross, Reader, Symmetric
from paroed.operators.matrices import TOUCH, Gram, flat, gathered, located, readings_of
from paroed.parallel import Team


class Held(Cross):
    """A matrix of which this rank holds its sites' rows, `own`, (local sites, depth, size)."""

    def __init__(self, team: Team, count: int, own: Floats) -> None:
        Cross.__init__(self, team, count, *own.shape[1:])
        self.own = own

    def reader(self, sites: Ints) -> Reader:
        """See `Cross.reader`."""
        rows = flat(gathered(self.team, self.share, sites, self.own.__getitem__))
        rows = rows[:, self.unknowns.start : self.unknowns.stop]
        return lambda part: rows[:, part].copy()

    def times(self, fields: Floats) -> Floats:
        """See `Cross.times`."""
        return self.team.join(fields.T).T @ flat(self.own).T

    def squares(self, weights: Floats) -> Floats:
        """See `Cross.squares`."""
        weights, result = self.team.join(weights), np.empty((len(self.own), *[self.depth] * 2))
        for part in blocks(len(self.own), self.depth * self.size):
            result[part] = (self.own[part] * weights) @ self.own[part].mT
        return result

    def times_cost(self, fields: int) -> float:
        """See `Cross.times_cost`."""
        return self.count * self.depth * self.size * (2.0 * fields + 8)

    def at(self, numbers: Ints) -> Floats:
        """See `Cross.at`."""
        return flat(self.own[:, :, numbers]).T.copy()


class Dense(Held, Symmetric):
    """A covariance of which this rank holds the rows `own`, (local unknowns, all)."""

    def __init__(self, team: Team, own: Floats) -> None:
        super().__init__(team, own.shape[1], own[:, None, :])

    def columns(self, sites: Ints) -> Floats:
        """See `SiteMatrix.columns`."""
        return self.rows(sites) if self.team.size == 1 else self.at(sites)

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return np.diagonal(self.own[:, 0], self.share.start).copy()[:, None, None]

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        own = self.own[:, 0]
        return gathered(self.team, self.share, sites, lambda local: own[np.ix_(local, sites)])


class Spiked(Symmetric):
    """H·Hᵀ + diag(`own`), for local `rows` of H, (sites, depth, any), and `own`, (sites·depth,)."""

    def __init__(self, team: Team, count: int, rows: Floats, own: Floats) -> None:
        super().__init__(team, count, rows.shape[1])
        self.gram, self.root, self.own = Gram.of(team, count, rows), flat(rows), own
        self.shaped, self.entry_cost = rows, TOUCH + 2.0 * rows.shape[2]

    def diagonal(self) -> Floats:
        """See `SiteMatrix.diagonal`."""
        return self.gram.diagonal() + self._spread(self.own)

    def reader(self, sites: Ints) -> Reader:
        """See `Cross.reader`."""
        picked = self.gram.picked(sites)
        places, local = located(self.unknowns, readings_of(sites, self.depth))

        def read(part: slice) -> Floats:
            tile = picked @ self.root[part].T
            inside, at = located(range(part.start, part.stop), local)
            tile[places[inside], at] += self.own[local[inside]]
            return tile

        return read

    def block(self, sites: Ints) -> Floats:
        """See `SiteMatrix.block`."""
        numbers = readings_of(sites, self.depth)
        own = gathered(self.team, self.unknowns, numbers, self.own.__getitem__)
        return self.gram.block(sites) + own * np.equal.outer(numbers, numbers)

    def times(self, fields: Floats) -> Floats:
        """See `Cross.times`."""
        return np.asarray(self.team.sum(fields @ self.root) @ self.root.T + fields * self.own)

    def squares(self, weights: Floats) -> Floats:
        """See `Cross.squares`."""
        middle = self.team.sum((self.root.T * weights) @ self.root)
        mixed = self.gram.diagonal() * (self.own * weights).reshape(-1, 1, self.depth)
        spikes = Gram.of(self.team, self.count, self.shaped, middle).diagonal()
        return spikes + mixed + mixed.mT + self._spread(self.own**2 * weights)

    def times_cost(self, fields: int) -> float:
        """See `Cross.times_cost`."""
        return self.root.shape[1] * self.size * (4.0 * fields + 16)

    def squares_cost(self) -> float:
        """See `Cross.squares_cost`."""
        return self.times_cost(self.root.shape[1])

    def log_determinant(self, trend: Floats) -> float | None:
        """See `Symmetric.log_determinant`. It counts only where the variance is not zero."""
        varied = self.own > 0
        if self.team.any(self.root[~varied].any()):
            sizes = np.linalg.eigvalsh(self.team.sum(self.root.T @ self.root))
            return self.team.broadcast(float(np.log(sizes[sizes > 1e-14 * sizes[-1]]).sum()))
        rows = self.root[varied] / np.sqrt(self.own[varied, None])
        inner = np.eye(rows.shape[1]) + self.team.sum(rows.T @ rows)
        return float(self.team.sum(np.log(self.own[varied]).sum()) + np.linalg.slogdet(inner)[1])

    def draw(self, count: int, seed: int) -> Floats:
        """See `Symmetric.draw`."""
        shared = self.root @ normal_rows(range(self.root.shape[1]), count, 2 * seed)
        own = np.sqrt(self.own)[:, None] * normal_rows(self.unknowns, count, 2 * seed + 1)
        return np.asarray(shared + own).T

    def _spread(self, values: Floats) -> Floats:
        return values.reshape(-1, 1, self.depth) * np.eye(self.depth)
