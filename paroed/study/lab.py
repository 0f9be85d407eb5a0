"""What the experiments share: their sizes, the running of their sweeps, and their output's form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
from matplotlib.figure import Figure

from paroed.arrays import Floats
from paroed.errors import ParoedError
from paroed.examples import built_in
from paroed.models.base import Accuracy, ModelLike
from paroed.parallel import Team
from paroed.present.tables import Table
from paroed.problem_file.document import read_document, with_values
from paroed.solution import Evaluation, Relaxed, Solution
from paroed.store.result_folder import load_result
from paroed.sweep import run_points
from paroed.sweep.store import FINISHED

Keys = Mapping[str, Any]
"""Dotted keys of the problem file, with their values."""

CONSTANTS = (1, 2, 4, 8)
"""The paper's choices of c, for c·log n interpolation nodes."""

PAPER_ROUTE = {"solver.method": "sqp", "chebyshev.c": CONSTANTS[-1]}
"""The keys for the published algorithm. The paper gives no c for its designs, so this is its
largest.
"""


@dataclass(frozen=True)
class Sizes:
    """How large the experiments are. A size is the number of sectors, of radii and of grid cells.

    Attributes:
        large: The size of the experiments in strong wind.
        growing: The sizes over which times and gaps are followed.
        dense: The largest of those at which Ipopt gets the dense F.
        nodes: The Chebyshev nodes on an axis at which the error bounds are checked.
        checked: The size at which they are checked.
    """

    large: int
    growing: Sequence[int]
    dense: int
    nodes: Sequence[int]
    checked: int


FULL = Sizes(80, (10, 20, 30, 40, 50, 70, 110, 170, 250, 350), 30, (3, 4, 6, 8, 10, 12, 14), 30)
QUICK = Sizes(20, (10, 15, 20), 15, (4, 7, 10), 15)


@dataclass(frozen=True, eq=False)
class ExperimentOutput:
    """An experiment's description (`words`), its figure and its table."""

    words: str
    figure: Figure
    table: Table


class Lab:
    """Runs sweeps of the built-in LIDAR problem, each in a folder of its own under `folder`."""

    def __init__(self, folder: Path, sizes: Sizes) -> None:
        self.folder, self.sizes = folder, sizes

    def sweep(
        self, name: str, changes: Sequence[Keys], fixed: Keys | None = None
    ) -> list[Solution]:
        """Return the result of a point for each of `changes`.

        `fixed` holds dotted keys for all points. Rounding is the paper's, unless a key says
        otherwise. Points that the folder holds already are not solved again.
        """
        settings = {"design.rounding": "sum-up", **(fixed or {})}
        document = with_values(read_document(built_in()["lidar"]), settings)
        points = list(run_points(document, self.folder / name, changes))
        for point in points:
            if point.status() not in FINISHED:
                cause = point.error() or point.status()
                raise ParoedError(f"the sweep {name} did not solve the point {point}: {cause}")
        return [load_result(point.folder) for point in points]


def varying(key: str, values: Sequence[Any]) -> list[Keys]:
    """Return the points that differ in one key."""
    return [{key: value} for value in values]


def sized(size: int) -> dict[str, int]:
    """Return the keys that give the LIDAR model `size` sectors, radii and cells along a side."""
    return {f"model.{key}": size for key in ("sectors", "radii", "grid")}


def gain_of(evaluation: Evaluation | None) -> float:
    """Return the gain of a design or of weights; NaN if there is none."""
    return np.nan if evaluation is None or evaluation.gain is None else evaluation.gain


def relaxed_of(result: Solution) -> Relaxed:
    """Return the figures of the relaxed weights, which every result of the study has."""
    return cast(Relaxed, result.relaxed)


def dense_rows(model: ModelLike) -> Floats:
    """Return the model's forward operator F as a dense array, (sites, rows a site, unknowns)."""
    factors = model.low_rank(Team(), Accuracy(1.0, 0.0))
    rows = factors.factor.rows(np.arange(model.site_count))
    return rows @ factors.basis(np.arange(factors.unknowns)).T


def listed(sites: np.ndarray) -> str:
    """Write ascending site numbers, with three or more in a row as a range."""
    runs = np.split(sites, np.flatnonzero(np.diff(sites) > 1) + 1)
    return ", ".join(
        f"{run[0]}–{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs
    )
