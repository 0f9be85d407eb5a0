"""The compiled loops of a `SweepTable`, whose docstring gives the mathematics.

Every array has one layer for a log-determinant, or two for a trace. The second layer is the
derivative of the first, so each update is followed by its product rule.

    table:      W and V, (layers, room for the layout's readings, local readings)
    square:     −P and H, (layers, room, room)
    diagonal:   d and e, (layers, depth, depth, local sites)
"""

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.compiled import compiled

TINY = 1e-150
"""The floor on the size of a pivot, which cancellation can make zero or give the wrong sign."""


@compiled
def subtract(target: Floats, scale: float, values: Floats) -> None:
    """Subtract `scale`·`values` from the start of `target`."""
    for j in range(len(values)):
        target[j] -= scale * values[j]


@compiled
def _sweep_rows(rows: Floats, width: int, column: Floats, at: int, sign: float) -> Floats:
    """Eliminate with row `at` of `rows`, whose pivot column is `column`. Return the old row."""
    layers, size = column.shape
    old, ratio = np.empty((layers, width)), np.empty((layers, width))
    for j in range(width):
        old[0, j] = rows[0, at, j]
        ratio[0, j] = old[0, j] / column[0, at]
    for j in range(width if layers == 2 else 0):
        old[1, j] = rows[1, at, j]
        ratio[1, j] = (old[1, j] - column[1, at] * ratio[0, j]) / column[0, at]
    for i in range(size):
        subtract(rows[0, i], column[0, i], ratio[0])
        if layers == 2:
            target, first, second = rows[1, i], column[0, i], column[1, i]
            for j in range(width):
                target[j] -= first * ratio[1, j] + second * ratio[0, j]
    for layer in range(layers):
        for j in range(width):
            rows[layer, at, j] = sign * ratio[layer, j]
    return old


@compiled
def _sweep(
    table: Floats, square: Floats, diagonal: Floats, size: int, at: int, sign: float
) -> float:
    """Sweep reading `at` in (`sign` 1) or out (−1), and return the change in the gain."""
    layers, depth, _, sites = diagonal.shape
    column = square[:, at, :size].copy()
    pivot = column[0, at] = sign * max(sign * column[0, at], TINY)
    old = _sweep_rows(table, table.shape[2], column, at, sign)
    new = table[:, at]
    for a in range(depth):
        for b in range(depth):
            for j in range(sites):
                diagonal[0, a, b, j] -= sign * old[0, j * depth + a] * new[0, j * depth + b]
            for j in range(sites if layers == 2 else 0):
                first, second = j * depth + a, j * depth + b
                change = old[0, first] * new[1, second] + old[1, first] * new[0, second]
                diagonal[1, a, b, j] -= sign * change
    _sweep_rows(square, size, column, at, sign)
    for layer in range(layers):
        for i in range(size):
            square[layer, i, at] = square[layer, at, i]
    square[0, at, at] = -1 / pivot
    if layers == 1:
        return np.log(abs(pivot))
    square[1, at, at] = column[1, at] / pivot / pivot
    return column[1, at] / pivot


@compiled
def border(table: Floats, diagonal: Floats, size: int, site: int) -> Floats:
    """Return the new rows of `square` for a `site`, or zeros if it is not local."""
    layers, depth, _, sites = diagonal.shape
    found = np.zeros((layers, depth, size + depth))
    for layer in range(layers if 0 <= site < sites else 0):
        for a in range(depth):
            for i in range(size):
                found[layer, a, i] = table[layer, i, site * depth + a]
            for b in range(depth):
                found[layer, a, size + b] = diagonal[layer, a, b, site]
    return found


