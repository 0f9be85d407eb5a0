"""The sites and the readings that a user passes, as site numbers and one array."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Bools, Floats, Ints
from paroed.errors import InputError
from paroed.labelled import Labelled, Readings
from paroed.names import folded, listed, site_names, site_numbers, spelled
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.problem.joins import site_title
from paroed.readers.objects import readings_of

LISTED = "the list of sites"


def sites_of(problem: Problem, given: Any, name: str = LISTED) -> Ints:
    """Return the numbers of the `given` sites, which may repeat only if the problem lets them."""
    numbers = site_numbers(problem.model, given, name)
    if problem.repeats > 1:
        return numbers
    return checks.distinct_sites(name, numbers, problem.model.site_count)


def require_usable(
    problem: Problem, team: Team, usable: Bools | None, sites: Ints, name: str = LISTED
) -> None:
    """Refuse any of `sites` that the model had to leave out. Collective."""
    share, local = team.share(problem.model.site_count), team.own(sites, problem.model.site_count)
    with team.together():
        if usable is not None and len(bad := local[~usable[local]]):
            site = site_title(problem.model, share[bad[0]])
            raise InputError(f"{name} names {site}, which lacks values")


@dataclass(frozen=True)
class Given:
    """Numbered `sites` with their `values`, whose shape is still as the user gave it.

    `many` says whether the first axis is the time, where that is known, and `times` labels it.
    """

    sites: Ints
    values: Any
    many: bool | None = None
    times: Any = None

    def table(self, depth: int) -> tuple[Floats, Any]:
        """Return the values, (times, sites, `depth`), and the times' labels; None for one time."""
        count, values = len(self.sites), self.values
        if np.iscomplexobj(values):  # as F's rows are: the real part, then the imaginary one
            values = np.ascontiguousarray(values, complex)
            values = values[..., None].view(float) if depth == 2 else values.view(float)
        table = checks.real("readings", values)
        single = table.size == count * depth and (table.ndim < 2 or len(table) == count)
        shapes = [(count, depth), *[(count,)] * (depth == 1)]
        many = table.shape[1:] in shapes and len(table) > 0
        if self.many or (self.many is None and many and (table.ndim == 3 or not single)):
            single = False
        if not (single or many):
            raise InputError(
                f"readings have shape {table.shape}, but {count} sites with {depth} row(s) each "
                f"need ({count}, {depth}), or (times, {count}{f', {depth}' * (depth > 1)})"
            )
        known = np.where(np.isnan(table), 0.0, table)
        checks.finite("readings", known.reshape(count, depth) if single else known)
        if single:
            return table.reshape(1, count, depth), None
        times = np.arange(len(table)) if self.times is None else np.asarray(self.times)
        if times.shape != (len(table),):
            raise InputError(f"readings have {len(table)} times, but `times` has {times.size}")
        return table.reshape(len(table), count, depth), times


def given_readings(problem: Problem, sites: Any, readings: Any, times: Any) -> Given:
    """Join `readings` with `sites`. Where the readings name their sites, names decide."""
    model, numbers = problem.model, None if sites is None else sites_of(problem, sites)
    names = None if _bare(readings) else site_names(model)
    if not _bare(readings) and (numbers is None or _names_sites(readings, names, numbers)):
        known = [*model.labels, *getattr(model.sites, "names", ())]
        found = readings_of("the readings", readings, known, names)
        listing = Labelled(found.sites, name=found.name, row_names=found.site_names)
        numbers, order = _matched(problem, site_numbers(model, listing), numbers)
        if found.times is None and times is None:
            return Given(numbers, found.values[0, order], False)
        if times is None:  # a reader's times are text
            index: Any = getattr(readings, "index", None)
            dated = hasattr(index, "dtype") and index.dtype.kind in "Mm"
            times = index if dated and np.shape(index) == np.shape(found.times) else found.times
        return Given(numbers, found.values[:, order], True, times)
    if numbers is None:
        raise InputError("give the sites, or readings that name them, such as a DataFrame")
    many = None if times is None else True
    if hasattr(readings, "iloc"):
        if times is None and readings.ndim == 2 and _labelled(readings.index):
            times, many = readings.index, True if readings.index.dtype.kind == "M" else None
        if not np.iscomplexobj(readings.to_numpy()):
            readings = readings.astype(object).where(readings.notna(), np.nan)
        readings = readings.to_numpy()
    return Given(numbers, readings, many, times)


def _bare(readings: Any) -> bool:
    labelled = isinstance(readings, Readings | Mapping | str | os.PathLike)
    return not (labelled or hasattr(readings, "iloc") or hasattr(readings, "dims"))


def _labelled(axis: Any) -> bool:
    """Tell a pandas axis from the counter that stands where there are no labels."""
    return not (axis.dtype.kind in "iu" and np.array_equal(axis, np.arange(len(axis))))


def _names_sites(readings: Any, names: Any, wanted: Ints) -> bool:
    """Tell whether labelled `readings` say which site is which. If not, they go by their order."""
    if hasattr(readings, "dims"):
        axes = list(readings.indexes.values())
    elif hasattr(readings, "iloc"):
        axes = list(readings.axes)
        if readings.ndim == 2:
            if "site" in map(folded, spelled(readings.columns)):
                return True
            axes += [column for _, column in readings.items() if column.dtype.kind in "OSU"]
    else:
        return True
    known = set() if names is None else set(map(folded, names))
    for axis in filter(_labelled, axes):
        labels = set(map(folded, spelled(axis)))
        # Whole numbers may be years, so they count only if all the sites are among them.
        if not labels.isdisjoint(known) or labels.issuperset(map(str, wanted.tolist())):
            return True
    return False


def _matched(problem: Problem, named: Ints, wanted: Ints | None) -> tuple[Ints, Ints]:
    """Return the sites, and where each is among the `named` ones. Others are passed over."""
    if wanted is None:
        return sites_of(problem, named, "the readings"), np.arange(len(named))
    if len(absent := np.setdiff1d(wanted, named)):
        titles = [site_title(problem.model, site) for site in absent[:9].tolist()]
        raise InputError(f"the readings lack {listed(titles)}; give NaN for a site not read")
    places = np.flatnonzero(np.isin(named, wanted))
    places = places[np.argsort(named[places], kind="stable")]
    if not np.array_equal(named[places], np.sort(wanted)):
        raise InputError(f"the readings do not name each site as often as {LISTED} does")
    return wanted, places[np.argsort(np.argsort(wanted, kind="stable"))]
