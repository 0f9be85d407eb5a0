"""One HTML page with its pictures inside it, which needs no network and runs no script."""

import base64
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import jinja2

from paroed.errors import InputError

SIGNATURE = '<meta name="generator" content="paroed">'
"""Near the top of every page that we write, so that only those are ever replaced."""


@dataclass(frozen=True)
class Table:
    """Rows of numbers, text and None (an empty cell) under a `header`, which may be empty."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it, in this order. All of its text is plain, not HTML.

    `image` is a PNG file's content, and `listing` is text whose lines and spaces matter.
    """

    title: str
    paragraphs: Sequence[str] = ()
    image: bytes | None = None
    table: Table | None = None
    listing: str = ""
    warnings: Sequence[str] = ()


def render(title: str, sections: Sequence[Section]) -> bytes:
    """Return the page, as UTF-8."""
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters.update(cell=cell_text, base64=lambda data: base64.b64encode(data).decode())
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    return template.render(title=title, sections=sections).encode("utf-8", "replace")


def cell_text(value: Any) -> str:
    """Write a table's cell for people: six digits of a number, and a dash for none."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Real) and not isinstance(value, Integral):
        return "–" if math.isnan(value) else f"{value:.6g}".replace("inf", "∞")
    return "–" if value is None else str(value)


def check_replaceable(path: Path) -> None:
    """Refuse a path that cannot be written, or that holds anything but a page of ours."""
    remedy = "choose another file with --out"
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: its folder is read-only; {remedy}")
    if path.is_file():
        with path.open("rb") as file:
            if SIGNATURE.encode() in file.read(400):
                return
    if os.path.lexists(path):
        raise InputError(f"{path} would be replaced, but paroed did not write it; {remedy}")
