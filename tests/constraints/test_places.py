"""Spacing, regions and study areas, on the Earth too."""

import numpy as np
import pytest
from support.random_places import contradictions, on_earth

from paroed import (
    Goal,
    Grid,
    InputError,
    Kernel,
    Matrix,
    Points,
    Problem,
    Region,
    load_result,
    solve,
)

ROWS, PLACES = [[3, 0], [0, 2.9], [0, 1]], [[179.5, 0], [-179.5, 0], [170, 0]]
DATE_LINE = Matrix(ROWS, sites=Points(PLACES, geographic=True))
FAR = [[0, 0], [1, 0], [0, 1]]


@pytest.mark.parametrize(("spacing", "sites"), [(200, [0, 2]), (111.2, [0, 2]), (111.19, [0, 1])])
def test_spacing_is_along_great_circles(spacing, sites):
    result = solve(Problem(DATE_LINE, 2, min_spacing=spacing))
    assert result.selected.tolist() == sites
    assert sites == [0, 1] or result.design.objective == pytest.approx(0.6)


@pytest.mark.parametrize(
    "area",
    [
        {"box": [[175, -175], [-5, 5]]},
        {"box": [[175, 185], [-5, 5]]},
        {"polygon": [[175, -5], [-175, -5], [-175, 5], [175, 5]]},
    ],
)
def test_a_region_may_cross_the_date_line(area):
    assert solve(Problem(DATE_LINE, 2, regions=[Region(**area, max=1)])).selected.tolist() == [0, 2]


def test_sites_across_a_pole_are_close():
    model = Matrix(ROWS, sites=Points([[0, 89.5], [180, 89.5], [0, 80]], geographic=True))
    assert solve(Problem(model, 2, min_spacing=112)).selected.tolist() == [0, 2]


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_agree_with_enumeration(seed):
    assert contradictions(on_earth(seed)) == []


def test_sum_up_rounding_does_not_depend_on_the_convention():
    rng = np.random.default_rng(0)
    east, north = rng.uniform([170, -10], [190, 10], (300, 2)).T
    rows, layouts = np.tile(rng.standard_normal((3, 3)), (100, 1)), []
    for longitudes in (east, east - 360 * (east > 180)):
        model = Matrix(rows, sites=Points(np.c_[longitudes, north], geographic=True))
        layouts.append(solve(Problem(model, 30, rounding="sum-up")).selected.tolist())
    assert layouts[0] == layouts[1]


def test_a_function_gets_degrees_as_they_were_given():
    seen = []

    def function(x, y):
        seen.extend(x.tolist())
        return np.ones((len(x), len(y)))

    field = Grid([[179, 181], [59, 61]], [1, 1], geographic=True)
    result = solve(Problem(Kernel(function, DATE_LINE.sites, field), 1))
    assert all(place in seen for place in PLACES)
    assert result.design.objective == pytest.approx(1 / (1 + (222.39016**2 / 2) ** 2))


def test_a_region_that_holds_no_site_is_warned_of():
    (warning,) = solve(Problem(DATE_LINE, 2, regions=[Region([[0, 9], [0, 1]], max=0)])).warnings
    assert "[[0.0, 9.0], [0.0, 1.0]] holds no site" in warning
    assert "[[-179.5, 179.5], [0, 0]]" in warning


@pytest.mark.parametrize(
    ("settings", "geographic", "warned"),
    [
        ({"min_spacing": 1}, None, True),
        ({"regions": [Region([[170, 180], [0, 1]], max=1)]}, None, True),
        ({}, None, False),
        ({"min_spacing": 1}, False, False),
        ({"min_spacing": 1}, True, False),
    ],
)
def test_longitude_and_latitude_taken_as_a_plane_are_warned_of(settings, geographic, warned):
    model = Matrix(ROWS, sites=Points(PLACES, ["lon", "lat"], geographic=geographic))
    warnings = solve(Problem(model, 2, **settings)).warnings
    assert ['sites.coordinates = "geographic"' in text for text in warnings] == [True] * warned


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"within": FAR}, "design.within, which spans .* holds no site; the sites span"),
        ({"regions": [Region(polygon=FAR, min=1)]}, r"min = 1, but .*polygon.* holds no site"),
        ({"required": [0, 1], "min_spacing": 200}, "111.195 km apart"),
        ({"required": [2], "within": [[175, -5], [185, -5], [180, 5]]}, "outside design.within"),
        ({"goal": Goal(box=[[0, 1], [0, 1]])}, "holds none of the unknowns; they span"),
        ({"regions": [Region([[0, 10], [100, 120]], max=1)]}, r"\[south, north\]"),
    ],
)
def test_places_that_cannot_be_meant_are_refused(settings, message):
    model = Matrix(np.eye(3), sites=DATE_LINE.sites, field=DATE_LINE.sites)
    with pytest.raises(InputError, match=message):
        solve(Problem(model, 2, **settings))


def test_latitude_first_with_no_names_is_refused_where_it_shows():
    model = Matrix(ROWS, sites=Points(np.fliplr(PLACES), geographic=True))
    with pytest.raises(InputError, match="longitude and then latitude"):
        solve(Problem(model, 2, min_spacing=1))


@pytest.mark.parametrize("seed", [1, 2, 5])
def test_a_saved_result_keeps_its_geography(seed, tmp_path):
    result = solve(on_earth(seed))
    result.save(tmp_path / "result")
    again = solve(load_result(tmp_path / "result").problem)
    assert again.selected.tolist() == result.selected.tolist()
    assert again.design.objective == pytest.approx(result.design.objective)
