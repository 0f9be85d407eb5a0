"""Lists of sites and their readings, by number or by name."""

import numpy as np
import pytest
from support.histories import DAYS, NAMES, VALUES, by_site, long, spelled, wide

from paroed import InputError
from paroed.readers.layouts import read_measurements, read_sites
from paroed.store.writing import csv_bytes


@pytest.mark.parametrize(
    ("content", "sites"),
    [
        ("3\n5\n3\n", [3, 5, 3]),
        ("3 5 7\n", [3, 5, 7]),
        ("chosen\n3\n5\n", [3, 5]),
        ("site x y\n3 1.5 2\n4 1 1\n", [3, 4]),
        ("site,x,y\r\n", []),
        ("Gate 7 East\n", ["Gate 7 East"]),
        ("Sensor 1\nSensor 2\n", ["Sensor 1", "Sensor 2"]),
        ("Pond\nWell\nGate\n", ["Pond", "Well", "Gate"]),
        ("name\nWell 12, North\nTotal\n", ["Well 12, North", "Total"]),
        ("Alder,Birch\n", ["Alder", "Birch"]),
        ("node\n10\n21\n", ["10", "21"]),
        ("site\n007\n010\n", ["007", "010"]),
        ("A2\n10\n", ["A2", "10"]),
        ("site,order,loss_if_removed,gain_if_added\n0,1,.9,\n2,2,.5,\n1,,,.1\n", [0, 2]),
    ],
)
def test_lists_of_sites(content, sites, saved):
    assert read_sites(saved(content)).values.tolist() == sites


@pytest.mark.parametrize(
    "name", ["=A1", "-3 m", "Mean", "a;b;c;d", "1 2 3 4", 'a "b", c', "# 4", "m", "é\nx"]
)
def test_any_name_that_paroed_writes_is_read_back(name, saved):
    layout = read_sites(
        saved(csv_bytes([["site", "x", "name"], [1, 0.5, name], [4, 1.5, f"{name}2"]]))
    )
    assert (layout.values.tolist(), spelled(layout.row_names)) == ([1, 4], [name, f"{name}2"])


@pytest.mark.parametrize(
    ("content", "message"),
    [("site\n1.5\n", "1.5"), ("site\n-1\n", "from 0"), ("a,b\n1,2\n3,4\n", "no column 'site'")],
)
def test_bad_lists_are_refused(content, message, saved):
    with pytest.raises(InputError, match=message):
        read_sites(saved(content))


def test_readings_may_be_written_into_selected_csv(saved):
    readings = read_measurements(
        saved("name,Site,x,early,late\nb,4,0.5,1.5,\na,2,0.25,3,4\n"), ["x", "name"]
    )
    assert (readings.sites.tolist(), spelled(readings.site_names)) == ([4, 2], ["b", "a"])
    np.testing.assert_array_equal(readings.values, [[[1.5, np.nan], [3, 4]]])
    assert readings.times is None


@pytest.mark.parametrize(
    ("content", "sites"),
    [
        (wide(), NAMES),
        (wide(names="0357"), [0, 3, 5, 7]),
        (by_site(), NAMES),
        (long("date,well,head", lambda t, s, v: [DAYS[t], NAMES[s], v], False), NAMES),
        (long("time,site,value", lambda t, s, v: [DAYS[t], 2 * s, v]), [0, 2, 4, 6]),
    ],
)
def test_readings_of_many_times_come_in_any_shape(content, sites, saved):
    readings = read_measurements(saved(content))
    np.testing.assert_array_equal(readings.values, VALUES[:, :, None])
    assert (readings.sites.tolist(), spelled(readings.times)) == (sites, DAYS)


def test_columns_headed_by_times_are_one_set_where_a_site_has_that_many_rows(saved):
    readings = read_measurements(saved(by_site()), rows=8)
    np.testing.assert_array_equal(readings.values, VALUES.T[None])


def test_numbers_in_a_header_are_names_where_the_model_has_them(saved):
    nodes = np.array(["10", "11", "21", "32"], object)
    assert read_measurements(saved(wide(names=nodes)), names=nodes).sites.tolist() == list(nodes)
