"""Sweeps of problems that solve no relaxation, and their figures in the table."""

import numpy as np
import pytest
from support.sweeps import table

import paroed
from paroed.cli import main

FIELD = """
[model]
kind = "kriging"
[sites]
box = [[0.0, 1.0], [0.0, 1.3]]
shape = [6, 5]
[prior]
kernel = "matern32"
length = 0.3
[noise]
variance = 0.01
kernel = "exponential"
length = 0.1
[design]
budget = 4
"""


@pytest.fixture
def field(tmp_path):
    (tmp_path / "p.toml").write_text(FIELD)
    return tmp_path / "p.toml"


def test_a_bounded_point_is_finished(tmp_path, field, capsys):
    out, values = tmp_path / "out", {"solver.max_nodes": [0, 100_000]}
    data = paroed.run_sweep(field, out, values)
    assert list(data["status"]) == ["bounded", "optimal"]
    assert list(data["proven_optimal"]) == [0, 1]
    assert np.isnan(data["relaxed_gain"]).all() and table(out)[0]["relaxed_gain"] == ""
    best = data["design_objective"][1].item()
    assert data["design_bound"][0] < best == pytest.approx(data["design_bound"][1].item())
    assert float(table(out)[0]["gain_bound"]) > data["design_gain"][1]
    assert paroed.load_sweep(out, designs=True)["selected"].sum("site").values.tolist() == [4, 4]

    solved = []
    paroed.run_sweep(field, out, values, progress=lambda *point: solved.append(point))
    assert not solved
    assert main(["collect", str(out)]) == 0
    assert capsys.readouterr().err == ""
    assert main(["solve", str(field), "--set=solver.max_nodes=0"]) == 0


def test_a_bounded_point_runs_again_only_with_more_time(tmp_path, field):
    def solved(seconds):
        points, settings = [], [f"solver.time_limit={seconds}"] * bool(seconds)
        values, watch = {"solver.max_nodes": [0]}, lambda *point: points.append(point)
        paroed.run_sweep(field, tmp_path / "out", values, settings=settings, progress=watch)
        return len(points)

    assert [solved(seconds) for seconds in (None, 200, 200, 100, None)] == [1, 1, 0, 0, 0]
    assert "time_limit = 200" in next(tmp_path.glob("out/points/*/problem.toml")).read_text()


def test_targets_repeats_and_scenarios_are_points_like_any(tmp_path, field):
    points = [
        {"design.target": 0.3},
        {"design.max_per_site": 2, "noise": {"variance": 50.0}},
        {"scenarios": {"prior.length": [0.2, 0.4]}, "design.robust": "efficiency"},
    ]
    field.write_text(FIELD.replace('kernel = "exponential"\nlength = 0.1\n', "").replace("4", "2"))
    *_, robust = paroed.run_points(field, tmp_path / "out", points)
    data = paroed.load_sweep(tmp_path / "out", designs=True)
    assert set(data["status"].values) <= {"optimal", "bounded"}
    assert 1 <= data["fewest"][0] <= data["sensors"][0]
    assert data["efficiency"][2] == min(one["efficiency"] for one in robust.summary()["scenarios"])


def test_a_kriging_point_is_checked_before_any_starts(tmp_path, field):
    with pytest.raises(paroed.InputError, match=r"design.budget=31.*30"):
        paroed.run_sweep(field, tmp_path / "out", {"design.budget": [2, 31]})
    assert not (tmp_path / "out").exists()
