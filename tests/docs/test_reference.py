"""docs/reference.md is what docs/make_reference.py writes from today's docstrings."""

import re
import runpy
from pathlib import Path

import paroed

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "reference.md").read_text(encoding="utf-8")


def test_the_reference_is_current():
    current = runpy.run_path(str(DOCS / "make_reference.py"))["reference"]() == PAGE
    assert current, "docs/reference.md is stale: run `python docs/make_reference.py`"


def test_the_reference_has_every_export_once():
    assert sorted(re.findall(r"^### (\w+)$", PAGE, re.M)) == sorted(paroed.__all__)


def test_the_reference_has_no_path_or_address():
    assert str(DOCS.parent) not in PAGE
    assert not re.search(r" at 0x[0-9a-f]+", PAGE)
