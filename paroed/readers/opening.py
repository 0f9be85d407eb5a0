"""Opening a source of any format as a table or an array."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, TypeVar

from paroed.errors import InputError
from paroed.geometry import crs
from paroed.names import folded
from paroed.notes import note
from paroed.parallel import Team
from paroed.readers import geojson, layers, matlab, netcdf, numpy_files, pest, rasters
from paroed.readers.cells import NUMERIC_CELL_MARK, decimal_mark, without_numeric_mark
from paroed.readers.dialect import worded_rows
from paroed.readers.formats import identify
from paroed.readers.frame_table import FrameTable, read_parquet
from paroed.readers.matrix_market import open_matrix_market
from paroed.readers.pest_uncertainty import open_uncertainty
from paroed.readers.pieces import cut_file
from paroed.readers.source import SHAPE_OPTIONS, Source, reading
from paroed.readers.table import InputTable
from paroed.readers.text_table import TextTable
from paroed.readers.variable import Variable
from paroed.readers.words import TOTAL
from paroed.readers.workbook import sheet_text
from paroed.readers.xarray_objects import open_xarray
from paroed.readers.zarr_store import open_zarr

_Read = TypeVar("_Read")

_ARRAYS = {
    "npy": numpy_files.open_npy,
    "npz": numpy_files.open_npz,
    "matrix market": open_matrix_market,
    "mat": matlab.open_mat,
    "hdf5": netcdf.open_hdf5,
    "netcdf": netcdf.open_netcdf,
    "zarr": open_zarr,
    "raster": rasters.open_raster,
    "esri grid": rasters.open_esri_grid,
    "pest binary": pest.open_binary,
    "pest text": pest.open_text,
    "pest uncertainty": open_uncertainty,
}
_ROW_OPTIONS = ("where", "below_limit")
# For each reading option, the formats to which it applies.
_FORMATS_OF_OPTION = {
    "encoding": {"text", "geojson", "shapefile", "pest uncertainty"},
    "delimiter": {"text"},
    "header": {"text", "xlsx"},
    "sheet": {"xlsx"},
    "variable": {"npz", "mat", "hdf5", "netcdf", "dataset", "zarr", "raster"},
    "layer": set(layers.ENDINGS),
    "coordinates": {"zarr", "hdf5", "netcdf", "dataset", "array"},
    "ignore": {"text", "xlsx", "geojson", "parquet", "frame", *layers.ENDINGS},
    "column": {"text", "xlsx", "geojson", "parquet", "frame", *layers.ENDINGS},
}


def open_source(
    team: Team, source: Source, wanted: Collection[str] = (), listing: bool = False
) -> InputTable | Variable:
    """Open a data file or a labelled object. Collective.

    `wanted` names columns that a table may have, and `listing` lets it be a bare list of names.
    """
    if not isinstance(source.variable, str | None):
        raise InputError(f"{source.name}: only snapshots may list several as `variable`")
    if source.content is not None and not isinstance(source.content, bytes):
        return _open_object(team, source)
    opened, kind = team.on_root(lambda: identify(source))
    source = replace(opened, record=source.record)  # the other ranks were sent a copy
    if kind != "text":
        source.found("format", kind, "recognised")
    _note_ignored_options(source, kind)
    if kind in _ARRAYS:
        source.refuse(_ROW_OPTIONS, "an array")
        with team.together(), reading(source):
            variable = _ARRAYS[kind](source)
        shape = variable.values.shape
        if not shape or (0 in shape and len(shape) > 1):  # an empty list is a layout of none
            raise InputError(f"{source.name} holds no rows: its shape is {shape}")
        return variable
    if kind == "parquet":
        with team.together(), reading(source):
            return FrameTable(team, source, read_parquet(source))
    table: InputTable
    system = None
    if kind in layers.ENDINGS:
        with team.together(), reading(source):
            frame, system = layers.points_frame(source, kind)
            table = FrameTable(team, source, frame)
    elif kind == "geojson":
        text, system = team.on_root(lambda: _read(geojson.points_text, source))
        options: Any = {"encoding": "utf-8", "header": True, "decimal": ".", "skip_lines": []}
        source = replace(source, content=text.encode(errors="replace"), **options)
        table = TextTable(team, source, wanted, True, listing)
    else:
        if kind == "xlsx":
            content = team.on_root(lambda: _sheet(source))
            source = replace(source, content=content, encoding="utf-8")
        return TextTable(team, source, wanted, kind != "text", listing)
    table.geometry, table.crs = (0, 1), system
    if system:
        source.found("format", f"the coordinate system {crs.title(system)}", "declared")
    return table


def read_cells(source: Source) -> tuple[list[str], list[list[str]], str | None]:
    """Return the header, rows and decimal mark of a short table whose cells may be anything."""
    source.refuse([*SHAPE_OPTIONS, *_ROW_OPTIONS], source.key)
    source, kind = identify(source)
    if kind == "xlsx":
        source = replace(source, content=_sheet(source), encoding="utf-8", delimiter=",")
    elif kind != "text":
        raise InputError(
            f"{source.key} must be a table of text or a workbook, unlike {source.name}"
        )
    with reading(source):
        text = cut_file(source)
        source.require(64.0 * source.size())
        content = text.whole(source)
    delimiter, (header, *rows) = worded_rows(source, content)
    if rows and source.skip_lines is None and TOTAL.fullmatch(folded(rows[-1].cells[0])):
        hint = source.hint(f"skip_lines = [{rows[-1].line}]")
        raise InputError(f"{source.name} ends with a row of totals; use {hint}, or [] to keep it")
    for row in rows:
        if any(row.cells[len(header.cells) :]):
            raise InputError(
                f"{source.name}, line {row.line} has {len(row.cells)} cells where the header has "
                f"{len(header.cells)}; put quotation marks around a cell that holds {delimiter!r}"
            )
    ignored = {folded(c) if isinstance(c, str) else c for c in source.ignore or ()}
    kept = [at for at, name in enumerate(header.cells) if ignored.isdisjoint([at, folded(name)])]
    kept = [at for at in kept if header.cells[at] or any(any(r.cells[at : at + 1]) for r in rows)]
    cells = [["".join(row.cells[at : at + 1]) for at in kept] for row in (header, *rows)]
    decimal = source.decimal or decimal_mark(cell for row in cells[1:] for cell in row)
    decimal = decimal or ("," if delimiter == ";" else None)
    cells = [
        [
            without_numeric_mark(cell).replace(".", decimal or ".")
            if NUMERIC_CELL_MARK in cell
            else cell
            for cell in row
        ]
        for row in cells
    ]
    return cells[0], cells[1:], decimal


def _sheet(source: Source) -> bytes:
    return _read(sheet_text, source).encode(errors="replace")


def _read(reader: Callable[[Source], _Read], source: Source) -> _Read:
    with reading(source):
        return reader(source)


def _note_ignored_options(source: Source, kind: str) -> None:
    for option, kinds in _FORMATS_OF_OPTION.items():
        if kind not in kinds and getattr(source, option) is not None:
            note(f"{source.name}: the option {option} means nothing in its format ({kind})")
    if source.skip_lines and kind not in {*_FORMATS_OF_OPTION["header"], "pest uncertainty"}:
        note(f"{source.name}: the option skip_lines means nothing in its format ({kind})")


def _open_object(team: Team, source: Source) -> InputTable | Variable:
    """Open an object of pandas or xarray, or a bare array."""
    value = source.content
    source.refuse(() if hasattr(value, "iloc") else _ROW_OPTIONS, "an array")
    if hasattr(value, "data_vars"):
        _note_ignored_options(source, "dataset")
        return open_xarray(source)
    _note_ignored_options(source, "frame" if hasattr(value, "iloc") else "array")
    if hasattr(value, "iloc"):
        frame = value if value.ndim == 2 else value.to_frame(value.name or "")
        return FrameTable(team, source, frame)
    return open_xarray(source) if hasattr(value, "dims") else Variable(value)
