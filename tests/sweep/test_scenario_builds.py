"""Scenarios and derivatives on Dask, and what a run keeps for the next."""

import json
import os
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster

import paroed
from paroed.cli import main
from paroed.parallel import Team
from paroed.sweep.builds import ahead as scenario_builds

MODEL = """
import os, time
import numpy as np
from helper import SCALE

def f(x, a, b):
    with open(os.path.join(os.path.dirname(__file__), "calls"), "a") as log:
        print(a, b, file=log)
    while a > 1.4 and os.path.exists(os.path.join(os.path.dirname(__file__), "hold")):
        time.sleep(0.05)
    t = SCALE * x[:, 0]
    return a / (a - b) * (np.exp(-b * t) - np.exp(-a * t))
"""
PLAIN = """
[model]
kind = "function"
function = "model.py:f"
parameters = { a = 0.7, b = 0.2 }
[sites]
box = [[0.0, 12.0]]
shape = [24]
[prior]
variance = inf
[design]
criterion = "D"
budget = 2
"""
SCENARIOS = PLAIN + '[scenarios]\n"model.parameters.a" = [0.7, 1.5]\n"noise.variance" = [1, 2]\n'


@pytest.fixture(scope="module")
def scheduler():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster:
        yield f"--scheduler={cluster.scheduler_address}"


@pytest.fixture
def solve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    files = {"model.py": MODEL, "helper.py": "SCALE = 1", "p.toml": PLAIN, "s.toml": SCENARIOS}
    for name, text in files.items():
        Path(name).write_text(text)

    def solve(*words, status=0):
        sys.modules.pop("helper", None)
        Path("calls").write_text("")
        assert main(["solve", "--json", *words]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if out else err

    yield solve
    sys.modules.pop("helper", None)


def calls():
    return Path("calls").read_text().splitlines()


def same(first, second):
    return first["design"]["objective"] == pytest.approx(second["design"]["objective"], rel=1e-9)


@pytest.mark.parametrize(("file", "count"), [("p.toml", 9), ("s.toml", 18)])
def test_each_call_is_made_once_and_kept(solve, scheduler, file, count):
    first = solve(file, scheduler, "--out=out")
    assert len(calls()) == len(set(calls())) == count
    again = solve(file, scheduler, "--out=out")
    assert (calls(), same(first, again)) == ([], True)
    assert "values were taken from" in again["warnings"][0]
    larger = solve(file, scheduler, "--out=out", "--set=design.budget=3")
    assert calls() == []
    assert same(larger, solve(file, "--set=design.budget=3"))
    assert same(first, solve(file))


def test_nothing_stale_or_damaged_is_reused(solve, scheduler):
    first = solve("s.toml", scheduler, "--out=out")
    for number, path in enumerate(Path("out/built.paroed").iterdir()):
        path.write_bytes(path.read_bytes()[: 40 * (number % 9)])
    assert same(first, solve("s.toml", scheduler, "--out=out"))
    count = len(os.listdir("out/built.paroed"))
    Path("helper.py").write_text("SCALE = 0.01")  # which the worker has already imported
    changed = solve("s.toml", scheduler, "--out=out")
    assert (same(changed, first), same(changed, solve("s.toml"))) == (False, True)
    assert len(os.listdir("out/built.paroed")) == count


@pytest.mark.parametrize(
    "settings",
    [
        ["lidar", "design.budget=3", "scenarios.model.order=[2,3]", "design.robust=worst"],
        ["lidar", "design.criterion=E", "goal.modes=1", "scenarios.model.order=[2,3]"],
        ["kriging", "sites.shape=[13,13]", "design.budget=2", "scenarios.prior.length=[0.2,0.4]"],
    ],
)
def test_workers_give_the_answer_of_one_process(solve, scheduler, settings, monkeypatch):
    words = [settings[0], "--set=solver.max_nodes=0", *(f"--set={one}" for one in settings[1:])]
    alone = solve(*words)
    # Only the worker may build.
    for name in ("scenarios.whitening.build_scenario", "engine.routes.best_alone"):
        monkeypatch.setattr(f"paroed.{name}", lambda *_: pytest.fail("built here"))
    there = solve(*words, scheduler)
    assert same(alone, there)
    best = ([row["best_gain"] for row in one["scenarios"]] for one in (alone, there))
    assert np.allclose(*best)


def test_a_refusal_on_a_worker_names_its_scenario(solve, scheduler):
    error = solve("s.toml", scheduler, "--set=scenarios.model.parameters.b=[0.2, 1.5]", status=2)
    assert "in scenario 5 (model.parameters.a = 1.5" in error
    assert "ZeroDivisionError" in error


def test_workers_are_refused_where_they_have_no_work(solve):
    assert "this problem has neither" in solve("lidar", "--workers=2", status=2)


@pytest.mark.parametrize("where", [[], ["--workers=1", "--dashboard=0"]])
def test_a_killed_run_resumes_without_repeating_a_call(solve, where):
    Path("hold").touch()
    Path("calls").touch()
    command = [sys.executable, "-m", "paroed", "solve", "s.toml", "--out=out", *where]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True) as child:
        try:
            deadline = time.monotonic() + 200
            while not ("1.5 0.2" in calls() and len(kept()) >= len(calls()) - 1):
                assert time.monotonic() < deadline and child.poll() is None
                time.sleep(0.05)
        finally:
            os.killpg(child.pid, signal.SIGKILL)
    before = calls()
    Path("hold").unlink()
    resumed = solve("s.toml", "--out=out")
    assert [call for call, n in Counter(before + calls()).items() if n > 1] == ["1.5 0.2"]
    assert not Path("out/built.paroed").exists()
    assert same(resumed, solve("s.toml"))


def kept():
    return list(Path("out/built.paroed").glob("*-*.npz"))


def test_a_stop_while_building_keeps_what_is_done(solve, monkeypatch):
    monkeypatch.setattr(scenario_builds, "GRACE_SECONDS", -1)
    problem = paroed.load_problem("s.toml")
    Path("calls").touch()
    with pytest.raises(scenario_builds.Stopped, match="the same command goes on"):
        scenario_builds.solve_built(Path("out"), problem, Team(), lambda: len(calls()) >= 4)
    solve("s.toml", "--out=out")
    assert len(calls()) == 18 - 4
