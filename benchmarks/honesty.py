"""Whether the stated errors hold on the half of a public data set that was held out."""

from collections.abc import Iterator

import numpy as np

import paroed
from benchmarks.few_sensors import OZONE


def measure() -> Iterator[tuple[str, str]]:
    """Plan on the first half of the snapshots, with nearly as many sensors, and score the rest."""
    import pandas as pd
    import xarray as xr
    from eofs.examples import example_data_path

    winters = xr.load_dataset(example_data_path("sst_ndjfm_anom.nc")).sst.to_numpy()
    winters = winters.reshape(len(winters), -1)
    data = [("Sea temperatures", winters[:, np.isfinite(winters).all(axis=0)], 20, 0.01)]
    if OZONE.exists():
        days = pd.read_csv(OZONE.with_suffix(".csv")).dropna(axis=1).to_numpy()
        data.append(("Ozone", days, 40, 9.0))
    for name, values, sensors, noise in data:
        past, unseen = np.split(values, [len(values) // 2])
        for shrinkage in (0, "auto"):
            model = paroed.Snapshots(past, shrinkage=shrinkage)
            result = paroed.solve(paroed.Problem(model, sensors, noise=noise))
            score, foretold = result.score(unseen), result.validation["error"]
            yield (
                f"{name}, {len(past)} snapshots, {sensors} sensors, shrinkage {shrinkage}",
                f"claimed {score.claimed:.4g}, `validation.error` {foretold:.4g}, made "
                f"{score.error:.4g} ({foretold / score.error:.2f}×); {score.coverage:.0%} inside",
            )


PARTS = {"held-out": measure}
