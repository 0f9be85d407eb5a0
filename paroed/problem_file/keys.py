"""The keys of the problem file that all kinds of model share, and the rules between keys.

A default is written into every document, and so enters the fingerprint of every stored sweep and
checkpoint. A new key therefore has no default here, and takes that of its Python argument. The keys
of each kind of model are declared beside its class, in `models/`.
"""

from collections import ChainMap
from collections.abc import Collection, Mapping
from dataclasses import asdict
from functools import lru_cache
from typing import Any

from paroed import checks
from paroed import values as shapes
from paroed.models.kinds import KIND_KEYS, KIND_PATH_KEYS, KINDS, ModelKind
from paroed.problem import CRITERIA, METHODS, PRIOR_KERNELS, ROBUST, ROUNDINGS, Solver
from paroed.values import Key, check_file_value, choice


def _geometry_keys(table: str) -> dict[str, Key]:
    return {
        f"{table}.box": Key(shapes.box),
        f"{table}.shape": Key(shapes.COUNTS),
        f"{table}.file": Key(check_file_value, names="file"),
        f"{table}.coordinates": choice(["geographic", "plane"]),
        f"{table}.rasters": Key(shapes.NAMED_FILES),
        f"{table}.columns": Key(shapes.list_of(shapes.COLUMN)),
    }


def _kernel_keys(table: str) -> dict[str, Key]:
    return {
        f"{table}.kernel": Key(_check_kernel, names="function", words=PRIOR_KERNELS),
        f"{table}.length": Key(checks.lengths),
        f"{table}.smoothness": Key(checks.positive),
        f"{table}.angle": Key(shapes.NUMBER),
    }


def _check_kernel(key: str, value: Any) -> None:
    if not (isinstance(value, str) and ":" in value):
        checks.one_of(key, value, [*PRIOR_KERNELS, '"my_file.py:name"'])


_WRITTEN_DEFAULTS = ("method", "tolerance", "max_iterations", "min_decrease", "max_nodes")
"""The solver's options that every document has. Any other is there only if it was set."""

_SHARED: dict[str, Key] = {
    "model.kind": choice(KINDS),
    "model.unsaved": Key(shapes.TEXT),
    **_geometry_keys("sites"),
    **_geometry_keys("field"),
    "field.volumes": Key(shapes.vector(), names="file or column"),
    "chebyshev.tolerance": Key(checks.positive, 1e-6),
    "chebyshev.nodes": Key(checks.whole),
    "chebyshev.c": Key(checks.positive),
    "noise.variance": Key(shapes.vector(checks.positive), 1.0, names="file or column"),
    "noise.standard_deviation": Key(shapes.vector(checks.positive), names="file or column"),
    "noise.covariance": Key(shapes.MATRIX, names="file"),
    **_kernel_keys("noise"),
    "noise.nugget": Key(checks.share),
    "noise.site_covariance": Key(shapes.MATRIX, names="file"),
    "prior.variance": Key(shapes.vector(checks.variance), 1.0, names="file or column"),
    "prior.standard_deviation": Key(shapes.vector(checks.variance), names="file or column"),
    "prior.covariance": Key(shapes.MATRIX, names="file"),
    "prior.precision": Key(shapes.MATRIX, names="file"),
    **_kernel_keys("prior"),
    "goal.matrix": Key(shapes.MATRIX, names="file"),
    "goal.mass": Key(shapes.MATRIX, names="file"),
    "goal.box": Key(shapes.box),
    "goal.modes": Key(checks.whole),
    "goal.weights": Key(shapes.vector(), names="file or column", words=["area"]),
    "goal.within": Key(shapes.POLYGON, names="file"),
    "design.criterion": choice(CRITERIA, "A"),
    "design.budget": Key(shapes.NOT_NEGATIVE),
    "design.fraction": Key(shapes.NOT_NEGATIVE),
    "design.target": Key(shapes.NUMBER),
    "design.target_error": Key(shapes.NUMBER),
    "design.max_per_site": Key(shapes.vector(checks.whole), names="file or column"),
    "design.robust": choice(ROBUST),
    "design.rounding": choice(ROUNDINGS, "exchange"),
    "design.required": Key(shapes.SITES, names="file or site"),
    "design.existing": Key(shapes.SITES_OR_POINTS, names="file or site"),
    "design.forbidden": Key(shapes.SITES, names="file or site"),
    "design.costs": Key(shapes.vector(), names="file or column"),
    "design.min_spacing": Key(shapes.NOT_NEGATIVE),
    "design.within": Key(shapes.POLYGON, names="file"),
    "design.types": Key(shapes.list_of(shapes.SENSOR_TYPE)),
    "design.regions": Key(shapes.list_of(shapes.REGION)),
    # `Solver` checks its own values.
    **{
        f"solver.{name}": Key(lambda *_: None, value if name in _WRITTEN_DEFAULTS else None)
        for name, value in asdict(Solver()).items()
    },
    "solver.method": choice(METHODS, Solver.method),
}
"""The keys that belong to no single kind of model."""

KEYS: Mapping[str, Key] = ChainMap(_SHARED, KIND_KEYS)
"""Every key, including those of kinds that are registered later."""

TABLES = tuple(dict.fromkeys(key.partition(".")[0] for key in _SHARED))

