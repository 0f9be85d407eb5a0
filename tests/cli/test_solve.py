"""What `solve` prints, and where it runs."""

import csv
import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

SHARED = Path(__file__).parents[3] / "shared"
needs_shared = pytest.mark.skipif(
    not (SHARED / "data").is_dir(), reason="the public data sets in ../shared/data are absent"
)


def reference(name):
    return json.loads((SHARED / "reference-values.json").read_text())[name]


def test_json_stands_alone_though_the_kernel_prints(paroed):
    Path("k.py").write_text("print('loaded')\ndef f(x, y, depth): print('run'); return x @ y.T\n")
    settings = ["model.function=k.py:f", "sites.shape=[3,3]", "field.shape=[3,3]"]
    run = paroed("solve", "gravity", *(f"--set={each}" for each in settings), "--json", "--out=r")
    assert run.json() == json.loads(Path("r/summary.json").read_text())
    assert "loaded\n" in run.err


def test_a_result_that_is_not_certified_is_written_with_status_3(paroed):
    status, out, _ = paroed("solve", "lidar", "--set=solver.max_iterations=1", "--out=r")
    assert status == 3
    assert "not certified" in out
    assert json.loads(Path("r/summary.json").read_text())["status"] == "not-certified"


def test_names_outside_ascii_survive_an_ascii_locale(process, wells):
    Path("f.csv").write_text("name,a,b\nZürich,10,0\nBern,9,0\n東京,0,1\n", "utf-8")
    plain = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    assert "Z\\xfcrich" in process("solve", wells, "--out=r", env=os.environ | plain).out
    assert Path("r/selected.csv").read_text("utf-8") == "site,name\n0,Zürich\n2,東京\n"


def test_a_plain_solve_imports_nothing_heavy(process):
    code = "import sys, paroed.cli; paroed.cli.main(['solve', 'lidar']); print('\\n', *sys.modules)"
    loaded = set(process(code=code).out.splitlines()[-1].split())
    heavy = "dask h5py matplotlib mpi4py netCDF4 openpyxl pandas rich scipy.optimize xarray"
    assert "paroed.solve" in loaded
    assert loaded.intersection(heavy.split()) == set()


def test_ranks_starts_its_own_launcher_and_speaks_once(process, mpiexec, wells):
    Path("f.csv").write_text("A title\n" + Path("f.csv").read_text())
    run = process("solve", wells, "--ranks=2", "--json", "--out", "a folder")
    assert (run.json()["ranks"], run.err.count("warning:"), run.err.count("choosing")) == (2, 1, 1)
    assert run.json()["design"]["objective"] == pytest.approx(1 / 101 + 1 / 2, rel=1e-12)
    assert Path("a folder/selected.csv").read_text() == "site,name\n0,North\n2,South\n"


def test_without_an_mpi_library_one_rank_works_and_more_are_refused(process, wells):
    env = os.environ | {"MPI4PY_LIBMPI": os.path.abspath("libmpi.so")}
    if process(code="from mpi4py import MPI", env=env).status == 0:
        pytest.skip("this mpi4py is linked to its MPI library, which cannot be hidden")
    assert process("solve", wells, "--json", env=env).json()["design"]["sensors"] == 2
    assert "pip install mpich" in process("solve", wells, "--ranks=2", env=env).error()
    launched = env | {"PMI_SIZE": "2", "PMI_RANK": "0"}
    assert "no MPI library" in process("solve", wells, env=launched).error()


@needs_shared
@pytest.mark.parametrize("budget", [5, 10])
def test_ozone_is_as_good_as_greedy_exchange_and_keeps_its_names(budget, paroed):
    [known] = [row for row in reference("ozone") if row["budget"] == budget]
    run = paroed("solve", SHARED / "data/ozone.toml", f"--set=design.budget={budget}", "--out=r")
    summary = json.loads(Path("r/summary.json").read_text())
    assert run.status == 0
    assert summary["prior_objective"] == pytest.approx(known["prior_objective"], abs=5e-5)
    assert round(summary["design"]["objective"], 2) <= known["greedy_exchange_objective"]
    with open(SHARED / "data/ozone-sites.csv") as file:
        names = [row["name"] for row in csv.DictReader(file)]
    listed = re.findall(r"^ .* (s\d{3})$", run.out, re.MULTILINE)
    assert listed == [names[site] for site in np.load("r/selected.npy")]


@needs_shared
def test_stations_on_two_ranks_meet_the_reference(process):
    [known] = [row for row in reference("stations") if row["criterion"] == "A"]
    run = process("solve", SHARED / "data/stations.toml", "--out", "stations", ranks=2)
    assert run.status == 0, run.err
    assert run.out.count("Chose 500 of 14,559 sites") == 1
    summary = json.loads(Path("stations/summary.json").read_text())
    assert summary["ranks"] == 2
    assert summary["relaxed"]["gain"] == pytest.approx(known["relaxed_gain"], rel=1e-5)
    assert summary["design"]["gain"] > known["largest_weights_gain"]
    stations, chosen = (
        np.loadtxt(path, delimiter=",", skiprows=1)
        for path in (SHARED / "data/stations.csv", "stations/selected.csv")
    )
    np.testing.assert_array_equal(chosen[:, 1:], stations[np.load("stations/selected.npy")])


@pytest.mark.parametrize("name", ["past.csv", "past.nc"])
def test_two_ranks_share_out_a_file_and_agree_with_one(name, paroed, process):
    random = np.random.default_rng(0)
    past = (random.standard_normal((400, 4)) @ random.standard_normal((4, 15))).reshape(400, 3, 5)
    past[:, 1, 2] = past[399, 2, 4] = np.nan
    axes = {"lat": [50, 40, 35], "lon": range(5)}
    xr.DataArray(past, axes, ("time", "lat", "lon"), "sst").to_netcdf("past.nc")
    table = pd.DataFrame(past.reshape(400, 15), pd.date_range("2024", periods=400))
    table.add_prefix("Pégel ").to_csv("past.csv", sep=";", decimal=",", encoding="utf-16")
    Path("p.toml").write_text(f'model = {{kind = "snapshots", file = "{name}"}}\ndesign.budget = 4')
    one = paroed("solve", "p.toml", "--json", "--out=one").json()
    two = process("solve", "p.toml", "--json", "--out=two", ranks=2).json()
    assert two["design"]["objective"] == pytest.approx(one["design"]["objective"], rel=1e-9)
    assert two["warnings"] == one["warnings"]
    assert "1 of 15 sites lack values" in one["warnings"][0]
    assert Path("two/selected.csv").read_bytes() == Path("one/selected.csv").read_bytes()
