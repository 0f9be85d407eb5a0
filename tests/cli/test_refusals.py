"""Bad input gives status 2 and one message with its cause, and leaves earlier results alone."""

import os
import re
import resource
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
import tomli_w

from paroed.store.lock import LOCK

KERNELS = """
import os, sys
import numpy as np

def smooth(x, y): return np.exp(-np.square(x - y.T))
def raises(x, y): return 1 / 0
def gives_nan(x, y): return np.where(x > 0.9, np.nan, smooth(x, y))
def transposed(x, y): return np.ones((len(y), len(x) + 1))

def on_the_last_rank(act):
    def kernel(x, y):
        from mpi4py import MPI
        return act() if MPI.COMM_WORLD.rank == 1 else smooth(x, y)
    return kernel

raises_alone = on_the_last_rank(lambda: 1 / 0)
exits_alone = on_the_last_rank(lambda: sys.exit(0))
"""

KERNEL_PROBLEM = """
model = { kind = "kernel", function = "k.py:smooth" }
sites = { box = [[0, 1]], shape = [40] }
field = { box = [[0, 1]], shape = [30] }
design.budget = 3
"""

NO_PRIOR = ["prior.variance=inf", "model.file=flat.npy"]
REGIONS = "design.regions=[{sites=[0,1], min=2}, {sites=[1,2], max=0}]"
CASES = {  # the problem and its settings, the ranks, and what the message must name
    "NaN in the last row": (["p.toml", "model.file=nan.npy"], 2, r"nan at row 9, column 1"),
    "infinity in the last row": (["p.toml", "model.file=inf.csv"], 2, r"line 1000 .*column 1"),
    "a fill value": (["p.toml", "model.file=fill.csv"], 1, r"1.79769313486232e\+308.*row 1, col"),
    "a kernel raises": (["k.toml", "model.function=k.py:raises"], 2, r"`raises`.*Zero.*point \["),
    "a kernel gives NaN": (["k.toml", "model.function=k.py:gives_nan"], 2, r"`gives_nan`.*x = \["),
    "a wrong shape": (["k.toml", "model.function=k.py:transposed"], 1, r"`transposed`.*shape \("),
    "a missing problem": (["nothing.toml"], 1, r"no file nothing\.toml"),
    "missing data": (["p.toml", "model.file=g.npy"], 2, r"model\.file: no file .*/g\.npy"),
    "a misspelt key": (["lidar", "model.difusivity=1"], 2, r"did you mean model\.diffusivity"),
    "no diffusivity": (["lidar", "model.diffusivity=0"], 1, r"diffusivity.*greater than 0"),
    "a large budget": (["p.toml", "design.budget=3", "design.forbidden=[1]"], 2, r"3.* 2 "),
    "too many required": (["p.toml", "design.required=[0,1,2]"], 1, r"(?=.*\b3\b).*\b2\b"),
    "regions in conflict": (["p.toml", REGIONS], 2, r"(?=.*regions\[0\])(?=.*regions\[1\]).*\b2\b"),
    "a skew prior": (["p.toml", "prior.covariance=[[1,0],[0.5,1]]"], 1, "not symmetric"),
    "an indefinite prior": (["p.toml", "prior.covariance=[[1,2],[2,1]]"], 2, "not positive def"),
    "no prior, low rank": (["p.toml", *NO_PRIOR], 2, r"rank 1\b"),
    "E on LIDAR": (["lidar", "design.criterion=E"], 1, "every design ties.*`goal`"),
    "too many sites": (
        ["gravity", "sites.shape=[1000000,1000000]"],
        2,
        r"needs [\d.]+ TB of memory, but [\d.,]+ [MGT]B is available",
    ),
}


@pytest.fixture(autouse=True)
def inputs(wells, earlier):
    Path("k.py").write_text(KERNELS)
    Path("k.toml").write_text(KERNEL_PROBLEM)
    np.save("nan.npy", np.append(np.ones(19), np.nan).reshape(10, 2))
    np.save("flat.npy", np.outer([1.0, 2, 3, 4], [1, 2]))
    Path("inf.csv").write_text("1.5,2\n" * 999 + "1.5,inf\n")
    Path("fill.csv").write_text("1.5,2\n1.79769313486232e+308,1\n")


