"""From a problem built in Python to a document, with its arrays saved beside it."""

import dataclasses
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from paroed import checks
from paroed.errors import InputError
from paroed.geometry import Points
from paroed.models import Function, Kernel, Kriging, Lidar, Matrix, Snapshots
from paroed.models.base import ModelLike
from paroed.models.sites import with_names
from paroed.parallel import Team
from paroed.problem import Covariance, NoiseKernel, Precision, PriorKernel, Problem, SiteCovariance
from paroed.problem_file.functions import name_of
from paroed.problem_file.schema import Document, check_plain, validated
from paroed.problem_file.settings import plain_data, with_values
from paroed.store.problem_files import ARRAY_FILES, ProblemFiles, ScenarioFiles, geojson

__all__ = ["ARRAY_FILES", "describe"]

_PLAIN_DESIGN = ("criterion", "budget", "fraction", "target", "rounding")


def describe(problem: Problem, team: Team, folder: Path) -> Document:
    """Write a problem's arrays into `folder`, and return the document that names them.

    What no file can hold, such as a lambda, is explained in `model.unsaved`. Collective.
    """
    files = ProblemFiles(team, folder)
    regions = [
        {**vars(region), "sites": _sites(region.sites), "polygon": geojson(region.polygon)}
        for region in problem.regions
    ]
    design = {name: getattr(problem, name) for name in _PLAIN_DESIGN} | {
        "required": _sites(problem.required) or None,
        "forbidden": _sites(problem.forbidden) or None,
        "costs": files.array("costs", problem.costs),
        "min_spacing": problem.min_spacing or None,
        "regions": regions or None,
        "within": files.polygons("within", problem.within),
        "max_per_site": problem.max_per_site if problem.max_per_site > 1 else None,
        "robust": problem.robust if problem.scenarios else None,
    }
    tables = {
        **_parts(problem, files),
        **_places(problem.model, files),
        "design": design,
        "solver": dataclasses.asdict(problem.solver),
    }
    document: Document = _without_none(plain_data(tables))
    if problem.scenarios and "unsaved" not in document["model"]:
        _add_scenarios(document, problem, files)
    return document


def _add_scenarios(document: Document, problem: Problem, files: ProblemFiles) -> None:
    """List each scenario by the keys that it changes, or say why no file can."""
    packed, rows = ScenarioFiles(files.team, files.folder, files.written), []
    try:
        for scenario in problem.scenarios:
            plain = problem.under(scenario)
            if not _same_field(plain.model, problem.model):
                raise InputError("their unknowns lie in different places")
            parts = _without_none(plain_data(_parts(plain, packed)))
            if scenario.goal is None and "goal" in document:
                parts["goal"] = document["goal"]
            row = _changes(document, parts)
            name = ", ".join(f"{key}={value}" for key, value in scenario.values.items())
            rows.append({**row, "name": name or None, "probability": scenario.probability})
    except InputError as error:
        model = document["model"]
        for key in model.keys() & {"function", "jacobian", "source", "file"}:
            del model[key]
        model["unsaved"] = f"its scenarios cannot be written as keys: {error}"
        return
    packed.write()
    document["scenarios"] = {"rows": _without_none(plain_data(rows))}


def _changes(base: Document, parts: Document) -> dict[str, Any]:
    """Return the dotted keys that give `base` these `parts`."""
    if reason := parts["model"].get("unsaved"):
        raise InputError(reason)
    changes = {
        f"{table}.{name}": value
        for table, content in parts.items()
        for name, value in content.items()
        if value != base.get(table, {}).get(name)
    }
    kept = {table: base[table] for table in base if table not in ("chebyshev", "prior", "goal")}
    with suppress(InputError):
        if with_values(base, changes) == with_values(validated(kept | parts), {}):
            return changes
    raise InputError("one leaves out a key that the problem has")


def _same_field(model: ModelLike, base: ModelLike) -> bool:
    ours, theirs = model.field, base.field
    if isinstance(model, Snapshots) or ours is None or theirs is None or ours == theirs:
        return True
    every = np.arange(min(ours.count, theirs.count))
    return ours.count == theirs.count and np.array_equal(ours.at(every), theirs.at(every))


