"""A real SLURM, as sites configure it and as users' profiles and shells leave it."""

import itertools
import os
import re
import shlex
import shutil
import signal
import time

import pytest
from support.requirements import require_program
from support.slurm import jobs
from support.sweeps import PAROED, Watched, run, started, summary, wait_until

pytestmark = [pytest.mark.xdist_group("sites"), pytest.mark.usefixtures("slurm")]
ON_SLURM = ["--cluster", "slurm", "--dashboard", "0", "--workers", "1"]
SOLVE = shlex.join([*PAROED, "solve", "lidar", "--set=model.grid=6"])
PROFILE = {
    "SBATCH_PARTITION": "other",
    "SBATCH_TIMELIMIT": "7",
    "SBATCH_MEM_PER_CPU": "100",
    "SBATCH_ARRAY_INX": "5-6",
    "SBATCH_WAIT": "1",
    "SBATCH_ACCOUNT": "mine",
    "SQUEUE_PARTITION": "other",
    "SQUEUE_STATES": "all",
    "SQUEUE_FORMAT2": "Name",
    "SCANCEL_PARTITION": "other",
    "SCANCEL_STATE": "SUSPENDED",
}

# A second cluster needs an accounting database, so these stand before the real commands: jobs go
# to "far", and the local cluster has other jobs of the same numbers.
TWO_CLUSTERS = """#!/bin/bash
echo "$(date +%s.%N) NAME $*" >>LOG
words=()
for word; do [ "$word" = --clusters=far ] && far=1 || words+=("$word"); done
if [ NAME = sbatch ]; then echo "$(REAL "${words[@]}");far"
elif [ -z "$far" ]; then seq 1000
else [ NAME = squeue ] && echo "CLUSTER: far"; exec REAL "${words[@]}"
fi
"""


@pytest.fixture
def far(tmp_path):
    """Return the PATH of a site with two clusters, and a reader of the calls made on it."""
    folder, log = tmp_path / "bin", tmp_path / "calls.log"
    folder.mkdir()
    for name in ("sbatch", "squeue", "scancel", "scontrol"):
        script = TWO_CLUSTERS.replace("NAME", name).replace("REAL", shutil.which(name))
        (folder / name).write_text(script.replace("LOG", str(log)))
        (folder / name).chmod(0o755)

    def calls(name):
        lines = log.read_text().splitlines() if log.exists() else []
        return [words for words in map(str.split, lines) if words[1] == name]

    return f"{folder}:{os.environ['PATH']}", calls


def shown(job):
    return dict(re.findall(r"(\w+)=(\S*)", run(["scontrol", "show", "job", job]).stdout))


def test_a_profile_neither_hides_jobs_nor_overrides_the_problem_file(tmp_path):
    table = '[slurm]\npartition = "debug"\nmemory = "300M"\nextra = ["#SBATCH -t 9  # minutes"]'
    watched = Watched(tmp_path, [2], table)
    watched.touch("hold-2")
    with started(watched.command("submit", "--wait"), tmp_path, **PROFILE) as running:
        array, collector = wait_until(lambda: re.findall(r"\d+", running.output("out")))
        for job in map(shown, (array, collector)):
            asked = job["Partition"], job["TimeLimit"], job["MinMemoryNode"]
            assert asked == ("debug", "00:09:00", "300M")
            assert job["Account"] == "mine"  # the file is silent on it
        assert "ArrayTaskId" not in shown(collector)
        time.sleep(11)  # past the first look at the queue
        assert running.process.poll() is None
        watched.remove("hold-2")
        assert running.finish().returncode == 0
    assert not jobs()


def test_an_array_keeps_to_max_array_tasks(tmp_path, slurm):
    def configure(text):
        slurm.write_text(text)
        run(["scontrol", "reconfigure"])

    usual, watched = slurm.read_text(), Watched(tmp_path, range(2, 7))
    configure(usual.replace("SchedulerParameters=", "SchedulerParameters=max_array_tasks=2,"))
    try:
        run(["sbatch", "--array=0-2", "--wrap=true"], status=1, cwd=tmp_path)
        run(watched.command("submit"), cwd=tmp_path)
        wait_until(lambda: not jobs())
    finally:
        configure(usual)
    assert watched.widths_run() == [2, 3, 4, 5, 6]
    assert watched.column("status") == ["optimal"] * 5


def test_an_array_is_followed_on_the_cluster_that_took_it(tmp_path, far):
    path, calls = far
    watched = Watched(tmp_path, [2])
    done = run(watched.command("submit", "--wait"), cwd=tmp_path, PATH=path)
    assert "on far" in done.stdout
    assert watched.column("status") == ["optimal"]
    assert all("--clusters=far" in words for words in [calls("sbatch")[1], *calls("squeue")])


def test_workers_in_the_queue_are_rarely_asked_for_and_are_cancelled(tmp_path, far):
    path, calls = far
    watched = Watched(tmp_path, more='[slurm]\npartition = "debug"\nextra = ["--hold"]')
    with started(watched.command("sweep", *ON_SLURM), tmp_path, PATH=path, **PROFILE) as running:
        wait_until(lambda: len(calls("squeue")) > 1)
        assert [shown(job)["Partition"] for job in jobs()] == ["debug"]
        running.process.send_signal(signal.SIGTERM)
        assert running.finish().returncode == 3
    times = [float(words[0]) for words in calls("sbatch") + calls("squeue")]
    assert min(later - earlier for earlier, later in itertools.pairwise(times)) >= 10
    assert all("--clusters=far" in words for words in calls("squeue") + calls("scancel"))
    assert not jobs()


@pytest.mark.parametrize("mpi", ["none", "pmi2"])
def test_the_shell_of_a_step_solves_alone_or_on_ranks_of_its_own(tmp_path, mpi):
    (tmp_path / "typed").write_text(
        f"{SOLVE} --out alone\n{SOLVE} --ranks 2 --out two\n"
        f"sbatch --wait --wrap {shlex.quote(f'{SOLVE} --out job')}\n"
        f"srun --overlap --mpi=pmi2 -n 2 sh -c {shlex.quote(f'{SOLVE} --out step; true')}\n"
        "exit\n"
    )
    # Only the first task gets the terminal; the other's shell ends at once, as it does for users.
    shell = f"srun -n 2 --mpi={mpi} --pty bash --norc -ic 'test -t 1 && . ./typed'; true"
    run([require_program("script", package="bsdutils"), "-qc", shell, "log"], cwd=tmp_path)
    ranks = {path.name: summary(path)["ranks"] for path in tmp_path.iterdir() if path.is_dir()}
    assert ranks == {"alone": 1, "two": 2, "job": 1, "step": 2}, (tmp_path / "log").read_text()


def test_variables_from_outside_do_not_hide_a_step_without_mpi(tmp_path):
    stale = {"PMI_SIZE": "1", "PMI_RANK": "0", "SLURM_PTY_PORT": "1"}
    command = ["srun", "--mpi=none", "-n", "2", "sh", "-c", f"{SOLVE} --out r; exit $?"]
    assert "do not match" in run(command, status=2, cwd=tmp_path, **stale).stderr
    assert not list(tmp_path.iterdir())
