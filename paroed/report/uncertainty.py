"""What a layout buys: the field's standard deviation before and after its readings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from paroed.engine.posterior import infer
from paroed.models import Lidar
from paroed.report import maps
from paroed.report.canvas import BLUE, GREY, ORANGE, add_legend, canvas
from paroed.report.thin import Thinned, located, thin
from paroed.solution import Solution

MAX_MARKED = 200
"""More sensors than this would hide the field."""

_LABEL = "standard deviation"


def deviations(result: Solution) -> dict[str, Thinned]:
    """Return the field's "prior" (if there is one) and "posterior" standard deviation."""
    before = {} if result.prior_objective is None else {"prior": result.selected[:0]}
    field, found = result.problem.model.field, {}
    for name, sites in {**before, "posterior": result.selected}.items():
        posterior = infer(result.problem, sites, None, result.team)
        # Sites without data have no variance to show, and a zero would distort the scale.
        spread = np.sqrt(np.where(posterior.variance > 0, posterior.variance, np.nan))
        geometry, names = located(field, posterior.size, "unknown number")
        found[name] = thin(result.team, geometry, spread, names)
    return found


def plot_uncertainty(result: Solution, spreads: Mapping[str, Thinned]) -> Figure:
    """Draw the `deviations` of a result on one scale, with its sensors where they fit."""
    posterior = spreads["posterior"]
    if posterior.dimension == 1:
        return _plot_lines(result, spreads)
    figure, slots = maps.side_by_side(len(spreads), maps.aspect(posterior))
    known = np.concatenate([data.values[np.isfinite(data.values)] for data in spreads.values()])
    limits = (known.min(), known.max()) if len(known) else (0, 1)
    colours = ScalarMappable(Normalize(*limits), "viridis")
    panels = []
    for number, (name, data) in enumerate(spreads.items()):
        panels.append(maps.add_panel(figure, slots[number], data))
        maps.draw_values(panels[-1], data, colours)
        panels[-1].set_title("Before (prior)" if name == "prior" else "After (posterior)")
    maps.add_colour_bar(figure, panels, colours, "mean " * posterior.pooled + _LABEL)
    if _mark_sensors(panels[-1], result, posterior):
        add_legend(figure, panels[-1])
    return figure


def _plot_lines(result: Solution, spreads: Mapping[str, Thinned]) -> Figure:
    figure, posterior = canvas(8, 3.8), spreads["posterior"]
    axes = maps.add_panel(figure, figure.add_gridspec()[0], posterior, _LABEL)
    # Unknowns without coordinates have no neighbours, so no line joins them.
    joined = result.problem.model.field is not None
    for name, data in spreads.items():
        order = np.argsort(data.places[:, 0])
        order = order[np.isfinite(data.values[order])]
        axes.plot(
            data.places[order, 0],
            data.values[order],
            linestyle="-" if joined else "",
            marker="" if joined and len(order) > 40 else "o",
            markersize=5 if len(order) <= 200 else 2,
            color=GREY if name == "prior" else BLUE,
            label="before (prior)" if name == "prior" else "after (posterior)",
        )
    axes.ticklabel_format(axis="y", useOffset=False)
    _mark_sensors(axes, result, posterior)
    add_legend(figure, axes)
    return figure


def _mark_sensors(axes: Any, result: Solution, field: Thinned) -> bool:
    """Show the sensors, if they are few and lie among the unknowns. Tell whether they are shown."""
    model, chosen = result.problem.model, result.selected
    if model.sites is None or model.field is None or not 0 < len(chosen) <= MAX_MARKED:
        return False
    places = model.sites.at(chosen)
    if places.shape[1] != field.dimension:
        return False
    low, high = field.box.T
    margin = 0.05 * (high - low)
    if ((places < low - margin) | (places > high + margin)).any():
        return False
    style: dict[str, Any] = {"color": ORANGE, "label": "sensor"}
    if isinstance(model, Lidar):
        beams = np.stack([0 * places, places], axis=1).reshape(-1, 2)
        axes.plot(*beams.T, color=ORANGE, linewidth=min(12 / len(chosen), 1.5), label="beam")
    elif field.dimension == 1:
        floor = np.full(len(chosen), 0.02)
        axes.plot(places[:, 0], floor, "^", transform=axes.get_xaxis_transform(), **style)
    else:
        style |= {"depthshade": False} if field.dimension == 3 else {}
        area = maps.dot_area(6 * len(chosen), most=25)
        axes.scatter(*places.T, s=area, edgecolors="white", linewidths=0.6, **style)
    return True
