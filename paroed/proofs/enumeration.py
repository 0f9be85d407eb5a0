"""All layouts of a small subtree, many at a time. The last site needs only diagonals."""

from dataclasses import dataclass

import numpy as np

from paroed.arrays import BLOCK, Bools, Floats, Ints
from paroed.criteria.gains import TINY
from paroed.formulation.covariances.objective import Objective
from paroed.formulation.moves.covariance_pool import diagonal_blocks


@dataclass(frozen=True)
class Partials:
    """Layouts that may still take some of the last open sites, and the matrices given each.

    Attributes:
        picks: The open sites taken so far, (layouts, level).
        gains: (scenarios, layouts).
        readings: K, (scenarios, layouts, readings, readings).
        judged: The same of G or R; None for R = I.
        allowed: (layouts, last sites).
        slack: (layouts, rows).
    """

    picks: Ints
    gains: Floats
    readings: Floats
    judged: Floats | None
    allowed: Bools
    slack: Floats


class Enumeration:
    """Lists layouts of up to `most` open sites, and keeps the best that lose `limit` at most.

    `columns` is (open sites, rows) and `compatible` (open sites, open sites): whether the second
    may follow the first. A site among `copies` is taken only with the one before it. With `exact`,
    only layouts of `most` sites can be best.

    Attributes:
        picks: The kept layouts, (kept, most), padded with the number of open sites.
        losses: Theirs, ascending; those within `tie` are in the order of their sites.
        dropped: The least loss of a layout that was within the limit and found no room.
    """

    def __init__(
        self,
        objective: Objective,
        columns: Floats,
        compatible: Bools,
        copies: Bools,
        most: int,
        exact: bool,
    ) -> None:
        self.objective, self.columns, self.compatible = objective, columns, compatible
        self.copies = copies if copies.any() else None
        self.most, self.exact, self.depth = most, exact, objective.depth
        self.picks, self.dropped = np.zeros((0, most), int), np.inf
        self.losses: Floats = np.zeros(0)

    def run(self, root: Partials, limit: float, window: float, tie: float, room: int) -> None:
        """Keep up to `room` layouts, none worse than `limit` or than the best by `window`."""
        self.limit, self.window, self.tie, self.room = limit, window, tie, room
        with np.errstate(all="ignore"):
            if not self.exact and (root.slack >= 0).all():
                self._keep(root.picks, self.objective.loss(root.gains))
            if self.most:
                self._descend(root, self.most)

    def _descend(self, partials: Partials, left: int) -> None:
        depth, size = self.depth, partials.allowed.shape[1]
        first, readings = len(self.columns) - size, diagonal_blocks(partials.readings, depth)
        judged = None if partials.judged is None else diagonal_blocks(partials.judged, depth)
        own = self.objective.algebra.site_gains(readings, judged)
        gains = partials.gains[:, :, None] + own
        if left == 1 or not self.exact:
            self._finish(partials.picks, gains, partials.allowed, partials.slack)
        if left == 1:
            return
        # Ordered by site, so that a batch shares nearly all of the sites that come after.
        allowed = self._next(partials.picks, partials.allowed)
        sites, parents = np.nonzero(allowed.T[: size - (left - 1 if self.exact else 1)])
        start, flat = 0, left == 2 and depth == 1
        while start < len(sites):
            tail = slice(sites[start] + 1, size)
            width = len(gains) * ((size - tail.start) * depth) ** (1 if flat else 2)
            batch = slice(start, start + max(BLOCK // (2 if flat else 1) // width, 1))
            site, parent, start = sites[batch], parents[batch], batch.stop
            slack = partials.slack[parent] - self.columns[first + site]
            allowed = self.compatible[first + site, first + tail.start :]
            if not self.exact:
                allowed &= partials.allowed[parent, tail]
                later = self.columns[first + tail.start :]
                allowed &= ((later <= slack[:, None]) | (later <= 0)).all(axis=2)
            picks = np.column_stack([partials.picks[parent], first + site])
            if flat:
                last = self._last(partials, [readings, judged], parent, site, tail)
                self._finish(picks, gains[:, parent, site, None] + last, allowed, slack)
            else:
                given = self._given(partials, parent, site)
                self._descend(
                    Partials(picks, gains[:, parent, site], *given, allowed, slack), left - 1
                )

    def _last(
        self, partials: Partials, own: list[Floats | None], parent: Ints, site: Ints, tail: slice
    ) -> Floats:
        """Return what each site of `tail` gains after `site`, for one reading a site."""

        def entries(matrix: Floats, blocks: Floats | None) -> tuple[Floats, Floats, Floats]:
            diagonal = np.ascontiguousarray(blocks[..., 0, 0])  # type: ignore[index]
            row = matrix[:, parent, site, tail]
            return diagonal[:, parent, site, None], row, diagonal[:, parent, tail]

        pivot, row, variances = entries(partials.readings, own[0])
        along, others = row / pivot, None
        variances -= along * row
        if partials.judged is not None:
            pivot, row, others = entries(partials.judged, own[1])
            others -= self.objective.algebra.judged_diagonal_change(along, row, pivot)
        return self.objective.algebra.reading_gains(np.maximum(variances, TINY), others)

    def _given(self, partials: Partials, parent: Ints, site: Ints) -> tuple[Floats, Floats | None]:
        """Return the matrices of the sites after the first of `site`, given each its `site`."""
        algebra, depth, each = self.objective.algebra, self.depth, np.arange(len(site))
        tail, at = slice(site[0] * depth, None), (site - site[0]) * depth
        readings = partials.readings[:, parent, tail, tail]
        judged = None if partials.judged is None else partials.judged[:, parent, tail, tail]
        for pivot in (at + reading for reading in range(depth)):
            rows = None if judged is None else judged[:, each, pivot]
            changes = algebra.explained(readings[:, each, pivot], rows, pivot[None, :, None])
            readings -= changes[0]
            if judged is not None:
                judged -= changes[1]
        rest = (..., slice(depth, None), slice(depth, None))
        return readings[rest], None if judged is None else judged[rest]

    def _next(self, picks: Ints, allowed: Bools) -> Bools:
        """Mark the `allowed` sites that may come right after the layouts `picks`."""
        if self.copies is None:
            return allowed
        sites = np.arange(len(self.columns) - allowed.shape[1], len(self.columns))
        follows = picks.max(axis=1, initial=-2, keepdims=True) + 1 == sites
        return np.asarray(allowed & (follows | ~self.copies[sites]))

    def _finish(self, picks: Ints, gains: Floats, allowed: Bools, slack: Floats) -> None:
        """Look at the layouts `picks` with one more of the last sites, whose `gains` are given."""
        losses, first = self.objective.loss(gains), len(self.columns) - allowed.shape[1]
        parent, site = np.nonzero(self._next(picks, allowed) & ~(losses > self.limit))
        fits = (self.columns[first + site] <= slack[parent]).all(axis=1)
        if fits.any():
            parent, site = parent[fits], site[fits]
            self._keep(np.column_stack([picks[parent], first + site]), losses[parent, site])

    def _keep(self, picks: Ints, losses: Floats) -> None:
        padding = [(0, 0), (0, self.most - picks.shape[1])]
        picks = np.vstack([self.picks, np.pad(picks, padding, constant_values=len(self.columns))])
        # What round-off has spoilt might be anything.
        losses = np.append(self.losses, np.where(np.isfinite(losses), losses, -np.inf))
        best = losses.min(initial=np.inf, where=losses > -np.inf)
        self.limit = min(self.limit, best + self.window)
        picks, losses = picks[losses <= self.limit], losses[losses <= self.limit]
        order = np.lexsort([*picks.T[::-1], np.floor((losses - best) / max(self.tie, 1e-300))])
        self.dropped = min(self.dropped, losses[order[self.room :]].min(initial=np.inf))
        self.picks, self.losses = picks[order[: self.room]], losses[order[: self.room]]
