"""Which points a sweep has, what identifies them, and what is refused before any starts."""

import os
import shutil

import numpy as np
import pytest
from support.sweeps import Watched, table

import paroed
from paroed import InputError, run_sweep
from paroed.readers import contents
from paroed.sweep import read_sweep, run_points

SMALL = ["model.sectors=8", "model.radii=4", "model.grid=6"]
MATRIX = '[model]\nkind = "matrix"\nfile = "rows.npy"\n[design]\nbudget = 1\n'


def ran(*arguments, **options):
    """Run a sweep, and return the values of the points that it really solved."""
    points = []
    run_sweep(*arguments, progress=lambda point, *_: points.append(point.values), **options)
    return points


def test_each_point_is_the_solve_of_its_own_values(tmp_path):
    values = {"model.velocity": [[0.1, 0.0], [-1.0, 1.0]], "model.order": np.array([1, 2, 3])}
    data = run_sweep("lidar", tmp_path, values, settings=SMALL)
    assert dict(data.sizes) == {"model.velocity": 2, "model.order": 3}
    designs = paroed.load_sweep(tmp_path, designs=True)
    rows = table(tmp_path)
    assert list(rows[0])[:6] == [*values, "status", "relaxed_gain", "design_gain", "folder"]
    assert [row["model.order"] for row in rows] == list("123123")
    for row in rows:
        place = {"model.velocity": row["model.velocity"], "model.order": int(row["model.order"])}
        settings = [*SMALL, *(f"{key}={value}" for key, value in place.items())]
        alone = paroed.solve(paroed.load_problem("lidar", settings))
        assert data["design_gain"].sel(place) == float(row["design_gain"]) == alone.design.gain
        assert np.array_equal(np.flatnonzero(designs["selected"].sel(place)), alone.selected)
        assert np.array_equal(np.load(tmp_path / row["folder"] / "weights.npy"), alone.weights)


def test_any_key_may_be_swept(tmp_path):
    np.save(tmp_path / "rows.npy", [[2.0]])
    np.save(tmp_path / "=other.npy", [[3.0]])
    (tmp_path / "p.toml").write_text(
        f'{MATRIX}[sweep]\nmodel.file = ["rows.npy", "=other.npy"]\n"prior.variance" = [1, inf]'
    )
    data = run_sweep(tmp_path / "p.toml", tmp_path / "out")
    assert data["design_objective"].values == pytest.approx(1 / np.array([[5, 4], [10, 9]]))
    assert np.isnan(data["design_gain"].sel({"prior.variance": np.inf})).all()
    assert list(data["model.file"]) == ["rows.npy", "=other.npy"]
    assert table(tmp_path / "out")[-1]["model.file"] == "'=other.npy"
    data.to_netcdf(tmp_path / "sweep.nc")


def test_whole_tables_change_keys_together(tmp_path):
    designs = [{"budget": 1, "criterion": "D"}, {"budget": 3, "rounding": "none"}]
    data = run_sweep("lidar", tmp_path, {"design": designs}, settings=SMALL)
    assert np.array_equal(data["sensors"], [1, np.nan], equal_nan=True)


def test_a_problem_made_in_python_can_be_swept(tmp_path):
    problem = paroed.Problem(paroed.Lidar(sectors=8, radii=4, grid=6), budget=2, noise=0.5)
    data = run_sweep(problem, tmp_path, {"design.budget": [2, 3]})
    assert data["design_gain"][0] == paroed.solve(problem).design.gain


def test_arrays_from_python_are_kept_in_the_folder_and_known_again(tmp_path):
    def problem():
        sites = paroed.Points([[0.0, 0.0], [1.0, 0.0], [2.0, 0.0]], ["east", "north"])
        model = paroed.Matrix(np.array([[10.0, 0], [9, 0], [0, 1]]), sites=sites)
        return paroed.Problem(model, budget=1, noise=np.ones(3))

    data = run_sweep(problem(), tmp_path, {"design.budget": [2]})
    assert data["design_objective"].item() == pytest.approx(1 / 101 + 1 / 2)
    assert ran(problem(), tmp_path, {"design.budget": [1, 2]}) == [{"design.budget": 1}]
    again = paroed.load_problem(tmp_path / data["folder"].item() / "problem.toml")
    assert list(paroed.solve(again).selected) == [0, 2]


def test_a_function_that_workers_cannot_import_is_refused(tmp_path):
    line = paroed.Grid([[0, 1]], [5])
    problem = paroed.Problem(paroed.Kernel(lambda x, y: x @ y.T, line, line), budget=1)
    with pytest.raises(InputError, match="put it in a file"):
        run_sweep(problem, tmp_path / "out", {"design.budget": [1]})
    assert not (tmp_path / "out").exists()


def test_listed_points_keep_their_order_and_share_the_store(tmp_path):
    product = run_sweep("lidar", tmp_path, {"model.order": [1, 2]}, settings=SMALL)
    other = {"model.velocity": [1, -1], "design": {"criterion": "D"}}
    points, solved = [{"model.order": 2}, other, {}, other], []
    sweep = run_points(
        "lidar", tmp_path, points, settings=SMALL, progress=lambda p, *_: solved.append(p.changes)
    )
    assert solved == [{"model.velocity": [1, -1], "design.criterion": "D"}, {}]
    assert [point.summary()["criterion"] for point in sweep] == list("ADAD")
    assert [row["model.velocity"] for row in table(tmp_path)] == ["", "[1, -1]"] * 2
    data = paroed.load_sweep(tmp_path)
    assert dict(data.sizes) == {"point": 4}
    assert np.array_equal(data["model.order"], [2, np.nan, np.nan, np.nan], equal_nan=True)
    assert data["design_gain"][0] == product["design_gain"][1]
    for bad, message in [([], "one mapping or more"), ([{}, {"model.order": 0}], "order=0")]:
        with pytest.raises(InputError, match=message):
            run_points("lidar", tmp_path, bad)
    assert len(table(tmp_path)) == 4


