"""A problem built in Python is saved with its result, and is the same problem when loaded."""

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import diags_array

import paroed
from paroed import (
    Covariance,
    Function,
    Goal,
    Grid,
    InputError,
    Kriging,
    Lidar,
    Matrix,
    NoiseKernel,
    Points,
    Precision,
    PriorKernel,
    Problem,
    Region,
    Scenario,
    SiteCovariance,
    Snapshots,
)
from paroed.names import site_names, unknown_names
from paroed.notes import collect_notes

rng = np.random.default_rng(0)
NAMES = ["Mill", "Ford", "007", "=A1", "Zürich", "St. Ives, Cambs"]
ROWS = pd.DataFrame(rng.standard_normal((6, 3)), NAMES, ["a", "b", "c"])
PLACES = Points(rng.random((6, 2)), columns={"name": NAMES})
EARTH = Points(rng.random((6, 2)) * [20, 10] + [170, 40], columns={"name": NAMES}, geographic=True)
HISTORY = pd.DataFrame(rng.standard_normal((20, 1)) + rng.standard_normal((20, 6)), columns=NAMES)
SQUARE, TRIANGLE = Grid([[0, 1], [0, 1]], [4, 4]), [[0, 0], [1, 0], [0, 0.9]]
SMOOTH = PriorKernel("matern32", (0.3, 0.6), 2.0)


def decay(x, rate, scale):
    return scale * np.exp(-rate * x[:, 0])


def lidar(**changes):
    return Lidar(6, 4, 6, **changes)


PROBLEMS = {
    "names": lambda: Problem(
        Matrix(ROWS),
        2,
        prior={"c": np.inf, "a": 1, "b": 2},
        required=["007"],
        goal=Goal(weights={"b": 1, "c": 2, "a": 3}),
    ),
    "grouped and complex": lambda: Problem(
        Matrix((ROWS * (1 + 2j)).assign(well=list("pqprpq")).reset_index(drop=True), site="well"), 2
    ),
    "repeats": lambda: Problem(Matrix(ROWS), 5, max_per_site=3, criterion="D"),
    "target": lambda: Problem(Matrix(ROWS), target=0.5),
    "noise kernel": lambda: Problem(
        Matrix(ROWS, sites=EARTH), 2, noise=NoiseKernel("matern12", 500.0, 0.3, 0.1)
    ),
    "site covariance": lambda: Problem(Matrix(ROWS), 2, noise=SiteCovariance(HISTORY.cov())),
    "polygons": lambda: Problem(
        Kriging(SQUARE, Grid(SQUARE.box, [5, 3]), "constant"),
        3,
        prior=SMOOTH,
        within=TRIANGLE,
        goal=Goal(within=TRIANGLE, weights="area"),
        regions=[Region(polygon=[[0, 0], [0.5, 0], [0, 0.9]], min=2)],
    ),
    "date line": lambda: Problem(
        Kriging(Grid([[170, -170], [40, 60]], [4, 3], True)),
        2,
        prior=PriorKernel("matern12", 900.0),
        min_spacing=1000.0,
    ),
    "covariance alone": lambda: Problem(Kriging(), 2, prior=Covariance(HISTORY.cov())),
    "precision alone": lambda: Problem(
        Kriging(),
        2,
        prior=Precision(diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(7, 7))),
    ),
    "fitted": lambda: Problem(
        Kriging(PLACES, history=HISTORY[NAMES[:0:-1]]),
        2,
        prior=PriorKernel("matern12", None, None),
        noise=None,
    ),
    "shrinkage": lambda: Problem(Snapshots(HISTORY, sites=EARTH, shrinkage="auto"), 2),
    "variables": lambda: Problem(
        Snapshots(HISTORY.to_numpy().reshape(20, 3, 2), variables=["u", "file"]), 1
    ),
    "function": lambda: Problem(
        Function(decay, Grid([[0, 5]], [9]), {"scale": 2.0, "rate": 0.7}), 2, prior=[1.0, 0.1]
    ),
    "scenarios by keys": lambda: Problem(
        lidar(),
        2,
        scenarios=[Scenario(), Scenario(lidar(velocity=(0, 1)), 0.1, values={"wind": "south"})],
        robust="worst",
    ),
    "scenarios by arrays": lambda: Problem(
        Matrix(ROWS),
        2,
        prior=[1.0, 2.0, 3.0],
        scenarios=[
            Scenario(Matrix(ROWS[::-1] ** 2), probability=0.3),
            Scenario(prior=Covariance(np.eye(3) + 1), goal=Goal([[1, 0, 2]]), probability=0.7),
        ],
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_loaded_problem_has_the_same_answer(name, tmp_path, monkeypatch):
    monkeypatch.setattr("paroed.store.model_tables.name_of", lambda f: f"{__file__}:{f.__name__}")
    with collect_notes():
        first = paroed.solve(PROBLEMS[name]())
        first.save(tmp_path / "first")
        (tmp_path / "first").rename(tmp_path / "moved")
        again = paroed.solve(paroed.load_result(tmp_path / "moved").problem)
    assert again.selected.tolist() == first.selected.tolist()
    assert again.design.objective == pytest.approx(first.design.objective, rel=1e-9)
    for names in (site_names, unknown_names):
        np.testing.assert_equal(names(again.problem.model), names(first.problem.model))


def test_scenarios_that_no_file_can_hold_leave_a_result_that_opens(tmp_path):
    model = Matrix(ROWS.to_numpy(), field=[0.0, 1.0, 2.0])
    scenarios = [Scenario(), Scenario(prior=3.0)]
    first = paroed.solve(Problem(model, 2, prior=PriorKernel("gaussian", 1.0), scenarios=scenarios))
    first.save(tmp_path)
    loaded = paroed.load_result(tmp_path)
    assert loaded.selected.tolist() == first.selected.tolist()
    with pytest.raises(InputError, match="its scenarios cannot be written"):
        paroed.solve(loaded.problem)


@pytest.mark.parametrize(
    ("site_titles", "field_titles"),
    [
        (("x (km)", "y (m)"), ("x_ft", "y_m")),
        (("x (km)", "y (km)"), ("x (m)", "y (m)")),
        (("lon (rad)", "lat (rad)"), ("lon (rad)", "lat (rad)")),
    ],
)
def test_units_in_titles_do_not_move_saved_points(tmp_path, site_titles, field_titles):
    random = np.random.default_rng(1)
    sites = Points(random.random((6, 2)), site_titles, geographic=False)
    field = Points(random.random((3, 2)), field_titles, geographic=False)
    paroed.solve(Problem(Matrix(ROWS.to_numpy(), sites=sites, field=field), 2)).save(tmp_path / "r")
    model = paroed.load_result(tmp_path / "r").problem.model
    for loaded, solved in ((model.sites, sites), (model.field, field)):
        assert tuple(loaded.names) == tuple(solved.names)
        np.testing.assert_array_equal(loaded.at(np.arange(loaded.count)), solved.coordinates)
