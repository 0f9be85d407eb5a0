"""Sweeps on real Dask workers."""

import os
import platform
import resource
import signal

import numpy as np
import pytest
import xarray
from distributed import Client, LocalCluster
from support.sweeps import Watched, free_ports, listening_hosts, run, started, wait_until

from paroed import run_sweep
from paroed.sweep import read_sweep, run_points

pytestmark = pytest.mark.xdist_group("dask")
LOCAL = ["--dashboard", "0", "--workers"]


@pytest.fixture(scope="module")
def client():
    options = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", threads_per_worker=1)
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def statuses(watched):
    return [point.status() for point in read_sweep(watched.out)]


def test_the_users_client_gives_the_serial_table(tmp_path, client, monkeypatch):
    monkeypatch.setattr("paroed.sweep.dask_tasks.BATCH", 4)  # 12 points then need three batches
    values = {"model.velocity": [[0.1, 0], [-1, 1]], "model.diffusivity": [0.5, 1, 2]}
    values["model.order"] = [1, 2]
    serial = run_sweep("lidar", tmp_path / "serial", values)
    on_dask = run_sweep("lidar", tmp_path / "dask", values, client=client)
    xarray.testing.assert_identical(serial.drop_vars("seconds"), on_dask.drop_vars("seconds"))
    assert (on_dask["status"] == "optimal").all()
    wait_until(lambda: not client.cluster.scheduler.tasks)
    assert client.submit(abs, -1).result() == 1


def test_many_points_leave_no_record_each_on_the_scheduler(tmp_path, client):
    data = run_sweep("lidar", tmp_path, {"model.order": [1, 2, 3]}, client=client)
    assert (data["status"] == "optimal").all()
    assert {name for name in client.cluster.scheduler.task_prefixes if name != "abs"} == {"points"}


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc's allocator")
def test_a_worker_reuses_the_memory_of_freed_arrays(tmp_path, client):
    def page_faults():
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        for _ in range(100):
            np.ones(100_000)
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    points = run_points("lidar", tmp_path, [{}], client=client)
    assert [point.status() for point in points] == ["optimal"]
    # Mapped anew each time, the arrays would fault 20,000 pages.
    assert min(client.run(page_faults).values()) < 2000


def test_a_point_runs_on_several_ranks(tmp_path, client):
    watched = Watched(tmp_path, [2, 3])
    serial = run_sweep(watched.problem, tmp_path / "serial")
    watched.touch("raise-3")
    with pytest.warns(UserWarning, match="no such weather"):
        data = run_sweep(watched.problem, watched.out, client=client, ranks=2)
    assert read_sweep(watched.out).point(0).summary()["ranks"] == 2
    assert data["relaxed_gain"][0].item() == pytest.approx(serial["relaxed_gain"][0].item(), 2e-6)


def test_a_killed_worker_costs_only_its_own_point(tmp_path, client):
    watched = Watched(tmp_path)
    watched.touch("hold-4")
    with started(watched.command("sweep", "--scheduler", client.scheduler.address)) as running:
        wait_until(lambda: 4 in watched.widths_run() and statuses(watched).count("optimal") == 2)
        os.kill(dict(watched.runs())[4], signal.SIGKILL)
        watched.remove("hold-4")
        assert running.finish().returncode == 0
    assert watched.widths_run() == [2, 3, 4, 4]


def test_a_point_that_kills_its_worker_fails_alone(tmp_path):
    watched = Watched(tmp_path)
    watched.touch("crash-2")
    impatient = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    done = run(watched.command("sweep", *LOCAL, "1"), status=1, **impatient)
    assert watched.column("status") == ["failed", "optimal", "optimal"]
    assert "failed: model.options.width=2: the process was ended by signal 9" in done.stderr


def test_a_killed_sweep_goes_on_with_only_the_missing_points(tmp_path):
    watched = Watched(tmp_path)
    watched.touch("hold-4")
    with started(watched.command("sweep", *LOCAL, "2")) as running:
        wait_until(lambda: 4 in watched.widths_run() and statuses(watched).count("optimal") == 2)
        assert listening_hosts(running.processes()) == {"127.0.0.1"}
        running.process.kill()
        wait_until(lambda: not running.processes())  # no worker outlives it
    watched.remove("hold-4")
    assert "1 of 3 points to run" in run(watched.command("sweep", *LOCAL, "2")).stderr
    assert watched.widths_run() == [2, 3, 4, 4]
    assert watched.column("status") == ["optimal"] * 3


@pytest.mark.parametrize(("name", "ranks"), [("SIGINT", "1"), ("SIGINT", "2"), ("SIGTERM", "1")])
def test_a_signal_to_every_process_checkpoints_the_running_point(tmp_path, name, ranks):
    watched = Watched(tmp_path)
    watched.touch("pause")
    with started(watched.command("sweep", *LOCAL, "1", "--ranks", ranks)) as running:
        watched.wait_for_pause()
        os.killpg(running.process.pid, getattr(signal, name))  # as a terminal or SLURM does
        done = running.finish()
    assert done.returncode == 3
    assert "Traceback" not in done.stderr
    assert sorted(statuses(watched)) == ["interrupted", "missing", "missing"]
    assert list(watched.out.glob("points/*/checkpoint*"))
    assert (run_sweep(watched.problem, watched.out)["status"] == "optimal").all()


def test_a_scheduler_that_is_not_there_is_an_error(tmp_path):
    address = f"tcp://127.0.0.1:{free_ports(1)[0]}"
    command = Watched(tmp_path).command("sweep", "--scheduler", address)
    done = run(command, status=1, DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="1s")
    assert f"cannot reach a Dask scheduler at {address}" in done.stderr
