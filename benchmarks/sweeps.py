"""What a sweep gains from a second worker, and what many points cost its client in memory."""

import csv
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.jobs import ONE_THREAD, run

POINT_SECONDS = 0.5
SIDES = 16, 18, 20, 40, 100, 300

SERIAL_LOOP = (
    "import sys; from paroed import run_sweep; "
    "run_sweep(sys.argv[1], sys.argv[2], settings=sys.argv[3:])"
)


def measure(points: int = 200, tiny_points: int = 5000) -> list[tuple[str, str]]:
    """Return the two rows. They take about five minutes."""
    with tempfile.TemporaryDirectory() as folder:
        return [speed_up(Path(folder), points), client_memory(Path(folder), tiny_points)]


def speed_up(folder: Path, points: int) -> tuple[str, str]:
    """Time whole processes, Dask's start-up included, and compare their tables."""
    side = _side_for_half_a_second()
    settings = [*_gravity(side), swept("noise.variance", 0.01, points)]
    serial = _seconds(in_a_loop("gravity", folder / "serial", settings))
    on_dask = _seconds(on_two_workers("gravity", folder / "dask", settings))
    same = _table(folder / "serial") == _table(folder / "dask")
    return (
        f"A sweep of {points} points of {serial / points:.2f} s (`gravity`, {side}×{side}) "
        "on 2 workers, against the serial loop",
        f"{serial / on_dask:.2f}× ({on_dask:.1f} s against {serial:.1f} s), "
        + ("the same table" if same else "another table"),
    )


def client_memory(folder: Path, points: int) -> tuple[str, str]:
    """Watch the process of `paroed sweep`, which holds the scheduler too, as its points end."""
    settings = ["model.sectors=6", "model.radii=3", "model.grid=4"]
    settings += [swept("model.diffusivity", 1.0, points)]
    command = on_two_workers("lidar", folder / "tiny", settings)
    resident, began = [], time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, env=ONE_THREAD
    ) as sweep:
        client = psutil.Process(sweep.pid)
        for line in sweep.stderr or ():
            if re.match(r"\[\d+/\d+\]", line):
                resident.append(client.memory_info().rss)
    if sweep.returncode or len(resident) != points:
        raise RuntimeError(f"the sweep ended with status {sweep.returncode}: {line}")
    # Dask's logs, of fixed length, fill during the first points.
    first = 2 * points // 5
    growth = (max(resident[first:]) - resident[first]) / (points - first)
    return (
        f"A sweep of {points:,} tiny points: the memory of the client and its scheduler",
        f"{growth:,.0f} bytes a point ({resident[first] / 1e6:.0f} MB at point "
        f"{first:,}, {max(resident[first:]) / 1e6:.0f} MB at most); "
        f"{time.perf_counter() - began:.0f} s in all",
    )


def swept(key: str, first: float, points: int) -> str:
    """Return the setting that sweeps `key` from `first` to twice that."""
    return f"sweep.{key}={[round(first * (1 + number / points), 8) for number in range(points)]}"


def in_a_loop(problem: str, out: Path, settings: list[str]) -> list[str]:
    """Return the command that runs a sweep's points in turn."""
    return [sys.executable, "-c", SERIAL_LOOP, problem, str(out), *settings]


def on_two_workers(problem: str, out: Path, settings: list[str]) -> list[str]:
    """Return the command that runs them on two local workers."""
    words = ["sweep", problem, f"--out={out}", "--workers=2", "--dashboard=0"]
    return [sys.executable, "-m", "paroed", *words, *(f"--set={text}" for text in settings)]


def _side_for_half_a_second() -> int:
    """Return the side of the grid whose solve comes nearest to `POINT_SECONDS` on this machine."""
    seconds = {side: run("solve", ["gravity", *_gravity(side)], 2)["total"] for side in SIDES}
    return min(seconds, key=lambda side: abs(seconds[side] - POINT_SECONDS))


def _gravity(side: int) -> list[str]:
    # Without branch and bound, whose time does not grow steadily with the side.
    return [f"sites.shape=[{side},{side}]", f"field.shape=[{side},{side}]", "solver.max_nodes=0"]


def _output(command: list[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, env=ONE_THREAD)
    if done.returncode:
        raise RuntimeError(f"a run ended with status {done.returncode}: {done.stderr[-2000:]}")
    return done.stdout


def _seconds(command: list[str]) -> float:
    began = time.perf_counter()
    _output(command)
    return time.perf_counter() - began


def _table(folder: Path) -> list[list[str]]:
    with open(folder / "results.csv", newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


PARTS = {"sweeps": measure}
