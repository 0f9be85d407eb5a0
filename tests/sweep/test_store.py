"""The sweep folder: whose files it may touch, old formats, crashes and two writers."""

import itertools
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support.sweeps import PAROED, ROOT, Watched, run, started, table, wait_until

from paroed import InputError, load_result, load_sweep, run_sweep
from paroed.store.folder import REPORT_SIGNATURE
from paroed.sweep import is_sweep, read_sweep

STORED = ROOT / "tests/fixtures/sweep-format-1"


@pytest.mark.parametrize("name", ["results.csv", "sweep.json", "points", "logs", "summary.json"])
def test_files_that_are_not_ours_are_never_replaced(tmp_path, name):
    (tmp_path / name).write_text('{"format": 1}')
    for out in (tmp_path, tmp_path / name):
        with pytest.raises(InputError, match=name):
            run_sweep("lidar", out, {"model.order": [1]})
    assert [path.read_text() for path in tmp_path.iterdir()] == ['{"format": 1}']


def test_other_files_may_lie_beside_a_sweep(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert not is_sweep(tmp_path)
    run_sweep("lidar", tmp_path, {"model.order": [1]})
    assert is_sweep(tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_sweep_of_format_1_opens():
    data = load_sweep(STORED / "sweep", designs=True)
    assert data["status"].values.tolist() == [["optimal", "optimal"], ["failed", "missing"]]
    # Rows (10, 0), (9, 0) and (0, 1), with unit prior and noise.
    point = data.sel({"noise.variance": 1.0, "design.budget": 2})
    assert point["design_objective"] == pytest.approx(1 / 101 + 1 / 2)
    assert list(np.flatnonzero(point["selected"])) == [0, 2]
    assert "disk" in data["error"][1, 0].item()
    assert list(load_result(STORED / "sweep" / point["folder"].item()).selected) == [0, 2]


def test_a_sweep_of_format_1_goes_on_where_it_stopped(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    done = run([*PAROED, "collect", tmp_path / "sweep"], status=1)
    assert "missing: noise.variance=4.0, design.budget=2" in done.stderr
    assert [row["status"] for row in table(tmp_path / "sweep")] == ["optimal", "optimal", "failed"]
    solved = []
    run_sweep(
        tmp_path / "problem.toml", tmp_path / "sweep", progress=lambda p, *_: solved.append(p)
    )
    assert [point.values["noise.variance"] for point in solved] == [4.0, 4.0]
    run([*PAROED, "collect", tmp_path / "sweep"])


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format": 2}, "format 2"), ({"points": ["../a"] * 4}, "damaged"), ({"axes": 1}, "damaged")],
)
def test_a_later_or_damaged_sweep_is_left_alone(tmp_path, change, message):
    text = json.dumps(json.loads((STORED / "sweep/sweep.json").read_text()) | change)
    (tmp_path / "sweep.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_sweep(tmp_path)
    with pytest.raises(InputError, match=message):
        run_sweep(STORED / "problem.toml", tmp_path)
    assert (tmp_path / "sweep.json").read_text() == text


def test_kill_9_at_every_step_of_writing_loses_nothing(tmp_path):
    script = Path(__file__).with_name("kill_at_each_write.py")
    done = run([sys.executable, script, tmp_path], PAROED_CHECKPOINT_SECONDS="0")
    kills = json.loads(done.stdout)
    assert any("checkpoint" in name for name in kills)
    assert any("weights" in name for name in kills)
    assert any("results.csv" in name for name in kills)


def test_two_sweeps_in_one_folder_solve_each_point_once(tmp_path):
    watched = Watched(tmp_path, [2, 3])
    watched.touch("hold-2")
    with started(watched.command("sweep", "--part", "0/1")) as first:
        wait_until(watched.runs)
        with started(watched.command("sweep", "--part", "0/1")) as second:
            wait_until(lambda: len(open_locks(second.processes())) == 1)
            watched.remove("hold-2")
            assert first.finish().returncode == second.finish().returncode == 0
    assert watched.widths_run() == [2, 3]


def open_locks(processes):
    return [file for p in processes for file in p.open_files() if file.path.endswith(".lock")]


def halve(path):
    os.truncate(path, path.stat().st_size // 2 + 1)


DAMAGES = {"lost": Path.unlink, "emptied": lambda path: path.write_text(""), "halved": halve}


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        *itertools.product(
            ["summary.json", "weights.npy", "selected.npy", "selected.csv"], DAMAGES
        ),
        ("problem.toml", "lost"),
        ("problem.toml", "emptied"),
    ],
)
def test_a_damaged_point_runs_again(tmp_path, name, damage):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    out, values, solved = tmp_path / "sweep", {"noise.variance": [1.0], "design.budget": [1, 2]}, []
    DAMAGES[damage](read_sweep(out).point(1).folder / name)
    assert load_sweep(out, designs=True)["status"][0].values.tolist() == ["optimal", "missing"]
    run_sweep(tmp_path / "problem.toml", out, values, progress=lambda p, *_: solved.append(p))
    assert [(point.values["design.budget"], point.status()) for point in solved] == [(2, "optimal")]
    assert list(load_result(solved[0].folder).selected) == [0, 2]


def test_a_report_goes_when_the_sweep_changes(tmp_path):
    def sweep(*orders):
        run_sweep("lidar", tmp_path, {"model.order": orders}, settings=["model.grid=6"])

    page = tmp_path / "report.html"
    sweep(1, 2)
    page.write_text(REPORT_SIGNATURE)
    sweep(1, 2)
    assert page.exists()
    sweep(1)
    assert not page.exists()
    page.write_text("mine")
    sweep(3)
    assert page.read_text() == "mine"
