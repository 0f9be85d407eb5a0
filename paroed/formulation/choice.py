"""The rules that decide whether a problem is solved on rows or on covariances.

On rows, the model is a low-rank factor with independent noise. The cost grows as the rank cubed.
This form supports every criterion, many sensors, very precise sensors and the convex relaxation.

On covariances, the model is the covariance of the readings. The cost grows as sites × sensors²,
whatever the rank and the noise. This form supports the criteria that have a `GainAlgebra`.

Some models learn their rank only while their rows are built, and then raise `RankTooHigh`. The form
"rows" falls back to covariances if that happens, and "only rows" lets the error propagate.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar

import numpy as np

from paroed.constraints import Constraints
from paroed.errors import RankTooHigh
from paroed.formulation.rows.linear_model import LinearGaussianModel
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.models.base import MAX_RANK, as_model
from paroed.problem import Problem
from paroed.processes.noise import correlated

Form = Literal["rows", "only rows", "covariances"]

T = TypeVar("T")

FEW_READINGS = 1000
"""The most readings in a layout for which covariances are preferred when rows are possible too."""

FEW_SITES = 150
"""Up to this many sites, a model that is given by covariances is cheap to relax as well."""

HIGH_RANK = 1000
"""Above this rank the relaxation takes longer than the search on covariances."""

RANK_PER_READING = 2
"""With a rank above this many times a layout's readings, the relaxation's bound is weak."""

MAX_COLUMN_ENTRIES = 3e7
"""The most entries in a layout's covariance columns, for a problem that also has rows."""

SPECTRAL_SITES = 400
"""With more sites, relaxing the largest eigenvalue of a kernel's field takes over ten seconds."""

SPECTRAL_SENSORS = 100
"""The most sensors chosen on covariances for the largest eigenvalue. A move costs O(sensors⁴)."""

MAX_SCENARIOS = 12
"""The most scenarios that are kept in both forms."""


def form_of_model(problem: Problem, sensors: int = 0, *, high_rank: bool = False) -> Form:
    """Return the form in which to build the model itself, for the readings of `sensors` sites.

    `high_rank` says that its rows have been found too costly already.
    """
    model = as_model(problem.model)
    if not model.has_rows or (high_rank and model.process_source is not None):
        return "covariances"
    return "covariances" if _is_large(problem) and sensors <= MAX_RANK else "rows"


def form_for_evaluation(problem: Problem, sensors: int = 0) -> Form:
    """Return the form in which to compute the objective of a layout of that many `sensors`."""
    if _is_spectral(problem):
        return "covariances"
    if not problem.criterion_kind.has_covariance_form:
        return "only rows"
    return "covariances" if correlated(problem) else form_of_model(problem, sensors)


def form_for_solve(problem: Problem, scenarios: Sequence[Problem] = ()) -> Form:
    """Return the form that a solve tries first. `scenarios` are the problem's own, if it has any.

    A solve that starts on covariances switches to rows unless `stays_on_covariances` is true. One
    that starts on rows switches to covariances if there are no rows or `rank_is_too_high` is true.
    """
    if relaxation_needed_by(problem):
        return "only rows"
    if problem.model.site_count <= FEW_SITES:
        return "rows"
    return "rows" if all(map(starts_from_rows, scenarios or [problem])) else "covariances"


def build_in(
    form: Form, problem: Problem, rows: Callable[[], T], covariances: Callable[[], T]
) -> T:
    """Call `rows` or `covariances` as `form` says, falling back if the rank is too high."""
    if form == "covariances":
        return covariances()
    try:
        return rows()
    except RankTooHigh:
        if form == "only rows" or as_model(problem.model).process_source is None:
            raise
    return covariances()


def relaxation_needed_by(problem: Problem) -> str | None:
    """Return the setting, if any, that requires the relaxation and therefore rows."""
    if not problem.criterion_kind.has_covariance_form and not _is_spectral(problem):
        return f'design.criterion = "{problem.criterion}"'
    if problem.rounding != "exchange":
        return f'design.rounding = "{problem.rounding}"'
    if problem.solver.method == "sqp":
        return 'solver.method = "sqp"'
    return None


def has_own_rows(problem: Problem) -> bool:
    """Tell whether the model gives rows and the noise is independent, whatever the size."""
    return as_model(problem.model).has_rows and not correlated(problem)


def starts_from_rows(problem: Problem) -> bool:
    """Tell whether the problem has its own rows, and is not too large to try them first."""
    return has_own_rows(problem) and not _is_large(problem)


