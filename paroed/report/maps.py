"""Drawing values where they lie: on a line, on a map, in a volume or around a circle."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from paroed.arrays import Floats
from paroed.report.canvas import BLUE, INK, NO_DATA, SpacedTicks, canvas, literal, style_chart
from paroed.report.thin import PlotValues

MAX_STRETCH = 3.0
"""A map whose sides differ by more than this ratio is not drawn to scale."""

MAX_STEMS = 250
"""With this many stems on a line or more, they are drawn at their thinnest."""


def aspect(data: PlotValues, outlines: Sequence[Floats] = ()) -> float:
    """Return the height over the width of the panel that suits `data` and its `outlines`."""
    if data.dimension != 2:
        return 0.6 if data.dimension == 1 else 1.0
    box = _limits(data, outlines)
    width, height = np.ptp(box, axis=1) * [data.projection.narrowing(box), 1]
    return float(np.clip(height / width, 1 / MAX_STRETCH, MAX_STRETCH))


def side_by_side(count: int, aspect: float) -> tuple[Figure, GridSpec]:
    """Return a figure with room for `count` panels of this `aspect` in a row, and their slots."""
    width = (3.3 if count == 1 else 3.9) / max(aspect, 0.6) ** 0.4
    figure = canvas(count * (width + 0.7) + 0.9, width * aspect + 1.2)
    return figure, figure.add_gridspec(1, count, wspace=0.07)


def new_axes(figure: Figure, slot: Any, projection: str | None = None) -> Any:
    """Add axes in a `slot` of a grid, or reuse `slot` if it is a user's axes.

    If the user's axes have another projection, they are hidden and new ones are laid over them.
    """
    if not isinstance(slot, Axes):
        return figure.add_subplot(slot, projection=projection)
    if slot.name == (projection or "rectilinear"):
        return slot
    slot.set_axis_off()
    return slot.inset_axes((0, 0, 1, 1), projection=projection)


def add_panel(
    figure: Figure, slot: Any, data: PlotValues, up: str = "", outlines: Sequence[Floats] = ()
) -> Any:
    """Add labelled axes for `data`. `up` names the values, which a line has on its second axis."""
    names = [literal(name) for name in data.names]
    axes = new_axes(figure, slot, "3d" if data.dimension == 3 else None)
    if data.dimension == 1:
        style_chart(axes, names[0], up)
        whole = data.cells is not None and data.cells.box[0][0] == -0.5
        axes.xaxis.set_major_locator(SpacedTicks(5, integer=whole))
        return axes
    axes.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=False)))
    if data.dimension == 2:
        box = _limits(data, outlines)
        axes.set(xlim=box[0], ylim=box[1], box_aspect=aspect(data, outlines), autoscale_on=False)
        axes.ticklabel_format(useOffset=False, scilimits=(-5, 8))
        axes.xaxis.set_major_locator(SpacedTicks(5))
        axes.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
        if data.projection.west is not None:
            axes.xaxis.set_major_formatter(lambda x, _: _degrees((x + 180) % 360 - 180, "WE"))
            axes.yaxis.set_major_formatter(lambda y, _: _degrees(y, "SN"))
        return axes
    for axis, name, (low, high) in zip(
        (axes.xaxis, axes.yaxis, axes.zaxis), "xyz", data.box, strict=True
    ):
        # Ticks at the ends of two axes would meet in the corner.
        axis.set_major_locator(MaxNLocator(4, prune="both"))
        if low < high:
            axes.set(**{f"{name}lim": (low, high)})
    axes.computed_zorder = False  # keeps the sensors in front
    axes.set_box_aspect(None, zoom=0.85)
    return axes


def _limits(data: PlotValues, outlines: Sequence[Floats]) -> Floats:
    """Return a map's edges, (2, 2): around the data, and outlines that are not far larger."""
    box = data.box
    if outlines:
        corners = np.concatenate([box.T, *outlines])
        wider = np.stack([corners.min(axis=0), corners.max(axis=0)], axis=1)
        box = wider if np.ptp(wider, axis=1).max() <= 2 * np.ptp(box, axis=1).max() else box
    half = np.ptp(box, axis=1) / 2
    half = np.where(half > 0, half, half.max() or 0.5)
    if data.cells is not None and np.array_equal(box, data.box) and data.projection.west is None:
        return box
    half *= 1.0 if data.cells is not None and np.array_equal(box, data.box) else 1.1
    if data.projection.west is not None:  # a map of the Earth gets margins, and is never stretched
        scale = np.array([data.projection.narrowing(box), 1])
        half = np.maximum(half, (half * scale).max() / MAX_STRETCH / scale)
    return np.asarray(box.mean(axis=1, keepdims=True) + np.outer(half, [-1, 1]))


def _degrees(angle: float, sides: str) -> str:
    angle = round(angle, 8)
    side = "" if abs(angle) in (0, 180) else sides[int(angle > 0)]
    return f"{abs(angle):.9g}°{side}"


def dot_area(count: int, most: float = 60.0) -> float:
    """Return the area, in squared points, at which `count` dots on a panel stay apart."""
    return float(np.clip(9000 / max(count, 1), 1.5, most))


