"""A result's sites, their worth and its scenarios, as rows of plain values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from paroed.names import unused_name
from paroed.parallel.select import largest
from paroed.present.text import at_least, percent
from paroed.solution import Solution
from paroed.store.site_files import selected_header, selected_rows

FAINT = 1e-3
"""Weights below this share of the largest are what the solver left of zeros."""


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
    """
    team, weights = result.team, result.weights
    if result.design is None:
        counting = weights > FAINT * team.max(weights.max(initial=0.0))
        local = largest(team, np.where(counting, weights, -np.inf), most)
        sites, count = local + result.site_range.start, int(counting.sum())
        extra: dict[str, np.ndarray] = {"weight": weights[local]}
    else:
        sites, repeats = np.unique(result.local_selected, return_counts=True)
        count, room = len(sites), max(most - int(team.sum_before(len(sites))), 0)
        extra = {"sensors": repeats[:room]} if team.any((repeats > 1).any()) else {}
        sites = sites[:room]
    header = selected_header(result)
    with team.together():
        own = zip(selected_rows(result, sites), *extra.values(), strict=True)
        rows = [(*row, *(value.item() for value in rest)) for row, *rest in own]
    rows = team.fold(rows, lambda first, second: first + second)
    header += [unused_name(name, header) for name in extra]
    return Table(header, rows, int(team.sum(count)) - len(rows))


def scenario_table(result: Solution, most: int) -> Table:
    """List the scenarios: all of them, or the `most` that matter most."""
    scenarios = result.scenarios or []
    keys = list(dict.fromkeys(key for one in scenarios for key in one["values"]))
    name = "gain" if all(one.get("gain") is not None for one in scenarios) else "objective"
    binds = any(one.get("binds") for one in scenarios)

    def urgency(number: int) -> tuple[bool, float]:
        return not scenarios[number].get("binds"), scenarios[number].get("efficiency") or 0.0

    def row(number: int) -> list[Any]:
        one, share = scenarios[number], scenarios[number].get("efficiency")
        first = "binds" * bool(one.get("binds")) if binds else percent(one["probability"])
        figures = [one.get(name), one.get(f"best_{name}"), share and at_least(share), first]
        return [number, *map(one["values"].get, keys), *figures]

    shown = sorted(sorted(range(len(scenarios)), key=urgency)[:most])
    header = ["scenario", *keys, name, "best alone", "efficiency", "" if binds else "probability"]
    return Table(header, [row(number) for number in shown], len(scenarios) - len(shown))
