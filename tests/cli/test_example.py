"""`paroed example`: every built-in problem runs, printed or copied."""

import tomllib
from pathlib import Path

import pytest

from paroed.examples import built_in

KINDS = {"lidar", "kernel", "matrix", "snapshots", "kriging", "function"}


@pytest.mark.parametrize("kind", sorted(KINDS))
def test_every_kind_has_a_commented_problem(paroed, kind):
    text = paroed("example", kind).out
    assert tomllib.loads(text)["model"]["kind"] == kind and text.count("#") > 5


@pytest.mark.parametrize("name", sorted(built_in().keys() - {"gravity", "lidar"}))
def test_a_printed_problem_solves_anywhere(paroed, name):
    Path("p.toml").write_text(paroed("example", name).out, "utf-8")
    summary = paroed("solve", "p.toml", "--set=solver.max_nodes=0", "--json").json()
    assert summary["design"]["sensors"] == summary["budget"] and not summary["warnings"]


def test_a_copy_has_its_data_and_never_replaces_an_edit(paroed):
    assert paroed("example", "matrix", "--out=w").status == 0
    assert paroed("example", "matrix", "--out=w").status == 0
    assert "Chose 4 of 12" in paroed("solve", "w/matrix.toml").out
    Path("w/wells.csv").write_text("mine")
    assert "wells.csv would be replaced" in paroed("example", "matrix", "--out=w").error()
    assert Path("w/wells.csv").read_text() == "mine"
