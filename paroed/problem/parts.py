"""The parts of a problem beside its model: noise, prior, goal, regions, scenarios and solver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, get_args

from paroed import checks
from paroed.arrays import Sliceable
from paroed.errors import InputError
from paroed.geometry import Polygons
from paroed.models.base import ModelLike
from paroed.operators.correlation import KERNELS
from paroed.problem.hints import AreaLike, MatrixLike, Method, Robust, Rounding, VectorLike
from paroed.problem.kernels import NoiseKernel as NoiseKernel  # older pickles look for them here
from paroed.problem.kernels import PriorKernel as PriorKernel

ROUNDINGS = get_args(Rounding)
ROBUST = get_args(Robust)
METHODS = get_args(Method)
PRIOR_KERNELS = KERNELS


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance matrix, dense or sparse, in squared units of what it describes.

    As a prior it is (unknowns, unknowns), and may be semidefinite or a `LinearOperator`. As noise
    it is (times, times), the same at every site.
    """

    matrix: MatrixLike


@dataclass(frozen=True, eq=False)
class Precision:
    """A prior given by the inverse of its covariance matrix.

    `matrix` is (unknowns, unknowns), and may be dense, sparse or a `LinearOperator`.
    """

    matrix: MatrixLike


@dataclass(frozen=True, eq=False)
class SiteCovariance:
    """The covariance of the noise between sites, (sites, sites), in squared units of a reading."""

    matrix: MatrixLike


AnyNoise: TypeAlias = float | Sliceable | Covariance | NoiseKernel | SiteCovariance | None
"""The forms that the noise may take. `Problem` describes them."""

AnyPrior: TypeAlias = float | Sliceable | Covariance | Precision | PriorKernel | None
"""The forms that the prior may take. `Problem` describes them."""


@dataclass(frozen=True, eq=False)
class Goal:
    """The quantity whose uncertainty is minimised, in place of the whole field.

    Give `matrix`, `modes` or `mass` alone, or any combination of `box`, `within` and `weights`.
    Below, Γ is the posterior covariance of the field.

    Attributes:
        matrix: A linear map Z from the field to the goals, (goals, unknowns), which may be a
            `LinearOperator`. The criterion then applies to Z Γ Zᵀ.
        box: Count only the unknowns inside this box: [low, high] for each axis.
        modes: Count only this many of the best-observed directions of the field.
        weights: For criterion A, the weight of each unknown's variance, (unknowns,), or "area".
        within: Count only the unknowns inside this area.
        mass: For criterion A, a mass matrix M, (unknowns, unknowns): dense, sparse or a
            `LinearOperator`. The criterion is then tr(M Γ), the integral of the variance.
    """

    matrix: MatrixLike = None
    box: Sequence[Sequence[float]] | None = None
    modes: int | None = None
    weights: VectorLike = None
    within: AreaLike = None
    mass: MatrixLike = None

    def __post_init__(self) -> None:
        place = any(part is not None for part in (self.box, self.within, self.weights))
        if place + sum(part is not None for part in (self.matrix, self.modes, self.mass)) != 1:
            raise InputError(
                "goal needs exactly one of matrix, box and modes; "
                "within and weights may stand beside box, or in its place, and mass stands alone"
            )
        if self.box is not None:
            checks.settle(self, box=checks.box("goal.box", self.box, wraps=True))
        if self.modes is not None:
            checks.settle(self, modes=checks.whole("goal.modes", self.modes))
        if isinstance(self.weights, str):
            checks.one_of("goal.weights", self.weights, ["area"])
        if isinstance(self.matrix, list | tuple):
            checks.settle(self, matrix=checks.array("goal.matrix", self.matrix, [1, 2]))
        checks.settle(self, within=polygons_of("goal.within", self.within))


