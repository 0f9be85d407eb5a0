"""Arrays, steps, Dask workers, signals and the scripts in slurm/, on a real one-node SLURM."""

import os
import re

import psutil
import pytest
from support.slurm import jobs
from support.sweeps import (
    PAROED,
    ROOT,
    Watched,
    listening_hosts,
    run,
    started,
    summary,
    table,
    wait_until,
)

import paroed

pytestmark = [pytest.mark.xdist_group("slurm"), pytest.mark.usefixtures("slurm")]
AWKWARD = "a b'c\"d %j $(touch hacked)"
ON_SLURM = ["--cluster", "slurm", "--dashboard", "0"]
TWO_TASKS = ["--nodes=1", "--ntasks-per-node=2"]


def sbatch(watched, script, *options):
    command = ["sbatch", "--parsable", *options, ROOT / "slurm" / script]
    return run([*command, watched.problem, watched.out], cwd=watched.folder).stdout.strip()


def exit_codes(job):
    wait_until(lambda: not jobs())
    return set(re.findall(r" ExitCode=(\S+)", run(["scontrol", "show", "job", job]).stdout))


def check_that_a_signal_interrupts(watched, script, option):
    watched.touch("pause")
    job = sbatch(watched, script, option)
    watched.wait_for_pause()
    run(["scancel", "--batch", "--signal=USR1", job])
    assert exit_codes(job) == {"3:0"}
    assert watched.column("status") == ["interrupted"]


def serial_table(watched):
    paroed.run_sweep(watched.problem, watched.folder / "serial")
    return table(watched.folder / "serial")


def test_five_points_in_an_array_of_two_run_once_each(tmp_path):
    watched = Watched(tmp_path / AWKWARD, range(2, 7), "[slurm]\nmax_array_size = 2\nthrottle = 1")
    done = run(watched.command("submit", "--set", f"slurm.account={AWKWARD}"), cwd=tmp_path)
    array, collector = re.findall(r"\d+", done.stdout)
    shown = run(["scontrol", "show", "job", array]).stdout
    assert "ArrayTaskThrottle=1" in shown
    assert exit_codes(array) == exit_codes(collector) == {"0:0"}
    assert watched.widths_run() == [2, 3, 4, 5, 6]
    logs = {path.name for path in (watched.out / "logs").iterdir()}
    assert logs == {f"{array}_0.out", f"{array}_1.out", f"{collector}.out"}
    assert not list(tmp_path.rglob("hacked"))
    assert table(watched.out) == serial_table(watched)


def test_a_sweep_begun_on_dask_ends_on_slurm_with_the_serial_table(tmp_path):
    watched = Watched(tmp_path)
    watched.touch("raise-3")
    run(watched.command("sweep", "--workers", "1", "--dashboard", "0"), status=1)
    watched.remove("raise-3")
    run(watched.command("submit", "--wait"), cwd=tmp_path)
    assert watched.widths_run() == [2, 3, 3, 4]
    assert table(watched.out) == serial_table(watched)


@pytest.mark.parametrize("launcher", ["", 'launcher = "srun --mpi=pmi2"'])
def test_an_array_runs_points_on_two_ranks_and_reports_a_failure(tmp_path, launcher):
    watched = Watched(tmp_path, [2, 3], f"[slurm]\nmax_array_size = 1\n{launcher}")
    watched.touch("raise-2")
    done = run(watched.command("submit", "--wait", "--ranks", "2"), status=1, cwd=tmp_path)
    assert re.search("failed: model.options.width=2: .*no such weather", done.stderr)
    assert summary(watched.out / watched.column("folder")[1])["ranks"] == 2


def test_a_cancelled_array_checkpoints_its_point(tmp_path):
    watched = Watched(tmp_path, [2, 3], "[slurm]\nmax_array_size = 1")
    watched.touch("pause")
    array, collector = re.findall(r"\d+", run(watched.command("submit"), cwd=tmp_path).stdout)
    watched.wait_for_pause()
    run(["scancel", array])  # SIGTERM to every process, as at the time limit
    assert exit_codes(collector) == {"1:0"}
    assert watched.column("status") == ["interrupted"]
    assert list(watched.out.glob("points/*/checkpoint*"))


def test_slurms_own_refusal_is_shown(tmp_path):
    done = run(Watched(tmp_path).command("submit", "--set", "slurm.partition=absent"), status=1)
    assert "invalid partition" in done.stderr


