"""The compiled loop of `VarianceMoves`."""

import numpy as np

from paroed.arrays import Bools, Floats
from paroed.compiled import compiled


@compiled
def norm_of(values: Floats, squarings: int) -> float:
    """Return the p-norm of the positive part of `values`, p = 2^`squarings`. Overwrites them."""
    largest = 1e-300
    for value in values:
        largest = max(largest, value)
    for j in range(len(values)):
        values[j] = max(values[j] / largest, 0.0)
    for _ in range(squarings):
        for j in range(len(values)):
            values[j] = max(values[j] * values[j], 1e-100)  # subnormal numbers are slow
    total = 0.0
    for j in range(len(values)):
        total += values[j]
    return float(largest * total ** (0.5**squarings))


@compiled
def norms_after(
    variances: Floats,
    cross: Floats,
    blocks: Floats,
    freed: Floats,
    freed_readings: Floats,
    barred: Bools,
    squarings: int,
    screen: bool,
) -> Floats:
    """Return the norm of the `variances` after each removal and addition, (removals, sites).

    Given the layout, `cross` is the readings' covariance with the quantities, (sites, depth,
    quantities), and `blocks` their own, (sites, depth, depth). A removal gives back some variables
    of unit variance, whose covariances with the quantities are `freed`, (removals, some,
    quantities), and with the readings `freed_readings`, (removals, sites, depth, some).

    With `screen`, a move is left at ∞ if one variance alone shows that it is not the best.
    """
    sites, depth, count = cross.shape
    found, least = np.full((len(freed), sites), np.inf), np.inf
    lower, seen = np.empty((depth, depth)), np.empty((depth, count))
    raised, left = np.empty(count), np.empty(count)
    for i in range(len(freed)):
        raised[:] = variances
        for row in freed[i]:
            for m in range(count):
                raised[m] += row[m] * row[m]
        peak = raised.argmax()
        for j in range(sites):
            if barred[i % len(barred), j]:
                continue
            for a in range(depth):  # the Cholesky factor of the site's block after the removal
                for b in range(a + 1):
                    entry = blocks[j, a, b]
                    for c in range(freed.shape[1]):
                        entry += freed_readings[i, j, a, c] * freed_readings[i, j, b, c]
                    for c in range(b):
                        entry -= lower[a, c] * lower[b, c]
                    lower[a, b] = entry / lower[b, b] if b < a else max(entry, 1e-3) ** 0.5
            at_peak = raised[peak]
            for a in range(depth):
                entry = cross[j, a, peak]
                for c in range(freed.shape[1]):
                    entry += freed_readings[i, j, a, c] * freed[i, c, peak]
                for b in range(a):
                    entry -= lower[a, b] * seen[b, 0]
                seen[a, 0] = entry / lower[a, a]
                at_peak -= seen[a, 0] ** 2
            if screen and at_peak > least * (1 + 1e-6):
                continue
            for a in range(depth):
                target, source, scale = seen[a], cross[j, a], 1 / lower[a, a]
                for m in range(count):
                    target[m] = scale * source[m]
                for c in range(freed.shape[1] + a):
                    source = freed[i, c - a] if c >= a else seen[c]
                    weight = scale * (freed_readings[i, j, a, c - a] if c >= a else -lower[a, c])
                    for m in range(count):
                        target[m] += weight * source[m]
                source = left if a else raised
                for m in range(count):
                    left[m] = source[m] - target[m] * target[m]
            found[i, j] = norm_of(left, squarings)
            least = min(least, found[i, j])
    return found
