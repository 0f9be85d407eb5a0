"""Experiments 5 to 7: the time and the integrality gap as the problem grows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from paroed.engine.evaluation import evaluator
from paroed.present.tables import Table
from paroed.report.canvas import MARKERS, SERIES, add_legend, canvas, style_chart
from paroed.solution import Solution
from paroed.study.ipopt import IpoptRun, ipopt_installed, solve_with_ipopt
from paroed.study.lab import (
    CONSTANTS,
    ExperimentOutput,
    Lab,
    dense_rows,
    gain_of,
    relaxed_of,
    sized,
)

IPOPT_SECONDS = 300.0
"""The time limit of each run of Ipopt."""

FLOOR = 1e-7
"""Gaps are drawn no lower than this, which is about what the optima are certified to."""

Curves = Mapping[str, Sequence[float]]


def times(lab: Lab) -> ExperimentOutput:
    """Experiment 5: the time to solve against the size, for SQP, Newton's method and Ipopt."""
    exact, sizes = _exact_results(lab), lab.sizes.growing
    curves = {f"SQP, {name}": _seconds(results) for name, results in _sqp_results(lab).items()}
    curves["newton, exact F"] = _seconds(exact)
    words = (
        "Seconds from the problem to the rounded design. SQP stops on the paper's ε; newton, "
        "paroed's default, on a certified gap of 1e-6."
    )
    extra: dict[str, Sequence[Any]] = {}
    if ipopt_installed():
        runs = [_run_ipopt(result) for result in exact[: sizes.index(lab.sizes.dense) + 1]]
        blanks = [math.nan] * (len(sizes) - len(runs))
        curves["Ipopt, dense F"] = [run.seconds for run in runs] + blanks
        extra["newton's gain"] = [relaxed_of(result).gain for result in exact]
        extra["Ipopt's gain"] = [run.gain for run in runs] + blanks
        extra["Ipopt was cut off"] = [*(run.cut_off for run in runs), *blanks]
        words += (
            " Ipopt gets analytic derivatives on the dense F, and stops on the same gap as newton."
            " Its time leaves out building F and rounding."
        )
    else:
        words += " Ipopt is left out, since casadi is not installed (pip install casadi)."
    return ExperimentOutput(
        words, _plot(sizes, curves, "seconds"), _table(sizes, {**curves, **extra})
    )


def gap_full(lab: Lab) -> ExperimentOutput:
    """Experiment 6: the integrality gap against the size, evaluated with the exact kernel."""
    exact = _exact_results(lab)
    evaluators = [evaluator(result.problem) for result in exact]
    curves = {
        name: [
            abs(gain_of(best.relaxed) - gain_of(evaluate(result.selected)))
            for result, best, evaluate in zip(results, exact, evaluators, strict=True)
        ]
        for name, results in {**_sqp_results(lab), "exact F": exact}.items()
    }
    words = (
        "How far SQP's layout, after sum-up rounding, is from the true relaxed optimum, with both "
        "judged by the exact kernel. The last curve rounds that optimum itself."
    )
    optimum = {"optimal gain": [relaxed_of(result).gain for result in exact]}
    return _gap_output(lab, words, curves, "integrality gap, full F", optimum)


def gap_low_rank(lab: Lab) -> ExperimentOutput:
    """Experiment 7: the integrality gap against the size, under the interpolated kernel."""
    published = _sqp_results(lab)
    curves = {
        name: [abs(gain_of(result.relaxed) - gain_of(result.design)) for result in results]
        for name, results in published.items()
    }
    nodes = {
        f"nodes an axis, {name}": [max(result.approximation.nodes or [0]) for result in results]
        for name, results in published.items()
    }
    words = "What sum-up rounding changes in SQP's own objective, that of the interpolated kernel."
    return _gap_output(lab, words, curves, "integrality gap, low-rank F", nodes)


def _exact_results(lab: Lab) -> list[Solution]:
    return lab.sweep("sizes", [sized(size) for size in lab.sizes.growing])


def _sqp_results(lab: Lab) -> dict[str, list[Solution]]:
    values = [{**sized(size), "chebyshev.c": c} for size in lab.sizes.growing for c in CONSTANTS]
    results = lab.sweep("sizes-sqp", values, {"solver.method": "sqp"})
    return {f"c = {c}": results[at :: len(CONSTANTS)] for at, c in enumerate(CONSTANTS)}


def _seconds(results: Sequence[Solution]) -> list[float]:
    return [result.seconds.total for result in results]


def _run_ipopt(result: Solution) -> IpoptRun:
    problem = result.problem
    rows = dense_rows(problem.model) / np.sqrt(np.asarray(problem.noise))  # the prior is 1
    return solve_with_ipopt(
        rows, result.budget, gap=problem.solver.tolerance, time_limit=IPOPT_SECONDS
    )


def _gap_output(
    lab: Lab, words: str, curves: Curves, label: str, extra: Mapping[str, Any]
) -> ExperimentOutput:
    drawn = {name: np.maximum(gaps, FLOOR).tolist() for name, gaps in curves.items()}
    words += f" A gap under {FLOOR:g} is drawn at {FLOOR:g}."
    sizes = lab.sizes.growing
    return ExperimentOutput(words, _plot(sizes, drawn, label), _table(sizes, {**curves, **extra}))


def _table(sizes: Sequence[int], columns: Mapping[str, Sequence[Any]]) -> Table:
    return Table(["n", *columns], list(zip(sizes, *columns.values(), strict=True)))


def _plot(sizes: Sequence[int], curves: Curves, label: str) -> Figure:
    figure = canvas(7.5, 4.6)
    axes = figure.add_subplot(xscale="log", yscale="log")
    for number, (name, values) in enumerate(curves.items()):
        # Hollow markers of falling size stay visible where curves coincide.
        look = f"{MARKERS[number]}-"
        axes.plot(
            sizes, values, look, color=SERIES[number], ms=12 - 1.5 * number, mfc="none", label=name
        )
    axes.set_xticks(sizes, list(map(str, sizes)))
    axes.xaxis.set_minor_locator(NullLocator())
    style_chart(axes, "n (sectors, radii, and cells along a side)", label)
    add_legend(figure, axes, columns=3 if len(curves) > 5 else 5)
    return figure
