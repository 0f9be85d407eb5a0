"""The parts of a problem beside its model: noise, prior, goal, regions, scenarios and solver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from paroed import checks
from paroed.arrays import Sliceable
from paroed.errors import InputError
from paroed.geometry import Polygons
from paroed.models.base import ModelLike
from paroed.operators.correlation import KERNELS
from paroed.problem.kernels import NoiseKernel as NoiseKernel  # older pickles look for them here
from paroed.problem.kernels import PriorKernel as PriorKernel

ROUNDINGS = ("exchange", "sum-up", "none")
ROBUST = ("mean", "worst", "efficiency")
METHODS = ("newton", "sqp")
PRIOR_KERNELS = KERNELS


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance matrix, dense or sparse, in squared units of what it describes.

    As a prior it is (unknowns, unknowns), and may be semidefinite or a `LinearOperator`. As noise
    it is (times, times), the same at every site.
    """

    matrix: Any


@dataclass(frozen=True, eq=False)
class Precision:
    """A prior by its inverse, (unknowns, unknowns): dense, sparse or a `LinearOperator`."""

    matrix: Any


@dataclass(frozen=True, eq=False)
class SiteCovariance:
    """The covariance of the noise between sites, (sites, sites), in squared units of a reading."""

    matrix: Any


AnyNoise: TypeAlias = float | Sliceable | Covariance | NoiseKernel | SiteCovariance | None
AnyPrior: TypeAlias = float | Sliceable | Covariance | Precision | PriorKernel | None


@dataclass(frozen=True, eq=False)
class Goal:
    """What to judge in place of the whole field.

    Attributes:
        matrix: Z, (goals, unknowns), or its `LinearOperator`. The criterion applies to Z Γ Zᵀ.
        box: Or the unknowns inside a box: [low, high] for each axis.
        modes: Or that many of the best-observed directions.
        weights: For criterion A, the weight of each unknown's variance, (unknowns,), or "area".
        within: The unknowns inside `Polygons`, or whatever that takes. It may go with `box`, and
            both may go with `weights`.
        mass: Or, for criterion A, a mass matrix M, (unknowns, unknowns): dense, sparse or a
            `LinearOperator`. The criterion is then tr(M Γ), the integral of the variance.
    """

    matrix: Any = None
    box: Sequence[Sequence[float]] | None = None
    modes: int | None = None
    weights: Any = None
    within: Any = None
    mass: Any = None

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
    """At least `min` and at most `max` sensors among some sites.

    They are those in `box`, the listed `sites` (by number or name), or those inside `polygon`.
    """

    box: Sequence[Sequence[float]] | None = None
    sites: Sequence[Any] | None = None
    min: int = 0
    max: int | None = None
    polygon: Any = None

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
    """One way that things may turn out, with the same sites as the problem.

    Attributes:
        model, noise, prior, goal: As for `Problem`. None keeps the problem's own.
        probability: Its weight in the mean. Give it for every scenario or for none.
        values: What sets it apart, by name, for summaries and reports.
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

    `method` is "newton" or the paper's "sqp". `tolerance` is the relaxed gap that counts as
    optimal. `sqp` also stops when a step lowers the objective by less than `min_decrease` (the
    paper's ε, in units of the noise variance for A). `time_limit` is in seconds. `max_nodes`
    limits branch and bound; 0 turns it off. `validation` asks for cross-validation of snapshots,
    or turns it off; by default it runs where it is cheap. `effort` is a factor on the work that
    the search and the proof may take, which is counted and not timed, so that a run repeats.
    `seed` seeds the search.
    """

    method: str = "newton"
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


def polygons_of(name: str, shape: Any) -> Polygons | None:
    """Return `shape`, if there is one, as polygons that messages call `name`."""
    return None if shape is None else Polygons(shape, name)
