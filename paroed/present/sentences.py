"""Describe a result in sentences that need no knowledge of the method.

A function that returns text gives whole sentences, or "" if it has nothing to say. No function here
is collective.
"""

import math

from paroed.criteria import criterion_kind
from paroed.models.base import as_model
from paroed.present.text import at_least, cell_text, counted, percent, settings_text
from paroed.solution import Design, Evaluation, Relaxed, Solution

MAX_ERROR_RATIO = 1.5
"""The ratio of the cross-validated to the claimed error above which the summary warns."""

_UNFINISHED = {
    "interrupted": "The solve was interrupted: this is the best found so far.",
    "not-certified": "The solver stopped before its bound was tight, so this is not certified.",
}


def figures(result: Solution) -> Design | Relaxed:
    """Return the figures of the layout or, where there is none, of the relaxed weights."""
    found = result.design or result.relaxed
    if found is None:
        raise ValueError("a result has a layout or relaxed weights")
    return found


def best_possible(result: Solution) -> float:
    """Return the certified bound on the gain or, without a prior, on the objective."""
    own, design = figures(result), result.design
    if design is not None and design.proven_optimal:
        return design.objective if design.gain is None else design.gain
    if design is not None and design.bound is not None:
        bound = design.bound if design.gain is None else design.gain_bound
        return math.inf if bound is None else bound
    # Use the gap, because subtracting the bound from the objective would cancel most digits.
    return result.lower_bound if own.gain is None else own.gain + max(own.gap * result.scale, 0.0)


def sure_share(result: Solution) -> float | None:
    """Return the share of the optimum that the result is proven to reach; None if unknown.

    It is the gain over the bound on the gain. Without a prior, and for a criterion that is a
    variance, it is the bound on the objective over the objective.
    """
    own, bound = figures(result), best_possible(result)
    if result.design is not None and result.design.proven_optimal:
        return 1.0
    if _robust_setting(result) == "efficiency":
        return _least_efficiency(result)
    if not math.isfinite(bound):
        return None
    if own.gain is not None:
        return min(own.gain / bound, 1.0) if bound > 0 else 1.0
    ratio = (
        not result.problem.criterion_kind.logarithmic and bound > 0 and math.isfinite(own.objective)
    )
    return min(bound / own.objective, 1.0) if ratio else None


def added_share(result: Solution) -> float | None:
    """Return the proven share of the best possible gain beyond that of the required sites.

    It is None if there are no required sites, or if there is no such bound.
    """
    design = result.design
    if design is None or design.added is None or _robust_setting(result) == "efficiency":
        return None
    bound = best_possible(result)
    room = max(design.objective - bound if design.gain is None else bound - design.gain, 0.0)
    if not math.isfinite(room):
        return None
    return design.added / (design.added + room) if room else 1.0


def verdict(result: Solution) -> str:
    """Say how near the best the result is sure to be, and what that assumes."""
    return " ".join(filter(None, [_optimality_sentence(result), result.approximation.caveat]))


def _optimality_sentence(result: Solution) -> str:
    design, own, share = result.design, figures(result), sure_share(result)
    if design is not None and design.proven_optimal:
        rivals = "of its size " if result.problem.has_target else ""
        return f"This layout is proven optimal: no other {rivals}within the constraints is better."
    subject = "These weights are sure" if design is None else "This layout is sure"
    if share is not None and _robust_setting(result) == "efficiency":
        return (
            f"{subject} to reach at least {at_least(share)} of the best possible in every scenario."
        )
    if (added := added_share(result)) is not None:
        return (
            f"The sensors beside the required ones are sure to add at least {at_least(added)} of "
            "the most that any could."
        )
    if share is not None and own.gain is not None:
        return f"{subject} to reach at least {at_least(share)} of the best possible gain."
    measure, bound = result.problem.criterion_kind.measure, best_possible(result)
    if own.gain is not None or not math.isfinite(own.objective - bound):
        return "There is no bound yet on how much better another layout could be."
    if share is None:
        room = max(own.objective - bound, 0.0)
        return f"{subject} to be within {room:.3g} of the least possible {measure}."
    limit = f"no {measure} below {bound:.7g} is possible"
    return f"{subject} to be at least {at_least(share)} efficient: {limit}."


