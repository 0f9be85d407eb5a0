"""Builds a `Problem` from a checked document, by reading its data and loading its functions."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from paroed import checks
from paroed.errors import InputError
from paroed.geometry import Geometry
from paroed.labelled import Labelled
from paroed.models import Chebyshev
from paroed.models.base import Accuracy, LowRank, Model
from paroed.models.covariates import covariates_of
from paroed.models.sites import geometry_of
from paroed.models.survey import NOISE_COLUMN
from paroed.notes import collect_notes, note
from paroed.parallel import Team
from paroed.problem import (
    Covariance,
    Goal,
    NoiseKernel,
    Precision,
    PriorKernel,
    Problem,
    Region,
    Scenario,
    SensorType,
    SiteCovariance,
    Solver,
)
from paroed.problem_file import scenarios
from paroed.problem_file.existing import existing_sensors
from paroed.problem_file.inputs import Inputs
from paroed.problem_file.settings import named_paths
from paroed.readers import data as readers
from paroed.readers.contents import Stamp, stamp
from paroed.record import collect_records
from paroed.scenarios.ensemble import name_scenario_in_errors
from paroed.values import Key


@dataclass(frozen=True, eq=False)
class Unavailable(Model):
    """A placeholder for the model of a saved result that cannot be built again.

    It knows the sites, so that the result can still be shown. `reason` says what is missing.
    """

    reason: str
    site_count: int
    sites: Geometry | None
    labels: Mapping[str, Any]
    field: Geometry | None = None

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Raise an `InputError` with the `reason`."""
        raise InputError(self.reason)


def build_problem(document: Mapping[str, Any], team: Team) -> Problem:
    """Build the problem of a checked document. Every rank must call this, with the same one."""
    if reason := document["model"].get("unsaved"):
        raise InputError(f"this problem file lacks its model: {reason}")
    inputs, stamps = Inputs(document, team), team.on_root(lambda: _input_stamps(document))
    with collect_notes() as notes, collect_records() as records:
        expanded = scenarios.expand(document, team)
        model = _shared_model(inputs)
        problem = _build_around_model(
            inputs, model, [_build_scenario(inputs, *row) for row in enumerate(expanded)]
        )
    for message in notes:
        note(message)
    checks.settle(problem, warnings=tuple(notes), records=tuple(records), input_stamps=stamps)
    return problem


def build_outline(
    document: Mapping[str, Any], team: Team, model: Unavailable, read_sites: bool = False
) -> Problem:
    """Build as much of a problem as can still be read, around a placeholder `model`.

    With `read_sites`, the sites are read from the document's file, if that is still there.
    """
    inputs = Inputs(document, team)
    with suppress(InputError):
        if read_sites and (sites := inputs.points("sites")):
            model = replace(model, sites=sites.sites, labels=sites.labels)
        model = replace(model, field=(inputs.points("field") or Labelled(None)).sites)
    try:
        # `design.robust` is valid only with a scenario, so an empty one is supplied.
        placeholders = [Scenario()] if "robust" in document["design"] else []
        return _build_around_model(inputs, model, placeholders)
    except InputError:
        design = document["design"]
        sizes = "budget", "fraction", "target", "target_error"
        size = {key: design[key] for key in sizes if key in design}
        rounding: Any = "none" if design.keys() & {"costs", "types"} else design["rounding"]
        return Problem(model, criterion=design["criterion"], rounding=rounding, **size)


def _input_stamps(document: Mapping[str, Any]) -> dict[str, Stamp]:
    """Return the times and sizes of the files that are about to be read, by path."""
    return {str(path): stamp(path) for path in named_paths(document)}


def _build_around_model(inputs: Inputs, model: Model, varied: list[Scenario]) -> Problem:
    """Build the problem from its `model`, its scenarios `varied`, and the other tables."""
    design = dict(inputs.document["design"])
    for name in design.keys() & {"required", "forbidden"}:
        design[name] = inputs.sites(f"design.{name}", design[name])
    design["existing"] = existing_sensors(inputs, model)
    design["types"] = [SensorType(**kind) for kind in design.get("types", ())]
    design["within"] = inputs.polygons("design.within", design.get("within"))
    design["regions"] = [_build_region(inputs, region) for region in design.get("regions", ())]
    design["costs"] = inputs.vector("design.costs")
    if "max_per_site" in design:
        design["max_per_site"] = inputs.vector("design.max_per_site")
    problem = Problem(
        model,
        noise=_build_noise(inputs),
        prior=_build_prior(inputs),
        goal=_build_goal(inputs),
        solver=Solver(**inputs.document["solver"]),
        scenarios=varied,
        **design,
    )
    checks.settle(problem, document=inputs.document)
    return problem


def _build_region(inputs: Inputs, table: Mapping[str, Any]) -> Region:
    sites = inputs.sites("design.regions.sites", table.get("sites"))
    polygon = inputs.polygons("design.regions.polygon", table.get("polygon"))
    return Region(**{**table, "sites": sites, "polygon": polygon})


def _build_scenario(base: Inputs, number: int, expanded: scenarios.Expanded) -> Scenario:
    """Build those parts of a scenario that differ from the problem's own."""
    values, probability, document = expanded
    inputs = replace(base, document=document)
    parts: dict[str, Callable[[Inputs], Any]] = {
        "noise": _build_noise,
        "prior": _build_prior,
        "goal": _build_goal,
    }
    with name_scenario_in_errors(number, values):
        changed = {
            name: build(inputs)
            for name, build in parts.items()
            if document.get(name) != base.document.get(name)
        }
        model = None if (own := _shared_model(inputs)) is _shared_model(base) else own
    return Scenario(model, **changed, probability=probability, values=values)


