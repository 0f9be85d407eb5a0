"""`paroed check`, and the record of how files were read on its way to the report."""

from pathlib import Path

from paroed import Kriging, PriorKernel, Problem, load_result, read, solve
from paroed.present.records import record_table

TABLES = Path(__file__).parents[1] / "fixtures" / "tables"


def test_check_shows_roles_first_values_and_extent_and_solves_nothing(paroed):
    status, out, err = paroed("check", TABLES / "latitude-first.toml")
    words = " ".join(out.split())
    assert (status, err, "Chose" in out) == (0, "", False)
    assert "positions Longitud, Latitud (recognised) names Estacion (recognised)" in words
    assert "first positions (-66.4618, -36.916)" in words
    assert "Latitud (latitude) -39.1479 to -31.8411" in words


def test_check_warns_of_a_guess_and_refuses_bad_input(paroed):
    shown = paroed("check", TABLES / "id-no-header.toml", "--json").json()
    assert "sites.columns" in shown["warnings"][0]
    assert ("positions", "guessed") in [
        (f["role"], f["basis"]) for f in shown["files"][0]["findings"]
    ]
    assert "non-detect" in paroed("check", TABLES / "non-detects.toml").error()


def test_a_solve_prints_and_stores_the_record(paroed):
    out = paroed("solve", TABLES / "wkt-points.toml", "--out", "result").out
    assert "Read wkt-points.csv (positions geometry; names well)." in out
    [record] = load_result("result").records
    assert record.brief() in out
    assert ["wkt-points.csv", "positions", "geometry", "recognised"] in record_table([record]).rows


def test_a_problem_made_in_python_has_the_record_too():
    model = Kriging(read(TABLES / "xcoord-blank-column.csv", "points"))
    result = solve(Problem(model, 2, prior=PriorKernel("exponential", 40)))
    assert "positions XCoord, YCoord; names WellName" in str(result)
