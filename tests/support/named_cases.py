"""Problem files with names, odd shapes and places, and their right answers.

The values come from dense algebra and enumeration, apart from the package.
"""

import gzip
import json
import shutil
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import paroed
from paroed.names import site_names
from paroed.notes import collect_notes

INPUTS = Path(__file__).parents[1] / "fixtures" / "inputs"
TRIANGLE = [[0, 0], [1, 0], [0, 0.7]]


class Case(NamedTuple):
    """`sites` are names or numbers. One warning has all the words `warns`; () allows none."""

    file: str
    settings: list[str]
    sites: list | None = None
    objective: float | None = None
    warns: tuple[str, ...] | None = None
    refusal: str | None = None
    positions: list | None = None


def history(file="history", *settings, sites=("Birch", "Cedar"), **more):
    return Case(file, list(settings), list(sites), 1.338874, **more)


def stored_as(file, **more):
    return history("history", f"model.file={file}", **more)


def wells(file="wells", *settings, sites=("Well 12 North", "Pier 4 South")):
    return Case(file, list(settings), list(sites), 0.548532)


def date_line(setting):
    return Case("date-line", [setting], [0, 2], 0.6)


def identity(setting, site, objective):
    return Case("identity", [setting], [site], objective)


GAPS = ["Birch", "Cedar"], 1.548474
CASES = {
    "history": history(warns=()),
    "minutes": history("history-minutes", warns=("Minute",)),
    "logger": history("history-logger", warns=("RECORD",)),
    "short dates": history("history-short-dates", warns=("history-short-dates.csv",)),
    "summary rows": history("history-summary-rows", warns=("ean",)),
    "node numbers": history("history-node-numbers", sites=["11", "21"]),
    "by station": history("history-by-station"),
    "by station, said": history("history-by-station", "model.file.transpose=true"),
    "long": history("history-long"),
    "long, said": stored_as(
        '{path="history-long.csv", site="station", time="date", value="value"}'
    ),
    "gaps": Case("gaps", [], *GAPS, warns=("missing values",)),
    "gaps as text": Case("gaps-as-text", [], *GAPS, warns=("missing values",)),
    "gaps as 9999": Case("gaps-as-9999", [], warns=("9999", "fill_value")),
    "gaps as 9999, said": Case("gaps-as-9999", ["model.file.fill_value=9999"], *GAPS),
    "wells": wells(),
    "wells, sites sorted": wells("wells-sites-sorted"),
    "wells, prior sorted": wells("wells-prior-sorted"),
    "wells, costs": wells("wells-costs"),
    "wells with ids": Case("wells-with-ids", [], ["5101", "5122"], 1.177116),
    "required by name": Case(
        "wells", ['design.required=["Gate 7 East"]'], ["Well 12 North", "Gate 7 East"]
    ),
    "required by half a name": Case(
        "wells", ['design.required=["Gate 7"]'], refusal="did you mean Gate 7 East"
    ),
    "gzip": stored_as("history.csv.gz"),
    "parquet": stored_as("history.parquet"),
    "MAT struct": stored_as("struct.mat", sites=[1, 2]),
    "Matrix Market": wells("wells", "model.file=wells.mtx"),
    "PEST": wells("wells-sites-sorted", "model.file=wells.jcb"),
    "MAT beside a datetime": wells("wells", "model.file=dated.mat"),
    "station and time": stored_as("station-time.nc"),
    "valid_time": stored_as("valid-time.nc", sites=[1, 2], positions=[[50, 11], [51, 10]]),
    "axis T": stored_as("axis-t.nc", sites=[1, 2]),
    "packed": stored_as("packed.nc", sites=[1, 2]),
    "packed, named h5": stored_as("packed.h5", sites=[1, 2]),
    "curvilinear": history(
        "history",
        "model.file=curvilinear.nc",
        "sites.coordinates=geographic",
        sites=[1, 2],
        positions=[[11.1, 50.2], [10.3, 51.0]],
    ),
    "spacing across the date line": date_line("design.min_spacing=200"),
    "spacing just too wide": date_line("design.min_spacing=111.196"),
    "spacing just met": Case("date-line", ["design.min_spacing=111.194"], [0, 1]),
    "region to -175": date_line("design.regions=[{box=[[175,-175],[-5,5]], max=1}]"),
    "region to 185": date_line("design.regions=[{box=[[175,185],[-5,5]], max=1}]"),
    "empty region": Case(
        "date-line",
        ["design.regions=[{box=[[10,20],[30,40]], max=0}]"],
        [0, 1],
        warns=("30", "179.5"),
    ),
    "within": Case("square", [f"design.within={TRIANGLE}"], [8, 19], 24.99629346),
    "goal within": Case(
        "square", [f"design.within={TRIANGLE}", f"goal.within={TRIANGLE}"], [7, 18], 4.93289256
    ),
    "within GeoJSON": Case(
        "square", ["design.within=area.geojson", "goal.within=area.geojson"], [7, 18], 4.93289256
    ),
    "readings by site": Case("readings-by-site", [], ["Mill", "Ford"], 0.251724, warns=()),
    "readings by site, unsaid": Case(
        "readings-by-site", ["model.file=readings-by-site.csv"], warns=("Mill", "`site`")
    ),
    "a third axis": Case("history", ["model.file=component.nc"], warns=("component",)),
    "complex": Case("identity", ["model.file=complex.npy"], [0], 0.4),
    "weights": identity("goal.weights=[1,4]", 1, 3),
    "a variance with no bound": identity("prior.variance=[1,inf]", 1, 2),
    "semidefinite": identity("prior.covariance=[[1,1],[1,1]]", 0, 1),
    "estimable": Case("estimable", ["goal.matrix=[[1,0,0]]"], [0, 1], 0.5),
    "not estimable": Case("estimable", ["goal.matrix=[[0,0,1]]"], refusal="goal"),
}


