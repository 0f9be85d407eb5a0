"""Continuous optimisation of the sensors' coordinates, for a field with a covariance kernel.

Among dense sites exchange converges slowly, because a better layout needs a small move of every
sensor at once. L-BFGS on the mean kriging variance makes that move. Its result is only a proposal,
which is moved to real sites and evaluated like any other layout.
"""

from collections.abc import Callable

import numpy as np
import scipy

from paroed.arrays import Bools, Floats, Ints, blocks, square_distances
from paroed.formulation.covariances.base import Continuum
from paroed.parallel import Team

CELLS_PER_SENSOR = 40
"""The variance is averaged over this many quadrature cells for each sensor."""

MIN_CELLS = 900
"""The fewest quadrature cells, however few the sensors are."""

MAX_STEPS = 100
"""The most steps from one start."""

PAIR_COST = 700.0
"""Operations for one pair of a sensor and a cell in one step."""

TREND_VARIANCE = 10.0
"""An unknown trend enters as a constant with this multiple of the field's variance."""

DIFFERENCE_STEP = 1e-6
"""The relative step in the squared distance, for the kernel's derivative by finite differences."""


class Descent:
    """Minimises the mean kriging variance over the positions of `sensors` in a `continuum`.

    Its construction, `points`, `optima` and `nearest` are collective.
    """

    def __init__(self, team: Team, continuum: Continuum, sensors: int) -> None:
        self.team, self.continuum = team, continuum
        wanted = max(CELLS_PER_SENSOR * sensors, MIN_CELLS)
        self.cells, self.weights = _quadrature_cells(team, continuum, wanted)
        self.cost = MAX_STEPS * (3e6 + (PAIR_COST + 6.0 * sensors) * sensors * len(self.cells))

    def points(self, marks: Bools) -> Floats:
        """Return to every rank where the marked local sites lie."""
        return self.team.join(self.continuum.sites[marks])

    def optima(
        self,
        fixed: Floats,
        start: Floats,
        work: float,
        most: int,
        stop: Callable[[], bool],
        seed: int,
    ) -> list[tuple[float, Floats]]:
        """Return local optima as pairs of the variance left and the points, the best first.

        The first descent begins at `start` and the others at random points, up to `most` descents
        and `work` operations. The sensors at `fixed` do not move.
        """

        def run_start(number: int) -> tuple[float, Floats] | None:
            random = np.random.default_rng([seed, number])
            drawn = random.choice(self.cells, len(start), p=self.weights)
            drawn += 1e-3 * self.cells.std(axis=0) * random.standard_normal(drawn.shape)
            return None if stop() else self._minimize(fixed, drawn if number else start)

        found = self.team.map(int(min(work / self.cost, most)), run_start)
        return sorted(filter(None, found), key=lambda one: round(one[0], 7))

    def nearest(self, points: Floats, allowed: Bools, first: int) -> Ints:
        """Return the number of the `allowed` site nearest to each of `points`.

        `first` is the number of this rank's first site.
        """
        least, places = np.full(len(points), np.inf), np.zeros(len(points), int)
        for part in blocks(len(allowed), len(points)):
            squares = square_distances(points, self.continuum.sites[part]).round(9)
            squares[:, ~allowed[part]] = np.inf
            closer = squares.min(axis=1) < least
            places[closer] = first + part.start + squares.argmin(axis=1)[closer]
            least = np.minimum(least, squares.min(axis=1))
        return self.team.min(np.where(least == self.team.min(least), places, 2**62))

    def left(self, points: Floats) -> tuple[float, Floats]:
        """Return the share of the variance that sensors at `points` leave, and its gradient."""
        continuum, cells, trend_variance = (
            self.continuum,
            self.cells,
            TREND_VARIANCE * self.continuum.trend,
        )
        (among, bends), (seen, slopes) = (self._kernel(points, one) for one in (points, cells))
        among += trend_variance + max(continuum.noise, 1e-8) * np.eye(len(points))
        seen += trend_variance
        kriging = np.linalg.inv(among) @ seen
        weighted = kriging * self.weights
        bends *= weighted @ kriging.T
        slopes *= weighted
        gradient = (bends.sum(axis=1) - slopes.sum(axis=1))[:, None] * points
        gradient += slopes @ cells - bends @ points
        return float(1 + trend_variance - np.vdot(weighted, seen)), 4 * gradient

    def _kernel(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Return the correlations, and their derivatives by the square distance."""
        squares = square_distances(first, second)
        step = DIFFERENCE_STEP * squares + 1e-12
        slopes = self.continuum.kernel(squares + step)
        values = self.continuum.kernel(squares)
        slopes -= values
        slopes /= step
        return values, slopes

    def _minimize(self, fixed: Floats, start: Floats) -> tuple[float, Floats]:
        def log_variance(flat: Floats) -> tuple[float, Floats]:
            value, gradient = self.left(np.vstack([fixed, flat.reshape(start.shape)]))
            value = max(value, 1e-12)
            return np.log(value), gradient[len(fixed) :].ravel() / value

        options = {"maxfun": MAX_STEPS, "ftol": 1e-6}
        found = scipy.optimize.minimize(
            log_variance, start.ravel(), jac=True, method="L-BFGS-B", options=options
        )
        return float(np.exp(found.fun)), found.x.reshape(start.shape)


def _quadrature_cells(team: Team, continuum: Continuum, wanted: int) -> tuple[Floats, Floats]:
    """Divide the field of interest into about `wanted` cells. Return centroids and weights."""
    weighted_points = continuum.weights > 0
    points, weights = continuum.field[weighted_points], continuum.weights[weighted_points]
    low = team.min(points.min(axis=0, initial=np.inf))
    widths = team.max(points.max(axis=0, initial=-np.inf)) - low + 1e-9
    side = widths.max() / wanted ** (1 / len(widths))
    # A field may fill only a sheet or a corner of its box, so the cells shrink until they suffice.
    while True:
        shape = np.ceil(widths / side).astype(int)
        corners = np.minimum(((points - low) / widths * shape).astype(int), shape - 1)
        cells = np.ravel_multi_index(tuple(corners.T), tuple(shape))
        masses = team.sum(np.bincount(cells, weights, shape.prod()) * 1.0)
        if (filled := np.count_nonzero(masses)) > 0.8 * wanted or shape.prod() > 30 * wanted:
            break
        side /= min((wanted / filled) ** (1 / len(widths)), 2.0)
    sums = np.array([np.bincount(cells, weights * axis, len(masses)) for axis in points.T], float)
    sums, masses = team.sum(sums[:, masses > 0]), masses[masses > 0]
    # Rounded, so that the order in which ranks add cannot send a descent another way.
    masses, centroids = (masses / masses.max()).round(9), (sums / masses).T.round(9)
    return centroids, masses / masses.sum()
