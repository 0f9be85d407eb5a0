"""Existing sensors and types of sensor, against dense kriging and the named cases."""

import itertools
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas
import pytest
import xarray

import paroed
from paroed import (
    Grid,
    InputError,
    Kriging,
    Matrix,
    PriorKernel,
    Problem,
    Region,
    Scenario,
    SensorType,
)
from paroed.cli import main
from paroed.engine.evaluation import evaluator
from paroed.engine.network import Network
from paroed.formulation.covariances.build import process_of
from paroed.operators.bordered import BorderedCross
from paroed.parallel import Team

EXISTING = [[0.1, 0.1], [0.8, 0.3], [0.45, 0.9]]
CELLS = Grid([[0, 1], [0, 1]], [6, 6])


def field(budget=2, trend=None, **options):
    given = {"prior": PriorKernel("matern32", 0.3), "noise": 0.01, "existing": EXISTING}
    return Problem(Kriging(CELLS, trend=trend), budget, **given | options)


def kernel(first, second, length=0.3):
    scaled = np.sqrt(3) * np.linalg.norm(first[:, None] - second, axis=2) / length
    return (1 + scaled) * np.exp(-scaled)


def kriged_variance(points, noise, constant=False):
    """The variance in each cell, by the textbook's kriging system."""
    points = np.array(points, float)
    system, right = kernel(points, points) + np.diag(noise), kernel(points, CELLS.at(np.arange(36)))
    if constant:
        system, right = np.pad(system, (0, 1), constant_values=1), np.vstack([right, np.ones(36)])
        system[-1, -1] = 0
    return 1 - (right * np.linalg.solve(system, right)).sum(axis=0)


def test_two_sensors_beside_three_points():
    result = paroed.solve(field())
    assert result.selected.tolist() == [9, 28] and result.design.proven_optimal
    assert result.prior_objective == pytest.approx(21.82836027, abs=1e-8)
    assert result.design.objective == pytest.approx(15.00932959, abs=1e-8)
    assert result.design.gain == pytest.approx(21.82836027 - 15.00932959, abs=1e-7)
    assert result.design.gain_bound == pytest.approx(result.design.gain)
    assert (result.budget, result.design.sensors, len(result.weights)) == (2, 2, 36)
    assert set(result.worth.site[:2]) == {9, 28} and result.worth.order[:2].tolist() == [1, 2]
    found = paroed.evaluate(field(), [9, 28])
    assert (found.objective, found.gain) == pytest.approx((15.00932959, 6.81903068))
    assert result.infer().variance.sum() == pytest.approx(15.00932959)


def test_an_unknown_mean_has_a_gain_once_existing_sensors_determine_it():
    table = pandas.DataFrame(EXISTING, columns=["x", "y"]).assign(noise=[0.5, None, 0.1])
    result = paroed.solve(field(1, "constant", existing=table[["noise", "y", "x"]]))
    before = kriged_variance(EXISTING, [0.5, 0.01, 0.1], True).sum()
    after = [
        kriged_variance([*EXISTING, point], [0.5, 0.01, 0.1, 0.01], True).sum()
        for point in CELLS.at(np.arange(36))
    ]
    assert result.selected.tolist() == [np.argmin(after)]
    assert result.prior_objective == pytest.approx(before)
    assert result.design.gain == pytest.approx(before - min(after))


