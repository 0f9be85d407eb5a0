"""The sections of a sweep's report."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from paroed import checks
from paroed.errors import InputError
from paroed.present.tables import Table
from paroed.present.text import at_least, cell_text, counted
from paroed.report.canvas import (
    CHART,
    INK,
    MARKERS,
    SERIES,
    SpacedTicks,
    add_legend,
    canvas,
    find_fonts,
    literal,
    picture,
    style_chart,
)
from paroed.report.crossing import crossing_section
from paroed.report.designs import DesignView, weight_colours
from paroed.report.multiples import plot_small, plot_text
from paroed.report.page import Section
from paroed.solution import Solution
from paroed.store.result_folder import load_result
from paroed.sweep.plan import POINT_AXIS, cell, describe, keys_of
from paroed.sweep.remarks import remarks_of, sentences
from paroed.sweep.store import Sweep
from paroed.sweep.table import load_sweep

MAX_PANELS = 30
"""The most points whose designs are drawn."""

MAX_ROWS = 1000
"""The most rows in the table of points."""

MAX_OPEN_ROWS = 40
"""A table with more rows is folded away until the reader opens it."""

MAX_REMARKS = 12
"""The most distinct warnings and errors in the summary."""

_OUTCOMES = {"optimal": "solved", "bounded": "solved", "not-certified": "not certified"}


class SweepPage:
    """Describes a sweep, whether or not all of its points are solved."""

    def __init__(self, sweep: Sweep, progress: Callable[[str], None]) -> None:
        self.sweep, self.progress, self.keys = sweep, progress, keys_of(sweep.axes)
        columns = load_sweep(sweep.folder).data_vars
        self.data: dict[Any, np.ndarray] = {name: columns[name].values for name in columns}
        self.solved = np.isfinite(self.data["sites"])
        self.summaries = [
            point.summary() if solved else None
            for point, solved in zip(sweep, self.solved.flat, strict=True)
        ]
        self.result = cache(self._result)
        self.remarks = remarks_of((one or {}).get("warnings", ()) for one in self.summaries)
        self.warned = np.zeros(self.solved.shape, bool)
        for remark in self.remarks:
            self.warned.flat[remark.points] |= remark.singles_out(sweep)

    def answer(self) -> list[str]:
        """Return the sentences that open the page."""
        outcomes = Counter(_OUTCOMES.get(status, status) for status in self.data["status"].flat)
        counts = ", ".join(f"{count:,} {outcome}" for outcome, count in outcomes.most_common())
        counts = f"all {counts.partition(' ')[2]}" if len(outcomes) == 1 else counts
        words = [f"{counted(len(self.sweep), 'point')}: {counts}."]
        shares = [share for share in map(_guaranteed_share, self.summaries) if share is not None]
        if proven := shares.count(1.0):
            words.append(f"The layout is proven best at {counted(proven, 'point')}.")
        if len(shares) > proven:
            where = "Elsewhere it is" if proven else "Each result is"
            least = at_least(min(shares))
            words.append(f"{where} sure to reach at least {least} of the best possible gain.")
        if warned := int(self.warned.sum()):
            words[0] += f" There are warnings at {counted(warned, 'point')}."
        return [words[0], " ".join(words[1:])]

    def sections(self) -> list[Section]:
        """Return the sections that apply to this sweep."""
        sections = [self._summary()]
        if self.solved.any():
            crossing = crossing_section(self.sweep, self.solved, self.result, self.progress)
            sections += filter(None, [self._designs(), self._merits(), crossing])
        return [*sections, self._points()]

    def _result(self, number: int) -> Solution | None:
        with suppress(InputError):
            return load_result(self.sweep.point(number).folder)
        return None

    def _summary(self) -> Section:
        sweep, failures = self.sweep, remarks_of([error] for error in self.data["error"].flat)
        remarks = sentences(sweep, [*failures, *self.remarks], MAX_REMARKS)
        keys = [
            (key, _list_values([point.changes.get(key) for point in sweep])) for key in self.keys
        ]
        return Section("Summary", tables=[Table(["key", "values"], keys)], warnings=remarks)

    def _designs(self) -> Section:
        sweep, shape = self.sweep, self.solved.shape
        kept = itertools.product(*spread_over(shape, MAX_PANELS))
        numbers = [int(np.ravel_multi_index(at, shape)) for at in kept]
        results = {number: self.result(number) for number in numbers if self.solved.flat[number]}
        views = {number: DesignView.of(result) for number, result in results.items() if result}
        colours, pictures = weight_colours(list(views.values())), []
        for number in numbers:
            changes = sweep.point(number).changes
            title = "\n".join(f"{key} = {cell_text(changes[key]):.60}" for key in changes)
            if self.warned.flat[number]:
                title += "\n⚠ has a warning"
            if number in views:
                figure, alt = plot_small(views[number], colours), "The design"
            else:
                alt = (
                    "its files are damaged"
                    if number in results
                    else self.data["status"].flat[number]
                )
                figure = plot_text(alt)
            pictures.append(picture(figure, alt, title or "unchanged"))
        words = "Each panel is one point. Orange dots are its chosen sites, if they are few."
        if any(view.relaxed and view.coloured for view in views.values()):
            words += f" Blue is the relaxed weight, from 0 (pale) to {colours.get_clim()[1]:.2g}."
        if any(view.wind is not None for view in views.values()):
            words += " Angles are the directions of the beams, and the arrow is the wind."
        if len(numbers) < len(sweep):
            words += f" These {len(numbers)} are spread evenly over the sweep."
        return Section("Designs", [words], pictures)

    def _merits(self) -> Section | None:
        """Draw a chart for each criterion, since no two have the same unit."""
        rounded = np.isfinite(self.data["sensors"])
        gain, objective = (
            np.where(rounded, self.data[f"design_{name}"], self.data[f"relaxed_{name}"])
            for name in ("gain", "objective")
        )
        has_gain = np.array_equal(np.isfinite(gain), self.solved)
        name, merits = ("gain", gain) if has_gain else ("objective", objective)
        criteria = np.reshape(
            [(one or {}).get("criterion", "") for one in self.summaries], gain.shape
        )
        if list(self.sweep.axes) == ["design.criterion"]:
            return None
        pictures = []
        for criterion in filter(None, np.unique(criteria)):
            label = (
                f"{name} for criterion {criterion} ({'higher' if has_gain else 'lower'} is better)"
            )
            own = np.where(criteria == criterion, merits, np.nan)
            pictures.append(picture(plot_merits(self.sweep, own, label, self.warned), label))
        words = f"The {name} of each layout, or of the relaxed weights where they were not rounded."
        if self.warned.any():
            words += " Ringed points have a warning; see the summary."
        if merits.size > max(merits.shape) * len(SERIES) * len(pictures):
            words += " The curves are for evenly spread values of the other keys."
        return Section(name.capitalize(), [words], pictures)

    def _short_key(self, key: str) -> str:
        """Return a key without its table, where that leaves no doubt."""
        last = key.rpartition(".")[2]
        return last if sum(other.endswith(f".{last}") for other in self.keys) == 1 else key

    def _points(self) -> Section:
        header = [
            *map(self._short_key, self.keys),
            "outcome",
            "sensors",
            "gain",
            "objective",
            "folder",
        ]
        rows = []
        for number, summary in enumerate(self.summaries[:MAX_ROWS]):
            own = (summary and (summary["design"] or summary["relaxed"])) or {}
            changes, status = self.sweep.point(number).changes, self.data["status"].flat[number]
            share = _guaranteed_share(summary)
            outcome = "proven best" if own.get("proven_optimal") else _OUTCOMES.get(status, status)
            if outcome == "solved" and share is not None:
                outcome = f"≥ {at_least(share)}"
            if self.warned.flat[number]:
                outcome += " ⚠"
            figures = map(own.get, ("sensors", "gain", "objective"))
            folder = self.data["folder"].flat[number].rpartition("/")[2]
            rows.append([*map(changes.get, self.keys), outcome, *figures, folder])
        words = (
            "An outcome in percent is the share of the best possible gain that the point is sure "
            "to reach. The folders are in points/, and results.csv has every figure."
        )
        if self.warned.any():
            words += " A point marked ⚠ has a warning."
        table = Table(header, rows, len(self.sweep) - len(rows))
        folded = f"Show {len(rows):,} rows" if len(rows) > MAX_OPEN_ROWS else ""
        return Section("Points", [words], tables=[table], folded=folded)


def spread_over(shape: Sequence[int], most: int) -> list[list[int]]:
    """Keep evenly spaced positions along each axis of `shape`, at most `most` in their product."""
    kept = [min(size, most) for size in shape]
    while math.prod(kept) > most:
        kept[int(np.argmax(kept))] -= 1
    return [
        np.linspace(0, size - 1, count).round().astype(int).tolist()
        for size, count in zip(shape, kept, strict=True)
    ]


def plot_merits(sweep: Sweep, merits: np.ndarray, label: str, warned: np.ndarray) -> Figure:
    """Draw `merits` against the key that has most values, a curve for each value of the others.

    The points that are marked in `warned` get a ring.
    """
    axes_of, warned = dict(sweep.axes), warned & np.isfinite(merits)
    if "design.criterion" in axes_of:  # only one of its values has merits here
        merits = np.fmax.reduce(merits, axis=list(axes_of).index("design.criterion"))
        warned = np.asarray(warned.any(axis=list(axes_of).index("design.criterion")))
        del axes_of["design.criterion"]
    keys, along = list(axes_of), int(np.argmax(merits.shape))
    key, merits = keys.pop(along), np.moveaxis(merits, along, -1)
    values, warned = axes_of[key], np.moveaxis(warned, along, -1)
    numeric = all(checks.is_number(value) and math.isfinite(value) for value in values)
    x = np.array(values, float) if numeric else np.arange(len(values))
    curves = list(itertools.product(*spread_over(merits.shape[:-1], len(SERIES))))
    figure = canvas(CHART[0], CHART[1] + 0.2 * len(curves) * bool(keys) + 0.4 * (not numeric))
    axes, order = figure.add_subplot(), np.argsort(x)
    for number, at in enumerate(curves):
        settings = zip(keys, at, strict=True)
        axes.plot(
            x[order],
            merits[at][order],
            linestyle="-" if numeric else "",
            marker=MARKERS[number] if len(x) <= 40 or not numeric else ".",
            color=SERIES[number],
            label=literal(", ".join(_setting(name, axes_of[name][i]) for name, i in settings), 64),
        )
    rings = np.hstack([[x[warned[at]], merits[at][warned[at]]] for at in curves])
    if rings.size:
        axes.plot(*rings, "o", markersize=12, mfc="none", color=INK, label="has a warning")
    if not numeric:
        (ticks,) = spread_over([len(values)], 12)
        names = [
            literal((describe if key == POINT_AXIS else cell)(values[tick]), 28) for tick in ticks
        ]
        axes.set_xticks(ticks, names, rotation=45, ha="right", rotation_mode="anchor")
    elif _spans_decades(x):
        axes.set_xscale("log")
        axes.tick_params("x", which="minor", labelbottom=False)
    else:
        axes.xaxis.set_major_locator(SpacedTicks(7, integer=bool((x == x.round()).all())))
    if _spans_decades(merits[np.isfinite(merits)]):
        axes.set_yscale("log")
    style_chart(axes, literal(key), label)
    find_fonts(axes)
    if keys or rings.size:
        add_legend(figure, axes, columns=1)
    return figure


def _guaranteed_share(summary: dict[str, Any] | None) -> float | None:
    """Return a lower bound on a point's gain over the best possible. It is 1 only if proven."""
    own = summary and (summary["design"] or summary["relaxed"])
    if not summary or not own or own.get("proven_optimal"):
        return 1.0 if own else None
    if not own["gain"] or own["gap"] is None or summary["scale"] is None:
        return None
    most = own.get("gain_bound") or own["gain"] + max(own["gap"] * summary["scale"], 0)
    return float(min(own["gain"] / most, 1 - 1e-12))


def _list_values(values: Sequence[Any]) -> str:
    texts = list(dict.fromkeys(str(cell(value)) for value in values if value is not None))
    return ", ".join(texts if len(texts) <= 12 else [*texts[:10], "…", texts[-1]])


def _setting(key: str, value: Any) -> str:
    text = cell_text(value)
    return f"{key if len(key) + len(text) < 31 else key.rpartition('.')[2]} = {text}"


def _spans_decades(values: np.ndarray) -> bool:
    return bool(len(values) and 0 < 100 * values.min() <= values.max())