def draw_values(axes: Any, data: PlotValues, colours: ScalarMappable, size: float = 1.0) -> None:
    """Draw `data`: as stems on a line, else in `colours`. `size` scales the dots."""
    style = {"cmap": colours.cmap, "norm": colours.norm}
    if data.dimension == 1:
        _draw_stems(axes, data)
    elif data.dimension == 2 and data.cells is not None:
        image, extent = data.values.reshape(data.cells.shape).T, data.box.ravel()
        axes.imshow(image, origin="lower", extent=extent, aspect="auto", **style)
    else:
        order = np.argsort(data.values)  # the large values go on top
        order = order[np.isfinite(data.values[order])]
        area = dot_area(round(len(order) / size), 60 * min(size, 1.5))
        levels = np.clip(np.asarray(colours.norm(data.values[order])), 0, 1)
        if data.dimension == 3:  # small values shrink, so that the inside shows
            style["depthshade"] = False  # type: ignore[assignment]
            area *= 0.25 + levels
        else:  # a few large values must not be lost in a crowd
            area += max(7 * min(size, 1) - area, 0) * levels
        edge = {"edgecolors": "#aab4c0", "linewidths": 0.4 * (len(order) < 1000)}
        axes.scatter(*data.places[order].T, c=data.values[order], s=area, **edge, **style)


def draw_missing(axes: Any, missing: PlotValues) -> None:
    """Mark the places at which `missing` is over a half as having no data."""
    marked, label = missing.values > 0.5, "no data"
    if missing.dimension == 2 and missing.cells is not None:
        shown = replace(missing, values=np.where(marked, 1.0, np.nan))
        draw_values(axes, shown, ScalarMappable(Normalize(0, 1), ListedColormap([NO_DATA])))
        axes.plot([], [], "s", color=NO_DATA, label=label)
        return
    style = {"color": NO_DATA, "label": label, "linestyle": "", "marker": "x", "mew": 1.2}
    style["markersize"] = max(0.7 * math.sqrt(dot_area(len(marked))), 2)
    if missing.dimension == 1:
        x = missing.places[marked, 0]
        axes.plot(x, np.full(len(x), 0.03), transform=axes.get_xaxis_transform(), **style)
    else:
        axes.plot(*missing.places[marked].T, **style)


def _draw_stems(axes: Any, data: PlotValues) -> None:
    x, values = data.places[:, 0], data.values
    width = np.clip(MAX_STEMS / len(x), 1.0, 2.5)
    axes.vlines(x, 0, np.nan_to_num(values), color=BLUE, linewidth=width)
    axes.plot(x, np.zeros(len(x)), "|", color=BLUE, markersize=3)


def add_dial(figure: Figure, slot: Any) -> Any:
    """Add axes for the directions around a LIDAR, with 0° along x."""
    axes = new_axes(figure, slot, "polar")
    axes.set(ylim=(0, 1), yticks=[], xticks=np.arange(4) * np.pi / 2)
    axes.tick_params(labelsize="small", pad=1)
    axes.grid(False)
    axes.spines["polar"].set_color("#aab4c0")
    return axes


def draw_sectors(axes: Any, data: PlotValues, colours: ScalarMappable) -> None:
    """Fill the equal sectors of a dial with the `colours` of `data`."""
    count = len(data.values)
    steps = np.linspace(0, 1, math.ceil(180 / count) + 1)  # enough edges to pass for an arc
    angles = 2 * np.pi * np.add.outer(np.arange(count), steps) / count
    radii = np.ones_like(angles)
    corners = np.pad(np.stack([angles, radii], axis=-1), [(0, 0), (1, 0), (0, 0)])
    wedges = PolyCollection(list(corners), array=data.values, cmap=colours.cmap, norm=colours.norm)
    wedges.set(edgecolor="white" if 1 < count <= 100 else "face", linewidth=min(24 / count, 0.8))
    axes.add_collection(wedges, autolim=False)


def draw_wind(axes: Any, velocity: Sequence[float]) -> None:
    """Draw an arrow through the middle of a dial, the way that the wind blows."""
    if not any(velocity):
        return
    heading: Floats = np.array(velocity) / math.hypot(*velocity)
    halo = [withStroke(linewidth=4.5, foreground="white")]
    arrow = {"arrowstyle": "-|>", "color": INK, "linewidth": 2, "path_effects": halo}
    axes.annotate(
        "", 0.5 + 0.2 * heading, 0.5 - 0.2 * heading, xycoords="axes fraction", arrowprops=arrow
    )


def add_colour_bar(
    figure: Figure, panels: Sequence[Any], colours: ScalarMappable, label: str, rows: int = 1
) -> None:
    """Put the scale of `colours` beside `rows` rows of `panels`."""
    bar = figure.colorbar(colours, ax=panels, label=label, shrink=0.8 / rows**0.7, fraction=0.06)
    bar.formatter.set_useOffset(False)  # type: ignore[attr-defined]
    bar.outline.set_visible(False)  # type: ignore[operator]