@pytest.mark.parametrize("criterion", ["A", "D", "E"])
@pytest.mark.parametrize("prior", [1.0, np.inf])
def test_existing_sites_of_a_matrix_against_enumeration(criterion, prior):
    rows, costs = np.random.default_rng(1).normal(size=(10, 3)), np.linspace(1, 2, 10)

    def objective(new):
        read = rows[[0, 1, 8, 9, *new]]
        values = 1 / np.linalg.eigvalsh(read.T @ read + np.eye(3) / prior)
        return {"A": values.sum(), "D": np.log(values).sum(), "E": values.max()}[criterion]

    layouts = [c for k in range(4) for c in itertools.combinations(range(2, 8), k)]
    best = min((c for c in layouts if costs[[*c]].sum() <= 3), key=objective)
    problem = Problem(Matrix(rows), 3, criterion=criterion, prior=prior, costs=costs)
    result = paroed.solve(replace(problem, existing=[0, 1, 8, 9], forbidden=[9]))
    assert result.selected.tolist() == [*best] and result.budget == 3
    assert result.design.cost == pytest.approx(costs[[*best]].sum())
    assert result.prior_objective == pytest.approx(objective([]))
    assert result.design.gain == pytest.approx(objective([]) - objective(best))
    assert paroed.evaluate(result.problem, best).gain == pytest.approx(result.design.gain)


def test_new_sensors_keep_their_distance_from_existing_ones_that_keep_none():
    close = [[0.1, 0.1], [0.12, 0.1], [0.8, 0.3]]
    result = paroed.solve(field(existing=close, min_spacing=0.45))
    cells = CELLS.at(np.arange(36))
    clear = np.flatnonzero(np.linalg.norm(cells[:, None] - close, axis=2).min(axis=1) >= 0.45)
    pairs = itertools.combinations(clear, 2)
    pairs = [[a, b] for a, b in pairs if np.linalg.norm(cells[a] - cells[b]) >= 0.45]
    best = min(kriged_variance([*close, *cells[pair]], [0.01] * 5).sum() for pair in pairs)
    assert result.design.objective == pytest.approx(best)


def test_existing_sensors_count_in_regions_and_may_lie_outside_the_study_area():
    west, east = [[0, 0.5], [0, 1]], [[0.5, 1], [0, 1]]
    result = paroed.solve(field(regions=[Region(west, max=1), Region(east, min=3)]))
    assert (CELLS.at(result.selected)[:, 0] > 0.5).all()
    assert any("has 2 existing sensors" in warning for warning in result.warnings)
    result = paroed.solve(field(within=[[0.5, 0], [1, 0], [1, 1], [0.5, 1]]))
    assert (CELLS.at(result.selected)[:, 0] > 0.5).all()


@pytest.mark.parametrize("robust", ["mean", "worst", "efficiency"])
def test_each_scenario_gains_from_the_existing_sensors(robust):
    priors = [PriorKernel("matern32", 0.15), PriorKernel("matern32", 0.9, 3.0)]
    problem = field(1, scenarios=[Scenario(prior=prior) for prior in priors], robust=robust)
    worths = [evaluator(field(prior=prior)) for prior in priors]
    gains = np.array([[worth([site]).gain for worth in worths] for site in range(36)])
    result = paroed.solve(problem)
    assert [one["gain"] for one in result.scenarios] == pytest.approx(gains[result.selected[0]])
    if robust != "efficiency":
        best = (gains.mean(axis=1) if robust == "mean" else gains.min(axis=1)).max()
        assert result.design.gain == pytest.approx(best)
    assert paroed.evaluate(problem, result.selected).gain == pytest.approx(result.design.gain)


def test_readings_of_existing_sensors_are_used_where_they_are_given():
    points = np.vstack([EXISTING, CELLS.at(np.array([9, 28]))])
    values = np.array([0.3, -1.0, 0.5, 0.2, 1.1])
    weights = np.linalg.solve(kernel(points, points) + 0.01 * np.eye(5), values)
    posterior = paroed.infer(field(), [9, 28], values)
    assert posterior.mean == pytest.approx(kernel(CELLS.at(np.arange(36)), points) @ weights)
    assert not posterior.warnings and posterior.sites.tolist() == [9, 28]
    alone = paroed.infer(field(), [9, 28], values[3:])
    assert alone.variance == pytest.approx(kriged_variance(points[3:], [0.01] * 2))
    assert "no readings for 3 of the 3 existing" in alone.warnings[0]


