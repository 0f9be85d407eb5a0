"""Text formats, typed cells, units and the options `where` and `below_limit`."""

from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import paroed
from paroed import InputError
from paroed.geometry import map_order
from paroed.readers import cells, pieces


@pytest.fixture
def read(tmp_path):
    def go(content, kind, **options):
        (tmp_path / "data.txt").write_text(content)
        return paroed.read(tmp_path / "data.txt", kind, **options)

    return go


PLACES = [[10.5, -3.25], [110.0, 4.5], [7.75, 40.0]]
POINTS = {
    "GeoEAS": "Data, 1988\n4\nEasting  m\nNorthing m\nLead ppm\nZinc ppm\n"
    "10.5 -3.25 1 5\n110 4.5 2 6\n7.75 40 3 7\n",
    "GSLIB with a grid": "Title\n3 3 1 1\nx\ny\nAu\n10.5 -3.25 1\n110 4.5 2\n7.75 40 3\n\n",
    "RDB of sites": "# USGS\n"
    + "#\n" * 400
    + "site_no\tstation_nm\tdec_lat_va\tdec_long_va\n15s\t50s\t16s\t16s\n"
    "01\tA Creek, MD\t-3.25\t10.5\n02\tB Run\t4.5\t110\n03\tC\t40\t7.75\n",
    "fixed width with a title, a header and a rule": """\
Network of 2024

Station name       X       Y  Remark
------------  ------  ------  ------
Old Mill 2     10.50   -3.25  dry
Ford          110.00    4.50
Ely, the pond   7.75   40.00  on a slope
""",
    "fixed width with an empty cell": """\
id   depth      x      y
A1     3.5   10.5  -3.25
B2          110.0   4.50
C3    12.0   7.75  40.00
""",
    "WKT alone": "WKT\nPOINT (10.5 -3.25)\nPOINT(110 4.5)\npoint (7.75 40)\n",
    "WKT with heights": "id;geom\n1;POINT Z (10.5 -3.25 9)\n2;POINT Z (110 4.5 9)\n"
    "3;POINT Z (7.75 40 9)\n",
    "WKT from PostGIS": 'n,g,v\na,"SRID=32633;POINT(10.5 -3.25)",1\n'
    'b,"SRID=32633;POINT(110 4.5)",2\n'
    'c,"SRID=32633;MULTIPOINT((7.75 40))",3\n',
    "two units": "x (m),y (cm)\n10.5,-325\n110,450\n7.75,4000\n",
    "units after the names": "x_m,y_km\n10.5,-0.00325\n110,0.0045\n7.75,0.04\n",
    "a row of units": "x,y\nm,mm\n10.5,-3250\n110,4500\n7.75,40000\n",
    "radians": pd.DataFrame(np.radians(PLACES), columns=["lon (rad)", "lat (rad)"]).to_csv(),
    "an empty z": "x,y,z\n10.5,-3.25,\n110,4.5,\n7.75,40,\n",
}


@pytest.mark.parametrize("form", POINTS)
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_positions_in_other_forms(form, end, read):
    sites = read(POINTS[form].replace("\n", end), "points").sites
    np.testing.assert_allclose(sites.coordinates[:][:, map_order(sites.roles)], PLACES)
    assert sites.crs == ("EPSG:32633" if "PostGIS" in form else None)


def test_fixed_width_keeps_names_with_spaces(read):
    names = read(POINTS["fixed width with a title, a header and a rule"], "points").row_names
    assert names[:].tolist() == ["Old Mill 2", "Ford", "Ely, the pond"]


def test_fixed_width_that_shows_late_is_refused_with_advice_that_works(read):
    content = "name         x    y\n" + "Ford       1.5  2.5\n" * 400 + "Old Mill  11.5  3.5\n"
    with pytest.raises(InputError, match=r'line 402 .*delimiter="fixed"'):
        read(content, "points")
    assert read(content, "points", delimiter="fixed").values[400].tolist() == [11.5, 3.5]


