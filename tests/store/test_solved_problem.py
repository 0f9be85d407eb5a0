"""A result keeps its names and positions, whatever becomes of the files that it came from."""

import csv
import hashlib
import json
import os
import shutil

import numpy as np
import pytest

import paroed
from paroed.cli import main
from paroed.parallel import Team
from paroed.readers import contents
from paroed.store import solved_problem

pytestmark = pytest.mark.filterwarnings("ignore::paroed.notes.Note")

PLACES = np.random.default_rng(5).uniform(0, 10, (8, 2)).round(2)
LINES = [f"{name},{x},{y}" for name, (x, y) in zip(["=A", *"BCDEFGH"], PLACES, strict=True)]
PROBLEM = """
model.kind = "kriging"
sites.file = "data/wells.csv"
prior = { kernel = "exponential", length = 4.0 }
noise.variance = 0.1
design.budget = 3
"""


def write_wells(home, lines):
    path = home / "data" / "wells.csv"
    path.write_text("\n".join(["name,x,y", *lines]) + "\n")
    os.utime(path, (1e9, 1e9))  # neither the time nor the size shows a change of order
    return path


@pytest.fixture(params=["today", "many sites", "release 2"])
def home(request, tmp_path, monkeypatch):
    home = tmp_path / "project"
    (home / "data").mkdir(parents=True)
    write_wells(home, LINES)
    (home / "wells.toml").write_text(PROBLEM)
    if request.param != "today":
        monkeypatch.setattr(solved_problem, "MAX_KEPT_SITES", 0)
    paroed.solve(paroed.load_problem(home / "wells.toml")).save(home / "out")
    if request.param == "release 2":
        (home / "out" / "problem-inputs.json").unlink()
    return home


def shown(result):
    return result.to_frame()[["name", "x", "y"]].to_numpy().tolist()


def inferred(home, result):
    """Infer from readings by site number, and return the mean at each well by its name."""
    rows = "".join(f"{site},{site + 1.5}\n" for site in result.selected)
    (home / "read.csv").write_text("site,value\n" + rows)
    words = ["infer", home / "out", home / "read.csv", "--out", home / "post"]
    assert main(list(map(str, words))) == 0
    with (home / "post" / "posterior.csv").open() as file:
        return {row["name"]: float(row["mean"]) for row in csv.DictReader(file)}


@pytest.mark.parametrize("lines", [LINES[::-1], ["Z,20,20", *LINES]], ids=["sorted", "longer"])
def test_a_changed_table_never_relabels_a_result(home, lines):
    before = paroed.load_result(home / "out")
    names, means = shown(before), inferred(home, before)
    assert not any("changed" in warning for warning in before.warnings)
    write_wells(home, lines)
    with pytest.warns(UserWarning, match="changed"):
        after = paroed.load_result(home / "out")
    assert shown(after) == names
    assert "changed" in str(after)
    now = inferred(home, after)
    assert {name: now[name] for name in means} == pytest.approx(means)
    frame = after.infer(after.selected + 1.5).to_frame().set_index("name")
    assert frame["mean"]["B"] == pytest.approx(means["B"])


def test_a_moved_folder_works(home):
    before = paroed.load_result(home / "out")
    names, means = shown(before), inferred(home, before)
    home = home.rename(home.with_name("elsewhere"))
    after = paroed.load_result(home / "out")
    assert shown(after) == names
    assert not any("changed" in warning for warning in after.warnings)
    assert inferred(home, after) == pytest.approx(means)
    assert shown(paroed.solve(paroed.load_problem(home / "out" / "problem.toml"))) == names


def test_a_result_sent_alone_shows_its_sites(home):
    names = shown(paroed.load_result(home / "out"))
    shutil.rmtree(home / "data")
    assert shown(paroed.load_result(home / "out")) == names


@pytest.mark.parametrize("home", ["today"], indirect=True)
def test_the_report_warns_and_names_the_chosen_sites(home):
    chosen = paroed.load_result(home / "out").to_frame()
    write_wells(home, [f"other{line}" for line in LINES])
    assert main(["report", str(home / "out"), "--budgets", "none"]) == 0
    page = (home / "out" / "report.html").read_text()
    assert "wells.csv has changed since the solve" in page
    assert "otherB" not in page
    assert all(f">{name}<" in page for name in chosen["name"])


@pytest.mark.parametrize("home", ["today"], indirect=True)
def test_content_counts_and_time_stamps_do_not(home):
    wells = home / "data" / "wells.csv"
    (entry,) = json.loads((home / "out" / "problem-inputs.json").read_text())["inputs"]
    assert entry["sha256"] == hashlib.sha256(wells.read_bytes()).hexdigest()
    os.utime(wells, (4e9, 4e9))
    assert paroed.load_result(home / "out").warnings == []
    # The result alone moves next to another file of that name.
    other = shutil.copytree(home, home.with_name("other"))
    write_wells(other, LINES[::-1])
    result = paroed.load_result(other / "out")
    assert paroed.solve(result.problem).selected.tolist() == result.selected.tolist()


def test_an_input_that_changes_before_the_result_is_saved_is_noticed(tmp_path):
    (tmp_path / "data").mkdir()
    write_wells(tmp_path, LINES)
    noise = tmp_path / "noise.csv"
    noise.write_text("0.1\n" * 8)
    (tmp_path / "p.toml").write_text(PROBLEM.replace("0.1", '"noise.csv"'))
    result = paroed.solve(paroed.load_problem(tmp_path / "p.toml"))
    noise.write_text("0.25\n" * 8)
    result.save(tmp_path / "out")
    assert "noise.csv has changed" in paroed.load_result(tmp_path / "out").warnings[0]


def test_every_piece_and_companion_of_an_input_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "PIECE_BYTES", 4)
    hashes = set()
    for shapes, table in [("0123456789", "a"), ("0123456780", "a"), ("0123456789", "b")]:
        (tmp_path / "w.shp").write_text(shapes)
        (tmp_path / "w.dbf").write_text(table)
        hashes.add(contents.content_hash(Team(), tmp_path / "w.shp"))
    assert len(hashes) == 3
