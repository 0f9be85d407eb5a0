"""Existing sensors, types and errors give the same answers on several ranks."""

import pytest
from support.random_networks import network_faults, network_refusal_faults, random_network

import paroed
from paroed.parallel import Team

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(200)]


def field(**options):
    model = paroed.Kriging(paroed.Grid([[0, 1], [0, 1]], [6, 6]))
    existing, prior = [[0.1, 0.1], [0.8, 0.3], [0.45, 0.9]], paroed.PriorKernel("matern32", 0.3)
    return paroed.Problem(model, prior=prior, noise=0.01, existing=existing, **options)


@pytest.mark.parametrize(
    "criterion, sites, objective",
    [("A", [9, 28], 15.00932959), ("G", [10, 34], 0.73855939), ("G", [4, 13, 28], 0.65763809)],
)
def test_sensors_beside_three_points(criterion, sites, objective, comm):
    result = paroed.solve(field(budget=len(sites), criterion=criterion), comm)
    assert result.selected.tolist() == sites and len(result.weights) == len(result.site_range)
    assert result.design.objective == pytest.approx(objective, abs=1e-8)
    variance = Team(comm).join(result.infer().variance)
    assert result.errors.largest == pytest.approx(variance.max() ** 0.5)


@pytest.mark.parametrize(
    "criterion, target, name, error", [("A", 0.6, "rms", 0.5933), ("G", 0.85, "largest", 0.8109)]
)
def test_a_target_error(criterion, target, name, error, comm):
    result = paroed.solve(field(target_error=target, criterion=criterion), comm)
    assert result.design.sensors == 3
    assert getattr(result.errors, name) == pytest.approx(error, abs=5e-5)


def test_points_beside_a_grid_on_covariances(comm, monkeypatch):
    monkeypatch.setattr("paroed.formulation.choice.FEW_SITES", 0)
    result = paroed.solve(field(budget=2), comm)
    assert result.relaxed is None and result.selected.tolist() == [9, 28]
    assert result.design.gain == pytest.approx(21.82836027 - 15.00932959)


def test_types_are_solved_saved_and_loaded(comm, tmp_path):
    model, folder = paroed.Kriging(paroed.Grid([[0, 1], [0, 1]], [4, 3])), comm.bcast(tmp_path)
    types = [paroed.SensorType("good", 0.01, 3), paroed.SensorType("cheap", 1.5, 1)]
    problem = paroed.Problem(model, 7, prior=paroed.PriorKernel("matern32", 0.6), types=types)
    paroed.solve(problem, comm).save(folder)
    result = paroed.load_result(folder, comm)
    assert sorted(result.types) == ["cheap", "good", "good"]
    assert result.design.objective == pytest.approx(3.70677157, abs=1e-8)
    lines = (folder / "selected.csv").read_text().splitlines()
    assert [line.rpartition(",")[2] for line in lines] == ["type", *result.types]


@pytest.mark.parametrize("seed", range(6))
def test_random_networks_against_enumeration(seed, comm, monkeypatch):
    if seed % 4 < 2:  # on covariances, as large problems are
        monkeypatch.setattr("paroed.formulation.choice.FEW_SITES", 0)
    problem = random_network(seed)
    try:
        result = paroed.solve(problem, comm)
    except paroed.InputError as error:
        assert not network_refusal_faults(problem, error)
    else:
        assert not network_faults(problem, result)
