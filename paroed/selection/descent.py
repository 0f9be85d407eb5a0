"""Layouts for a kernel's field, from sensors that slide freely downhill.

Among dense sites, exchange creeps: the best layouts differ from its own by a small move of every
sensor at once. A gradient makes that move. What it finds is only a proposal, which is put on real
sites and judged like any other.
"""

from collections.abc import Callable

import numpy as np
import scipy

from paroed.arrays import Bools, Floats, Ints, blocks, square_distances
from paroed.formulation.covariances.base import Continuum
from paroed.parallel import Team

CELLS = 40, 900
"""The field is summed over this many cells for each sensor, and at least that many in all."""

STEPS = 100
"""The most steps from one start."""

PAIR = 700.0
"""What a sensor and a cell cost in one step, in operations."""

VAGUE = 10.0
"""An unknown trend enters as a constant with this multiple of the field's variance."""

NUDGE = 1e-6
"""The relative step in the square distance that gives the kernel's slope."""


class Descent:
    """The variance left by `sensors` at any points of a `continuum`. Every method is collective."""

    def __init__(self, team: Team, continuum: Continuum, sensors: int) -> None:
        self.team, self.continuum = team, continuum
        self.cells, self.weights = _cells(team, continuum, max(CELLS[0] * sensors, CELLS[1]))
        self.cost = STEPS * (3e6 + (PAIR + 6.0 * sensors) * sensors * len(self.cells))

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
        """Descend from `start` and from random points, beside `fixed` ones. The best come first."""

        def descended(number: int) -> tuple[float, Floats] | None:
            random = np.random.default_rng([seed, number])
            drawn = random.choice(self.cells, len(start), p=self.weights)
            drawn += 1e-3 * self.cells.std(axis=0) * random.standard_normal(drawn.shape)
            return None if stop() else self._descended(fixed, drawn if number else start)

        found = self.team.map(int(min(work / self.cost, most)), descended)
        return sorted(filter(None, found), key=lambda one: round(one[0], 7))

    def nearest(self, points: Floats, allowed: Bools, first: int) -> Ints:
        """Return the place of the `allowed` site nearest each point. Ours start at `first`."""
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
        continuum, cells, vague = self.continuum, self.cells, VAGUE * self.continuum.trend
        (among, bends), (seen, slopes) = (self._kernel(points, one) for one in (points, cells))
        among += vague + max(continuum.noise, 1e-8) * np.eye(len(points))
        seen += vague
        kriging = np.linalg.inv(among) @ seen
        weighted = kriging * self.weights
        bends *= weighted @ kriging.T
        slopes *= weighted
        gradient = (bends.sum(axis=1) - slopes.sum(axis=1))[:, None] * points
        gradient += slopes @ cells - bends @ points
        return float(1 + vague - np.vdot(weighted, seen)), 4 * gradient

    def _kernel(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Return the correlations, and their derivatives by the square distance."""
        squares = square_distances(first, second)
        step = NUDGE * squares + 1e-12
        slopes = self.continuum.kernel(squares + step)
        values = self.continuum.kernel(squares)
        slopes -= values
        slopes /= step
        return values, slopes

    def _descended(self, fixed: Floats, start: Floats) -> tuple[float, Floats]:
        def logarithm(flat: Floats) -> tuple[float, Floats]:
            value, gradient = self.left(np.vstack([fixed, flat.reshape(start.shape)]))
            value = max(value, 1e-12)
            return np.log(value), gradient[len(fixed) :].ravel() / value

        options = {"maxfun": STEPS, "ftol": 1e-6}
        found = scipy.optimize.minimize(
            logarithm, start.ravel(), jac=True, method="L-BFGS-B", options=options
        )
        return float(np.exp(found.fun)), found.x.reshape(start.shape)


def _cells(team: Team, continuum: Continuum, wanted: int) -> tuple[Floats, Floats]:
    """Return the centroids of about `wanted` cells of the judged field, and their shares of it."""
    judged = continuum.weights > 0
    points, weights = continuum.field[judged], continuum.weights[judged]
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