@pytest.mark.parametrize(
    "existing",
    [EXISTING, [3, 20], pandas.DataFrame({"x": [0.2], "y": [0.4], "noise": [0.3], "name": ["P"]})],
)
def test_a_saved_result_keeps_its_existing_sensors(existing, tmp_path):
    result = paroed.solve(field(existing=existing))
    result.save(tmp_path)
    loaded = paroed.load_result(tmp_path)
    assert loaded.selected.tolist() == result.selected.tolist()
    again = paroed.evaluate(loaded.problem, loaded.selected)
    assert (again.objective, again.gain) == pytest.approx(
        (result.design.objective, result.design.gain)
    )


@pytest.mark.parametrize(
    "table, expected",
    [
        ("x,y\n0.1,0.1\n0.8,0.3\n0.45,0.9\n", EXISTING),
        ("name;Y;X;noise;height\nA;0,1;0,1;;3\nB;0,3;0,8;0,01;4\nC;0,9;0,45;0,01;7\n", EXISTING),
        ("site\n3\n20\n", [3, 20]),
        ("3\n20\n", [3, 20]),
    ],
)
def test_a_file_of_existing_sensors_has_points_or_sites(table, expected, tmp_path):
    (tmp_path / "old.csv").write_text(table)
    (tmp_path / "problem.toml").write_text(
        'model.kind = "kriging"\nsites = { box = [[0, 1], [0, 1]], shape = [6, 6] }\n'
        'prior = { kernel = "matern32", length = 0.3 }\nnoise.variance = 0.01\n'
        'design = { budget = 2, existing = "old.csv" }\n'
    )
    found = paroed.evaluate(paroed.load_problem(tmp_path / "problem.toml"), [9])
    assert found.objective == pytest.approx(
        paroed.evaluate(field(existing=expected), [9]).objective
    )


@pytest.mark.parametrize(
    "options, words",
    [
        ({"existing": [3, 3]}, "twice in design.existing"),
        ({"existing": [3], "required": [3]}, "both design.existing and design.required"),
        ({"existing": [[0.1, 0.2, 0.3]]}, "but the sites have x"),
        ({"existing": [[0.1, np.nan]]}, "design.existing"),
        ({"existing": pandas.DataFrame({"x": [0], "y": [0], "noise": [-1]})}, "variance above 0"),
        ({"noise": np.full(36, 0.1)}, "give that table a column `noise`"),
        ({"existing": range(35)}, "only 1 more can be placed"),
        ({"required": [0], "min_spacing": 0.2}, "closer to an existing sensor"),
    ],
)
def test_faulty_existing_sensors_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        paroed.solve(field(**options))


def test_only_kriging_takes_points():
    with pytest.raises(InputError, match="only kriging"):
        Problem(Matrix(np.eye(3)), 1, existing=[[0.0, 1.0]])


def test_points_beside_a_large_grid_keep_its_fast_products():
    grid, random = Grid([[0, 1], [0, 2]], [13, 12]), np.random.default_rng(0)
    problem = replace(field(), model=Kriging(grid))
    cross = process_of(Network.of(problem, Team()).plain, Team()).cross
    cells = grid.at(np.arange(156))
    dense, weights = kernel(np.vstack([cells, EXISTING]), cells), random.random(156)
    fields, values = random.normal(size=(2, 156)), random.normal(size=(2, 159))
    assert isinstance(cross, BorderedCross)
    assert cross.times(fields) == pytest.approx(fields @ dense.T)
    assert cross.transposed_times(values) == pytest.approx(values @ dense)
    assert cross.squared_diagonal(weights).ravel() == pytest.approx(dense**2 @ weights)