def _parts(problem: Problem, files: ProblemFiles) -> dict[str, Any]:
    """Return the tables in which scenarios may differ."""
    options = getattr(problem.model, "chebyshev", None)
    chebyshev = options and vars(options) | ({"tolerance": None} if options.fixed else {})
    prior = _prior(problem.prior, files)
    if prior and isinstance(problem.model, Kriging):
        prior["trend"] = problem.model.trend
    goal = problem.goal and vars(problem.goal).copy()
    if goal:
        goal["matrix"] = files.array("goal", goal["matrix"])
        goal["within"] = files.polygons("goal", goal["within"])
        if not isinstance(goal["weights"], str):
            goal["weights"] = files.array("goal", goal["weights"])
    return {
        "model": _model(problem.model, files),
        "chebyshev": chebyshev,
        "noise": _noise(problem.noise, files),
        "prior": prior,
        "goal": goal,
    }


def _model(model: ModelLike, files: ProblemFiles) -> dict[str, Any]:
    if isinstance(model, Lidar):
        table = {**vars(model), "kind": "lidar", "chebyshev": None, "source": None}
        return table | _function("source", model.source)
    if isinstance(model, Kernel):
        return {"kind": "kernel", **_function("function", model.function, model.options)}
    if isinstance(model, Function):
        code = _function("function", model.function, model.options)
        code |= _function("jacobian", model.jacobian, model.options)
        code = {"unsaved": code["unsaved"]} if "unsaved" in code else code
        return {"kind": "function", "parameters": model.parameters, **code}
    if isinstance(model, Kriging):
        return {"kind": "kriging", "file": files.array("model", model.history)}
    if isinstance(model, Snapshots):
        file = files.array("model", model.values, model.variables)
        options = {"missing": model.missing, "shrinkage": model.shrinkage or None}
        return {"kind": "snapshots", "file": file, **options}
    if isinstance(model, Matrix) and not hasattr(model.values, "matvec"):
        file = files.array("model", model.values)
        return {"kind": "matrix", "file": file, "rows_per_site": model.rows_per_site}
    held = type(getattr(model, "values", model)).__name__
    return {"kind": "matrix", "unsaved": f"it was a Python object ({held})"}


def _places(model: ModelLike, files: ProblemFiles) -> dict[str, Any]:
    """Return the tables `sites` and `field`."""
    if isinstance(model, Lidar):
        return {}
    sides = {"sites": (model.sites, model.labels)}
    at_sites = isinstance(model, Kriging) and model.field is model.sites
    if not at_sites and not isinstance(model, Snapshots | Function):
        names, labels = getattr(model, "unknown_names", None), getattr(model.field, "columns", {})
        sides["field"] = model.field, with_names(labels, None if names is None else np.array(names))
    tables = {side: files.points(side, *content) for side, content in sides.items()}
    on_earth = any(points is not None and points.geographic for points, _ in sides.values())
    for side, (points, _) in sides.items():
        said = isinstance(points, Points) and points.geographic is not None
        if points is not None and (said or on_earth):
            tables[side]["coordinates"] = "geographic" if points.geographic else "plane"
    return tables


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


def _prior(prior: Any, files: ProblemFiles) -> dict[str, Any] | None:
    if isinstance(prior, PriorKernel):
        return {"variance": prior.variance, "kernel": prior.name, "length": prior.length}
    if isinstance(prior, Covariance | Precision):
        return {type(prior).__name__.lower(): files.array("prior", prior.matrix)}
    return _variance("prior", prior, files)


def _noise(noise: Any, files: ProblemFiles) -> dict[str, Any] | None:
    if isinstance(noise, NoiseKernel):
        return {**vars(noise), "name": None, "kernel": noise.name}
    if isinstance(noise, Covariance | SiteCovariance):
        key = "covariance" if isinstance(noise, Covariance) else "site_covariance"
        return {key: files.array("noise", noise.matrix)}
    return _variance("noise", noise, files)


def _variance(part: str, value: Any, files: ProblemFiles) -> dict[str, Any] | None:
    if value is None:
        return None
    return {"variance": value if checks.is_number(value) else files.array(part, value)}


def _sites(numbers: Any) -> list[int] | None:
    return None if numbers is None else [int(number) for number in numbers]


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return [_without_none(item) for item in value] if isinstance(value, list) else value
