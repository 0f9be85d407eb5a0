"""The curve of gain against budget: the problem solved at other budgets, beside the baselines."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure

from paroed.engine.evaluation import evaluator
from paroed.engine.pipeline import solve
from paroed.engine.simulated import stand_in
from paroed.errors import InputError
from paroed.parallel import Team
from paroed.present.sentences import best_possible, figures
from paroed.problem import Problem
from paroed.report.baselines import baselines_of
from paroed.report.canvas import (
    BLUE,
    CHART,
    GREEN,
    GREY,
    INK,
    ORANGE,
    SpacedTicks,
    add_legend,
    canvas,
    style_chart,
)
from paroed.solution import Evaluation, Solution

MULTIPLES = (0.125, 0.25, 0.5, 0.75, 1.5, 2.0, 3.0)
"""The budgets tried by default, as multiples of the result's own."""

RANDOM_LAYOUTS = 11
"""Random layouts at each budget. The number is odd, so that one of them is the median."""

TOLERANCE = 1e-4
"""The gap that is enough for a point on a curve."""


@dataclass(frozen=True)
class Comparison:
    """The merits of several layouts at one budget.

    A merit is the gain. Without a prior it is the objective, which may be infinite.

    Attributes:
        ours: The merit of the layout that paroed finds, or of its weights if they are not rounded.
        bound: No layout has a better merit than this.
        even: The merit of the evenly spaced layout, or of equal weights; NaN if the regions forbid
            it.
        random: The merits of the random layouts, ascending; empty if the weights are not rounded.
    """

    budget: float
    ours: float
    bound: float
    even: float
    random: Sequence[float]

    @property
    def median(self) -> float | None:
        """The merit of the middle random layout."""
        return self.random[len(self.random) // 2] if self.random else None


def compare_budgets(
    result: Solution, budgets: Sequence[float] | None, progress: Callable[[str], None]
) -> tuple[list[Comparison], list[str]]:
    """Solve at each of `budgets` (None: around the result's own), in this process alone.

    Return the comparisons, the result's own among them, and remarks on budgets that failed.
    """
    problem = stand_in(result.problem, Team())  # avoids simulator runs for each random layout
    each, evaluate = baselines_of(problem), evaluator(problem)
    widest = max(each.values(), key=lambda one: one.most)
    least = min(one.least for one in each.values())

    def evaluate_baseline(budget: float, seed: int | None = None) -> Evaluation:
        """Evaluate a random or else the even layout, in the one type that suits it best."""
        found = []
        for name, one in each.items():
            with suppress(InputError) if name else nullcontext():  # a type may cost too much
                sites = one.even(budget) if seed is None else one.random(budget, seed)
                found.append(evaluate(sites, types=name))
        return min(found, key=lambda one: one.objective, default=Evaluation(np.nan, None))

    if budgets is None:
        nearby = [min(multiple * result.budget, widest.most_repeated) for multiple in MULTIPLES]
        budgets = [round(budget) if _counts_sensors(problem) else budget for budget in nearby]
        budgets = [budget for budget in budgets if budget > 0 and budget >= least]
    tolerance = max(problem.solver.tolerance, TOLERANCE)
    solver = replace(problem.solver, tolerance=tolerance, max_nodes=0, validation=None)
    if result.validation is not None:
        solver = replace(solver, validation=False)
    comparisons, notes = [], []
    for budget in sorted({*budgets, result.budget}):
        progress(f"comparing layouts at the budget {budget:g}")
        try:
            other = problem.with_budget(budget, solver=solver)
            solved = result if budget == result.budget else solve(other)
        except InputError as error:
            notes.append(f"The budget {budget:g} is left out: {error}.")
            continue
        if solved.status not in ("optimal", "bounded"):
            notes.append(f"The solve at the budget {budget:g} ended as {solved.status}.")
        if solved.design is None:
            equal, random = widest.equal_weights(budget), []
            even = (
                Evaluation(np.nan, None)
                if equal is None
                else evaluate(weights=equal[: problem.model.site_count])
            )
        else:
            even = evaluate_baseline(budget)
            random = [evaluate_baseline(budget, seed) for seed in range(RANDOM_LAYOUTS)]
        ours = _merit(figures(solved))
        merits = sorted(map(_merit, random))
        # With robust = "efficiency" the bound is not on the gain, which other layouts may exceed.
        bound = np.nan if _optimises_efficiency(result) else best_possible(solved)
        comparisons.append(Comparison(budget, ours, bound, _merit(even), merits))
    return comparisons, notes


def advantage(result: Solution, comparisons: Sequence[Comparison]) -> str:
    """Return a sentence on how the baselines compare with the result, at its own budget."""
    own = next((at for at in comparisons if at.budget == result.budget), None)
    if _optimises_efficiency(result):
        return "These layouts are chosen for their least efficiency, so others may pass them below."
    if own is None or own.median is None or not figures(result).gain:
        return ""
    return (
        f"With the same budget, evenly spaced sites gain {100 * own.even / own.ours:.3g}% as much "
        f"as this layout, and random ones typically {100 * own.median / own.ours:.3g}%."
    )


def merit_name(result: Solution) -> str:
    """Say what the merits of a `Comparison` are, and which way is better."""
    measure = result.problem.criterion_kind.measure
    if figures(result).gain is None:
        return f"{measure} (lower is better)"
    if merit_unit(result) != 1:
        return f"% of the {measure} removed"
    if result.scenarios and result.problem.robust != "mean":
        return f"least fall in the {measure}"
    return f"fall in the {measure}"


def merit_unit(result: Solution) -> float:
    """Return the merit that a chart shows as 1: 1% of the prior's objective if that applies, else
    1.
    """
    shared = not result.scenarios or result.problem.robust == "mean"
    before = (
        result.prior_objective if not result.problem.criterion_kind.logarithmic and shared else None
    )
    return before / 100 if before else 1.0


def budget_name(problem: Problem) -> str:
    """Return the label for the budget's axis, which says what the budget counts."""
    if problem.has_costs:
        return "budget (total cost)"
    new = "new " if problem.existing_count else ""
    return f"number of {new}sensors" if _counts_sensors(problem) else "budget (sum of the weights)"


def plot_budgets(result: Solution, comparisons: Sequence[Comparison]) -> Figure:
    """Draw the merit against the budget, for the optimised layouts and for the baselines."""
    figure = canvas(*CHART)
    axes, rounded = figure.add_subplot(), result.design is not None
    budgets, unit = [at.budget for at in comparisons], merit_unit(result)

    def curve(name: str) -> np.ma.MaskedArray:
        return np.ma.masked_invalid([getattr(at, name) for at in comparisons]) / unit

    axes.plot(budgets, curve("ours"), "o-", color=BLUE, linewidth=2, label="paroed", zorder=3)
    if curve("bound").count():
        axes.plot(budgets, curve("bound"), ":", color=INK, label="bound on any layout", zorder=4)
    label = "evenly spaced" if rounded else "equal weights"
    axes.plot(budgets, curve("even"), "s--", color=GREEN, markersize=5, label=label)
    if rounded:
        label = f"random: median and range of {RANDOM_LAYOUTS}"
        axes.plot(budgets, curve("median"), "^-", color=GREY, markersize=5, label=label)
        low, high = ([at.random[end] / unit for at in comparisons] for end in (0, -1))
        axes.fill_between(budgets, low, high, color=GREY, alpha=0.2, linewidth=0)
    own = _merit(figures(result)) / unit
    axes.plot(result.budget, own, "o", color=ORANGE, ms=13, mfc="none", mew=2, label="this result")
    if figures(result).gain is None and not result.problem.criterion_kind.logarithmic:
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(SpacedTicks(7, integer=_counts_sensors(result.problem)))
    style_chart(axes, budget_name(result.problem), merit_name(result))
    add_legend(figure, axes, columns=2)
    return figure


def _optimises_efficiency(result: Solution) -> bool:
    return bool(result.scenarios) and result.problem.robust == "efficiency"


def _counts_sensors(problem: Problem) -> bool:
    return not problem.has_costs and problem.rounding != "none"


def _merit(evaluation: Evaluation) -> float:
    return evaluation.objective if evaluation.gain is None else evaluation.gain
