"""From a problem built in Python to a document, with its arrays saved beside it."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from paroed import checks
from paroed.errors import InputError
from paroed.geometry import AXIS_NAMES, Geometry, Grid
from paroed.models import Kernel, Lidar, Matrix, Snapshots
from paroed.models.base import Model
from paroed.parallel import Team
from paroed.parallel.io import write_array, write_text
from paroed.problem import Covariance, Precision, PriorKernel, Problem
from paroed.problem_file.document import plain_data
from paroed.problem_file.functions import name_of
from paroed.problem_file.schema import Document, check_plain
from paroed.store.site_rows import site_header, site_rows
from paroed.store.writing import csv_bytes

ARRAY_FILES = tuple(
    f"problem-{part}.{ending}"
    for part in ("model", "sites", "field", "noise", "prior", "goal", "costs")
    for ending in ("npy", "npz", "csv")
)
"""The names that a problem's arrays may get."""

_PLAIN_DESIGN = ("criterion", "budget", "fraction", "rounding")


def describe(problem: Problem, team: Team, folder: Path) -> Document:
    """Write a problem's arrays into `folder`, and return the document that names them.

    What no file can hold, such as a lambda, is explained in `model.unsaved`. Collective.
    """
    files = _Files(team, folder)
    goal, noise = problem.goal, problem.noise
    design = {name: getattr(problem, name) for name in _PLAIN_DESIGN} | {
        "required": _sites(problem.required) or None,
        "forbidden": _sites(problem.forbidden) or None,
        "costs": files.array("costs", problem.costs),
        "min_spacing": problem.min_spacing or None,
        "regions": [vars(one) | {"sites": _sites(one.sites)} for one in problem.regions] or None,
    }
    document = {
        **_model(problem.model, files),
        "noise": {"covariance": files.array("noise", noise.matrix)}
        if isinstance(noise, Covariance)
        else {"variance": noise if checks.is_number(noise) else files.array("noise", noise)},
        "prior": _prior(problem.prior, files),
        "goal": goal and {**vars(goal), "matrix": files.array("goal", goal.matrix)},
        "design": design,
        "solver": dataclasses.asdict(problem.solver),
    }
    return dict(_without_none(plain_data(document)))


@dataclasses.dataclass(frozen=True)
class _Files:
    team: Team
    folder: Path

    def array(self, part: str, values: Any) -> str | None:
        """Save an array, each rank its share of the rows, and return the file's name."""
        if values is None:
            return None
        if hasattr(values, "tocsr"):
            from scipy.sparse import save_npz

            path = self.folder / f"problem-{part}.npz"
            self.team.on_root(lambda: save_npz(path, values.tocsr(), compressed=False))
            return path.name
        path, values = self.folder / f"problem-{part}.npy", checks.array(part, values, [1, 2, 3])
        share = self.team.share(values.shape[0])
        with self.team.together():
            rows = checks.real(part, values[share.start : share.stop])
        write_array(self.team, path, rows)
        return path.name

    def points(self, part: str, points: Geometry | None, labels: Mapping[str, Any]) -> Any:
        """Return the table `sites` or `field`."""
        if isinstance(points, Grid):
            return {"box": points.box, "shape": points.shape}
        if not labels and (points is None or points.names == AXIS_NAMES[: points.dimension]):
            return points and {"file": self.array(part, points.coordinates)}
        count = len(points) if points is not None else next(iter(labels.values())).shape[0]
        header = site_header(points, labels)[1:]
        with self.team.together():
            rows = site_rows(points, labels, np.array(self.team.share(count), int))
            # The numbers keep a row whose labels are all empty from being a blank line.
            text = csv_bytes([["", *header]] * self.team.is_root) + csv_bytes(rows)
        write_text(self.team, self.folder / f"problem-{part}.csv", text)
        options = {"delimiter": ",", "decimal": ".", "header": True, "skip_lines": []}
        file = {"path": f"problem-{part}.csv", **options, "ignore": [0]}
        return {"file": file, "columns": header[: points.dimension if points is not None else 0]}


def _model(model: Model, files: _Files) -> dict[str, Any]:
    table: dict[str, Any]
    options = getattr(model, "chebyshev", None)
    tables: dict[str, Any] = {"chebyshev": options and dataclasses.asdict(options)}
    if options and options.fixed:
        del tables["chebyshev"]["tolerance"]
    if isinstance(model, Lidar):
        table = {**vars(model), "kind": "lidar", "chebyshev": None, "source": None}
        return {"model": table | _function("source", model.source), **tables}
    if isinstance(model, Kernel):
        table = {"kind": "kernel", **_function("function", model.function, model.options)}
    elif isinstance(model, Snapshots):
        values = files.array("model", model.values)
        table = {"kind": "snapshots", "file": values, "missing": model.missing}
    elif isinstance(model, Matrix) and not hasattr(model.values, "matvec"):
        values = files.array("model", model.values)
        table = {"kind": "matrix", "file": values, "rows_per_site": model.rows_per_site}
    else:
        held = type(getattr(model, "values", model)).__name__
        table = {"kind": "matrix", "unsaved": f"it was a Python object ({held})"}
    sites = files.points("sites", model.sites, model.labels)
    field = None if isinstance(model, Snapshots) else files.points("field", model.field, {})
    return {"model": table, "sites": sites, "field": field, **tables}


def _function(key: str, function: Any, options: Mapping[str, Any] | None = None) -> dict[str, Any]:
    if function is None:
        return {}
    name = function if isinstance(function, str) else name_of(function)
    if name is None:
        return {
            "unsaved": f"model.{key} was a function that cannot be imported; "
            f'put it in a file, and replace model.unsaved with {key} = "file.py:name"'
        }
    try:
        for option, value in (options or {}).items():
            # An array would come back as a list, which the function may not accept.
            is_array = bool(getattr(value, "shape", ()))
            check_plain(f"model.options.{option}", value if is_array else plain_data(value), 2)
    except InputError as error:
        return {"unsaved": f"the options of {name} cannot be written as TOML: {error}"}
    return {key: name, "options": options}


def _prior(prior: Any, files: _Files) -> dict[str, Any] | None:
    if isinstance(prior, PriorKernel):
        return {"variance": prior.variance, "kernel": prior.name, "length": prior.length}
    if isinstance(prior, Covariance | Precision):
        return {type(prior).__name__.lower(): files.array("prior", prior.matrix)}
    return None if prior is None else {"variance": prior}


def _sites(numbers: Any) -> list[int] | None:
    return None if numbers is None else [int(number) for number in numbers]


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return [_without_none(item) for item in value] if isinstance(value, list) else value
