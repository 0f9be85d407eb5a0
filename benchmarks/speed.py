"""Time and memory of single solves, against peers and plain NumPy: about 10 minutes."""

import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import cache
from typing import Any

from benchmarks.jobs import (
    ONE_THREAD,
    STATIONS,
    gravity,
    matrix,
    run,
    scattered_sites,
    scratch,
)

Rows = Iterator[tuple[str, str]]

GOAL = "goal.box=[[0.2,0.6],[0.3,0.8]]"
PRIOR_KERNEL = 'prior={kernel="matern32",length=0.2}'


def grid_repeats(side: int) -> int:
    """Return of how many solves the best counts."""
    return 3 if side <= 316 else 1


@cache
def grid(side: int, ranks: int) -> Any:
    """Solve `gravity` with `side` cells an axis: the best of 3 if it is small."""
    return run("solve", gravity(side), grid_repeats(side), ranks=ranks)


@cache
def ipopt_on_grid(side: int, limit: float = 400.0) -> Any:
    """Time the better of Ipopt's two modes. Each is cut off where it can no longer win."""
    peers = []
    for mode in ("exact", "l-bfgs"):
        try:  # the limit is checked between iterations, and one can take very long
            peers.append(run("ipopt", gravity(side), mode, limit, timeout=limit + 120))
        except subprocess.TimeoutExpired:
            peers.append({"seconds": limit, "cut_off": True})
        limit = limit if peers[-1]["cut_off"] else peers[-1]["seconds"]
    return _best(peers)


def lidar() -> Rows:
    """Compare the LIDAR defaults with Ipopt and Clarabel."""
    ours, modes = run("solve", ["lidar"], 200), ("exact", "l-bfgs")
    dense = _best([run("ipopt", ["lidar"], mode, 10, True) for mode in modes])
    yield "`lidar` against Ipopt on the dense F", versus(ours["total"], dense)
    factored = _best([run("ipopt", ["lidar"], mode, 10) for mode in modes])
    yield "The same, Ipopt on our factor", versus(ours["total"], factored)
    relaxed = ours["seconds"]["relax"]
    yield "Our relaxed solve alone, against Ipopt on our factor", versus(relaxed, factored)
    conic = run("clarabel", ["lidar"])
    yield "`lidar` against cvxpy with Clarabel on our factor", versus(ours["total"], conic)


def against_ipopt(side: int) -> Rows:
    """Compare `gravity` with Ipopt."""
    yield (
        f"`gravity` {side}×{side} against Ipopt",
        versus(grid(side, 1)["total"], ipopt_on_grid(side)),
    )


def everyday() -> Rows:
    """Time small problems, and what a goal or a prior kernel adds."""
    quick = run("solve", ["gravity", "sites.shape=[20,20]", "design.budget=12"], 3)
    yield "`gravity`, 12 sensors among 400 sites", _phases(quick)
    for side in (40, 100):
        plain = grid(side, 1)
        yield f"`gravity` {side}×{side}", _phases(plain)
        for name, setting in (("a goal", GOAL), ("a prior kernel", PRIOR_KERNEL)):
            ours = run("solve", [*gravity(side), setting], 3)
            ratio = f"; {ours['total'] / plain['total']:.1f}× the time without"
            yield f"`gravity` {side}×{side} with {name}", _phases(ours) + ratio


def precise() -> Rows:
    """Time ever more precise sensors, beginning at the default noise."""
    for noise in ("1e-2", "1e-6", "1e-10"):
        ours = run("solve", [*gravity(300), f"noise.variance={noise}"])
        yield f"`gravity` 300×300 at a noise of {noise}", _phases(ours)


def large_grid() -> Rows:
    """Solve `gravity` on 10⁷ sites."""
    ours, work = grid(3162, 1), "`gravity` 3162×3162"
    yield f"{work}: time", f"{ours['total']:.1f} s"
    each = (ours["peak"] - 300e6) / ours["sites"]
    yield (
        f"{work}: memory",
        f"{ours['peak'] / 1e6:,.0f} MB, or {each:.0f} bytes a site above 300 MB",
    )
    yield f"{work}: design gap", f"{ours['design']['gap']:.1e}"


def scattered() -> Rows:
    """Time scattered sites beside one gradient in plain NumPy."""
    with scratch() as folder:
        ours = run("solve", scattered_sites(folder, 10**6))
    yield "`gravity`, 10⁶ scattered sites", in_passes(ours, 220, gradient=True)
    if STATIONS.exists():
        ours = run("solve", [str(STATIONS)], 3)
        yield "14,559 real gravity stations", in_passes(ours, 345, gradient=True)


