"""Detecting a file's format from its content, since file name endings are often wrong."""

import bz2
import dataclasses
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable
from typing import Any

from paroed.errors import InputError
from paroed.names import listed, suggest
from paroed.readers import pest, pest_uncertainty, rasters
from paroed.readers.contents import companion
from paroed.readers.source import Source, check_file, quoted, reading

MAX_UNPACKED_BYTES = 500_000_000  # archives are unpacked in memory, so their size is limited

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HEAD_BYTES = 4096  # the start of a file, from which its format is detected
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# The name of each supported format, by a pattern for the first bytes of its files.
_SUPPORTED = {
    rb"\x93NUMPY": "npy",
    rb"CDF[\x01\x02\x05]": "netcdf",
    rb"MATLAB 5": "mat",
    rb"PAR1[\x00-\x08\x15]": "parquet",
    rb"(?i)(\xef\xbb\xbf)?%%MatrixMarket": "matrix market",
    pest_uncertainty.START: "pest uncertainty",
    rasters.ESRI_GRID: "esri grid",
    **dict.fromkeys(rasters.DRIVERS, "raster"),
    rb"(?s)SQLite format 3.{53}GP": "geopackage",
    rb"\x00\x00\x27\x0a": "shapefile",
    rb"fgb\x03fgb": "flatgeobuf",
    rb'(\xef\xbb\xbf)?\s*\{\s*"[^"]*"\s*:': "geojson",
}
_AS_TABLE = "save it as .csv or Parquet"
_AS_GRID = "convert it to netCDF"
_AS_SHAPES = "save it as GeoJSON or .csv"
# Formats that are recognised only to tell the user what they are and how to convert them.
_UNSUPPORTED_BINARY = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as .xlsx or .csv",
    rb"\x80[\x02-\x05]": "a pickle, which could run code; save it as .npy or .csv",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|\x1f\x9d": "a 7z, RAR, Zstandard or .Z archive; unpack it",
    rb"(?s).{257}ustar": "a tar archive; unpack it",
    rb"ARROW1|FEA1": f"an Arrow or Feather file; {_AS_TABLE}",
    rb"RD[ABX][23]\n|X\n\x00\x00\x00": f"an R data file (.RData or .rds); {_AS_TABLE}",
    rb"<stata_dta>": f"a Stata file; {_AS_TABLE}",
    rb"\$FL[23]": f"an SPSS file; {_AS_TABLE}",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*": f"a SAS file; {_AS_TABLE}",
    rb"TDSm|\"TOB[123]\"": f"a logger's binary file (TDMS or TOB); {_AS_TABLE}",
    rb"YH\xc3\x1e": "EPANET's binary output; save its pressures or flows as .csv",
    rb"SQLite format 3": f"an SQLite database, but no GeoPackage; {_AS_SHAPES}",
    rb"(?s)[\x03\x83].[\x01-\x0c][\x01-\x1f].{8}\x00\x00": "a dBASE table; give its .shp file",
    rb"(?s).{0,80}GRIB.{3}[\x01\x02]": f"a GRIB file; {_AS_GRID}",
    rb"\x0e\x03\x13\x01": f"an HDF4 file; {_AS_GRID}",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture; give the numbers behind it",
}
_UNSUPPORTED_TEXT = {
    rb"version https://git-lfs": "a Git LFS pointer; run `git lfs pull` to fetch the data",
    rb"%PDF-|\{\\rtf": f"a PDF or RTF document; {_AS_TABLE}",
    rb"<(\?xml|!doctype|html|table|kml|gpx)": f"a web page, KML or other XML; {_AS_SHAPES}",
    rb"\[\s*[\[{]|\[\s*[-\d.e\"]+\s*,|\{\s*\}": f"JSON, but not GeoJSON; {_AS_TABLE}",
    rb"netcdf \S+ \{": "a netCDF listing (CDL); give the netCDF file itself",
    rb"SIMPLE  =": "a FITS file; save its array as .npy",
    rb"(;.*\s+)*\[(title|junctions)\]": "an EPANET or SWMM network; give its results as .csv",
    rb"pcf\b.*\s+(#.*\s+)*\* control": "a PEST control file; give its Jacobian (.jco or .jcb)",
    rb"# vtk DataFile|\$MeshFormat|ply\s+format": f"a mesh (VTK, Gmsh or PLY); {_AS_TABLE}",
    rb"(?s)# Created by Octave.*(# type: (?!matrix)|# ndims|# name.*# name)": (
        "Octave's text format; save it with `save -v7`"
    ),
    rb"(%.*\s+)*@relation": f"an ARFF file; {_AS_TABLE}",
    rb".*\n[ \d]+\r?\n[rcp][suhzr][ae] +\d": "a Harwell-Boeing matrix; save it as Matrix Market",
}
_UNSUPPORTED_ZIPS = {
    "content.xml": "an OpenDocument file; save it as .xlsx or .csv",
    "workbook.bin": "a binary Excel workbook; save it as .xlsx or .csv",
    "word/document.xml": f"a Word document; {_AS_TABLE}",
    ".kml": f"a KMZ file; {_AS_SHAPES}",
    "data.pkl": "a PyTorch file, which could run code; save it as .npy",
}


