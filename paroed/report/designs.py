"""Pictures of a design: its relaxed weights and its chosen sites."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.geometry import Grid
from paroed.models.base import as_model
from paroed.report import maps
from paroed.report.canvas import EMPTY, ORANGE, WEIGHT_COLOURS, add_legend, find_fonts
from paroed.report.overlays import Outlines, Sensors, missing_sites
from paroed.report.thin import PlotValues, located, thin
from paroed.solution import Solution

MAX_DOTS = 3000
"""More sensors than this are drawn as shading, not one by one."""

FEW_DOTS = 300
"""Up to this many, dots leave what is under them visible."""

MAX_NUMBERED_SECTORS = 40
"""A LIDAR's dial shows the numbers of its chosen sectors if it has at most this many sectors."""

_SENSOR_COLOURS = LinearSegmentedColormap.from_list("sensors", [EMPTY, ORANGE])


@dataclass(frozen=True, eq=False)
class DesignView:
    """As much of a result as its pictures need, the same on every rank.

    Attributes:
        weights: The relaxed weights. A LIDAR's lie on a line of angles, in radians.
        relaxed: Whether they are truly relaxed, and not just the layout's zeros and ones.
        chosen: 1 at the chosen sites and 0 elsewhere; None if the weights were not rounded.
        sensors: The chosen sites, if they are few.
        missing: 1 at the sites that lack data, if any do. Their other values are NaN.
        wind: A LIDAR's velocity, or () if its scenarios differ in it; None for other models.
        title: How many sites were chosen, in words.
    """

    weights: PlotValues
    relaxed: bool
    chosen: PlotValues | None
    sensors: Sensors | None
    missing: PlotValues | None
    outlines: Outlines
    wind: Sequence[float] | None
    title: str

    @classmethod
    def of(cls, result: Solution) -> Self:
        """Gather what the pictures of `result` need. Collective."""
        team, problem, model = result.team, result.problem, result.problem.model
        sites, names = located(model.sites, model.site_count, "site number")
        wind = as_model(model).beam_wind
        if wind is not None:
            models = (as_model(one.model or model) for one in problem.scenarios)
            winds = {tuple(one.beam_wind or wind) for one in models}
            wind = wind if not winds else winds.pop() if len(winds) == 1 else ()
            sites, names = Grid([(0, 2 * math.pi)], [model.site_count]), ["angle"]
        lacking = missing_sites(problem, team)

        def to_plot_values(values: np.ndarray) -> PlotValues:
            shown = values if lacking is None else np.where(lacking, np.nan, values)
            return thin(team, sites, shown, names)

        weights, chosen, sensors = to_plot_values(result.weights), None, None
        marks = np.zeros(len(result.weights), bool)
        marks[result.local_selected - result.site_range.start] = True
        if result.design is not None:
            chosen = to_plot_values(marks)
            if result.design.sensors <= MAX_DOTS:
                sensors = Sensors.of(
                    problem, team, result.local_selected, sites, weights.projection, result.type_at
                )
        missing = None if lacking is None else thin(team, sites, lacking, names)
        title = f"Chosen sites: {int(team.sum(int(marks.sum()))):,} of {model.site_count:,}"
        if problem.existing_count:
            title += f", beside {problem.existing_count:,} existing"
        outlines, relaxed = Outlines.of(problem, weights), result.relaxed is not None
        return cls(weights, relaxed, chosen, sensors, missing, outlines, wind, title)

    @property
    def aspect(self) -> float:
        """The height over the width of a panel."""
        return 1.0 if self.wind is not None else maps.aspect(self.weights, self.extents)

    @property
    def extents(self) -> list[Floats]:
        """The outlines and the existing sensors, which a map must include as well as the sites."""
        old = [] if self.sensors is None else [self.sensors.existing]
        return [*self.outlines.rings, *filter(len, old)]

    @property
    def coloured(self) -> bool:
        """Whether the weights are shown by colour, and not by height."""
        return self.wind is not None or self.weights.dimension > 1

    def add_panel(self, figure: Figure, slot: Any, up: str) -> Any:
        """Add the axes that suit the sites, with outlines. For sites on a line, `up` labels the y
        axis.
        """
        if self.wind is not None:
            axes = maps.add_dial(figure, slot)
            maps.draw_wind(axes, self.wind)
            return axes
        axes = maps.add_panel(figure, slot, self.weights, up, self.extents)
        self.outlines.draw(axes)
        return axes

    def draw(self, axes: Any, data: PlotValues, colours: ScalarMappable, size: float = 1.0) -> None:
        """Draw a value for each site, and mark the sites that lack data."""
        if self.wind is not None:
            maps.draw_sectors(axes, data, colours)
            return
        maps.draw_values(axes, data, colours, size)
        if self.missing is not None:
            maps.draw_missing(axes, self.missing)

    def mark_sensors(self, axes: Any, size: float = 1.0, height: float = 0.9) -> None:
        """Put a dot on each sensor, if they are few. On a dial or a line it is at `height`."""
        if self.sensors is None:
            return
        count, sites = len(self.sensors.numbers), len(self.weights.values)
        crowd = max(3 * count, min(sites, 10 * count))
        if self.weights.dimension == 1:
            crowd = min(sites, 5 * count) ** 2 // 4
        self.sensors.draw(axes, max(size * maps.dot_area(crowd), 3.0), height)


