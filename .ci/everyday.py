"""Use the readers and the Dask dashboard of an installed paroed, each of them once."""

import urllib.request

import h5py
import numpy as np
import pandas
import xarray

import paroed
from paroed.sweep.dask_clusters import NetworkOptions, local_cluster

if __name__ == "__main__":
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
    with local_cluster(1, NetworkOptions(dashboard="0")) as (client, link, _):
        data = paroed.run_sweep(problem, "formats", {"model.file": names}, client=client)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        # Without a working bokeh the page is a stub, which still answers.
        assert b"Bokeh.safely" in direct.open(link, timeout=120).read()
    assert np.allclose(data["design_objective"], 1 / 101 + 1 / 2), data["error"].values
