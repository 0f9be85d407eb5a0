"""Time and memory of single solves, against peers and against plain NumPy."""

import math
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.jobs import ONE_THREAD, ROOT, STATIONS, gravity, random_file, run, scratch

Rows = Iterator[tuple[str, str]]

LATENCY, BANDWIDTH = 2e-6, 1e10
"""The network assumed in the projection: seconds a hop, and bytes a second."""


def row(work: str, target: str, figure: str, met: bool | None = None) -> tuple[str, str]:
    """Return one line of the table."""
    return work, figure


def lidar() -> Rows:
    """Compare the LIDAR defaults with Ipopt and Clarabel."""
    ours = run("solve", ["lidar"], 20)
    dense = [run("ipopt", ["lidar"], mode, 60, True) for mode in ("exact", "l-bfgs")]
    yield _versus("`lidar` against Ipopt on the dense F", ours, dense, 200)
    factored = [run("ipopt", ["lidar"], mode, 60) for mode in ("exact", "l-bfgs")]
    yield _versus("The same, Ipopt on our factor", ours, factored)
    yield _versus("The same, cvxpy with Clarabel on our factor", ours, [run("clarabel", ["lidar"])])


def against_ipopt(side: int, target: float) -> Rows:
    """Compare `gravity` with the better of Ipopt's two modes, each cut off beyond the target."""
    ours, peers = run("solve", gravity(side), 3), []
    limit = 1.1 * target * ours["total"]
    for mode in ("exact", "l-bfgs"):
        try:  # the limit is checked between iterations, and one can take very long
            peers.append(run("ipopt", gravity(side), mode, limit, timeout=limit + 120))
        except subprocess.TimeoutExpired:
            peers.append({"seconds": limit, "cut_off": True, "gap": math.nan})
    yield _versus(f"`gravity` {side}×{side} against Ipopt", ours, peers, target)


def grids() -> Rows:
    """Solve `gravity` on growing grids, draw the times, and project to many ranks."""
    alone = {side: run("solve", gravity(side)) for side in (32, 100, 316, 1000, 3162)}
    shared = {side: run("solve", gravity(side), ranks=2) for side in (316, 1000, 3162, 10000)}
    _draw({"1 rank": alone, "2 ranks": shared}, ROOT / "docs/images/scaling.png")
    large, work = alone[3162], "`gravity` 3162×3162"
    adds = large["total"] / run("add", large["sites"])
    figure = f"{adds:,.0f} calls ({large['total']:.1f} s)"
    yield row(f"{work}: time", "1,000 `np.add` calls", figure, adds <= 1000)
    each = (large["peak"] - 300e6) / large["sites"]
    figure = f"{each:.0f} bytes ({large['peak'] / 1e6:,.0f} MB)"
    yield row(f"{work}: memory", "64 bytes a site above 300 MB", figure, each <= 64)
    gap = large["design"]["gap"]
    yield row(f"{work}: design gap", "under 1e-5", f"{gap:.1e}", gap < 1e-5)
    ratio = shared[10000]["total"] / shared[3162]["total"]
    huge = shared[10000]
    figure = f"{ratio:.1f}× ({huge['total']:.0f} s, {huge['peak'] / 1e9:.1f} GB a rank)"
    yield row(
        "`gravity`, 10⁸ against 10⁷ sites, both on 2 ranks", "12× at most", figure, ratio <= 12
    )
    for side in (316, 10000):
        steps, job = shared[side]["relaxed"]["iterations"], shared[side]
        figure = (
            f"{job['collectives'] / steps:.0f} collectives and {job['bytes'] / steps / 1e6:.1f} MB"
        )
        yield row(
            f"A rank's traffic in the whole solve, an iteration, {job['sites']:,} sites", "", figure
        )
    yield _projection(alone[316], large, shared[10000])


def scattered() -> Rows:
    """Time scattered sites in plain gradients."""
    with scratch() as folder:
        ours = run("solve", _scattered(folder, 10**6))
    yield _in_passes("`gravity`, 10⁶ scattered sites", ours, 220, True, 4)
    if STATIONS.exists():
        yield _in_passes(
            "14,559 real gravity stations", run("solve", [str(STATIONS)]), 345, True, 50
        )


def classical() -> Rows:
    """Time designs without a prior in plain passes."""
    for shape, name, target in [((10**7, 5), "10⁷×5", 15), ((10**6, 30), "10⁶×30", 60)]:
        with scratch() as folder:
            source = _matrix(
                folder, shape, 'budget = 1\nrounding = "none"\n[prior]\nvariance = inf'
            )
            for criterion in "AD":
                ours = run("solve", [*source, f"design.criterion={criterion}"])
                work = f"`matrix` {name}, no prior, budget 1, {criterion}"
                yield _in_passes(work, ours, shape[1], False, target)


