"""One HTML page with its pictures inside it, which needs no network and runs no script."""

import os
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from paroed.errors import InputError
from paroed.present.tables import Table
from paroed.present.text import cell_text, width
from paroed.report.canvas import Picture
from paroed.store.folder import REPORT_SIGNATURE

WIDTHS = (21, 30, 40, 52, 64, 65)
"""Window widths in rem below which a table may be shown as a list. The last means always."""


@dataclass(frozen=True)
class Bar:
    """A table cell that shows `value` over a bar, which fills this `share` of the cell's width."""

    value: Any
    share: float


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it. All of its text is plain, not HTML.

    Attributes:
        pictures: Shown side by side where there is room. Those with captions are small.
        listing: Text whose lines and spaces matter.
        folded: If given, the tables and the listing are hidden behind these words.
        wide: Whether a picture may take the whole width.
    """

    title: str
    paragraphs: Sequence[str] = ()
    pictures: Sequence[Picture] = ()
    tables: Sequence[Table] = ()
    listing: str = ""
    warnings: Sequence[str] = ()
    folded: str = ""
    wide: bool = False


def render(title: str, sections: Sequence[Section], answer: Sequence[str] = ()) -> bytes:
    """Return the page, as UTF-8. It opens with the sentences of `answer`."""
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters.update(cell=_text, looks=_css_class, base64=lambda b: b64encode(b).decode())
    environment.tests.update(bar=lambda value: isinstance(value, Bar))
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    page = template.render(title=title, answer=answer, sections=sections, widths=WIDTHS)
    return page.encode("utf-8", "replace")


def _text(value: Any) -> str:
    return cell_text(value.value if isinstance(value, Bar) else value)


def _css_class(table: Table) -> str:
    """Return a table's CSS class, which names the window width below which it becomes a list."""
    if table.compact or len(table.header) < 3:
        return "compact" if table.compact else ""
    needed = 0.0
    for at, name in enumerate(table.header):
        longest = min(max((width(_text(row[at])) for row in table.rows), default=0), 28)
        word = 1.15 * max(map(width, name.split()), default=0)
        needed += 0.55 * max(longest, word) + 1.2
    if needed <= 19:  # rem, which fits the narrowest phone
        return ""
    return f"w{min((rem for rem in WIDTHS if rem >= needed), default=WIDTHS[-1])}"


def check_replaceable(path: Path) -> None:
    """Refuse a path that cannot be written, or that holds anything but an earlier report."""
    remedy = "choose another file with --out"
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: its folder is read-only; {remedy}")
    if path.is_file():
        with path.open("rb") as file:
            if REPORT_SIGNATURE.encode() in file.read(400):
                return
    if os.path.lexists(path):
        raise InputError(f"{path} would be replaced, but paroed did not write it; {remedy}")
