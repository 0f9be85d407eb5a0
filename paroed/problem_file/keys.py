"""The keys of the problem file: what each holds, where it applies, and its default.

A default is written into every document, and so into the identity of every stored sweep and
checkpoint. A new key therefore has none here, and takes that of its Python counterpart.
"""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

from paroed import checks
from paroed.names import folded
from paroed.problem import CRITERIA, METHODS, PRIOR_KERNELS, ROBUST, ROUNDINGS, Solver
from paroed.problem_file import values as shapes
from paroed.problem_file.values import Check, check_file_value

KINDS = ("lidar", "kernel", "matrix", "snapshots", "kriging", "function")


@dataclass(frozen=True)
class Key:
    """How a key's value is checked, its default, and the kinds of model that it applies to.

    `names` says what text in the value means: a "function", a "file", a "file or column" of
    the sites or the field, or a "file or site". `words` are the fixed words that it takes, in any
    letter case.
    """

    check: Check
    default: Any = None
    kinds: Collection[str] = KINDS
    names: str | None = None
    words: Collection[str] = ()

    def spelled(self, value: Any) -> Any:
        """Return the fixed word that `value` stands for, or else `value`."""
        same = (word for word in self.words if folded(word) == folded(str(value)))
        return next(same, value)


def _choice(words: Collection[str], default: Any = None, kinds: Collection[str] = KINDS) -> Key:
    return Key(shapes.one_of(words), default, kinds, words=words)


def _geometry(table: str, kinds: Collection[str]) -> dict[str, Key]:
    return {
        f"{table}.box": Key(shapes.box, kinds=kinds),
        f"{table}.shape": Key(shapes.COUNTS, kinds=kinds),
        f"{table}.file": Key(check_file_value, kinds=kinds, names="file"),
        f"{table}.coordinates": _choice(["geographic", "plane"], kinds=kinds),
        f"{table}.columns": Key(shapes.list_of(shapes.COLUMN), kinds=kinds),
    }


_LIDAR = ["lidar"]
_SMOOTH, _CODED = ["lidar", "kernel"], ["kernel", "function"]
_WITH_PRIOR = [kind for kind in KINDS if kind != "snapshots"]
_WITH_SITES = [kind for kind in KINDS if kind != "lidar"]
_SHRINKAGE = shapes.either({str: shapes.one_of(["auto"])}, checks.share)

KEYS: dict[str, Key] = {
    "model.kind": _choice(KINDS),
    "model.sectors": Key(checks.whole, 30, _LIDAR),
    "model.radii": Key(checks.whole, 30, _LIDAR),
    "model.grid": Key(checks.whole, 30, _LIDAR),
    "model.times": Key(checks.whole, 5, _LIDAR),
    "model.final_time": Key(checks.positive, 1.0, _LIDAR),
    "model.velocity": Key(shapes.NUMBERS, [0.1, 0.0], _LIDAR),
    "model.diffusivity": Key(checks.positive, 1.0, _LIDAR),
    "model.order": Key(
        shapes.either({str: shapes.one_of(["auto"])}, checks.whole), 3, _LIDAR, None, ["auto"]
    ),
    "model.source": Key(shapes.TEXT, kinds=_LIDAR, names="function"),
    "model.function": Key(shapes.TEXT, kinds=_CODED, names="function"),
    "model.parameters": Key(shapes.by_name(shapes.NUMBER), kinds=["function"]),
    "model.jacobian": Key(shapes.TEXT, kinds=["function"], names="function"),
    "model.options": Key(shapes.TABLE, {}, _CODED),
    "model.file": Key(check_file_value, kinds=["matrix", "snapshots", "kriging"], names="file"),
    "model.rows_per_site": Key(checks.whole, kinds=["matrix"]),
    "model.missing": _choice(["mean", "drop-sites"], "mean", ["snapshots"]),
    "model.shrinkage": Key(_SHRINKAGE, kinds=["snapshots"], words=["auto"]),
    "model.unsaved": Key(shapes.TEXT),
    **_geometry("sites", _WITH_SITES),
    **_geometry("field", ["kernel", "matrix", "kriging"]),
    "chebyshev.tolerance": Key(checks.positive, 1e-6, _SMOOTH),
    "chebyshev.nodes": Key(checks.whole, kinds=_SMOOTH),
    "chebyshev.c": Key(checks.positive, kinds=_SMOOTH),
    "noise.variance": Key(shapes.vector(checks.positive), 1.0, names="file or column"),
    "noise.covariance": Key(shapes.MATRIX, names="file"),
    "noise.kernel": _choice(PRIOR_KERNELS),
    "noise.length": Key(checks.lengths),
    "noise.nugget": Key(checks.share),
    "noise.site_covariance": Key(shapes.MATRIX, names="file"),
    "prior.variance": Key(shapes.vector(checks.variance), 1.0, _WITH_PRIOR, "file or column"),
    "prior.covariance": Key(shapes.MATRIX, kinds=_WITH_PRIOR, names="file"),
    "prior.precision": Key(shapes.MATRIX, kinds=_WITH_PRIOR, names="file"),
    "prior.kernel": _choice(PRIOR_KERNELS, kinds=_WITH_PRIOR),
    "prior.length": Key(checks.lengths, kinds=_WITH_PRIOR),
    "prior.trend": _choice(["constant", "linear"], kinds=["kriging"]),
    "goal.matrix": Key(shapes.MATRIX, names="file"),
    "goal.box": Key(shapes.box),
    "goal.modes": Key(checks.whole),
    "goal.weights": Key(shapes.vector(), names="file or column", words=["area"]),
    "goal.within": Key(shapes.POLYGON, names="file"),
    "design.criterion": _choice(CRITERIA, "A"),
    "design.budget": Key(shapes.NOT_NEGATIVE),
    "design.fraction": Key(shapes.NOT_NEGATIVE),
    "design.target": Key(shapes.NUMBER),
    "design.max_per_site": Key(checks.whole),
    "design.robust": _choice(ROBUST),
    "design.rounding": _choice(ROUNDINGS, "exchange"),
    "design.required": Key(shapes.SITES, names="file or site"),
    "design.forbidden": Key(shapes.SITES, names="file or site"),
    "design.costs": Key(shapes.vector(), names="file or column"),
    "design.min_spacing": Key(shapes.NOT_NEGATIVE),
    "design.within": Key(shapes.POLYGON, names="file"),
    "design.regions": Key(shapes.list_of(shapes.REGION)),
    # `Solver` checks its own values.
    **{f"solver.{name}": Key(lambda *_: None, value) for name, value in asdict(Solver()).items()},
    # A stored document gains no key that its release did not write.
    **{f"solver.{name}": Key(lambda *_: None, None) for name in ("effort", "seed")},
    "solver.method": _choice(METHODS, Solver.method),
}
TABLES = tuple(dict.fromkeys(key.partition(".")[0] for key in KEYS))

