"""The quick study, run once as the docs give it, and the findings that the docs state."""

import csv
import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.requirements import require

from paroed.cli import main
from paroed.study import growth
from paroed.study.ipopt import ipopt_installed
from paroed.study.lab import QUICK, Lab
from paroed.study.run import EXPERIMENTS

DOCS = Path(__file__).parents[2] / "docs"

pytestmark = pytest.mark.xdist_group("study")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    home = tmp_path_factory.mktemp("study")
    (home / "study").mkdir()
    (home / "study" / "notes.txt").write_text("mine")
    text = "".join(page.read_text("utf-8") for page in sorted(DOCS.glob("*.md")))
    (script,) = re.findall(r"<!-- needs: study -->\s*```sh\n(.*?)```", text, re.DOTALL)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    run = subprocess.run(
        ["sh", "-ec", script], cwd=home, env={**os.environ, "PATH": path}, capture_output=True
    )
    assert run.returncode == 0, run.stderr.decode()
    return home / "study"


def column(study, number, name):
    with open(study / f"{EXPERIMENTS[number - 1].stem}.csv", encoding="utf-8") as file:
        return np.array([row[name] for row in csv.DictReader(file)])


def numbers(study, number, name):
    return column(study, number, name).astype(float)


def test_each_experiment_has_a_figure_and_a_table(study):
    page = (study / "report.html").read_text("utf-8")
    assert page.count("<img ") == page.count("<table ") == len(EXPERIMENTS) == 12
    for experiment in EXPERIMENTS:
        assert (study / f"{experiment.stem}.png").read_bytes().startswith(b"\x89PNG")
    assert (study / "notes.txt").read_text() == "mine"
    assert set(column(study, 12, "both hold")) == {"True"}


def test_the_default_problem_meets_its_reference_values(study):
    relaxed, best = [0.87357094, 1.2122859, 1.2147011], [0.87357094, 1.2072445, 1.2096583]
    np.testing.assert_allclose(numbers(study, 1, "gain"), relaxed, rtol=2e-6)
    assert numbers(study, 1, "asymmetry").max() < 1e-6
    np.testing.assert_allclose(numbers(study, 2, "gain with the full F"), relaxed, atol=1e-3)
    np.testing.assert_allclose(numbers(study, 3, "gain")[3:], best, rtol=1e-7)


def test_the_series_recovers_the_initial_state_from_order_two(study):
    first, second, third = numbers(study, 4, "relative error of the series")
    assert first == pytest.approx(1) and third < second < 0.02


def test_ipopt_finds_the_same_optimum(study):
    require(ipopt_installed(), "casadi (pip install casadi)")
    ours, theirs = (numbers(study, 5, f"{name}'s gain")[:2] for name in ("newton", "Ipopt"))
    np.testing.assert_allclose(theirs, ours, rtol=2e-6)


def test_without_casadi_the_times_say_so(tmp_path, monkeypatch):
    monkeypatch.setattr(growth, "ipopt_installed", lambda: False)
    finding = growth.times(Lab(tmp_path, replace(QUICK, growing=(5, 10))))
    assert "casadi is not installed" in finding.words
    assert not any("Ipopt" in name for name in finding.table.header)


def test_the_integrality_gap_shrinks(study):
    for number in (6, 7):
        gaps = numbers(study, number, "c = 8")
        assert gaps[-1] < gaps[0] / 10


def test_large_diffusivity_gives_no_blur(study):
    assert set(column(study, 9, "sectors above ½")) == {"3, 4, 11, 18, 25, 26"}
    assert not numbers(study, 9, "fractional weights").any()
    assert numbers(study, 9, "loss of equal weights")[-1] < 1e-8


def test_stronger_wind_turns_the_beams_downwind_and_more_terms_spread_them(study):
    assert (np.diff(numbers(study, 10, "upwind share").reshape(3, 3)) < 0).all()
    arcs = numbers(study, 11, "widest unwatched arc (°)").reshape(2, 4)
    assert (arcs[:, 1:] < arcs[:, :1]).all()


@pytest.mark.parametrize("name", ["report.html", "05-time.csv", "sweeps", "sweeps/orders/points"])
def test_other_files_are_never_replaced(tmp_path, capsys, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("mine")
    assert main(["study", "--out", str(tmp_path), "--quick"]) == 2
    assert Path(name).name in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["mine"]
