"""The `Problem` class, which checks its inputs and puts them into the model's order.

Once a problem is built, its values follow the order of the model's sites and unknowns, and sites
that were given by name have been replaced by their numbers.
"""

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
from paroed.problem.hints import AreaLike, Robust, Rounding, SitesOrPoints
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

_SCENARIO_PARTS = ("model", "noise", "prior", "goal")
"""The parts of a problem that a scenario may replace."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A sensor placement problem.

    Values for each site or unknown may be arrays, which are matched by position. They may also be
    Series, DataFrames, DataArrays or dicts, which are matched by name if the model has names too.

    Attributes:
        model: What each site measures: `Kriging`, `Snapshots`, `Matrix`, `Operator`, `Kernel`,
            `Function`, `Lidar` or another subclass of `Model`.
        budget: The number of sensors or, with `costs` or `types`, their total cost.
        fraction: In place of `budget`, a share of all sites (rounded) or of their total cost.
        criterion: What to minimise of the posterior covariance: "A" (its trace), "D" (its
            log-determinant), "E" (its largest eigenvalue), "G" (its largest variance), or a name
            that was given to `register_criterion`.
        noise: The noise of a reading, in its squared units. It is one variance, a variance for each
            site, a `Covariance` in time, or a `NoiseKernel` or `SiteCovariance` between sites. None
            fits it to the history or the survey of a `Kriging` model.
        prior: The prior of the field, in its squared units. It is one variance (`math.inf` for no
            prior), a variance for each unknown, a `Covariance`, a `Precision` or a `PriorKernel`.
            The default is a variance of 1, but `Snapshots` estimate their own prior.
        goal: The quantity whose uncertainty is to be minimised. The default is the whole field.
        required: Sites that must get a sensor, by number or name. They count toward the budget.
        forbidden: Sites that must not get a sensor, by number or name.
        costs: The cost of a sensor at each site, (sites,).
        min_spacing: The least distance between two sensors, in the sites' unit of length (km if
            they are geographic).
        regions: Bounds on the number of sensors in sets of sites.
        rounding: How relaxed weights become a layout: "exchange" (a search, which gives the best
            layouts), "sum-up" (sum-up rounding) or "none" (return the weights alone).
        solver: The solver's options.
        target: In place of `budget`, the share of the prior's total variance to remove with the
            fewest sensors, or at the least cost.
        max_per_site: How many sensors, or repeats, a site may take: one number, or (sites,).
        within: The area in which sensors may stand.
        scenarios: Alternative models, noises, priors or goals. One layout is chosen for them all.
        robust: What to maximise over the scenarios: the "mean" gain, the "worst" gain, or the
            smallest "efficiency", which is a scenario's gain as a share of its own best.
        target_error: In place of `budget`, the standard error to reach with the fewest sensors, or
            at the least cost, in the units of the field. It is the root mean square over the field
            for criterion A, and the largest value for criterion G.
        existing: Sensors that are already in place, as sites by number or name. For `Kriging` it
            may be a table of points anywhere, with any covariates and a column `noise` of their
            variances. They cost nothing. The layout and every gain refer to the added sensors.
        types: The kinds of sensor to choose from, at most one at each site. The budget is then
            their total cost, plus any `costs` of their sites, and `noise` is that of the existing
            sensors.
        document: The tables of the problem file that the problem was read from, if any.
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
    rounding: Rounding = "exchange"
    solver: Solver = field(default_factory=Solver)
    target: float | None = None
    max_per_site: int | Ints = 1
    within: AreaLike = None
    scenarios: Sequence[Scenario] = ()
    robust: Robust = "mean"
    target_error: float | None = None
    existing: SitesOrPoints = ()
    types: Sequence[SensorType] = ()
    # These are not arguments, so that `dataclasses.replace` drops them and they never go stale.
    document: Mapping[str, Any] | None = field(default=None, init=False, repr=False)
    input_stamps: Mapping[str, tuple[int, ...]] | None = field(default=None, init=False, repr=False)
    warnings: Sequence[str] = field(default=(), init=False, repr=False)
    records: Sequence[FileRecord] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        self._check_options()
        self._check_budget()
        with keeping_notes(self, as_model(self.model)):
            checks.settle(self, **joins.join_parts(self.model, self.noise, self.prior, self.goal))
            self._join_design()
            checks.settle(self, model=joins.without_order_notes(self.model))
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
        """Return a copy with this `budget` in place of any budget, fraction or target.

        `changes` gives new values for other attributes, as in `dataclasses.replace`.
        """
        return replace(
            self, budget=budget, fraction=None, target=None, target_error=None, **changes
        )

    def under(self, scenario: Scenario) -> "Problem":
        """Return the problem of one `scenario`: a copy with its parts, and with no scenarios."""
        parts = {
            name: part for name in _SCENARIO_PARTS if (part := getattr(scenario, name)) is not None
        }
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
            regions=_tuple_of("design.regions", self.regions, Region),
            scenarios=_tuple_of("scenarios", self.scenarios, Scenario),
            types=_tuple_of("design.types", self.types, SensorType),
        )
        if not isinstance(self.solver, Solver):
            raise InputError(f"solver must be a Solver, not {self.solver!r:.60}")
        if self.solver.method == "sqp" and not self.criterion_kind.smooth:
            raise InputError(
                f'solver.method = "sqp" needs a smooth criterion; use "newton" for {self.criterion}'
            )
        # An unregistered model may be a placeholder for snapshots whose files are gone.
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
        """Put the constraints into the order of the model's sites, and check them."""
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
        """Check each scenario, and put its parts into the order of this problem's model."""
        given = [one.probability for one in self.scenarios if one.probability is not None]
        if len(given) not in (0, len(self.scenarios)):
            raise InputError("give a probability for every scenario or for none")
        if given and not any(given):
            raise InputError("the scenarios' probabilities are all 0")
        joined = []
        for number, scenario in enumerate(self.scenarios):
            try:
                if scenario.model is not None:
                    inherits = joins.depends_on_unknown_order(
                        self.prior if scenario.prior is None else None,
                        self.goal if scenario.goal is None else None,
                    )
                    model = joins.align_model(scenario.model, self.model, inherits)
                    scenario = replace(scenario, model=model)
                plain = self.under(scenario)
            except InputError as error:
                values = ", ".join(f"{key}={value}" for key, value in scenario.values.items())
                raise InputError(f"in scenario {values or number}: {error}") from None
            changed = [name for name in _SCENARIO_PARTS if getattr(scenario, name) is not None]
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
        if as_model(self.model).padded:  # A padding row would measure the other rows' noise.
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
        conflicts = {
            "design.fraction; give the total cost as design.budget": self.fraction is not None,
            "design.max_per_site: a site takes one sensor": self.repeats > 1,
            'design.rounding = "none": it needs whole sensors': self.rounding == "none",
            "correlated noise: each type has one variance": correlated,
            "a noise for each site: each type has its own": by_site and not self.existing_count,
            "scenarios of the noise: each type has its own": any(
                one.noise is not None for one in self.scenarios
            ),
        }
        for conflict, given in conflicts.items():
            if given:
                raise InputError(f"design.types cannot go with {conflict}")

    def _check_places(self) -> None:
        """Refuse options that need coordinates if the sites have none."""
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


def _tuple_of(name: str, given: Any, kind: type) -> tuple[Any, ...]:
    """Return one instance of `kind`, or an iterable of them, as a tuple."""
    entries = tuple(given) if hasattr(given, "__iter__") else (given,)
    for entry in entries:
        if not isinstance(entry, kind):
            raise InputError(f"each of {name} must be a {kind.__name__}, not {entry!r:.60}")
    return entries
