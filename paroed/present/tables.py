"""A result's sites, their worth and its scenarios, as rows of plain values."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from paroed.arrays import Ints
from paroed.names import unused_name
from paroed.parallel.select import largest
from paroed.present.text import at_least, percent
from paroed.solution import Solution
from paroed.store.site_files import selected_header, selected_rows

NEGLIGIBLE_WEIGHT = 1e-3
"""Weights below this share of the largest are numerical zeros, and are not listed."""


@dataclass(frozen=True)
class Table:
    """Rows of numbers, text and None (an empty cell) under a `header`, which may be empty.

    `more` counts the rows that were left out. A `compact` table keeps its columns on a phone.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    more: int = 0
    compact: bool = False


def site_table(result: Solution, most: int) -> Table:
    """List the first `most` chosen sites, or else those of largest weight. Collective.

    The columns are those of selected.csv, then "sensors" if a site has several, or "weight".
    Required sites come last, and a column marks them.
    """
    team, weights = result.team, result.weights
    if result.design is None:
        counting = weights > NEGLIGIBLE_WEIGHT * team.max(weights.max(initial=0.0))
        local = largest(team, np.where(counting, weights, -np.inf), most)
        sites, count = local + result.site_range.start, int(counting.sum())
        extra: dict[str, np.ndarray] = {"weight": weights[local]}
        rows = _gather_rows(result, sites, extra.values())
    else:
        sites, repeats = np.unique(result.local_selected, return_counts=True)
        count, required, rows = len(sites), np.isin(sites, result.problem.required), []
        extra = {"sensors": repeats} if team.any((repeats > 1).any()) else {}
        if len(result.problem.required):
            extra["required"] = np.where(required, "yes", "")
        for group in map(np.flatnonzero, (~required, required)):
            shown = group[: max(most - len(rows) - int(team.sum_before(len(group))), 0)]
            rows += _gather_rows(result, sites[shown], (values[shown] for values in extra.values()))
    header = selected_header(result)
    header += [unused_name(name, header) for name in extra]
    return Table(header, rows, int(team.sum(count)) - len(rows))


def _gather_rows(
    result: Solution, sites: Ints, columns: Iterable[np.ndarray]
) -> list[tuple[Any, ...]]:
    """Gather all ranks' rows for their ascending `sites`, with further `columns`."""
    with result.team.together():
        own = zip(selected_rows(result, sites), *columns, strict=True)
        rows = [(*row, *(value.item() for value in rest)) for row, *rest in own]
    return result.team.fold(rows, lambda first, second: first + second)


def scenario_table(result: Solution, most: int) -> Table:
    """List up to `most` scenarios, preferring those that bind and then the least efficient."""
    scenarios = result.scenarios or []
    keys = list(dict.fromkeys(key for one in scenarios for key in one["values"]))
    name = "gain" if all(one.get("gain") is not None for one in scenarios) else "objective"
    binds = any(one.get("binds") for one in scenarios)

    def priority(number: int) -> tuple[bool, float]:
        return not scenarios[number].get("binds"), scenarios[number].get("efficiency") or 0.0

    def row(number: int) -> list[Any]:
        one, share = scenarios[number], scenarios[number].get("efficiency")
        mark = "binds" if one.get("binds") else ""
        last_cell = mark if binds else percent(one["probability"])
        figures = [one.get(name), one.get(f"best_{name}"), share and at_least(share), last_cell]
        return [number, *map(one["values"].get, keys), *figures]

    shown = sorted(sorted(range(len(scenarios)), key=priority)[:most])
    header = ["scenario", *keys, name, "best alone", "efficiency", "" if binds else "probability"]
    return Table(header, [row(number) for number in shown], len(scenarios) - len(shown))
