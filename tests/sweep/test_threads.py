"""Sweeps on workers as users start them: with several threads, and lasting."""

from contextlib import contextmanager

import numpy as np
import pytest
import xarray
from distributed import Client, LocalCluster
from support.sweeps import PAROED, Watched, run, table

from paroed import run_sweep

pytestmark = pytest.mark.xdist_group("dask")

PROBLEM = """
[model]
kind = "snapshots"
file = "past-0.nc"
[design]
budget = 2
[solver]
validation = false
[sweep]
"model.file" = ["past-0.nc", "past-1.nc", "past-2.nc"]
"noise.variance" = NOISES
"""


@contextmanager
def worker(threads):
    options = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", threads_per_worker=threads)
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        yield client


def process_number(client):
    [nanny] = client.cluster.workers.values()
    return nanny.pid


@pytest.fixture(scope="module")
def snapshots(tmp_path_factory):
    """Give a sweep of 48 points over netCDF files, and its serial table."""
    folder, random = tmp_path_factory.mktemp("snapshots"), np.random.default_rng(0)
    for number in range(3):
        values = ("time", "y", "x"), random.standard_normal((6, 3, 4))
        axes = {"time": np.arange(6.0), "y": np.arange(3.0), "x": np.arange(4.0)}
        xarray.Dataset({"heat": values}, axes).to_netcdf(folder / f"past-{number}.nc")
    (folder / "p.toml").write_text(PROBLEM.replace("NOISES", str([n / 16 for n in range(1, 17)])))
    assert (run_sweep(folder / "p.toml", folder / "serial")["status"] == "optimal").all()
    return folder / "p.toml", table(folder / "serial")


def test_four_threads_read_netcdf_and_run_a_users_kernel(tmp_path, snapshots):
    problem, serial = snapshots
    watched = Watched(tmp_path / "kernel", range(2, 10))
    run_sweep(watched.problem, tmp_path / "serial")
    with worker(threads=4) as client:
        before = process_number(client)
        run_sweep(problem, tmp_path / "out", client=client)
        run_sweep(watched.problem, watched.out, client=client)
        assert process_number(client) == before
    assert table(tmp_path / "out") == serial
    assert table(watched.out) == table(tmp_path / "serial")


def test_a_worker_of_one_thread_outlives_48_netcdf_points(tmp_path, snapshots):
    problem, serial = snapshots
    with worker(threads=1) as client:
        before = process_number(client)
        run([*PAROED, "sweep", problem, "--out", tmp_path, "--scheduler", client.scheduler.address])
        assert process_number(client) == before
    assert table(tmp_path) == serial
