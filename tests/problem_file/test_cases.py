"""Names, shapes and places, from the problem file to the answer."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.named_cases import CASES, INPUTS, check, check_wind, write_files

import paroed
from paroed.cli import main

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_files(made := tmp_path_factory.mktemp("cases"))
    return made


@pytest.mark.parametrize("name", CASES)
def test_the_right_answer(name, folder):
    check(CASES[name], folder)


def test_one_sensor_reads_several_variables(folder):
    check_wind(folder)


def test_identifiers_and_coordinates_are_not_unknowns(folder):
    with pytest.warns(UserWarning, match="Station ID|coordinates|positions"):
        model = paroed.load_problem(folder / "wells-with-ids.toml").model
    assert model.unknowns == 3


def run(capsys, *words):
    assert main([str(word) for word in words]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize(
    "name",
    [name for name, case in CASES.items() if case.sites and name.startswith(("wells", "node"))]
    + ["history", "readings by site", "curvilinear", "region to 185", "goal within"],
)
def test_a_layout_that_was_written_is_read_back(name, folder, tmp_path, capsys):
    case = CASES[name]
    problem = [folder / f"{case.file}.toml", *(f"--set={one}" for one in case.settings), "--json"]
    design = json.loads(run(capsys, "solve", *problem, "--out", tmp_path))["design"]
    again = json.loads(run(capsys, "evaluate", *problem, "--selected", tmp_path / "selected.csv"))
    assert again["objective"] == pytest.approx(design["objective"], rel=1e-9)


def test_readings_may_name_their_wells_in_any_order(folder, tmp_path, capsys):
    run(capsys, "solve", folder / "wells-sites-sorted.toml", "--out", tmp_path / "result")
    rows = pd.read_csv(INPUTS / "wells.csv", index_col=0).to_numpy()[[1, 2]]
    prior = pd.read_csv(INPUTS / "wells-prior.csv", index_col=0).to_numpy()
    mean = prior @ rows.T @ np.linalg.solve(rows @ prior @ rows.T + np.eye(2), [3.0, -1.0])
    for text in (
        "site,head\n1,3\n2,-1\n",
        "name,head\nPier 4 South,-1\nWell 12 North,3\n",
        "site,head\nWell 12 North,3\nPier 4 South,-1\n",
    ):
        (tmp_path / "read.csv").write_text(text)
        run(capsys, "infer", tmp_path / "result", tmp_path / "read.csv", "--out", tmp_path / "out")
        np.testing.assert_allclose(np.load(tmp_path / "out" / "mean.npy"), mean)


@pytest.mark.parametrize("file", ["station-time.nc", "valid-time.nc"])
def test_time_may_be_any_axis_of_a_data_array(file, folder):
    model = paroed.Snapshots(xr.load_dataarray(folder / file))
    result = paroed.solve(paroed.Problem(model, 2, noise=0.1))
    assert result.selected.tolist() == [1, 2]
    assert result.design.objective == pytest.approx(1.338874, abs=6e-7)
