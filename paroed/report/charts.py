"""Two charts of how a result came about: the solver's convergence, and the kernel's fit."""

import numpy as np
from matplotlib.figure import Figure

from paroed.models.base import as_model
from paroed.processes.variogram import variogram
from paroed.report.canvas import BLUE, CHART, ORANGE, SpacedTicks, add_legend, canvas, style_chart
from paroed.solution import Solution

VISIBLE_DIFFERENCE = 0.03
"""Two curves that differ by less than this share are drawn as one."""


def plot_history(result: Solution) -> Figure:
    """Draw the certified gap against the iteration, with the tolerance."""
    figure = canvas(CHART[0], 3.2)
    axes, tolerance = figure.add_subplot(yscale="log"), result.problem.solver.tolerance
    steps, gaps = np.array(result.history, float).reshape(-1, 2).T
    floor = min(tolerance, gaps[gaps > 0].min(initial=tolerance)) / 10
    marker = "o" if len(steps) <= 60 else ""
    axes.plot(steps, np.maximum(gaps, floor), marker=marker, color=BLUE, label="gap")
    if (zero := gaps <= 0).any():
        axes.plot(steps[zero], gaps[zero] * 0 + floor, "wo", mec=BLUE, label="exactly zero")
    axes.axhline(tolerance, color=ORANGE, linestyle="--", label="tolerance")
    axes.xaxis.set_major_locator(SpacedTicks(10, integer=True))
    axes.minorticks_off()
    axes.yaxis.set_major_formatter("{x:g}")  # avoids loading matplotlib's slow mathtext parser
    style_chart(axes, "iteration", "gap to the lower bound")
    add_legend(figure, axes)
    return figure


def plot_variogram(result: Solution) -> Figure:
    """Draw the fitted variogram over that of the past measurements."""
    found, figure = variogram(result.problem, result.fit or {}), canvas(*CHART)
    axes, areas = figure.add_subplot(), 10 + 70 * found.pairs / found.pairs.max()
    axes.scatter(found.distance, found.empirical, areas, BLUE, label="measured (area: pairs)")
    axes.plot(found.curve_distance, found.curve, color=ORANGE, linewidth=2, label="model")
    if surveyed := as_model(result.problem.model).survey is not None:
        expected = np.interp(found.distance, found.curve_distance, found.curve)
        if not np.allclose(found.fitted, expected, rtol=VISIBLE_DIFFERENCE):
            label = "model, less what the trend absorbs"
            axes.plot(found.distance, found.fitted, "--", color=ORANGE, label=label)
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.xaxis.set_major_locator(SpacedTicks())
    unit = " (km)" if getattr(result.problem.model.sites, "geographic", False) else ""
    style_chart(
        axes, f"distance between two {'samples' if surveyed else 'stations'}{unit}", "semivariance"
    )
    add_legend(figure, axes)
    return figure
