"""Experiments 8 to 11: how the design depends on the wind, the diffusivity and the order."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from paroed.engine.evaluation import evaluator
from paroed.models import Lidar
from paroed.present.tables import Table
from paroed.report.multiples import plot_designs
from paroed.solution import Solution
from paroed.study.lab import (
    PAPER_ROUTE,
    ExperimentOutput,
    Keys,
    Lab,
    gain_of,
    listed,
    relaxed_of,
    sized,
    varying,
)
from paroed.study.orders import OPTIMUM, optimum, relaxed_panel

_COLUMN_NOTES = (
    "The upwind share is the part of the weight on beams that point into the wind. The widest "
    "unwatched arc is the largest angle between neighbouring sectors of the rounded layout, so a "
    "layout that spreads out has a small one. The last column judges the weights with the "
    "converged kernel, as a share of the gain of its own optimum."
)


def wind_and_diffusion(lab: Lab) -> ExperimentOutput:
    """Experiment 8: the relaxed optimum for three pairs of wind speed and diffusivity."""
    cases = [(0.1, 0.1), (0.1, 1.0), (1.0, 1.0)]
    models = [{"model.velocity": [speed, 0.0], "model.diffusivity": mu} for speed, mu in cases]
    names = [f"c₁ = {speed:g}, μ = {mu:g}" for speed, mu in cases]
    converged = lab.sweep("cases-converged", models, {"model.order": "auto"})
    routes = {"p = 3": lab.sweep("cases", models), "converged": converged}
    words = "The relaxed optimum with the paper's p = 3, and with the converged kernel."
    return _compare(words, names, routes, converged)


def large_diffusivity(lab: Lab) -> ExperimentOutput:
    """Experiment 9: the relaxed optimum against equal weights, as the diffusivity grows."""
    values, panels, rows = (5.0, 7.0, 8.0, 10.0), [], []
    results = lab.sweep("diffusivity", varying("model.diffusivity", values))
    for mu, result in zip(values, results, strict=True):
        weights, gain = result.weights, gain_of(result.relaxed)
        equal = np.full(len(weights), result.budget / len(weights))
        loss = gain - gain_of(evaluator(result.problem)(weights=equal))
        panels.append(relaxed_panel(f"μ = {mu:g}", result))
        rows.append((mu, *optimum(result), loss, loss / gain))
    header = ["μ", *OPTIMUM, "loss of equal weights", "that loss over the gain"]
    words = (
        "The relaxed optimum as diffusion grows. The last columns give what equal weights on all "
        "sectors lose: a solver whose absolute tolerance is above that cannot tell them from "
        "the optimum."
    )
    return ExperimentOutput(words, plot_designs(panels, len(values)), Table(header, rows))


def wind_speed(lab: Lab) -> ExperimentOutput:
    """Experiment 10: the designs in a diagonal wind of increasing speed."""
    speeds = (0.1, 0.5, 1.0)
    values = varying("model.velocity", [[speed, speed] for speed in speeds])
    fixed = {**sized(lab.sizes.large), "model.diffusivity": 0.1}
    converged = lab.sweep("speeds-converged", values, {**fixed, "model.order": "auto"})
    routes = {**_both_routes(lab, "speeds", values, fixed), "converged": converged}
    words = (
        f"A diagonal wind at μ = 0.1 and size {lab.sizes.large}: the published SQP and the exact "
        "optimum at p = 3, then the optimum with the converged kernel."
    )
    return _compare(words, [f"c₁ = c₂ = {speed:g}" for speed in speeds], routes, converged)


def truncation(lab: Lab) -> ExperimentOutput:
    """Experiment 11: the designs in a strong wind, as the series gets more terms."""
    orders = (3, 5, 10, "auto")
    fixed = {**sized(lab.sizes.large), "model.diffusivity": 0.1, "model.velocity": [1.0, 1.0]}
    routes = _both_routes(lab, "truncation", varying("model.order", orders), fixed)
    names = ["converged" if order == "auto" else f"p = {order}" for order in orders]
    words = (
        f"A wind of (1, 1) at μ = 0.1 and size {lab.sizes.large}, as the series grows: the "
        "published SQP, and the exact optimum."
    )
    return _compare(words, names, routes, [routes["exact"][-1]] * len(orders))


def upwind_share(result: Solution) -> float:
    """Return the share of the relaxed weight on the sectors that point into the wind."""
    model = cast(Lidar, result.problem.model)
    along = model.sites.at(np.arange(model.sectors)) @ np.array(model.velocity)
    # A beam across the wind counts half.
    return float(result.weights @ (1 - np.sign(along.round(12))) / (2 * result.weights.sum()))


def widest_arc(result: Solution) -> float:
    """Return the largest angle between neighbouring chosen sectors, in degrees."""
    count, chosen = result.problem.model.site_count, result.selected
    return float(np.diff(chosen, append=chosen[0] + count).max() * 360 / count)


def _both_routes(
    lab: Lab, name: str, values: Sequence[Keys], fixed: Keys
) -> dict[str, list[Solution]]:
    return {
        "SQP": lab.sweep(f"{name}-sqp", values, {**fixed, **PAPER_ROUTE}),
        "exact": lab.sweep(name, values, fixed),
    }


def _compare(
    words: str,
    names: Sequence[str],
    routes: Mapping[str, Sequence[Solution]],
    converged: Sequence[Solution],
) -> ExperimentOutput:
    """Draw a row of cases for each route, and judge each case against its `converged` optimum."""
    evaluators = {truth: evaluator(truth.problem) for truth in dict.fromkeys(converged)}
    panels, rows = [], []
    for route, results in routes.items():
        for name, result, truth in zip(names, results, converged, strict=True):
            share = gain_of(evaluators[truth](weights=result.weights)) / gain_of(truth.relaxed)
            used = int(np.count_nonzero(result.weights > 0.01))
            shape = (listed(result.selected), used, upwind_share(result), widest_arc(result))
            panels.append(relaxed_panel(f"{name}; {route}", result))
            rows.append(
                (route, name, relaxed_of(result).gain, result.approximation.error, *shape, share)
            )
    header = ["route", "case", "gain in its own model", "interpolation error", "rounded sectors"]
    header += ["weights above 0.01", "upwind share", "widest unwatched arc (°)"]
    table = Table([*header, "share of the converged gain"], rows)
    return ExperimentOutput(f"{words} {_COLUMN_NOTES}", plot_designs(panels, len(names)), table)
