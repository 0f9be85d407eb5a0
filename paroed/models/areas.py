"""The area of the cell around each point of a field, for goals that are weighted by area."""

import numpy as np
import scipy  # its subpackages load on first use

from paroed.arrays import Floats, Ints
from paroed.errors import InputError
from paroed.geometry import Grid
from paroed.models.domain import Domain

MAX_CROSSINGS_PER_POINT = 4
"""Points on unevenly spaced lines form a grid if they occupy 1 in this many of the crossings."""

SAMPLED_POINTS = 5000
"""The number of points whose neighbours are examined to detect local refinement."""

COARSE_SHARE = 0.1
"""A mesh counts as locally refined if coarser patches cover this share of it."""

NO_GRID = (
    'goal.weights = "area" needs unknowns that lie on a grid, with no local refinement; '
    "give the volume of each one's cell as field.volumes, or as goal.weights"
)


def cell_areas(domain: Domain) -> Floats:
    """Return each local point's area (or length, or volume), up to one factor. Collective.

    Points that have no volumes must lie on the lines of a grid, which may be uneven or have holes.
    A cell reaches halfway to the next line, and as far again on the outside, but not past a pole.
    """
    if domain.volumes is not None:
        return domain.volumes[domain.share.start : domain.share.stop]
    domain = domain.unwrapped()
    team, points = domain.team, domain.local(np.arange(len(domain.share)))
    if isinstance(grid := domain.geometry, Grid):
        lines = [np.unique(grid.midpoints(axis)) for axis in range(grid.dimension)]
    else:
        lines = [_distinct_lines(np.unique(team.join(np.unique(along)))) for along in points.T]
    crossings = np.prod([float(len(along)) for along in lines])
    areas, places = np.ones(len(points)), np.zeros(points.shape)
    for axis, along in enumerate(lines):
        if len(along) == 1:
            continue
        gaps = np.diff(along)
        steps = gaps / gaps.min()
        if crossings > domain.count and np.abs(steps - np.rint(steps)).max() < 0.01:
            gaps = np.full(len(gaps), gaps.min())  # whole lines are missing from an even grid
        elif crossings > MAX_CROSSINGS_PER_POINT * domain.count:
            raise InputError(NO_GRID)
        low, high = along - np.append(gaps[0], gaps) / 2, along + np.append(gaps, gaps[-1]) / 2
        if domain.geographic and axis == 1:
            low, high = np.sin(np.radians(np.clip([low, high], -90, 90)))
        line = np.searchsorted((along[1:] + along[:-1]) / 2, points[:, axis])
        areas *= (high - low)[line]
        places[:, axis] = np.rint(np.append(0, np.cumsum(np.diff(along) / gaps)))[line]
    if crossings > domain.count:
        every = team.join(places)
        if team.on_root(lambda: is_refined(every)):
            raise InputError(NO_GRID)
    return areas


def is_refined(places: Floats | Ints) -> bool:
    """Tell whether points form a locally refined mesh, as opposed to a grid with holes.

    `places`, (points, dimension), holds each point's grid indices. In a coarse patch, a point is
    far from its nearest neighbours, and several of them are equally far from theirs. That is rare
    for an isolated point of a masked grid.
    """
    tree, dimension = scipy.spatial.KDTree(places), places.shape[1]
    some = np.random.default_rng(0).permutation(len(places))[:SAMPLED_POINTS]
    distances, neighbours = (found[:, 1:] for found in tree.query(places[some], 2 * dimension + 1))
    spacing = distances[:, :1]
    theirs = tree.query(places[np.minimum(neighbours, len(places) - 1)], 2)[0][..., 1]
    alike = np.count_nonzero((distances == spacing) & (theirs == spacing), axis=1)
    finest = spacing[spacing > 0].min(initial=np.inf)
    coarse = (spacing[:, 0] > 1.5 * finest) & (alike >= 2)
    covered = ((spacing[coarse] / finest) ** dimension).sum()
    return bool(covered > COARSE_SHARE * (covered + np.count_nonzero(~coarse)))


def _distinct_lines(values: Floats) -> Floats:
    """Merge the ascending `values` that differ by round-off."""
    return values[np.append(True, np.diff(values) > 1e-9 * np.abs(values).max())]