@dataclass(frozen=True, eq=False)
class Region:
    """A constraint on the number of sensors among some sites.

    Give exactly one of `box`, `sites` and `polygon`.

    Attributes:
        box: The sites inside this box: [low, high] for each axis.
        sites: The listed sites, by number or name.
        min: The fewest sensors that the region must have.
        max: The most sensors that it may have. None sets no limit.
        polygon: The sites inside this area.
    """

    box: Sequence[Sequence[float]] | None = None
    sites: Sequence[Any] | None = None
    min: int = 0
    max: int | None = None
    polygon: AreaLike = None

    def __post_init__(self) -> None:
        if sum(part is not None for part in (self.box, self.sites, self.polygon)) != 1:
            raise InputError("each of design.regions needs exactly one of box, sites and polygon")
        if self.box is not None:
            checks.settle(self, box=checks.box("design.regions.box", self.box, wraps=True))
        checks.settle(self, polygon=polygons_of("design.regions.polygon", self.polygon))
        least = checks.whole("design.regions.min", self.min, 0)
        if self.max is not None and checks.whole("design.regions.max", self.max, 0) < least:
            raise InputError(f"a region has min = {self.min} above max = {self.max}")


@dataclass(frozen=True)
class SensorType:
    """A kind of sensor: its `name`, its `noise` variance in squared units, and its `cost`."""

    name: str
    noise: float | None = None
    cost: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"each of design.types needs a name, not {self.name!r}")
        for key in ("noise", "cost"):
            if (value := getattr(self, key)) is None:
                raise InputError(f"the type {self.name!r} in design.types has no {key}")
            checks.positive(f"the {key} of the type {self.name!r} in design.types", value)


@dataclass(frozen=True, eq=False)
class Scenario:
    """One of several conditions that a layout must serve. It has the same sites as the problem.

    Attributes:
        model, noise, prior, goal: As for `Problem`. None keeps the problem's own.
        probability: Its weight in the mean. Give it for every scenario or for none.
        values: The parameters that distinguish it, by name. They label it in summaries and reports.
    """

    model: ModelLike | None = None
    noise: AnyNoise = None
    prior: AnyPrior = None
    goal: Goal | None = None
    probability: float | None = None
    values: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.probability is not None:
            checks.positive("a scenario's probability", self.probability, zero=True)


@dataclass(frozen=True)
class Solver:
    """How the relaxed problem is solved, and how long the search for a layout may go on.

    Attributes:
        method: "newton", or "sqp" for sequential quadratic programming.
        tolerance: The relaxed gap, which has no unit, that counts as optimal.
        max_iterations: The most iterations of the relaxed solve.
        time_limit: The wall time in seconds after which the best result so far is returned.
        min_decrease: "sqp" also stops when a step lowers the objective by less than this. For
            criterion A it is in units of the noise variance.
        max_nodes: The most nodes of branch and bound. 0 turns branch and bound off.
        validation: Whether to cross-validate a model of snapshots. None does so where it is cheap.
        effort: A factor on the work that the search and the proof may take. Work is counted in
            operations and not timed, so that a run can be repeated exactly.
        seed: The seed of the search's random numbers.
    """

    method: Method = "newton"
    tolerance: float = 1e-6
    max_iterations: int = 2000
    time_limit: float | None = None
    min_decrease: float = 1e-3
    max_nodes: int = 1_000_000
    validation: bool | None = None
    effort: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        checks.one_of("solver.method", self.method, METHODS)
        checks.positive("solver.tolerance", self.tolerance)
        checks.whole("solver.max_iterations", self.max_iterations, 0)
        checks.positive("solver.min_decrease", self.min_decrease, zero=True)
        checks.whole("solver.max_nodes", self.max_nodes, 0)
        checks.positive("solver.effort", self.effort)
        checks.settle(self, seed=checks.whole("solver.seed", self.seed, 0))
        if not isinstance(self.validation, bool | None):
            raise InputError(f"solver.validation must be true or false, not {self.validation!r}")
        if self.time_limit is not None:
            checks.positive("solver.time_limit", self.time_limit, zero=True)


def polygons_of(name: str, shape: AreaLike) -> Polygons | None:
    """Convert `shape` to `Polygons`, unless it is None. Error messages call it `name`."""
    return None if shape is None else Polygons(shape, name)
