"""A history gives the same values and names in every shape, or a refusal with a remedy."""

import numpy as np
import pytest
from support.histories import DAYS, NAMES, VALUES, below_header, by_site, long, spelled, wide

from paroed import InputError
from paroed.parallel import Team
from paroed.readers import pieces
from paroed.readers.snapshots import read_snapshots

NODES = ["10", "11", "21", "32"]
TOA5 = '"TOA5","Field","CR1000","1234","Std.32","CPU:a.CR1","567","Hourly"\n' + below_header(
    wide(["TIMESTAMP", "RECORD", "BattV_Min"], lambda t: [f"{DAYS[t]} 06:00", t + 5, 12.5]),
    '"TS","RN","Volts","Deg C","Deg C","Deg C","Deg C"\n"","","Min","Avg","Avg","Avg","Avg"\n',
)
BUOY = below_header(
    wide(["#YY", "MM", "DD", "hh", "mm"], lambda t: [2024, "05", "01", f"0{t}", 50], between=" "),
    "#yr mo dy hr mn m m m m\n",
)
GAUGES = "# Survey\n" + below_header(
    wide(["agency_cd", "datetime"], lambda t: ["USGS", DAYS[t]], between="\t"),
    "5s\t20d\t14n\t14n\t14n\t14n\n",
)
AIR = long(
    "State Code,County Code,Site Num,POC,Latitude,Longitude,Parameter Name,Date Local,Time Local,"
    "Sample Measurement,MDL,Date of Last Change",
    lambda t, s, v: [
        6,
        s // 2,
        s % 2,
        1,
        30.5 + s,
        -100.5,
        "Ozone",
        DAYS[t],
        "00:00",
        v,
        5,
        DAYS[s],
    ],
    by_time=False,
)
MEANS = np.c_[VALUES, VALUES.mean(axis=1).round(1)]

