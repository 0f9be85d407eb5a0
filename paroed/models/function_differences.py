"""Finite differences with an adaptive step, for a parameter whose scale is not known.

A polynomial of degree 4 is fitted to the values at the guess and at four points near it. Its linear
term is the derivative. Its cubic and quartic terms estimate the uncertainty: they grow both when
the step is too long (truncation error) and when it is too short (the function's own noise). The
step is changed until they are small.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats

Values = Callable[[Sequence[float]], Sequence[Floats | None]]
"""Maps values of the parameter to the readings at each, (sites, rows), or None on failure."""

EPSILON = float(np.finfo(float).eps)

FIRST_STEP = 2.0**-11
"""The first step, relative to the guess. It balances round-off and truncation at that scale."""

TARGET_ERROR = 1e-8
"""The relative error at which the search ends."""

RESOLVED_UNCERTAINTY = 0.03
"""Above this relative uncertainty, a step gives no indication of how far off its length is."""

SMALL_FACTOR = 2.0**3
"""The factor by which the step changes when the derivative is roughly resolved."""

LARGE_FACTOR = 2.0**9
"""The factor by which the step changes when the derivative is not resolved."""

HUGE_FACTOR = 2.0**30
"""The factor by which the step changes after several steps have left the readings unchanged."""

MAX_LONGER_STEPS = 9
"""The most times that the step is lengthened, which reaches about 1e45 times the first."""

MAX_SHORTER_STEPS = 16
"""The most times that the step is shortened, which reaches about 1e-45 times the first."""


@dataclass(frozen=True)
class Difference:
    """A finite-difference estimate of a derivative.

    Attributes:
        slope: The derivative, (sites, rows), or None if the function failed.
        step: The step, in the parameter's unit.
        uncertainty: The cubic and quartic terms plus round-off, relative to the linear term.
        error: The estimated relative error of `slope`, which is of higher order than `uncertainty`.
        variation: The relative change of the readings over the step.
    """

    slope: Floats | None
    step: float
    uncertainty: float = math.inf
    error: float = math.inf
    variation: float = math.inf

    @property
    def below_round_off(self) -> bool:
        """Whether the readings did not change beyond round-off."""
        return self.variation <= 100 * EPSILON


def differentiate(values: Values, guess: float, centre: Floats) -> Difference:
    """Return the best derivative at `guess`, where the readings are `centre`, (sites, rows)."""
    best = first = _difference(values, guess, centre, FIRST_STEP * (abs(guess) or 1.0))
    nearly_flat = first.variation < 1e-6
    for longer in (True,) if first.below_round_off else (nearly_flat, not nearly_flat):
        last = first
        for level in range(MAX_LONGER_STEPS if longer else MAX_SHORTER_STEPS):
            if best.error <= TARGET_ERROR:
                return best
            factor = _step_factor(last, level, longer)
            step = last.step * factor if longer else last.step / factor
            if not 1e3 * EPSILON * abs(guess) < step < 1e300:
                break
            found = _difference(values, guess, centre, step)
            best = found if found.uncertainty < best.uncertainty or best.slope is None else best
            past_best_step = (
                last.uncertainty < RESOLVED_UNCERTAINTY
                and not found.uncertainty < last.uncertainty / 2
            )
            out_of_range = (
                found.variation > 0.1 and found.uncertainty > RESOLVED_UNCERTAINTY
                if longer
                else found.below_round_off
            )
            if past_best_step or out_of_range:
                break
            last = found
    if (
        first.below_round_off and best.uncertainty > RESOLVED_UNCERTAINTY
    ):  # it does not depend on the parameter here
        return Difference(np.zeros_like(centre), first.step, 0.0, 0.0, 0.0)
    return best


def _step_factor(last: Difference, level: int, longer: bool) -> float:
    if last.below_round_off and level >= 4:
        return HUGE_FACTOR
    if last.uncertainty > RESOLVED_UNCERTAINTY or (longer and last.variation < 1e-6):
        return LARGE_FACTOR
    return SMALL_FACTOR


def _difference(values: Values, guess: float, centre: Floats, step: float) -> Difference:
    """Estimate the derivative with one `step`: centrally, or one-sidedly if one side fails."""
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
        uncertainty = 0.0 if level else math.inf  # the guess may be at a turning point
        return Difference(np.zeros_like(centre), step, uncertainty, uncertainty, variation)
    uncertainty = (cubic + quartic + noise) / linear
    slope = terms[0].reshape(centre.shape) * (sizes / step)
    return Difference(
        slope, step, uncertainty, max((quartic + noise) / linear, uncertainty**2), variation
    )
