"""The section of a sweep's report that evaluates each point's layout at the other points.

It also writes the `[scenarios]` table that would give one layout for all the points.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import tomli_w

from paroed.arrays import Bools, Floats
from paroed.engine.evaluation import evaluator
from paroed.errors import ParoedError
from paroed.present.tables import Table
from paroed.present.text import at_least, settings_text
from paroed.problem_file.scenarios import VARYING
from paroed.report.page import Bar, Section
from paroed.report.work import solve_work
from paroed.solution import Evaluation, Solution
from paroed.store.writing import csv_bytes
from paroed.sweep.plan import POINT_AXIS, cell, keys_of
from paroed.sweep.store import Sweep

MAX_POINTS = 12
"""The most points that are compared. The number of evaluations is the square of this."""

MAX_WORK = 6e11
"""Operations, about a minute's worth. Fewer points are compared if their solves took more in all.
"""

TITLE = "One layout for all?"


def crossing_section(
    sweep: Sweep,
    solved: Bools,
    result_of: Callable[[int], Solution | None],
    progress: Callable[[str], None],
) -> Section | None:
    """Compare the `solved` points that differ only in keys that scenarios may set, if any do."""
    keys = [key for key in keys_of(sweep.axes) if key.partition(".")[0] in VARYING]
    groups: dict[str, list[int]] = {}
    for number in np.flatnonzero(solved).tolist():
        changes = sweep.point(number).changes
        fixed = {key: value for key, value in changes.items() if key not in keys}
        groups.setdefault(settings_text(fixed), []).append(number)
    fixed_text, group = max(groups.items(), key=lambda item: len(item[1]))
    if len(group) < 2 or (first := result_of(group[0])) is None or first.design is None:
        return None
    most = int(np.clip(MAX_WORK / (solve_work(first) + 1), 3, MAX_POINTS))
    spread = np.unique(np.linspace(0, len(group) - 1, most).round().astype(int))
    results = {group[at]: result for at in spread if (result := result_of(group[at]))}
    if len(results) < 2 or not all(_same_sites(first, result) for result in results.values()):
        return None
    try:
        shares = cross_shares(list(results.values()), progress)
    except ParoedError as error:
        return Section(TITLE, warnings=[f"Not shown: {error}"])
    letters, worst = "ABCDEFGHIJKL"[: len(results)], shares.min(axis=1)
    measure = "efficiency" if first.design.gain is None else "gain"
    words = (
        f"Each row is one point's layout, and each column a point at which it is used. A figure "
        f"is its {measure} there, in percent of that of the point's own layout, and a bar "
        "shows what is lost. The worst case is "
        f"{at_least(worst.min())}; layout {letters[worst.argmax()]} does best, with at least "
        f"{at_least(worst.max())} everywhere."
    )
    if fixed_text:
        words += f" These points all have {fixed_text}."
    if len(results) < len(group):
        words += f" They are {len(results)} of {len(group):,}."
    remedy = "For one layout made for all the points, put this in the problem in place of [sweep]."
    lost = max(1 - worst.min(), 0.01)
    rows = [
        [letter, *(Bar(f"{100 * share:.0f}", max(1 - share, 0) / lost) for share in row)]
        for letter, row in zip(letters, shares.tolist(), strict=True)
    ]
    named = [
        [letter, settings_text({k: v for k, v in sweep.point(number).changes.items() if k in keys})]
        for letter, number in zip(letters, results, strict=True)
    ]
    tables = [Table(["", *letters], rows, compact=True), Table([], named)]
    points = [sweep.point(number).changes for number in group]
    listing = f"# {remedy}\n{scenarios_text(sweep, keys, points)}"
    return Section(TITLE, [words], tables=tables, listing=listing)


def cross_shares(results: Sequence[Solution], progress: Callable[[str], None]) -> Floats:
    """Return how each result's layout does in each result's problem, (layouts, problems).

    The figure is the gain over that of the problem's own layout; without a prior, the efficiency.
    """
    shares = np.empty((len(results), len(results)))
    for column, result in enumerate(results):
        progress(f"trying each layout at point {column + 1} of {len(results)}")
        evaluate = evaluator(result.problem)
        found = [evaluate(other.selected, types=other.types) for other in results]
        shares[:, column] = [_relative_merit(one, found[column], result) for one in found]
    return shares


def scenarios_text(sweep: Sweep, keys: Sequence[str], points: Sequence[Mapping[str, Any]]) -> str:
    """Write the `[scenarios]` table of the `points`, which differ in `keys`."""
    fixed = {key: value for key, value in points[0].items() if key not in keys}
    notes = [f"# Set {key} = {_toml(value)} too." for key, value in fixed.items()]
    robust = '# In [design], robust = "efficiency" guards the worst of these figures.'
    if POINT_AXIS not in sweep.axes:
        lines = [f'"{key}" = {_toml(sweep.axes[key])}' for key in keys]
        return "\n".join([*notes, robust, "[scenarios]", *lines])
    rows = [keys, *([cell(point.get(key)) for key in keys] for point in points)]
    table = [f"#   {line}" for line in csv_bytes(rows).decode().splitlines()]
    return "\n".join(
        [*notes, robust, "[scenarios]", 'file = "scenarios.csv"  # which holds:', *table]
    )


def _toml(value: Any) -> str:
    """Write a value in one line."""
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_toml(key)} = {_toml(item)}' for key, item in value.items())}}}"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()


def _relative_merit(found: Evaluation, own: Evaluation, result: Solution) -> float:
    if found.gain is not None and own.gain is not None:
        return found.gain / own.gain if own.gain else 1.0
    if not math.isfinite(found.objective):
        return 0.0
    if result.problem.criterion_kind.logarithmic:
        return math.exp((own.objective - found.objective) / max(result.approximation.rank, 1))
    return own.objective / found.objective


def _same_sites(first: Solution, other: Solution) -> bool:
    one, two = first.problem.model, other.problem.model
    if other.design is None or one.site_count != two.site_count:
        return False
    if one.sites is None or two.sites is None:
        return one.sites is two.sites
    return np.array_equal(one.sites.at(other.selected), two.sites.at(other.selected))