def ranks() -> Rows:
    """Compare 2 ranks with 1 by the median of 3, and 2 threads with 1."""
    with scratch() as folder:
        rows = matrix(folder, (2 * 10**6, 100), "fraction = 0.1")
        for work, source in [
            ("`matrix` 2·10⁶×100, a tenth chosen", rows),
            ("`gravity`, 4·10⁶ scattered sites", scattered_sites(folder, 4 * 10**6)),
        ]:
            pairs = [[run("solve", source, ranks=size) for size in (1, 2)] for _ in range(3)]
            one, two = (statistics.median(pair[at]["total"] for pair in pairs) for at in (0, 1))
            yield f"{work}: 2 ranks against 1", faster(two, one)
            whole, half = (job["peak"] / 1e6 for job in pairs[0])
            yield (
                f"{work}: memory a rank",
                f"{half / whole:.0%} ({half:,.0f} MB of {whole:,.0f} MB)",
            )
            if source is rows:
                threaded = run("solve", source, threads=2)["total"]
                yield f"{work}: one process, 2 BLAS threads against 1", faster(threaded, one)


def threads() -> Rows:
    """See that a second thread does not slow small problems."""
    for name, source, repeats in (("`lidar`", ["lidar"], 200), ("`gravity` 40×40", gravity(40), 3)):
        one, two = (run("solve", source, repeats, threads=count)["total"] for count in (1, 2))
        yield f"{name}: one process, 2 BLAS threads against 1", faster(two, one)


def traffic(sides: tuple[int, ...] = (316, 3162)) -> Rows:
    """Count what a rank sends in a whole solve: set-up, relaxation and rounding."""
    for job in (grid(side, 2) for side in sides):
        steps, count, size = job["relaxed"]["iterations"], job["collectives"], job["bytes"] / 1e6
        yield (
            f"A rank's traffic in the whole solve, {job['sites']:,} sites",
            f"{count} collectives and {size:.0f} MB in {steps} iterations: "
            f"{count / steps:.0f} and {size / steps:.1f} MB each",
        )


def start_up() -> Rows:
    """Time whole processes."""

    def once(*command: str) -> float:
        started = time.perf_counter()
        subprocess.run([sys.executable, *command], env=ONE_THREAD, capture_output=True, check=True)
        return time.perf_counter() - started

    pairs = [
        (once("-m", "paroed", "solve", "lidar"), once("-c", "import scipy.linalg"))
        for _ in range(9)
    ]
    ours, bare = map(min, zip(*pairs, strict=True))
    work = "The process `paroed solve lidar` against importing `scipy.linalg`"
    yield work, f"{ours / bare:.1f}× ({ours:.2f} s)"


def versus(seconds: float, peer: Any) -> str:
    """Say how many times as fast as a `peer` we are."""
    ratio, over = peer["seconds"] / seconds, "over " * peer["cut_off"]
    times = f"{seconds:.3g} s against {over}{peer['seconds']:.3g} s"
    return f"{over}{ratio:,.{int(ratio < 20)}f}× ({times})"


def faster(seconds: float, before: float) -> str:
    """Say how many times as fast `seconds` are as the time `before`."""
    return f"{before / seconds:.2f}× ({seconds:.3g} s against {before:.3g} s)"


def in_passes(ours: Any, rank: int, gradient: bool) -> str:
    """Give our time beside that of one NumPy pass, or gradient, over as many explicit rows."""
    seconds = run("plain", ours["sites"], rank, gradient)
    baseline = "gradient" if gradient else "pass"
    return f"{ours['total']:.2f} s; one {baseline} in NumPy {seconds:.2f} s"


def _best(peers: list[Any]) -> Any:
    """Return the fastest peer that reached the gap, or else the first cut off."""
    return min(peers, key=lambda peer: (peer["cut_off"], peer["seconds"]))


def _phases(job: Any) -> str:
    parts = " + ".join(f"{job['seconds'][phase]:.2f}" for phase in ("setup", "relax", "round"))
    return f"{job['total']:.2f} s ({parts})"


PARTS = {
    "lidar": lidar,
    "ipopt-40": lambda: against_ipopt(40),
    "everyday": everyday,
    "precise": precise,
    "large-grid": large_grid,
    "scattered": scattered,
    "traffic": traffic,
    "threads": threads,
    "start-up": start_up,
    "ranks": ranks,
}
