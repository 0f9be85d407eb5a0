"""Reading the .npy and .npz files of NumPy and SciPy. Pickled data are never loaded."""

import math
import zipfile
from typing import IO, Any

import numpy as np

from paroed.arrays import BLOCK, blocks
from paroed.readers.source import Source
from paroed.readers.stored import Spans
from paroed.readers.variable import (
    Variable,
    check_length,
    check_type,
    choose,
    on_disk,
    sparse,
)


def open_npy(source: Source) -> Variable:
    """Open the array as a memory map, without reading it."""
    with source.open() as file:
        _header(source, file, source.size())
        file.seek(0)
        if source.content is not None:
            return Variable(np.load(file, allow_pickle=False))
    return Variable(np.asarray(np.load(source.path, mmap_mode="r", allow_pickle=False)))


def open_npz(source: Source) -> Variable:
    """Open the only array or the one that the user named, or else a sparse matrix."""
    with source.open() as file, zipfile.ZipFile(file) as archive:
        members = {item.filename.removesuffix(".npy"): item for item in archive.infolist()}
        if members.keys() >= {"format", "shape", "data"}:
            from scipy.sparse import load_npz

            source.require(2.0 * sum(item.file_size for item in members.values()))
            file.seek(0)
            return Variable(sparse(source, load_npz(file)))
        member = members[choose(source, dict.fromkeys(members, 1))]
        with archive.open(member) as inner:
            shape, fortran, dtype = _header(source, inner, member.file_size)
            start = inner.tell()
    shape = shape[::-1] if fortran else shape

    def fetch(spans: Spans) -> np.ndarray:
        box = np.empty([span.stop - span.start for span in spans], dtype)
        with source.open() as file, zipfile.ZipFile(file).open(member) as inner:
            _stream(inner, start, shape, spans, box)
        return box

    return Variable(on_disk(source, shape, dtype, fetch, fortran))


def _header(source: Source, file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, Any]:
    """Check the header of .npy data of `size` bytes, and return (shape, Fortran order, dtype)."""
    formats = np.lib.format
    short = formats.read_magic(file) == (1, 0)
    header = (formats.read_array_header_1_0 if short else formats.read_array_header_2_0)(file)
    shape, _, dtype = header
    check_type(source, dtype)
    check_length(source, file.tell() + math.prod(shape) * dtype.itemsize, size)
    return header


def _stream(
    file: IO[bytes], start: int, shape: tuple[int, ...], spans: Spans, box: np.ndarray
) -> None:
    """Fill `box` with `spans` of the C-ordered array at byte `start`, never seeking backwards."""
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