def can_derive_rows(problem: Problem) -> bool:
    """Tell whether a problem with no rows of its own may get some by factoring its covariance."""
    model = as_model(problem.model)
    if correlated(problem) or not model.reads_field:  # The rows found are those of the field.
        return False
    return max(model.site_count, model.unknowns) <= MAX_RANK


def has_few_readings(constraints: Constraints, depth: int) -> bool:
    """Tell whether layouts with `depth` readings a site suit covariances. Collective."""
    few_required = _required_readings(constraints, depth) <= MAX_RANK
    return few_required and _expected_readings(constraints, depth) <= FEW_READINGS


def stays_on_covariances(problem: Problem, constraints: Constraints, depth: int) -> bool:
    """Tell whether a problem that was built on covariances is solved there. Collective.

    Rows that come from factoring a covariance have about as high a rank as there are sites.
    """
    high_rank = not has_own_rows(problem) and problem.model.site_count > 1.5 * HIGH_RANK
    return has_few_readings(constraints, depth) or high_rank


def has_low_rank(model: LinearGaussianModel) -> bool:
    """Tell whether the model's rows are cheap to work with at any budget."""
    return model.low_rank.factor.rank <= HIGH_RANK


def rank_is_too_high(
    problem: Problem, model: LinearGaussianModel, constraints: Constraints
) -> bool:
    """Tell whether covariances should be used although the rows could be built. Collective."""
    if relaxation_needed_by(problem) or not model.informed or has_low_rank(model):
        return False
    factor = model.low_rank.factor
    readings = _expected_readings(constraints, factor.depth)
    return has_few_readings(constraints, factor.depth) and factor.rank > RANK_PER_READING * readings


def search_on_covariances(problem: Problem, parts: Sequence[WhitenedProblem]) -> bool:
    """Tell whether a problem on rows, with these `parts`, gets covariances too. Collective.

    With fewer readings than the rank, the bounds on covariances are tighter than the relaxation's.
    """
    if not problem.criterion_kind.has_covariance_form or problem.rounding != "exchange":
        return False
    constraints, depth = parts[0].constraints, parts[0].factor.depth
    if not all(part.factor.depth == depth and part.criterion.prior for part in parts):
        return False
    readings = _expected_readings(constraints, depth)
    rank = max(part.factor.rank for part in parts)
    # With more required readings than the rank, rows store them more compactly.
    if (required := _required_readings(constraints, depth)) >= rank:
        return False
    entries = len(parts) * (readings + required) * depth * constraints.total
    affordable = len(parts) <= MAX_SCENARIOS and entries <= MAX_COLUMN_ENTRIES
    return affordable and 0 < readings < min(rank, FEW_READINGS)


def _is_spectral(problem: Problem) -> bool:
    """Tell whether the problem is criterion E on a kernel's field, with few sensors, many sites."""
    model = as_model(problem.model)
    if not problem.criterion_kind.spectral or model.process_source != "field" or model.has_rows:
        return False
    if problem.scenarios or np.asarray(problem.max_per_site).max() > 1 or problem.has_target:
        return False
    sensors = problem.budget if problem.fraction is None else problem.fraction * model.site_count
    if problem.costs is not None and problem.fraction is None:
        sensors = int((np.cumsum(np.sort(problem.costs[:])) <= problem.budget).sum())
    few = (sensors or 0) + problem.existing_count <= SPECTRAL_SENSORS
    return few and model.site_count > SPECTRAL_SITES


def _is_large(problem: Problem) -> bool:
    """Tell whether the rank may be too high for rows, and covariances can take the rows' place."""
    model = as_model(problem.model)
    # Measured fields have the full rank, so there is no need to decompose them to learn it.
    limit = MAX_RANK if model.past_fields is None else min(HIGH_RANK, MAX_RANK)
    if model.process_source is None or (model.rank_bound or 0) <= limit:
        return False
    prior: Any = problem.prior  # covariances need every variance finite
    return bool(np.isfinite(prior[:]).all()) if hasattr(prior, "__getitem__") else prior != math.inf


def _required_readings(constraints: Constraints, depth: int) -> int:
    return depth * int(constraints.team.sum(np.count_nonzero(constraints.required)))


def _expected_readings(constraints: Constraints, depth: int) -> float:
    """Estimate how many readings will be chosen, if chosen sites cost half the average."""
    budget = float(constraints.slack[0])
    if constraints.counted:
        return budget * depth
    count = constraints.team.sum(np.count_nonzero(constraints.free))
    share = 2 * budget / (constraints.usage(constraints.free)[0] or 1)
    return float(depth * count * min(share, 1))
