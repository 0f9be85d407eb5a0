"""Signals and nested launchers.

PAROED_OPEN_MPI lists the prefixes of the Open MPI installations to try, separated as PATH is.
"""

import os
import signal
import sys
import time
from pathlib import Path

import pytest
from support.sweeps import PAROED, Watched, run, started, summary, wait_until

from paroed.parallel import signals
from paroed.parallel.launcher import launch_variables

HANGS = """
import ctypes, pathlib, time

def kernel(x, y):
    pathlib.Path(__file__).with_name("hanging").touch()
    while True:
        {}
"""


@pytest.fixture(params=os.environ.get("PAROED_OPEN_MPI", "").split(os.pathsep))
def open_mpi(request):
    """The variables that make mpi4py and paroed use one installation."""
    if not request.param:
        pytest.skip("PAROED_OPEN_MPI is not set")
    prefix = Path(request.param)
    path = os.pathsep.join([str(prefix / "bin"), os.environ["PATH"]])
    return {"MPI4PY_LIBMPI": str(prefix / "lib/libmpi.so.40"), "PATH": path}


def test_ctrl_c_under_open_mpi_leaves_a_result(open_mpi, tmp_path):
    watched = Watched(tmp_path)
    watched.touch("pause")
    with started(watched.command("solve", "--ranks", "2"), **open_mpi) as running:
        watched.wait_for_pause()
        os.killpg(running.process.pid, signal.SIGINT)  # as a terminal does
        wait_until(lambda: "stopping after" in running.output())
        assert running.finish().returncode == 3
    assert (summary(watched.out)["status"], summary(watched.out)["ranks"]) == ("interrupted", 2)


def test_ranks_start_inside_an_outer_open_mpi(open_mpi, tmp_path):
    outer = Path(open_mpi["PATH"].split(os.pathsep)[0], "mpiexec")
    words = ["solve", "lidar", "--ranks", "2", "--out", tmp_path, "--set", "design.rounding=sum-up"]
    run([outer, "--allow-run-as-root", "-n", "1", *PAROED, *words], **open_mpi)
    assert summary(tmp_path)["ranks"] == 2


def test_the_outer_job_is_dropped_and_the_users_settings_stay(monkeypatch):
    job = ["OMPI_UNIVERSE_SIZE", "OMPI_MCA_ess_base_jobid", "OMPI_MCA_orte_hnp_uri", "PMIX_ID"]
    job += ["PMIX_RANK", "ORTE_SCHIZO_DETECTION"]
    own = ["OMPI_MCA_btl", "PMIX_MCA_gds", "OMPI_ALLOW_RUN_AS_ROOT", "OMPI_MCA_orte_launch_agent"]
    for name in job + own:
        monkeypatch.setenv(name, "0")
    assert launch_variables().keys() & {*job, *own} == set(own)


@pytest.mark.parametrize(
    ("hang", "words"),
    [
        ("time.sleep(1000)", ["solve"]),
        # A second lock of one mutex never returns to Python, whatever signals come.
        ("ctypes.CDLL(None).pthread_mutex_lock(globals().setdefault('m', bytes(64)))", ["solve"]),
        ("time.sleep(1000)", ["solve", "--ranks", "2"]),
        ("time.sleep(1000)", ["sweep", "--part", "0/1"]),
    ],
    ids=["python", "compiled", "ranks", "sweep"],
)
def test_a_second_sigterm_ends_a_function_that_hangs(hang, words, tmp_path):
    ends_on_second_sigterm(tmp_path, hang, words)


def test_it_does_under_open_mpi_too(open_mpi, tmp_path):
    ends_on_second_sigterm(tmp_path, "time.sleep(1000)", ["solve", "--ranks", "2"], **open_mpi)


def ends_on_second_sigterm(folder, hang, words, **variables):
    watched = Watched(folder)
    (folder / "kernel.py").write_text(
        HANGS.format(hang).replace("kernel(x, y)", "bump(x, y, width)")
    )
    with started(watched.command(*words), **variables) as running:
        wait_until((folder / "hanging").exists)
        running.processes()
        running.process.terminate()
        time.sleep(signals.ECHO_SECONDS + 0.3)
        assert running.process.poll() is None
        running.process.terminate()
        assert running.finish().returncode != 0
        wait_until(lambda: not running.processes())


def test_a_launchers_copy_of_sigterm_leaves_time_to_stop():
    code = (
        "import signal, time; from paroed.parallel.signals import stop_requests\n"
        "with stop_requests() as stop:\n"
        "    signal.raise_signal(15); signal.raise_signal(15); time.sleep(0.3); assert stop()"
    )
    run([sys.executable, "-c", code])