def test_only_new_points_run_and_old_ones_are_kept(tmp_path):
    def orders(*values):
        points = ran("lidar", tmp_path, {"model.order": values}, settings=SMALL)
        return [point["model.order"] for point in points]

    assert [orders(1, 2), orders(3, 2), orders(1, 2, 3)] == [[1, 2], [3], []]
    with pytest.warns(UserWarning, match="repeats a value"):
        assert orders(4, 4) == [4]
    assert len(table(tmp_path)) == 1


def test_changed_data_is_never_reused_but_moved_data_is(tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "SETTLED_SECONDS", -1)  # trust the time stamps at once
    home, values = tmp_path / "home", {"noise.variance": [1.0]}
    home.mkdir()
    (home / "p.toml").write_text(MATRIX)
    np.save(home / "rows.npy", [[2.0]])
    assert run_sweep(home / "p.toml", home / "out", values)["design_objective"] == pytest.approx(
        0.2
    )
    before = os.stat(home / "rows.npy")
    np.save(home / "rows.npy", [[3.0]])
    os.utime(home / "rows.npy", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert run_sweep(home / "p.toml", home / "out", values)["design_objective"] == pytest.approx(
        0.1
    )

    away = shutil.move(home, tmp_path / "away")
    (away / "p.toml").write_text(
        f"# reworded\n{MATRIX}[solver]\ntime_limit = 99\n[slurm]\ntime = 5"
    )
    assert ran(away / "p.toml", away / "out", values) == []
    (away / "p.toml").write_text(f"{MATRIX}[prior]\nvariance = 2")
    assert len(ran(away / "p.toml", away / "out", values)) == 1


def test_the_kernel_and_the_modules_that_it_imports_are_content(tmp_path):
    watched = Watched(tmp_path, [3])
    kernel, helper = tmp_path / "kernel.py", tmp_path / "strength_of_test_kernel.py"
    source = f"import {helper.stem} as s\nbump = lambda x, y, width: s.VALUE * FACTOR * (x + y.T)"
    gains = []
    for factor, value in [(1, "1"), (2, "1"), (2, "1.5")]:
        kernel.write_text(source.replace("FACTOR", str(factor)))
        helper.write_text(f"VALUE = {value}")
        gains.append(run_sweep(watched.problem, watched.out)["relaxed_gain"].item())
    assert gains[0] < gains[1] < gains[2]


def test_data_that_changes_under_a_running_sweep_is_not_stored(tmp_path):
    (tmp_path / "p.toml").write_text(MATRIX)
    np.save(tmp_path / "rows.npy", [[2.0]])
    with pytest.warns(UserWarning, match="changed after the sweep began"):
        data = run_sweep(
            tmp_path / "p.toml",
            tmp_path / "out",
            {"noise.variance": [1, 2]},
            progress=lambda *_: np.save(tmp_path / "rows.npy", [[3.0]]),
        )
    assert list(data["status"]) == ["optimal", "failed"]


def test_a_failed_point_is_recorded_and_tried_again(tmp_path):
    watched = Watched(tmp_path)
    watched.touch("raise-3")
    with pytest.warns(UserWarning, match="1 of 3 points failed.*width=3.*no such weather"):
        data = run_sweep(watched.problem, watched.out)
    assert list(data["status"]) == watched.column("status") == ["optimal", "failed", "optimal"]
    assert "no such weather" in watched.column("error")[1]
    watched.remove("raise-3")
    run_sweep(watched.problem, watched.out)
    assert watched.widths_run() == [2, 3, 3, 4]
    assert [point.error() for point in read_sweep(watched.out)] == [None] * 3


def test_a_point_past_its_time_limit_goes_on_later(tmp_path):
    values = {"model.order": [3]}
    first = run_sweep("lidar", tmp_path, values, settings=["solver.time_limit=0"])
    assert first["status"].item() == "interrupted"
    assert list((tmp_path / first["folder"].item()).glob("checkpoint*"))
    second = run_sweep("lidar", tmp_path, values)
    assert (second["status"].item(), second["folder"]) == ("optimal", first["folder"])
    limits = run_sweep("lidar", tmp_path, {"solver.time_limit": [0, 1000]})
    assert list(limits["status"]) == ["interrupted", "optimal"]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "nothing to sweep"),
        ({"model.order": []}, "list of one value or more"),
        ({"model.order": 3}, "list of one value or more"),
        ({"model.ordr": [1]}, "did you mean model.order"),
        ({"model.diffusivity": [1, 2, -1]}, "at the point model.diffusivity=-1"),
        ({"design.budget": [1, 31]}, "design.budget=31.*30"),
        ({"design.required": [[0], [30]]}, r"design.required=\[30\]"),
        ({"noise.variance": [1, "absent.csv"]}, "no file .*absent.csv"),
        ({"design.required": [[0], range(7)]}, "7.*6"),
        ({"slurm.time": [1]}, "cannot be swept"),
        ({"model.order": range(1, 1001), "model.grid": range(1, 1001)}, "1,000,000 points"),
    ],
)
def test_a_bad_point_is_refused_before_any_starts(tmp_path, values, message):
    with pytest.raises(InputError, match=message):
        run_sweep("lidar", tmp_path / "out", values)
    assert not (tmp_path / "out").exists()