def solving(problem, *settings):
    return ["solve", problem, *(f"--set={setting}" for setting in settings), "--out", "out"]


@pytest.mark.parametrize("case", CASES)
def test_the_message_names_the_cause(case, process):
    words, ranks, cause = CASES[case]
    message = process(*solving(*words), ranks=ranks).error()
    assert re.search(cause, message), message


@pytest.mark.parametrize(
    ("name", "cause"), [("raises_alone", "ZeroDivisionError"), ("exits_alone", "called exit")]
)
def test_a_failure_on_one_rank_ends_the_job(name, cause, process):
    assert cause in process(*solving("k.toml", f"model.function=k.py:{name}"), ranks=2).error()
    Path("out", LOCK).unlink(missing_ok=True)  # a rank that is ended leaves the file, but no lock


def test_a_launcher_that_the_library_cannot_hear_is_refused(process):
    # What another library's launcher leaves behind: the count of ranks, and no way to reach them.
    deaf = 'exec env -i PATH="$PATH" LD_LIBRARY_PATH="$LD_LIBRARY_PATH" PMI_SIZE=2 '
    deaf += 'PMI_RANK="${PMI_RANK:-$OMPI_COMM_WORLD_RANK}" "$@"'
    message = process(*solving("lidar"), ranks=2, before=["sh", "-c", deaf, "sh"]).error()
    assert "do not match" in message
    assert "--ranks 2" in message


def cap():
    resource.setrlimit(resource.RLIMIT_AS, (1_500_000_000,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["gravity", "sites.shape=[8000,8000]"], r"needs 3\.\d GB of memory, but .*B is available"),
        (["p.toml", "model.file=vast.h5"], "needs .* GB of memory"),
        (["deep.toml"], "nested more than 16 levels"),
        (["long.toml"], "a problem file may have 16,777,216"),
    ],
)
def test_what_is_too_large_is_refused_under_a_cap_on_memory_and_time(words, cause, process):
    with h5py.File("vast.h5", "w") as file:
        file.create_dataset("F", (3_000_000, 100), "f8", chunks=True)
    Path("deep.toml").write_text("a = " + "[" * 1_000_000)
    with open("long.toml", "wb") as file:
        file.truncate(1 << 32)
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # each reserves address space
    message = process(*solving(*words), preexec_fn=cap, env=os.environ | threads).error()
    assert re.search(cause, message), message


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("slove lidar", "did you mean solve"),
        ("solve lidr", "did you mean lidar"),
        ("solve", "required: PROBLEM"),
        ("solve lidar --ranks 0", "--ranks: must be a whole number"),
        ("solve lidar --set design.budget=many", "design.budget must be"),
        ("solve k.toml --set model.function=k.py:smoth", "did you mean smooth"),
        ("solve k.toml --set model.function=no.such:f", "ModuleNotFoundError"),
        ("example gravty", "did you mean gravity"),
        ("evaluate p.toml --selected fill.csv", "fill.csv has no column 'site'"),
        ("infer . f.csv --out field", "no whole result"),
        ("infer out out/selected.csv --out field", "no column of readings"),
    ],
)
def test_slips_on_the_command_line_are_named(words, cause, paroed):
    assert cause in paroed(*words.split()).error()


@pytest.mark.parametrize("words", [["infer", "r", "readings.csv", "--out=f"], ["report", "r"]])
def test_a_field_too_large_to_map_is_refused_with_its_size(words, paroed, process):
    small = ["--set=sites.shape=[4,4]", "--set=field.shape=[5,6]", "--set=design.budget=2"]
    assert paroed("solve", "gravity", *small, "--out=r").status == 0
    # A solve never holds the field, so this is a result that one could have made.
    stored = tomllib.loads(Path("r/problem.toml").read_text())
    stored["field"]["shape"] = [30_000, 30_000]
    Path("r/problem.toml").write_text(tomli_w.dumps(stored))
    Path("readings.csv").write_text("site,value\n0,1\n")
    message = process(*words, preexec_fn=cap).error()
    assert re.search(r"needs [\d.,]+ [GT]B of memory, but .*B is available", message)
