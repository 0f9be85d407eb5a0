"""Converts a problem that was built in Python to a document, and saves its arrays beside it."""

import copy
import dataclasses
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from paroed import checks
from paroed.errors import InputError
from paroed.geometry import Geometry, Points, Polygons
from paroed.geometry.crs import WGS84
from paroed.models.base import ModelLike, as_model
from paroed.parallel import Team
from paroed.problem import (
    Covariance,
    NoiseKernel,
    Precision,
    PriorKernel,
    Problem,
    SiteCovariance,
    Solver,
)
from paroed.problem_file.functions import name_of
from paroed.problem_file.keys import KEYS, rivals
from paroed.problem_file.schema import Document, validated
from paroed.problem_file.settings import plain_data, with_values
from paroed.store.model_tables import model_tables, place_tables
from paroed.store.problem_files import ARRAY_FILES, ProblemFiles, ScenarioFiles

__all__ = ["ARRAY_FILES", "describe"]

_PLAIN_DESIGN = ("criterion", "budget", "fraction", "target", "target_error", "rounding")


def describe(problem: Problem, team: Team, folder: Path, located: bool = True) -> Document:
    """Write a problem's arrays into `folder`, and return the document that names them.

    What no file can hold, such as a lambda, is explained in `model.unsaved`. `located` is as
    in `ProblemFiles`. Collective.
    """
    files = ProblemFiles(team, folder, located=located)
    regions = [
        _fields(region)
        | {"sites": _site_list(region.sites), "polygon": files.geojson(region.polygon)}
        for region in problem.regions
    ]
    design = {name: getattr(problem, name) for name in _PLAIN_DESIGN} | {
        "required": _site_list(problem.required) or None,
        "forbidden": _site_list(problem.forbidden) or None,
        "existing": _existing_value(problem, files),
        "types": [*map(_fields, problem.types)] or None,
        "costs": files.array("costs", problem.costs),
        "min_spacing": problem.min_spacing or None,
        "regions": regions or None,
        "max_per_site": _max_per_site_value(problem, files),
        "within": files.polygons("within", _with_crs(problem.within, problem.model.sites)),
        "robust": problem.robust if problem.scenarios else None,
    }
    tables = {
        **_scenario_tables(problem, files),
        **place_tables(problem.model, files),
        "design": design,
        "solver": _solver_table(problem.solver),
    }
    document: Document = _without_none(plain_data(tables))
    if problem.scenarios and "unsaved" not in document["model"]:
        _add_scenarios(document, problem, files)
    return document


def _add_scenarios(document: Document, problem: Problem, files: ProblemFiles) -> None:
    """Add each scenario as a row of the keys that it changes.

    If that is impossible, the reason is put into `model.unsaved`.
    """
    packed, rows = ScenarioFiles(files.team, files.folder, files.written, files.located), []
    try:
        for scenario in problem.scenarios:
            plain = problem.under(scenario)
            if not _same_field(plain.model, problem.model):
                raise InputError("their unknowns lie in different places")
            parts = _without_none(plain_data(_scenario_tables(plain, packed)))
            if scenario.goal is None and "goal" in document:
                parts["goal"] = document["goal"]
            row = _changed_keys(document, parts)
            name = ", ".join(f"{key}={value}" for key, value in scenario.values.items())
            rows.append({**row, "name": name or None, "probability": scenario.probability})
    except InputError as error:
        model = document["model"]
        for key in rivals("model.unsaved"):
            model.pop(key.removeprefix("model."), None)
        model["unsaved"] = f"its scenarios cannot be written as keys: {error}"
        return
    packed.write()
    document["scenarios"] = {"rows": _without_none(plain_data(rows))}


def _changed_keys(base: Document, parts: Document) -> dict[str, Any]:
    """Return the dotted keys that must be set in `base` to give it the tables `parts`."""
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
    if as_model(model).past_fields is not None or ours is None or theirs is None or ours == theirs:
        return True
    every = np.arange(min(ours.count, theirs.count))
    return ours.count == theirs.count and np.array_equal(ours.at(every), theirs.at(every))