def identify(source: Source) -> tuple[Source, str]:
    """Return the source, with its content unpacked if it was packed, and its format."""
    check_file(source.key, source.path)
    if source.path.is_dir():  # no other folder passes that check
        return source, "zarr"
    with reading(source):
        kind = _detect_format(source)
        if kind not in ("zip", "shapefile"):
            source.refuse(["member"], "a file that is not a zip archive")
        if kind in ("zip", "packed"):
            source = dataclasses.replace(source, content=_unpack(source, kind))
            kind = _detect_format(source)
            if kind in ("zip", "packed", "netcdf", "hdf5", "zarr"):
                raise InputError(f"{source.name} holds netCDF, HDF5 or an archive; unpack it first")
    return source, kind


def _detect_format(source: Source) -> str:
    with source.open() as file:
        head = file.read(_HEAD_BYTES)
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _zip_format(source, zipfile.ZipFile(file).namelist())
    if source.path.suffix.lower() in rasters.BINARY_GRID_ENDINGS and companion(source.path, ".hdr"):
        return "raster"
    if _HDF5 in (head[:8], head[512:520]):
        return "hdf5"
    if pest.is_binary(source, head):
        return "pest binary"
    if any(re.match(mark, head) for mark in _DECOMPRESSORS):
        return "packed"
    for mark, kind in _SUPPORTED.items():
        if re.match(mark, head):
            return kind
    text = head.removeprefix(b"\xef\xbb\xbf").lstrip()
    found = [what for mark, what in _UNSUPPORTED_BINARY.items() if re.match(mark, head)]
    found += [what for mark, what in _UNSUPPORTED_TEXT.items() if re.match(mark, text, re.I)]
    if found:
        raise _unsupported_format(source, found[0])
    if source.path.suffix.lower() == ".mat" and 0 in head:
        return "mat"
    return "pest text" if pest.is_text(source, head) else "text"


def _zip_format(source: Source, members: list[str]) -> str:
    """Return the format of a zip archive, judged by the names of its `members`."""
    shapes = [name for name in members if name.lower().endswith(".shp")]
    if shapes and source.member in (None, *shapes):
        return "shapefile"
    if {".zarray", ".zgroup", "zarr.json"}.intersection(members):
        return "zarr"
    if source.member is not None and source.content is None:
        return "zip"
    for ending, what in _UNSUPPORTED_ZIPS.items():
        if any(name.endswith(ending) for name in members):
            raise _unsupported_format(source, what)
    if any(name.startswith("xl/") for name in members):
        return "xlsx"
    return "npz" if any(name.endswith(".npy") for name in members) else "zip"


def _unsupported_format(source: Source, what: str) -> InputError:
    return InputError(f"{source.name} is in a format that paroed does not read. It is {what}")


def _unpack(source: Source, kind: str) -> bytes:
    """Return the content of a compressed file, or of the one data file in a zip archive."""
    with source.open() as file:
        if kind == "zip":
            archive = zipfile.ZipFile(file)
            inner = archive.open(_choose_member(source, archive.namelist()))
        else:
            head = file.read(16)
            file.seek(0)
            inner = next(opener for mark, opener in _DECOMPRESSORS.items() if re.match(mark, head))(
                file
            )
        parts, size = [], 0
        while part := inner.read(1 << 24):
            parts.append(part)
            if (size := size + len(part)) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{source.name} has over {MAX_UNPACKED_BYTES:,} bytes when unpacked; "
                    "unpack it first"
                )
            source.require(2.0 * size)
    return b"".join(parts)


def _choose_member(source: Source, names: list[str]) -> str:
    """Return the file that the user named, or the only one that is not a read-me or hidden."""
    files = [name for name in names if not re.search(r"(^|/)(\.|__MACOSX/|$)", name)]
    if source.member is not None:
        if source.member not in names:
            near = suggest(source.member, files) or f"; it has {listed(files)}"
            raise InputError(f"{source.name} holds no file {source.member!r}{near}")
        return source.member
    files = [name for name in files if not re.search(r"(?i)(^|/)(read.?me|licen[cs]e)", name)]
    if not files:
        raise InputError(f"{source.name} is a zip archive without a data file")
    if len(files) > 1:
        hint = source.hint(f"member = {quoted(files[0])}")
        raise InputError(f"{source.name} holds several files ({listed(files)}); name one: {hint}")
    return files[0]