def test_gaps_are_relative_to_what_is_added():
    rows = np.random.default_rng(0).normal(size=(400, 5))
    result = paroed.solve(Problem(Matrix(rows), 3, existing=range(380), rounding="none"))
    covariance = np.linalg.inv(
        np.eye(5) + rows.T * (result.weights + (np.arange(400) < 380)) @ rows
    )
    assert result.scale == pytest.approx(np.square(rows @ covariance).sum(axis=1) @ result.weights)
    assert result.status == "optimal" and result.weights.sum() == pytest.approx(3)


TYPES = [SensorType("good", 0.01, 3), SensorType("cheap", 1.5, 1)]


def mixed(budget=7, **options):
    given = {"prior": PriorKernel("matern32", 0.6), "types": TYPES}
    return Problem(Kriging(Grid([[0, 1], [0, 1]], [4, 3])), budget, **given | options)


def test_two_good_sensors_and_a_cheap_one(tmp_path):
    result = paroed.solve(mixed())
    assert sorted(result.types) == ["cheap", "good", "good"] and len(set(result.selected)) == 3
    assert result.design.objective == pytest.approx(3.70677157, abs=1e-8)
    assert result.design.proven_optimal and result.design.cost == 7
    result.save(tmp_path)
    table, loaded = pandas.read_csv(tmp_path / "selected.csv"), paroed.load_result(tmp_path)
    assert table["type"].tolist() == result.types == result.to_frame()["type"].tolist()
    assert (loaded.types, loaded.worth.types) == (result.types, result.worth.types)
    for layout in (table, result.type_at, result.to_frame()):
        assert paroed.evaluate(loaded.problem, layout).objective == pytest.approx(3.70677157)
    assert loaded.infer([1.0, 0.0, -1.0]).variance.sum() == pytest.approx(3.70677157)
    backwards = paroed.infer(mixed(), result.selected[::-1], types=result.types[::-1])
    assert backwards.variance.sum() == pytest.approx(3.70677157)


def test_simulated_readings_have_the_noise_of_their_types():
    plain = replace(mixed(), types=(), noise=1.0)
    white = paroed.simulate(plain, [2, 5], np.zeros(12), seed=1)
    found = paroed.simulate(mixed(), {2: "cheap", 5: "good"}, np.zeros(12), seed=1)
    assert found.ravel() == pytest.approx(white.ravel() * np.sqrt([1.5, 0.01]))


@pytest.mark.parametrize("criterion", ["A", "D"])
def test_a_site_takes_one_type_though_two_would_gain_more(criterion):
    rows, costs = np.random.default_rng(2).normal(size=(6, 2)), np.array([0, 0, 0.5, 0, 1, 0])
    rows[0] *= 4
    types = [SensorType("a", 20.0, 1.5), SensorType("b", 30.0, 1)]

    def objective(choice):
        precisions = np.append(np.array([0, 1 / 20, 1 / 30])[[*choice]], 2)
        values = 1 / np.linalg.eigvalsh(rows.T * precisions @ rows + np.eye(2))
        return values.sum() if criterion == "A" else np.log(values).sum()

    def allowed(choice):
        cost = sum((0, 1.5, 1)[kind] + costs[site] * (kind > 0) for site, kind in enumerate(choice))
        return cost <= 5 and choice[3] > 0 and choice[1] == 0

    best = min(filter(allowed, itertools.product(range(3), repeat=5)), key=objective)
    constraints = {"existing": [5], "required": [3], "forbidden": [1], "costs": costs}
    problem = Problem(Matrix(rows), 5, criterion=criterion, noise=0.5, types=types, **constraints)
    result = paroed.solve(problem)
    assert result.type_at == {site: "-ab"[kind] for site, kind in enumerate(best) if kind}
    assert result.design.gain == pytest.approx(objective([0] * 5) - objective(best))


