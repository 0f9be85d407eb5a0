"""One layout for many scenarios: against solving each alone, as they grow, and on Dask."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

SLOW_MODEL = """
import time
import numpy as np

def compartments(x, a, b):
    time.sleep(1.0)
    t = x[:, 0]
    return a / (a - b) * (np.exp(-b * t) - np.exp(-a * t))
"""

SLOW_PROBLEM = """
[model]
kind = "function"
function = "slow.py:compartments"
parameters = { a = 0.7, b = 0.2 }
[sites]
box = [[0.0, 10.0]]
shape = [200]
[prior]
variance = inf
[design]
criterion = "D"
budget = 2
[scenarios]
"model.parameters.a" = [0.5, 0.7, 1.0, 1.4]
"model.parameters.b" = [0.1, 0.2]
"""


def winds(count):
    """LIDARs under winds from any direction, of speed 0.2 to 1 and diffusivity 0.3 to 1."""
    import numpy as np

    import paroed

    draws = np.random.default_rng(0).uniform([0, 0.2, 0.3], [2 * np.pi, 1, 1], (count, 3))
    return [
        paroed.Lidar(velocity=speed * np.array([np.cos(angle), np.sin(angle)]), diffusivity=mu)
        for angle, speed, mu in draws
    ]


def seconds(work):
    """Return what `work` returns, and its wall time."""
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def lidar():
    """Time one layout for many winds against a layout for each."""
    import paroed

    def robust(count, budget, kind):
        scenarios = [paroed.Scenario(model) for model in winds(count)]
        problem = paroed.Problem(
            paroed.Lidar(), budget, noise=0.01, scenarios=scenarios, robust=kind
        )
        result = paroed.solve(problem)
        assert result.status == "optimal"
        return "proven" if result.design.proven_optimal else f"gap {result.design.gap:.1%}"

    def singles(budget):
        return [paroed.solve(paroed.Problem(model, budget, noise=0.01)) for model in winds(100)]

    robust(2, 4, "worst")  # loads what is loaded on first use
    for budget in (4, 6):
        _, alone = seconds(lambda budget=budget: singles(budget))
        yield f"LIDAR, {budget} sensors: 100 winds, each solved alone", f"{alone:.2f} s"
        for kind in ("mean", "worst", "efficiency"):
            found, took = seconds(lambda budget=budget, kind=kind: robust(100, budget, kind))
            yield (
                f"One layout for them all, `{kind}`",
                f"{took:.2f} s ({took / alone:.2f}×), {found}",
            )
    for kind in ("mean", "worst"):
        for count in (100, 300, 1000):
            found, took = seconds(lambda count=count, kind=kind: robust(count, 6, kind))
            each = f"{1000 * took / count:.0f} ms a scenario"
            yield f"6 sensors, {count:,} winds, `{kind}`", f"{took:.1f} s, {each}, {found}"


def workers():
    """Time the command on one and two workers, with a function that is slow."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "slow.py").write_text(SLOW_MODEL)
        Path(folder, "slow.toml").write_text(SLOW_PROBLEM)

        def solve(count):
            words = ["solve", "slow.toml", f"--workers={count}", f"--out=out{count}"]
            command = [sys.executable, "-m", "paroed", *words]
            return seconds(
                lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True)
            )[1]

        one, two, again = solve(1), solve(2), solve(2)
    work = "8 scenarios of a function that sleeps 1 s a call (72 calls), the whole command"
    yield work, f"1 worker {one:.1f} s, 2 workers {two:.1f} s: {one / two:.2f}×"
    yield "The same again, with what was built kept", f"{again:.1f} s"


PARTS = {"scenarios": lidar, "scenario-workers": workers}
