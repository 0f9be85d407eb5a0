"""Use each dependency of an installed paroed once, and leave a kriging problem in field.toml."""

import urllib.request
from pathlib import Path

import h5py
import numpy as np
import pandas
import xarray

import paroed
from paroed.sweep.dask_clusters import Network, local_cluster

FIELD = """
[model]
kind = "kriging"
[sites]
box = [[0.0, 1.0], [0.0, 1.0]]
shape = [12, 12]
[prior]
kernel = "matern32"
length = 0.3
[noise]
variance = 0.01
[design]
budget = 4
within = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]
"""

if __name__ == "__main__":
    Path("field.toml").write_text(FIELD)
    rows = np.array([[10.0, 0], [9, 0], [0, 1]])
    frame = pandas.DataFrame({"name": ["Nörd", "Øst", "Süd"], "a": rows[:, 0], "b": rows[:, 1]})
    frame.to_csv("f.csv", index=False, encoding="cp1252")
    frame.to_excel("f.xlsx", index=False)
    frame.to_parquet("f.parquet", index=False)
    xarray.Dataset({"F": (("site", "unknown"), rows)}).to_netcdf("f.nc")
    with h5py.File("f.h5", "w") as file:
        file["F"] = rows
    names = [f"f.{ending}" for ending in ("csv", "xlsx", "parquet", "nc", "h5")]
    problem = {"model": {"kind": "matrix", "file": names[0]}, "design": {"budget": 2}}
    with local_cluster(1, Network(dashboard="0")) as (client, link, _):
        data = paroed.run_sweep(problem, "formats", {"model.file": names}, client=client)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        # Without a working bokeh the page is a stub, which still answers.
        assert b"Bokeh.safely" in direct.open(link, timeout=120).read()
    assert np.allclose(data["design_objective"], 1 / 101 + 1 / 2), data["error"].values