def check(case, folder, comm=None):
    """Solve a case from its problem file, and compare."""
    with collect_notes():
        if case.refusal:
            with pytest.raises(paroed.InputError, match=case.refusal):
                solved(case, folder, comm)
            return
        result = solved(case, folder, comm)
    model, chosen = result.problem.model, result.selected
    if case.sites is not None:
        by_name = isinstance(case.sites[0], str)
        assert (site_names(model)[chosen] if by_name else chosen).tolist() == case.sites
    if case.objective is not None:
        assert result.design.objective == pytest.approx(case.objective, abs=6e-7)
    if case.positions is not None:
        axes = np.sort(model.sites.at(chosen), axis=1)
        np.testing.assert_allclose(axes, np.sort(case.positions, axis=1))
    if case.warns == ():
        assert result.warnings == []
    elif case.warns:
        assert any(all(word in one for word in case.warns) for one in result.warnings)


def solved(case, folder, comm=None):
    settings = [*case.settings, "solver.validation=false"]
    return paroed.solve(paroed.load_problem(folder / f"{case.file}.toml", settings, comm), comm)


def check_wind(folder, comm=None):
    """A sensor that reads u and v is a site of two rows."""
    settings = ['model.file={path="wind.nc", variable=["u","v"]}', "solver.validation=false"]
    result = paroed.solve(paroed.load_problem(folder / "history.toml", settings, comm), comm)
    prior = np.cov(wind().reshape(len(wind()), -1).T)

    def left(sites):
        rows = [2 * site + part for site in sites for part in (0, 1)]
        readings = prior[np.ix_(rows, rows)] + 0.1 * np.eye(4)
        return np.trace(prior - prior[:, rows] @ np.linalg.solve(readings, prior[rows]))

    best = min(((a, b) for a in range(5) for b in range(a + 1, 5)), key=left)
    assert result.selected.tolist() == list(best)
    assert result.design.objective == pytest.approx(left(best))
    return result


def wind():
    rng = np.random.default_rng(3)
    return (rng.standard_normal((14, 10)) @ rng.standard_normal((10, 10))).reshape(14, 5, 2)


