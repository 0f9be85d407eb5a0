"""The derivative of a function in one parameter whose natural scale is not known.

Four values around the guess give a polynomial of degree 4. Its linear term is the derivative,
and its last two terms say how far to trust it: they grow with too long a step, which bends, and
with too short a one, which is lost in the function's own noise. The step moves until they are
small.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats

Values = Callable[[Sequence[float]], Sequence[Floats | None]]
"""From values of the parameter to the readings at each, (sites, rows); None where it fails."""

EPSILON = float(np.finfo(float).eps)

FIRST_STEP = 2.0**-11
"""As a share of the guess. It balances round-off and bending if the guess is the natural scale."""

ACCURATE = 1e-8
"""The relative error at which the search ends."""

RESOLVED = 0.03
"""With more doubt than this, a step says nothing of how far it is from a good one."""

NEAR, FAR, VERY_FAR = 2.0**3, 2.0**9, 2.0**30
"""The factors by which the step moves: when resolved, when not, and when nothing keeps changing."""

LONGER, SHORTER = 9, 16
"""The most steps that are tried in each direction. They reach 1e±45 times the first."""


@dataclass(frozen=True)
class Difference:
    """A derivative, (sites, rows), by one `step`. The other figures are relative.

    Attributes:
        doubt: The terms of degree 3 and 4, and round-off, against the linear one.
        error: The likely error of the derivative, which is of a higher order.
        variation: How much the readings changed.
    """

    slope: Floats | None
    step: float
    doubt: float = math.inf
    error: float = math.inf
    variation: float = math.inf

    @property
    def invisible(self) -> bool:
        """Whether the readings did not change beyond round-off."""
        return self.variation <= 100 * EPSILON


def differentiate(values: Values, guess: float, centre: Floats) -> Difference:
    """Return the best derivative at `guess`, where the readings are `centre`, (sites, rows)."""
    best = first = _difference(values, guess, centre, FIRST_STEP * (abs(guess) or 1.0))
    quiet = first.variation < 1e-6
    for longer in (True,) if first.invisible else (quiet, not quiet):
        last = first
        for level in range(LONGER if longer else SHORTER):
            if best.error <= ACCURATE:
                return best
            factor = _factor(last, level, longer)
            step = last.step * factor if longer else last.step / factor
            if not 1e3 * EPSILON * abs(guess) < step < 1e300:
                break
            found = _difference(values, guess, centre, step)
            best = found if found.doubt < best.doubt or best.slope is None else best
            passed = last.doubt < RESOLVED and not found.doubt < last.doubt / 2
            lost = found.variation > 0.1 and found.doubt > RESOLVED if longer else found.invisible
            if passed or lost:
                break
            last = found
    if first.invisible and best.doubt > RESOLVED:  # it does not depend on the parameter here
        return Difference(np.zeros_like(centre), first.step, 0.0, 0.0, 0.0)
    return best


def _factor(last: Difference, level: int, longer: bool) -> float:
    if last.invisible and level >= 4:
        return VERY_FAR
    if last.doubt > RESOLVED or (longer and last.variation < 1e-6):
        return FAR
    return NEAR


def _difference(values: Values, guess: float, centre: Floats, step: float) -> Difference:
    """Fit the polynomial: on both sides of the guess, or on the one where the function exists."""
    points = guess + step * np.array([-1, -0.5, 0.5, 1])
    readings = list(values(points.tolist()))
    below, above = (all(one is not None for one in side) for side in (readings[:2], readings[2:]))
    if below != above:
        side = slice(2, 4) if above else slice(0, 2)
        more = guess + step * np.array([0.25, 0.75]) * (1 if above else -1)
        points, readings = np.append(points[side], more), [*readings[side], *values(more.tolist())]
    if any(one is None for one in readings):
        return Difference(None, step)
    stack = np.array(readings)
    # Each of a site's rows may have a unit of its own.
    sizes = np.maximum(np.abs(stack).max(axis=(0, 1)), np.abs(centre).max(axis=0))
    sizes[sizes == 0] = 1.0
    changes = ((stack - centre) / sizes).reshape(4, -1)
    fit = np.linalg.inv(((points - guess) / step)[:, None] ** np.arange(1, 5))
    terms = fit @ changes
    linear, square, cubic, quartic = np.linalg.norm(terms, axis=1)
    size = float(np.linalg.norm(np.abs(stack).max(axis=0) / sizes)) or 1.0
    noise, variation = EPSILON * size * np.abs(fit[0]).sum(), np.linalg.norm(changes) / size
    if linear <= 4 * noise:
        level = quartic <= 1e-3 * max(square, cubic) and variation > 1e6 * EPSILON
        doubt = 0.0 if level else math.inf  # the guess may be at a turning point
        return Difference(np.zeros_like(centre), step, doubt, doubt, variation)
    doubt = (cubic + quartic + noise) / linear
    slope = terms[0].reshape(centre.shape) * (sizes / step)
    return Difference(slope, step, doubt, max((quartic + noise) / linear, doubt**2), variation)
