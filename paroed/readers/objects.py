"""Reading Python objects (DataFrames, Series, DataArrays, paths) by the same rules as files."""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from paroed import checks
from paroed.errors import InputError
from paroed.geometry import Grid, Points
from paroed.labelled import Labelled, Readings
from paroed.names import suggest
from paroed.parallel import Team
from paroed.readers import data as readers
from paroed.readers.source import OPTIONS, Source, check_below_limit, check_where
from paroed.record import keep

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Readable: TypeAlias = (
    "str | os.PathLike[str] | ArrayLike | Mapping[Any, Any] | pd.DataFrame | xr.Dataset | Labelled"
)
ArrayKind = Literal["snapshots", "matrix", "dense", "values", "points", "sites"]

_READERS: dict[str, Callable[[Team, Source], Labelled]] = {
    "snapshots": lambda team, source: readers.read_snapshots(team, source),
    "matrix": lambda team, source: readers.read_matrix(team, source),
    "dense": lambda team, source: readers.read_dense(team, source),
    "values": lambda team, source: readers.read_values(team, source, infinite=True),
    "points": lambda team, source: readers.read_points(readers.open_source(team, source), source),
    "sites": lambda team, source: readers.read_sites(source),
}


@overload
def read(data: Readable, kind: ArrayKind, **options: Any) -> Labelled: ...
@overload
def read(data: Readable, kind: Literal["readings"], **options: Any) -> Readings: ...
def read(
    data: Readable, kind: ArrayKind | Literal["readings"], **options: Any
) -> Labelled | Readings:
    """Read a file or a labelled object, with the reading options of docs/data-files.md.

    Args:
        data: A path, an array, a DataFrame or Series, a DataArray or Dataset, or a mapping.
        kind: What the data are. "snapshots" are past fields, (times, sites). "matrix" is a model's
            matrix, (readings, unknowns). "dense" is a covariance or a goal. "values" has one number
            per site or unknown. "points" are positions, (points, axes). "sites" is a layout, by
            name or number. "readings" are what sensors measured.
        **options: Reading options, such as `transpose=True`, and `columns` for "points".

    Returns:
        `Readings` for "readings", and otherwise a `Labelled` array. The result keeps its names and
        positions, and can be passed wherever the plain array can.
    """
    checks.one_of("kind", kind, [*_READERS, "readings"])
    if kind == "readings":
        return readings_of("the data", data, **options)
    return labelled("the data", data, kind, **options)


def labelled(name: str, value: Any, kind: str, /, **options: Any) -> Labelled:
    """Return `value`, which messages call `name`, with whatever names and positions it has."""
    if isinstance(value, Labelled) and not options:
        keep([value.record])
        return value
    if isinstance(value, Grid | Points):
        return Labelled(None, getattr(value, "columns", {}), value, name)
    if isinstance(value, Mapping) and kind == "values":
        names = np.array(list(map(str, value)), object)
        return Labelled(checks.real(name, list(value.values())), name=name, row_names=names)
    if not _has_labels(value) and not options and kind in ("matrix", "dense", "values"):
        return Labelled(_as_array(name, value), name=name)
    source = source_of(name, value, kind, options)
    if kind != "points":
        source.refuse(["columns"], f'"{kind}"')
    data = _READERS[kind](Team(), source)
    return replace(data, record=source.record) if _has_labels(value) else data


def readings_of(
    name: str,
    value: Any,
    /,
    known: Collection[str] = (),
    names: Any = None,
    rows: int = 1,
    **options: Any,
) -> Readings:
    """Return the readings in a table, a labelled array, or a mapping from sites to readings."""
    if isinstance(value, Readings):
        return value
    if isinstance(value, Mapping) and not hasattr(value, "data_vars"):
        value = dict(value)
    elif hasattr(value, "iloc") and value.ndim == 1:
        value = dict(zip(value.index, value.to_numpy(float, na_value=np.nan), strict=True))
    if isinstance(value, dict):
        sites = np.array(list(value), object)
        numbered = all(isinstance(site, int | np.integer) for site in sites)
        sites = sites.astype(np.int64) if numbered else sites
        values = checks.real(name, checks.array(name, list(value.values()), [1, 2]))
        return Readings(name, sites, values.reshape(1, len(sites), -1))
    source = source_of(name, value, "readings", options)
    return replace(readers.read_measurements(source, known, names, rows), record=source.record)


def _has_labels(value: Any) -> bool:
    return isinstance(value, str | os.PathLike | Mapping) or any(
        hasattr(value, sign) for sign in ("iloc", "dims", "to_pandas")
    )


def _as_array(name: str, value: Any) -> Any:
    try:
        return value if hasattr(value, "shape") else np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths") from None


def source_of(name: str, value: Any, kind: str, options: Mapping[str, Any]) -> Source:
    """Return a path or a Python object as a source to read as this `kind`."""
    for option in options.keys() - OPTIONS:
        raise InputError(f"{name}: there is no reading option {option}{suggest(option, OPTIONS)}")
    for option, check in (("where", check_where), ("below_limit", check_below_limit)):
        if options.get(option) is not None:
            check(option, options[option])
    if isinstance(value, str | os.PathLike):
        return Source(name, Path(value).absolute(), **options, kind=kind)
    if isinstance(value, Labelled):
        raise InputError(f"{name} has been read already, so it takes no reading options")
    return Source(name, Path(), **options, content=_content(name, value), kind=kind)


def _content(name: str, value: Any) -> Any:
    """Return a Python object in a form that the readers accept as a source's `content`."""
    if hasattr(value, "iloc") or hasattr(value, "dims"):
        return value
    if isinstance(value, Mapping):
        return {key: _content(name, item) for key, item in value.items()}
    if hasattr(value, "to_pandas"):  # a table of Arrow or Polars
        return value.to_pandas()
    return checks.real(name, value) if np.ma.isMaskedArray(value) else _as_array(name, value)
