"""worth.csv and selected.geojson, and results that have no relaxation."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import paroed

ROWS = np.array([[10.0, 0], [9, 0], [0, 1]])
PLACES = [[179.5, 0], [10, 5], [190, -5]]


def solved(geographic=True, **options):
    sites = paroed.Points(
        PLACES, columns={"name": ["=A", "B", "é"], "order": [7, 8, np.nan]}, geographic=geographic
    )
    return paroed.solve(paroed.Problem(paroed.Matrix(ROWS, sites=sites), 2, **options))


def test_worth_has_its_exact_values_and_is_read_back(tmp_path):
    (result := solved()).save(tmp_path)
    table = pd.read_csv(tmp_path / "worth.csv")
    assert table["site"].tolist() == [0, 2, 1] and table["name"].tolist() == ["'=A", "é", "B"]
    np.testing.assert_allclose(table["order"], [1, 2, np.nan])
    np.testing.assert_allclose(table["loss_if_removed"], [100 / 101, 1 / 2, np.nan])
    np.testing.assert_allclose(table["gain_if_added"], [np.nan, np.nan, 1 / 101 - 1 / 182])
    np.testing.assert_equal(vars(paroed.load_result(tmp_path).worth), vars(result.worth))


def test_geographic_sites_are_written_as_strict_geojson(tmp_path):
    solved().save(tmp_path)
    text = (tmp_path / "selected.geojson").read_text("utf-8")
    features = json.loads(text, parse_constant=pytest.fail)["features"]
    assert [one["geometry"]["coordinates"] for one in features] == [[179.5, 0], [-170, -5]]
    assert [one["properties"]["name"] for one in features] == ["=A", "é"]
    assert list(features[0]["properties"]) == list(pd.read_csv(tmp_path / "selected.csv"))


def test_only_our_own_files_are_replaced_or_removed(tmp_path):
    solved().save(tmp_path)
    solved(False, rounding="none").save(tmp_path)
    assert not [*tmp_path.glob("selected.*"), *tmp_path.glob("worth.*")]
    (tmp_path / "selected.geojson").write_text("mine")
    solved(False).save(tmp_path)
    with pytest.raises(paroed.InputError, match=r"selected\.geojson would be replaced"):
        solved().save(tmp_path)
    assert (tmp_path / "selected.geojson").read_text() == "mine"


def test_a_result_without_a_relaxation_opens_with_all_its_figures(tmp_path):
    extra = {"fit": {"length": [1.0, 2.0]}, "validation": {"error": 3.0}}
    (result := replace(solved(), relaxed=None, status="bounded", **extra)).save(tmp_path)
    assert paroed.load_result(tmp_path).summary() == result.summary()


def test_repeated_sites_are_kept_and_counted(tmp_path):
    problem = paroed.Problem(paroed.Matrix([[1.0], [2.0]]), 3, max_per_site=3)
    paroed.solve(problem).save(tmp_path)
    result = paroed.load_result(tmp_path)
    assert (
        result.selected.tolist()
        == pd.read_csv(tmp_path / "selected.csv")["site"].tolist()
        == [1] * 3
    )
    assert "Chose 1 of 2 sites for 3 sensors" in str(result)
