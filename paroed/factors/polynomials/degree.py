"""Choose the number of Chebyshev nodes on an axis."""

import math
from collections.abc import Callable

import numpy as np

from paroed.arrays import Floats
from paroed.factors.polynomials.basis import analysis, nodes

PROBES = (33, 65, 129, 257, 513)
"""The numbers of nodes at which a function is probed, in turn."""


def resolving_size(along_axis: Callable[[Floats], Floats], tolerance: float) -> int | None:
    """Return the fewest nodes that resolve some functions to a relative `tolerance`, or None.

    `along_axis` maps points in [−1, 1], (count,), to the functions' values, (count, ...).
    """
    for probe in PROBES:
        values = along_axis(nodes(probe)).reshape(probe, -1)
        peak = np.abs(values).max()
        if peak == 0:
            return 1
        energy = np.square(analysis(probe) @ (values / peak)).sum(axis=1)
        tail = np.sqrt(np.cumsum(energy[::-1])[::-1] / energy.sum())
        size = int(np.count_nonzero(tail > tolerance))
        # The last coefficients are aliased, so the decay counts only if it ends before them.
        if size <= 0.8 * probe:
            return max(size, 1)
    return None


def paper_size(c: float, count: int, dimension: int) -> int:
    """Return the nodes per axis that give at least Yu and Anitescu's c·log(count) in all."""
    return max(math.ceil((c * math.log(count)) ** (1 / dimension)), 2)