def _scenario_tables(problem: Problem, files: ProblemFiles) -> dict[str, Any]:
    """Return the tables in which scenarios may differ."""
    # The order of the keys and of the arrays is part of the identity of a sweep with scenarios.
    prior = _prior_table(problem.prior, files)
    goal = problem.goal and _fields(problem.goal)
    if goal:
        goal["matrix"] = files.array("goal", goal["matrix"])
        goal["mass"] = files.array("goal", goal["mass"])
        goal["within"] = files.polygons("goal", _with_crs(goal["within"], problem.model.field))
        if not isinstance(goal["weights"], str):
            goal["weights"] = files.array("goal", goal["weights"])
    own = model_tables(problem.model, files, _operator_in(problem))
    tables: dict[str, Any] = {
        "model": {},
        "chebyshev": None,
        "noise": _noise_table(problem.noise, files),
        "prior": prior,
        "goal": goal,
    }
    tables |= {name: (tables[name] or {}) | content for name, content in own.items()}
    for table in ("noise", "prior"):
        if callable((tables[table] or {}).get("kernel")):
            _name_kernel(tables, table)
    return tables


def _name_kernel(tables: dict[str, Any], table: str) -> None:
    """Replace a kernel's function by the text that loads it, or else set `model.unsaved`."""
    if (name := name_of(tables[table]["kernel"])) is not None:
        tables[table]["kernel"] = name
        return
    tables[table] = None
    for key in rivals("model.unsaved"):
        tables["model"].pop(key.removeprefix("model."), None)
    tables["model"]["unsaved"] = (
        f"{table}.kernel was a function that cannot be imported; put it in a file of its own, "
        "and save the problem again"
    )


def _operator_in(problem: Problem) -> str | None:
    """Return a reason if some part is a `LinearOperator`, which cannot be saved, or else None."""
    parts = {"the prior": problem.prior, "the noise": problem.noise, "the goal": problem.goal}
    for name, part in parts.items():
        if any(hasattr(getattr(part, key, None), "matvec") for key in ("matrix", "mass")):
            return f"{name} was a Python object (LinearOperator)"
    return None


def _with_crs(area: Polygons | None, points: Geometry | None) -> Polygons | None:
    """Give an area the coordinate system of `points`. GeoJSON without one is read as degrees."""
    if area is None or area.crs or points is None or points.crs in (None, WGS84):
        return area
    area = copy.copy(area)
    area.crs = points.crs
    return area


def _solver_table(solver: Solver) -> dict[str, Any]:
    """Return the options that every document has, and any other that differs from its default."""
    return {
        name: value
        for name, value in dataclasses.asdict(solver).items()
        if KEYS[f"solver.{name}"].default is not None or value != getattr(Solver, name)
    }


def _prior_table(prior: Any, files: ProblemFiles) -> dict[str, Any] | None:
    if isinstance(prior, PriorKernel):
        return {"variance": prior.variance, "kernel": prior.name, **_fields(prior), "name": None}
    if isinstance(prior, Covariance | Precision):
        return {type(prior).__name__.lower(): files.array("prior", prior.matrix)}
    return _variance_table("prior", prior, files)


def _noise_table(noise: Any, files: ProblemFiles) -> dict[str, Any] | None:
    if isinstance(noise, NoiseKernel):
        return {**_fields(noise), "name": None, "kernel": noise.name}
    if isinstance(noise, Covariance | SiteCovariance):
        key = "covariance" if isinstance(noise, Covariance) else "site_covariance"
        return {key: files.array("noise", noise.matrix)}
    return _variance_table("noise", noise, files)


def _variance_table(part: str, value: Any, files: ProblemFiles) -> dict[str, Any] | None:
    if value is None:
        return None
    return {"variance": value if checks.is_number(value) else files.array(part, value)}


def _fields(record: Any) -> dict[str, Any]:
    """Return a record's fields. In an older release's pickle, `vars` lacks the newer ones."""
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def _max_per_site_value(problem: Problem, files: ProblemFiles) -> Any:
    if isinstance(problem.max_per_site, int):
        return problem.max_per_site if problem.max_per_site > 1 else None
    return files.array("repeats", problem.max_per_site)


def _existing_value(problem: Problem, files: ProblemFiles) -> Any:
    points = problem.existing
    if not isinstance(points, Points):
        return _site_list(points) or None
    return files.points("existing", points, points.columns)["file"]


def _site_list(numbers: Any) -> list[int] | None:
    return None if numbers is None else [int(number) for number in numbers]


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return [_without_none(item) for item in value] if isinstance(value, list) else value