@compiled
def entries(rows: Floats, sites: Ints, first: int, depth: int) -> Floats:
    """Return the entries of `rows` at the readings of `sites`; zeros where those are not local."""
    layers, height, width = rows.shape
    found = np.zeros((layers, height, len(sites) * depth))
    for i in range(found.shape[2]):
        reading = (sites[i // depth] - first) * depth + i % depth
        for layer in range(layers if 0 <= reading < width else 0):
            for a in range(height):
                found[layer, a, i] = rows[layer, a, reading]
    return found


@compiled
def condition(table: Floats, rows: Floats, cross: Floats) -> None:
    """Condition a site's `rows` on the layout, given their `cross` entries at its readings."""
    layers, depth, size = cross.shape
    for a in range(depth):
        for i in range(size):
            subtract(rows[0, a], cross[0, a, i], table[0, i])
            if layers == 2:
                target, first, second = rows[1, a], cross[0, a, i], cross[1, a, i]
                for j in range(len(target)):
                    target[j] -= first * table[1, i, j] + second * table[0, i, j]


@compiled
def insert(table: Floats, square: Floats, diagonal: Floats, rows: Floats, edge: Floats) -> float:
    """Add a site with conditional `rows` and the `border` `edge`. Return the change in the gain."""
    layers, depth, size = edge.shape
    for layer in range(layers):
        for a in range(depth):
            at = size - depth + a
            for j in range(rows.shape[2]):
                table[layer, at, j] = rows[layer, a, j]
            for i in range(size):
                square[layer, at, i] = square[layer, i, at] = edge[layer, a, i]
    gain = 0.0
    for at in range(size - depth, size):
        gain += _sweep(table, square, diagonal, size, at, 1.0)
    return gain


@compiled
def delete(table: Floats, square: Floats, diagonal: Floats, size: int, position: int) -> float:
    """Remove the site at `position`, put the last in its place, and return the change in gain."""
    layers, depth = diagonal.shape[:2]
    gain = 0.0
    for a in range(depth):
        gain += _sweep(table, square, diagonal, size, position * depth + a, -1.0)
    for layer in range(layers):
        for a in range(depth):
            hole, last = position * depth + a, size - depth + a
            for j in range(table.shape[2]):
                table[layer, hole, j] = table[layer, last, j]
            for i in range(size):
                square[layer, hole, i] = square[layer, last, i]
            for i in range(size):
                square[layer, i, hole] = square[layer, i, last]
    return gain


@compiled
def single_swaps(table: Floats, square: Floats, diagonal: Floats, sensors: int) -> Floats:
    """Return each swap's gain for a trace, or its ratio of determinants, for one row a site."""
    found, d = np.empty((sensors, table.shape[2])), diagonal[0, 0, 0]
    for i in range(sensors):
        p, w, out = -square[0, i, i], table[0, i], found[i]
        if len(table) == 1:
            for j in range(len(out)):
                out[j] = max(p * d[j] + w[j] * w[j], TINY)
        else:
            h, v, e = square[1, i, i], table[1, i], diagonal[1, 0, 0]
            for j in range(len(out)):
                out[j] = (p * e[j] + 2 * w[j] * v[j] - h * d[j]) / max(p * d[j] + w[j] * w[j], TINY)
    return found


@compiled
def block_moves(table: Floats, square: Floats, diagonal: Floats, sensors: int) -> Floats:
    """Return the gain of each swap for any depth; with no `sensors`, that of each addition."""
    layers, depth, _, sites = diagonal.shape
    size = 2 * depth if sensors else depth
    found, block = np.zeros((max(sensors, 1), sites)), np.empty((layers, size, size))
    for i in range(len(found)):
        for j in range(sites):
            for layer in range(layers):
                for a in range(depth):
                    for b in range(depth):
                        block[layer, a, b] = diagonal[layer, a, b, j]
                    for b in range(size - depth):
                        row = i * depth + b
                        block[layer, a, depth + b] = table[layer, row, j * depth + a]
                        block[layer, depth + a, depth + b] = square[layer, row, i * depth + a]
            for a in range(size):
                sign = 1.0 if a < depth else -1.0
                pivot = sign * max(sign * block[0, a, a], TINY)
                found[i, j] += np.log(abs(pivot)) if layers == 1 else block[1, a, a] / pivot
                for b in range(a + 1, size):
                    ratio = block[0, a, b] / pivot
                    for c in range(b, size):
                        block[0, b, c] -= ratio * block[0, a, c]
                    if layers == 2:
                        slope = (block[1, a, b] - ratio * block[1, a, a]) / pivot
                        for c in range(b, size):
                            block[1, b, c] -= ratio * block[1, a, c] + slope * block[0, a, c]
    return found


@compiled
def exclude(gains: Floats, barred: Bools) -> None:
    """Set the `gains` that are `barred`, or not numbers, to −∞. `barred` may have a single row."""
    for i in range(len(gains)):
        row, marks = gains[i], barred[i % len(barred)]
        for j in range(len(row)):
            row[j] = row[j] if (row[j] < np.inf) & (not marks[j]) else -np.inf


@compiled
def _combination(weights: Floats, matrix: Floats) -> Floats:
    """Return `weights` @ `matrix`."""
    found = np.zeros(matrix.shape[1])
    for i in range(len(matrix)):
        subtract(found, -weights[i], matrix[i])
    return found


@compiled
def posterior_rows(
    columns: Floats, covariance: Floats, goal: Floats, layout: Ints, site: int, depth: int
) -> Floats:
    """Return a site's rows of Z·Σ·Zᵀ + I, and of Z·Σ·`goal`·Σ·Zᵀ unless `goal` is empty.

    `columns` is Zᵀ. The entries at the `layout`'s own readings are 0.
    """
    found = np.zeros((2 if len(goal) else 1, depth, columns.shape[1]))
    for a in range(depth):
        image = _combination(columns[:, site * depth + a].copy(), covariance)
        for layer in range(len(found)):
            if layer:
                image = _combination(_combination(image, goal), covariance)
            for i in range(len(columns)):
                subtract(found[layer, a], -image[i], columns[i])
            for i in range(len(layout) * depth):
                found[layer, a, layout[i // depth] * depth + i % depth] = 0
        found[0, a, site * depth + a] += 1
    return found


@compiled
def update_covariance(covariance: Floats, rows: Floats, sign: float) -> float:
    """Add (`sign` 1) or remove (−1) `rows` of unit noise, by the Sherman–Morrison formula.

    Returns the largest factor by which a variance changed, which measures the cancellation.
    """
    growth = 1.0
    for row in rows:
        image = _combination(row, covariance)
        pivot = sign
        for i in range(len(row)):
            pivot += row[i] * image[i]
        pivot = sign * max(sign * pivot, TINY)
        growth = max(growth, abs(pivot), 1 / abs(pivot))
        for i in range(len(image)):
            subtract(covariance[i], image[i] / pivot, image)
    return growth
