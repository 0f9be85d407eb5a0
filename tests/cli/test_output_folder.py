"""`--out` writes a whole result or none, and never destroys what is not ours."""

import os
import resource
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.requirements import is_root, require_program

from paroed import load_result
from paroed.store import result_folder

FILES = ["problem.toml", "selected.csv", "selected.npy", "summary.json", "weights.npy"]
FILES += ["worth.csv"]
OF_INPUTS = ["problem-inputs.json", "summary-sites.npz"]  # where the problem reads files


def test_a_new_result_replaces_ours_and_leaves_the_rest(paroed, wells):
    assert paroed("solve", "lidar", "--out=deep/r").status == 0
    assert sorted(os.listdir("deep/r")) == FILES
    Path("deep/r/notes.txt").write_text("mine")
    assert paroed("solve", wells, "--set=design.rounding=none", "--out=deep/r").status == 0
    assert sorted(os.listdir("deep/r")) == sorted(["notes.txt", FILES[0], *FILES[3:5], *OF_INPUTS])
    assert np.load("deep/r/weights.npy").shape == (3,)


@pytest.mark.parametrize("name", FILES)
def test_a_file_of_the_users_is_never_replaced(name, paroed):
    Path(name).write_text('{"status": "mine"}')
    assert f"{name} would be replaced" in paroed("solve", "lidar", "--out=.").error()
    assert (os.listdir(), Path(name).read_text()) == ([name], '{"status": "mine"}')


def test_a_result_that_the_problem_reads_is_not_replaced(paroed, earlier):
    run = paroed("solve", "gravity", "--set=sites.file=out/selected.csv", "--out=out")
    assert "the problem reads it" in run.error()


def test_a_file_is_no_folder(paroed, wells):
    assert "f.csv is not a folder" in paroed("solve", wells, "--out=f.csv/r").error()


def test_a_read_only_folder_is_refused(process, earlier):
    before = []
    if is_root():  # who may write anywhere, unless it gives that right up
        drop = ["--bounding-set=-dac_override", "--inh-caps=-dac_override"]
        before = [require_program("setpriv", package="util-linux"), *drop]
    earlier.chmod(0o555)
    assert "out is read-only" in process("solve", "lidar", "--out=out", before=before).error()


def test_a_disk_that_fills_leaves_the_earlier_result(process, earlier):
    def little_room():  # for weights.npy and selected.npy, but not for all
        resource.setrlimit(resource.RLIMIT_FSIZE, (600, 600))

    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    run = process("solve", "lidar", "--out=out", preexec_fn=little_room, env=env)
    assert "cannot write to out" in run.error(status=1)


def test_ctrl_c_before_the_solve_leaves_the_earlier_result(process, earlier):
    Path("slow.py").write_text(
        "import signal\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it\n"
        "signal.raise_signal(signal.SIGINT)\n"
    )
    run = process("solve", "gravity", "--set=model.function=slow.py:f", "--out=out")
    assert run.error(status=3) == "interrupted\n"


def test_ctrl_c_while_writing_leaves_the_earlier_result(paroed, earlier, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(result_folder, "write_array", interrupted)
    assert paroed("solve", "lidar", "--out=out").error(status=3) == "interrupted\n"


@pytest.mark.parametrize("name", FILES)
def test_ctrl_c_while_moving_files_into_place_finishes_the_move(name, paroed, wells, monkeypatch):
    def interrupted_once(path, target):
        if target == Path("r", name):
            monkeypatch.setattr(Path, "replace", replace)
            raise KeyboardInterrupt
        return replace(path, target)

    paroed("solve", "lidar", "--out=r")
    replace = Path.replace
    monkeypatch.setattr(Path, "replace", interrupted_once)
    paroed("solve", wells, "--out=r").error(status=3)
    assert sorted(os.listdir("r")) == sorted(FILES + OF_INPUTS)
    assert load_result("r").selected.tolist() == [0, 2]


def test_a_folder_that_holds_its_data_can_be_moved(paroed, wells):
    os.mkdir("first")
    shutil.move("f.csv", "first")
    assert paroed("solve", wells, "--set=model.file=first/f.csv", "--out=first").status == 0
    os.rename("first", "second")
    assert paroed("solve", "second/problem.toml", "--out=second").status == 0
    assert np.load("second/selected.npy").tolist() == [0, 2]


def test_no_rank_holds_all_the_weights_while_it_writes(process):
    code = """
import dataclasses, tracemalloc
import numpy as np, paroed
from mpi4py import MPI

comm = MPI.COMM_WORLD
small = paroed.solve(paroed.load_problem("lidar", comm=comm), comm)
large = paroed.load_problem("gravity", ["sites.shape=[2000,2000]"], comm)
own = small.team.share(4_000_000)
weights = np.arange(own.start, own.stop, dtype=float)
chosen = np.arange(own.start, own.stop, 1000)
result = dataclasses.replace(small, problem=large, weights=weights, local_selected=chosen)
tracemalloc.start()
result.save("r")
peak = comm.allreduce(tracemalloc.get_traced_memory()[1], MPI.MAX)
print(f"{peak}\\n" * (comm.rank == 0), end="")
"""
    assert process(code=code, ranks=2).json() < 8 * 4_000_000 / 4
    np.testing.assert_array_equal(np.load("r/weights.npy"), np.arange(4_000_000))
    table = np.loadtxt("r/selected.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table[:, 0], np.arange(0, 4_000_000, 1000))