def write_files(folder):
    """Copy the tables into `folder`, and write the same numbers in other formats."""
    import pandas as pd
    from scipy import io

    shutil.copytree(INPUTS, folder, dirs_exist_ok=True)
    past = pd.read_csv(INPUTS / "history.csv", index_col=0, parse_dates=True)
    (folder / "history.csv.gz").write_bytes(gzip.compress((INPUTS / "history.csv").read_bytes()))
    past.to_parquet(folder / "history.parquet")
    io.savemat(folder / "struct.mat", {"survey": {"history": past.to_numpy(), "note": "May"}})
    _write_netcdf(folder, past)

    table = pd.read_csv(INPUTS / "wells.csv", index_col=0)
    io.mmwrite(folder / "wells.mtx", table.to_numpy())
    (folder / "wells.jcb").write_bytes(_jacobian(table[["leakage", "recharge", "storage"]]))
    io.savemat(folder / "dated.mat", {"F": table.to_numpy()})
    with open(folder / "dated.mat", "ab") as file:
        file.write(_matlab_object("surveyed", "datetime"))

    np.save(folder / "complex.npy", [[2, 2j], [2.5, 0], [1 + 1j, 1 + 1j]])
    ring = {"type": "Polygon", "coordinates": [[*TRIANGLE, TRIANGLE[0]]]}
    features = [{"type": "Feature", "properties": {}, "geometry": ring}]
    texts = {
        "area.geojson": json.dumps({"type": "FeatureCollection", "features": features}),
        "identity.csv": "1,0\n0,1\n",
        "identity.toml": _matrix("identity", 1),
        "estimable.csv": "1,1,0\n1,-1,0\n",
        "estimable.toml": _matrix("estimable", 2) + "prior.variance = inf",
        "date-line.csv": "3,0\n0,2.9\n0,1\n",
        "buoys.csv": "latitude,longitude\n0,179.5\n0,-179.5\n0,170\n",
        "date-line.toml": _matrix("date-line", 2)
        + 'sites = { file = "buoys.csv", coordinates = "geographic" }',
        "square.toml": """
            model.kind = "kriging"
            sites = { box = [[0, 1], [0, 1]], shape = [6, 6] }
            prior = { kernel = "matern32", length = 0.3 }
            noise.variance = 0.01
            design.budget = 2
        """,
    }
    for name, text in texts.items():
        (folder / name).write_text(text)


def _matrix(name, budget):
    return f'model = {{ kind = "matrix", file = "{name}.csv" }}\ndesign.budget = {budget}\n'


def _write_netcdf(folder, past):
    import xarray as xr

    times, grid = past.index.to_numpy(), past.to_numpy().T.reshape(2, 2, -1)
    places = {"lat": [50.0, 51.0], "lon": [10.0, 11.0]}
    steps = xr.Variable("step", np.arange(8.0), {"axis": "T"})
    curved = {
        "lon": (("j", "i"), [[10, 11.1], [10.3, 11.4]]),
        "lat": (("j", "i"), [[50, 50.2], [51, 51.2]]),
    }
    arrays = {
        "station-time": (past.to_numpy().T, "station time", {"station": list(past), "time": times}),
        "valid-time": (grid, "lat lon valid_time", {**places, "valid_time": times}),
        "axis-t": (grid, "lat lon step", {**places, "step": steps}),
        "packed": (grid.transpose(2, 0, 1), "time lat lon", {**places, "time": times}),
        "curvilinear": (grid.transpose(2, 0, 1), "time j i", {**curved, "time": times}),
        "component": (wind(), "time station component", {"component": ["u", "v"]}),
    }
    packing = {"dtype": "int16", "scale_factor": 0.1, "add_offset": 10.0, "_FillValue": -32767}
    for name, (values, axes, coordinates) in arrays.items():
        array = xr.DataArray(values, coordinates, axes.split(), name="level")
        array.to_netcdf(
            folder / f"{name}.nc", encoding={"level": packing if name == "packed" else {}}
        )
    shutil.copy(folder / "packed.nc", folder / "packed.h5")
    parts = {name: (("time", "station"), wind()[..., at]) for at, name in enumerate("uv")}
    xr.Dataset(parts).to_netcdf(folder / "wind.nc")


def _jacobian(table):
    """Return a table as PEST stores one: nonzero entries by column, then the names."""
    values = table.to_numpy().T.ravel()
    entries = [struct.pack("<id", at + 1, values[at]) for at in np.flatnonzero(values)]
    names = [name.ljust(12) for name in table] + [name.ljust(20) for name in table.index]
    head = struct.pack("<iii", -table.shape[1], -table.shape[0], len(entries))
    return head + b"".join(entries) + "".join(names).encode()


def _matlab_object(name, kind):
    """Return the element in which a MAT file refers to an object of one of MATLAB's classes."""

    def element(code, content):
        return struct.pack("<II", code, len(content)) + content + bytes(-len(content) % 8)

    def array(matlab_class, *parts):
        return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))

    handle = element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    reference = array(13, element(5, struct.pack("<ii", 6, 1)), element(1, b""), handle)
    return array(17, *(element(1, text.encode()) for text in (name, "MCOS", kind)), reference)
