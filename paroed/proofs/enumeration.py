"""Exhaustive enumeration of the layouts in a small subtree, vectorised over batches of layouts.

Each level adds one site and conditions the covariances of the later sites on it. The gain of the
last site depends only on diagonal blocks, so the last level updates no full matrix.
"""

from dataclasses import dataclass

import numpy as np

from paroed.arrays import BLOCK, Bools, Floats, Ints
from paroed.criteria.gains import TINY
from paroed.formulation.covariances.objective import Objective
from paroed.formulation.moves.covariance_pool import diagonal_blocks


@dataclass(frozen=True)
class Partials:
    """A batch of partial layouts, each with the remaining sites' covariances conditioned on it.

    Attributes:
        picks: The open sites taken so far, (layouts, level).
        gains: The gain so far, (scenarios, layouts).
        readings: The readings' covariance K, (scenarios, layouts, readings, readings).
        judged: The criterion's second matrix, of the same shape: G for a trace, R for a
            determinant, or None for R = I.
        allowed: Which of the remaining sites each layout may take, (layouts, remaining sites).
        slack: What is left of each constraint's limit, (layouts, constraints).
    """

    picks: Ints
    gains: Floats
    readings: Floats
    judged: Floats | None
    allowed: Bools
    slack: Floats


class Enumeration:
    """Enumerates the layouts of up to `most` open sites, and keeps the best of them.

    Args:
        objective: Combines the scenarios' gains into a loss.
        columns: Each site's coefficients in the constraints, (open sites, constraints).
        compatible: Whether the second site may follow the first, (open sites, open sites).
        copies: Marks the sites that repeat the site before them, and are taken only with it.
        most: The most open sites in a layout.
        exact: Whether only layouts of exactly `most` sites can be best.

    Attributes:
        picks: The kept layouts, (kept, most), padded with the number of open sites.
        losses: Their losses, ascending. Layouts that tie are in the order of their sites.
        dropped: The least loss of a layout that was within the limit but was not kept.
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
        """Keep up to `room` layouts whose loss is at most `limit`, and the best plus `window`."""
        self.limit, self.window, self.tie, self.room = limit, window, tie, room
        with np.errstate(all="ignore"):
            if not self.exact and (root.slack >= 0).all():
                self._keep_best(root.picks, self.objective.loss(root.gains))
            if self.most:
                self._descend(root, self.most)

    def _descend(self, partials: Partials, left: int) -> None:
        """Extend each of the partial layouts by up to `left` more sites, recursively."""
        depth, size = self.depth, partials.allowed.shape[1]
        first, readings = len(self.columns) - size, diagonal_blocks(partials.readings, depth)
        judged = None if partials.judged is None else diagonal_blocks(partials.judged, depth)
        own = self.objective.algebra.site_gains(readings, judged)
        gains = partials.gains[:, :, None] + own
        if left == 1 or not self.exact:
            self._complete_layouts(partials.picks, gains, partials.allowed, partials.slack)
        if left == 1:
            return
        # Ordered by site, so that a batch shares nearly all of the sites that come after.
        allowed = self._allowed_next(partials.picks, partials.allowed)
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
                last = self._last_site_gains(partials, [readings, judged], parent, site, tail)
                self._complete_layouts(picks, gains[:, parent, site, None] + last, allowed, slack)
            else:
                given = self._condition_on(partials, parent, site)
                self._descend(
                    Partials(picks, gains[:, parent, site], *given, allowed, slack), left - 1
                )

    def _last_site_gains(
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

    def _condition_on(
        self, partials: Partials, parent: Ints, site: Ints
    ) -> tuple[Floats, Floats | None]:
        """Return the later sites' matrices for each layout in `parent`, given its new `site`."""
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

    def _allowed_next(self, picks: Ints, allowed: Bools) -> Bools:
        """Mark the `allowed` sites that may come right after the layouts `picks`."""
        if self.copies is None:
            return allowed
        sites = np.arange(len(self.columns) - allowed.shape[1], len(self.columns))
        follows = picks.max(axis=1, initial=-2, keepdims=True) + 1 == sites
        return np.asarray(allowed & (follows | ~self.copies[sites]))

    def _complete_layouts(self, picks: Ints, gains: Floats, allowed: Bools, slack: Floats) -> None:
        """Add one last site to each layout in `picks`, and keep the good feasible results."""
        losses, first = self.objective.loss(gains), len(self.columns) - allowed.shape[1]
        parent, site = np.nonzero(self._allowed_next(picks, allowed) & ~(losses > self.limit))
        fits = (self.columns[first + site] <= slack[parent]).all(axis=1)
        if fits.any():
            parent, site = parent[fits], site[fits]
            self._keep_best(np.column_stack([picks[parent], first + site]), losses[parent, site])

    def _keep_best(self, picks: Ints, losses: Floats) -> None:
        padding = [(0, 0), (0, self.most - picks.shape[1])]
        picks = np.vstack([self.picks, np.pad(picks, padding, constant_values=len(self.columns))])
        # A loss that is not finite is unknown. It counts as −∞, so that the layout is not excluded.
        losses = np.append(self.losses, np.where(np.isfinite(losses), losses, -np.inf))
        best = losses.min(initial=np.inf, where=losses > -np.inf)
        self.limit = min(self.limit, best + self.window)
        picks, losses = picks[losses <= self.limit], losses[losses <= self.limit]
        order = np.lexsort([*picks.T[::-1], np.floor((losses - best) / max(self.tie, 1e-300))])
        self.dropped = min(self.dropped, losses[order[self.room :]].min(initial=np.inf))
        self.picks, self.losses = picks[order[: self.room]], losses[order[: self.room]]
