"""The records that a solve returns, and those that it passes to callbacks."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.errors import ParoedError
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.record import FileRecord

Status: TypeAlias = Literal["optimal", "bounded", "not-certified", "interrupted"]
"""How a solve ended."""

Phase: TypeAlias = Literal["setup", "relax", "round"]
"""The stage of a solve: building the model, solving the relaxed problem, or finding a layout."""

FORMAT = 1
"""The version of the result folder."""

MAX_GATHERED = 1_000_000
"""With more chosen sites than this, each rank keeps only its own, to save memory."""


@dataclass(frozen=True)
class Evaluation:
    """The quality of a layout.

    Attributes:
        objective: The criterion's value, in its own units. Lower is better.
        gain: How far the layout lowers the objective from that of the prior. None with no prior.
    """

    objective: float
    gain: float | None


@dataclass(frozen=True)
class Relaxed(Evaluation):
    """The solution of the relaxed problem, in which a site may take a fraction of a sensor.

    Attributes:
        objective, gain: Those of the fractional weights, as in `Evaluation`.
        gap: How far the objective may be above the relaxed optimum, relative to the result's
            `scale`.
        iterations: The number of iterations taken.
    """

    gap: float
    iterations: int


@dataclass(frozen=True)
class Design(Evaluation):
    """The quality of the chosen layout, and how far it may be from the best.

    Attributes:
        objective, gain: Those of the layout, as in `Evaluation`.
        gap: How far the objective may be above that of the best layout. It has no unit.
        sensors: The number of sensors.
        cost: Their total cost.
        proven_optimal: Whether it is proven that no layout within the constraints is better.
        bound: No layout has a lower objective than this. None in results that release 1 stored.
        gain_bound: No layout has a higher gain than this.
        fewest: With a target, a lower bound on the number (or cost) of sensors that can reach it.
        efficiency: With scenarios, the smallest of their efficiencies.
        added: With required sites, how far the other sensors lower the objective of those alone.
    """

    gap: float
    sensors: int
    cost: float
    proven_optimal: bool
    bound: float | None = None
    gain_bound: float | None = None
    fewest: float | None = None
    efficiency: float | None = None
    added: float | None = None


@dataclass(frozen=True)
class Errors:
    """Standard errors in the field's units, before and after the layout's sensors are read.

    None stands for an error that is infinite or was not computed. With scenarios, each error is
    that of the mean objective if `robust` is "mean", and otherwise the largest over the scenarios.

    Attributes:
        rms_before, rms: The root mean square over the field, or over the goal if there is one.
        largest_before, largest: The largest standard error there.
    """

    rms_before: float | None
    rms: float | None
    largest_before: float | None
    largest: float | None


@dataclass(frozen=True, eq=False)
class Worth:
    """What each sensor is worth, in the objective's units. Every rank holds the whole table.

    Each array is (rows,). The chosen sites come first, in the order of installation, and then the
    best of the others. NaN marks a figure that does not apply to a row.

    Attributes:
        site: The number of the site.
        order: When to install a chosen site, from 1.
        loss_if_removed: How far the objective rises without that sensor.
        gain_if_added: How far the objective falls with one more sensor at an unchosen site.
        types: The name of each row's type of sensor, if the problem has types.
    """

    site: Ints
    order: Floats
    loss_if_removed: Floats
    gain_if_added: Floats
    types: list[str] | None = None


@dataclass(frozen=True)
class Approximation:
    """How the model was compressed.

    Attributes:
        nodes: The number of Chebyshev nodes on each axis of the sites, if it was interpolated.
        rank: The number of directions of the field that were kept.
        error: The relative root-mean-square error of the map from the field to the readings.
        order: The order of the series of a `Lidar` model.
        solves: The number of calls of a simulator that this run made.
        caveat: What the bound for the uncompressed model assumes, if anything.
    """

    nodes: list[int] | None
    rank: int
    error: float
    order: int | None = None
    solves: int | None = None
    caveat: str | None = None


@dataclass(frozen=True)
class Seconds:
    """The wall time of a solve, in seconds.

    Attributes:
        setup: Reading the input and building the model.
        relax: Solving the relaxed problem.
        round: Finding the layout.
        total: The whole solve.
    """

    setup: float
    relax: float
    round: float
    total: float


@dataclass(frozen=True)
class Progress:
    """A report from a running solve.

    Attributes:
        phase: The stage that the solve is in.
        iteration: The number of iterations so far.
        gap: The latest relaxed gap, if one is known.
        seconds: The wall time since the solve began.
        solves: The number of calls of a simulator so far, while they are being made.
    """

    phase: Phase
    iteration: int
    gap: float | None
    seconds: float
    solves: int | None = None


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The state from which a solve can be resumed, on any number of ranks.

    Attributes:
        weights: The weights of this rank's share of the sites, (local sites,).
        state: Small arrays, by name, that are the same on every rank.
    """

    weights: Floats
    state: Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Solution:
    """A sensor layout with its certificate.

    Attributes:
        problem: The problem that was solved.
        status: "optimal" if the relaxed gap met the tolerance, "interrupted" after a signal or the
            time limit, and otherwise "not-certified". Where no relaxed problem was solved, a
            finished search is "optimal" if its layout is proven best, and "bounded" if not.
        budget: The number of sensors allowed, or their total cost.
        ranks: The number of ranks that solved it.
        prior_objective: The objective with no sensors but the existing ones. None if it is
            infinite.
        lower_bound: No design, relaxed or binary, has a lower objective than this.
        scale: The quantity that gaps are relative to, in the objective's units.
        relaxed: The figures of the relaxed problem. None if that was not solved, in which case
            `weights` are those of the layout.
        design: The figures of the layout. None with `rounding = "none"`.
        approximation: How the model was compressed.
        warnings: What was assumed or left out, and any reason to doubt the result.
        seconds: The wall time of each stage.
        history: (iteration, gap) pairs of the relaxed solve.
        weights: The relaxed weights of the sites in `site_range`. One rank alone holds them all.
        local_selected: The chosen sites within `site_range`, ascending.
        team: The ranks that hold the result.
        gathered: The chosen sites of all ranks, unless there are too many. Read `selected` instead.
        fit: The parameters that were fitted to past measurements, by name.
        validation: For snapshots, the total squared `error` to expect on unseen fields.
        scenarios: For each, its `values`, `probability`, `gain`, `best_gain` and `efficiency`.
        worth: What each sensor is worth, where there are few enough to list.
        records: How each of the problem's files was read.
        types: The name of the type of sensor at each of `selected`, if the problem has types.
        errors: The standard errors, if the criterion is a mean or a largest variance.
    """

    problem: Problem = field(repr=False)
    status: Status
    budget: float
    ranks: int
    prior_objective: float | None
    lower_bound: float
    scale: float
    relaxed: Relaxed | None
    design: Design | None
    approximation: Approximation
    warnings: list[str]
    seconds: Seconds
    history: list[tuple[int, float]] = field(repr=False)
    weights: Floats = field(repr=False)
    local_selected: Ints = field(repr=False)
    team: Team = field(default_factory=Team, repr=False)
    gathered: Ints | None = field(default=None, repr=False)
    fit: dict[str, Any] | None = None
    validation: dict[str, Any] | None = None
    scenarios: list[dict[str, Any]] | None = None
    worth: Worth | None = field(default=None, repr=False)
    records: Sequence[FileRecord] = field(default=(), repr=False)
    types: list[str] | None = None
    errors: Errors | None = None

    @property
    def site_range(self) -> range:
        """The sites that this rank holds."""
        return self.team.share(self.problem.model.site_count)

    @property
    def selected(self) -> Ints:
        """All chosen sites, ascending, (sensors,). Safe to read on one rank alone."""
        if self.team.size == 1:
            return self.local_selected
        if self.gathered is None:
            raise ParoedError(
                f"over {MAX_GATHERED:,} sites were chosen, so each rank holds only its own: "
                "read `local_selected`, or `save` the result"
            )
        return self.gathered

    @property
    def type_at(self) -> dict[int, str] | None:
        """The name of the type at each chosen site, if the problem has types."""
        if self.types is None:
            return None
        return dict(zip(self.selected.tolist(), self.types, strict=True))

    def summary(self) -> dict[str, Any]:
        """Return the content of `summary.json`. Numbers that are not finite become None."""
        design = None if self.design is None else asdict(self.design)
        if design is not None:
            # Release 1 stored no bounds, and the other figures apply only to some problems.
            absent = [
                key for key in ("bound", "fewest", "efficiency", "added") if design[key] is None
            ]
            if "bound" in absent:
                absent.append("gain_bound")
            design = {key: value for key, value in design.items() if key not in absent}
        approximation = {
            key: value
            for key, value in asdict(self.approximation).items()
            if value is not None or key not in ("solves", "caveat")
        }
        optional: dict[str, Any] = {
            "fit": self.fit,
            "validation": self.validation,
            "scenarios": self.scenarios,
        }
        optional |= {"existing": self.problem.existing_count or None, "types": self.types}
        optional["errors"] = self.errors and asdict(self.errors)
        files = {"files": [record.as_data() for record in self.records]} if self.records else {}
        return _finite(
            {
                "format": FORMAT,
                "status": self.status,
                "criterion": self.problem.criterion,
                "sites": self.problem.model.site_count,
                "budget": self.budget,
                "ranks": self.ranks,
                "prior_objective": self.prior_objective,
                "lower_bound": self.lower_bound,
                "scale": self.scale,
                "relaxed": None if self.relaxed is None else asdict(self.relaxed),
                "design": design,
                "approximation": approximation,
                "warnings": self.warnings,
                "seconds": asdict(self.seconds),
                "history": self.history,
                **{key: value for key, value in optional.items() if value is not None},
                **files,
            }
        )


def _finite(value: Any) -> Any:
    """Copy nested data with None in place of NaN and infinity, which strict JSON lacks."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, float):
        return float(value) if np.isfinite(value) else None
    return value
