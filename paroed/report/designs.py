"""Pictures of a design: its relaxed weights and its chosen sites."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from paroed.arrays import Floats, Ints
from paroed.geometry import Grid
from paroed.models import Lidar
from paroed.report import maps
from paroed.report.canvas import EMPTY, INK, ORANGE, WEIGHT_COLOURS, canvas
from paroed.report.thin import Thinned, located, thin
from paroed.solution import Solution

MAX_DOTS = 3000
"""More sensors than this are drawn as shading, not one by one."""

FEW = 300
"""Up to this many, dots leave what is under them visible."""

MAX_NUMBERED_SECTORS = 40

_SENSOR_COLOURS = LinearSegmentedColormap.from_list("sensors", [EMPTY, ORANGE])


@dataclass(frozen=True, eq=False)
class DesignView:
    """As much of a result as its pictures need, the same on every rank.

    Attributes:
        weights: The relaxed weights. A LIDAR's lie on a line of angles, in radians.
        chosen: 1 at the chosen sites and 0 elsewhere; None if the weights were not rounded.
        sensors: The coordinates of the chosen sites, if they are few, (count, dimension).
        numbers: Their site numbers.
        wind: A LIDAR's velocity; None for other models.
    """

    weights: Thinned
    chosen: Thinned | None
    sensors: Floats | None
    numbers: Ints | None
    wind: Sequence[float] | None

    @classmethod
    def of(cls, result: Solution) -> Self:
        """Thin a result. Every rank must call this."""
        team, model = result.team, result.problem.model
        sites, names = located(model.sites, model.site_count, "site number")
        wind = model.velocity if isinstance(model, Lidar) else None
        if wind is not None:
            sites, names = Grid([(0, 2 * math.pi)], [model.site_count]), ["angle"]
        weights = thin(team, sites, result.weights, names)
        if result.design is None:
            return cls(weights, None, None, None, wind)
        marks = np.zeros(len(result.weights), bool)
        marks[result.local_selected - result.site_range.start] = True
        chosen = thin(team, sites, marks, names)
        if result.design.sensors > MAX_DOTS:
            return cls(weights, chosen, None, None, wind)
        own = result.local_selected
        return cls(weights, chosen, team.join(sites.at(own)), team.join(own), wind)

    @property
    def aspect(self) -> float:
        """The height over the width of a panel."""
        return 1.0 if self.wind is not None else maps.aspect(self.weights)

    @property
    def coloured(self) -> bool:
        """Whether the weights are shown by colour, and not by height."""
        return self.wind is not None or self.weights.dimension > 1

    def add_panel(self, figure: Figure, slot: Any, up: str) -> Any:
        """Add the axes that suit the sites. A line calls its second axis `up`."""
        if self.wind is None:
            return maps.add_panel(figure, slot, self.weights, up)
        axes = maps.add_dial(figure, slot)
        maps.draw_wind(axes, self.wind)
        return axes

    def draw(self, axes: Any, data: Thinned, colours: ScalarMappable, size: float = 1.0) -> None:
        """Draw a value for each site."""
        if self.wind is None:
            maps.draw_values(axes, data, colours, size)
        else:
            maps.draw_sectors(axes, data, colours)

    def mark_sensors(self, axes: Any, size: float = 1.0, height: float = 0.9) -> None:
        """Put a dot on each sensor, if they are few. On a dial or a line it is at `height`."""
        if self.sensors is None:
            return
        columns, count = list(self.sensors.T), len(self.sensors)
        area = maps.dot_area(max(3 * count, min(len(self.weights.values), 10 * count)))
        if len(columns) == 1:
            columns.append(np.full(count, height))
            area = maps.dot_area(min(len(self.weights.values), 5 * count) ** 2 // 4)
        style: dict[str, Any] = {"depthshade": False} if len(columns) == 3 else {}
        area = max(size * area, 3.0)
        edge = {"edgecolors": "white", "linewidths": 0.6 * (area > 10)}
        axes.scatter(*columns, s=area, color=ORANGE, zorder=2.5, **edge, **style)


def weight_colours(views: Sequence[DesignView]) -> ScalarMappable:
    """Return one scale for the weights of all `views`: to 1, unless all are far below it."""
    top = max((float(np.nanmax(view.weights.values)) for view in views), default=1.0)
    return ScalarMappable(Normalize(0, top if 0 < top < 0.5 else 1), WEIGHT_COLOURS)


def plot_result(result: Solution) -> Figure:
    """Draw the relaxed weights beside the chosen sites. Every rank must call this, and gets it."""
    view, design, count = DesignView.of(result), result.design, result.problem.model.site_count
    figure, slots = maps.side_by_side(1 if design is None else 2, view.aspect)
    label = "mean relaxed weight" if view.weights.pooled else "relaxed weight"
    panels = [view.add_panel(figure, slots[0], label)]
    colours = weight_colours([view])
    view.draw(panels[0], view.weights, colours)
    panels[0].set_title("Relaxed weights")
    if view.coloured:
        maps.add_colour_bar(figure, panels[:1], colours, label)
    if design is not None:
        panels.append(_draw_chosen(figure, slots[1], view))
        panels[1].set_title(f"Chosen sites: {design.sensors:,} of {count:,}")
    if view.wind is not None:
        wind = "arrow: wind ({:g}, {:g})".format(*view.wind) if any(view.wind) else "no wind"
        for axes in panels:
            axes.set_xlabel(f"beam direction; {wind}")
    return figure


def _draw_chosen(figure: Figure, slot: Any, view: DesignView) -> Any:
    chosen = view.chosen or view.weights
    shaded = view.sensors is None and chosen.pooled
    label = "share of sites with a sensor" if shaded else "sensor"
    axes = view.add_panel(figure, slot, label)
    top = float(np.nanmax(chosen.values)) if shaded else 1.0
    colours = ScalarMappable(Normalize(0, top), _SENSOR_COLOURS)
    # Whole sectors are easier to see than dots, and so are many whole cells.
    filled = view.wind is not None or (
        chosen.cells is not None and chosen.dimension == 2 and np.nansum(chosen.values) > FEW
    )
    if view.sensors is None or (filled and not chosen.pooled):
        view.draw(axes, chosen, colours)
    else:
        view.draw(axes, replace(chosen, values=0 * chosen.values), colours)
        view.mark_sensors(axes, height=0.9 if view.coloured else 1.0)
    if view.coloured and shaded:
        maps.add_colour_bar(figure, [axes], colours, label)
    elif not (view.coloured or shaded):
        if view.sensors is not None:
            axes.vlines(view.sensors[:, 0], 0, 1, color=ORANGE, linewidth=1)
        axes.set_yticks([0, 1], ["no", "yes"])
        axes.set_ylim(-0.05, 1.05)
    few = view.wind is not None and len(chosen.values) <= MAX_NUMBERED_SECTORS
    if few and view.sensors is not None and view.numbers is not None:
        for angle, number in zip(view.sensors[:, 0], view.numbers, strict=True):
            axes.text(angle, 0.88, number, color="white", weight="bold", ha="center", va="center")
    return axes


Panel = tuple[str, DesignView | str]
"""A title, and a view or the reason why there is none. Neither text is escaped here."""


def plot_designs(panels: Sequence[Panel], columns: int) -> Figure:
    """Draw small multiples, row by row: the weights in colour, with the sensors as dots."""
    views = [view for _, view in panels if isinstance(view, DesignView)]
    rows, colours = math.ceil(len(panels) / columns), weight_colours(views)
    lines = max(title.count("\n") + 1 for title, _ in panels)
    tallest = min(max((view.aspect for view in views), default=1.0), 1.5)
    figure = canvas(2.8 * columns + 1.1, rows * (2.0 * tallest + 0.6 + 0.17 * lines) + 0.4)
    slots, drawn = figure.add_gridspec(rows, columns, wspace=0.08, hspace=0.06), []
    for number, (title, view) in enumerate(panels):
        if isinstance(view, DesignView):
            axes = view.add_panel(figure, slots[number], "relaxed weight")
            view.draw(axes, view.weights, colours, size=0.45)
            line_height = 1.1 * colours.get_clim()[1]
            size = 0.4 if view.wind is None and view.coloured else 0.6
            if _dotted(view):
                view.mark_sensors(axes, size, 0.9 if view.coloured else line_height)
        else:
            axes = figure.add_subplot(slots[number], xticks=[], yticks=[], frame_on=False)
            axes.text(0.5, 0.5, view, ha="center", va="center", style="italic")
        axes.set_title(title, fontsize="medium" if lines == 1 else "small")
        drawn.append(axes)
    if any(view.coloured for view in views):
        label = "mean " * any(view.weights.pooled for view in views) + "relaxed weight"
        maps.add_colour_bar(figure, drawn, colours, label, rows)
    _add_key(figure, views)
    return figure


def _dotted(view: DesignView) -> bool:
    """Tell whether a small panel has room for the sensors, without hiding the weights."""
    return view.sensors is not None and len(view.sensors) <= FEW


def _add_key(figure: Figure, views: Sequence[DesignView]) -> None:
    key = {}
    if any(map(_dotted, views)):
        key["chosen site"] = Line2D([], [], linestyle="", marker="o", color=ORANGE)
    if any(view.wind is not None and any(view.wind) for view in views):
        arrow = Line2D([], [], linestyle="", marker=r"$\rightarrow$", markersize=14, color=INK)
        key["wind; angles are beam directions"] = arrow
    if key:
        figure.legend(key.values(), key, loc="outside lower center", ncols=2, frameon=False)
