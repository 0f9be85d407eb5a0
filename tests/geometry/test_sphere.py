"""Longitude and latitude."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from support.dense import arcs

from paroed import Grid, InputError, Points
from paroed.geometry import sphere


def test_chords_rank_pairs_as_great_circles_do():
    points = np.random.default_rng(0).uniform([-180, -90], [360, 90], (20, 2))
    chords = cdist(*[sphere.cartesian(points)] * 2)
    assert np.vectorize(sphere.arc)(chords) == pytest.approx(arcs(points, points), abs=1e-7)
    assert np.vectorize(sphere.chord)(arcs(points, points)) == pytest.approx(chords, abs=1e-7)
    assert sphere.chord(30_000) > 2 * sphere.EARTH_RADIUS


def test_one_place_has_one_position():
    first, second = np.array([[-170.5, 10], [0, 90]]), np.array([[189.5, 10], [77, 90]])
    assert (sphere.cartesian(first) == sphere.cartesian(second)).all()


@pytest.mark.parametrize("ends", [[175, -175], [175, 185], [-185, -175]])
def test_a_box_may_cross_the_date_line(ends):
    points = np.array([[175, 0], [-175, 0], [185, 0], [-180, 0], [174, 0], [0, 0], [0, 90]])
    marks = sphere.in_box(points, [ends, [-5, 90]])
    assert marks.tolist() == [True, True, True, True, False, False, True]


def test_a_grid_may_cross_either_seam():
    for ends, midpoints in ([170, -170], [175, 185]), ([350, 10], [-5, 5]):
        assert Grid([ends, [0, 1]], [2, 1], True).midpoints(0).tolist() == midpoints


@pytest.mark.parametrize(
    "names", [("lat", "lon"), ("Latitude (deg)", "Longitude (deg)"), ("siteLat", "site_lng")]
)
def test_longitude_comes_first_whatever_the_columns_order(names):
    points = Points([[10.0, 100.0], [20.0, 110.0]], names, geographic=True)
    assert points.at(np.arange(2)).tolist() == [[100, 10], [110, 20]]
    assert points.names == names[::-1]


def test_words_that_only_begin_alike_are_no_coordinates():
    assert sphere.named_axes(["along", "lateral"]) is None


def test_a_box_past_a_pole_is_refused():
    with pytest.raises(InputError, match="past a pole"):
        Grid([[30, 40], [100, 120]], [2, 2], True)


def test_a_tables_index_names_its_points():
    table = pd.DataFrame({"lat": [10.0, 20], "lon": [100.0, 110]}, index=["Ash", "Elm"])
    assert Points(table, geographic=True).columns["name"].tolist() == ["Ash", "Elm"]
    assert Points(table.reset_index(drop=True)).columns == {}
