"""The sections of a sweep's report."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from paroed import checks
from paroed.errors import InputError
from paroed.report.canvas import MARKERS, SERIES, add_legend, canvas, literal, png, style_chart
from paroed.report.designs import DesignView, Panel, plot_designs
from paroed.report.page import Section, Table
from paroed.store.result_folder import load_result
from paroed.sweep.plan import LISTED, cell, describe, keys_of
from paroed.sweep.store import Point, Sweep
from paroed.sweep.table import load_sweep

MAX_PANELS, MAX_COLUMNS, MAX_ROWS = 30, 5, 1000

_COLUMNS = (
    "status",
    "sensors",
    "design_gain",
    "relaxed_gain",
    "design_objective",
    "design_gap",
    "relaxed_gap",
    "folder",
)


def sweep_sections(sweep: Sweep) -> list[Section]:
    """Describe a sweep, whether or not all of its points are solved."""
    data = {name: column.values for name, column in load_sweep(sweep.folder).data_vars.items()}
    statuses = Counter(data["status"].ravel())
    counts = ", ".join(f"{count:,} {status}" for status, count in statuses.most_common())
    remarks = [
        f"{sweep.point(number)}: {text}"
        for name in ("error", "warnings")
        for number, text in enumerate(data[name].ravel())
        if text
    ]
    if len(remarks) > 12:
        remarks[10:] = [f"{len(remarks) - 10:,} more are in results.csv."]
    names = keys_of(sweep.axes)
    keys = [(key, _listed([point.changes.get(key) for point in sweep])) for key in names]
    words = f"The sweep has {len(sweep):,} points: {counts}."
    sections = [Section("Summary", [words], table=Table(["key", "values"], keys), warnings=remarks)]
    if np.isfinite(data["sites"]).any():
        sections += [_designs(sweep), _merits(sweep, data)]
    columns = [[cell(point.changes.get(key)) for point in sweep] for key in names]
    rows = list(zip(*columns, *(data[name].flat for name in _COLUMNS), strict=True))[:MAX_ROWS]
    header = [*names, *(name.replace("_", " ") for name in _COLUMNS)]
    words = f"The first {MAX_ROWS:,} points; results.csv has all." * (len(sweep) > MAX_ROWS)
    return [*sections, Section("Points", [words], table=Table(header, rows))]


def spread_over(shape: Sequence[int], most: int) -> list[list[int]]:
    """Keep evenly spaced positions along each axis of `shape`, at most `most` in their product."""
    kept = [min(size, most) for size in shape]
    while math.prod(kept) > most:
        kept[int(np.argmax(kept))] -= 1
    return [
        np.linspace(0, size - 1, count).round().astype(int).tolist()
        for size, count in zip(shape, kept, strict=True)
    ]


def _listed(values: Sequence[Any]) -> str:
    texts = list(dict.fromkeys(str(cell(value)) for value in values if value is not None))
    return ", ".join(texts if len(texts) <= 12 else [*texts[:10], "…", texts[-1]])


def _designs(sweep: Sweep) -> Section:
    shape = [len(values) for values in sweep.axes.values()]
    kept = spread_over(shape, MAX_PANELS)
    numbers = [int(np.ravel_multi_index(at, shape)) for at in itertools.product(*kept)]
    last = next((len(along) for along in reversed(kept) if len(along) > 1), 1)
    columns = last if last <= MAX_COLUMNS + 1 else MAX_COLUMNS
    words = "Each panel is one point's relaxed weights, with its chosen sites if they are few."
    if len(numbers) < len(sweep):
        words += f" These {len(numbers)} are spread evenly over the sweep."
    panels = [_panel(sweep.point(number)) for number in numbers]
    return Section("Designs", [words], png(plot_designs(panels, columns)))


def _panel(point: Point) -> Panel:
    title = "\n".join(_setting(key, value) for key, value in point.changes.items()) or "unchanged"
    if point.summary() is None:
        return title, point.status()
    try:
        return title, DesignView.of(load_result(point.folder))
    except InputError:
        return title, "its files are damaged"


def _setting(key: str, value: Any) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else str(cell(value))
    return literal(f"{key if len(key) + len(text) < 31 else key.rpartition('.')[2]} = {text}", 34)


def _merits(sweep: Sweep, data: dict[Any, np.ndarray]) -> Section:
    has_gain = np.array_equal(np.isfinite(data["relaxed_gain"]), np.isfinite(data["sites"]))
    name = "gain" if has_gain else "objective"
    design, relaxed = data[f"design_{name}"], data[f"relaxed_{name}"]
    words = f"The {name} of each layout, or of the relaxed weights where they were not rounded."
    label = "gain (higher is better)" if has_gain else "objective (lower is better)"
    if design.size > max(design.shape) * len(SERIES):
        words += " The curves are for evenly spread values of the other keys."
    merits = np.where(np.isnan(data["sensors"]), relaxed, design)
    return Section(name.capitalize(), [words], png(_plot_merits(sweep, merits, label)))


def _plot_merits(sweep: Sweep, merits: np.ndarray, label: str) -> Figure:
    """Draw `merits` against the key that has most values, a curve for each value of the others."""
    keys = list(sweep.axes)
    along = int(np.argmax(merits.shape))
    key, merits = keys.pop(along), np.moveaxis(merits, along, -1)
    values = sweep.axes[key]
    numeric = all(checks.is_number(value) and math.isfinite(value) for value in values)
    x = np.array(values, float) if numeric else np.arange(len(values))
    figure, order = canvas(8, 4.6), np.argsort(x)
    axes = figure.add_subplot()
    for number, at in enumerate(itertools.product(*spread_over(merits.shape[:-1], len(SERIES)))):
        settings = [
            _setting(name, sweep.axes[name][place]) for name, place in zip(keys, at, strict=True)
        ]
        axes.plot(
            x[order],
            merits[at][order],
            linestyle="-" if numeric else "",
            marker=MARKERS[number] if len(x) <= 40 or not numeric else ".",
            color=SERIES[number],
            label=", ".join(settings),
        )
    if not numeric:
        (ticks,) = spread_over([len(values)], 12)
        names = [literal((describe if key == LISTED else cell)(values[tick])) for tick in ticks]
        axes.set_xticks(ticks, names, rotation=30, ha="right")
    elif _spans_decades(x):
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(7, integer=bool((x == x.round()).all())))
    if _spans_decades(merits[np.isfinite(merits)]):
        axes.set_yscale("log")
    style_chart(axes, literal(key), label)
    if keys:
        add_legend(figure, axes, columns=2 if len(keys) == 1 else 1)
    return figure


def _spans_decades(values: np.ndarray) -> bool:
    return bool(len(values) and 0 < 100 * values.min() <= values.max())
