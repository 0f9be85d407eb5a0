"""Tables from the field give the layouts that were worked out for them, and advice is right."""

import itertools
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import paroed
from paroed import InputError

TABLES = Path(__file__).parents[1] / "fixtures" / "tables"


def load(name, *settings):
    return paroed.load_problem(TABLES / f"{name}.toml", settings)


def answer(problem):
    result = paroed.solve(problem)
    return result.selected.tolist(), pytest.approx(result.design.objective, rel=2e-5)


def advice(message):
    """Return the setting that a message shows."""
    return re.search(r"\w+\.\w+ = (\{.*\}|\[.*\])", str(message).partition(". Note")[0])[0]


def follow(name, message):
    setting = advice(message).replace('path = "', f'path = "{TABLES}/')
    return load(name, setting.replace(" = ", "=", 1))


@pytest.mark.parametrize(
    ("name", "sites", "objective", "warned"),
    [
        ("latitude-first", [6, 7], 7.380638, False),
        ("wkt-points", [0, 10], 7.919630, False),
        ("xcoord-blank-column", [0, 10], 7.666364, False),
        ("geoeas", [1, 10], 7.898667, False),
        ("currency", [0, 2, 6], 4.365998, False),
        ("stations-repeated", [4, 6], 3.594831, True),
        ("probes", [4, 5], 0.00044970, True),
        ("rdb-sites", [0, 1], 117.920222, True),
        ("fixed-width", [4, 5], 8.303264, True),
        ("one-parameter", [1, 3], 77.816138, True),
    ],
)
def test_the_layout_is_right_and_the_option_in_a_warning_settles_it(name, sites, objective, warned):
    problem = load(name)
    assert answer(problem) == (sites, objective)
    assert len(problem.warnings) == warned
    if warned:
        settled = follow(name, problem.warnings[0])
        assert (answer(settled), settled.warnings) == ((sites, objective), ())


def test_unnamed_positions_are_a_guess_that_columns_settles():
    [warning] = load("id-no-header").warnings
    assert "column 0, 1, 2" in warning
    assert "sites.columns" in warning
    settled = load("id-no-header", "sites.columns=[1, 2]")
    assert (answer(settled), settled.warnings) == (([5, 9], 7.699670), ())


def test_a_third_axis_is_a_guess_and_keeps_its_meaning():
    problem = load("value-as-axis")
    assert problem.model.sites.dimension == 3
    assert "x, y, z" in problem.warnings[0]
    assert answer(follow("value-as-axis", problem.warnings[0])) == ([8, 9], 7.959578)
    assert load("value-as-axis", 'sites.columns=["x", "y", "z"]').warnings == ()


def test_a_standard_deviation_is_not_taken_for_a_variance():
    with pytest.raises(InputError, match=r"give it as noise\.standard_deviation"):
        load("noise-as-sd")
    problem = load("noise-as-sd", f"noise.standard_deviation={TABLES / 'noise-as-sd.csv'}")
    assert answer(problem) == ([0, 8, 9], 0.058583)


def test_non_detects_are_named_and_can_be_counted():
    with pytest.raises(InputError, match="non-detect") as refusal:
        load("non-detects")
    assert "fill_value" not in str(refusal.value)
    assert answer(follow("non-detects", refusal.value)) == ([3, 5], 16.408325)


def test_the_advice_on_mixed_quantities_keeps_one():
    with pytest.raises(InputError, match="mixes no2") as refusal:
        load("one-parameter", f"model.file={TABLES / 'one-parameter.csv'}")
    assert answer(follow("one-parameter", refusal.value)) == ([1, 3], 77.816138)


def test_advice_keeps_the_options_that_were_given(tmp_path):
    """Each refusal is followed in turn, by pasting what it shows."""
    (tmp_path / "a.csv").write_text(
        "date,p,q\n2024-01-01,<1,Ice\n2024-01-02,Eqp,2\n2024-01-03,3,4\n"
    )
    text, file = '[model]\nkind = "snapshots"\nfile = {}\n[design]\nbudget = 1\n', '"a.csv"'
    for _ in range(3):
        (tmp_path / "a.toml").write_text(text.format(file))
        with pytest.raises(InputError) as refusal:
            paroed.load_problem(tmp_path / "a.toml")
        file = advice(refusal.value).partition(" = ")[2]
    assert tomllib.loads(f"a = {file}")["a"]["fill_value"] == ["Ice", "Eqp"]
    (tmp_path / "a.toml").write_text(text.format(file))
    values = paroed.load_problem(tmp_path / "a.toml").model.values[:]
    np.testing.assert_array_equal(values, [[0.5, np.nan], [np.nan, 2], [3, 4]])


def kriging(folder, sites, more=""):
    sites.to_csv(folder / "sites.csv", index=False)
    (folder / "p.toml").write_text(
        '[model]\nkind = "kriging"\n[prior]\nkernel = "exponential"\nlength = 9\n'
        f'[sites]\nfile = "sites.csv"\n{more}\n'
    )
    return paroed.load_problem(folder / "p.toml")


EAST, NORTH = np.random.default_rng(3).uniform(0, [[30], [60]], (2, 14)).round(2)
NAMES = [f"W{at}" for at in range(14)]
STRIP = "within = [[0, 0], [30, 0], [30, 25], [0, 25]]"


