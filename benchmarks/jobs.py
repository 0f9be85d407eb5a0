"""The timed jobs. Each runs in a process of its own, so that its peak memory is its own."""

import json
import math
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import paroed
from paroed.engine.pipeline import whitened_problem
from paroed.formulation.rows.linear_model import LinearGaussianModel
from paroed.parallel import Team
from paroed.parallel.launcher import mpiexec_command, world

ROOT = Path(__file__).parents[1]
STATIONS = ROOT.parent / "shared/data/stations.toml"

ONE_THREAD = {
    **{k: v for k, v in os.environ.items() if k not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")},
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def run(
    job: str, *arguments: Any, ranks: int = 1, threads: int = 1, timeout: float | None = None
) -> Any:
    """Return what the function `job` of this module returns, from a new process or ranks."""
    command = [sys.executable, "-m", "benchmarks.jobs", job, json.dumps(arguments)]
    command = [*(mpiexec_command(ranks) if ranks > 1 else ()), *command]
    env = ONE_THREAD | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    done = subprocess.run(
        command, stdout=subprocess.PIPE, env=env, cwd=ROOT, check=True, timeout=timeout
    )
    return json.loads(done.stdout.splitlines()[-1])


def random_file(folder: str, shape: tuple[int, int], uniform: bool = False) -> str:
    """Write seeded random rows to a `.npy` file in `folder`, and return its path."""
    path, random = os.path.join(folder, "{}x{}.npy".format(*shape)), np.random.default_rng(0)
    np.save(path, random.random(shape) if uniform else random.standard_normal(shape))
    return path


def scratch() -> tempfile.TemporaryDirectory[str]:
    """Return a folder for such files."""
    return tempfile.TemporaryDirectory(prefix="paroed-benchmark-")


def gravity(side: int) -> list[str]:
    """Return the built-in `gravity` problem with `side` cells an axis, as a job's arguments."""
    return ["gravity", f"sites.shape=[{side},{side}]", f"field.shape=[{side},{side}]"]


def scattered_sites(folder: str, count: int) -> list[str]:
    """Return `gravity` on `count` random sites, which are written to `folder`."""
    return ["gravity", f"sites={{file = {random_file(folder, (count, 2), uniform=True)!r}}}"]


def matrix(folder: str, shape: tuple[int, int], design: str) -> list[str]:
    """Return a problem of normal rows, written to `folder`, with these lines under [design]."""
    rows = random_file(folder, shape)
    text = f'[model]\nkind = "matrix"\nfile = {rows!r}\n[design]\n{design}\n'
    (path := Path(rows).with_suffix(".toml")).write_text(text)
    return [str(path)]


def solve(source: list[str], repeats: int = 1) -> dict[str, Any]:
    """Read and solve a problem, given as its name and settings. The fastest repeat counts."""
    team, seconds = world(), math.inf
    load_problem, solve_problem = paroed.load_problem, paroed.solve  # imports are not timed
    for _ in range(repeats):
        counted, started = Team(team.comm), time.perf_counter()
        result = solve_problem(load_problem(source[0], source[1:], team), counted)
        if (took := team.max(time.perf_counter() - started)) < seconds:
            seconds, fastest = float(took), result
    if result.status not in ("optimal", "bounded"):
        raise RuntimeError(f"{source} ended {result.status}")
    peak = team.max(_peak_bytes())
    return fastest.summary() | vars(counted.traffic) | {"total": seconds, "peak": float(peak)}


def ipopt(source: list[str], hessian: str, limit: float, dense: bool = False) -> dict[str, Any]:
    """Time Ipopt to the same certified gap, on our factor or on the dense F."""
    from paroed.study.ipopt import solve_with_ipopt

    rows, budget = _rows(source, dense)
    found = solve_with_ipopt(rows, budget, hessian=hessian, time_limit=limit)
    return {"seconds": found.seconds, "gap": found.gap, "cut_off": found.cut_off}


def clarabel(source: list[str]) -> dict[str, Any]:
    """Time cvxpy with Clarabel on our factor, the problem's compilation included."""
    import cvxpy

    from paroed.study.ipopt import LossDerivatives

    rows, budget = _rows(source, dense=False)
    rank, grams = rows.shape[2], (rows.mT @ rows).reshape(len(rows), -1)
    started, weights = time.perf_counter(), cvxpy.Variable(len(rows))
    precision = np.eye(rank) + cvxpy.reshape(weights @ grams, (rank, rank), order="C")
    constraints = [weights >= 0, weights <= 1, cvxpy.sum(weights) <= budget]
    variance = cvxpy.matrix_frac(np.eye(rank), precision)
    cvxpy.Problem(cvxpy.Minimize(variance), constraints).solve("CLARABEL")
    seconds, gap = (
        time.perf_counter() - started,
        LossDerivatives(rows, "A", weights.value).gap(budget),
    )
    return {"seconds": seconds, "gap": gap, "cut_off": gap > 1e-6}


def plain(count: int, rank: int, gradient: bool) -> float:
    """Time a plain pass over explicit rows or, with `gradient`, a plain gradient."""
    random = np.random.default_rng(0)
    a, z, w = random.random((count, rank)), random.random((rank, rank)), random.random(count)
    seconds = _fastest(lambda: np.einsum("ij,ij->i", a @ z, a), 3)
    return seconds + (_fastest(lambda: a.T @ (w[:, None] * a), 3) if gradient else 0.0)


def _rows(source: list[str], dense: bool) -> tuple[np.ndarray, float]:
    problem, team = paroed.load_problem(source[0], source[1:]), Team()
    whitened, sites = whitened_problem(problem, team), np.arange(problem.model.site_count)
    if not dense:
        return whitened.factor.rows(sites), whitened.constraints.budget
    model = LinearGaussianModel(problem, team, 0.0).low_rank
    rows = model.factor.rows(sites) @ model.basis(np.arange(model.unknowns)).T
    return rows / math.sqrt(problem.noise), whitened.constraints.budget


def _peak_bytes() -> float:
    """Read Linux's high-water mark. Unlike `ru_maxrss`, it does not start at the parent's."""
    return 1024.0 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _fastest(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


if __name__ == "__main__":
    answer = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    if world().is_root:
        print(json.dumps(answer))
