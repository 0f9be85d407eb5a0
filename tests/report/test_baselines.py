"""Evenly spaced and random layouts."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import paroed
from paroed.report.baselines import Baselines, evenly_spaced

ROWS = np.random.default_rng(0).standard_normal((10, 3))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_even_spacing_on_a_grid_is_a_lattice(dimension):
    places = paroed.Grid([(0, 9)] * dimension, [9] * dimension).at(np.arange(9**dimension))
    lattice = set(itertools.product([1.5, 4.5, 7.5], repeat=dimension))
    assert set(map(tuple, places[evenly_spaced(places, 3**dimension)])) == lattice


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_even_spacing_gives_any_count_among_repeated_places(dimension):
    places = np.random.default_rng(0).integers(0, 3, (40, dimension)).astype(float)
    for count in range(1, 41):
        assert len(set(evenly_spaced(places, count))) == count


def test_plain_layouts_keep_to_costs_and_fixed_sites():
    costs = np.linspace(0.5, 3, 10)
    plain = Baselines(
        paroed.Problem(paroed.Matrix(ROWS), 8, costs=costs, required=[9], forbidden=[0, 1])
    )
    for sites in [plain.even(8), *(plain.random(8, seed) for seed in range(20))]:
        assert 8 - costs.max() < costs[sites].sum() <= 8
        assert 9 in sites and not {0, 1} & set(sites)
    assert costs @ plain.equal_weights(8) == pytest.approx(8)


def test_plain_layouts_avoid_sites_without_data():
    history = ROWS.T.copy()
    history[0, :5] = np.nan
    plain = Baselines(paroed.Problem(paroed.Snapshots(history, missing="drop-sites"), 5))
    assert plain.even(5).tolist() == plain.random(5, 0).tolist() == [5, 6, 7, 8, 9]


def test_plain_layouts_keep_to_regions_spacing_and_the_study_area():
    grid = paroed.Grid([(0, 10)] * 2, (10, 10))
    regions = [paroed.Region(box=[(0, 3), (0, 10)], max=1), paroed.Region(sites=[90, 91], min=1)]
    given = {"regions": regions, "min_spacing": 1.5, "within": [[0, 0], [10, 0], [10, 8], [0, 8]]}
    plain = Baselines(paroed.Problem(paroed.Matrix(np.ones((100, 1)), sites=grid), 6, **given))
    for sites in [plain.even(6), *(plain.random(6, seed) for seed in range(10))]:
        places = grid.at(sites)
        assert len(sites) == 6 and {90, 91} & set(sites) and pdist(places).min() >= 1.5
        assert (places[:, 0] < 3).sum() <= 1 and places[:, 1].max() < 8
