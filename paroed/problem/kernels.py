"""The stationary kernels of a prior and of a noise, as the user gives them."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from paroed import checks
from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.geometry import sphere
from paroed.notes import note
from paroed.operators.correlation import (
    KERNELS,
    MAX_SMOOTHNESS,
    Correlation,
    KernelFunction,
    correlation_of,
)

_GSTOOLS = {
    "Exponential": ("exponential", 1.0),
    "Gaussian": ("gaussian", math.sqrt(0.5)),
    "Matern": ("matern", math.sqrt(2)),
    "Spherical": ("spherical", 1.0),
}
"""For each GSTools model that is built in here: its name, and its length in `len_rescaled`."""


class _Default(float):
    """Marks a variance that the user did not give, so that a GSTools model may supply it."""


_ONE = _Default(1)


class StationaryKernel:
    """The attributes and checks that `PriorKernel` and `NoiseKernel` share.

    `table` is the table of the problem file that holds their keys, which error messages name.
    """

    table: ClassVar[str]
    name: str | KernelFunction
    length: float | Sequence[float] | None
    variance: float | None
    smoothness: float | None
    angle: float | None

    @property
    def correlation(self) -> Correlation:
        """The correlation as a function of (distance / length)²."""
        return correlation_of(self.name, self.smoothness, f"{self.table}.kernel")

    def _check(self) -> None:
        table = self.table
        if is_gstools(self.name):
            self._take_from_gstools(self.name)
        if isinstance(self.variance, _Default):
            checks.settle(self, variance=1.0)
        if not callable(self.name):
            checks.one_of(f"{table}.kernel", self.name, KERNELS)
        if self.length is not None:
            checks.settle(self, length=checks.lengths(f"{table}.length", self.length))
        if self.variance is not None:
            checks.positive(f"{table}.variance", self.variance)
        if self.smoothness is not None:
            if self.name != "matern":
                raise InputError(f'{table}.smoothness goes only with {table}.kernel = "matern"')
            if checks.positive(f"{table}.smoothness", self.smoothness) > MAX_SMOOTHNESS:
                raise InputError(
                    f"{table}.smoothness may be at most {MAX_SMOOTHNESS:g}; its limit is "
                    f'{table}.kernel = "gaussian"'
                )
        elif self.name == "matern":
            raise InputError(f'{table}.kernel = "matern" needs {table}.smoothness, its ν')
        if self.angle is not None:
            if not checks.is_number(self.angle) or not math.isfinite(self.angle):
                raise InputError(f"{table}.angle must be a number of degrees, not {self.angle!r}")
            if self.length is not None and np.size(self.length) == 1:
                raise InputError(
                    f"{table}.angle needs two lengths, along that direction and across it, such "
                    f"as {table}.length = [600, 150]"
                )
        _ = self.correlation  # Building it tests the user's function, if there is one.

    def _take_from_gstools(self, model: Any) -> None:
        """Replace a GSTools model by its correlation, and take the values that were not given.

        A built-in correlation is used if it agrees with the model's at some trial distances.
        """
        key = f"{self.table}.kernel"
        if model.temporal or np.any(model.angles[1:]):
            raise InputError(f"{key} takes a GSTools model in space, rotated only in the plane")
        name: str | KernelFunction
        name, factor = _GSTOOLS.get(type(model).__name__, ("exponential", 1.0))
        smoothness = float(model.nu) if name == "matern" else None
        length = factor * model.len_rescaled
        probes = np.geomspace(1e-3, 10, 50)
        ours = correlation_of(name, smoothness)(probes**2)
        if not np.allclose(ours, model.correlation(probes * length), rtol=0, atol=1e-10):
            name, smoothness, length = _GSToolsFunction(model), None, model.len_scale
        angle = None
        if model.latlon:
            length *= sphere.EARTH_RADIUS / model.geo_scale
        elif not model.is_isotropic:
            length = [length, *(length * model.anis)]
            angle = math.degrees(model.angles[0]) or None
        checks.settle(
            self,
            name=name,
            smoothness=smoothness if self.smoothness is None else self.smoothness,
            length=length if self.length is None else self.length,
            angle=angle if self.angle is None else self.angle,
            variance=float(model.var) if isinstance(self.variance, _Default) else self.variance,
        )
        if model.nugget:
            note(
                f"the nugget of the GSTools model, {model.nugget:g}, is no part of {key}; "
                "it belongs in the noise"
            )


@dataclass(frozen=True)
class PriorKernel(StationaryKernel):
    """A stationary prior: a correlation function, its `length` and the pointwise `variance`.

    Attributes:
        name: "exponential" (or "matern12"), "matern32", "matern52", "matern", "gaussian" or
            "spherical". Or a function from an array of distances over the length to correlations.
            Or a GSTools model, which supplies the other values where they are not given.
        length: One number, or one for each axis, in the units of the field's coordinates (km if
            geographic). None fits it to the history or the survey of a `Kriging` model.
        variance: In squared units of the field. None fits it in the same way.
        smoothness: The ν of "matern".
        angle: Degrees anticlockwise from the first axis to the direction of the first length.
    """

    table = "prior"

    name: str | KernelFunction
    length: float | Sequence[float] | None = None
    variance: float | None = _ONE
    _: KW_ONLY
    smoothness: float | None = None
    angle: float | None = None

    def __post_init__(self) -> None:
        self._check()


@dataclass(frozen=True)
class NoiseKernel(StationaryKernel):
    """Noise that is correlated between sites: `variance`·((1 − `nugget`)·kernel + `nugget`·I).

    The other attributes are as for `PriorKernel`, in the units of the sites' coordinates.
    """

    table = "noise"

    name: str | KernelFunction
    length: float | Sequence[float] | None = None
    variance: float = _ONE
    nugget: float = 0.0
    _: KW_ONLY
    smoothness: float | None = None
    angle: float | None = None

    def __post_init__(self) -> None:
        self._check()
        checks.lengths("noise.length", self.length)
        checks.positive("noise.variance", self.variance)
        checks.share("noise.nugget", self.nugget)


def is_gstools(value: object) -> bool:
    """Return whether `value` is a GSTools covariance model, without importing that package."""
    return any(
        base.__name__ == "CovModel" and base.__module__.startswith("gstools")
        for base in type(value).__mro__
    )


class _GSToolsFunction:
    """The correlation of a GSTools model, as a function of distance / `len_scale`."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def __call__(self, distances: Floats) -> Floats:
        return np.asarray(self.model.correlation(distances * self.model.len_scale))