PATH_KEYS = {key: spec for key, spec in KEYS.items() if spec.names} | {
    "design.regions.sites": KEYS["design.required"],
    "design.regions.polygon": KEYS["design.within"],
    "scenarios.file": KEYS["model.file"],
}
"""Every place where text may name a file."""

_LIDAR_DEFAULTS = {"noise.variance": 0.01, "design.fraction": 0.2}
_ALTERNATIVES = (  # the entries of a row exclude one another; an entry may be several keys
    ("design.budget", "design.fraction", "design.target"),
    (
        "noise.variance noise.kernel noise.length noise.nugget",
        "noise.covariance",
        "noise.site_covariance",
    ),
    ("prior.variance prior.kernel prior.length", "prior.covariance", "prior.precision"),
    ("goal.matrix", "goal.box goal.within goal.weights", "goal.modes"),
    ("chebyshev.tolerance", "chebyshev.nodes", "chebyshev.c"),
    ("sites.box sites.shape", "sites.file sites.columns"),
    ("field.box field.shape", "field.file field.columns"),
    ("model.unsaved", "model.function model.jacobian model.source model.file"),
)
NEEDS = {  # a key, and the key that it cannot do without
    "noise.kernel": "noise.length",
    "noise.length": "noise.kernel",
    "noise.nugget": "noise.kernel",
    "prior.length": "prior.kernel",
    **{
        f"{table}.{key}": f"{table}.{needed}"
        for table in ("sites", "field")
        for key, needed in (("box", "shape"), ("shape", "box"), ("columns", "file"))
    },
}
REQUIRED = {  # by kind of model: one key of each entry
    "lidar": [],
    "kernel": ["model.function model.unsaved", "sites.box sites.file", "field.box field.file"],
    "matrix": ["model.file model.unsaved"],
    "snapshots": ["model.file model.unsaved"],
    "kriging": ["prior.kernel prior.covariance prior.precision"],
    "function": ["model.function model.unsaved", "model.parameters", "sites.box sites.file"],
}


def defaults_of(kind: str, given: Collection[str], interpolated: bool) -> dict[str, Any]:
    """Return every key of a `kind` of model with its default, or None, beside those `given`."""
    defaults = {key: spec.default for key, spec in KEYS.items() if kind in spec.kinds}
    if kind == "lidar":
        defaults |= _LIDAR_DEFAULTS
    if kind == "kriging" and "model.file" in given:  # what is left out is fitted
        defaults |= {"noise.variance": None, "prior.variance": None}
    if not interpolated:  # for LIDAR, the presence of [chebyshev] chooses the route
        defaults.pop("chebyshev.tolerance", None)
    return defaults


@lru_cache(256)
def rivals(key: str) -> tuple[str, ...]:
    """List the keys that cannot be given together with `key`."""
    return tuple(
        other
        for row in _ALTERNATIVES
        if key in " ".join(row).split()
        for entry in row
        if key not in entry.split()
        for other in entry.split()
    )
