"""Our layouts against PySensors' and greedy's, on the digits that scikit-learn ships."""

from collections.abc import Iterator

import numpy as np

import paroed

NOISE = 1.0
"""The variance of a reading, in squared grey levels (0 to 16)."""


def measure() -> Iterator[tuple[str, str]]:
    """Choose pixels on 70% of the images, and rebuild the rest from noisy readings there."""
    from pysensors import SSPOR
    from pysensors.basis import SVD
    from sklearn.datasets import load_digits

    random = np.random.default_rng(0)
    images = random.permutation(load_digits().data)
    past, unseen = np.split(images, [7 * len(images) // 10])
    mean, prior = past.mean(axis=0), np.cov(past.T)
    readings = unseen + np.sqrt(NOISE) * random.standard_normal(unseen.shape)

    def gain(sites: list[int]) -> np.ndarray:
        seen = prior[np.ix_(sites, sites)] + NOISE * np.eye(len(sites))
        return np.linalg.solve(seen, prior[sites])

    def left(sites: list[int]) -> float:
        return float(np.trace(prior) - np.vdot(gain(sites), prior[sites]))

    def held_out(sites: list[int]) -> float:
        rebuilt = mean + (readings - mean)[:, sites] @ gain(sites)
        return float(np.square(rebuilt - unseen).sum(axis=1).mean())

    greedy: list[int] = []
    for budget in (5, 10, 20):
        while len(greedy) < budget:
            greedy.append(min(set(range(64)) - set(greedy), key=lambda k: left([*greedy, k])))
        ours = paroed.solve(paroed.Problem(paroed.Snapshots(past), budget, noise=NOISE))
        theirs = SSPOR(SVD(budget, random_state=0), n_sensors=budget).fit(past - mean, quiet=True)
        layouts = [ours.selected.tolist(), greedy, theirs.selected_sensors.tolist()]
        variances, errors = ([judge(sites) for sites in layouts] for judge in (left, held_out))
        work, shown = f"Digits, {budget} pixels", "ours {:.1f}, greedy {:.1f}, PySensors {:.1f}"
        yield f"{work}: variance left", shown.format(*variances)
        yield f"{work}: squared error on held-out images", shown.format(*errors)


PARTS = {"layouts": measure}
