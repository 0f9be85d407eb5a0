"""Convert the sites and the readings that a user passes to site numbers and one array."""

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

SITE_LIST_NAME = "the list of sites"
"""How error messages refer to an argument that lists sites."""


def sites_of(problem: Problem, sites: Any, name: str = SITE_LIST_NAME) -> Ints:
    """Convert sites to their numbers. A site may repeat only if the problem allows repeats."""
    numbers = site_numbers(problem.model, sites, name)
    if problem.repeats > 1:
        return numbers
    return checks.distinct_sites(name, numbers, problem.model.site_count)


def require_usable(
    problem: Problem, team: Team, usable: Bools | None, sites: Ints, name: str = SITE_LIST_NAME
) -> None:
    """Refuse any of `sites` that the model had to leave out. Collective."""
    share, local = team.share(problem.model.site_count), team.own(sites, problem.model.site_count)
    with team.together():
        if usable is not None and len(bad := local[~usable[local]]):
            site = site_title(problem.model, share[bad[0]])
            raise InputError(f"{name} names {site}, which lacks values")


@dataclass(frozen=True)
class SiteReadings:
    """Site numbers with their readings.

    Attributes:
        sites: The numbers of the sites.
        values: The readings, in the shape that the user passed; None if there are none.
        many: Whether the first axis of `values` is the time; None if the shape must decide.
        times: The labels of the times, if there are any.
    """

    sites: Ints
    values: Any
    many: bool | None = None
    times: Any = None

    def table(self, depth: int) -> tuple[Floats, Any]:
        """Return the readings, (times, sites, `depth`), and the labels of the times.

        The labels are None for readings of a single time.
        """
        count, values = len(self.sites), self.values
        if np.iscomplexobj(values):  # As in the model's rows, each real part comes first.
            values = np.ascontiguousarray(values, complex)
            values = values[..., None].view(float) if depth == 2 else values.view(float)
        table = checks.real("readings", values)
        single = table.size == count * depth and (table.ndim < 2 or len(table) == count)
        shapes = [(count, depth), (count,)] if depth == 1 else [(count, depth)]
        many = table.shape[1:] in shapes and len(table) > 0
        if self.many or (self.many is None and many and (table.ndim == 3 or not single)):
            single = False
        if not (single or many):
            last_axis = f", {depth}" if depth > 1 else ""
            raise InputError(
                f"readings have shape {table.shape}, but {count} sites with {depth} row(s) each "
                f"need ({count}, {depth}), or (times, {count}{last_axis})"
            )
        known = np.where(np.isnan(table), 0.0, table)
        checks.finite("readings", known.reshape(count, depth) if single else known)
        if single:
            return table.reshape(1, count, depth), None
        times = np.arange(len(table)) if self.times is None else np.asarray(self.times)
        if times.shape != (len(table),):
            raise InputError(f"readings have {len(table)} times, but `times` has {times.size}")
        return table.reshape(len(table), count, depth), times


def match_readings(problem: Problem, sites: Any, readings: Any, times: Any) -> SiteReadings:
    """Match `readings` to `sites`: by name if the readings name their sites, or else by order."""
    model, numbers = problem.model, None if sites is None else sites_of(problem, sites)
    names = None if _is_unlabelled(readings) else site_names(model)
    if not _is_unlabelled(readings) and (numbers is None or _names_sites(readings, names, numbers)):
        known = [*model.labels, *getattr(model.sites, "names", ())]
        found = readings_of("the readings", readings, known, names)
        listing = Labelled(found.sites, name=found.name, row_names=found.site_names)
        numbers, order = _match_sites(problem, site_numbers(model, listing), numbers)
        if found.times is None and times is None:
            return SiteReadings(numbers, found.values[0, order], False)
        if times is None:  # a reader's times are text
            index: Any = getattr(readings, "index", None)
            dated = hasattr(index, "dtype") and index.dtype.kind in "Mm"
            times = index if dated and np.shape(index) == np.shape(found.times) else found.times
        return SiteReadings(numbers, found.values[:, order], True, times)
    if numbers is None:
        raise InputError("give the sites, or readings that name them, such as a DataFrame")
    many = None if times is None else True
    if hasattr(readings, "iloc"):
        if times is None and readings.ndim == 2 and _has_labels(readings.index):
            times, many = readings.index, True if readings.index.dtype.kind == "M" else None
        if not np.iscomplexobj(readings.to_numpy()):
            readings = readings.astype(object).where(readings.notna(), np.nan)
        readings = readings.to_numpy()
    return SiteReadings(numbers, readings, many, times)


def _is_unlabelled(readings: Any) -> bool:
    """Tell whether `readings` are a plain array or list, without labels."""
    labelled = isinstance(readings, Readings | Mapping | str | os.PathLike)
    return not (labelled or hasattr(readings, "iloc") or hasattr(readings, "dims"))


def _has_labels(axis: Any) -> bool:
    """Tell whether a pandas axis has real labels, and not the default 0, 1, 2, ..."""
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
    for axis in filter(_has_labels, axes):
        labels = set(map(folded, spelled(axis)))
        # Whole numbers may be years, so they count only if all the sites are among them.
        if not labels.isdisjoint(known) or labels.issuperset(map(str, wanted.tolist())):
            return True
    return False


def _match_sites(problem: Problem, named: Ints, wanted: Ints | None) -> tuple[Ints, Ints]:
    """Return the sites to use, and the position of each among the `named` ones.

    These are the `wanted` sites, or all the named ones if that is None.
    """
    if wanted is None:
        return sites_of(problem, named, "the readings"), np.arange(len(named))
    if len(absent := np.setdiff1d(wanted, named)):
        titles = [site_title(problem.model, site) for site in absent[:9].tolist()]
        raise InputError(f"the readings lack {listed(titles)}; give NaN for a site not read")
    places = np.flatnonzero(np.isin(named, wanted))
    places = places[np.argsort(named[places], kind="stable")]
    if not np.array_equal(named[places], np.sort(wanted)):
        raise InputError(f"the readings do not name each site as often as {SITE_LIST_NAME} does")
    return wanted, places[np.argsort(np.argsort(wanted, kind="stable"))]