def _shared_model(inputs: Inputs) -> Model:
    """Return the document's model. Scenarios whose keys give the same model share one object."""
    tables = [inputs.document.get(name) for name in ("model", "sites", "field", "chebyshev")]
    own = [inputs.value(key) for key in inputs.kind.keys]
    model: Model = inputs.once([tables, own], lambda: _new_model(inputs))
    for side in ("sites", "field"):
        if inputs.value(f"{side}.coordinates") and getattr(model, side) is None:
            raise InputError(f"{side}.coordinates is given, but [{side}] has no coordinates")
    return model


def _new_model(inputs: Inputs) -> Model:
    """Call the kind's constructor with the value of each of its keys and tables."""
    kind = inputs.kind
    given = {key: spec for key, spec in kind.keys.items() if inputs.value(key) is not None}
    arguments: dict[str, Any] = {}
    if (options := inputs.document.get("chebyshev")) is not None:
        arguments["chebyshev"] = Chebyshev(**options)
    for side, need in kind.places.items():
        table = inputs.with_volumes(side)
        arguments[side] = geometry_of(table, side, side == "sites") if need == "required" else table
    for key, spec in given.items():
        if spec.names == "function":
            value = inputs.function(key)
        elif spec.names == "file":
            value = _model_data(inputs, key, spec)
        else:
            value = inputs.value(key)
        arguments[kind.argument(key)] = value
    positional = [inputs.team] if kind.takes_team else []
    return (kind.build or kind.model)(*positional, **arguments)


def _model_data(inputs: Inputs, key: str, spec: Key) -> Any:
    """Read the file of a model's key. Its own positions are used if [sites] gives none."""
    if spec.content == "dense":
        found = inputs.matrix(key)
        return found.values if isinstance(found, Labelled) else found
    if spec.content == "survey":
        return _read_survey(inputs, key)
    data = inputs.data(key, getattr(readers, f"read_{spec.content}"))
    sites = inputs.points("sites")
    return inputs.on_earth("sites", data) if sites is None or sites.sites is None else data


def _read_survey(inputs: Inputs, key: str) -> Labelled:
    """Read a survey, whose coordinates are named as those of the sites."""
    from paroed.readers.survey import read_survey

    if (table := inputs.points("sites")) is None or table.sites is None:
        raise InputError(f"{key} needs the sites' coordinates; give them as [sites]")
    axes, numeric = table.sites.names, [*covariates_of(inputs.value("prior.trend")), NOISE_COLUMN]
    with inputs.team.together():
        return inputs.data(
            key, lambda _, source: read_survey(source, axes, numeric), [axes, numeric]
        )


def _build_noise(inputs: Inputs) -> Any:
    noise = inputs.document.get("noise", {})
    if "kernel" in noise:
        return NoiseKernel(**_kernel_arguments(inputs, "noise"), nugget=noise.get("nugget", 0.0))
    for key, kind in (("covariance", Covariance), ("site_covariance", SiteCovariance)):
        if key in noise:
            return kind(inputs.matrix(f"noise.{key}"))
    return _read_variance(inputs, "noise")


def _build_prior(inputs: Inputs) -> Any:
    prior = inputs.document.get("prior", {})
    if "kernel" in prior:
        return PriorKernel(**_kernel_arguments(inputs, "prior"))
    for key, kind in (("covariance", Covariance), ("precision", Precision)):
        if key in prior:
            return kind(inputs.matrix(f"prior.{key}"))
    return _read_variance(inputs, "prior")


def _kernel_arguments(inputs: Inputs, table: str) -> dict[str, Any]:
    """Return the arguments that the kernels of "noise" and "prior" share."""
    name = inputs.value(f"{table}.kernel")
    return {
        "name": inputs.function(f"{table}.kernel") if ":" in name else name,
        "variance": _read_variance(inputs, table),
        **{key: inputs.value(f"{table}.{key}") for key in ("length", "smoothness", "angle")},
    }


def _read_variance(inputs: Inputs, table: str) -> Any:
    """Return the variance of "noise" or "prior", which may be given as a standard deviation."""
    key = f"{table}.standard_deviation"

    def squared(given: Any) -> Any:
        if isinstance(given, Labelled):
            return replace(given, values=squared(given.values[:]))
        if isinstance(given, Mapping):
            return {name: squared(value) for name, value in given.items()}
        values = checks.real(key, given)
        if (values < 0).any():  # Squaring would hide the sign.
            raise InputError(f"{key} cannot be negative, but has {values[values < 0][0]:g}")
        checks.finite(key, np.where(np.isinf(values), 0, values))
        return values**2 if values.ndim else float(values) ** 2

    given = inputs.vector(key)
    return inputs.vector(f"{table}.variance") if given is None else squared(given)


def _build_goal(inputs: Inputs) -> Goal | None:
    if not (goal := inputs.document.get("goal")):
        return None
    return Goal(
        inputs.matrix("goal.matrix"),
        goal.get("box"),
        goal.get("modes"),
        inputs.vector("goal.weights"),
        inputs.polygons("goal.within", goal.get("within")),
        inputs.matrix("goal.mass"),
    )