def headline(result: Solution) -> str:
    """Give the answer in one sentence, with a percentage if the criterion has one."""
    problem, design, own = result.problem, result.design, figures(result)
    sites = counted(problem.model.site_count, "site")
    measure = problem.criterion_kind.measure
    if problem.goal is not None:
        measure += " of the goal"
    if design is None:
        subject = f"A budget of {result.budget:g}, spread over {sites},"
        s = "s"  # the ending of the verb
    else:
        subject = f"{counted(design.sensors, 'sensor')} among {sites}"
        if existing := problem.existing_count:
            subject = f"{counted(design.sensors, 'new sensor')}, beside {existing:,} existing,"
        s = "s" if design.sensors == 1 else ""
    where = {None: "", "mean": ", on average over the scenarios"}.get(
        _robust_setting(result), ", in the hardest scenario"
    )
    if _robust_setting(result) == "efficiency" and (least := _least_efficiency(result)) is not None:
        count = counted(len(result.scenarios or ()), "scenario")
        return f"{subject} keep{s} an efficiency of {at_least(least)} or more in all {count}."
    if own.gain is not None and problem.criterion_kind.logarithmic:
        return f"{subject} give{s} {_bits(own.gain)} of information{where}."
    if own.gain is not None and _robust_setting(result) == "worst":
        return f"{subject} lower{s} the {measure} by {own.gain:.4g} or more in every scenario."
    if own.gain is not None and result.prior_objective:
        share = percent(own.gain / result.prior_objective)
        left = "remaining " if problem.existing_count else ""
        return f"{subject} remove{s} {share} of the {left}{measure}{where}."
    return f"{subject} leave{s} the {measure} at {cell_text(own.objective, 4)}{where}."


def benefit(
    criterion: str, layout: Evaluation, before: float | None, robust: str | None = None
) -> str:
    """Say how much uncertainty a layout removes from the objective `before` any sensor.

    `robust` is the problem's `robust` setting if it has scenarios, and otherwise None.
    """
    kind = criterion_kind(criterion)
    name = kind.full_measure
    which = ""
    if robust == "mean":
        which = "mean "
    elif robust == "worst" and layout.gain is None:
        which = "largest "
    measure = f"The {which}{name} (criterion {criterion})"
    if layout.gain is None:
        if robust == "efficiency" and math.isfinite(layout.objective):
            return f"Each scenario is judged by its {name} (criterion {criterion})."
        if not math.isfinite(layout.objective):
            return f"{measure} is infinite: these sites do not determine every unknown."
        return f"{measure} is {layout.objective:.7g}."
    if robust not in (None, "mean"):
        change = f"{measure} falls by at least {layout.gain:.6g} in every scenario"
    elif before is None or not math.isfinite(layout.objective):
        change = f"{measure} falls by a gain of {layout.gain:.6g}"
    else:
        change = f"{measure} falls from {before:.7g} to {layout.objective:.7g}"
        change += f": a gain of {layout.gain:.6g}"
    if kind.logarithmic:
        return f"{change}, or {_bits(layout.gain)} of information."
    whole = before if robust in (None, "mean") else None
    return f"{change}, or {percent(layout.gain / whole)}." if whole else f"{change}."


def findings(result: Solution) -> list[str]:
    """Return the sentences that follow the `verdict`, the most important first."""
    criterion = result.problem.criterion
    sentences = [
        benefit(criterion, figures(result), result.prior_objective, _robust_setting(result)),
        _required_sentence(result),
        *standard_errors(result),
        _target_sentence(result),
        _low_rank_sentence(result),
        validated(result),
        fitted(result),
        binding(result),
        _UNFINISHED.get(result.status, ""),
    ]
    return [sentence for sentence in sentences if sentence]


def standard_errors(result: Solution) -> list[str]:
    """Give the root-mean-square and the largest standard error, before and after."""
    if (errors := result.errors) is None:
        return []

    def change(before: float | None, after: float) -> str:
        return f"is {after:.4g}" if before is None else f"goes from {before:.4g} to {after:.4g}"

    parts = [
        f"the {name} {change(before, after)}"
        for name, before, after in (
            ("root-mean-square", errors.rms_before, errors.rms),
            ("largest", errors.largest_before, errors.largest),
        )
        if after is not None
    ]
    goal = result.problem.goal
    units = "goal's" if goal is not None and goal.matrix is not None else "field's"
    where = {None: "", "mean": ", over all scenarios"}.get(
        _robust_setting(result), ", in the worst scenario"
    )
    return [f"Standard error in the {units} units{where}: {', and '.join(parts)}."] if parts else []


def _required_sentence(result: Solution) -> str:
    """Say what the other sensors gain beyond the required ones."""
    design, required = result.design, len(result.problem.required)
    if design is None or design.added is None or design.sensors == required:
        return ""
    if _robust_setting(result) == "efficiency" or not math.isfinite(design.objective):
        return ""
    before, others = design.objective + design.added, design.sensors - required
    words = (
        f"With the {counted(required, 'required sensor')} alone it is {before:.7g}, and the "
        f"{f'other {others:,} gain' if others > 1 else 'other one gains'} {design.added:.6g}"
    )
    if result.problem.criterion_kind.logarithmic or not before:
        return f"{words}."
    return f"{words}, or {percent(design.added / before)} of that."


def validated(result: Solution) -> str:
    """Set the cross-validated error beside the model's claim, and name a remedy if they differ."""
    validation, problem = result.validation or {}, result.problem
    if (error := validation.get("error")) is None:
        return ""
    plain = problem.criterion_kind.additive and problem.goal is None
    claimed = validation.get("claimed", figures(result).objective if plain else None)
    words = f"On unseen data, expect a total squared error of {error:.4g} (by cross-validation)"
    if not claimed:
        return f"{words}."
    if error <= MAX_ERROR_RATIO * claimed:
        return f"{words}; the model claims {claimed:.4g}."
    remedy = 'Set model.shrinkage = "auto", or give a longer history.'
    if as_model(problem.model).shrinkage:
        remedy = "Give a longer history, or raise model.shrinkage or noise.variance."
    return (
        f"{words}. That is {error / claimed:.3g} times the {claimed:.4g} that the model claims, "
        f"so its error figures are too hopeful. {remedy}"
    )


