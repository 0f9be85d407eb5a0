"""Sweeps that were stored without coordinate systems keep the points that those do not change."""

import numpy as np
import pytest

import paroed

PLACES = np.arange(12.0).reshape(6, 2)
ROWS = np.random.default_rng(0).normal(size=(6, 2))
CORNERS = [[[-1, -1], [8, -1], [8, 8], [-1, 8], [-1, -1]]]
AREA = {"type": "Polygon", "coordinates": CORNERS}
IN_UTM = AREA | {"crs": {"type": "name", "properties": {"name": "EPSG:32633"}}}


def solved(folder, within, **options):
    sites = paroed.Points(PLACES, ("p", "q"), **options)
    problem, ended = paroed.Problem(paroed.Matrix(ROWS, sites=sites), 2, within=within), []
    paroed.run_points(problem, folder, [{"design.budget": 1}], progress=lambda *_: ended.append(1))
    return len(ended)


@pytest.mark.parametrize(
    ("within", "options", "again"),
    [
        (None, {"crs": "EPSG:32633"}, 0),
        (None, {"roles": ("y", "x")}, 0),
        (IN_UTM, {"crs": "EPSG:32633"}, 0),
        (IN_UTM, {}, 0),
        (AREA, {"roles": ("y", "x")}, 1),
    ],
)
def test_points_are_kept_unless_the_systems_matter(tmp_path, within, options, again):
    assert solved(tmp_path, within and AREA) == 1  # This is what release 2 stored.
    assert solved(tmp_path, within, **options) == again
    assert solved(tmp_path, within, **options) == 0
