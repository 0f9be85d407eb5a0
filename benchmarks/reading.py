"""The time and memory of reading, at a usual size and at ten times that."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import paroed
from benchmarks.jobs import scratch
from paroed.notes import collect_notes


def measure() -> Iterator[tuple[str, str]]:
    """Read one history in several shapes and formats."""
    import pandas as pd

    def history(times: int, sites: int) -> Any:
        values = np.random.default_rng(0).random((times, sites)).round(4)
        stamps = pd.date_range("2000", periods=times, freq="h", name="time")
        return pd.DataFrame(
            values, stamps, pd.Index([f"s{at}" for at in range(sites)], name="site")
        )

    writers: dict[str, Callable[[int, Path], object]] = {
        "CSV, a row for each time": lambda n, path: history(n // 30, 30).to_csv(path),
        "CSV, a row for each site": lambda n, path: history(30, n // 30).T.to_csv(path),
        "CSV, long": lambda n, path: history(n // 30, 30).stack().rename("v").to_csv(path),
        "fixed width": lambda n, path: path.write_text(
            history(n // 30, 30).mask(lambda values: values < 0.1).to_string(na_rep="", index=False)
        ),
        "GeoEAS": lambda n, path: path.write_text(
            "Title\n30\n"
            + "".join(f"s{at}\n" for at in range(30))
            + history(n // 30, 30).to_csv(sep=" ", header=False, index=False)
        ),
        "gzip": lambda n, path: history(n // 30, 30).to_csv(path, compression="gzip"),
        "Parquet": lambda n, path: history(n // 30, 30).to_parquet(path),
        "netCDF": lambda n, path: history(30, n // 30).stack().to_xarray().to_netcdf(path),
    }
    with scratch() as folder:
        for name, write in writers.items():
            figures = []
            for count in (150_000, 1_500_000):
                write(count, path := Path(folder, f"{count}"))
                figures.append(_cost(path))
            yield f"Reading 150,000 and 1,500,000 values: {name}", "; ".join(figures)


def _cost(path: Path) -> str:
    """Return the processor time and the peak memory of Python and NumPy."""

    def read() -> None:
        with collect_notes():
            paroed.read(path, "snapshots").values[:]

    read()  # loads the libraries
    started = time.process_time()
    read()
    seconds = time.process_time() - started
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds:.2f} s and {peak / 1e6:.0f} MB"


PARTS = {"reading": measure}
