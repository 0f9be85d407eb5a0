"""Drawing values where they lie: on a line, on a map, in a volume or around a circle."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from paroed.arrays import Floats
from paroed.report.canvas import BLUE, INK, canvas, literal, style_chart
from paroed.report.thin import Thinned

MAX_STRETCH = 3.0
"""A map that is longer than this for its width is not drawn to scale."""

MAX_STEMS = 250


def aspect(data: Thinned) -> float:
    """Return the height over the width of the panel that suits `data`."""
    if data.dimension != 2:
        return 0.6 if data.dimension == 1 else 1.0
    width, height = np.ptp(data.box, axis=1)
    return float(np.clip(height / width, 1 / MAX_STRETCH, MAX_STRETCH)) if width else 1.0


def side_by_side(count: int, aspect: float) -> tuple[Figure, GridSpec]:
    """Return a figure with room for `count` panels of this `aspect` in a row, and their slots."""
    width = 4.0 / aspect**0.3
    figure = canvas(count * (width + 0.7) + 0.9, width * aspect + 1.1)
    return figure, figure.add_gridspec(1, count, wspace=0.07)


def add_panel(figure: Figure, slot: Any, data: Thinned, up: str = "") -> Any:
    """Add labelled axes for `data`. `up` names the values, which a line has on its second axis."""
    names = [literal(name) for name in data.names]
    axes: Any = figure.add_subplot(slot, projection="3d" if data.dimension == 3 else None)
    if data.dimension == 1:
        style_chart(axes, names[0], up)
        whole = data.cells is not None and data.cells.box[0][0] == -0.5
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=whole, min_n_ticks=1))
        return axes
    axes.set(**dict(zip(("xlabel", "ylabel", "zlabel"), names, strict=False)))
    if data.dimension == 2:
        axes.locator_params(nbins=5)
        axes.set_box_aspect(aspect(data))
    else:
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


def dot_area(count: int, most: float = 60.0) -> float:
    """Return the area, in squared points, at which `count` dots on a panel stay apart."""
    return float(np.clip(9000 / max(count, 1), 1.5, most))


def draw_values(axes: Any, data: Thinned, colours: ScalarMappable, size: float = 1.0) -> None:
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
        area = size * dot_area(len(order))
        levels = np.clip(np.asarray(colours.norm(data.values[order])), 0, 1)
        if data.dimension == 3:  # small values shrink, so that the inside shows
            style["depthshade"] = False  # type: ignore[assignment]
            area *= 0.25 + levels
        else:  # a few large values must not be lost in a crowd
            area += max(7 * size - area, 0) * levels
        edge = {"edgecolors": "#aab4c0", "linewidths": 0.4 * (len(order) < 1000)}
        axes.scatter(*data.places[order].T, c=data.values[order], s=area, **edge, **style)


def _draw_stems(axes: Any, data: Thinned) -> None:
    x, values = data.places[:, 0], data.values
    width = np.clip(MAX_STEMS / len(x), 1.0, 2.5)
    axes.vlines(x, 0, np.nan_to_num(values), color=BLUE, linewidth=width)
    axes.plot(x, np.zeros(len(x)), "|", color=BLUE, markersize=3)


def add_dial(figure: Figure, slot: Any) -> Any:
    """Add axes for the directions around a LIDAR, with 0° along x."""
    axes: Any = figure.add_subplot(slot, projection="polar")
    axes.set(ylim=(0, 1), yticks=[], xticks=np.arange(4) * np.pi / 2)
    axes.tick_params(labelsize="small", pad=1)
    axes.grid(False)
    axes.spines["polar"].set_color("#aab4c0")
    return axes


def draw_sectors(axes: Any, data: Thinned, colours: ScalarMappable) -> None:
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
