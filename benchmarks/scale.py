"""The largest problems and the slowest peers: about 15 minutes."""

import math
from typing import Any

from benchmarks.jobs import ROOT, matrix, run, scratch
from benchmarks.speed import (
    Rows,
    against_ipopt,
    grid,
    in_passes,
    ipopt_on_grid,
    traffic,
)

LATENCY, BANDWIDTH = 2e-6, 1e10
"""The network assumed in the projection: seconds a hop, and bytes a second."""

FITTED = 316, 3162
"""The sides of the grids that the projection is fitted to."""


def plot() -> Rows:
    """Draw time against sites from 10² to 10⁸, and project to many ranks."""
    sides = {1: (10, 20, 40, 100, 316, 1000, 3162), 2: (316, 1000, 3162, 10000)}
    curves = {
        f"paroed, {size} rank{'s' * (size > 1)}": {n: grid(n, size)["total"] for n in sides[size]}
        for size in sides
    }
    peers = {side: ipopt_on_grid(side) for side in (10, 20, 40, 56)}
    solved = {side: peer["seconds"] for side, peer in peers.items() if not peer["cut_off"]}
    _draw(curves | {"Ipopt, the relaxed solve alone": solved})
    huge, large = grid(10000, 2), grid(3162, 2)
    yield (
        "`gravity`, 10⁸ against 10⁷ sites, both on 2 ranks",
        f"{huge['total'] / large['total']:.1f}× "
        f"({huge['total']:.0f} s, {huge['peak'] / 1e9:.1f} GB a rank)",
    )
    yield from traffic((10000,))
    work = "Projection, not a measurement: 10¹⁰ grid sites on 1,000 ranks"
    yield work, _projection({side: grid(side, 1)["total"] for side in FITTED}, huge)


def classical() -> Rows:
    """Time designs without a prior beside one pass over the rows in NumPy."""
    for shape, name in [((10**7, 5), "10⁷×5"), ((10**6, 30), "10⁶×30")]:
        with scratch() as folder:
            source = matrix(folder, shape, 'budget = 1\nrounding = "none"\n[prior]\nvariance = inf')
            for criterion in "AD":
                ours = run("solve", [*source, f"design.criterion={criterion}"])
                work = f"`matrix` {name}, no prior, budget 1, {criterion}"
                yield work, in_passes(ours, shape[1], gradient=False)


def large_lidar() -> Rows:
    """Solve the LIDAR problem at size 1,000."""
    sizes = [f"model.{key}=1000" for key in ("sectors", "radii", "grid")]
    ours = run("solve", ["lidar", *sizes, "model.order=10"])
    work = "`lidar` with 1,000 sectors, radii and grid, order 10"
    yield work, f"{ours['peak'] / 1e9:.2f} GB, {ours['total']:.0f} s"


def _projection(times: dict[int, float], sent: Any) -> str:
    """Fit time = replicated + rate·sites on one rank, then add a tree's latency and bandwidth."""
    small, large = FITTED
    rate = (times[large] - times[small]) / (large**2 - small**2)
    replicated = times[small] - rate * small**2
    network = math.log2(1000) * (sent["collectives"] * LATENCY + sent["bytes"] / BANDWIDTH)
    seconds = replicated + rate * 1e7 + network
    return (
        f"{seconds:.1f} s, {(replicated + rate * 1e10) / seconds:.0f}× one rank "
        f"({replicated:.1f} s replicated, {network:.2f} s in the network)"
    )


def _draw(curves: dict[str, dict[int, float]]) -> None:
    """Draw each curve of seconds against the grid's side."""
    from matplotlib.figure import Figure

    figure = Figure((5.5, 3.4), layout="constrained")
    axes = figure.add_subplot()
    for label, seconds in curves.items():
        axes.loglog([side**2 for side in seconds], list(seconds.values()), "o-", label=label)
    axes.set(xlabel="Candidate sites", ylabel="Seconds to a certified layout")
    axes.set_title("The gravity problem, with a fifth of the sites chosen")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(ROOT / "docs/images/scaling.png", dpi=110)


PARTS = {
    "plot": plot,
    "classical": classical,
    "large-lidar": large_lidar,
    "ipopt-100": lambda: against_ipopt(100),
}