PATH_KEYS: Mapping[str, Key] = ChainMap(
    {key: spec for key, spec in _SHARED.items() if spec.names}
    | {
        "design.regions.sites": _SHARED["design.required"],
        "design.regions.polygon": _SHARED["design.within"],
        "scenarios.file": _SHARED["sites.file"],
        "sites.rasters.each": _SHARED["sites.file"],
        "field.rasters.each": _SHARED["sites.file"],
    },
    KIND_PATH_KEYS,
)
"""Every key whose text may name a file. "each" stands for any name that the user chooses."""

# The entries of a row exclude one another. An entry may be several keys, separated by spaces.
_ALTERNATIVES = (
    ("design.budget", "design.fraction", "design.target", "design.target_error"),
    (
        "noise.variance noise.standard_deviation noise.kernel noise.length noise.nugget "
        "noise.smoothness noise.angle",
        "noise.covariance",
        "noise.site_covariance",
    ),
    (
        "prior.variance prior.standard_deviation prior.kernel prior.length "
        "prior.smoothness prior.angle",
        "prior.covariance",
        "prior.precision",
    ),
    ("noise.variance", "noise.standard_deviation"),
    ("prior.variance", "prior.standard_deviation"),
    ("goal.matrix", "goal.box goal.within goal.weights", "goal.modes", "goal.mass"),
    ("chebyshev.tolerance", "chebyshev.nodes", "chebyshev.c"),
    ("sites.box sites.shape", "sites.file sites.columns"),
    ("field.box field.shape", "field.file field.columns"),
)
# Names that other programs use for a key, each with the advice that the error message gives.
OTHER_NAMES = {
    "prior.range": "use prior.length, but convert it first: programs define the range differently, "
    "and docs/kriging.md has the factors",
    "prior.sill": "use prior.variance, which is the partial sill: the sill less the nugget",
    "prior.psill": "use prior.variance",
    "prior.nugget": "give the nugget as noise.variance",
    "prior.nu": "use prior.smoothness",
    "prior.kappa": "use prior.smoothness",
    "noise.range": "use noise.length; docs/kriging.md converts other programs' ranges",
    **{
        f"{table}.{name}": f"use {table}.standard_deviation"
        for table in ("noise", "prior")
        for name in ("std", "sd", "stdev", "stddev", "sigma")
    },
}
# Each key that requires another key, and the key that it requires.
NEEDS = {
    "noise.kernel": "noise.length",
    "noise.nugget": "noise.kernel",
    **{
        f"{table}.{key}": f"{table}.kernel"
        for table in ("noise", "prior")
        for key in ("length", "smoothness", "angle")
    },
    **{
        f"{table}.{key}": f"{table}.{needed}"
        for table in ("sites", "field")
        for key, needed in (("box", "shape"), ("shape", "box"), ("columns", "file"))
    },
}


@lru_cache(64)
def keys_of(kind: ModelKind) -> dict[str, Key]:
    """Return the keys that apply to a kind of model, in the order in which they are written."""
    applies = {
        "sites": kind.sites is not None,
        "field": kind.field is not None,
        "chebyshev": kind.chebyshev,
        "prior": not kind.model.own_prior,
    }
    shared = {
        key: spec for key, spec in _SHARED.items() if applies.get(key.partition(".")[0], True)
    }
    if kind.model.reads_field:  # The sites are then the field's points.
        shared["field.volumes"] = _SHARED["field.volumes"]
    keys = shared | dict(kind.keys)
    return {key: keys[key] for key in sorted(keys, key=lambda k: TABLES.index(k.partition(".")[0]))}


def required_of(kind: ModelKind, unsaved: bool) -> list[list[str]]:
    """List the sets of keys of which a file must give one each. An `unsaved` model needs fewer."""
    own = [] if unsaved else [key for key, spec in kind.keys.items() if spec.required]
    own.sort(key=lambda key: kind.keys[key].names is None)  # Ask for the file or function first.
    places = [side for side, need in kind.places.items() if need == "required"]
    entries = [[key] for key in own] + [[f"{side}.box", f"{side}.file"] for side in places]
    return [*entries, list(kind.needs_one_of)] if kind.needs_one_of and not unsaved else entries


def defaults_of(kind: ModelKind, given: Collection[str], interpolated: bool) -> dict[str, Any]:
    """Return every key of a `kind` of model with its default, or None if it has none.

    The defaults depend on which keys are `given`, and on whether the model is `interpolated`, which
    means that the document has a [chebyshev] table.
    """
    defaults = {key: spec.default for key, spec in keys_of(kind).items()} | dict(kind.defaults)
    if any(key in given for key in kind.fitted_to):  # What is left out is fitted.
        defaults |= {"noise.variance": None, "prior.variance": None}
    if not interpolated:  # For LIDAR, the presence of [chebyshev] turns interpolation on.
        defaults.pop("chebyshev.tolerance", None)
    return defaults


def function_places() -> list[tuple[str, str]]:
    """List the table and the name of each key that may name a function."""
    keys = (key.partition(".") for key, spec in PATH_KEYS.items() if spec.names == "function")
    return [(table, name) for table, _, name in keys]


def rivals(key: str) -> tuple[str, ...]:
    """List the keys that cannot be given together with `key`."""
    if key == "model.unsaved":
        return tuple(KIND_PATH_KEYS)
    return ("model.unsaved",) if key in KIND_PATH_KEYS else _alternatives_to(key)


@lru_cache(256)
def _alternatives_to(key: str) -> tuple[str, ...]:
    return tuple(
        other
        for row in _ALTERNATIVES
        if key in " ".join(row).split()
        for entry in row
        if key not in entry.split()
        for other in entry.split()
    )
