"""The area that each point of a grid stands for."""

import numpy as np

from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.geometry import Grid
from paroed.models.domain import Domain

SPARSEST = 4
"""Points on unevenly spaced lines count as a grid if they fill one crossing in this many."""


def cell_areas(domain: Domain) -> Floats:
    """Return each local point's area (or length, or volume), up to one factor. Collective.

    Points must lie on the lines of a grid, which may be uneven or have holes. A cell reaches
    halfway to the next line, and as far again on the outside, but not past a pole.
    """
    domain = domain.unwrapped()
    team, points = domain.team, domain.local(np.arange(len(domain.share)))
    if isinstance(grid := domain.geometry, Grid):
        lines = [np.unique(grid.midpoints(axis)) for axis in range(grid.dimension)]
    else:
        lines = [_lines(np.unique(team.join(np.unique(along)))) for along in points.T]
    crossings = np.prod([float(len(along)) for along in lines])
    areas = np.ones(len(points))
    for axis, along in enumerate(lines):
        if len(along) == 1:
            continue
        gaps = np.diff(along)
        steps = gaps / gaps.min()
        if crossings > domain.count and np.abs(steps - np.rint(steps)).max() < 0.01:
            gaps = np.full(len(gaps), gaps.min())  # whole lines are missing from an even grid
        elif crossings > SPARSEST * domain.count:
            raise InputError(
                'goal.weights = "area" needs unknowns that lie on a grid; '
                "give the area of each as goal.weights instead"
            )
        low, high = along - np.append(gaps[0], gaps) / 2, along + np.append(gaps, gaps[-1]) / 2
        if domain.geographic and axis == 1:
            low, high = np.sin(np.radians(np.clip([low, high], -90, 90)))
        areas *= (high - low)[np.searchsorted((along[1:] + along[:-1]) / 2, points[:, axis])]
    return areas


def _lines(values: Floats) -> Floats:
    """Merge the ascending `values` that differ by round-off."""
    return values[np.append(True, np.diff(values) > 1e-9 * np.abs(values).max())]
