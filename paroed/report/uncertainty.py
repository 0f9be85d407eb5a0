"""Pictures of the field's standard deviation before and after a layout's readings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from paroed.arrays import Floats, Ints
from paroed.engine.posterior import PosteriorData, variances
from paroed.geometry import Geometry
from paroed.models.base import as_model
from paroed.names import unknown_names
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.report import maps
from paroed.report.canvas import (
    BLUE,
    CHART,
    GREY,
    INK,
    ORANGE,
    add_legend,
    canvas,
    find_fonts,
    literal,
)
from paroed.report.designs import figure_of
from paroed.report.overlays import Outlines, Sensors
from paroed.report.thin import PlotValues, located, sample, thin
from paroed.store.posterior_folder import problem_of

MAX_MARKED = 200
"""More sensors than this would hide the field."""

MAX_NAMED_UNKNOWNS = 25
"""The most unknowns whose names are written along an axis."""

SPREAD = "standard deviation"
BEFORE = "Before (prior)"
AFTER = "After (posterior)"
EXISTING = "Before (existing sensors)"

MIN_SPAN = 0.4
"""A field whose bulk spans less than this share of a common scale gets a scale of its own."""

LOW_SHARE = 0.02
"""A field's own colour scale leaves out this share of its lowest values: the dips at the sensors.
"""


@dataclass(frozen=True, eq=False)
class FieldView:
    """The values that the pictures of a field need, the same on every rank.

    Attributes:
        fields: The values over the problem's unknowns, by the title of their panel.
        label: The name of the quantity.
        sensors: The sensors, if they are few and lie within the field's map.
        missing: 1 where the fields have no value; None if they have one everywhere.
    """

    problem: Problem
    fields: Mapping[str, PlotValues]
    label: str
    sensors: Sensors | None
    missing: PlotValues | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        team: Team,
        selected: Ints,
        fields: Mapping[str, Floats],
        label: str,
        where: Geometry | None,
        types: Mapping[int, str] | None = None,
    ) -> Self:
        """Thin this rank's share of `fields`, whose values lie at `where`. Collective."""
        last = list(fields.values())[-1]
        geometry, names = located(where, int(team.sum(len(last))), "unknown number")
        thinned = {title: thin(team, geometry, values, names) for title, values in fields.items()}
        gaps = np.isnan(last)
        missing = thin(team, geometry, gaps, names) if team.any(gaps.any()) else None
        data, sites, sensors = next(iter(thinned.values())), problem.model.sites, None
        comparable = where is not None and sites is not None and sites.dimension == where.dimension
        new = len(np.setdiff1d(selected, problem.existing_sites))
        if (
            sites is not None
            and comparable
            and (new or problem.existing_count)
            and new <= MAX_MARKED
        ):
            own = team.own(selected, sites.count) + team.share(sites.count).start
            sensors = Sensors.of(problem, team, own, sites, data.projection, types)
            low, high = data.box.T + np.outer([-0.05, 0.05], np.ptp(data.box, axis=1))
            sensors = (
                sensors if ((sensors.places >= low) & (sensors.places <= high)).all() else None
            )
        return cls(problem, thinned, label, sensors, missing)

    @property
    def last(self) -> PlotValues:
        """The field that the sensors are drawn over."""
        return list(self.fields.values())[-1]

    def plot(self, titles: Sequence[str] | None = None) -> Figure:
        """Draw the fields with these `titles` (default: all): maps in a row, or lines in one."""
        titles = list(titles or self.fields)
        if self.last.dimension == 1:
            figure = canvas(*CHART)
            add_legend(figure, self.draw_lines(figure, figure.add_gridspec()[0]), 3)
            return figure
        rings = Outlines.of(self.problem, self.last).rings
        figure, slots = maps.side_by_side(len(titles), maps.aspect(self.last, rings))
        scales = self.scales(titles)
        label = f"mean {self.label}" if self.last.pooled else self.label
        panels = [
            self.draw_map(figure, slots[at], name, scales[at]) for at, name in enumerate(titles)
        ]
        for scale in dict.fromkeys(scales):
            own = [panel for panel, its in zip(panels, scales, strict=True) if its is scale]
            maps.add_colour_bar(figure, own, scale, label)
        add_legend(figure, panels[-1], 1 + len(panels))
        return figure

    def plot_into(self, ax: Axes) -> Figure:
        """Draw the last field into a user's axes."""
        figure, colours = figure_of(ax), self.scales(list(self.fields)[-1:])[0]
        if self.last.dimension == 1:
            self.draw_lines(figure, ax)
        else:
            axes = self.draw_map(figure, ax, list(self.fields)[-1], colours)
            maps.add_colour_bar(figure, [ax], colours, self.label)
            axes.set_title("")
        return figure

    def scales(self, titles: Sequence[str]) -> list[ScalarMappable]:
        """Return a colour scale for each of `titles`: a shared one, unless it would hide the
        detail.
        """
        known = {
            title: data.values[np.isfinite(data.values)] for title, data in self.fields.items()
        }
        every = np.concatenate([*known.values()])
        limits = (every.min(), every.max()) if len(every) else (0, 1)
        common = ScalarMappable(Normalize(*limits), "viridis")
        if not self.label.startswith(SPREAD) or not len(last := [*known.values()][-1]):
            return [common] * len(titles)
        if np.ptp(np.quantile(last, [0.05, 0.95])) >= MIN_SPAN * (limits[1] - limits[0]):
            return [common] * len(titles)

        def own(values: Floats) -> ScalarMappable:
            low = float(np.quantile(values, LOW_SHARE, method="lower"))
            low = low if low < values.max() else values.min()
            colours = colormaps["viridis"].copy()
            colours.colorbar_extend = "min" if low > values.min() else False  # type: ignore[assignment]
            return ScalarMappable(Normalize(low, values.max()), colours)

        return [own(known[title]) for title in titles]

    def draw_map(self, figure: Figure, slot: Any, title: str, colours: ScalarMappable) -> Any:
        """Draw one field in a `slot` of the figure, and return its axes."""
        data = self.fields[title]
        outlines = Outlines.of(self.problem, data)
        axes = maps.add_panel(figure, slot, data, outlines=outlines.rings)
        maps.draw_values(axes, data, colours, size=2.5)
        if self.missing is not None:
            maps.draw_missing(axes, self.missing)
        outlines.draw(axes)
        if (sensors := self.sensors) is not None and title == EXISTING:
            sensors.draw_existing(axes, 30.0)
        if sensors is not None and data is self.last:
            count = max(len(sensors.numbers), 1)
            if as_model(self.problem.model).beam_wind is not None:
                beams = np.stack([0 * sensors.places, sensors.places], axis=1).reshape(-1, 2)
                axes.plot(*beams.T, color=ORANGE, linewidth=min(12 / count, 1.5), label="beam")
            else:
                sensors.draw(axes, maps.dot_area(6 * count, most=30))
        axes.set_title(title)
        find_fonts(axes)
        return axes

    def draw_lines(self, figure: Figure, slot: Any) -> Any:
        """Draw all the fields against their one coordinate, and return the axes."""
        axes, model = maps.add_panel(figure, slot, self.last, self.label), self.problem.model
        # Unknowns without coordinates have no neighbours, so no line joins them.
        joined = list(self.last.names) != ["unknown number"]
        for title, data in self.fields.items():
            order = np.argsort(data.places[:, 0])
            order = order[np.isfinite(data.values[order])]
            axes.plot(
                data.places[order, 0],
                data.values[order],
                linestyle="-" if joined else "",
                marker="" if joined and len(order) > 40 else "o",
                markersize=5 if len(order) <= 200 else 2,
                color=BLUE if data is self.last else GREY,
                label=title.lower(),
            )
        axes.ticklabel_format(axis="y", useOffset=False)
        if self.missing is not None:
            maps.draw_missing(axes, self.missing)
        if self.sensors is not None:
            x, floor = self.sensors.places[:, 0], axes.get_xaxis_transform()
            axes.plot(x, 0 * x + 0.02, "^", transform=floor, color=ORANGE, label="sensor")
            if len(old := self.sensors.existing[:, 0]):
                axes.plot(old, 0 * old + 0.02, "^", transform=floor, color=INK, label="existing")
        if not joined:
            self._name_unknowns(axes, model)
        find_fonts(axes)
        return axes

    def _name_unknowns(self, axes: Any, model: Any) -> None:
        count = len(self.last.values)
        if count <= MAX_NAMED_UNKNOWNS and (names := unknown_names(model)) is not None:
            labels = [literal(name, 20) for name in names]
            axes.set_xticks(range(count), labels, rotation=45, ha="right", rotation_mode="anchor")
            axes.set(xlabel="", xlim=(-0.5, count - 0.5))
        values = np.concatenate([data.values for data in self.fields.values()])
        values = values[np.isfinite(values)]
        if len(values) and 0 < 100 * values.min() < values.max():  # each may have its own unit
            axes.set_yscale("log")
        elif self.label.startswith(SPREAD):
            axes.set_ylim(bottom=0)