def test_srun_solves_on_two_ranks(tmp_path):
    run(["srun", "--mpi=pmi2", "-n", "2", *PAROED, "solve", "lidar", "--out", tmp_path])
    serial = paroed.solve(paroed.load_problem("lidar"))
    assert summary(tmp_path)["ranks"] == 2
    assert summary(tmp_path)["design"]["gain"] == pytest.approx(serial.design.gain, rel=1e-9)


def test_slurm_workers_give_the_serial_table_and_listen_on_loopback(tmp_path):
    watched = Watched(tmp_path / AWKWARD)
    watched.touch("hold-3")
    with started(watched.command("sweep", *ON_SLURM, "--workers", "2"), tmp_path) as running:
        worker = psutil.Process(wait_until(lambda: dict(watched.runs()).get(3)))
        assert worker.environ()["SLURM_JOB_ID"] in jobs()
        assert listening_hosts([worker, worker.parent(), *running.processes()]) == {"127.0.0.1"}
        script = run(["scontrol", "write", "batch_script", jobs()[0], "-"]).stdout
        watched.remove("hold-3")
        assert running.finish().returncode == 0
    assert not re.search(r"#SBATCH (--mem|-t|--time)", script)
    assert len(list(watched.out.glob("logs/worker-*.out"))) == 2
    wait_until(lambda: not jobs())
    assert table(watched.out) == serial_table(watched)


def test_slurm_workers_that_all_end_do_not_hang_the_sweep(tmp_path):
    watched = Watched(tmp_path, more='[slurm]\nextra = ["exit 1"]')
    done = run(watched.command("sweep", *ON_SLURM), status=1, cwd=tmp_path)
    assert "every worker's job has ended" in done.stderr


def test_solve_script_checkpoints_on_a_signal_and_is_requeued(tmp_path):
    watched = Watched(tmp_path)
    watched.touch("pause")
    job = sbatch(watched, "solve.sh", *TWO_TASKS)
    watched.wait_for_pause()
    run(["scancel", "--signal=USR1", job])
    wait_until(lambda: job in jobs("--states=PENDING"))
    stopped = summary(watched.out)
    assert (stopped["status"], stopped["ranks"]) == ("interrupted", 2)
    # In place of two minutes. SLURM refuses a start in the very second of the last end.
    run(["scontrol", "update", f"JobId={job}", "StartTime=now+3"])
    assert exit_codes(job) == {"0:0"}
    resumed = summary(watched.out)
    assert resumed["status"] == "optimal"
    assert resumed["history"][0][0] == stopped["relaxed"]["iterations"] > 0


def test_array_script_checkpoints_on_a_signal_and_finishes_later(tmp_path):
    watched = Watched(tmp_path)
    check_that_a_signal_interrupts(watched, "array.sh", "--array=0")
    assert exit_codes(sbatch(watched, "array.sh", "--array=0-1")) == {"0:0"}
    run([*PAROED, "collect", watched.out])
    assert watched.widths_run() == [2, 2, 3, 4]


def test_dask_script_checkpoints_on_a_signal_and_finishes_later(tmp_path):
    watched = Watched(tmp_path, [2])
    check_that_a_signal_interrupts(watched, "dask.sh", "--ntasks-per-node=1")
    watched = Watched(tmp_path, [2, 3, 4])
    assert exit_codes(sbatch(watched, "dask.sh", *TWO_TASKS)) == {"0:0"}
    assert not list(tmp_path.glob("scheduler-*"))
    assert watched.widths_run() == [2, 2, 3, 4]
    assert watched.column("status") == ["optimal"] * 3
    assert table(watched.out)[1:] == serial_table(watched)[1:]


def test_the_commands_in_the_cluster_page_work(tmp_path):
    page = (ROOT / "docs/clusters.md").read_text()
    for name, text in re.findall(r"```toml\n# (\S+\.toml)\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).write_text(text)
    os.symlink(ROOT / "slurm", tmp_path / "slurm")
    for block in re.findall(r"<!-- needs: slurm -->\n```sh\n(.*?)```", page, re.DOTALL):
        run(["bash", "-ec", block], cwd=tmp_path)
    wait_until(lambda: not jobs())
    assert summary(tmp_path / "layout")["ranks"] == 2
    for folder in ("by-array", "by-workers"):
        assert {row["status"] for row in table(tmp_path / folder)} == {"optimal"}
