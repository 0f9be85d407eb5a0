"""A text file cut into pieces of whole rows, any of which a rank can read on its own."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TextIO

from paroed.errors import InputError
from paroed.notes import note
from paroed.readers.encoding import detect_encoding
from paroed.readers.source import Source

PIECE_CHARACTERS = 1 << 20
MAX_LINE_CHARACTERS = 1 << 26

_SAMPLE_LINES, _LEAST_SAMPLE_LINES, _SAMPLE_CHARACTERS = 300, 8, 1 << 17
_MAX_QUOTED_LINES = 200


class Piece(NamedTuple):
    """Where a piece starts (as `tell` gives it), its characters, and its first line's number."""

    position: int
    length: int
    line: int


@dataclass(frozen=True)
class Text:
    """The pieces of a file in `encoding`, or of a sheet whose `content` is in memory.

    `stamp` is the file's size and time of change when it was cut up.
    """

    source: Source
    pieces: list[Piece]
    encoding: str = "utf-8"
    stamp: tuple[int, int] = (0, 0)
    content: str | None = None

    def read(self, piece: Piece) -> str:
        """Return the text of a piece, with Unix line ends."""
        if self.content is not None:
            return self.content[piece.position : piece.position + piece.length]
        if _stamp(self.source) != self.stamp:
            raise InputError(f"{self.source.path} was changed or removed while it was in use")
        with self.source.path.open(encoding=self.encoding) as file:
            file.seek(piece.position)
            return file.read(piece.length)


def cut_file(source: Source) -> Text:
    """Cut up a text file, in the encoding that the user gave or that it shows."""
    encoding, certain = (source.encoding, True) if source.encoding else detect_encoding(source.path)
    hint = source.hint('encoding = "..."')
    stamp = _stamp(source)
    try:
        with source.path.open(encoding=encoding) as file:
            pieces = list(cut(source, file))
    except UnicodeError as error:
        raise InputError(
            f"{source.name} is not in the encoding {encoding} ({error}); "
            f"save it as UTF-8, or use {hint}"
        ) from None
    if not certain:
        note(f"{source.name} is not UTF-8 and was read as {encoding}; if that is wrong, use {hint}")
    return Text(source, pieces, encoding, stamp)


def cut(source: Source, file: TextIO) -> Iterator[Piece]:
    """Yield the pieces of `file`. The first is short: the dialect is found from it."""

    def next_line() -> str:
        if len(text := file.readline(MAX_LINE_CHARACTERS)) == MAX_LINE_CHARACTERS:
            raise InputError(
                f"{source.name} has a line of over {MAX_LINE_CHARACTERS:,} characters; "
                "save so wide a table as .npy"
            )
        return text

    line, position, text = 1, file.tell(), ""
    for count in range(_SAMPLE_LINES):
        if count < _LEAST_SAMPLE_LINES or len(text) < _SAMPLE_CHARACTERS:
            text += next_line()
    while True:
        quotes = text.count('"')
        for _ in range(_MAX_QUOTED_LINES):  # a quoted cell may hold line ends
            if quotes % 2:
                text += (more := next_line())
                quotes += more.count('"')
        yield Piece(position, len(text), line)
        line, position = line + text.count("\n"), file.tell()
        if not (text := file.read(PIECE_CHARACTERS) + next_line()):
            return


def _stamp(source: Source) -> tuple[int, int]:
    try:
        status = source.path.stat()
    except OSError:
        return (-1, -1)
    return status.st_size, status.st_mtime_ns
