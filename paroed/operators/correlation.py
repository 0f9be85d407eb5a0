"""Stationary correlation functions, of distances in units of the kernel's length.

`correlation_of` is the only code that looks at a kernel's name. A new kernel is a subclass of
`Correlation` with one method.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
import scipy  # its subpackages load on first use

from paroed.arrays import Floats, blocks, square_distances
from paroed.errors import InputError
from paroed.operators.spectrum import WAVES, Spectrum, fitted_spectrum

SMOOTHNESS = {"matern12": 0.5, "exponential": 0.5, "matern32": 1.5, "matern52": 2.5}
"""Matérn's ν for the kernels that have it in their name."""

KERNELS = (*SMOOTHNESS, "matern", "gaussian", "spherical")
"""The names of the built-in kernels."""

MAX_SMOOTHNESS = 1000.0
"""The largest ν. Tabulating it takes ν recurrence steps, and it is within 3e-4 of the Gaussian."""

MAX_EXPONENT = 300.0
"""A correlation stops falling at exp(−MAX_EXPONENT), since products that underflow are slow."""

TABLE_START = -60.0
"""The logarithm of the least square distance in a Matérn table. Less counts as round-off."""

TABLE_STEP = 2e-3
"""The table's step in log r², at which a cubic spline is accurate to about 1e-14."""

ROUND_OFF = 1e-9
"""By how much a user's function may violate the conditions on a correlation."""

LATTICE_SIDES = {1: 100, 2: 14, 3: 6}
"""The points along each axis of the lattices on which a user's function is tried, by dimension."""

LATTICE_STEPS = 0.022 * 2.0 ** np.arange(8)
"""The spacings of the lattices on which a user's function is tried, in kernel lengths."""

KernelFunction = Callable[[Floats], Floats]


class Correlation(ABC):
    """A correlation that depends only on the distance."""

    signed: ClassVar[bool] = False
    """Whether it may be negative."""

    smooth: bool = False
    """Whether its matrices are usually singular in floating point."""

    @abstractmethod
    def __call__(self, square: Floats) -> Floats:
        """Return the correlation at `square` distances, which may be overwritten."""

    def check(self, points: Floats, dimension: int) -> None:  # noqa: B027
        """Refuse a function that is no correlation in this `dimension`, or at some `points`."""

    def spectrum(self, dimension: int) -> Spectrum:
        """Return a sampler of the spectral density in this `dimension`."""
        return fitted_spectrum(self, dimension)

    def between(self, first: Floats, second: Floats) -> Floats:
        """Return the correlations, (a, b), of points (a, dimension) with points (b, dimension)."""
        values = np.empty((len(first), len(second)))
        for columns in blocks(len(second), 2):
            for rows in blocks(len(first), 2 * (columns.stop - columns.start)):
                values[rows, columns] = self(square_distances(first[rows], second[columns]))
        return values

    def waves(self, points: Floats, count: int, seed: int) -> Floats:
        """Draw `count` fields of variance 1 at `points`, (points, count), by the spectral method.

        Each field is a sum of `WAVES` cosines with random phases and with frequencies from the
        spectral density. One seed gives the same fields at any points.
        """
        random, spectrum = np.random.default_rng(seed), self.spectrum(points.shape[1])
        samples = np.empty((len(points), count))
        for sample in samples.T:
            frequencies, phases = spectrum(random), random.uniform(0, 2 * np.pi, WAVES)
            for part in blocks(len(points), WAVES):
                sample[part] = np.cos(points[part] @ frequencies + phases).sum(axis=1)
        return samples * math.sqrt(2 / WAVES)


class Gaussian(Correlation):
    """exp(−r²/2)."""

    smooth = True

    def __call__(self, square: Floats) -> Floats:
        """See `Correlation`."""
        square *= -0.5
        return np.exp(np.maximum(square, -MAX_EXPONENT, out=square), out=square)

    def spectrum(self, dimension: int) -> Spectrum:
        """The frequencies are standard normal."""
        return lambda random: random.standard_normal((dimension, WAVES))


class Spherical(Correlation):
    """1 − 3r/2 + r³/2 up to r = 1, and 0 beyond."""

    def __call__(self, square: Floats) -> Floats:
        """See `Correlation`."""
        r = np.sqrt(np.minimum(square, 1, out=square), out=square)
        return np.asarray((1 - r) ** 2 * (1 + r / 2))


