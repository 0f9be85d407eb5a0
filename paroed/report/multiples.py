"""Small pictures of many designs, on one scale."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from paroed.report import maps
from paroed.report.canvas import INK, ORANGE, canvas
from paroed.report.designs import FEW_DOTS, DesignView, weight_colours

Panel = tuple[str, DesignView]
"""A title, which is not escaped here, and what to draw under it."""


def plot_designs(panels: Sequence[Panel], columns: int) -> Figure:
    """Draw small multiples, row by row: the weights in colour, with the sensors as dots."""
    views = [view for _, view in panels]
    rows, colours = math.ceil(len(panels) / columns), weight_colours(views)
    tallest = min(max(view.aspect for view in views), 1.5)
    figure = canvas(2.8 * columns + 1.1, rows * (2.0 * tallest + 0.77) + 0.4)
    slots, drawn = figure.add_gridspec(rows, columns, wspace=0.08, hspace=0.06), []
    for number, (title, view) in enumerate(panels):
        drawn.append(_draw_small(figure, slots[number], view, colours))
        drawn[-1].set_title(title, fontsize="medium")
    if any(view.coloured for view in views):
        pooled = any(view.weights.pooled for view in views)
        label = "mean relaxed weight" if pooled else "relaxed weight"
        maps.add_colour_bar(figure, drawn, colours, label, rows)
    _add_key(figure, views)
    return figure


def plot_small(view: DesignView, colours: ScalarMappable) -> Figure:
    """Draw one design as a small figure of its own, for a page to arrange beside others."""
    figure = canvas(2.7, 2.1 * min(view.aspect, 1.5) + 0.5)
    _draw_small(figure, figure.add_gridspec()[0], view, colours)
    return figure


def plot_text(reason: str) -> Figure:
    """Draw a small figure that gives the `reason` why a point has no design."""
    figure = canvas(2.7, 2.0)
    figure.text(0.5, 0.5, reason, ha="center", va="center", style="italic")
    return figure


def _draw_small(figure: Figure, slot: Any, view: DesignView, colours: ScalarMappable) -> Any:
    axes = view.add_panel(figure, slot, "relaxed weight" if view.relaxed else "sensor")
    view.draw(axes, view.weights, colours, size=0.45)
    if _shows_sensors(view):
        size = 0.4 if view.wind is None and view.coloured else 0.6
        view.mark_sensors(axes, size, 0.9 if view.coloured else 1.1 * colours.get_clim()[1])
    return axes


def _shows_sensors(view: DesignView) -> bool:
    """Tell whether a small panel has room for the sensors, without hiding the weights."""
    return view.sensors is not None and len(view.sensors.numbers) <= FEW_DOTS


def _add_key(figure: Figure, views: Sequence[DesignView]) -> None:
    key = {}
    if any(map(_shows_sensors, views)):
        key["chosen site"] = Line2D([], [], linestyle="", marker="o", color=ORANGE)
    if any(view.wind is not None and any(view.wind) for view in views):
        arrow = Line2D([], [], linestyle="", marker=r"$\rightarrow$", markersize=14, color=INK)
        key["wind; angles are beam directions"] = arrow
    if key:
        figure.legend(key.values(), key, loc="outside lower center", ncols=2, frameon=False)
