"""Convert results and posteriors to pandas and xarray.

Every rank must call these functions, and each receives the data of all ranks.
"""

from typing import TYPE_CHECKING

import numpy as np

from paroed import checks
from paroed.arrays import Floats
from paroed.engine.posterior import PosteriorData
from paroed.errors import InputError
from paroed.solution import Solution
from paroed.store.datasets import Described, site_labels, unknown_labels
from paroed.store.posterior_folder import FIGURES, problem_of
from paroed.store.site_files import worth_rows
from paroed.store.site_rows import site_header

if TYPE_CHECKING:
    import pandas
    import xarray

TABLES = ("selected", "sites", "worth", "scenarios")


def result_frame(result: Solution, table: str) -> "pandas.DataFrame":
    """Return one of a result's `TABLES`."""
    import pandas

    checks.one_of("table", table, TABLES)
    if table == "scenarios":
        rows = [one["values"] | one for one in result.scenarios or ()]
        return (
            pandas.DataFrame(rows).drop(columns="values", errors="ignore").rename_axis("scenario")
        )
    if table == "worth":
        if result.worth is None:
            raise InputError("this result has no worth: it has no layout, or too many sensors")
        header, cells = worth_rows(result, result.worth)
        kinds = {"order": "Int64", "loss_if_removed": float, "gain_if_added": float}
        return pandas.DataFrame(cells, columns=header).astype(kinds).set_index("site")
    arrays = _per_site(result)
    numbers = np.arange(result.problem.model.site_count)
    if table == "selected":
        weights = arrays["weight"]
        numbers = np.flatnonzero(arrays.get("sensors", weights > 1e-3 * weights.max()))
        arrays.pop("existing", None)
    own = {name: values[numbers] for name, values in arrays.items()}
    if (types := result.type_at) is not None:
        own = {"type": np.array([*map(types.get, numbers.tolist())], object), **own}
    return _frame(site_labels(result.problem.model), numbers, own)


def result_dataset(result: Solution) -> "xarray.Dataset":
    """Return the weight and the number of sensors at every site, with the main figures."""
    summary = result.summary()
    figures = {key: summary[key] for key in ("status", "criterion", "budget", "prior_objective")}
    figures |= summary["design"] or summary["relaxed"]
    # netCDF has no place for None or for truth values.
    attributes = {
        k: int(v) if isinstance(v, bool) else v for k, v in figures.items() if v is not None
    }
    arrays = _per_site(result)
    if result.types is not None:
        arrays["type"] = np.full(len(arrays["weight"]), "", np.array(result.types, str).dtype)
        arrays["type"][result.selected] = result.types
    dataset = site_labels(result.problem.model).dataset(arrays)
    return dataset.assign_attrs(attributes)


def posterior_frame(posterior: PosteriorData) -> "pandas.DataFrame":
    """Return a row for each unknown, or for each time and unknown."""
    import pandas

    arrays, times = _moments(posterior), posterior.times
    unknowns, numbers = unknown_labels(problem_of(posterior).model), np.arange(posterior.size)
    if times is None:
        return _frame(unknowns, numbers, arrays)
    flat = {name: values.ravel() for name, values in arrays.items()}
    frame = _frame(unknowns, np.tile(numbers, len(times)), flat)
    return frame.set_index(
        pandas.MultiIndex.from_product([times, numbers], names=["time", unknowns.title])
    )


def posterior_dataset(posterior: PosteriorData) -> "xarray.Dataset":
    """Return the mean and the standard deviation, with the user's names and coordinates."""
    return unknown_labels(problem_of(posterior).model).dataset(_moments(posterior), posterior.times)


def _per_site(result: Solution) -> dict[str, np.ndarray]:
    """Return the weight and the numbers of new and existing sensors at every site, by name."""
    team, share = result.team, result.site_range
    arrays = {"weight": team.join(result.weights)}
    if result.design is not None:
        counts = np.bincount(result.local_selected - share.start, minlength=len(share))
        arrays = {"sensors": team.join(counts), **arrays}
    if len(existing := result.problem.existing_sites):
        arrays["existing"] = np.bincount(existing, minlength=result.problem.model.site_count)
    return arrays


def _moments(posterior: PosteriorData) -> dict[str, Floats]:
    parts = (posterior.mean, np.sqrt(posterior.variance))
    return {name: posterior.team.join(part.T).T for name, part in zip(FIGURES, parts, strict=True)}


def _frame(
    described: Described, numbers: np.ndarray, last: dict[str, np.ndarray]
) -> "pandas.DataFrame":
    """Return a row for each of `numbers`: its coordinates, its labels, and the `last` columns."""
    import pandas

    title, *names = site_header(described.points, described.labels, described.title, [*last])
    columns = [] if described.points is None else list(described.points.at(numbers).T)
    columns += [np.asarray(values[:])[numbers] for values in described.labels.values()]
    cells = dict(
        zip(names, (c.astype(object) if c.dtype.kind == "T" else c for c in columns), strict=True)
    )
    return pandas.DataFrame(cells | last, pandas.Index(numbers, name=title))
