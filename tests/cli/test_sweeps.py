"""Job scripts and refusals. A fake `sbatch` stands in only where SLURM must say no."""

import shutil

import pytest
from support.sweeps import PAROED, Watched, run

from paroed import run_sweep
from paroed.cli import main
from paroed.parallel.launcher import mpiexec_command
from paroed.sweep import read_sweep

AWKWARD = "a b'c\"d %j $(touch hacked) `touch hacked`"


@pytest.fixture(autouse=True)
def no_slurm(tmp_path_factory, monkeypatch):
    """Keep these tests away from any SLURM that the machine has."""
    folder = tmp_path_factory.mktemp("bin")
    (folder / "bash").symlink_to(shutil.which("bash"))
    (folder / "touch").symlink_to(shutil.which("touch"))
    monkeypatch.setenv("PATH", str(folder))
    return folder


def call(watched, *words):
    return main([str(word) for word in watched.command(*words)[len(PAROED) :]])


def directives(watched, capsys, *options):
    assert call(watched, "submit", "--dry-run", *options) == 0
    lines = capsys.readouterr().out.splitlines()
    return [line.removeprefix("#SBATCH ") for line in lines if line.startswith("#SBATCH")]


def test_only_what_is_given_is_asked_of_slurm(tmp_path, capsys):
    watched = Watched(tmp_path)
    assert directives(watched, capsys) == ["--job-name=paroed", "--array=0-2"]
    assert not watched.out.exists()
    settings = ["partition=short", "account=a b", "time=30", "memory=2G", "throttle=2"]
    settings += ['extra=["--qos=low", "#SBATCH --nice", "module load mpi"]']
    options = [word for setting in settings for word in ("--set", f"slurm.{setting}")]
    assert directives(watched, capsys, "--ranks", "2", *options)[1:] == [
        "--array=0-2%2",
        "--ntasks=2",
        "--partition=short",
        '--account="a b"',
        "--time=30",
        "--mem=2G",
        "--qos=low",
        "--nice",
    ]


def test_the_array_has_only_the_tasks_with_work(tmp_path, capsys):
    watched = Watched(tmp_path, range(2, 8))
    run_sweep(watched.problem, watched.out, {"model.options.width": [4, 7]})
    assert "--array=0-1,3-4" in directives(watched, capsys)
    assert "--array=0-1" in directives(watched, capsys, "--set", "slurm.max_array_size=3")


def test_the_script_keeps_text_as_text_and_the_problem_as_it_was(tmp_path, capsys):
    watched = Watched(tmp_path / f"{AWKWARD}\nEND_OF_PROBLEM\ntouch hacked")
    assert call(watched, "submit", "--dry-run", "--set", f"slurm.account={AWKWARD}") == 0
    (tmp_path / "job.sh").write_text(capsys.readouterr().out)
    watched.problem.write_text("edited while the job waits")
    run(["bash", "job.sh"], cwd=tmp_path, SLURM_ARRAY_TASK_ID="1")
    assert [p.status() for p in read_sweep(watched.out)] == ["missing", "optimal", "missing"]
    assert not list(tmp_path.rglob("hacked"))


def test_a_crash_does_not_stop_the_other_points_of_a_task(tmp_path, capsys):
    watched = Watched(tmp_path, [2, 3])
    watched.touch("crash-2")
    assert call(watched, "sweep", "--part", "0/1") == 1
    assert watched.column("status") == ["failed", "optimal"]
    assert "[2/2] model.options.width=3: optimal" in capsys.readouterr().err


def test_under_mpiexec_the_sweep_runs_once(tmp_path):
    watched = Watched(tmp_path, [2])
    done = run([*mpiexec_command(2), *watched.command("sweep", "--part", "0/1")])
    assert watched.widths_run() == [2]
    assert done.stdout.count("1 optimal") == 1


@pytest.mark.parametrize("words", [["submit"], ["sweep", "--cluster", "slurm", "--dashboard", "0"]])
def test_a_refusal_by_sbatch_is_a_failure_with_its_message(tmp_path, no_slurm, words):
    (no_slurm / "sbatch").write_text("#!/bin/sh\necho 'sbatch: error: no credit' >&2\nexit 1\n")
    (no_slurm / "sbatch").chmod(0o755)
    assert "no credit" in run(Watched(tmp_path).command(*words), status=1).stderr


def test_without_an_mpi_library_only_ranks_are_refused(tmp_path):
    watched, hidden = Watched(tmp_path, [2]), {"MPI4PY_LIBMPI": str(tmp_path / "absent.so")}
    refusal = run(watched.command("sweep", "--ranks", "2"), status=2, **hidden)
    assert "no MPI library" in refusal.stderr
    run([*PAROED, "solve", watched.problem], **hidden)
    run(watched.command("sweep", "--part", "0/1"), **hidden)
    assert watched.column("status") == ["optimal"]


def test_a_terminal_gets_a_bar_in_place_of_lines(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert call(Watched(tmp_path, [2]), "sweep", "--part", "0/1") == 0
    shown = capsys.readouterr().err
    assert "100%" in shown
    assert "[1/1]" not in shown


def test_without_slurm_submit_says_so(tmp_path, capsys):
    assert call(Watched(tmp_path), "submit") == 1
    assert "sbatch is not on PATH" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["submit", "--set", "slurm.partiton=a"], "did you mean partition"),
        (["submit", "--set", 'slurm.account="a\\ntouch hacked"'], "one line of text"),
        (["submit", "--set", "slurm.throttle=0"], "slurm.throttle"),
        (["submit", "--ranks", "0"], "ranks"),
        (["sweep", "--workers", "0"], "--workers"),
        (["sweep", "--part", "2/2"], "--part needs K/N"),
        (["sweep", "--part", "0/2", "--workers", "2"], "does not go with --part"),
        (["sweep", "--interface", "absent0"], "no IPv4 interface 'absent0'"),
        (["sweep", "--scheduler", "absent.json"], "neither a file nor HOST:PORT"),
        (["sweep", "--dashboard", "here"], "PORT or HOST:PORT"),
        (["sweep", "--set", "model.options.width=9"], "is swept"),
    ],
)
def test_bad_options_are_refused_with_nothing_written(tmp_path, capsys, words, message):
    watched = Watched(tmp_path)
    assert call(watched, *words) == 2
    assert message in capsys.readouterr().err
    assert not watched.out.exists()
