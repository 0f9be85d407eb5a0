"""Launchers' variables, live and left over, under the real mpiexec."""

import os
import sys
from unittest import mock

import pytest
from support.requirements import require
from support.sweeps import PAROED, Watched, run, started, summary, wait_until

from paroed.parallel.environment import Claim, forget_outer_launchers, launched
from paroed.parallel.launcher import library, mpiexec_command

STALE = {"PMI_SIZE": "1", "PMI_RANK": "0"}
SOLVE = [*PAROED, "solve", "lidar", "--set=model.grid=6", "--out=r"]


@pytest.mark.parametrize(
    ("variables", "rank", "size"),
    [
        ("SLURM_NTASKS=4 SLURM_PROCID=0", 0, 1),
        ("SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=1", 1, 2),
        ("SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=0 SLURM_PTY_PORT=9", 0, 1),
        ("SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=0 PMI_SIZE=2 PMI_RANK=1", 1, 2),
        ("SLURM_STEP_NUM_TASKS=2 SLURM_PROCID=1 PMI_SIZE=1 PMI_RANK=0", 1, 2),
        ("OMPI_COMM_WORLD_SIZE=3 OMPI_COMM_WORLD_RANK=2 PMI_SIZE=1 PMI_RANK=0", 2, 3),
        ("PMI_SIZE=2 PMI_RANK=1 PMI_FD=9999", 0, 1),
        ("PMI_SIZE=1 PMI_RANK=0 PMI_ID=5 PMI_PORT=a:1 MPI_LOCALNRANKS=2", 5, 6),
        ("PMI_SIZE=many PMI_RANK= SLURM_TASK_PID=x SLURM_STEP_NUM_TASKS=", 0, 1),
    ],
)
def test_the_claim_that_counts(monkeypatch, variables, rank, size):
    assert launched() == Claim()
    for pair in variables.split():
        monkeypatch.setenv(*pair.split("="))
    assert launched()[:2] == (rank, size)


def test_a_stale_size_of_one_does_not_hide_another_librarys_launcher(tmp_path):
    # What Open MPI's mpiexec tells its ranks, with no way for this library to reach them.
    other = 'exec env -i PATH="$PATH" PYTHONPATH="$PYTHONPATH" LD_LIBRARY_PATH="$LD_LIBRARY_PATH" '
    other += 'PMI_SIZE=1 PMI_RANK=0 OMPI_COMM_WORLD_SIZE=2 OMPI_COMM_WORLD_RANK="$PMI_RANK" "$@"'
    done = run([*mpiexec_command(2), "sh", "-c", other, "sh", *SOLVE], status=2, cwd=tmp_path)
    assert done.stderr.count("do not match") == 1
    assert not list(tmp_path.iterdir())


def test_a_launcher_that_gives_no_size_gives_one_solve(tmp_path):
    require("MPICH" in (library() or ""), "MPICH, whose mpiexec has -pmi-port")
    mpiexec, *options = mpiexec_command(2)
    done = run([mpiexec, "-pmi-port", *options, *SOLVE, "--json"], cwd=tmp_path, **STALE)
    assert done.stdout.count('"status"') == 1
    assert summary(tmp_path / "r")["ranks"] == 2


def test_a_command_that_a_rank_starts_works_alone_and_says_so(tmp_path):
    require("MPICH" in (library() or ""), "MPICH, whose ranks inherit a connection")
    code = f"import os, subprocess; os.environ['PMI_RANK'] == '1' and subprocess.run({SOLVE})"
    done = run([*mpiexec_command(2), sys.executable, "-c", code], cwd=tmp_path)
    assert "works alone" in done.stderr
    assert summary(tmp_path / "r")["ranks"] == 1


def test_two_solves_that_are_each_alone_do_not_share_a_folder(tmp_path):
    watched = Watched(tmp_path)
    watched.touch("hold-3")
    with started(watched.command("solve")) as first:
        wait_until(watched.runs)
        assert "another paroed is writing" in run(watched.command("solve"), status=2).stderr
        watched.remove("hold-3")
        assert first.finish().returncode == 0
    assert watched.widths_run() == [3]
    assert not list(watched.out.glob(".*"))


def test_the_library_is_not_shown_an_outer_launcher_of_one():
    # MPICH aborts where it finds the variables of two launchers.
    inner = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1", "PMIX_NAMESPACE": "a"}
    with mock.patch.dict(os.environ, inner | STALE, clear=True):
        forget_outer_launchers(launched())
        assert os.environ == inner
