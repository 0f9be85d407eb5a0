"""The Green's function of u_t + c·u_x = μ·u_xx on [−1, 1], with u = 0 at both ends.

The LIDAR kernel is the product of two of these, one for each axis.
"""

import math
from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats


@dataclass(frozen=True)
class Advection:
    """One axis, with its wind `speed` c and its `diffusivity` μ."""

    speed: float
    diffusivity: float

    def modes_out(self, x: Floats, times: Floats, order: int) -> Floats:
        """Return what each mode reads at `x` and `times`, (*x.shape, times, order)."""
        return self.shapes(x, order)[..., None, :] * self.decay(times, order)

    def shapes(self, x: Floats, order: int) -> Floats:
        """Return what each mode reads at `x` at first, (*x.shape, order)."""
        return self._modes(x, order, sign=1)

    def decay(self, times: Floats, order: int) -> Floats:
        """Return the share of each mode that is left at `times`, (times, order)."""
        c, mu, k = self.speed, self.diffusivity, np.arange(1, order + 1)
        return np.exp(-np.outer(times, c**2 / (4 * mu) + mu * (np.pi * k / 2) ** 2))

    def modes_in(self, y: Floats, order: int) -> Floats:
        """Return how much a unit source at `y` excites each mode, (len(y), order)."""
        return self._modes(y, order, sign=-1)

    def kernel(self, x: Floats, y: Floats, times: Floats, order: int | None) -> Floats:
        """Return the series to `order`, or the sum over images for None, (*x.shape, times, y)."""
        if order is not None:
            return self.modes_out(x, times, order) @ self.modes_in(y, order).T
        c, mu = self.speed, self.diffusivity
        x, t = x[..., None, None], times[:, None]
        # The drift joins each image's exponent, so that nothing overflows or cancels.
        drift = c * (x - y) / (2 * mu) - c**2 * t / (4 * mu)
        reach = math.ceil(math.sqrt(10 * mu * times.max()) + 0.5)
        total = np.zeros(drift.shape)
        for shift in range(-4 * reach, 4 * reach + 1, 4):
            total += np.exp(drift - (x - y + shift) ** 2 / (4 * mu * t))
            total -= np.exp(drift - (x + y + 2 + shift) ** 2 / (4 * mu * t))
        return total / np.sqrt(4 * np.pi * mu * t)

    def converged_order(self, time: float) -> int:
        """Return the order beyond which terms are under 1e-8 of the first, from `time` on."""
        exponent = 18.5 + abs(self.speed) / self.diffusivity
        return int(math.sqrt(1 + 4 * exponent / (self.diffusivity * math.pi**2 * time)))

    def _modes(self, x: Floats, order: int, sign: int) -> Floats:
        waves = np.sin(np.multiply.outer(np.pi * (x + 1) / 2, np.arange(1, order + 1)))
        return waves * np.exp(sign * self.speed * x / (2 * self.diffusivity))[..., None]
