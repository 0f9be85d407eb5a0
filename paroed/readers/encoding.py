"""Detecting the encoding of a text file."""

import codecs
from pathlib import Path
from typing import IO

from paroed.errors import InputError

_BYTE_ORDER_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "mac_roman"]
_SAMPLE_BYTES = 1 << 16  # decoded at a time; the first block that is not UTF-8 is the sample


def detect_encoding(path: Path, opened: IO[bytes] | None = None) -> tuple[str, bool]:
    """Return the file's encoding, and whether that is certain: a legacy code page is a guess.

    If `opened` is passed, it is read in place of `path`.
    """
    with opened or path.open("rb") as file:
        head = file.read(4096)
        for mark, encoding in _BYTE_ORDER_MARKS:
            if head.startswith(mark):
                return encoding, True
        if b"\0" in head:
            return _unmarked_utf16(path, head), True
        file.seek(0)
        decoder = codecs.getincrementaldecoder("utf-8")()
        while True:
            block = file.read(_SAMPLE_BYTES)
            try:
                decoder.decode(block, final=not block)
            except UnicodeDecodeError:
                sample = block + file.readline(_SAMPLE_BYTES)
                _refuse_mixed(path, sample)
                return _guess_code_page(sample), False
            if not block:
                return "utf-8", True


def _refuse_mixed(path: Path, sample: bytes) -> None:
    """Refuse UTF-8 with a few stray bytes: a code page would garble all its other letters."""
    text = sample.decode(errors="replace")
    strays = text.count("\ufffd")
    if sum(not letter.isascii() for letter in text) > 3 * strays:
        line = next((line for line in text.splitlines() if "\ufffd" in line), "")
        raise InputError(
            f"{path.name} is UTF-8 but for a stray byte in the line {line!r:.80}; "
            "type that character again, and save the file as UTF-8"
        )


def _unmarked_utf16(path: Path, head: bytes) -> str:
    """Detect UTF-16 without a byte order mark: its digits have a zero in every other byte."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) < len(head) / 4 or min(even, odd) > len(head) / 20:
        line = head.count(b"\n", 0, head.index(0)) + 1
        raise InputError(
            f"{path.name} is in no binary format that paroed reads, "
            f"and is not text either: line {line} has a zero (NUL) byte"
        )
    return "utf-16-be" if even > odd else "utf-16-le"


def _guess_code_page(sample: bytes) -> str:
    """Return the legacy code page that best decodes a sample that is not UTF-8."""
    from charset_normalizer import from_bytes

    lines = b"\n".join(line for line in sample.splitlines() if not line.isascii())
    matches = from_bytes(lines, cp_isolation=_CODE_PAGES)
    best = matches.best()
    # A few accents fit many code pages equally well. The commonest of those is the best guess.
    tied = {
        encoding
        for match in matches
        if best is not None and match.chaos <= best.chaos
        for encoding in match.could_be_from_charset
    }
    western = sum(byte > 127 for byte in lines) < sum(chr(byte).isalpha() for byte in lines) / 2
    if best is None or (western and "cp1252" in tied):
        undefined = set(b"\x81\x8d\x8f\x90\x9d") & set(lines)
        return "latin-1" if undefined else "cp1252"
    return best.encoding
