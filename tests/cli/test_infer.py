"""`paroed infer` and `paroed evaluate`, by name and for many times."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

PAST = pd.DataFrame(
    np.random.default_rng(0).standard_normal((12, 3)), columns=["Ash", "mean", "Oak"]
).rename(columns={"mean": "Elm"})
DAYS = ["2025-01-01", "2025-01-02"]


@pytest.fixture
def gauges(paroed):
    PAST.to_csv("past.csv", index=False)
    Path("p.toml").write_text('model = {kind = "snapshots", file = "past.csv"}\ndesign.budget = 2')
    return paroed("solve", "p.toml", "--out=r", "--json").json()


def dense(readings):
    sites, covariance = list(readings), PAST.cov()
    gain = covariance[sites] @ np.linalg.inv(covariance.loc[sites, sites] + np.eye(len(sites)))
    change = gain.to_numpy() @ (pd.Series(readings) - PAST.mean()[sites]).to_numpy()
    variance = np.diag(covariance - gain.to_numpy() @ covariance.loc[sites].to_numpy())
    return np.c_[PAST.mean() + change, np.sqrt(variance)]


def test_readings_by_name_give_a_table_with_the_names(paroed, gauges):
    Path("today.csv").write_text("name,reading\nOak,2\nAsh,1\n")
    assert "posterior.csv" in paroed("infer", "r", "today.csv", "--out=o").out
    table = pd.read_csv("o/posterior.csv")
    assert list(table) == ["site", "name", "mean", "standard_deviation"]
    assert table["name"].tolist() == list(PAST)
    np.testing.assert_allclose(table.iloc[:, 2:], dense({"Ash": 1, "Oak": 2}))


@pytest.mark.parametrize("ranks", [1, 2])
def test_many_times_with_a_gap(paroed, process, gauges, ranks):
    Path("days.csv").write_text(f"date,Oak,Ash\n{DAYS[0]},2,1\n{DAYS[1]},3,\n")
    words = ["infer", "r", "days.csv", "--out=o"]
    run = paroed(*words) if ranks == 1 else process(*words, ranks=2)
    assert "3 unknowns at 2 times" in run.out, run.err
    table, expected = (
        pd.read_csv("o/posterior.csv"),
        [dense({"Ash": 1, "Oak": 2}), dense({"Oak": 3})],
    )
    for day, figures in zip(DAYS, expected, strict=True):
        np.testing.assert_allclose(table[table["time"] == day].iloc[:, -2:], figures)
    np.testing.assert_allclose(np.load("o/mean.npy"), [figures[:, 0] for figures in expected])


def test_a_grid_gives_netcdf(paroed):
    settings = [
        "--set=sites.shape=[3,3]",
        "--set=field.shape=[4,2]",
        "--set=field.box=[[0,4],[0,1]]",
    ]
    paroed("solve", "gravity", *settings, "--out=r")
    Path("today.csv").write_text("site,reading\n0,1.5\n4,2\n")
    assert paroed("infer", "r", "today.csv", "--out=o").status == 0
    with xr.open_dataset("o/posterior.nc") as found:
        assert found["x"].values.tolist() == [0.5, 1.5, 2.5, 3.5]
        np.testing.assert_array_equal(found["mean"], np.load("o/mean.npy").reshape(4, 2))
        np.testing.assert_allclose(
            found["standard_deviation"].values.ravel() ** 2, np.load("o/variance.npy")
        )


def test_a_users_own_posterior_table_is_never_replaced(paroed, gauges):
    Path("today.csv").write_text("name,reading\nOak,2\n")
    Path("o").mkdir()
    Path("o/posterior.json").write_text('{"format": 1, "unknowns": 3, "warnings": []}')
    Path("o/posterior.csv").write_text("mine")
    assert "posterior.csv would be replaced" in paroed("infer", "r", "today.csv", "--out=o").error()
    assert Path("o/posterior.csv").read_text() == "mine"


def test_evaluate_takes_names_and_our_own_table(paroed, gauges):
    Path("names.txt").write_text("\n".join(pd.read_csv("r/selected.csv")["name"][::-1]))
    for file in ("names.txt", "r/selected.csv"):
        found = paroed("evaluate", "p.toml", "--selected", file, "--json").json()
        assert found["objective"] == pytest.approx(gauges["design"]["objective"])
    Path("names.txt").write_text("Ash\nOaks\n")
    assert "Oak" in paroed("evaluate", "p.toml", "--selected=names.txt").error()
