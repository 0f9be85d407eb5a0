"""Optima that were computed apart from the package."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

import paroed

SHARED = Path(__file__).parents[3] / "shared"
FILE = SHARED / "reference-values.json"
VALUES = json.loads(FILE.read_text()) if FILE.exists() else {}


def rows(key):
    absent = pytest.param(
        None, marks=pytest.mark.skip(reason="needs ../shared/reference-values.json")
    )
    return pytest.mark.parametrize("row", VALUES.get(key, [absent]), ids=str)


def lidar(criterion="A", rounding="none", solver=None, **settings):
    options = {"criterion": criterion, "rounding": rounding, "solver": solver or paroed.Solver()}
    return paroed.Problem(paroed.Lidar(**settings), fraction=0.2, noise=0.01, **options)


@rows("lidar")
def test_lidar(row):
    settings = {key.removeprefix("model."): value for key, value in row["set"].items()}
    binary = row.get("best_binary_gain")
    result = paroed.solve(lidar(row["criterion"], "exchange" if binary else "none", **settings))
    assert result.status == "optimal"
    assert result.relaxed.gain == pytest.approx(row["relaxed_gain"], rel=2e-6, abs=0)
    if binary:
        assert result.design.gain == pytest.approx(binary, rel=1e-7, abs=0)  # 8 digits are given


@rows("gravity")
def test_gravity(row):
    grid = paroed.Grid([[0, 1], [0, 1]], row["shape"])
    model = paroed.Kernel("gravity", grid, grid, {"depth": 0.25})
    result = paroed.solve(paroed.Problem(model, fraction=0.2, noise=0.01))
    assert result.status == "optimal"
    assert result.relaxed.gain == pytest.approx(row["relaxed_gain"], rel=1e-5)
    assert result.design.sensors == grid.count // 5
    assert result.design.gap < 1e-3


@rows("stations")
def test_stations(row):
    problem = paroed.load_problem(SHARED / "data/stations.toml")
    result = paroed.solve(replace(problem, criterion=row["criterion"]))
    assert result.status == "optimal"
    assert result.relaxed.gain == pytest.approx(row["relaxed_gain"], rel=2e-6)
    assert result.design.gain > max(row["largest_weights_gain"], row["greedy_gain"])


def test_the_lidar_defaults_are_proven_optimal():
    result = paroed.solve(lidar(rounding="exchange"))
    assert result.design.proven_optimal
    assert result.design.gain == pytest.approx(1.2096583, rel=1e-7)


def test_strong_diffusion_gives_binary_weights():
    weights = paroed.solve(lidar(diffusivity=10.0)).weights
    assert (weights > 0.5).nonzero()[0].tolist() == [3, 4, 11, 18, 25, 26]
    assert abs(weights - weights.round()).max() < 1e-2


@pytest.mark.parametrize(("criterion", "gain"), [("A", 1.2147011), ("D", 2.4258471)])
def test_the_papers_route_converges_as_the_nodes_grow(criterion, gain):
    solver, errors = paroed.Solver("sqp", min_decrease=0), []
    for nodes in (4, 8, 14):
        result = paroed.solve(
            lidar(criterion, solver=solver, chebyshev=paroed.Chebyshev(nodes=nodes))
        )
        errors.append(abs(result.relaxed.gain / gain - 1))
    assert errors[0] > 10 * errors[1] > 100 * errors[2]
    assert errors[2] < 2e-6
    assert result.status == "optimal"