@pytest.mark.parametrize("within", ["", STRIP], ids=["anywhere", "polygon"])
@pytest.mark.parametrize(
    ("east", "north", "said"),
    [
        ("x", "y", ""),
        ("XCoord", "YCoord", ""),
        ("UTM_Easting (m)", "UTM_Northing (m)", ""),
        ("Longitud", "Latitud", 'coordinates = "plane"'),
        ("dec_long_va", "dec_lat_va", 'coordinates = "geographic"'),
        ("X_deg", "Y_deg", 'coordinates = "geographic"'),
    ],
)
def test_any_order_of_columns_chooses_the_same_places(east, north, said, within, tmp_path):
    table = pd.DataFrame({"well": NAMES, east: EAST, north: NORTH})
    geographic = "geographic" in said
    model = paroed.Kriging(paroed.Points(np.c_[EAST, NORTH], geographic=geographic))
    forbidden = np.flatnonzero(NORTH > 25) if within else ()
    prior = paroed.PriorKernel("exponential", 900 if geographic else 9)
    expected = answer(paroed.Problem(model, 2, prior=prior, forbidden=forbidden))
    for order in itertools.permutations(table):
        kriging(tmp_path, table[list(order)], f"{said}\n[design]\nbudget = 2\n{within}")
        problem = paroed.load_problem(tmp_path / "p.toml", [f"prior.length={prior.length}"])
        result = paroed.solve(problem)
        assert (result.selected.tolist(), result.design.objective) == expected, order


@pytest.mark.parametrize("shape", ["long", "by site", "matrix"])
def test_positions_beside_data_keep_their_roles_in_any_order(shape):
    table = pd.DataFrame({"site": NAMES, "lon": EAST, "lat": NORTH})
    days = ["2024-01-01", "2024-01-02", "2024-01-03"]
    data = table.assign(**{day: EAST / (at + 2) for at, day in enumerate(days)})
    if shape == "long":
        data = data.melt(list(table), var_name="date")
    rest = [title for title in data if title not in table]
    for order in itertools.permutations(table):
        read = paroed.read(data[[*order, *rest]], "matrix" if shape == "matrix" else "snapshots")
        assert read.sites.roles == ("longitude", "latitude")
        np.testing.assert_array_equal(read.sites.coordinates[:], np.c_[EAST, NORTH])


def test_a_field_follows_the_axes_and_the_unit_of_the_sites(tmp_path):
    field = pd.DataFrame({"YCoord (m)": NORTH * 1000, "XCoord (m)": EAST * 1000 + 500})
    field.to_csv(tmp_path / "field.csv", index=False)
    sites = pd.DataFrame({"XCoord (km)": EAST, "YCoord (km)": NORTH})
    problem = kriging(tmp_path, sites, '[field]\nfile = "field.csv"\n[design]\nbudget = 2')
    np.testing.assert_allclose(problem.model.field.coordinates[:], np.c_[EAST + 0.5, NORTH])
    assert problem.model.field.names == ("XCoord (km)", "YCoord (km)")
    assert "converted from m to km" in problem.warnings[0]


def test_two_instruments_at_one_station_stay_two_sites(tmp_path):
    sites = pd.DataFrame({"station": ["A", "A", "B"], "x": [0, 0, 1], "y": 0, "cost": [1, 2, 1]})
    problem = kriging(tmp_path, sites, '[design]\nbudget = 2\ncosts = "cost"')
    assert problem.model.site_count == 3
    assert "'station' and the positions repeat" in problem.warnings[0]


def test_a_column_of_a_station_that_repeats_is_taken_once(tmp_path):
    sites = pd.DataFrame({"station": list("AABB"), "x": [0, 0, 1, 1], "y": 0, "cost": [1, 1, 3, 3]})
    sites["date"] = ["2024-01-01", "2024-01-02"] * 2
    problem = kriging(tmp_path, sites, '[design]\nbudget = 2\ncosts = "cost"')
    assert problem.costs[:].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("key", "title", "refused"),
    [
        ("variance", "SD (m)", True),
        ("variance", "noise_sigma", True),
        ("variance", "StdDev", True),
        ("variance", "sigma^2", False),
        ("variance", "sd_squared", False),
        ("standard_deviation", "Variance", True),
        ("standard_deviation", "sigma²", True),
        ("standard_deviation", "sigma", False),
    ],
)
def test_a_title_may_not_contradict_its_key(key, title, refused, tmp_path):
    sites = pd.DataFrame({"x": EAST, "y": NORTH, title: 0.5})
    more = f'[design]\nbudget = 2\n[noise]\n{key} = "{title}"'
    if refused:
        with pytest.raises(InputError, match="give it as noise"):
            kriging(tmp_path, sites, more)
    else:
        assert kriging(tmp_path, sites, more).noise[0] == (0.5 if key == "variance" else 0.25)


def test_a_box_follows_the_files_order_of_axes_and_says_so(tmp_path):
    sites = pd.DataFrame({"YCoord": NORTH, "XCoord": EAST})
    more = "[design]\nbudget = 2\nregions = [{ box = [[0, 25], [0, 60]], min = 2 }]"
    problem = kriging(tmp_path, sites, more)
    assert (NORTH[paroed.solve(problem).selected] <= 25).all()
    assert advice(problem.warnings[0]) == 'sites.columns = ["XCoord", "YCoord"]'
