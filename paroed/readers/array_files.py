"""Binary arrays: .npy, .npz, MATLAB, HDF5 and netCDF. Nothing here unpickles."""

import math
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from paroed import checks
from paroed.arrays import BLOCK, blocks
from paroed.errors import InputError
from paroed.parallel import Team, memory
from paroed.readers.source import Source, check_file, listed, reading, suggest
from paroed.readers.stored import Spans, Stored, arranged

_HDF5 = b"\x89HDF\r\n\x1a\n"
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel file; save it as .xlsx or .csv",
    b"\x1f\x8b": "is compressed; unpack it first",
    b"PAR1": "is a Parquet file; save it as .csv or .npy",
    b"%%MatrixMarket": "is a Matrix Market file; convert it with SciPy's mmread and save_npz",
    b"version https://git-lfs": "is a Git LFS pointer; run `git lfs pull` to fetch the data",
    **{
        bytes([0x80, protocol]): "is a pickle, which could run code; save it as .npy or .csv"
        for protocol in range(2, 6)
    },
}
_MATLAB_NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@dataclass(frozen=True)
class Variable:
    """An array that is still on disk, or a sparse matrix.

    netCDF also gives the `dimensions`' names, and the `coordinates` along those that have any.
    """

    values: Any
    dimensions: tuple[str, ...] = ()
    coordinates: Mapping[str, Any] = field(default_factory=dict)


def file_format(source: Source) -> str:
    """Tell "text", "xlsx" and the array formats apart by content: endings are often wrong."""
    check_file(source.key, source.path)
    with reading(source), source.path.open("rb") as file:
        head = file.read(520)
        if head.startswith(b"PK"):
            members = zipfile.ZipFile(file).namelist()
            if any(name.startswith("xl/") for name in members):
                return "xlsx"
            if not any(name.endswith(".npy") for name in members):
                raise InputError(f"{source.name} is a zip archive, but neither .npz nor .xlsx")
            return "npz"
    for mark, reason in _REFUSED.items():
        if head.startswith(mark):
            raise InputError(f"{source.name} {reason}")
    suffix = source.path.suffix.lower()
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if _HDF5 in (head[:8], head[512:]):
        return "netcdf" if suffix in (".nc", ".nc4", ".cdf", ".netcdf") else "hdf5"
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return "netcdf"
    return "mat" if head.startswith(b"MATLAB 5") or (suffix == ".mat" and 0 in head) else "text"


def open_array(source: Source, kind: str) -> Variable:
    """Open the array in a file whose `file_format` is `kind`."""
    openers = {"npy": _npy, "npz": _npz, "mat": _mat, "hdf5": _hdf5, "netcdf": _netcdf}
    with reading(source):
        variable = openers[kind](source)
    shape = variable.values.shape
    if not shape or (0 in shape and len(shape) > 1):  # an empty list is a layout without sensors
        raise InputError(f"{source.name} holds no rows: its shape is {shape}")
    return variable


def _npy(source: Source) -> Variable:
    with source.path.open("rb") as file:
        _npy_header(source, file)
    return Variable(np.asarray(np.load(source.path, mmap_mode="r", allow_pickle=False)))


def _npy_header(
    source: Source, file: IO[bytes], size: int | None = None
) -> tuple[tuple[int, ...], bool, Any]:
    """Return the shape, whether the order is Fortran's, and the type, of `size` bytes of .npy."""
    formats = np.lib.format
    short = formats.read_magic(file) == (1, 0)
    header = (formats.read_array_header_1_0 if short else formats.read_array_header_2_0)(file)
    shape, _, dtype = header
    _check_type(source, dtype)
    _check_length(source, file.tell() + math.prod(shape) * dtype.itemsize, size)
    return header


def _check_length(source: Source, needed: int, size: int | None = None) -> None:
    size = source.path.stat().st_size if size is None else size
    if needed > size:
        raise InputError(
            f"{source.name} is cut short: it declares {needed:,} bytes, but has {size:,}"
        )


def _npz(source: Source) -> Variable:
    archive = zipfile.ZipFile(source.path)
    members = {item.filename.removesuffix(".npy"): item for item in archive.infolist()}
    if members.keys() >= {"format", "shape", "data"}:
        from scipy.sparse import load_npz

        _require(source, 2.0 * sum(item.file_size for item in members.values()))
        return _sparse(source, load_npz(source.path))
    member = members[_choose(source, dict.fromkeys(members, 1))]
    with archive.open(member) as file:
        shape, fortran, dtype = _npy_header(source, file, member.file_size)
        start = file.tell()
    shape = shape[::-1] if fortran else shape

    def fetch(spans: Spans) -> np.ndarray:
        box = np.empty([span.stop - span.start for span in spans], dtype)
        with archive.open(member) as file:
            _stream(file, start, shape, spans, box)
        return box

    return Variable(_stored(source, shape, fetch, fortran))


def _stream(
    file: IO[bytes], start: int, shape: tuple[int, ...], spans: Spans, box: np.ndarray
) -> None:
    """Fill `box` with `spans` of the C-ordered array at byte `start`, only ever reading on."""
    width = math.prod(shape[1:])
    step = width * box.itemsize
    start += spans[0].start * step
    if width > BLOCK:
        for row, part in enumerate(box):
            _stream(file, start + row * step, shape[1:], spans[1:], part)
        return
    for position in range(file.tell(), start, BLOCK):  # one long seek would unpack 16 MB at once
        file.seek(min(position + BLOCK, start))
    for rows in blocks(len(box), width):
        raw = file.read((rows.stop - rows.start) * step)
        box[rows] = np.frombuffer(raw, box.dtype).reshape(-1, *shape[1:])[:, *spans[1:]]


