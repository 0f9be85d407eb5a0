"""What a solve returns."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.errors import ParoedError
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.record import FileRecord

FORMAT = 1
"""The version of the result folder."""

MAX_GATHERED = 1_000_000
"""The most chosen sites that every rank keeps a whole list of."""


@dataclass(frozen=True)
class Evaluation:
    """A layout's objective and gain, in the criterion's true units. No prior means no gain."""

    objective: float
    gain: float | None


@dataclass(frozen=True)
class Relaxed(Evaluation):
    """The fractional weights' objective and gain, their unit-free gap, and the steps taken."""

    gap: float
    iterations: int


@dataclass(frozen=True)
class Design(Evaluation):
    """The layout's objective and gain, its unit-free gap, its size and its total cost.

    Attributes:
        proven_optimal: Whether no layout within the constraints is better.
        bound: No layout has a lower objective. None in what release 1 stored.
        gain_bound: The same as a gain: no layout gains more.
        fewest: With a target, no fewer sensors (or no less cost) can reach it.
        efficiency: With scenarios, the least of their efficiencies.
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
    """Standard errors in the field's units, before and after the layout is read.

    They are the root mean square over what is judged, and the largest. None stands for one that is
    infinite or was not computed. Under scenarios each is that of the mean objective or, unless
    `robust` is "mean", that of the scenario where it is largest.
    """

    rms_before: float | None
    rms: float | None
    largest_before: float | None
    largest: float | None


@dataclass(frozen=True, eq=False)
class Worth:
    """What each sensor is worth, in the objective's units. Whole on every rank.

    Each array is (rows,): the chosen sites in the order of installation, then the best of the
    others. NaN marks a figure that does not apply to a row.

    Attributes:
        order: When to install a chosen site, from 1.
        loss_if_removed: How far the objective rises without that sensor.
        gain_if_added: How far it falls with one more sensor at an unchosen site.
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

    `nodes` is the Chebyshev nodes on each axis of the sites, if any; `rank` the directions kept;
    `error` the relative root-mean-square error of F; `order` the LIDAR series' order, if any.
    `solves` counts the calls of a simulator that this run made. `caveat` says what the bound for
    the true model assumes, if anything.
    """

    nodes: list[int] | None
    rank: int
    error: float
    order: int | None = None
    solves: int | None = None
    caveat: str | None = None


@dataclass(frozen=True)
class Seconds:
    """Wall time in seconds, from reading the input to the rounded design."""

    setup: float
    relax: float
    round: float
    total: float


@dataclass(frozen=True)
class Progress:
    """A report from a running solve.

    `phase` is "setup", "relax" or "round". `gap` is the relaxed gap, where it is known.
    `solves` counts the calls of a simulator so far, while they are being made.
    """

    phase: str
    iteration: int
    gap: float | None
    seconds: float
    solves: int | None = None


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """Enough to resume a solve on any number of ranks.

    `weights` is this rank's share of the sites, (local sites,). `state` holds small arrays that
    are the same on every rank.
    """

    weights: Floats
    state: Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Solution:
    """A sensor layout with its certificate.

    Attributes:
        problem: What was solved.
        status: "optimal" if the relaxed gap met the tolerance, else "interrupted" (a signal or
            the time limit) or "not-certified". With no relaxation, a finished search is
            "optimal" if its layout is proven and "bounded" if not.
        budget: The number of sensors allowed, or their total cost.
        ranks: The number of ranks that solved it.
        prior_objective: The objective with no sensors but the existing ones; None if infinite.
        lower_bound: No design, relaxed or binary, has a lower objective.
        scale: What gaps are relative to, in the objective's units.
        relaxed: None where the relaxation was not solved. `weights` are then the layout's.
        design: None with `rounding = "none"`.
        history: (iteration, gap) pairs of the relaxed solve.
        weights: The relaxed weights of the sites in `site_range`: all of them on one rank.
        local_selected: The chosen sites within `site_range`, ascending.
        fit: What was fitted to past measurements, by name.
        validation: For snapshots, the total squared `error` to expect on unseen fields.
        scenarios: For each, its `values`, `probability`, `gain`, `best_gain` and `efficiency`.
        worth: What each sensor is worth, where there are few enough to list.
        types: The name of the type at each of `selected`, if the problem has types.
        errors: For a criterion that is a mean or a largest variance, the standard errors.
        records: How each of the problem's files was read.
    """

    problem: Problem = field(repr=False)
    status: str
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
            # Release 1 stored no bounds, and the others belong to some problems alone.
            absent = [
                key for key in ("bound", "fewest", "efficiency", "added") if design[key] is None
            ]
            absent += ["gain_bound"] * ("bound" in absent)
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
    """Copy nested data as strict JSON can hold it."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, float):
        return float(value) if np.isfinite(value) else None
    return value
