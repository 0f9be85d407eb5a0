"""Tables as people save them give the clean file's numbers, or a message with the way out."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import paroed
from paroed import InputError
from paroed.parallel import Team
from paroed.readers import data as readers
from paroed.readers import formats, pieces
from paroed.readers.cells import number
from paroed.readers.source import Source

VALUES = [[1.5, -2.25], [1234.5, 0.125], [7.0, 3.0]]
BARE = "1.5,-2.25\n1234.5,0.125\n7,3\n"
CLEAN = "a,b\n" + BARE
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def matrix(source):
    return readers.read_matrix(Team(), source).values[:].tolist()


def points(source, columns=None):
    return readers.read_points(readers.open_source(Team(), source), source, columns, []).sites


SAME = {
    "clean": CLEAN,
    "no header": BARE,
    "byte-order mark": BARE.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n  \n"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "aligned": "   1.5   -2.25 \n1234.5\t 0.125\n     7       3\n",
    "space after commas": CLEAN.replace(",", ", "),
    "quoted": '"a","b"\n"1.5","-2.25"\n"1234.5","0.125"\n"7","3"\n',
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,\n,,\n",
    "Excel's sep line": "sep=;\n" + BARE.replace(",", ";"),
    "Fortran": " 1.5D+00 -2.25d0\n 1.2345D+03 1.25D-01\n 7.0D+00 3.\n",
    "typographic": CLEAN.replace("-", "−").replace("7", "７"),
    "NumPy's header": "# a b\n" + BARE.replace(",", " "),
    "pandas index": pd.DataFrame(VALUES, columns=["a", "b"]).to_csv(),
    "pandas index and numbers": pd.DataFrame(VALUES).to_csv(),
    "R's row names": '"a" "b"\n"1" 1.5 -2.25\n"2" 1234.5 0.125\n"3" 7 3\n',
    "row labels": "well,a,b\nNorth 1,1.5,-2.25\nNorth 2,1234.5,0.125\nSouth,7,3\n",
}


@pytest.mark.parametrize("kind", SAME)
def test_saved_forms_give_the_same_numbers_without_a_warning(kind, saved, notes):
    assert matrix(saved(SAME[kind])) == VALUES
    assert notes == []


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("Survey of 2024\n\n" + CLEAN, "line 1"),
        ("Survey,\nBy:,Ann\n\n" + CLEAN, "line 1, 2"),
        (CLEAN.replace("b\n", "b\nm,m/s\n"), "line 2 (m, m/s) was left out, being a row of units"),
        ("Survey\n" + BARE, "line 1"),
        (CLEAN.replace("\n7", "\n,\n7"), "line 4"),
        (CLEAN.replace("\n7", "\n# 8,9\n7"), "line 4"),
        (pd.DataFrame(VALUES).to_csv(index=False), "header = false"),
        ("id,a,b\n11,1.5,-2.25\n12,1234.5,0.125\n14,7,3\n", "ignore"),
        (CLEAN.replace("a,b", "Höhe,Größe").encode("cp1252"), "cp1252"),
    ],
)
def test_what_is_passed_over_or_guessed_is_said(content, said, saved, notes):
    assert matrix(saved(content)) == VALUES
    assert len(notes) == 1
    assert said in notes[0]


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        (CLEAN.replace("b\n", "b\nell,ell\n"), r"line 2 .*units.*= \[2\]", {"skip_lines": [2]}),
        (CLEAN + "8\n", r"line 5 has 1 cells.*skip_lines", {"skip_lines": [5]}),
        ("x,1\n" + BARE, "line 1 has 'x'.*header = true", {"header": True}),
        (
            "name,a,b\np,1.5,-2.25\nq,1234.5,0.125\nr,7,3\nTotal,1243,0.875\n",
            "line 5 looks like a row of totals",
            {"skip_lines": [5]},
        ),
        ("1,500\t-2,250\n1,234\t1,125\n", 'line 1 .*decimal = ","', None),
        (CLEAN.replace("1.5", "about 1.5"), "line 2 has 'about 1.5' in column 'a'", None),
        (BARE.replace("1.5", ""), "line 1 has no value", None),
        (CLEAN.replace("7,3", "7,NaN"), r"line 4 .*row 2, column 1", None),
        (CLEAN.replace("7,", "1.79769313486232e+308,"), r"line 4 .*row 2, column 0", None),
        ("a,b\n1,5%\n2,7%\n", "line 2 has '5%'", None),
        ('a,b\n1,"x\n2,y\n3,z\n', "line 2: a quotation mark", None),
        ("n,a\nÄÖÜäöü,1\n".encode() + b"\xe9,2\n", "stray byte", None),
        ("name,a\nx\0y,1\n", "line 2 has a zero", None),
        ("a,b\n", "no rows", None),
        ("", "empty", None),
    ],
)
def test_refusals_name_the_place_and_their_remedy_works(content, message, remedy, saved):
    with pytest.raises(InputError, match=message):
        matrix(saved(content))
    if remedy:
        assert matrix(saved(content, **remedy)) == VALUES


def test_the_decimal_mark_settles_an_ambiguous_file(saved):
    content = "1,500\t-2,250\n"
    assert matrix(saved(content, decimal=",")) == [[1.5, -2.25]]
    assert matrix(saved(content, decimal=".")) == [[1500, -2250]]
    assert matrix(saved("1,5\n2,5\n", decimal=",")) == [[1.5], [2.5]]


@pytest.mark.parametrize("name", ["cost", "dose in mg"])
def test_one_column_with_a_pandas_index_keeps_its_header(name, saved, notes):
    assert matrix(saved(pd.Series([1.5, 7], name=name).to_csv())) == [[1.5], [7]]
    assert notes == []


def test_a_first_column_that_counts_the_rows_is_pointed_out(saved, notes):
    content = pd.DataFrame([1.5, 7, 3, 2]).to_csv(header=False)
    assert matrix(saved(content, ignore=[0])) == [[1.5], [7], [3], [2]]
    assert notes == []
    assert matrix(saved(content))[3] == [3, 2]
    assert "ignore = [0]" in notes[0]


def test_a_fill_value_is_pointed_out_and_can_be_declared(saved, notes):
    content = "p,q\n1.5,-999\n2,4\n"
    declared = readers.read_snapshots(Team(), saved(content, fill_value=-999)).values[:]
    np.testing.assert_array_equal(declared, [[1.5, np.nan], [2, 4]])
    readings = readers.read_measurements(saved("site,p\n0,-999\n", fill_value=-999)).values[0]
    np.testing.assert_array_equal(readings, [[np.nan]])
    assert notes == []
    assert readers.read_snapshots(Team(), saved(content)).values[0, 1] == -999
    assert "fill_value = -999" in notes[0]


def test_values_a_site_are_not_silently_out_of_order(saved, notes):
    values = readers.read_values(Team(), saved("site,cost\n2,5\n0,1\n1,3\n"), ["cost"]).values
    assert values[:].tolist() == [5, 1, 3]
    assert "order of the rows" in notes[0]


def test_fortran_drops_the_letter_of_a_long_exponent(saved):
    assert matrix(saved(" 0.25-100 -1.5+101\n 1.0E+00 2.0E+00\n")) == [
        [0.25e-100, -1.5e101],
        [1, 2],
    ]


def test_a_point_that_may_mark_thousands_is_not_read_silently(saved, notes):
    content = "a;b\n3;1.200\n17;850\n"
    assert matrix(saved(content, decimal=",")) == [[3, 1200], [17, 850]]
    assert matrix(saved("1.200;3.500\n4.125;2.000\n")) == [[1.2, 3.5], [4.125, 2]]
    assert notes == []
    assert matrix(saved(content)) == [[3, 1.2], [17, 850]]
    assert 'decimal = ","' in notes[0]


@pytest.mark.parametrize("rows", [[[0, 1], [1, 0]], [[10, 0], [9, 0], [0, 1]], [[2]], [[1, 2, 3]]])
def test_small_whole_numbers_are_data(rows, saved):
    assert matrix(saved("\n".join(",".join(map(str, row)) for row in rows))) == rows


@pytest.mark.parametrize("cell", ["10²", "1_000", "0x10", "1,23.5", "1 2", "--1", "1e", "1.."])
def test_near_numbers_are_not_numbers(cell):
    assert number(cell, ".") is None


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.floats(allow_nan=False))
def test_every_float_is_read_back_exactly(value):
    assert number(repr(value), None) == value
    assert number(repr(value).replace(".", ","), ",") == value


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "Müller-Straße"), ("cp1251", "Новосибирск"), ("cp932", "東京タワー前")],
)
def test_names_survive_code_pages(encoding, name, saved):
    sites = points(saved(f"name,x\n{name},1\nB,2\n".encode(encoding)))
    assert sites.columns["name"][:].tolist() == [name, "B"]


def test_sites_keep_their_own_columns_as_spelled(saved):
    sites = points(saved('ID;Y ;X;Note\n007;1,5;2;"a; b"\n1e3;3;4;NA\n'), ["x", "y"])
    assert sites.names == ("X", "Y")
    assert sites.coordinates[:].tolist() == [[2, 1.5], [4, 3]]
    assert sites.columns["ID"][:].tolist() == ["007", "1e3"]
    assert sites.columns["Note"][:].tolist() == ["a; b", "NA"]


def test_coordinates_are_found_by_name_or_asked_for(saved):
    assert points(saved("lat,height,lon\n1,2,3\n")).names == ("lon", "lat")
    with pytest.raises(InputError, match="say which are the coordinates"):
        paroed.Kriging(points(saved("a,b,c,d\n1,2,3,4\n")))
    with pytest.raises(InputError, match="no column 'lattitude'; did you mean latitude"):
        points(saved("latitude\n1\n"), ["lattitude"])


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("date,p,q", ["2024-01-01", "2024-01-02"]),
        ("when,p,q", ["1/2/2024 10:00", "2/2/2024 10:00"]),
        ("Time (s),p,q", ["0.5", "1"]),
        ("stamp,p,q", ["20240131", "20240201"]),
        ("Year,p,q", ["1987", "1988"]),
        (",101,102", ["2024-01-01", "2024-01-02"]),
    ],
)
def test_snapshots_leave_out_their_dates_and_keep_their_gaps(header, stamps, saved):
    content = f"{header}\n{stamps[0]},1.5,\n{stamps[1]},NA,4\n"
    data = readers.read_snapshots(Team(), saved(content))
    np.testing.assert_array_equal(data.values[:], [[1.5, np.nan], [np.nan, 4]])
    assert data.labels["name"].tolist() == header.split(",")[1:]


@pytest.mark.parametrize(
    "content", ["1\n2.5\n", "1,2.5\n", "Cost\n1\n2,5\n", "site,name,Cost\n0,a,1\n1,b,2.5\n"]
)
def test_values_a_site_come_as_a_row_or_a_column(content, saved):
    assert readers.read_values(Team(), saved(content), ["cost"]).values[:].tolist() == [1, 2.5]


@pytest.mark.parametrize(("encoding", "german"), [("utf-8", False), ("utf-16", True)])
def test_long_tables_agree_in_every_piece(encoding, german, saved, monkeypatch, notes):
    monkeypatch.setattr(pieces, "PIECE_CHARACTERS", 500)
    values = np.random.default_rng(0).standard_normal((2000, 2))
    names = [f"é{at}" for at in range(2000)]
    names[900], names[1300] = "two\nlines, quoted", "#1"
    names[500], names[700] = 'Ely, "NV"; US', "Ely, NV; US"
    frame = pd.DataFrame({"name": names, "x": values[:, 0], "y": values[:, 1]})
    text = frame.to_csv(index=False, **({"sep": ";", "decimal": ","} if german else {}))
    text = text.replace("\né1500", "\n\n# checked up to here\né1500").replace("\n", "\r\n")
    sites = points(saved(text.encode(encoding)))
    assert sites.columns["name"][:].tolist() == names
    np.testing.assert_array_equal(sites.coordinates[:], values)
    np.testing.assert_array_equal(sites.coordinates[777:1555], values[777:1555])
    assert notes == ["data.csv, line 1504: passed over, being empty or a comment"]


@pytest.mark.parametrize("gap", ["", "NA"])
def test_long_snapshots_keep_every_gap_in_its_place(gap, saved, monkeypatch, notes):
    monkeypatch.setattr(pieces, "PIECE_CHARACTERS", 500)
    values = np.random.default_rng(0).standard_normal((1000, 5))
    values[values < 0] = np.nan
    text = pd.DataFrame(values, columns=list("abcde")).to_csv(index=False, na_rep=gap)
    kept = values if gap else values[~np.isnan(values).all(axis=1)]
    np.testing.assert_array_equal(readers.read_snapshots(Team(), saved(text)).values[:], kept)
    assert ["passed over" in note for note in notes] == [True] * (not gap)


@pytest.mark.parametrize("last", ["1,2,3", "1", "1,x", "1,inf", "1,"])
def test_a_fault_far_down_is_found_with_its_line(last, saved):
    with pytest.raises(InputError, match="line 1001 "):
        matrix(saved("1.5,2\n" * 1000 + f"{last}\n"))


def test_a_table_that_changes_is_not_mixed_with_its_old_self(saved, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_CHARACTERS", 100)
    sites = points(saved("name,x\n" + "a,1\n" * 1000))
    saved("name,x\n" + "bb,2\n" * 1000)
    with pytest.raises(InputError, match="changed"):
        sites.columns["name"][:]


def test_an_endless_line_is_refused(saved, monkeypatch):
    monkeypatch.setattr(pieces, "MAX_LINE_CHARACTERS", 1000)
    with pytest.raises(InputError, match="line of over 1,000"):
        matrix(saved("1," * 1000))


def book(path, **sheets):
    made = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        for row in rows:
            sheet.append(row)
    made.save(path)
    return path


def test_a_sheet_may_have_a_title_a_margin_and_dates(tmp_path):
    days = [datetime.date(2024, 1, day) for day in (1, 2, 3)]
    rows = [[None, day, *row] for day, row in zip(days, VALUES, strict=True)]
    table = [[None, "Ozone"], [], [None, "day", "p", "q"], *rows]
    path = book(tmp_path / "data.xlsx", notes=[["read me"]], data=table)
    data = readers.read_snapshots(Team(), Source("model.file", path))
    assert data.values[:].tolist() == VALUES
    assert data.labels["name"].tolist() == ["p", "q"]


def test_one_of_several_sheets_must_be_named(tmp_path):
    path = book(tmp_path / "data.xlsx", old=[[1, 2]], new=VALUES)
    with pytest.raises(InputError, match=r'several sheets \(old, new\).*sheet = "old"'):
        matrix(Source("model.file", path))
    assert matrix(Source("model.file", path, sheet="new")) == VALUES


def test_workbooks_past_the_limits_are_refused(tmp_path, monkeypatch):
    path = book(tmp_path / "data.xlsx", data=[{1: 1.0}] * 2000 + [{16000: 1.0}])
    with pytest.raises(InputError, match="over 20,000,000 cells"):
        matrix(Source("model.file", path))
    monkeypatch.setattr(formats, "MAX_UNPACKED_BYTES", 1_000_000)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(2_000_000))
    with pytest.raises(InputError, match="bytes when unpacked"):
        matrix(Source("model.file", path))
