"""`evaluate`, `infer`, `example` and `doctor`, and the arguments of every command."""

import argparse
import os
import re
import sysconfig
import tomllib
from pathlib import Path

import numpy as np
import pytest

from paroed import load_result
from paroed.cli.commands import make_parser

ARGUMENTS = {
    "check": "PROBLEM --set --json",
    "solve": "PROBLEM --set --ranks --out --json --workers --scheduler --dashboard",
    "evaluate": "PROBLEM --set --selected --json",
    "infer": "RESULT READINGS --out",
    "sweep": "PROBLEM --set --out --ranks --workers --scheduler --cluster --part --interface "
    "--dashboard",
    "submit": "PROBLEM --set --out --ranks --wait --dry-run",
    "collect": "DIR",
    "report": "DIR --out --budgets",
    "study": "--out --quick",
    "example": "NAME --out",
    "doctor": "",
}


def test_every_command_keeps_its_arguments(paroed):
    [commands] = [a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction)]
    assert list(commands.choices) == list(ARGUMENTS)
    for name, parser in commands.choices.items():
        words = [word for a in parser._actions for word in a.option_strings or [a.metavar]]
        assert sorted(words) == sorted(["-h", "--help", *ARGUMENTS[name].split()]), name
        assert paroed(name, "--help").out.startswith(f"usage: paroed {name}")
    assert re.fullmatch(r"paroed \d+\.\d+\S*\n", paroed("--version").out)


@pytest.mark.parametrize("layout", ["layout.npy", "table.csv", "bare.txt"])
def test_evaluate_gives_the_dense_objective(layout, paroed, wells):
    np.save("layout.npy", [2, 1])
    Path("table.csv").write_text("name;Site\nSouth;2\nEast;1\n")
    Path("bare.txt").write_text("1 2\n")
    answer = paroed("evaluate", wells, "--selected", layout, "--json").json()
    assert answer["objective"] == pytest.approx(1 / 82 + 1 / 2, rel=1e-12)
    assert answer["gain"] == pytest.approx(2 - answer["objective"], rel=1e-12)
    out = paroed("evaluate", wells, "--selected", layout, "--set=design.criterion=D").out
    assert f"falls from 0 to {-np.log(82 * 2):.7g}" in out


def test_evaluate_says_when_a_layout_determines_too_little(paroed, wells):
    np.save("layout.npy", [0, 1])
    words = ["evaluate", wells, "--selected=layout.npy", "--set=prior.variance=inf"]
    assert "is infinite" in paroed(*words).out
    assert paroed(*words, "--json").json()["objective"] is None


def test_evaluate_reads_a_result_without_sensors(paroed, wells):
    assert paroed("solve", wells, "--set=design.budget=0", "--out=r").status == 0
    answer = paroed("evaluate", wells, "--selected=r/selected.npy", "--json").json()
    assert (answer["objective"], answer["gain"]) == (pytest.approx(2), 0)
    assert load_result("r").selected.tolist() == []


@pytest.mark.parametrize("ranks", [1, 2])
def test_infer_writes_the_dense_posterior(ranks, paroed, process, wells):
    rows = np.random.default_rng(0).standard_normal((5, 2, 7))
    np.save("f.npy", rows)
    assert paroed("solve", wells, "--set=model.file=f.npy", "--out=r").status == 0
    Path("readings.csv").write_text("site;early;late\n4;1,5;\n1;-2;0,25\n")
    run = process("infer", "r", "readings.csv", "--out=field", ranks=ranks)
    assert run.status == 0, run.err
    assert run.err.count("1 of 4 readings are missing") == 1
    seen, readings = np.vstack([rows[4, 0], *rows[1]]), [1.5, -2, 0.25]
    covariance = np.linalg.inv(np.eye(7) + seen.T @ seen)
    np.testing.assert_allclose(np.load("field/mean.npy"), covariance @ seen.T @ readings, 1e-10)
    np.testing.assert_allclose(np.load("field/variance.npy"), np.diag(covariance), 1e-10)


def test_infer_subtracts_a_source_that_the_design_ignores(paroed):
    Path("smoke.py").write_text("def stack(points, time): return 1 - points[:, 0] ** 2\n")
    small = ["lidar", "--set=model.radii=2", "--set=model.times=1", "--set=model.grid=6"]
    paroed("solve", *small, "--out=clean")
    paroed("solve", *small, "--set=model.source=smoke.py:stack", "--out=smoky")
    np.testing.assert_array_equal(np.load("clean/weights.npy"), np.load("smoky/weights.npy"))
    Path("readings.csv").write_text("site,near,far\n3,0,0\n")
    for name in ("clean", "smoky"):
        assert paroed("infer", name, "readings.csv", "--out", name).status == 0
    assert not np.load("clean/mean.npy").any()
    assert np.load("smoky/mean.npy").sum() < 0  # reading nothing, where the source alone gives more


def test_infer_tells_of_data_that_changed_or_went_missing(paroed, wells):
    paroed("solve", wells, "--out=r")
    Path("readings.csv").write_text("site,value\n0,1\n2,1\n")
    words = ["infer", "r", "readings.csv", "--out=field"]
    assert paroed(*words).err == ""
    os.utime("f.csv", (0, os.path.getmtime("r/summary.json") + 60))
    assert paroed(*words).err == ""
    Path("f.csv").write_text(Path("f.csv").read_text() + "\n")
    assert "f.csv has changed since the solve" in paroed(*words).err
    os.remove("f.csv")
    assert re.search(r"cannot be built again.*no file .*f\.csv", paroed(*words).error())


def test_each_example_is_listed_and_is_the_problem_of_its_name(paroed):
    names = re.findall(r"^  (\w+)", paroed("example").out, re.MULTILINE)
    assert names == [
        "function",
        "gravity",
        "kriging",
        "lidar",
        "matrix",
        "operator",
        "snapshots",
        "winds",
    ]
    assert tomllib.loads(paroed("example", "gravity").out)["sites"]["shape"] == [100, 100]
    Path("mine.toml").write_text(paroed("example", "lidar").out)
    mine, built_in = (paroed("solve", name, "--json").json() for name in ("mine.toml", "lidar"))
    assert mine["design"] == built_in["design"]


@pytest.fixture
def no_slurm(mpiexec):
    """Give an environment whose PATH leaves out the machine's own SLURM."""
    os.mkdir("bin")
    for name in {"ssh", "sh", "env"}.intersection(os.listdir("/usr/bin")):
        os.symlink(f"/usr/bin/{name}", f"bin/{name}")
    os.symlink(mpiexec[0], "bin/mpiexec")
    return os.environ | {"PATH": f"{sysconfig.get_path('scripts')}:{os.path.abspath('bin')}"}


def test_doctor_tries_the_launcher(process, no_slurm):
    status, out, _ = process("doctor", env=no_slurm)
    assert status == 0, out
    assert re.search(r"launcher +ok .*starts 2 ranks that reach each other", out)
    assert re.search(r"SLURM +absent", out)
    assert re.search(r"BLAS threads +ok.*\n +Dask +ok", out)