def test_a_short_row_is_not_taken_for_fixed_width(read):
    with pytest.raises(InputError, match="line 2 has 2 cells"):
        read("1.5 2.5 3.5\n4.5 5.5\n7.5 1.5 2.5\n1.1 2.2 3.3\n", "snapshots")


def test_sites_with_a_row_for_each_parameter_are_told_of_where(read):
    content = "site,param,2024-01-01,2024-01-02\nA,no2,1,2\nA,o3,3,4\nB,no2,5,6\nB,o3,7,8\n"
    with pytest.raises(InputError, match=r'where=\{ "param": "no2" \}'):
        read(content, "snapshots")
    assert read(content, "snapshots", where={"param": "no2"}).values[:].tolist() == [[1, 5], [2, 6]]


def test_a_column_of_several_units_is_pointed_out(read, notes):
    read("id,x,y,CoordUnits\na,1,2,metres\nb,5,6,ft\n", "points")
    assert "mixes metres, ft" in notes[0]


def test_rdb_matches_each_sites_columns_by_their_parameter(read):
    def block(site, *parameters):
        titles = "\t".join(f"{site}_{code}_00003" for code in parameters)
        rows = [[str(int(code) + site + day) for code in parameters] for day in (1, 2)]
        lines = [f"0{site}\t2024-01-0{day}\t" + "\t".join(rows[day - 1]) for day in (1, 2)]
        widths = "\t".join(["15s", "20d", *["14n"] * len(parameters)])
        return "\n".join(["#", f"site_no\tdatetime\t{titles}", widths, *lines, ""])

    content = block(100, "00060") + block(200, "00010", "00060") + block(300, "00010")
    values = read(content, "snapshots", value="100_00060_00003").values
    np.testing.assert_array_equal(values, [[161, 261, np.nan], [162, 262, np.nan]])


@pytest.mark.parametrize(
    ("content", "kind", "seen"),
    [
        ("id,g\na,POINT (1 2)\nb,POINT EMPTY\n", "points", "not one point"),
        ('id,g\na,"LINESTRING (1 2, 3 4)"\n', "points", "not one point"),
        ("name,x,y\nA,1,2\nEly, NV,3,4\nB,5,6\n", "points", "line 3 has 4 cells"),
        ("name,x,y\nA,1,2\nB,3 m,4\nC,5,6\n", "points", "'3 m'"),
        ("name,cost\nA,$1\nB,€2\n", "values", "currency"),
        ("date,p,q\n2024-01-01,1,2\n2024-01-02,ND,3\n2024-01-03,2,3\n", "snapshots", "non-detect"),
        ("date,p,q\n2024-01-01,1,2\n2024-01-02,>90,3\n2024-01-03,2,3\n", "snapshots", "'>90'"),
        ("id,p,q\na,1,2\nid,q,p\nb,3,4\nc,5,6\n", "matrix", "another table"),
        ("# Probe 0 (0 0 0)\n# Time\n0.1 (1 2 3)\n0.2 (1 2 3)\n", "snapshots", "vector"),
    ],
)
def test_nothing_is_advised_where_an_option_would_lose_data(content, kind, seen, read):
    with pytest.raises(InputError, match=seen) as refusal:
        read(content, kind)
    assert "paroed.read" not in str(refusal.value)


@pytest.mark.parametrize(
    "content",
    [
        'n,cost\na,"$1,200.50"\nb,$8\n',
        "n;cost\na;1.200,50 €\nb;8 €\n",
        "n,cost\na,1200.5 EUR\nb,8\n",
    ],
)
def test_sums_of_money_are_numbers(content, read):
    assert read(content, "values").values[:].tolist() == [1200.5, 8]


def test_non_detects_in_the_first_row_and_with_decimal_commas(read):
    content = "date;p;q\n2024-01-01;<0,5;< 1\n2024-01-02;<0,5;2,5\n"
    assert read(content, "snapshots", below_limit=0.5).values[:].tolist() == [
        [0.25, 0.5],
        [0.25, 2.5],
    ]
    frame = pd.DataFrame({"p": ["<0.5", 2.0], "q": [1.0, 3.0]})
    assert paroed.read(frame, "snapshots", below_limit=0).values[:].tolist() == [[0, 1], [2, 3]]
    with pytest.raises(InputError, match="from 0 to 1"):
        paroed.read(frame, "snapshots", below_limit=50)


