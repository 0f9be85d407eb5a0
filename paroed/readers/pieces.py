"""A text file cut into pieces of whole rows, any of which a rank can read on its own."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TextIO

from paroed.errors import InputError
from paroed.names import listed
from paroed.notes import Guess, note
from paroed.readers.encoding import detect_encoding
from paroed.readers.rows import is_comment
from paroed.readers.source import Source

PIECE_CHARACTERS = 1 << 20  # the size of a piece, before it is extended to the end of a row
MAX_LINE_CHARACTERS = 1 << 26  # a longer line is refused, to bound the memory

_SAMPLE_LINES = 300  # the most lines in the first piece, from which the dialect is found
_SAMPLE_CHARACTERS = 1 << 17  # the first piece of a wide table ends early, at this size
_LEAST_SAMPLE_LINES = 8  # the fewest lines in the first piece, however wide the table is
_MAX_QUOTED_LINES = 200  # the most lines added to a piece to close a quoted cell
_ACCENTED = re.compile(r"[A-Za-z]{0,20}[^\x00-\x7f][^\s,;|\"]*")


class Piece(NamedTuple):
    """A piece of a file: its `position` from `tell`, its `length` in characters, its first line."""

    position: int
    length: int
    line: int


@dataclass(frozen=True)
class Text:
    """The pieces of a text file.

    `guessed` says that the `encoding` is uncertain. `stamp` is the file's size and time of change
    when it was cut, by which later changes are detected.
    """

    pieces: list[Piece]
    encoding: str
    stamp: tuple[int, int]
    guessed: bool

    def read(self, source: Source, at: int) -> str:
        """Return the text of a piece, with Unix line ends."""
        source.check_unchanged(self.stamp)
        with io.TextIOWrapper(source.open(), self.encoding) as file:
            file.seek(self.pieces[at].position)
            return file.read(self.pieces[at].length)

    def whole(self, source: Source) -> str:
        """Return the text of all pieces."""
        return "".join(self.read(source, at) for at in range(len(self.pieces)))


def cut_file(source: Source) -> Text:
    """Cut up a text file, in the encoding that the user gave or that it shows."""
    encoding, certain = source.encoding, True
    if encoding is None:
        encoding, certain = detect_encoding(source.path, source.open())
    hint, stamp = source.hint('encoding = "..."'), source.stamp()
    try:
        with io.TextIOWrapper(source.open(), encoding) as file:
            text = Text(list(_cut(source, file)), encoding, stamp, not certain)
    except UnicodeError as error:
        raise InputError(
            f"{source.name} is not in the encoding {encoding} ({error}); "
            f"save it as UTF-8, or use {hint}"
        ) from None
    if not certain:
        words = (_ACCENTED.findall(text.read(source, at)) for at in range(len(text.pieces)))
        shown = listed(
            [repr(word[:24]) for word in dict.fromkeys(next(filter(None, words), []))], 3
        )
        note(
            Guess(
                f"{source.name} is not UTF-8 and was read as {encoding}, which gives {shown}; "
                f"if that is nonsense, use {hint}"
            )
        )
    return text


def _cut(source: Source, file: TextIO) -> Iterator[Piece]:
    """Yield the pieces of `file`. The first is short: the dialect is found from it."""

    def next_line() -> str:
        if len(text := file.readline(MAX_LINE_CHARACTERS)) == MAX_LINE_CHARACTERS:
            raise InputError(
                f"{source.name} has a line of over {MAX_LINE_CHARACTERS:,} characters; "
                "save so wide a table as .npy"
            )
        return text

    line, position = 1, file.tell()
    lines: list[str] = []
    count = size = 0
    while count < _SAMPLE_LINES and (count < _LEAST_SAMPLE_LINES or size < _SAMPLE_CHARACTERS):
        lines.append(text := next_line())
        if text != "\n" and not is_comment(text):
            count, size = count + 1, size + len(text)
    text = "".join(lines)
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
