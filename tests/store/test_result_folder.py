"""A saved result is true to its own files, runs again, and opens in every later version."""

import csv
import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import paroed
from paroed.store import site_files

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "result-format-1"
ROWS = np.random.default_rng(3).standard_normal((9, 2, 4))
PRIOR = np.eye(4) + 0.3
NOISE = np.linspace(0.5, 2, 9)
LINE = paroed.Grid([(0, 1)], [9])


def wave(x, y, speed):
    return np.cos(speed * (x - y.T))


def rows_of(folder):
    with open(folder / "selected.csv", newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("criterion", ["A", "D", "E"])
def test_objectives_equal_a_dense_recomputation_from_the_folder(criterion, tmp_path):
    given = {"criterion": criterion, "noise": NOISE, "prior": paroed.Covariance(PRIOR)}
    paroed.solve(paroed.Problem(paroed.Matrix(ROWS), 3, **given)).save(tmp_path)
    document = tomllib.loads((tmp_path / "problem.toml").read_text())
    summary = json.loads((tmp_path / "summary.json").read_text())
    rows, noise, prior = (
        np.load(tmp_path / document[table][key])
        for table, key in [("model", "file"), ("noise", "variance"), ("prior", "covariance")]
    )

    def objective(weights):
        information = np.einsum("k,kti,ktj->ij", weights / noise, rows, rows)
        values = 1 / np.linalg.eigvalsh(np.linalg.inv(prior) + information)
        return {"A": values.sum(), "D": np.log(values).sum(), "E": values.max()}[criterion]

    weights, selected = np.load(tmp_path / "weights.npy"), np.load(tmp_path / "selected.npy")
    assert (weights.dtype, selected.dtype) == (np.float64, np.int64)
    before = objective(np.zeros(9))
    assert summary["prior_objective"] == pytest.approx(before, rel=1e-10)
    for part, design in [("relaxed", weights), ("design", np.isin(range(9), selected))]:
        assert summary[part]["objective"] == pytest.approx(objective(design), rel=1e-10)
        assert summary[part]["gain"] == pytest.approx(before - objective(design), rel=1e-10)
        gap = (objective(design) - summary["lower_bound"]) / summary["scale"]
        assert summary[part]["gap"] == pytest.approx(gap, abs=1e-10)
    assert [int(row[0]) for row in rows_of(tmp_path)[1:]] == sorted(selected)


NAMED = paroed.Points(np.linspace(0, 1, 9), ["depth"], {"name": list("abcdefghi")})
PROBLEMS = {
    "lidar": paroed.Problem(paroed.Lidar(8, 3, 6, 2), 2, noise=paroed.Covariance(PRIOR[:2, :2])),
    "kernel": paroed.Problem(
        paroed.Kernel(wave, NAMED, LINE, {"speed": 3.0}),
        fraction=0.3,
        prior=paroed.PriorKernel("matern32", 0.4),
        goal=paroed.Goal(box=[(0, 0.6)]),
        min_spacing=0.2,
    ),
    "sparse": paroed.Problem(
        paroed.Matrix(scipy.sparse.csr_array(ROWS.reshape(18, 4)), 2, sites=LINE),
        3.5,
        costs=NOISE,
        prior=paroed.Precision(PRIOR),
        goal=paroed.Goal(matrix=[1, 0, 2, 0]),
        required=[1],
        forbidden=np.array([2]),
        regions=[paroed.Region(sites=[7, 8], min=1), paroed.Region(box=[(0, 0.5)], max=2)],
    ),
    "one coordinate": paroed.Problem(paroed.Matrix(ROWS, sites=paroed.Points(NOISE, ["in mg"])), 2),
    "snapshots": paroed.Problem(paroed.Snapshots(ROWS), 2, criterion="D"),
    "no prior": paroed.Problem(paroed.Matrix(ROWS), 1, prior=np.inf, rounding="none"),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_from_python_is_saved_so_that_it_runs_again(name, tmp_path):
    result = paroed.solve(PROBLEMS[name])
    result.save(tmp_path / "first")
    loaded = paroed.load_result((tmp_path / "first").rename(tmp_path / "moved"))
    assert loaded.summary() == result.summary()
    np.testing.assert_array_equal(loaded.weights, result.weights)
    again = paroed.solve(loaded.problem)
    assert again.selected.tolist() == result.selected.tolist()
    assert again.relaxed.objective == pytest.approx(result.relaxed.objective, rel=1e-10)


@pytest.mark.parametrize(
    "model",
    [paroed.Matrix(aslinearoperator(ROWS[:, 0])), paroed.Kernel(lambda x, y: x @ y.T, NAMED, LINE)],
)
def test_a_model_that_no_file_can_hold_still_gives_a_result_that_opens(model, tmp_path):
    result = paroed.solve(paroed.Problem(model, 2))
    result.save(tmp_path)
    loaded = paroed.load_result(tmp_path)
    assert loaded.selected.tolist() == result.selected.tolist()
    with pytest.raises(paroed.InputError, match="lacks its model"):
        paroed.solve(loaded.problem)


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "@SUM(A1)", "-2+3", "+x", "\t=1", "-1.5", 'a,"b"\nc', "007", "é"]
    model = paroed.Matrix(ROWS, labels={"=name": names, "Site": range(10, 19)})
    paroed.solve(paroed.Problem(model, 9)).save(tmp_path)
    header, *rows = rows_of(tmp_path)
    assert header == ["site", "'=name", "Site_2"]
    assert [row[1] for row in rows] == [f"'{name}" for name in names[:5]] + names[5:]


def test_the_table_is_cut_but_the_array_is_not(tmp_path, monkeypatch):
    monkeypatch.setattr(site_files, "MAX_TABLE_ROWS", 2)
    paroed.solve(paroed.Problem(paroed.Matrix(ROWS), 9)).save(tmp_path)
    assert rows_of(tmp_path) == [["site"], ["0"], ["1"]]
    assert len(np.load(tmp_path / "selected.npy")) == 9


def test_format_1_opens():
    result = paroed.load_result(FORMAT_1)
    assert (result.status, result.selected.tolist()) == ("optimal", [0, 2])
    assert result.design.objective == pytest.approx(1 / 101 + 1 / 2, rel=1e-12)
    assert result.design.proven_optimal
    assert result.weights.sum() == pytest.approx(2)
    assert result.problem.model.labels["name"][:].tolist() == ["North", "East", "South"]
    assert paroed.solve(result.problem).selected.tolist() == [0, 2]
    saved = json.loads((FORMAT_1 / "summary.json").read_text())
    assert {key: result.summary()[key] for key in saved} == saved


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("summary.json", lambda content: content[:100], "missing or damaged"),
        ("summary.json", lambda content: content.replace(b't": 1,', b't": 2,'), "has format 2"),
        ("summary.json", lambda content: content.replace(b'"scale"', b'"s"'), "scale"),
        ("weights.npy", lambda content: content[:-8], "weights.npy"),
        ("selected.npy", lambda content: content.replace(b"(2,)", b"(1,)"), r"says \(2,\)"),
    ],
)
def test_a_damaged_result_is_refused(name, damage, message, tmp_path):
    path = shutil.copytree(FORMAT_1, tmp_path / "r") / name
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(paroed.InputError, match=message):
        paroed.load_result(tmp_path / "r")
