"""The problem as a whole. Once it is built, all is in the model's order and names are numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Ints, Sliceable
from paroed.criteria import CRITERIA, CriterionKind, criterion_kind
from paroed.errors import InputError
from paroed.geometry import Points
from paroed.models.base import ModelLike, as_model, keeping_notes
from paroed.models.kinds import kind_of
from paroed.names import folded
from paroed.problem import joins
from paroed.problem.existing import joined_existing, stacked_points
from paroed.problem.parts import (
    ROBUST,
    ROUNDINGS,
    AnyNoise,
    AnyPrior,
    Covariance,
    Goal,
    NoiseKernel,
    PriorKernel,
    Region,
    Scenario,
    SensorType,
    SiteCovariance,
    Solver,
    polygons_of,
)
from paroed.record import FileRecord

_VARYING = ("model", "noise", "prior", "goal")


@dataclass(frozen=True, eq=False)
class Problem:
    """A sensor placement problem.

    Values for each site or unknown may be arrays, which go by their order, or Series, DataFrames,
    DataArrays and dicts, which go by their names wherever the model has names too.

    Attributes:
        model: What each site measures: `Kriging`, `Snapshots`, `Matrix`, `Kernel`, `Function` or
            `Lidar`.
        budget: The number of sensors, or with `costs` their total cost.
        fraction: In place of `budget`, a share of all sites (rounded) or of their total cost.
        criterion: "A" (trace), "D" (log-determinant) or "E" (largest eigenvalue), or a name that
            was given to `register_criterion`.
        noise: A variance in squared units of a reading, or one a site; a `Covariance` in time; a
            `NoiseKernel` or `SiteCovariance` between sites; or None to fit it to the history of a
            `Kriging` model.
        prior: A variance in squared units of the field (`math.inf` for no prior), or one for each
            unknown; a `Covariance`, `Precision` or `PriorKernel`. The default is 1; `Snapshots`
            bring their own.
        goal: What to judge, if not the whole field.
        required: Sites that must get a sensor, by number or name. They count toward the budget.
        forbidden: Sites that must not.
        costs: The cost of each site, (sites,).
        min_spacing: The least distance between two sensors, in the sites' unit of length (km if
            they are geographic).
        regions: Bounds on the number of sensors in sets of sites.
        rounding: "exchange" (the best we have), "sum-up" or "none".
        solver: The solver's options.
        target: In place of `budget`, the share of the prior's total variance to remove, with the
            fewest sensors or at the least cost.
        target_error: In place of `budget`, the standard error to reach in that way, in the units
            of the field: its root mean square for criterion A, and its largest for G.
        max_per_site: How many sensors, or repeats, a site may take: one number, or (sites,).
        within: Where sensors may stand: `Polygons`, or whatever that takes.
        scenarios: Ways that things may turn out, all of which the one layout is to serve.
        robust: What to make the most of over them: the "mean" gain, the "worst" gain, or the least
            "efficiency".
        existing: Sensors that are in place: sites by number or name or, for `Kriging`, a table of
            points anywhere, with any covariates and a column `noise` of their variances. They cost
            nothing, and the layout and every gain are of what is added to them.
        types: The kinds of sensor to choose from, at most one a site. The budget is then their
            total cost, with any `costs` of their sites, and `noise` is that of existing sensors.
        document: The tables of the problem file that this came from, if it did.
        input_stamps: The times and sizes that its files had when they were read, by path.
        warnings: What was assumed or left out while it was built.
        records: How each of its files or tables was read.
    """

    model: ModelLike
    budget: float | None = None
    _: KW_ONLY
    fraction: float | None = None
    criterion: str = "A"
    noise: AnyNoise = 1.0
    prior: AnyPrior = None
    goal: Goal | None = None
    required: Sequence[Any] = ()
    forbidden: Sequence[Any] = ()
    costs: Sliceable | None = None
    min_spacing: float = 0.0
    regions: Sequence[Region] = ()
    rounding: str = "exchange"
    solver: Solver = field(default_factory=Solver)
    target: float | None = None
    max_per_site: int | Ints = 1
    within: Any = None
    scenarios: Sequence[Scenario] = ()
    robust: str = "mean"
    target_error: float | None = None
    existing: Any = ()
    types: Sequence[SensorType] = ()
    # Not arguments, so that `dataclasses.replace` drops them instead of leaving them stale.
    document: Mapping[str, Any] | None = field(default=None, init=False, repr=False)
    input_stamps: Mapping[str, tuple[int, ...]] | None = field(default=None, init=False, repr=False)
    warnings: Sequence[str] = field(default=(), init=False, repr=False)
    records: Sequence[FileRecord] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        self._check_options()
        self._check_budget()
        with keeping_notes(self, as_model(self.model)):
            checks.settle(self, **joins.joined(self.model, self.noise, self.prior, self.goal))
            self._join_design()
            checks.settle(self, model=joins.settled(self.model))
            self._join_scenarios()
        self._check_fitted()
        self._check_noise()
        self._check_types()
        self._check_places()

    @property
    def criterion_kind(self) -> CriterionKind:
        """The criterion that `criterion` names."""
        return criterion_kind(self.criterion)

    @property
    def site_limits(self) -> Ints:
        """How many sensors each site may take, (sites,)."""
        return np.broadcast_to(np.asarray(self.max_per_site), self.model.site_count)

    @property
    def repeats(self) -> int:
        """The most sensors that any site may take."""
        return int(np.max(np.asarray(self.max_per_site)))

    @property
    def probabilities(self) -> Floats:
        """The probability of each scenario, (scenarios,). They add up to 1."""
        given = [1.0 if one.probability is None else one.probability for one in self.scenarios]
        return np.array(given, float) / sum(given)

    @property
    def has_costs(self) -> bool:
        """Whether the budget is a total cost, and not a number of sensors."""
        return self.costs is not None or bool(self.types)

    @property
    def existing_sites(self) -> Ints:
        """The sites that have a sensor already, with one entry for each sensor."""
        return np.array(() if isinstance(self.existing, Points) else self.existing, np.int64)

    @property
    def existing_points(self) -> Points | None:
        """The sensors in place that were given by position: the model's own, then `existing`."""
        own = as_model(self.model).own_sensors
        if not isinstance(self.existing, Points):
            return own
        return self.existing if own is None else stacked_points(own, self.existing)

    @property
    def existing_count(self) -> int:
        """The number of sensors in place."""
        points = self.existing_points
        return len(self.existing_sites) + (0 if points is None else points.count)

    @property
    def has_target(self) -> bool:
        """Whether it asks for the fewest sensors that reach a target, and gives no budget."""
        return self.target is not None or self.target_error is not None

    def with_budget(self, budget: float, **changes: Any) -> "Problem":
        """Return the problem at this `budget`, in place of its own or of its target."""
        return replace(
            self, budget=budget, fraction=None, target=None, target_error=None, **changes
        )

    def under(self, scenario: Scenario) -> "Problem":
        """Return the plain problem of one scenario."""
        parts = {name: part for name in _VARYING if (part := getattr(scenario, name)) is not None}
        return replace(self, scenarios=(), robust="mean", **parts)

    def _check_options(self) -> None:
        if not hasattr(self.model, "site_count"):
            raise InputError(
                "the model must be a Lidar, Kernel, Matrix, Operator, Snapshots, Kriging or "
                "Function"
            )
        checks.one_of("design.criterion", self.criterion, CRITERIA)
        checks.one_of("design.rounding", self.rounding, ROUNDINGS)
        checks.one_of("design.robust", self.robust, ROBUST)
        checks.positive("design.min_spacing", self.min_spacing, zero=True)
        checks.settle(
            self,
            regions=_all_of("design.regions", self.regions, Region),
            scenarios=_all_of("scenarios", self.scenarios, Scenario),
            types=_all_of("design.types", self.types, SensorType),
        )
        if not isinstance(self.solver, Solver):
            raise InputError(f"solver must be a Solver, not {self.solver!r:.60}")
        if self.solver.method == "sqp" and not self.criterion_kind.smooth:
            raise InputError(
                f'solver.method = "sqp" needs a smooth criterion; use "newton" for {self.criterion}'
            )
        # A model of no kind may be standing in for snapshots, as in a result that lost its files.
        declared = kind_of(self.model) is not None
        if self.solver.validation and declared and as_model(self.model).past_fields is None:
            raise InputError("solver.validation holds out past fields, so it needs snapshots")
        if self.robust != "mean" and not self.scenarios:
            raise InputError(f'design.robust = "{self.robust}" needs scenarios, but there are none')

    def _check_budget(self) -> None:
        sizes = self.budget, self.fraction, self.target, self.target_error
        if sum(size is not None for size in sizes) != 1:
            raise InputError(
                "give exactly one of design.budget, design.fraction and design.target, "
                "or else design.target_error"
            )
        if self.target_error is not None:
            checks.positive("design.target_error", self.target_error)
        elif self.target is not None:
            if not checks.is_number(self.target) or not 0 < self.target < 1:
                raise InputError(
                    "design.target must be a share above 0 and below 1, such as 0.9 for 90%, "
                    f"not {self.target!r}"
                )
        elif self.fraction is not None:
            checks.share("design.fraction", self.fraction)
        elif not self.has_costs and self.rounding != "none":
            checks.whole("design.budget", self.budget, 0)
        else:
            checks.positive("design.budget", self.budget, zero=True)

    def _join_design(self) -> None:
        model = self.model
        checks.settle(
            self,
            costs=None if self.costs is None else joins.by_site("design.costs", self.costs, model),
            max_per_site=joins.limits_of("design.max_per_site", self.max_per_site, model),
            required=joins.sites_of("design.required", self.required, model),
            forbidden=joins.sites_of("design.forbidden", self.forbidden, model),
            regions=[joins.region_of(at, one, model) for at, one in enumerate(self.regions)],
            within=polygons_of("design.within", self.within),
            existing=joined_existing(self.existing, model),
        )
        self._check_existing()
        if len(both := np.intersect1d(self.required, self.forbidden)):
            site = joins.site_title(model, int(both[0]))
            raise InputError(f"{site} is in both design.required and design.forbidden")

    def _check_existing(self) -> None:
        if isinstance(self.existing, Points) and not isinstance(self.prior, PriorKernel):
            raise InputError("design.existing gives points, which need prior.kernel; name sites")
        if self.repeats > 1:
            return
        sites, times = np.unique(self.existing_sites, return_counts=True)
        for faulty, fault in (
            (sites[times > 1], "twice in design.existing"),
            (np.intersect1d(sites, self.required), "in both design.existing and design.required"),
        ):
            if len(faulty):
                site = joins.site_title(self.model, int(faulty[0]))
                raise InputError(f"{site} is {fault}, but design.max_per_site is 1")

    def _join_scenarios(self) -> None:
        given = [one.probability for one in self.scenarios if one.probability is not None]
        if len(given) not in (0, len(self.scenarios)):
            raise InputError("give a probability for every scenario or for none")
        if given and not any(given):
            raise InputError("the scenarios' probabilities are all 0")
        joined = []
        for number, scenario in enumerate(self.scenarios):
            try:
                if scenario.model is not None:
                    inherits = joins.by_unknown(
                        self.prior if scenario.prior is None else None,
                        self.goal if scenario.goal is None else None,
                    )
                    model = joins.aligned(scenario.model, self.model, inherits)
                    scenario = replace(scenario, model=model)
                plain = self.under(scenario)
            except InputError as error:
                values = ", ".join(f"{key}={value}" for key, value in scenario.values.items())
                raise InputError(f"in scenario {values or number}: {error}") from None
            changed = [name for name in _VARYING if getattr(scenario, name) is not None]
            joined.append(replace(scenario, **{name: getattr(plain, name) for name in changed}))
        checks.settle(self, scenarios=tuple(joined))

    def _check_fitted(self) -> None:
        """Refuse a value that is left to be fitted where there is nothing to fit it to."""
        model = as_model(self.model)
        values: dict[str, Any] = {"noise.variance": self.noise}
        if isinstance(self.prior, PriorKernel):
            values |= {"prior.length": self.prior.length, "prior.variance": self.prior.variance}
        for key, value in values.items():
            if value is None and model.history is None and model.survey is None:
                raise InputError(
                    f"{key} is missing; only kriging with a history or a survey can fit it"
                )

    def _check_noise(self) -> None:
        keys = {
            Covariance: "noise.covariance",
            NoiseKernel: "noise.kernel",
            SiteCovariance: "noise.site_covariance",
        }
        if (key := keys.get(type(self.noise))) is None:
            return
        if as_model(self.model).padded:  # a row of zeros would read the others' noise
            raise InputError(f"{key} needs the same number of rows at every site")
        if self.repeats > 1 and not isinstance(self.noise, Covariance):
            raise InputError(
                f"{key} does not say how repeats at a site are correlated; "
                "leave it out, or design.max_per_site"
            )

    def _check_types(self) -> None:
        if not self.types:
            return
        names = [folded(kind.name) for kind in self.types]
        if twice := [kind.name for kind in self.types if names.count(folded(kind.name)) > 1]:
            raise InputError(f"design.types has the name {twice[0]!r} twice")
        by_site = not (self.noise is None or checks.is_number(self.noise))
        correlated = isinstance(self.noise, Covariance | NoiseKernel | SiteCovariance)
        rivals = {
            "design.fraction; give the total cost as design.budget": self.fraction is not None,
            "design.max_per_site: a site takes one sensor": self.repeats > 1,
            'design.rounding = "none": it needs whole sensors': self.rounding == "none",
            "correlated noise: each type has one variance": correlated,
            "a noise for each site: each type has its own": by_site and not self.existing_count,
            "scenarios of the noise: each type has its own": any(
                one.noise is not None for one in self.scenarios
            ),
        }
        for rival, given in rivals.items():
            if given:
                raise InputError(f"design.types cannot go with {rival}")

    def _check_places(self) -> None:
        uses = {
            "a region's box": any(region.box is not None for region in self.regions),
            "a region's polygon": any(region.polygon is not None for region in self.regions),
            "design.min_spacing": self.min_spacing,
            "design.within": self.within is not None,
            "noise.kernel": isinstance(self.noise, NoiseKernel),
        }
        for key, used in uses.items():
            if used and self.model.sites is None:
                raise InputError(f"{key} needs the sites' coordinates; give them as `sites`")


def _all_of(name: str, given: Any, kind: type) -> tuple[Any, ...]:
    entries = tuple(given) if hasattr(given, "__iter__") else (given,)
    for entry in entries:
        if not isinstance(entry, kind):
            raise InputError(f"each of {name} must be a {kind.__name__}, not {entry!r:.60}")
    return entries
