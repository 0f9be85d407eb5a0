"""Operators in problem files: the commands, the cache between runs, sweeps and Dask."""

import os

import pytest
from support.simulators import Simulated
from support.sweeps import run, summary, table

import paroed
from paroed.cli import main

GRID = '[sweep]\n"design.budget" = [2, 3, 4, 5]\n"noise.variance" = [0.1, 0.03, 0.01]\n'


def solve(case, *settings, out=None):
    out = out or case.out
    words = [word for setting in settings for word in ("--set", setting)]
    assert main(["solve", str(case.problem), "--out", str(out), *words]) == 0
    return summary(out)


def test_later_commands_reuse_the_solves_in_the_result(tmp_path, capsys):
    case = Simulated(tmp_path)
    first = solve(case)
    assert first["approximation"]["solves"] == len(case.solves()) > 40
    assert "solves were taken" not in capsys.readouterr().err
    again = solve(case)
    assert (again["design"], again["approximation"]["solves"]) == (first["design"], 0)
    assert "solves were taken from" in capsys.readouterr().err
    made = len(case.solves())
    paroed.load_result(case.out).infer()
    assert main(["report", str(case.out), "--budgets", "2"]) == 0
    assert "Not shown" not in (case.out / "report.html").read_text()
    assert len(case.solves()) == made
    solve(case, "design.budget=4", "design.criterion=D")
    assert len(set(case.solves())) == len(case.solves())


def test_other_options_files_or_code_are_another_model(tmp_path):
    case = Simulated(tmp_path)
    source = tmp_path / "simulator.py"
    source.write_text(source.read_text().replace("width=0.3", "width=0.3, mesh=None"))
    (tmp_path / "mesh.txt").write_text("1")
    gain = solve(case, "model.options.mesh=mesh.txt")["design"]["gain"]
    (tmp_path / "mesh.txt").write_text("2")  # it is looked at again, and found to be the same
    assert solve(case, "model.options.mesh=mesh.txt")["approximation"]["solves"] == 1
    assert solve(case, "model.options.width=0.2")["design"]["gain"] != gain
    source.write_text(source.read_text().replace("/ 20", "/ 10"))
    assert solve(case, "model.options.mesh=mesh.txt")["design"]["gain"] > gain


def test_a_named_cache_lies_beside_the_problem_and_serves_python(tmp_path):
    case = Simulated(tmp_path)
    solve(case, "model.cache=solves")
    assert os.listdir(tmp_path / "solves")
    assert solve(case, "model.cache=solves", out=tmp_path / "b")["approximation"]["solves"] == 0
    problem = paroed.load_problem(case.problem, ["model.cache=solves"])
    assert paroed.solve(problem).approximation.solves == 1


def test_scenarios_share_the_solves_of_each_model(tmp_path):
    scenarios = '[scenarios]\n"model.options.width" = [0.3, 0.4]\n"noise.variance" = [0.1, 0.01]\n'
    case = Simulated(tmp_path, scenarios)
    found = solve(case)
    assert len(found["scenarios"]) == 4
    assert found["approximation"]["solves"] == len(case.solves())
    assert max(map(case.solves().count, case.solves())) == 2  # once for each width


def test_a_sweep_on_two_workers_builds_once(tmp_path):
    case = Simulated(tmp_path, GRID)
    run(case.command("sweep", "--workers", "2", "--dashboard", "0"))
    assert [row["status"] for row in table(case.out)] == ["optimal"] * 12
    assert len(set(case.solves())) == len(case.solves())
    made = len(case.solves())
    paroed.load_result(case.out / table(case.out)[0]["folder"]).infer()
    assert len(case.solves()) == made


@pytest.mark.parametrize(
    "options",
    [
        ["--workers", "2", "--dashboard", "0"],
        ["--ranks", "2", "--set", "model.options.distributed=true"],
    ],
    ids=["workers", "distributed"],
)
def test_parallel_commands_give_the_serial_answer(tmp_path, options):
    serial, case = solve(Simulated(tmp_path / "serial")), Simulated(tmp_path)
    assert "solves were taken" not in run(case.command("solve", *options)).stderr
    found = summary(case.out)
    assert found["design"] == pytest.approx(serial["design"], rel=1e-5)
    assert found["approximation"]["solves"] == serial["approximation"]["solves"]
    assert len(case.solves()) == serial["approximation"]["solves"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def build(comm): return 3", "must return a paroed.Operator"),
        ("def build(): pass", "model.function raised TypeError"),
    ],
)
def test_a_faulty_function_is_refused(tmp_path, source, message):
    case = Simulated(tmp_path)
    (tmp_path / "simulator.py").write_text(source)
    with pytest.raises(paroed.InputError, match=message):
        paroed.load_problem(case.problem)
