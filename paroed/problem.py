"""What the user asks: a model, its noise and prior, a budget, a goal and constraints."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Sliceable
from paroed.errors import InputError
from paroed.models.base import Model

CRITERIA = ("A", "D", "E")
ROUNDINGS = ("exchange", "sum-up", "none")
METHODS = ("newton", "sqp")
PRIOR_KERNELS = ("matern12", "exponential", "matern32", "matern52", "gaussian")


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance matrix, dense or sparse, in squared units of what it describes.

    As a prior it is (unknowns, unknowns). As noise it is (times, times), the same at every site.
    """

    matrix: Any


@dataclass(frozen=True, eq=False)
class Precision:
    """A prior given by the inverse of its covariance, (unknowns, unknowns), dense or sparse."""

    matrix: Any


@dataclass(frozen=True)
class PriorKernel:
    """A stationary prior: a correlation function, its `length` and the pointwise `variance`.

    `name` is "matern12" (or "exponential"), "matern32", "matern52" or "gaussian". `length` is in
    the units of the field's coordinates.
    """

    name: str
    length: float
    variance: float = 1.0

    def __post_init__(self) -> None:
        checks.one_of("prior.kernel", self.name, PRIOR_KERNELS)
        checks.positive("prior.length", self.length)
        checks.positive("prior.variance", self.variance)


@dataclass(frozen=True, eq=False)
class Goal:
    """What to judge in place of the whole field. Give exactly one of the three.

    `matrix` is Z, (goals, unknowns), and the criterion applies to Z Γ Zᵀ. `box` picks the
    unknowns inside a region. `modes` picks that many of the best-observed directions.
    """

    matrix: Any = None
    box: Sequence[Sequence[float]] | None = None
    modes: int | None = None

    def __post_init__(self) -> None:
        if sum(part is not None for part in (self.matrix, self.box, self.modes)) != 1:
            raise InputError("goal needs exactly one of matrix, box and modes")
        if self.box is not None:
            object.__setattr__(self, "box", checks.box("goal.box", self.box))
        if self.modes is not None:
            object.__setattr__(self, "modes", checks.whole("goal.modes", self.modes))
        if self.matrix is not None:
            object.__setattr__(self, "matrix", checks.array("goal.matrix", self.matrix, [1, 2]))


@dataclass(frozen=True, eq=False)
class Region:
    """At least `min` and at most `max` sensors among the sites in `box`, or the listed `sites`."""

    box: Sequence[Sequence[float]] | None = None
    sites: Sequence[int] | None = None
    min: int = 0
    max: int | None = None

    def __post_init__(self) -> None:
        if (self.box is None) == (self.sites is None):
            raise InputError("each of design.regions needs exactly one of box and sites")
        if self.box is not None:
            object.__setattr__(self, "box", checks.box("design.regions.box", self.box))
        least = checks.whole("design.regions.min", self.min, 0)
        if self.max is not None and checks.whole("design.regions.max", self.max, 0) < least:
            raise InputError(f"a region has min = {self.min} above max = {self.max}")


@dataclass(frozen=True)
class Solver:
    """How the relaxed problem is solved, and how long the search for a layout may go on.

    `method` is "newton" or the paper's "sqp". `tolerance` is the relaxed gap that counts as
    optimal. `sqp` also stops when a step lowers the objective by less than `min_decrease` (the
    paper's ε, in units of the noise variance for A). `time_limit` is in seconds. `max_nodes`
    limits branch and bound; 0 turns it off.
    """

    method: str = "newton"
    tolerance: float = 1e-6
    max_iterations: int = 2000
    time_limit: float | None = None
    min_decrease: float = 1e-3
    max_nodes: int = 1_000_000

    def __post_init__(self) -> None:
        checks.one_of("solver.method", self.method, METHODS)
        checks.positive("solver.tolerance", self.tolerance)
        checks.whole("solver.max_iterations", self.max_iterations, 0)
        checks.positive("solver.min_decrease", self.min_decrease, zero=True)
        checks.whole("solver.max_nodes", self.max_nodes, 0)
        if self.time_limit is not None:
            checks.positive("solver.time_limit", self.time_limit, zero=True)


