"""Experiments 1 to 4: the default problem with the series cut at p = 1, 2 and 3."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from paroed.arrays import Floats
from paroed.engine.evaluation import evaluator
from paroed.engine.posterior import infer, simulate
from paroed.models import Lidar
from paroed.models.advection import Advection
from paroed.parallel import Team
from paroed.present.tables import Table
from paroed.report import maps
from paroed.report.canvas import canvas
from paroed.report.designs import DesignView
from paroed.report.multiples import Panel, plot_designs
from paroed.report.thin import thin
from paroed.solution import Solution
from paroed.study.lab import (
    PAPER_ROUTE,
    ExperimentOutput,
    Lab,
    gain_of,
    listed,
    relaxed_of,
    varying,
)

ORDERS = (1, 2, 3)
BY_ORDER = varying("model.order", ORDERS)
OPTIMUM = ("gain", "certified gap", "fractional weights", "sectors above ½")

INTEGRALITY_TOLERANCE = 1e-3
"""A weight this near to 0 or 1 does not count as fractional."""


def optimum(result: Solution) -> tuple[float, float, int, str]:
    """Return the figures of a relaxed optimum that `OPTIMUM` names."""
    weights, above = result.weights, listed(np.flatnonzero(result.weights > 0.5))
    fractional = int(np.count_nonzero(np.minimum(weights, 1 - weights) > INTEGRALITY_TOLERANCE))
    return gain_of(result.relaxed), relaxed_of(result).gap, fractional, above


def relaxed_panel(title: str, result: Solution) -> Panel:
    """Return the panel of a result's relaxed weights, without its sensors."""
    return title, DesignView.of(replace(result, design=None))


def relaxed(lab: Lab) -> ExperimentOutput:
    """Experiment 1: the relaxed optimum with the exact kernel, at each order p."""
    results = lab.sweep("orders", BY_ORDER)
    header = ["p", *OPTIMUM, "asymmetry"]
    rows = [
        (order, *optimum(result), np.abs(result.weights - result.weights[::-1]).max())
        for order, result in zip(ORDERS, results, strict=True)
    ]
    words = (
        "The relaxed optimum with the exact kernel: 30 sectors, 6 sensors, a wind of (0.1, 0) and "
        "μ = 1. The asymmetry is the largest difference between the weights of two sectors that "
        "mirror each other in the x axis."
    )
    return ExperimentOutput(
        words, plot_designs(_relaxed_panels(results), len(ORDERS)), Table(header, rows)
    )


def low_rank(lab: Lab) -> ExperimentOutput:
    """Experiment 2: the published SQP on the interpolated kernel, against the exact optimum."""
    results, rows = lab.sweep("orders-sqp", BY_ORDER, PAPER_ROUTE), []
    for order, result, exact in zip(ORDERS, results, lab.sweep("orders", BY_ORDER), strict=True):
        true_gain = gain_of(evaluator(exact.problem)(weights=result.weights))
        nodes, error = result.approximation.nodes or [0], result.approximation.error
        loss = gain_of(exact.relaxed) - true_gain
        change = np.abs(result.weights - exact.weights).max()
        rows.append(
            (order, nodes[0], error, relaxed_of(result).iterations, true_gain, loss, change)
        )
    header = ["p", "nodes an axis", "error of F", "iterations", "gain with the full F"]
    header += ["loss to the optimum", "largest change in a weight"]
    words = (
        "The same problems by the published SQP on the interpolated kernel, with "
        f"c = {PAPER_ROUTE['chebyshev.c']} and ε = 0.001, judged with the exact kernel."
    )
    return ExperimentOutput(
        words, plot_designs(_relaxed_panels(results), len(ORDERS)), Table(header, rows)
    )


def rounding(lab: Lab) -> ExperimentOutput:
    """Experiment 3: the layouts from sum-up rounding and from exchange."""
    exchanged = lab.sweep("orders-exchange", BY_ORDER, {"design.rounding": "exchange"})
    panels, rows = [], []
    for name, results in (("sum-up", lab.sweep("orders", BY_ORDER)), ("exchange", exchanged)):
        for order, result in zip(ORDERS, results, strict=True):
            gain, proven = gain_of(result.design), result.design and result.design.proven_optimal
            gap = max(gain_of(result.relaxed) - gain, 0.0)
            panels.append((f"p = {order}, {name}", DesignView.of(result)))
            rows.append((name, order, listed(result.selected), gain, gap, proven))
    header = ["rounding", "p", "sectors", "gain", "integrality gap", "proven optimal"]
    words = (
        "The weights of experiment 1 after the paper's sum-up rounding, and after paroed's default."
    )
    return ExperimentOutput(words, plot_designs(panels, len(ORDERS)), Table(header, rows))


def recovery(lab: Lab) -> ExperimentOutput:
    """Experiment 4: how well the series, and the chosen sensors, recover an initial state."""
    field = Lidar().field
    truth = np.sin(np.pi * field.at(np.arange(field.count))).prod(axis=1)
    series, means = [], []
    for order, result in zip(ORDERS, lab.sweep("orders", BY_ORDER), strict=True):
        series.append(series_at_start(Lidar(order=order), truth))
        readings = simulate(result.problem, result.selected, truth)
        means.append(infer(result.problem, result.selected, readings).mean)

    figure = canvas(12, 5.6)
    slots = figure.add_gridspec(2, len(ORDERS) + 1)
    above = {"initial state": truth} | _by_order("series at t = 0", series)
    for row, shown in enumerate((above, _by_order("posterior mean", means))):
        # The posterior means are faint, so each row has a scale of its own.
        peak, panels = np.abs(list(shown.values())).max(), []
        colours = ScalarMappable(Normalize(-peak, peak), "RdBu_r")
        for column, (title, values) in enumerate(shown.items(), -len(shown)):
            data = thin(Team(), field, values, field.names)
            panels.append(maps.add_panel(figure, slots[row, column], data))
            maps.draw_values(panels[-1], data, colours)
            panels[-1].set_title(title, fontsize="medium")
        maps.add_colour_bar(figure, panels, colours, "concentration u")

    rows = [
        (order, *(np.linalg.norm(values - truth) / np.linalg.norm(truth) for values in pair))
        for order, *pair in zip(ORDERS, series, means, strict=True)
    ]
    header = ["p", "relative error of the series", "relative error of the posterior mean"]
    words = (
        "Above, the paper's check: the series applied to sin(πx)·sin(πy) at t = 0, which involves "
        "no sensor. Below, what the six sectors of experiment 3 recover from noise-free "
        "readings, on a much finer colour scale."
    )
    return ExperimentOutput(words, figure, Table(header, rows))


def series_at_start(model: Lidar, field: Floats) -> Floats:
    """Return what the truncated series makes of `field`, (grid²,), at time 0."""
    x, start = model.field.midpoints(0), np.zeros(1)
    across, along = (
        Advection(speed, model.diffusivity).kernel(x, x, start, int(model.order))[:, 0] * step
        for speed, step in zip(model.velocity, model.field.steps, strict=True)
    )
    return np.ravel(across @ field.reshape(model.field.shape) @ along.T)


def _by_order(name: str, fields: Sequence[Floats]) -> dict[str, Floats]:
    return {f"{name}, p = {order}": values for order, values in zip(ORDERS, fields, strict=True)}


def _relaxed_panels(results: Sequence[Solution]) -> list[Panel]:
    return [relaxed_panel(f"p = {p}", result) for p, result in zip(ORDERS, results, strict=True)]