def test_snapshots_in_two_lengths_are_brought_to_one(read, notes):
    content = "date,A (m),B (ft)\n2024-01-01,1,10\n2024-01-02,2,20\n"
    np.testing.assert_allclose(read(content, "snapshots").values[:], [[1, 3.048], [2, 6.096]])
    assert "converted from ft to m" in notes.pop()
    read(content.replace("(m)", "(°C)").replace("(ft)", "(°F)"), "snapshots")
    assert "°C and °F" in notes.pop()


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet", "frame"])
def test_where_keeps_rows_that_lie_far_down(form, tmp_path, monkeypatch, notes):
    monkeypatch.setattr(pieces, "PIECE_CHARACTERS", 500)
    data = pd.DataFrame({"x": np.arange(500) / 2, "y": 1.5, "layer": np.arange(500) // 100})
    data["use"] = ["Well", "two\nlines", "spring", "bore"] * 125
    expected = data[(data.layer == 4) & data.use.isin(["Well", "bore"])].x
    if form != "frame":
        getattr(data, f"to_{form.replace('xlsx', 'excel')}")(tmp_path / f"a.{form}", index=False)
        data = tmp_path / f"a.{form}"
    sites = paroed.read(data, "points", where={"layer": 4.0, "USE": ["well", "bore"]})
    assert (sites.values[:][:, 0].tolist(), notes) == (expected.tolist(), [])
    assert "450 of 500 rows, by `where`" in map(str, sites.record.findings)
    with pytest.raises(InputError, match=r"no row with 'wel' in column 'use', which has 'Well'"):
        paroed.read(data, "points", where={"use": "wel"})


def test_where_keeps_the_lines_of_the_file_and_is_not_for_arrays(read):
    with pytest.raises(InputError, match="line 4 has 'x'"):
        read("k,a,b\np,1,2\nq,?!,3\np,x,4\np,5,6\np,7,8\n", "matrix", where={"k": "p"})
    with pytest.raises(InputError, match="where does not apply"):
        paroed.read(np.eye(2), "matrix", where={"k": 1})


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_a_workbooks_numbers_have_no_decimal_mark_to_guess(options, tmp_path):
    book = openpyxl.Workbook()
    for row in [["well", "a", 0.5], [1.125, 1.234, 2.125], ["B", "2,5", 7]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    table = paroed.read(tmp_path / "a.xlsx", "matrix", header=True, site="well", **options)
    assert table.values[:].tolist() == [[1.234, 2.125], [2.5, 7]]
    assert [*table.row_names[:], *table.column_names] == ["1.125", "B", "a", "0.5"]


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_nor_have_those_of_parquet(options, tmp_path):
    frame = pd.DataFrame({"site": list("AABB"), "date": ["2024-01-01", "2024-01-02"] * 2})
    frame["x"], frame["y"] = [1.234, 1.234, 2.125, 2.125], [Decimal("1.500")] * 4
    frame["value"] = ["2,5", "1", "1.000,5", "3"]
    frame.to_parquet(tmp_path / "a.parquet")
    history = paroed.read(tmp_path / "a.parquet", "snapshots", **options)
    assert history.values.tolist() == [[2.5, 1000.5], [1, 3]]
    assert history.sites.coordinates.tolist() == [[1.234, 1.5], [2.125, 1.5]]


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.text("0123456789.,_-+eD١", max_size=6)), st.sampled_from([None, ".", ","]))
def test_many_cells_are_read_as_each_is_alone(some, decimal):
    def alone(at):
        return -7.0 if (value := cells.number(some[at], decimal)) is None else value

    expected = list(map(alone, range(len(some))))
    np.testing.assert_array_equal(cells.numbers(some, decimal, alone), expected)