@dataclass(frozen=True, eq=False)
class Problem:
    """A sensor placement problem.

    Attributes:
        model: What each site measures: `Lidar`, `Kernel`, `Matrix` or `Snapshots`.
        budget: The number of sensors, or with `costs` their total cost.
        fraction: In place of `budget`, a share of all sites (rounded) or of their total cost.
        criterion: "A" (trace), "D" (log-determinant) or "E" (largest eigenvalue).
        noise: A variance in squared units of a reading, one a site, or a `Covariance` in time.
        prior: A variance in squared units of the field (`math.inf` for no prior), `Covariance`,
            `Precision` or `PriorKernel`. The default is 1; `Snapshots` bring their own.
        goal: What to judge, if not the whole field.
        required: Sites that must get a sensor. They count toward the budget.
        forbidden: Sites that must not.
        costs: The cost of each site, (sites,).
        min_spacing: The least distance between two sensors, in the sites' unit of length.
        regions: Bounds on the number of sensors in sets of sites.
        rounding: "exchange" (the best we have), "sum-up" or "none".
        solver: The solver's options.
        document: The tables of the problem file that this came from, if it did.
    """

    model: Model
    budget: float | None = None
    _: KW_ONLY
    fraction: float | None = None
    criterion: str = "A"
    noise: float | Sliceable | Covariance = 1.0
    prior: float | Covariance | Precision | PriorKernel | None = None
    goal: Goal | None = None
    required: Sequence[int] = ()
    forbidden: Sequence[int] = ()
    costs: Sliceable | None = None
    min_spacing: float = 0.0
    regions: Sequence[Region] = ()
    rounding: str = "exchange"
    solver: Solver = field(default_factory=Solver)
    # Not an argument, so that `dataclasses.replace` drops it instead of leaving it stale.
    document: Mapping[str, Any] | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if not hasattr(self.model, "site_count"):
            raise InputError("the model must be a Lidar, Kernel, Matrix or Snapshots")
        checks.one_of("design.criterion", self.criterion, CRITERIA)
        checks.one_of("design.rounding", self.rounding, ROUNDINGS)
        checks.positive("design.min_spacing", self.min_spacing, zero=True)
        if self.criterion == "E" and self.solver.method == "sqp":
            raise InputError('solver.method = "sqp" needs a smooth criterion; use "newton" for E')
        count = self.model.site_count
        if self.costs is not None:
            object.__setattr__(self, "costs", checks.per_site("design.costs", self.costs, count))
        if checks.is_number(self.noise):
            checks.positive("noise.variance", self.noise)
        elif not isinstance(self.noise, Covariance):
            object.__setattr__(self, "noise", checks.per_site("noise.variance", self.noise, count))
        if not isinstance(self.prior, Covariance | Precision | PriorKernel | None):
            if not checks.is_number(self.prior):
                raise InputError("prior must be a variance, Covariance, Precision or PriorKernel")
            checks.variance("prior.variance", self.prior)
        self._check_budget()
        self._check_sites(count)

    def _check_budget(self) -> None:
        if (self.budget is None) == (self.fraction is None):
            raise InputError("give exactly one of design.budget and design.fraction")
        if self.fraction is not None:
            if checks.positive("design.fraction", self.fraction, zero=True) > 1:
                raise InputError(f"design.fraction must be from 0 to 1, not {self.fraction}")
        elif self.costs is None and self.rounding != "none":
            checks.whole("design.budget", self.budget, 0)
        else:
            checks.positive("design.budget", self.budget, zero=True)

    def _check_sites(self, count: int) -> None:
        required = checks.site_numbers("design.required", self.required, count)
        forbidden = checks.site_numbers("design.forbidden", self.forbidden, count)
        if len(both := np.intersect1d(required, forbidden)):
            raise InputError(f"site {both[0]} is in both design.required and design.forbidden")
        for number, region in enumerate(self.regions):
            if region.sites is not None:
                checks.site_numbers(f"design.regions[{number}].sites", region.sites, count)
        boxed = any(region.box is not None for region in self.regions)
        if self.model.sites is None and (boxed or self.min_spacing):
            key = "a region's box" if boxed else "design.min_spacing"
            raise InputError(f"{key} needs the sites' coordinates; give them as `sites`")
