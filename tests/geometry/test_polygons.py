"""Polygons on a plane and on the Earth."""

import pickle

import numpy as np
import pytest
import shapely
from support.dense import in_polygons
from support.random_places import blob

from paroed import InputError, Polygons

SQUARE, HOLE = [[0, 0], [4, 0], [4, 4], [0, 4]], [[1, 1], [2, 1], [2, 2], [1, 2]]
HOLED = {"type": "Polygon", "coordinates": [SQUARE, HOLE]}
POINT = {"type": "Feature", "geometry": {"type": "Point", "coordinates": [9, 9]}}


def contains(shape, points, geographic=False):
    return Polygons(shape).contains(np.array(points, float), geographic).tolist()


@pytest.mark.parametrize(
    "shape",
    [
        HOLED,
        {"type": "MultiPolygon", "coordinates": [[SQUARE, HOLE]]},
        {"type": "FeatureCollection", "features": [POINT, {"type": "Feature", "geometry": HOLED}]},
        shapely.Polygon(SQUARE, [HOLE]),
        [shapely.Polygon(SQUARE, [HOLE])],
        pickle.loads(pickle.dumps(Polygons(HOLED))),
    ],
)
def test_every_form_keeps_its_hole_and_its_edges(shape):
    points = [[3, 3], [1.5, 1.5], [1, 1.5], [4, 2], [4.001, 2], [9, 9]]
    assert contains(shape, points) == [True, False, True, True, False, False]


def test_round_off_does_not_push_a_point_off_a_slanted_edge():
    along = np.linspace(0, 1, 101)
    assert all(contains([[0, 0], [1, 0], [0, 0.7]], np.c_[along, 0.7 * (1 - along)]))


def test_an_island_in_a_hole_is_inside():
    island = [[1.4, 1.4], [1.6, 1.4], [1.5, 1.6]]
    assert contains([HOLED, island], [[1.5, 1.5], [1.2, 1.2]]) == [True, False]


@pytest.mark.parametrize("centre", [0, 180])
@pytest.mark.parametrize("west", [-180, 0])
def test_either_convention_of_longitude_agrees_with_counting_crossings(centre, west):
    rng = np.random.default_rng(0)
    rings = [blob(rng, [centre, 40], radius) for radius in (20, 5)]
    written = [np.c_[(ring[:, 0] - west) % 360 + west, ring[:, 1]] for ring in rings]
    area = Polygons({"type": "Polygon", "coordinates": written})
    points = rng.uniform(-25, 25, (500, 2)) + np.array([centre, 40])
    expected = in_polygons(points, Polygons({"type": "Polygon", "coordinates": rings}))
    assert 100 < expected.sum() < 400
    for shift in (0, -360):
        assert (area.contains(np.add(points, [shift, 0]), True) == expected).all()


@pytest.mark.parametrize(
    "cap",
    [
        [[0, -70], [120, -70], [-120, -70]],
        [[-180, -70], [-60, -70], [60, -70], [180, -70]],
        [[-180, -70], [180, -70], [180, -90], [-180, -90]],
    ],
)
def test_a_ring_round_the_earth_encloses_the_nearer_pole(cap):
    points = [[10, -80], [180, -71], [250, -90], [10, -60], [0, 90]]
    assert contains(cap, points, True) == [True, True, True, False, False]
    assert not any("crosses" in doubt for doubt in Polygons(cap).doubts(True))


def test_doubtful_corners_are_named():
    assert "crosses itself" in Polygons([[0, 0], [1, 1], [1, 0], [0, 1]]).doubts()[0]
    wide = Polygons([[-100, 0], [100, 0], [100, 10], [-100, 10]])
    assert "200 degrees of longitude" in wide.doubts(True)[0]
    assert wide.doubts() == []


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ([[0, 1], [0, 1]], "3 or more different corners"),
        ([[0, 0], [1, 1], [2, 2]], "encloses no area"),
        ([[0, 0], [1, np.nan], [2, 0]], "nan at row 1"),
        (POINT, "holds no polygon"),
        ({"type": "Polygon"}, "no list of coordinates"),
        (7, "must be a list of corners"),
        ([[5e5, 4e6], [6e5, 4e6], [6e5, 5e6]], "not longitude and latitude"),
    ],
)
def test_what_is_no_area_is_refused(shape, message):
    with pytest.raises(InputError, match=message):
        contains(shape, [[0, 0]], True)