class Matern(Correlation):
    """2^(1−ν)/Γ(ν)·z^ν·K_ν(z), where z = √(2ν)·r."""

    def __init__(self, nu: float) -> None:
        self.nu, self.smooth = nu, nu > 2

    def __call__(self, square: Floats) -> Floats:
        """See `Correlation`."""
        nu = self.nu
        if nu not in SMOOTHNESS.values():
            return self._interpolate(square)
        square *= 2 * nu
        z = np.minimum(np.sqrt(square, out=square), MAX_EXPONENT, out=square)
        values = np.negative(z)
        np.exp(values, out=values)
        if nu == 2.5:
            z *= 1 + z / 3
        if nu > 1:
            z += 1
            values *= z
        return values

    def spectrum(self, dimension: int) -> Spectrum:
        """The frequencies have Student's distribution with 2ν degrees of freedom."""

        def draw(random: np.random.Generator) -> Floats:
            normal = random.standard_normal((dimension, WAVES))
            return normal / np.sqrt(np.maximum(random.gamma(self.nu, 1 / self.nu, WAVES), 1e-24))

        return draw

    def _interpolate(self, square: Floats) -> Floats:
        """Evaluate a cubic spline in log r², since the Bessel function is many times slower."""
        place = (np.log(np.maximum(square, 1e-300)) - TABLE_START) / TABLE_STEP
        np.clip(place, 0, self._spline.shape[1] - 1, out=place)
        piece = place.astype(np.intp)
        place -= piece
        values = self._spline[0].take(piece)
        for coefficients in self._spline[1:]:
            values *= place
            values += coefficients.take(piece)
        values[square == 0] = 1
        return np.asarray(values)

    @cached_property
    def _spline(self) -> Floats:
        """The coefficients of each cubic piece, from the highest power down, (4, pieces)."""
        end = math.log(MAX_EXPONENT**2 / (2 * self.nu)) + 2 * math.log1p(self.nu / MAX_SMOOTHNESS)
        knots = TABLE_START + TABLE_STEP * np.arange((end - TABLE_START) // TABLE_STEP)
        z = np.sqrt(2 * self.nu * np.exp(knots))

        def direct(nu: float) -> Floats:
            return np.asarray(2 ** (1 - nu) / math.gamma(nu) * z**nu * scipy.special.kv(nu, z))

        # K_ν overflows for a large ν, so the order is raised from (0, 1] by its recurrence.
        steps = math.ceil(self.nu) - 1
        low = self.nu - steps
        values, above = direct(low), direct(low + 1)
        for nu in low + 1 + np.arange(steps):
            values, above = above, above + z**2 / (4 * nu * (nu - 1)) * values
        values = np.maximum(values, math.exp(-MAX_EXPONENT))
        return np.asarray(scipy.interpolate.CubicSpline(np.arange(len(z)), values).c)


@dataclass(frozen=True)
class UserCorrelation(Correlation):
    """A user's `function` of distance in kernel lengths. Error messages call it `key`."""

    signed = True

    function: KernelFunction
    key: str

    def __hash__(self) -> int:
        return id(self.function)  # A callable object need not be hashable.

    def __call__(self, square: Floats) -> Floats:
        """See `Correlation`. Formulas such as sin(r)/r need not be defined at 0."""
        apart = square > 0
        distances, values = np.sqrt(square[apart]), np.ones(square.shape)
        values[apart] = found = self._evaluate(distances)
        if len(bad := np.flatnonzero(~(np.abs(found) <= 1 + ROUND_OFF))):
            raise InputError(
                f"{self.key} is no correlation: it gives {found[bad[0]]:g} at a distance of "
                f"{distances[bad[0]]:g} lengths, but must lie between -1 and 1"
            )
        return values

    def check(self, points: Floats, dimension: int) -> None:
        """Try the function on lattices, and at the `points`. That is evidence, and not a proof."""
        _check_on_lattices(self, dimension)
        self.check_definite(points, "at the points of this problem")

    def check_definite(self, points: Floats, where: str) -> None:
        """Refuse a function whose matrix at `points` has a negative eigenvalue."""
        values = np.linalg.eigvalsh(self.between(points, points))
        if values[0] < -ROUND_OFF * values[-1]:
            raise InputError(
                f"{self.key} is no correlation {where}: it is not positive definite, so some "
                "variances would be negative; use a valid model, such as spherical or matern"
            )

    def check_origin(self) -> None:
        """Refuse a function that is not 1 at distance 0."""
        near = self._evaluate(np.array([0, 1e-12, 1e-6]))
        if np.isfinite(near[0]):
            good = abs(near[0] - 1) <= ROUND_OFF
        else:
            good = (np.abs(near[1:] - 1) <= 1e-2).any()
        if not good:
            found = near[0] if np.isfinite(near[0]) else near[-1]
            raise InputError(
                f"{self.key} is no correlation: it gives {found:g} at distance 0, not 1; leave the "
                "variance out of it, and for a variogram γ give 1 − γ/sill"
            )

    def _evaluate(self, distances: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                try:
                    values = np.asarray(self.function(distances.copy()), float)
                except (TypeError, ValueError):  # It may be written for one number at a time.
                    values = np.array([self.function(one) for one in distances], float)
        except Exception as error:
            raise InputError(
                f"{self.key} failed on an array of distances over the length: "
                f"{type(error).__name__}: {error}"
            ) from error
        if values.shape != distances.shape:
            raise InputError(
                f"{self.key} must return one correlation for each distance, but for shape "
                f"{distances.shape} it gave {values.shape}"
            )
        return values


@dataclass(frozen=True)
class Magnitude(Correlation):
    """The absolute value of a correlation, whose row sums bound its eigenvalues."""

    base: Correlation

    def __call__(self, square: Floats) -> Floats:
        """See `Correlation`."""
        return np.abs(self.base(square))


def correlation_of(
    name: str | KernelFunction, smoothness: float | None = None, key: str = "the kernel"
) -> Correlation:
    """Return one of `KERNELS`, or the user's function, which error messages call `key`."""
    if isinstance(name, str):
        return _built_in(name, smoothness)
    correlation = UserCorrelation(name, key)
    correlation.check_origin()
    return correlation


@lru_cache(16)
def _built_in(name: str, smoothness: float | None) -> Correlation:
    if name in ("gaussian", "spherical"):
        return Gaussian() if name == "gaussian" else Spherical()
    return Matern(smoothness or SMOOTHNESS[name])


@lru_cache(16)
def _check_on_lattices(correlation: UserCorrelation, dimension: int) -> None:
    lattice = np.indices([LATTICE_SIDES[dimension]] * dimension).reshape(dimension, -1).T
    for step in LATTICE_STEPS:
        correlation.check_definite(step * lattice, f"in {dimension} dimension(s)")
