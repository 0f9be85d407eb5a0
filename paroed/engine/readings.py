"""The sites and the readings that a user passes, as site numbers and one array."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Bools, Floats, Ints
from paroed.errors import InputError
from paroed.names import listed, site_names, site_numbers
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.problem.joins import site_title

LISTED = "the list of sites"


def sites_of(problem: Problem, given: Any, name: str = LISTED) -> Ints:
    """Return the numbers of the `given` sites, which may repeat only if the problem lets them."""
    numbers = site_numbers(problem.model, given, name)
    if problem.max_per_site > 1:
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
    """Join `readings` with `sites`. Where a pandas or xarray object names sites, names decide."""
    if hasattr(readings, "to_pandas") and readings.ndim in (1, 2):
        readings = readings.to_pandas()
    numbers = None if sites is None else sites_of(problem, sites)
    if hasattr(readings, "iloc"):
        if readings.ndim == 2:
            readings = _indexed(readings)
        if (named := _named(problem, readings.index, numbers)) is not None:
            numbers, order = _matched(problem, named, numbers)
            values = _values(readings.iloc[order])
            if values.ndim == 2 and _holds_times(readings.columns):
                return Given(numbers, values.T, True, readings.columns if times is None else times)
            return Given(numbers, values, False)
        if readings.ndim == 2:
            times = readings.index if times is None and _labelled(readings.index) else times
            if (named := _named(problem, readings.columns, numbers)) is not None:
                numbers, order = _matched(problem, named, numbers)
                return Given(numbers, _values(readings.iloc[:, order]), True, times)
            if numbers is not None and not _holds_times(readings.index):
                return Given(numbers, _values(readings), None, times)
        readings = _values(readings)
    if numbers is None:
        raise InputError("give the sites, or readings whose columns or index name them")
    return Given(numbers, readings, None if times is None else True, times)


def _indexed(frame: Any) -> Any:
    """Make a first column of dates or names the index."""
    if frame.shape[1] > 1 and not _labelled(frame.index) and frame.dtypes.iloc[0].kind in "OMSU":
        return frame.set_index(frame.columns[0])
    return frame


def _labelled(axis: Any) -> bool:
    """Tell a pandas axis from the counter that stands where there are no labels."""
    return not (axis.dtype.kind in "iu" and np.array_equal(axis, np.arange(len(axis))))


def _holds_times(axis: Any) -> bool:
    return bool(axis.dtype.kind in "Mm" or axis.inferred_type in ("date", "datetime", "period"))


def _named(problem: Problem, axis: Any, wanted: Ints | None) -> Ints | None:
    """Return the sites that a pandas `axis` names, or None if it is about something else."""
    if not _labelled(axis) or _holds_times(axis):
        return None
    labels, names = axis.tolist(), site_names(problem.model)
    known = set() if names is None else {name.casefold() for name in names}
    if axis.dtype.kind not in "iu":
        if known.isdisjoint(str(label).casefold() for label in labels):
            return None
        return site_numbers(problem.model, [str(label) for label in labels], "the readings")
    # Whole numbers may be years or row numbers, so they count only if they are the sites asked for.
    readings = [np.array(labels)]
    if known.issuperset(map(str, labels)):
        readings.insert(0, site_numbers(problem.model, [*map(str, labels)], "the readings"))
    for numbers in readings:
        valid = numbers.min() >= 0 and numbers.max() < problem.model.site_count
        if valid and (wanted is None or np.isin(wanted, numbers).all()):
            return numbers
    return None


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


def _values(table: Any) -> Any:
    if np.iscomplexobj(values := table.to_numpy()):
        return values
    try:
        return table.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"readings must hold only numbers: {error}") from None