def test_a_solve_with_types_and_points_resumes_from_its_checkpoint():
    problem, kept = mixed(existing=EXISTING, noise=0.1), []
    result = paroed.solve(problem, checkpoint=kept.append)
    assert kept and {len(one.weights) for one in kept} == {12}
    assert paroed.solve(problem, start=kept[-1]).type_at == result.type_at


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: SensorType("cheap", 1.5), "'cheap' in design.types has no cost"),
        (lambda: SensorType("cheap", 1.5, 0), "the cost of the type 'cheap'"),
        (lambda: SensorType("cheap", cost=1), "has no noise"),
        (lambda: mixed(types=TYPES * 2), "'good' twice"),
        (lambda: mixed(max_per_site=2), "a site takes one sensor"),
        (lambda: mixed(noise=np.ones(12)), "each type has its own"),
        (lambda: paroed.evaluate(mixed(), [1, 2]), "site 1 has no type"),
        (lambda: paroed.evaluate(mixed(), {1: "best"}), "has the type 'best'"),
        (lambda: paroed.infer(mixed(), [1, 2], types=["good"]), "2 sites, but there are 1 types"),
        (lambda: paroed.evaluate(field(), [1], types=["good"]), "has no design.types"),
    ],
)
def test_faulty_types_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()


@pytest.mark.parametrize(
    "budget, sites, largest", [(2, [10, 34], 0.73855939), (3, [4, 13, 28], 0.65763809)]
)
def test_the_largest_variance_beside_three_points(budget, sites, largest):
    result = paroed.solve(field(budget, criterion="G"))
    assert result.selected.tolist() == sites
    assert result.design.objective == pytest.approx(largest, abs=1e-8)
    assert result.prior_objective == pytest.approx(kriged_variance(EXISTING, [0.01] * 3).max())


NETWORK = """
model.kind = "kriging"
sites = { box = [[0, 1], [0, 1]], shape = [3, 2] }
prior = { kernel = "matern32", length = 0.6 }
noise.variance = 0.1
[design]
budget = 4
existing = "old.csv"
types = [{ name = "good", noise = 0.01, cost = 3 }, { name = "cheap", noise = 1.5, cost = 1 }]
"""


def test_the_commands_understand_existing_sensors_and_types(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("old.csv").write_text("name,x,y\nMill,0.1,0.1\nFord,0.8,0.3\n")
    Path("plan.toml").write_text(NETWORK)
    assert main(["solve", "plan.toml", "--out", "plan"]) == 0
    result = paroed.load_result("plan")
    capsys.readouterr()
    assert main(["evaluate", "plan.toml", "--selected", "plan/selected.csv", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["gain"] == pytest.approx(result.design.gain)
    new = pandas.read_csv("plan/selected.csv")[["x", "y"]]
    pandas.concat([pandas.read_csv("old.csv")[["x", "y"]], new]).assign(value=0.5).to_csv(
        "read.csv", index=False
    )
    assert main(["infer", "plan", "read.csv", "--out", "map"]) == 0
    spread = xarray.load_dataset("map/posterior.nc")["standard_deviation"].values
    assert np.square(spread).sum() == pytest.approx(result.design.objective)
    Path("plan.toml").write_text(NETWORK.replace(", cost = 1", ""))
    assert main(["solve", "plan.toml", "--out", "other"]) == 2
    assert "'cheap' in design.types has no cost" in capsys.readouterr().err


def test_kept_scenarios_start_from_the_existing_sensors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plan.toml").write_text(NETWORK + '[scenarios]\n"prior.length" = [0.3, 0.9]\n')
    for table in ("x,y\n0.1,0.1\n", "x,y\n0.1,0.1\n0.8,0.3\n"):
        Path("old.csv").write_text(table)
        assert main(["solve", "plan.toml", "--out", "plan"]) == 0
        result, fresh = paroed.load_result("plan"), paroed.solve(paroed.load_problem("plan.toml"))
        for kept, own in zip(result.scenarios, fresh.scenarios, strict=True):
            assert (kept["gain"], kept["best_gain"]) == pytest.approx(
                (own["gain"], own["best_gain"])
            )