def weight_colours(views: Sequence[DesignView]) -> ScalarMappable:
    """Return one colour scale for all `views`. It ends at 1, or at the largest weight if far from
    1.
    """
    top = max((float(np.nanmax(view.weights.values)) for view in views), default=1.0)
    return ScalarMappable(Normalize(0, top if 0 < top < 0.5 else max(top, 1)), WEIGHT_COLOURS)


def plot_result(result: Solution, ax: Axes | None = None) -> Figure:
    """Draw the chosen sites, beside the relaxed weights if there are any. Collective.

    Args:
        result: A solved problem.
        ax: Axes to draw into. They get only the chosen sites, or the weights if those were not
            rounded. By default a new figure is made.

    Returns:
        The matplotlib figure.
    """
    view = DesignView.of(result)
    view = replace(view, sensors=view.sensors and view.sensors.legible())
    painters = [draw_weights] if view.relaxed else []
    if view.chosen is not None:
        painters.append(draw_chosen)
    if ax is None:
        return plot_view(view, *painters)
    figure = figure_of(ax)
    axes = painters[-1](figure, ax, view)
    if len(axes.get_legend_handles_labels()[0]) > 1:
        axes.legend(fontsize="small")
    return figure


def figure_of(ax: Any) -> Figure:
    """Return the figure that a user's axes belong to."""
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    figure: Any = ax.figure
    return figure.figure  # type: ignore[no-any-return]  # the axes may be in a subfigure


def plot_view(view: DesignView, *painters: Any) -> Figure:
    """Draw a panel with each of `painters`, side by side."""
    figure, slots = maps.side_by_side(len(painters), view.aspect)
    panels = [paint(figure, slots[at], view) for at, paint in enumerate(painters)]
    add_legend(figure, panels[-1], 1 + len(panels))
    return figure


def draw_weights(figure: Figure, slot: Any, view: DesignView) -> Any:
    """Draw the relaxed weights in a `slot` of the figure, and return their axes."""
    label = "mean relaxed weight" if view.weights.pooled else "relaxed weight"
    colours = weight_colours([view])
    axes = view.add_panel(figure, slot, label)
    view.draw(axes, view.weights, colours)
    if view.coloured:
        maps.add_colour_bar(figure, [axes], colours, label)
    return _add_title(axes, view, "Relaxed weights")


def draw_chosen(figure: Figure, slot: Any, view: DesignView) -> Any:
    """Draw the chosen sites in a `slot` of the figure, and return their axes."""
    chosen, sensors = view.chosen or view.weights, view.sensors
    shaded = sensors is None and chosen.pooled
    label = "share of sites with a sensor" if shaded else "sensor"
    axes = view.add_panel(figure, slot, label)
    top = float(np.nanmax(chosen.values)) if shaded else 1.0
    colours = ScalarMappable(Normalize(0, top), _SENSOR_COLOURS)
    # Whole sectors are easier to see than dots, and so are many whole cells.
    filled = view.wind is not None or (
        chosen.cells is not None and chosen.dimension == 2 and np.nansum(chosen.values) > FEW_DOTS
    )
    if sensors is None or (filled and not chosen.pooled and not sensors.types):
        view.draw(axes, chosen, colours)
        if sensors is not None:
            sensors.draw_existing(axes, 30.0, 0.9)
    else:
        view.draw(axes, replace(chosen, values=0 * chosen.values), colours)
        view.mark_sensors(axes, height=0.9 if view.coloured else 1.0)
    if sensors is not None and (len(sensors.existing) or sensors.types) and view.coloured:
        marker = "o" if chosen.cells is None else "s"
        look = {"color": EMPTY, "markeredgecolor": "#aab4c0", "linestyle": "", "marker": marker}
        axes.plot(*[[]] * max(chosen.dimension, 2), label="site passed over", **look)
    if view.coloured and shaded:
        maps.add_colour_bar(figure, [axes], colours, label)
    elif not (view.coloured or shaded):
        if sensors is not None:
            axes.vlines(sensors.places[:, 0], 0, 1, color=ORANGE, linewidth=1)
        axes.set_yticks([0, 1], ["no", "yes"])
        axes.set_ylim(-0.05, 1.05)
    if sensors is not None and view.wind is None:
        sensors.add_names(axes)
    elif sensors is not None and len(chosen.values) <= MAX_NUMBERED_SECTORS:
        for angle, number in zip(sensors.places[:, 0], sensors.numbers, strict=True):
            axes.text(angle, 0.88, number, color="white", weight="bold", ha="center", va="center")
    return _add_title(axes, view, view.title)


def _add_title(axes: Any, view: DesignView, title: str) -> Any:
    axes.set_title(title)
    if view.wind is not None:
        wind = "arrow: wind ({:g}, {:g})".format(*view.wind) if any(view.wind) else "no wind"
        axes.set_xlabel(f"beam direction; {wind if view.wind else 'the wind varies'}")
    find_fonts(axes)
    return axes