def ranks() -> Rows:
    """Compare 2 ranks with 1."""
    with scratch() as folder:
        for work, source in [
            (
                "`matrix` 2·10⁶×100, a tenth chosen",
                _matrix(folder, (2 * 10**6, 100), "fraction = 0.1"),
            ),
            ("`gravity`, 4·10⁶ scattered sites", _scattered(folder, 4 * 10**6)),
        ]:
            one, two = run("solve", source), run("solve", source, ranks=2)
            faster, share = one["total"] / two["total"], two["peak"] / one["peak"]
            figure = f"{faster:.2f}× ({two['total']:.1f} s against {one['total']:.1f} s)"
            yield row(f"{work}: 2 ranks against 1", "1.7× faster", figure, faster >= 1.7)
            figure = f"{share:.0%} ({two['peak'] / 1e6:,.0f} MB of {one['peak'] / 1e6:,.0f} MB)"
            yield row(f"{work}: memory a rank", "60% at most", figure, share <= 0.6)


def large_lidar() -> Rows:
    """Solve the LIDAR problem at size 1,000."""
    sizes = [f"model.{key}=1000" for key in ("sectors", "radii", "grid")]
    ours = run("solve", ["lidar", *sizes, "model.order=10"])
    figure = f"{ours['peak'] / 1e9:.2f} GB, {ours['total']:.0f} s"
    work = "`lidar` with 1,000 sectors, radii and grid, order 10"
    yield row(work, "under 2 GB", figure, ours["peak"] < 2e9)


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
    yield row(work, "2.5× at most", f"{ours / bare:.1f}× ({ours:.2f} s)", ours <= 2.5 * bare)


def _versus(work: str, ours: Any, peers: list[Any], target: float | None = None) -> tuple[str, str]:
    """Compare with the fastest peer that reached the gap or else the first cut off."""
    best = min(peers, key=lambda peer: (peer["cut_off"], peer["seconds"]))
    ratio, over = best["seconds"] / ours["total"], "over " * best["cut_off"]
    times = f"{ours['total']:.3g} s against {over}{best['seconds']:.3g} s"
    figure = f"{over}{ratio:,.{int(ratio < 20)}f}× ({times})"
    return row(
        work, f"{target}× faster" if target else "", figure, ratio >= target if target else None
    )


def _in_passes(work: str, ours: Any, rank: int, gradient: bool, target: int) -> tuple[str, str]:
    count = ours["total"] / run("plain", ours["sites"], rank, gradient)
    unit = "plain gradients" if gradient else "plain passes"
    return row(work, f"{target} {unit}", f"{count:.1f} ({ours['total']:.2f} s)", count <= target)


def _projection(small: Any, large: Any, traffic: Any) -> tuple[str, str]:
    """Fit time = replicated + rate·sites on one rank, then add a tree's latency and bandwidth."""
    rate = (large["total"] - small["total"]) / (large["sites"] - small["sites"])
    replicated = small["total"] - rate * small["sites"]
    network = math.log2(1000) * (traffic["collectives"] * LATENCY + traffic["bytes"] / BANDWIDTH)
    seconds = replicated + rate * 1e7 + network
    figure = (
        f"{seconds:.1f} s, {(replicated + rate * 1e10) / seconds:.0f}× one rank "
        f"({replicated:.1f} s replicated, {network:.2f} s in the network)"
    )
    return row("Projection, not a measurement: 10¹⁰ grid sites on 1,000 ranks", "", figure)


def _matrix(folder: str, shape: tuple[int, int], design: str) -> list[str]:
    rows = random_file(folder, shape)
    text = f'[model]\nkind = "matrix"\nfile = {rows!r}\n[design]\n{design}\n'
    (path := Path(rows).with_suffix(".toml")).write_text(text)
    return [str(path)]


def _scattered(folder: str, count: int) -> list[str]:
    return ["gravity", f"sites={{file = {random_file(folder, (count, 2), uniform=True)!r}}}"]


def _draw(curves: dict[str, dict[int, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((5.5, 3.4), layout="constrained")
    axes = figure.add_subplot()
    for label, jobs in curves.items():
        sites, seconds = zip(*((job["sites"], job["total"]) for job in jobs.values()), strict=True)
        axes.loglog(sites, seconds, "o-", label=label)
    axes.set(xlabel="Candidate sites", ylabel="Seconds to a certified layout")
    axes.set_title("The gravity problem, with a fifth of the sites chosen")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


PARTS = {
    "lidar": lidar,
    "ipopt-40": lambda: against_ipopt(40, 20),
    "ipopt-100": lambda: against_ipopt(100, 200),
    "grids": grids,
    "scattered": scattered,
    "classical": classical,
    "ranks": ranks,
    "large-lidar": large_lidar,
    "start-up": start_up,
}