def fitted(result: Solution) -> str:
    """List what was fitted to past measurements."""
    if not result.fit:
        return ""
    model = result.problem.model
    unit = {"length": " km"} if getattr(model.sites, "geographic", False) else {}

    def digits(value: float | list[float]) -> str:
        return (
            " by ".join(map(digits, value)) if isinstance(value, list | tuple) else f"{value:.4g}"
        )

    parts = (f"{key} {digits(value)}{unit.get(key, '')}" for key, value in result.fit.items())
    data = "past measurements" if as_model(model).survey is None else "survey"
    return f"Fitted to the {data}: {', '.join(parts)}."


def binding(result: Solution) -> str:
    """Say which scenario decides the robust figure or, under a mean, which is served worst."""
    scenarios = result.scenarios or []
    if len(scenarios) < 2:
        return ""
    binds = [number for number, one in enumerate(scenarios) if one.get("binds")]
    if len(binds) > 1:
        shown = ", ".join(map(str, binds[:8])) + (", ..." if len(binds) > 8 else "")
        return f"Scenarios {shown} bind: they tie for the worst."
    number = hardest(result)
    one = scenarios[number]
    words = f"S{scenario_name(result, number)[1:]} {'binds' if binds else 'is served worst'}"
    if one.get("efficiency") is None:
        return f"{words}."
    return f"{words}, with at least {at_least(one['efficiency'])} of its own best."


def scenario_name(result: Solution, number: int) -> str:
    """Name a scenario by its number and its values."""
    values = (result.scenarios or [])[number]["values"]
    return f"scenario {number} ({settings_text(values)})" if values else f"scenario {number}"


def hardest(result: Solution) -> int:
    """Return the number of a scenario that binds, or else of the least efficient that can occur."""
    ranks = [
        (not one.get("binds"), one.get("probability") == 0, one.get("efficiency") or 0.0)
        for one in result.scenarios or ()
    ]
    return ranks.index(min(ranks))


def _target_sentence(result: Solution) -> str:
    """Say whether the target was reached, and whether fewer sensors could reach it."""
    problem, design = result.problem, result.design
    if not problem.has_target or design is None:
        return ""
    by_cost = result.problem.has_costs

    def size(amount: float) -> str:
        if by_cost:
            return f"a cost of {amount:g}"
        return counted(amount, "new sensor" if problem.existing_count else "sensor")

    own, less = (design.cost, "less") if by_cost else (design.sensors, "fewer")
    if problem.target_error is None:
        target = percent(problem.target or 0)
        wanted = (problem.target or 0) * (result.prior_objective or 0)
        missed = design.gain is not None and design.gain < wanted * (1 - 1e-9)
    else:
        errors, mean = result.errors, problem.criterion_kind.additive
        target = f"a {'root-mean-square' if mean else 'largest'} error of {problem.target_error:g}"
        error = errors and (errors.rms if mean else errors.largest)
        missed = result.status == "interrupted" and not (error or math.inf) <= problem.target_error
    # Under a worst-case criterion, the gain and the prior's objective may belong to different
    # scenarios, so their ratio does not show that the target was missed.
    if missed and (
        not result.scenarios or problem.robust == "mean" or result.status == "interrupted"
    ):
        return f"The target of {target} has not been reached."
    words = f"The target of {target} is reached with {size(own)}"
    if design.fewest is None:
        return f"{words}."
    if design.fewest >= own:
        return f"{words}, and it is proven that no {less} can reach it."
    return f"{words}; no layout reaches it with {less} than {design.fewest:g}."


def _low_rank_sentence(result: Solution) -> str:
    """Explain a gain that is small because no site observes most of the field's modes."""
    problem, rank, before = result.problem, result.approximation.rank, result.prior_objective
    field, gain = problem.model.field, result.relaxed and result.relaxed.gain
    if not problem.criterion_kind.additive or problem.goal is not None or field is None or not gain:
        return ""
    if (
        problem.existing_count
        or before is None
        or 10 * gain > before
        or 2 * rank > field.count
        or result.scenarios
    ):
        return ""
    return (
        f"Even all sites together see at most {rank:,} of the field's {field.count:,} "
        "independent patterns."
    )


def _robust_setting(result: Solution) -> str | None:
    """Return the problem's `robust` setting, or None if there are no scenarios."""
    return result.problem.robust if result.scenarios else None


def _least_efficiency(result: Solution) -> float | None:
    known = [one["efficiency"] for one in result.scenarios or () if one["efficiency"] is not None]
    return min(known, default=None)


def _bits(gain: float) -> str:
    """Format a fall in the log-determinant as the information gained, in bits."""
    return f"{gain / (2 * math.log(2)):.4g} bits"
