"""Our layouts against those of greedy choice, PySensors and sgptools, on the same data.

sgptools needs an older NumPy, so SGPTOOLS_PYTHON names the interpreter that has it.
"""

import json
import os
import subprocess
import time
from pathlib import Path

import numpy as np

import paroed
from benchmarks.few_sensors import LENGTH, NOISE, OZONE, Rows, field


def snapshots() -> Rows:
    """Choose sites on 70% of the snapshots, and rebuild the rest from noisy readings there."""
    import pandas as pd
    from sklearn.datasets import load_digits

    yield from _compared("Digits", load_digits().data, 1.0)
    if OZONE.exists():
        days = pd.read_csv(OZONE.with_suffix(".csv")).dropna(axis=1).to_numpy()
        yield from _compared("Ozone", days, 9.0)


def _compared(name: str, values: np.ndarray, noise: float) -> Rows:
    from pysensors import SSPOR
    from pysensors.basis import SVD

    random = np.random.default_rng(0)
    past, unseen = np.split(random.permutation(values), [7 * len(values) // 10])
    mean, prior = past.mean(axis=0), np.cov(past.T)
    readings = unseen + np.sqrt(noise) * random.standard_normal(unseen.shape)

    def gain(sites: list[int]) -> np.ndarray:
        seen = prior[np.ix_(sites, sites)] + noise * np.eye(len(sites))
        return np.linalg.solve(seen, prior[sites])

    def left(sites: list[int]) -> float:
        return float(np.trace(prior) - np.vdot(gain(sites), prior[sites]))

    def held_out(sites: list[int]) -> float:
        rebuilt = mean + (readings - mean)[:, sites] @ gain(sites)
        return float(np.square(rebuilt - unseen).sum(axis=1).mean())

    greedy: list[int] = []
    for budget in (5, 10, 20):
        while len(greedy) < budget:
            rest = set(range(len(mean))) - set(greedy)
            greedy.append(min(rest, key=lambda k: left([*greedy, k])))
        ours = paroed.solve(paroed.Problem(paroed.Snapshots(past), budget, noise=noise))
        started = time.perf_counter()
        theirs = SSPOR(SVD(budget, random_state=0), n_sensors=budget).fit(past - mean, quiet=True)
        seconds = time.perf_counter() - started
        own, plain, peer = (
            f"{left(sites):.1f} ({held_out(sites):.1f})"
            for sites in (ours.selected.tolist(), greedy, theirs.selected_sensors.tolist())
        )
        yield (
            f"{name}, {budget} sensors",
            f"ours {own} in {ours.seconds.total:.1f} s; greedy {plain}; "
            f"PySensors {peer} in {seconds:.3f} s",
        )


def kriging() -> Rows:
    """Compare with the continuous sparse Gaussian process of sgptools, moved to the sites."""
    python, script = os.environ.get("SGPTOOLS_PYTHON"), Path(__file__).with_name("_sgptools.py")
    for side, sensors in ((20, 20), (40, 20), (100, 20), (100, 50)) if python else ():
        command = [python, script, json.dumps([side, sensors, LENGTH, NOISE])]
        answer = subprocess.run(command, capture_output=True, check=True).stdout
        sites, seconds = json.loads(answer.splitlines()[-1])
        ours = paroed.solve(problem := field(side, sensors))
        yield (
            f"Field {side}×{side}, {sensors} sensors",
            f"ours {ours.design.objective:.2f} in {ours.seconds.total:.1f} s; sgptools "
            f"{paroed.evaluate(problem, sites).objective:.2f} in {seconds:.1f} s",
        )


PARTS = {"pysensors": snapshots, "sgptools": kriging}
