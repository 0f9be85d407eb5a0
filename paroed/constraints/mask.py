"""The constraints, as a mask on the moves of a search."""

from functools import lru_cache

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.constraints.candidates import Candidates

NEIGHBOUR_CACHE_BYTES = 2e7
"""The size of the cache that holds, for each site, which candidates are too close to it."""


class Mask:
    """Tracks which additions and swaps the constraints forbid. Every method is collective.

    A layout may fall short of a region's minimum while sensors are taken out. Then only additions
    that help such a region are allowed.
    """

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.plain = candidates, candidates.plain
        self.required = candidates.places(candidates.required)
        self._near = lru_cache(int(NEIGHBOUR_CACHE_BYTES // max(candidates.total, 1)))(
            candidates.near
        )
        self._lowest = np.minimum(candidates.team.min(candidates.columns.min(1, initial=0.0)), 0)
        self.reset(np.zeros(0, int))

    @property
    def feasible(self) -> bool:
        """Whether the layout meets every constraint."""
        return bool(self.slack.min() >= 0)

    def reset(self, layout: Ints) -> None:
        """Start from `layout`."""
        candidates = self.candidates
        self.slack = candidates.bounds - self._columns(layout).sum(axis=0)
        self.closed = ~candidates.free | candidates.marks(layout)
        if candidates.spacing:
            self.neighbours = np.zeros(len(self.closed), np.int16)
            for site in layout.tolist():
                self.neighbours += self._near(site)

    def change(self, site: int, count: int) -> None:
        """Add (`count` 1) or remove (−1) a sensor."""
        candidates = self.candidates
        if self.plain:
            self.slack[0] -= count
        else:
            self.slack -= count * self._columns(np.array([site]))[0]
        if candidates.spacing:
            self.neighbours += count * self._near(site)
        if 0 <= (local := site - candidates.first) < len(self.closed):
            self.closed[local] = count > 0 or not candidates.free[local]

    def additions(self) -> Bools | None:
        """Mark the local candidates that may not be added; None if no rank can add any."""
        candidates, barred = self.candidates, self.closed
        if candidates.counted and self.slack[0] < 1:
            return None
        if not self.plain:
            # A region's entries are at most 1, so only those that are full can bar a site.
            rows = np.append(0, 1 + np.flatnonzero(self.slack[1:] < 1))
            barred = barred | (candidates.columns[rows] > self.slack[rows, None].clip(0)).any(
                axis=0
            )
            if not self.feasible:
                barred |= candidates.columns[self.slack < 0].min(axis=0) >= 0
        if candidates.spacing:
            barred = barred | (self.neighbours > 0)
        return None if candidates.team.min(int(barred.all())) else barred

    def swaps(self, layout: Ints) -> Bools:
        """Mark the forbidden swaps, (sensors, local candidates), or one row if all are equal."""
        candidates, barred = self.candidates, self.closed[None]
        if not self.plain:
            own = self._columns(layout)
            if not candidates.counted:
                barred = barred | (candidates.columns[0] > self.slack[0] + own[:, :1])
            # A region's row takes two values, one apart, so a swap breaks it only if it is tight,
            # the sensor has the lower value and the candidate has the higher.
            if len(tight := 1 + np.flatnonzero(self.slack[1:] < 1)):
                lower = (own[:, tight] == self._lowest[tight]).astype(np.float32)
                higher = candidates.columns[tight] > self._lowest[tight, None]
                barred = barred | (lower @ higher.astype(np.float32) > 0)
        if candidates.spacing and len(layout):
            barred = barred | (self.neighbours > np.array([*map(self._near, layout.tolist())]))
        if len(self.required):
            barred = barred | np.isin(layout, self.required)[:, None]
        return barred

    def _columns(self, layout: Ints) -> Floats:
        return self.candidates.gather(self.candidates.by_site, layout)