def deviations(
    problem: Problem, selected: Ints, variable: int = 0, types: Mapping[int, str] | None = None
) -> FieldView:
    """Return the standard deviation before (if it is finite) and after, in this process.

    Of a large field, only as many points are computed as a picture can show. Of snapshots with
    several variables, the one at the position `variable` is taken.
    """
    model, depth = problem.model, len(variables_of(problem))
    field = model.sites if depth > 1 else model.field
    numbers, where = (None, None) if field is None else sample(field)
    if depth > 1:
        numbers = depth * (np.arange(model.site_count) if numbers is None else numbers) + variable
    before, after = variances(problem, selected, numbers, types)
    spreads = {AFTER: np.sqrt(after)}
    if before is not None and np.isfinite(before).any():
        spreads = {EXISTING if problem.existing_count else BEFORE: np.sqrt(before), **spreads}
    label = SPREAD
    if depth > 1:
        label += f" of {literal(variables_of(problem)[variable], 20)}"
    return FieldView.of(problem, Team(), selected, spreads, label, where, types)


def variables_of(problem: Problem) -> Sequence[str]:
    """Return the names of the field's variables at each place, or [""] if it has no named ones."""
    placed = problem.model.sites is not None
    return (placed and as_model(problem.model).variables) or [""]


def plot_posterior(
    posterior: PosteriorData, values: Floats, label: str, variable: int, ax: Axes | None
) -> Figure:
    """Draw this rank's `values` of one `variable`, with the sites that were read. Collective."""
    problem, team = problem_of(posterior), posterior.team
    where = problem.model.field
    if (depth := len(variables_of(problem))) > 1:
        share, where = team.share(problem.model.site_count), problem.model.sites
        values = team.join(values)[variable::depth][share.start : share.stop]
    fields, sites = {label.capitalize(): values}, np.sort(np.asarray(posterior.sites))
    view = FieldView.of(problem, team, sites, fields, label, where)
    return view.plot() if ax is None else view.plot_into(ax)