def _mat(source: Source) -> Variable:
    from scipy.io import loadmat, whosmat

    found = {name: (shape, kind) for name, shape, kind in whosmat(source.path, appendmat=False)}
    numeric = {name: shape for name, (shape, kind) in found.items() if kind in _MATLAB_NUMBERS}
    name = _choose(source, {name: int(math.prod(shape) > 1) for name, shape in numeric.items()})
    if found[name][1] != "sparse":
        _require(source, 16.0 * math.prod(numeric[name]))
    values = loadmat(source.path, appendmat=False, variable_names=[name])[name]
    _check_type(source, values.dtype)
    return _sparse(source, values) if hasattr(values, "tocsr") else Variable(values)


def _hdf5(source: Source) -> Variable:
    import h5py

    file = h5py.File(source.path, "r", locking=False)
    ranks = {}

    def visit(name: str, item: Any) -> None:
        if "MATLAB_sparse" in item.attrs:
            ranks[name] = 1
        elif isinstance(item, h5py.Dataset) and "MATLAB_sparse" not in item.parent.attrs:
            text = item.dtype.kind in "OSU" or item.attrs.get("MATLAB_class") == b"char"
            if not text and not name.startswith("#"):
                ranks[name] = min(item.ndim, 2) if (item.size or 0) > 1 else 0

    file.visititems(visit)
    item = file[_choose(source, ranks)]
    if "MATLAB_sparse" in item.attrs:
        from scipy.sparse import csc_array

        parts = [item[name] for name in ("data", "ir", "jc")]
        _require(source, 16.0 * sum(part.size for part in parts))
        shape = (int(item.attrs["MATLAB_sparse"]), len(parts[2]) - 1)
        return _sparse(source, csc_array(tuple(part[:] for part in parts), shape))
    if "_NCProperties" in file.attrs:
        return _netcdf(source)
    fill = np.ravel(item.attrs.get("_FillValue", []))

    def fetch(spans: Spans) -> np.ndarray:
        box = item[spans]
        return np.where(np.isin(box, fill), np.nan, box) if len(fill) else box

    _check_type(source, item.dtype)
    return Variable(_stored(source, item.shape, fetch, "MATLAB_class" in item.attrs))


def _netcdf(source: Source) -> Variable:
    from netCDF4 import Dataset

    groups: list[Any] = [Dataset(source.path)]
    found: dict[str, Any] = {}
    for group in groups:
        groups += group.groups.values()
        found |= {f"{group.path}/{key}".lstrip("/"): item for key, item in group.variables.items()}
    if groups[0].data_model.startswith("NETCDF3"):  # the library would read zeros past the end
        _check_length(source, sum(item.size * item.dtype.itemsize for item in found.values()))
    describing = {
        name
        for item in found.values()
        for attribute in ("bounds", "coordinates")
        for name in str(getattr(item, attribute, "")).split()
    }
    ranks = {
        name: 0 if item.name in (*describing, *item.dimensions) else item.ndim
        for name, item in found.items()
        if np.dtype(item.dtype).kind not in "OSU"
    }
    item = found[_choose(source, ranks)]

    def stored(variable: Any) -> Any:
        return _stored(source, variable.shape, lambda at: checks.real(source.name, variable[at]))

    _check_type(source, np.dtype(item.dtype))
    along = [axis for axis in item.group().variables.values() if axis.dimensions == (axis.name,)]
    return Variable(stored(item), item.dimensions, {axis.name: stored(axis) for axis in along})


def _choose(source: Source, ranks: Mapping[str, int]) -> str:
    """Return the variable that the user named, or else the only one of the highest rank."""
    if source.variable is not None:
        name = source.variable.lstrip("/")
        if name not in ranks:
            near = suggest(name, ranks) or f"; it has {listed(list(ranks)) or 'none'}"
            raise InputError(f"{source.name} has no array of numbers named {name!r}{near}")
        return name
    if not ranks:
        raise InputError(f"{source.name} holds no array of numbers")
    highest = max(ranks.values())
    best = [name for name, rank in ranks.items() if rank == highest]
    if len(best) > 1:
        hint = source.hint(f'variable = "{best[0]}"')
        raise InputError(f"{source.name} holds several arrays ({listed(best)}); name one: {hint}")
    return best[0]


def _stored(source: Source, shape: Any, fetch: Callable[[Spans], Any], flip: bool = False) -> Any:
    """Return a stand-in for an array on disk. `flip` reverses its axes, for Fortran's order."""

    def checked(spans: Spans) -> Any:
        _require(source, 8.0 * math.prod(span.stop - span.start for span in spans))
        with reading(source):
            return fetch(spans)

    values = Stored(tuple(map(int, shape)), checked)
    return arranged(values, range(len(shape))[::-1]) if flip else values


def _sparse(source: Source, matrix: Any) -> Variable:
    _require(source, 16.0 * matrix.shape[0])
    if hasattr(matrix, "check_format"):
        matrix.check_format()  # SciPy's compiled loops trust the indices
    return Variable(matrix.tocsr())


def _check_type(source: Source, dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{source.name} holds Python objects, and reading those (pickle) could run code; "
            "save a plain array of numbers"
        )
    if dtype.kind not in "biuf":
        raise InputError(f"{source.name} must hold real numbers, not values of type {dtype}")


def _require(source: Source, size: float) -> None:
    memory.require(Team(), size, f"reading {source.name}")
