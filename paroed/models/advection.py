"""The Green's function of u_t + c·u_x = μ·u_xx on [−1, 1], with u = 0 at both ends.

The LIDAR kernel is the product of two of these, one for each axis.
"""

import math
from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats

LOG_TRUNCATION = 18.5
"""About −ln(1e-8): the series is cut where its terms fall to 1e-8 of the first."""


@dataclass(frozen=True)
class Advection:
    """Advection and diffusion along one axis, with wind `speed` c and `diffusivity` μ."""

    speed: float
    diffusivity: float

    def modes_out(self, x: Floats, times: Floats, order: int) -> Floats:
        """Return the value of each mode at `x` and `times`, (*x.shape, times, order)."""
        return self.shapes(x, order)[..., None, :] * self.decay(times, order)

    def shapes(self, x: Floats, order: int) -> Floats:
        """Return the value of each mode at `x` at time 0, (*x.shape, order)."""
        return self._modes(x, order, sign=1)

    def decay(self, times: Floats, order: int) -> Floats:
        """Return the factor by which each mode has decayed at `times`, (times, order)."""
        c, mu, k = self.speed, self.diffusivity, np.arange(1, order + 1)
        return np.exp(-np.outer(times, c**2 / (4 * mu) + mu * (np.pi * k / 2) ** 2))

    def modes_in(self, y: Floats, order: int) -> Floats:
        """Return how much a unit source at `y` excites each mode, (len(y), order)."""
        return self._modes(y, order, sign=-1)

    def kernel(self, x: Floats, y: Floats, times: Floats, order: int | None) -> Floats:
        """Return the Green's function, (*x.shape, times, len(y)).

        It is the sine series cut at `order`. If `order` is None, the method of images is used.
        """
        if order is not None:
            return self.modes_out(x, times, order) @ self.modes_in(y, order).T
        c, mu = self.speed, self.diffusivity
        x, t = x[..., None, None], times[:, None]
        # The drift is added to each image's exponent, to avoid overflow and cancellation.
        drift = c * (x - y) / (2 * mu) - c**2 * t / (4 * mu)
        reach = math.ceil(math.sqrt(10 * mu * times.max()) + 0.5)
        total = np.zeros(drift.shape)
        for shift in range(-4 * reach, 4 * reach + 1, 4):
            total += np.exp(drift - (x - y + shift) ** 2 / (4 * mu * t))
            total -= np.exp(drift - (x + y + 2 + shift) ** 2 / (4 * mu * t))
        return total / np.sqrt(4 * np.pi * mu * t)

    def converged_order(self, time: float) -> int:
        """Return the order beyond which terms are under 1e-8 of the first, from `time` on."""
        exponent = LOG_TRUNCATION + abs(self.speed) / self.diffusivity
        return int(math.sqrt(1 + 4 * exponent / (self.diffusivity * math.pi**2 * time)))

    def _modes(self, x: Floats, order: int, sign: int) -> Floats:
        waves = np.sin(np.multiply.outer(np.pi * (x + 1) / 2, np.arange(1, order + 1)))
        return waves * np.exp(sign * self.speed * x / (2 * self.diffusivity))[..., None]