# The table, the sites' names, and what a warning must mention
READ = {
    "logger": (TOA5, NAMES, "'RECORD', 'BattV_Min'"),
    "buoy": (BUOY, NAMES, "'hh', 'mm'"),
    "gauges": (GAUGES, NAMES, "'datetime'"),
    "counter titled #": (
        wide(["#", "Date Time"], lambda t: [t + 1, f"5/{t + 1}/24 1:00 PM"]),
        NAMES,
        "'#'",
    ),
    "letters for a date": (wide("YMD", lambda t: [24, 5, t + 1]), NAMES, "'Y', 'M', 'D'"),
    "date in any language": (wide(["Rok", "Mies", "Dz"], lambda t: [2024, 5, t + 1]), NAMES, "Dz"),
    "bare date": (wide(None, lambda t: [2024, 5, 1, t], between=" "), None, "0, 1, 2, 3"),
    "bare date, day first": (wide(None, lambda t: [t + 1, 5, 2024]), None, "0, 1, 2"),
    "bare day of the year": (wide(None, lambda t: [2024, 100 + t]), None, "0, 1"),
    "bare seconds": (wide(None, lambda t: [3600 * t]), None, "column 0"),
    "uneven seconds": (wide(["clock"], lambda t: [1700000000 + 60 * t * t]), NAMES, "clock"),
    "elapsed": (wide(["Elapsed (h)"], lambda t: [t * t / 10]), NAMES, "Elapsed"),
    "minute last": (
        wide(names=[*NAMES, "Minute"], values=np.c_[VALUES, np.arange(8) % 4 * 15]),
        NAMES,
        "Minute",
    ),
    "flag": (wide(names=[*NAMES, "Dale_QC"], values=np.c_[VALUES, np.arange(8) % 2]), NAMES, "_QC"),
    "column of means": (wide(names=[*NAMES, "Mean"], values=MEANS), NAMES, "'Mean'"),
    "facts and remarks": (
        below_header(wide(), "Latitude,1.5,2,3,4\nType,a,b,b,a\n")
        + "25%,1,2,3,4\nSource: EPA 2024\n",
        NAMES,
        "'Latitude' (line 2), 'Type' (line 3), '25%' (line 12), 'Source: EPA 2024'",
    ),
    "facts above the header": ("Lat,1.5,2,3,4\n" + wide(), NAMES, "line 1"),
    "means under years": (wide(["Year"], lambda t: [1990 + t]) + "N,8,8,8,8\n", NAMES, "'N'"),
    "means under runs": (
        wide(["run"], lambda t: [f"r{t}"]) + "Average,1,2,3,4\n",
        NAMES,
        "Average",
    ),
    "units": (below_header(wide(), ",ppb,ppb,ppb,ppb\n"), NAMES, "units"),
    "no units": (below_header(wide(), ",-,-,-,-\n"), NAMES, "units"),
    "two files in one": (
        wide().replace(DAYS[4], f"date,{','.join(NAMES)}\n{DAYS[4]}"),
        NAMES,
        "line 6",
    ),
    "nodes over units": (
        below_header(wide(["Time"], lambda t: [60 * t], NODES), "s,m,m,m,m\n"),
        NODES,
        "header",
    ),
    "nodes and a lake": (
        wide([""], lambda t: [3600 * t], ["10", "11", "9", "Lake"]),
        ["10", "11", "9", "Lake"],
        "header",
    ),
    "identifiers alone": (
        wide([], lambda t: [], ["5101", "5108", "5115", "5122"]),
        ["5101", "5108", "5115", "5122"],
        "header",
    ),
    "positions as names": (
        wide([""], lambda t: [t / 10], ["0.5", "1.0", "1.5", "2.0"]),
        ["0.5", "1.0", "1.5", "2.0"],
        "header",
    ),
    "ensemble": (wide(["scenario", "date"], lambda t: ["ab"[t // 4], DAYS[t % 4]]), NAMES, "date"),
    "by site, with a mean": (by_site() + "Mean,1,2,3,4,5,6,7,8\n", NAMES, "'Mean'"),
    "by site and year": (by_site(["Pozo"], times=range(2010, 2018)), NAMES, "transpose"),
    "by site, from R": (
        by_site(['""'], times=[f"X2024.05.0{t + 1}" for t in range(8)]),
        NAMES,
        "transpose",
    ),
    "by site and step": (by_site(times=[f"t{t}" for t in range(8)]), NAMES, "transpose"),
    "by number": (by_site(["Station ID"], lambda s: [NODES[s]]), NODES, "transpose"),
    "long, by site": (
        long("site,time,o3", lambda t, s, v: [NAMES[s], DAYS[t], v], False),
        NAMES,
        "long",
    ),
    "long, bare": (long("", lambda t, s, v: [NAMES[s], DAYS[t], v]), NAMES, "long"),
    "long, any titles": (
        long("Wann,Wo,Was", lambda t, s, v: [DAYS[t], NODES[s], v]),
        NODES,
        "long",
    ),
    "long, in seconds": (
        long("node,t,head", lambda t, s, v: [NODES[s], t / 2, v], False),
        NODES,
        "long",
    ),
    "long, in steps": (
        long("step,sensor,v", lambda t, s, v: [t, NAMES[s], v], False),
        NAMES,
        "long",
    ),
    "long, in time zones": (
        long("time,site,v", lambda t, s, v: [f"{DAYS[t]}T0{s}:00+0{s}:00", NAMES[s], v]),
        NAMES,
        "long",
    ),
    "long, mistyped": (
        long("date,site,v", lambda t, s, v: [DAYS[t], NAMES[s].upper() if t == 3 else NAMES[s], v]),
        NAMES,
        "'ALDER'",
    ),
    "air quality": (AIR, ["6-0-0", "6-0-1", "6-1-0", "6-1-1"], "Sample Measurement"),
}


def read(source):
    return read_snapshots(Team(), source)


@pytest.mark.parametrize("form", READ)
def test_what_is_plainly_not_data_is_left_out_and_named(form, saved, notes):
    content, names, said = READ[form]
    history = read(saved(content))
    np.testing.assert_array_equal(history.values[:], VALUES)
    assert spelled(history.column_names) == names
    assert any(said in note for note in notes)


@pytest.mark.parametrize(
    "names",
    [
        ["MN", "MO", "SD", "MI"],
        ["H", "M", "S", "T"],
        ["Well 1", "Well 2", "Point", "Node"],
        ["Times Square", "Day Creek", "The Battery", "5th Avenue"],
    ],
)
@pytest.mark.parametrize("values", [VALUES, VALUES.round().astype(int)], ids=["real", "whole"])
def test_sites_may_have_names_like_labels(names, values, saved):
    history = read(saved(wide(names=names, values=values)))
    np.testing.assert_array_equal(history.values[:], values)
    assert spelled(history.column_names) == names


TWO = long("date,station,u,v", lambda t, s, v: [DAYS[t], NAMES[s], v, -v])
MIXED = long("date,site,parameter,value", lambda t, s, v: [DAYS[t], NAMES[s], f"pm{s}", v])


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        (wide([], lambda t: [], NODES), "header = true", {"header": True}),
        (wide(None, lambda t: [t / 4]), r"ignore = \[0\]", {"ignore": [0]}),
        (wide() + ",1,2,3,4\n", "no time.*skip_lines", {"skip_lines": [10]}),
        (by_site(times="abcdefgh"), "transpose = true", {"transpose": True}),
        (by_site(["name"], times=range(0, 480, 60)), "transpose = true", {"transpose": True}),
        (by_site() + "Dale,1,2,3,4,5,6,7,8\n", "several rows for Dale", {"skip_lines": [6]}),
        (TWO, 'value = "u"', {"value": "u"}),
        (TWO + f"{DAYS[0]},Dale,1,2\n", "value =", {"value": "u", "skip_lines": [34]}),
        (MIXED, "mixes pm0, pm1", {"ignore": ["parameter"]}),
        (
            wide(["model", "date"], lambda t: ["ab"[t // 4], DAYS[t % 4]]),
            "'model' repeats.*transpose = false",
            {"transpose": False},
        ),
        (long("k,site,v", lambda t, s, v: [f"q{t}", NAMES[s], v]), "time = ", {"time": "k"}),
    ],
)
def test_what_is_ambiguous_is_refused_and_the_option_settles_it(content, message, remedy, saved):
    with pytest.raises(InputError, match=message):
        read(saved(content))
    np.testing.assert_array_equal(read(saved(content, **remedy)).values[:], VALUES)


def test_a_long_table_may_not_have_two_values_for_a_site_and_time(saved):
    with pytest.raises(InputError, match="different values for 'Dale' at '2024-05-01'"):
        read(saved(TWO + f"{DAYS[0]},Dale,1,2\n", value="u"))


def test_sites_that_are_never_read_together_are_refused(saved):
    content = long("time,site,v", lambda t, s, v: [f"{DAYS[t]} 06:00:0{s}", NAMES[s], v])
    with pytest.raises(InputError, match="hardly ever measured at the same time"):
        read(saved(content))


def test_a_long_table_in_any_order_gives_its_gaps_variables_and_positions(saved):
    header, *rows = long(
        "date,station,lat,lon,u,v", lambda t, s, v: [DAYS[t], NAMES[s], 40 + s, -s, v, -v]
    ).splitlines()
    shuffled = np.random.default_rng(0).permutation(rows[1:])
    history = read(saved("\n".join([header, *shuffled]), value=["u", "v"]))
    order = [NAMES.index(name) for name in history.column_names]
    expected = np.stack([VALUES, -VALUES], axis=2)
    expected[0, 0] = np.nan
    np.testing.assert_array_equal(history.values, expected[:, order])
    assert (spelled(history.row_names), history.variables) == (DAYS, ("u", "v"))
    assert history.sites.at(np.arange(4)).tolist() == [[-s, 40 + s] for s in order]


def test_a_row_for_each_site_keeps_its_positions_and_facts(saved):
    history = read(
        saved(
            by_site(
                ["id", "name", "lat", "lon", "elev"], lambda s: [s + 7, NAMES[s], 40 + s, -s, 3.5]
            )
        )
    )
    np.testing.assert_array_equal(history.values[:], VALUES)
    assert list(history.labels) == ["id", "name", "elev"]
    assert history.sites.at(np.array([1])).tolist() == [[-1, 41]]


@pytest.mark.parametrize(
    ("cell", "fill"),
    [("-", None), ("M", None), ("#DIV/0!", None), ("offline", "offline"), ("-99.0", [1e20, -99])],
)
def test_gaps_may_be_text_in_any_piece(cell, fill, saved, notes, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_CHARACTERS", 500)
    values = np.random.default_rng(0).random((600, 4))
    values[values < 0.2], values[:350, 1] = np.nan, np.nan
    content = wide(lead=lambda t: [f"{1400 + t}-01-01"], values=values).replace("nan", cell)
    content = content.replace("1900-01-01", "Mean,1,2,3,4\n1900-01-01")
    history = read(saved(content, fill_value=fill))
    np.testing.assert_array_equal(history.values[:], values)
    assert history.row_names[500] == "1900-01-01"
    assert ["'Mean' (line 502)" in note for note in notes] == [True]


def test_other_text_among_the_values_names_fill_value(saved):
    with pytest.raises(InputError, match=r'line 4 .*fill_value = "Ice"'):
        read(saved(wide().replace("9.7", "Ice")))


@pytest.mark.parametrize("fill", ["9999", "-99", "99.9", "-999.9", "1e+20", "9.96921e+36"])
def test_a_likely_fill_value_is_named_as_the_option_takes_it(fill, saved, notes):
    content = wide().replace("9.7", fill)
    assert read(saved(content)).values[2, 1] == float(fill)
    assert f"fill_value = {fill} " in notes.pop()
    assert np.isnan(read(saved(content, fill_value=float(fill))).values[2, 1])
    assert notes == []


def test_a_pressure_of_999_is_no_fill_value(saved, notes):
    read(saved(wide(values=VALUES.round() + 991)))
    assert notes == []
