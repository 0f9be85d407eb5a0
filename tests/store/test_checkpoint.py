"""Checkpoints: their file, and solves that stop and go on."""

import errno
import json
import os
import shutil
import signal

import numpy as np
import pytest
from support.sweeps import ROOT, Watched, run, started, summary

import paroed
from paroed import Checkpoint, InputError
from paroed.parallel import Team
from paroed.parallel.launcher import mpiexec_command
from paroed.parallel.signals import stop_requests
from paroed.store import checkpoint as files
from paroed.store.resume import solve_into

STORED = ROOT / "tests/fixtures/checkpoint-format-1"


def solve_resumable(problem, team, folder, progress):
    with stop_requests() as stop:
        return solve_into(folder, problem, team, stop, progress)


def interrupted(folder, problem):
    reports = []
    result = solve_into(folder, problem, Team(), lambda: len(reports) > 3, reports.append)
    assert result.status == "interrupted"
    return result


def test_a_checkpoint_keeps_every_digit_and_replaces_the_last(tmp_path):
    state = {"scalar": np.array(np.inf), "matrix": np.random.default_rng(0).random((2, 3))}
    state["empty"] = np.zeros((0, 2))
    for weights in (np.zeros(3), np.array([0.1, 1 / 3, 1e-300])):
        files.save_checkpoint(Team(), tmp_path, Checkpoint(weights, state), lambda: "a")
    loaded = files.load_checkpoint(Team(), tmp_path, 3, lambda: "a")
    np.testing.assert_equal((loaded.weights, loaded.state), (weights, state))
    assert len(list(tmp_path.iterdir())) == 2
    (tmp_path / "checkpoint.npy").write_text("mine")
    files.remove_checkpoint(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.npy"]


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    stored = np.load(next(tmp_path.glob("*.npy")))
    problem = paroed.load_problem(shutil.move(tmp_path / "problem.toml", tmp_path / "mine.toml"))
    at_once = solve_into(tmp_path, problem, Team(), lambda: True)
    assert at_once.weights == pytest.approx(stored, abs=1e-12)
    assert stored.std() > 0.1
    result = solve_into(tmp_path, problem, Team(), lambda: False)
    fresh = paroed.solve(problem)
    assert (result.status, result.warnings) == ("optimal", fresh.warnings)
    assert result.relaxed.gain == pytest.approx(fresh.relaxed.gain, rel=2e-6)
    assert not list(tmp_path.glob("checkpoint*"))


@pytest.mark.parametrize("fault", ["changed", "damaged"])
def test_a_checkpoint_that_does_not_fit_is_not_used(tmp_path, fault):
    interrupted(tmp_path, paroed.load_problem("lidar"))
    problem = paroed.load_problem("lidar", ["model.diffusivity=2"] * (fault == "changed"))
    if fault == "damaged":
        os.truncate(next(tmp_path.glob("checkpoint*.npy")), 150)
    result = solve_into(tmp_path, problem, Team(), lambda: False)
    assert any(fault in warning for warning in summary(tmp_path)["warnings"])
    assert np.array_equal(result.weights, paroed.solve(problem).weights)


def test_a_stop_while_rounding_keeps_the_relaxed_solution(tmp_path):
    problem, phases = paroed.load_problem("lidar"), set()
    stopped = solve_into(
        tmp_path, problem, Team(), lambda: "round" in phases, lambda step: phases.add(step.phase)
    )
    assert stopped.status == "interrupted"
    resumed = solve_into(tmp_path, problem, Team(), lambda: False)
    assert resumed.status == "optimal"
    assert [step for step, _ in resumed.history] == [stopped.relaxed.iterations]


def test_a_later_checkpoint_is_refused_and_kept(tmp_path):
    (tmp_path / files.INDEX).write_text('{"format": 2}')
    with pytest.raises(InputError, match="format 2"):
        solve_resumable(paroed.load_problem("lidar"), Team(), tmp_path, None)
    assert json.loads((tmp_path / files.INDEX).read_text()) == {"format": 2}


def test_a_full_disk_keeps_the_last_checkpoint_and_the_solve(tmp_path, monkeypatch):
    def full(team, path, rows):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    problem = paroed.load_problem("lidar")
    interrupted(tmp_path, problem)
    before = {path: path.read_bytes() for path in tmp_path.glob("checkpoint*")}
    monkeypatch.setattr(files, "write_array", full)
    assert "No space left" in solve_into(tmp_path, problem, Team(), lambda: True).warnings[-1]
    assert {path: path.read_bytes() for path in tmp_path.glob("checkpoint*")} == before


def test_a_second_ctrl_c_stops_at_once():
    def press(_):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    before = signal.getsignal(signal.SIGTERM)
    with pytest.raises(KeyboardInterrupt):
        solve_resumable(paroed.load_problem("lidar"), Team(), None, press)
    assert signal.getsignal(signal.SIGTERM) == before


def test_a_bad_interval_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("PAROED_CHECKPOINT_SECONDS", "1h")
    with pytest.raises(InputError, match="PAROED_CHECKPOINT_SECONDS must be a number"):
        solve_resumable(paroed.load_problem("lidar"), Team(), tmp_path, None)


def solve_command(watched, ranks):
    return [*(mpiexec_command(ranks) if ranks > 1 else []), *watched.command("solve")]


@pytest.mark.parametrize(
    ("name", "before", "after"), [("SIGUSR1", 2, 3), ("SIGTERM", 3, 1), ("SIGINT", 1, 2)]
)
def test_a_signal_to_one_rank_stops_all_and_other_ranks_resume(tmp_path, name, before, after):
    watched = Watched(tmp_path)
    best = paroed.solve(paroed.load_problem(watched.problem))
    watched.touch("pause")
    with started(solve_command(watched, before)) as running:
        watched.wait_for_pause()
        os.kill(watched.runs()[-1][1], getattr(signal, name))
        assert running.finish().returncode == 3
    stopped = summary(watched.out)
    assert (stopped["status"], stopped["ranks"]) == ("interrupted", before)
    assert stopped["design"]["sensors"] == 7
    assert stopped["lower_bound"] <= best.relaxed.objective < stopped["relaxed"]["objective"]
    assert stopped["relaxed"]["gap"] > 1e-6

    run(solve_command(watched, after))
    resumed = summary(watched.out)
    assert (resumed["status"], resumed["ranks"]) == ("optimal", after)
    assert resumed["relaxed"]["gain"] == pytest.approx(best.relaxed.gain, rel=2e-6)
    assert resumed["history"][0][0] == stopped["relaxed"]["iterations"] > 0
    assert not list(watched.out.glob("checkpoint*"))


def test_a_killed_solve_goes_on_from_its_last_checkpoint(tmp_path):
    watched = Watched(tmp_path)
    watched.touch("pause")
    with started(watched.command("solve"), PAROED_CHECKPOINT_SECONDS="0"):
        watched.wait_for_pause()
    watched.remove("pause")
    assert not (watched.out / "summary.json").exists()
    run(watched.command("solve"))
    assert summary(watched.out)["history"][0][0] > 0


def test_a_time_limit_stops_all_ranks_with_a_checkpoint(tmp_path):
    watched = Watched(tmp_path)
    run([*solve_command(watched, 2), "--set", "solver.time_limit=0"], status=3)
    assert summary(watched.out)["status"] == "interrupted"
    assert (watched.out / files.INDEX).exists()
    run(watched.command("solve"))
    assert not any("afresh" in warning for warning in summary(watched.out)["warnings"])


def test_ctrl_c_spares_a_finished_result_and_can_be_resumed(tmp_path):
    watched = Watched(tmp_path)
    run(watched.command("solve", "--set=design.budget=2"))
    finished = {path: path.read_bytes() for path in watched.out.iterdir()}
    watched.touch("pause")
    with started(watched.command("solve")) as running:
        watched.wait_for_pause()
        running.process.send_signal(signal.SIGINT)
        done = running.finish()
    assert done.returncode == 3
    assert "is kept" in done.stderr and str(watched.out / "interrupted") in done.stdout
    assert {path: path.read_bytes() for path in finished} == finished
    assert len(paroed.load_result(watched.out).selected) == 2
    stopped = paroed.load_result(watched.out / "interrupted")
    assert (stopped.status, len(stopped.selected)) == ("interrupted", 7)

    run(watched.command("solve"))
    assert summary(watched.out)["design"]["sensors"] == 7
    assert summary(watched.out)["history"][0][0] == stopped.relaxed.iterations > 0
    assert set(watched.out.iterdir()) == set(finished)


def test_a_search_without_a_relaxation_goes_on_after_its_last_stage(tmp_path, monkeypatch):
    def offered():
        return json.loads((tmp_path / files.INDEX).read_text())["state"]["stage"]["values"]

    settings = ['noise.kernel="exponential"', "noise.length=0.1", "solver.max_nodes=0"]
    settings += ["sites.shape=[6,5]", "field.shape=[4,4]", "design.budget=5"]
    problem = paroed.load_problem("gravity", settings)
    whole = paroed.solve(problem)
    assert whole.relaxed is None
    monkeypatch.setenv("PAROED_CHECKPOINT_SECONDS", "0")
    stopped = solve_into(tmp_path, problem, Team(), (tmp_path / files.INDEX).exists)
    assert (stopped.status, offered()) == ("interrupted", [1])

    monkeypatch.setattr("paroed.selection.starts.greedy", None)
    resumed = solve_into(tmp_path, problem, Team(), lambda: False)
    assert (resumed.status, list(resumed.selected)) == (whole.status, list(whole.selected))
    assert not list(tmp_path.glob("checkpoint*"))
