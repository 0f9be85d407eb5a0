"""Assemble a `Solution` from the layout, the relaxed weights and the bounds of a search."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from paroed.engine.routes import Routes, require_readings
from paroed.formulation.covariances.objective import Assessment
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.monitor import Monitor
from paroed.problem import Problem
from paroed.relaxation.certificate import Certificate
from paroed.scenarios.stacked import StackedProblem
from paroed.scenarios.whitening import with_scenarios
from paroed.selection.pools import count_of
from paroed.selection.state import Selection
from paroed.solution import MAX_GATHERED, Design, Evaluation, Relaxed, Seconds, Solution


@dataclass(frozen=True)
class Placement:
    """The result of placing sensors for one budget: the built problem, the search and its times."""

    routes: Routes
    selection: Selection
    seconds: Seconds


def solution_of(problem: Problem, outcome: Placement, monitor: Monitor) -> Solution:
    """Return the `Solution` that reports a placement. Collective."""
    team, routes = monitor.team, outcome.routes
    constraints, whitened = routes.constraints, routes.whitened
    chosen, relaxed = outcome.selection.chosen, outcome.selection.relaxed
    budget = constraints.own_budget
    new = chosen & ~constraints.existing
    sensors = int(team.sum(new.sum()))
    selected = constraints.originals(np.flatnonzero(new))
    size = {"sensors": sensors, "cost": float(constraints.usage(new)[0])}
    weights = chosen * 1.0 if relaxed is None else relaxed.weights
    if problem.existing_count:
        weights = np.where(constraints.existing, 0.0, weights)
    if whitened is None or relaxed is None:
        figures = _search_figures(outcome, size)
    else:
        figures = _relaxation_figures(problem, whitened, relaxed, outcome, size, monitor)
    warnings = [*problem.warnings, *routes.warnings, *constraints.warnings]
    design = figures["design"]
    if design is not None and len(problem.required):
        figures["design"] = replace(design, added=_gain_beyond_required(outcome.selection))
    warnings += layout_warnings(outcome.selection)
    if monitor.interrupted:
        figures["status"] = "interrupted"
    elif relaxed is not None and figures["status"] == "not-certified":
        warnings.append(_gap_warning(problem, monitor, relaxed.gap))
    solution = Solution(
        problem,
        budget=int(budget) if constraints.counted and budget % 1 == 0 else budget,
        ranks=team.size,
        warnings=list(dict.fromkeys(warnings)),
        seconds=outcome.seconds,
        history=monitor.history,
        weights=constraints.per_site(weights),
        local_selected=selected,
        team=team,
        gathered=team.join(selected) if sensors <= MAX_GATHERED else None,
        fit=routes.fit,
        records=problem.records,
        **figures,
    )
    if isinstance(whitened, StackedProblem) and relaxed is not None:
        by_weights = whitened.losses(relaxed.weights)
        losses = by_weights if design is None else whitened.losses(chosen)
        return with_scenarios(solution, whitened.ensemble, losses, by_weights)
    if routes.ensemble is not None and (best := outcome.selection.best) is not None:
        found = [one.evaluate(best.sites) for one in routes.covariances]
        losses = np.array([one.objective if one.gain is None else -one.gain for one in found])
        return with_scenarios(solution, routes.ensemble, losses)
    return solution


def start_of(selection: Selection) -> Assessment | None:
    """Return the figures of the existing sensors alone, if there are any. Collective."""
    constraints = selection.constraints
    return selection.assess(constraints.existing) if constraints.problem.existing_count else None


def _gain_beyond_required(selection: Selection) -> float | None:
    """Return how far the best layout lowers the objective of the required sites alone."""
    required, best = selection.assess(selection.constraints.required), selection.best
    assert best is not None
    fall = required.loss - best.loss if best.by_gain else required.value - best.value
    return max(fall, 0.0) if np.isfinite(fall) else None


def layout_warnings(selection: Selection) -> list[str]:
    """Warn if the best layout leaves budget unused or an unknown undetermined. Collective."""
    constraints, best, warnings = selection.constraints, selection.best, []
    sensors = count_of(constraints, selection.chosen)
    if best is not None and constraints.counted and sensors < constraints.budget:
        warnings.append(
            f"the layout has {sensors - constraints.paid:g} sensors of the "
            f"{constraints.own_budget:g} allowed: "
            "the constraints leave no place for another"
        )
    if best is not None and best.value == np.inf:
        warnings.append("the layout leaves an unknown undetermined, so its objective is infinite")
    return warnings


def _relaxation_figures(
    problem: Problem,
    whitened: WhitenedProblem,
    relaxed: Certificate,
    outcome: Placement,
    size: dict[str, Any],
    monitor: Monitor,
) -> dict[str, Any]:
    """Return the fields of a `Solution` for a solve with a relaxation.

    `size` holds the layout's number of sensors and its cost.
    """
    before = whitened.prior_loss
    if (start := start_of(outcome.selection)) is not None:
        before = start.loss if np.isfinite(start.loss) else None

    def evaluation(loss: float) -> Evaluation:
        gain = None if before is None else max(before - loss, 0.0)
        return Evaluation(whitened.evaluation(loss).objective, gain)

    after, design = evaluation(relaxed.loss), None
    if (found := outcome.selection).best is not None:
        loss, bound, proven = found.loss, found.bound, found.proven
        if loss == np.inf:
            for part in whitened.parts:
                require_readings(part, part.factor.rank)
        best = evaluation(loss if proven else min(bound, loss))
        if not whitened.kind.logarithmic and best.objective < 0:  # no variance is negative
            start_value = None if before is None else whitened.evaluation(before).objective
            best = Evaluation(0.0, start_value)
        design = Design(
            **vars(evaluation(loss)),
            gap=relaxed.gap_of(loss),
            proven_optimal=proven,
            bound=best.objective,
            gain_bound=best.gain,
            **size,
        )
    return {
        "status": "optimal" if relaxed.gap <= problem.solver.tolerance else "not-certified",
        "prior_objective": None if before is None else whitened.evaluation(before).objective,
        "lower_bound": after.objective - relaxed.excess,
        "scale": relaxed.scale,
        "relaxed": Relaxed(after.objective, after.gain, relaxed.gap, monitor.iterations),
        "design": design,
        "approximation": whitened.approximation,
    }


def _search_figures(outcome: Placement, size: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Solution` for a solve without a relaxation.

    The gap is relative to the gain. `size` holds the layout's number of sensors and its cost.
    """
    search, covariances = outcome.selection, outcome.routes.covariances
    objective, best = search.objective, search.best
    assert objective is not None and best is not None
    excess = 0.0 if search.proven else max(best.loss - search.bound, 0.0)
    if not objective.kind.logarithmic:  # no variance is negative
        excess = min(excess, best.value)
    gain = max(-best.loss, 0.0) if objective.proper else None
    before = objective.constant if objective.proper else None
    if (start := start_of(search)) is not None and np.isfinite(start.value):
        fall = start.loss - best.loss if best.by_gain else start.value - best.value
        before, gain = start.value, max(fall, 0.0)
    scale = gain if gain is not None else 1.0 if objective.kind.logarithmic else abs(best.value)
    known = all(one.known for one in covariances)
    bound = best.value - excess if np.isfinite(best.value) else objective.constant + search.bound
    design = Design(
        best.value,
        gain,
        gap=excess / scale if scale and np.isfinite(scale) else np.inf if excess else 0.0,
        proven_optimal=search.proven,
        bound=bound,
        gain_bound=None if gain is None else gain + excess,
        **size,
    )
    if not known:  # The prior's log-determinant is unknown, so only gains can be reported.
        design = replace(design, objective=np.nan, bound=np.nan)
    return {
        "status": "optimal" if search.proven else "bounded",
        "prior_objective": before if known else None,
        "lower_bound": design.bound,
        "scale": scale,
        "relaxed": None,
        "design": design,
        "approximation": max((one.approximation for one in covariances), key=lambda a: a.rank),
    }


def _gap_warning(problem: Problem, monitor: Monitor, gap: float) -> str:
    """Return the warning that says why the relaxed `gap` is above the tolerance."""
    options = problem.solver
    cause = "round-off stopped the solver"
    if monitor.iterations >= options.max_iterations:
        cause = f"solver.max_iterations = {options.max_iterations} was reached"
    elif options.method == "sqp":
        cause = 'sqp made too little progress; lower solver.min_decrease, or use "newton"'
    return f"the relaxed gap is {gap:.1e}, above the tolerance {options.tolerance:g}: {cause}"
