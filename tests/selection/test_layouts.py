"""How good the layouts are: known optima, rivals, and the constraints."""

import itertools
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from scipy import linalg
from scipy.spatial.distance import pdist
from support.dense import Dense, coordinates

import paroed

MATERN = paroed.PriorKernel("matern32", 0.2)


def cells(side):
    return paroed.Grid([[0, 1], [0, 1]], [side, side])


def test_twelve_runs_of_eleven_factors_are_a_hadamard_matrix():
    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=11)))
    rows = np.c_[np.ones(2048), signs]
    result = paroed.solve(paroed.Problem(paroed.Matrix(rows), 12, criterion="D", prior=np.inf))
    assert result.design.objective == pytest.approx(-12 * np.log(12))
    assert result.design.proven_optimal
    assert (rows[result.selected] @ rows[result.selected].T == 12 * np.eye(12)).all()


def test_offering_a_cheap_sensor_too_makes_nothing_worse():
    points = coordinates(cells(7))
    problem = paroed.Problem(
        paroed.Kriging(np.r_[points, points], field=points),
        30,
        noise=np.repeat([0.1, 0.7], 49),
        costs=np.repeat([5.0, 1.5], 49),
        prior=paroed.PriorKernel("matern32", 0.6),
        solver=paroed.Solver(max_nodes=0),
    )
    both = paroed.solve(problem).design.objective
    for forbidden in (range(49), range(49, 98)):
        assert both <= 1.002 * paroed.solve(replace(problem, forbidden=forbidden)).design.objective


@pytest.mark.parametrize("shuffled", [False, True])
def test_tight_spacing_leaves_room_for_every_sensor(shuffled):
    points = coordinates(cells(30))
    points = np.random.default_rng(0).permutation(points) if shuffled else points
    problem = paroed.Problem(paroed.Kriging(points), 25, noise=0.01, prior=MATERN, min_spacing=0.23)
    result = paroed.solve(problem)
    assert len(result.selected) == 25
    assert pdist(points[result.selected]).min() >= 0.23
    assert result.design.objective <= 177.9


@pytest.mark.skipif(not find_spec("eofs"), reason="needs the sea temperatures that eofs ships")
def test_ten_sensors_for_the_sea_temperatures():
    import xarray
    from eofs.examples import example_data_path

    fields = xarray.open_dataset(example_data_path("sst_ndjfm_anom.nc"))["sst"].values
    ocean = fields[:, (np.abs(fields) < 1e3).all(axis=0)]
    assert ocean.shape[1] == 450
    solver = paroed.Solver(validation=False)
    result = paroed.solve(paroed.Problem(paroed.Snapshots(ocean), 10, noise=0.01, solver=solver))
    assert result.design.objective <= 21.92555


def test_a_seed_repeats_and_more_effort_finds_more():
    rows = np.random.default_rng(0).random((300, 24))
    problem = paroed.Problem(paroed.Matrix(rows), 26, prior=np.inf)

    def objectives(effort):
        solvers = [paroed.Solver(effort=effort, seed=seed, max_nodes=0) for seed in range(4)]
        return [paroed.solve(replace(problem, solver=one)).design.objective for one in solvers]

    hasty = objectives(0.05)
    assert hasty == objectives(0.05)
    assert len(set(hasty)) > 1
    assert np.mean(objectives(0.5)) < np.mean(hasty)


@pytest.mark.parametrize(
    ("key", "value"), [("effort", 0), ("effort", np.inf), ("seed", -1), ("seed", 0.5)]
)
def test_a_bad_effort_or_seed_is_refused(key, value):
    with pytest.raises(paroed.InputError, match=f"solver.{key}"):
        paroed.Solver(**{key: value})


@pytest.mark.parametrize("rounding", ["exchange", "sum-up"])
def test_a_large_layout_meets_every_kind_of_constraint(rounding):
    sites, field = (paroed.Grid([[0, 1], [0, 1]], [n, n]) for n in (70, 6))
    problem = paroed.Problem(
        paroed.Kernel("gravity", sites, field, {"depth": 0.6}),
        40,
        required=[2000],
        forbidden=range(70),
        costs=np.linspace(0.5, 1.5, 4900),
        min_spacing=0.08,
        regions=[
            paroed.Region([[0.7, 1], [0, 0.5]], min=9),
            paroed.Region([[0, 0.4], [0, 1]], max=7),
        ],
        rounding=rounding,
    )
    result = paroed.solve(problem)
    assert Dense(problem).feasible(result.selected)
    assert pdist(coordinates(sites)[result.selected]).min() >= 0.08
    assert 38.5 < result.design.cost <= 40
    assert result.lower_bound < result.design.objective


@pytest.mark.parametrize("depth", [1, 3])
def test_no_single_swap_improves_the_layout(depth):
    rows = np.random.default_rng(1).standard_normal((60, depth, 9))
    problem = paroed.Problem(paroed.Matrix(rows), 12, solver=paroed.Solver(max_nodes=0))
    result, dense = paroed.solve(problem), Dense(problem)
    chosen = set(result.selected.tolist())
    for out, into in itertools.product(chosen, set(range(60)) - chosen):
        swapped = dense.objective(dense.layout(list(chosen - {out} | {into})))
        assert swapped > result.design.objective - 1e-8 * result.scale
    assert not result.design.proven_optimal


@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize("seed", range(4))
def test_few_sensors_are_never_worse_than_the_greedy_tools(seed, criterion):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((25, 12)) * 0.8 ** np.arange(12) @ rng.standard_normal((12, 130))
    problem = paroed.Problem(paroed.Snapshots(values), 5, criterion=criterion, noise=0.05)
    dense = Dense(problem)
    modes = np.linalg.svd(values - values.mean(axis=0))[2][:5]
    rivals = dense.greedy(5), linalg.qr(modes, pivoting=True)[2][:5]
    best = min(dense.objective(dense.layout(sites)) for sites in rivals)
    assert paroed.solve(problem).design.objective <= best + 1e-9
