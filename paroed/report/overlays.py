"""What a map shows over its values: sensors with their names, outlines, and lack of data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from matplotlib.patheffects import withStroke

from paroed.arrays import Bools, Floats, Ints
from paroed.geometry import Geometry
from paroed.models.base import as_model
from paroed.names import name_titles
from paroed.parallel import Team
from paroed.present.text import width
from paroed.problem import Problem
from paroed.report.canvas import GOLD, GREY, INK, ORANGE, PINK, SKY, drawable, literal
from paroed.report.projection import Projection
from paroed.report.thin import PlotValues
from paroed.store.site_rows import site_rows

MAX_NAMED = 60
"""The most sensors that are labelled with their names on a map."""

MAX_NUMBERED = 25
"""The most sensors that are labelled with their site numbers, where the sites have no names."""

NAME_POINTS = 8.5
"""The font size of a label, in points."""

NAME_LETTERS = 18
"""A longer name is shortened to this many characters."""

MAX_COVERED = 0.15
"""The largest share of a map that names may cover. If they would cover more, none is written."""

MAX_EXISTING = 3000
"""The most existing sensors that are drawn. If there are more, a regular sample is drawn."""

_TYPE_STYLES = [("o", ORANGE), ("D", SKY), ("v", PINK), ("P", GOLD), ("X", "#8c510a")]

_SIDES = [(1, 1), (1, -1), (-1, 1), (-1, -1), (0, 1), (0, -1), (1, 0), (-1, 0)]


def missing_sites(problem: Problem, team: Team) -> Bools | None:
    """Mark this rank's sites that were left out for lack of data; None if no rank has any."""
    model = as_model(problem.model)
    with team.together():
        usable = model.usable_sites(team.share(model.site_count))
    return None if usable is None or not team.any(not usable.all()) else ~usable


