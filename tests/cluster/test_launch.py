"""The Dask start-up script. test_two_hosts.py runs the one for mpiexec."""

from support.sweeps import ROOT, Watched, listening_hosts, run, started, wait_until


def test_dask_script_serves_a_sweep_on_loopback_and_stops_whole(tmp_path):
    watched, file = Watched(tmp_path), tmp_path / "a scheduler.json"
    with started([ROOT / "launch/dask.sh", 1, file], DASHBOARD_PORT="0") as cluster:
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        run(watched.command("sweep", "--scheduler", file))
        assert {pid for _, pid in watched.runs()} <= {found.pid for found in cluster.processes()}
        assert listening_hosts(cluster.processes()) == {"127.0.0.1"}
        cluster.process.terminate()
        wait_until(lambda: not cluster.processes())
    assert watched.column("status") == ["optimal"] * 3
    assert not file.exists()


def test_a_lost_scheduler_ends_the_sweep_with_a_message(tmp_path):
    watched, file = Watched(tmp_path, [2]), tmp_path / "scheduler.json"
    watched.touch("hold-2")
    with started([ROOT / "launch/dask.sh", 1, file], DASHBOARD_PORT="0") as cluster:
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        with started(watched.command("sweep", "--scheduler", file)) as running:
            wait_until(watched.runs)
            cluster.kill()
            done = running.finish()
    assert done.returncode == 1
    assert "scheduler was lost" in done.stderr
