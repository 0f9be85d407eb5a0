"""A simulator's build on a real one-node SLURM."""

import pytest
from support.simulators import Simulated
from support.slurm import jobs
from support.sweeps import ROOT, run, summary, table, wait_until

pytestmark = [pytest.mark.xdist_group("slurm"), pytest.mark.usefixtures("slurm")]


def test_a_job_that_is_killed_during_the_build_goes_on_from_its_solves(tmp_path):
    def submit(case):
        command = ["sbatch", "--parsable", "--nodes=1", "--ntasks-per-node=2"]
        command += [ROOT / "slurm" / "solve.sh", case.problem, case.out]
        return run(command, cwd=case.folder).stdout.strip()

    whole, killed = Simulated(tmp_path / "whole"), Simulated(tmp_path / "killed")
    submit(whole)
    wait_until(lambda: not jobs())
    (killed.folder / "pause").touch()
    job = submit(killed)
    wait_until(lambda: (killed.folder / "paused").exists() or not jobs())
    assert jobs(), (killed.folder / f"slurm-{job}.out").read_text()
    run(["scancel", "--signal=KILL", job])
    wait_until(lambda: not jobs())
    assert not (killed.out / "summary.json").exists()
    (killed.folder / "pause").unlink()
    submit(killed)
    wait_until(lambda: not jobs())
    assert summary(killed.out)["design"] == summary(whole.out)["design"]
    assert (killed.out / "selected.csv").read_text() == (whole.out / "selected.csv").read_text()
    # Each rank loses the solve that it was making, and the second job tests both directions again.
    assert len(killed.solves()) <= len(whole.solves()) + 2 + 2


def test_the_points_of_an_array_share_one_build(tmp_path):
    case = Simulated(tmp_path, '[sweep]\n"design.budget" = [2, 3]\n')
    run(case.command("submit", "--wait"), cwd=tmp_path)
    assert [row["status"] for row in table(case.out)] == ["optimal"] * 2
    assert len(set(case.solves())) == len(case.solves())
