"""The built-in kernels, and a wrapper that validates what any kernel returns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, blocks, square_distances
from paroed.errors import InputError


def gravity(x: Floats, y: Floats, depth: float = 0.25) -> Floats:
    """Return depth / (depth² + |x − y|²)^(3/2): the pull at x of unit mass buried under y.

    `x` is (a, dimension), `y` is (b, dimension) and the result (a, b). `depth` is a length.
    """
    square = square_distances(x, y)
    square += checks.positive("model.options.depth", depth) ** 2
    square *= np.sqrt(square)
    return np.divide(depth, square, out=square)


KERNELS: dict[str, Callable[..., Floats]] = {"gravity": gravity}


class CheckedKernel:
    """A kernel function whose failures become errors that name the function and the point.

    `depth`, the readings a site, is learned from the first call. A complex value is two readings,
    its real part and then its imaginary part.
    """

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        self.function, self.options = function, options
        self.name = f"the kernel `{getattr(function, '__name__', repr(function))}`"
        self.depth = 0
        self.complex = False

    def __call__(self, x: Floats, y: Floats) -> Floats:
        """Return the kernel at `x`, (a, d), and `y`, (b, e), as (a, depth, b)."""
        parts = [self._block(x[rows], y) for rows in blocks(len(x), len(y), least=16)]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts) if parts else np.empty((0, self.depth, len(y)))

    def _block(self, x: Floats, y: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):  # what matters is reported below, with its place
                returned = self.function(x.copy(), y.copy(), **self.options)
        except Exception as error:
            raise InputError(
                f"{self.name} raised {type(error).__name__}: {error} (for x of shape {x.shape} "
                f"from the point {x[0].tolist()}, and y of shape {y.shape})"
            ) from error
        name = f"the result of {self.name}"
        if np.iscomplexobj(returned) and self.depth and not self.complex:
            raise InputError(f"{name} is complex for some points only; make it complex for all")
        self.complex = self.complex or np.iscomplexobj(returned)
        values = checks.real(name, np.real(returned) if self.complex else returned)
        shape = values.shape
        values = values[:, None] if values.ndim == 2 else values
        if self.complex and values.ndim == 3:
            parts = np.stack([values, np.imag(returned).reshape(values.shape)], axis=2)
            values = parts.reshape(len(values), -1, values.shape[2])
        depth = self.depth or (values.shape[1] if values.ndim == 3 else 1)
        if values.shape != (len(x), max(depth, 1), len(y)):
            raise InputError(
                f"{self.name} returned shape {shape} for x of shape {x.shape} and y of shape "
                f"{y.shape}; it must return ({len(x)}, {len(y)}) or ({len(x)}, times, {len(y)})"
            )
        self.depth = depth
        if not np.abs(values).max() <= checks.LARGEST:
            i, time, j = np.argwhere(~(np.abs(values) <= checks.LARGEST))[0]
            raise InputError(
                f"{self.name} returned {values[i, time, j]} "
                f"at x = {x[i].tolist()}, y = {y[j].tolist()}"
            )
        return values