@dataclass(frozen=True, eq=False)
class Sensors:
    """The sensors that a map shows, with each chosen site listed once.

    Attributes:
        numbers: The chosen sites' numbers, (sensors,).
        places: Their coordinates on the map, (sensors, dimension).
        required: Marks those that the problem requires, (sensors,).
        names: Their labels; empty if they are too many to label.
        types: The name of each one's type; empty if the problem has no types.
        type_order: The names of all the problem's types, in the order of the legend.
        existing: The map coordinates of the existing sensors, (existing, dimension).
    """

    numbers: Ints
    places: Floats
    required: Bools
    names: Sequence[str]
    types: Sequence[str]
    type_order: Sequence[str]
    existing: Floats

    @classmethod
    def of(
        cls,
        problem: Problem,
        team: Team,
        selected: Ints,
        sites: Geometry,
        projection: Projection,
        types: Mapping[int, str] | None = None,
    ) -> Self:
        """Gather each rank's `selected` sites, which lie at `sites`. Collective."""
        labels, (own, repeats) = problem.model.labels, np.unique(selected, return_counts=True)
        numbers, titles, names = team.join(own), name_titles(labels)[:1], []
        if len(numbers) <= (MAX_NAMED if titles else MAX_NUMBERED):
            rows = site_rows(None, {title: labels[title] for title in titles}, own)
            names = [
                literal(row[1] if titles else f"#{row[0]}", NAME_LETTERS)
                + (f" ×{count}" if count > 1 else "")
                for row, count in zip(rows, repeats.tolist(), strict=True)
            ]
            names = team.fold(names, lambda first, second: first + second)
        places = team.join(projection(sites.at(own)))
        occupied = np.unique(problem.existing_sites)
        old, new = (
            sites.at(occupied[:: 1 + len(occupied) // MAX_EXISTING]),
            ~np.isin(numbers, occupied),
        )
        if (points := problem.existing_points) is not None:
            some = np.arange(0, points.count, 1 + points.count // MAX_EXISTING)
            old = np.vstack([old, points.at(some)])
        if np.max(problem.max_per_site) == 1:  # the sites that were read include existing ones
            numbers, places = numbers[new], places[new]
            names = [name for name, kept in zip(names, new, strict=False) if kept]
        kinds = [] if types is None else [types[site] for site in numbers.tolist()]
        order, required = [kind.name for kind in problem.types], np.isin(numbers, problem.required)
        return cls(numbers, places, required, names, kinds, order, projection(old))

    def legible(self) -> Self:
        """Put a sensor's number in place of a name that no installed font can draw."""
        pairs = zip(self.names, self.numbers, strict=False)
        return replace(self, names=[name if drawable(name) else f"#{site}" for name, site in pairs])

    def draw(self, axes: Any, area: float, height: float = 0.0) -> None:
        """Put a dot of this `area` on each. On a dial or a line it is at `height`."""
        places, dimension = self.places, self.places.shape[1]
        if dimension == 1:
            places = np.column_stack([places, np.full(len(places), height)])
        style: dict[str, Any] = {"depthshade": False} if dimension == 3 else {}
        style |= {"edgecolors": "white", "linewidths": 0.7 * (area > 10), "zorder": 2.5}
        self.draw_existing(axes, area, height)
        for at, name in enumerate(self.type_order if self.types else ()):
            marker, colour = _TYPE_STYLES[at % len(_TYPE_STYLES)]
            if (marks := np.array(self.types) == name).any():
                look = {"marker": marker, "color": colour, "label": f"new: {literal(name, 24)}"}
                axes.scatter(*places[marks].T, s=area, **look, **style)
        if self.types or (len(self.existing) and not len(places)):
            return
        label = "new sensor" if len(self.existing) else "sensor"
        axes.scatter(*places[~self.required].T, s=area, color=ORANGE, label=label, **style)
        if self.required.any():
            style |= {"marker": "s", "color": INK, "label": "required sensor"}
            axes.scatter(*places[self.required].T, s=0.7 * area, **style)

    def draw_existing(self, axes: Any, area: float, height: float = 0.0) -> None:
        """Put a triangle on each existing sensor: smaller than `area` where they are many."""
        if not len(places := self.existing):
            return
        if places.shape[1] == 1:
            places = np.column_stack([places, np.full(len(places), height)])
        area = float(np.clip(2500 / len(places), 2.0, area))
        style: dict[str, Any] = {"depthshade": False} if self.existing.shape[1] == 3 else {}
        style |= {"edgecolors": "white", "linewidths": 0.5 * (area > 10), "zorder": 2.4}
        axes.scatter(*places.T, s=area, marker="^", color=INK, label="existing sensor", **style)

    def add_names(self, axes: Any) -> None:
        """Write each name beside its dot, on the side where it covers least."""
        if not self.names or self.places.shape[1] == 3:
            return
        plate = {"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.8, "linewidth": 0}
        style = {"textcoords": "offset points", "fontsize": NAME_POINTS, "bbox": plate}
        if self.places.shape[1] == 1:  # upright, along each stem
            for (x,), name in zip(self.places, self.names, strict=True):
                axes.annotate(
                    name, (x, 0.5), (-1, 0), rotation=90, ha="right", va="center", **style
                )
            return
        axes.apply_aspect()
        size = axes.bbox.size * 72 / axes.figure.dpi
        if sum(4 * _half_size(name).prod() for name in self.names) > MAX_COVERED * size.prod():
            return
        old = axes.transLimits.transform(self.existing) * size
        dots = axes.transLimits.transform(self.places) * size
        # Required sensors come last, so that theirs are the labels left out if room is short.
        order = np.argsort(self.required, kind="stable")
        for at, (across, up) in zip(
            order,
            _choose_label_sides(dots[order], [self.names[i] for i in order], size, old),
            strict=True,
        ):
            if across or up:
                ha, va = (
                    ("right", "center", "left")[across + 1],
                    ("top", "center", "bottom")[up + 1],
                )
                offset = np.array([across, up]) * (3.5 if across and up else 6)
                text = axes.annotate(self.names[at], self.places[at], offset, ha=ha, va=va, **style)
                text.set_in_layout(False)


def _half_size(name: str) -> Floats:
    """Return half the width and the height of a name on a map, in points."""
    return np.array([0.32 * (width(name) if drawable(name) else 2 * len(name)), 0.55]) * NAME_POINTS


def _choose_label_sides(
    dots: Floats, names: Sequence[str], size: Floats, others: Floats
) -> list[tuple[int, int]]:
    """Choose a side of its dot for each name, in points on a panel; (0, 0) where none has room.

    Names keep clear of the `others`, which are dots without a name.
    """
    every = np.vstack([dots, others])
    taken, chosen = np.hstack([every - 3, every + 3]), []
    for dot, name in zip(dots, names, strict=True):
        half = _half_size(name)
        middles = dot + np.array(_SIDES) * (half + 3.5)
        low, high = middles - half, middles + half
        shared = np.minimum(high[:, None], taken[:, 2:]) - np.maximum(low[:, None], taken[:, :2])
        covered = np.maximum(shared, 0).prod(axis=2).sum(axis=1)
        covered += 4 * half.prod() - (np.minimum(high, size) - np.maximum(low, 0)).prod(axis=1)
        best = int(covered.round(3).argmin())
        fits = covered[best] < 1.2 * half.prod()
        chosen.append(_SIDES[best] if fits else (0, 0))
        if fits:
            taken = np.vstack([taken, [*low[best], *high[best]]])
    return chosen


@dataclass(frozen=True, eq=False)
class Outlines:
    """The polygon rings of a problem's areas in map coordinates, by the legend's name for them."""

    kinds: dict[str, list[Floats]]

    @classmethod
    def of(cls, problem: Problem, data: PlotValues) -> Self:
        """Return the outlines for a map of `data`. There are none unless it is two-dimensional."""
        if data.dimension != 2:
            return cls({})
        round_earth = getattr(problem.model.sites, "geographic", False)

        def rings(polygons: Any, box: Any = None) -> list[Floats]:
            found = (
                [] if polygons is None else polygons.on(problem.model.sites).outlines(round_earth)
            )
            if box is not None and len(box) == 2:
                (west, east), (south, north) = box[:: -1 if data.projection.swapped else 1]
                east += 360 * (round_earth and east < west)
                found.append(
                    np.c_[[west, east, east, west, west], [south, south, north, north, south]]
                )
            return [data.projection.outline(ring) for ring in found]

        goal = problem.goal
        kinds = {
            "allowed area": rings(problem.within),
            "judged area": [] if goal is None else rings(goal.within, goal.box),
            "region": [ring for one in problem.regions for ring in rings(one.polygon, one.box)],
        }
        return cls({name: found for name, found in kinds.items() if found})

    @property
    def rings(self) -> list[Floats]:
        """The rings of all the areas, each (corners + 1, 2)."""
        return [ring for rings in self.kinds.values() for ring in rings]

    def draw(self, axes: Any) -> None:
        """Draw each kind in a style of its own."""
        looks = {"allowed area": (INK, "-"), "judged area": (INK, "--"), "region": (GREY, ":")}
        halo = [withStroke(linewidth=2.6, foreground="white")]
        for name, rings in self.kinds.items():
            line = np.concatenate([[*ring, [np.nan, np.nan]] for ring in rings])
            colour, dashes = looks[name]
            axes.plot(*line.T, dashes, color=colour, linewidth=1.3, label=name, path_effects=halo)
