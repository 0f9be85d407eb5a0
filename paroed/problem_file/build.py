"""From a checked document to a `Problem`: this reads the data and loads the user's functions."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from paroed import checks
from paroed.errors import InputError
from paroed.geometry import Geometry, Grid
from paroed.models import Chebyshev, Kernel, Lidar, Matrix, Snapshots
from paroed.models.base import Accuracy, LowRank, Model
from paroed.parallel import Team
from paroed.problem import Covariance, Goal, Precision, PriorKernel, Problem, Region, Solver
from paroed.problem_file import functions
from paroed.readers import data as readers
from paroed.readers.data import Data
from paroed.readers.source import Source
from paroed.readers.stored import every
from paroed.readers.table import Table

_PER_SITE = {  # keys with one value a site, and what a table may call them
    "noise.variance": ("variance", "noise", "noise_variance"),
    "design.costs": ("cost", "costs"),
}


@dataclass(frozen=True, eq=False)
class Unavailable:
    """Stands for the model of a saved result that cannot be built again, for this `reason`."""

    reason: str
    site_count: int
    sites: Geometry | None
    labels: Mapping[str, Any]
    field: Geometry | None = None

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Refuse, with the reason."""
        raise InputError(self.reason)


def build_problem(document: Mapping[str, Any], team: Team) -> Problem:
    """Build the problem of a checked document. Every rank must call this, with the same one."""
    if reason := document["model"].get("unsaved"):
        raise InputError(f"this problem file lacks its model: {reason}")
    builder = _Builder(document, team)
    return builder.problem(builder.model())


def build_outline(document: Mapping[str, Any], team: Team, count: int, reason: str) -> Problem:
    """Build as much of a problem of `count` sites as can still be read, without its model."""
    try:
        builder = _Builder(document, team)
        table = builder.site_data
        return builder.problem(Unavailable(reason, count, table.sites, table.labels))
    except InputError:
        design = document["design"]
        size = {key: design[key] for key in ("budget", "fraction") if key in design}
        rounding = "none" if "costs" in design else design["rounding"]
        model = Unavailable(reason, count, None, {})
        return Problem(model, criterion=design["criterion"], rounding=rounding, **size)


class _Builder:
    def __init__(self, document: Mapping[str, Any], team: Team) -> None:
        self.document, self.team = document, team
        self.site_table: Table | None = None
        self.site_data = self._points("sites")

    def problem(self, model: Model) -> Problem:
        design = dict(self.document["design"])
        design["regions"] = [Region(**region) for region in design.get("regions", ())]
        design["costs"] = self._per_site("design.costs")
        covariance = self._matrix("noise.covariance")
        noise = self._per_site("noise.variance") if covariance is None else Covariance(covariance)
        goal = self.document.get("goal")
        problem = Problem(
            model,
            noise=noise,
            prior=self._prior(),
            goal=Goal(**{**goal, "matrix": self._matrix("goal.matrix")}) if goal else None,
            solver=Solver(**self.document["solver"]),
            **design,
        )
        object.__setattr__(problem, "document", self.document)
        return problem

    def model(self) -> Model:
        table = dict(self.document["model"])
        kind, options = table.pop("kind"), self.document.get("chebyshev")
        chebyshev = None if options is None else Chebyshev(**options)
        with self.team.together():
            for key in sorted(table.keys() & functions.KEYS):
                table[key] = functions.load_function(f"model.{key}", table[key])
        if kind == "lidar":
            return Lidar(**table, chebyshev=chebyshev)
        sites, unknowns = self.site_data.sites, self._points("field").sites
        if kind == "kernel":
            if sites is None or unknowns is None:
                side = "sites" if sites is None else "field"
                raise InputError(f"a kernel needs coordinates, but {side}.file gives none")
            return Kernel(**table, sites=sites, field=unknowns, chebyshev=chebyshev)
        source = Source.of("model.file", table.pop("file"))
        if kind == "matrix":
            data = readers.read_matrix(self.team, source)
            step = table.get("rows_per_site", 1)
            labels = {name: every(values, step) for name, values in data.labels.items()}
            labels |= self.site_data.labels
            return Matrix(
                data.values, **table, sites=sites, field=unknowns, name=source.name, labels=labels
            )
        data = readers.read_snapshots(self.team, source)
        if self.site_table is not None:
            data = readers.in_order_of(data, source, self.site_data, self.site_table.source)
        labels = {**data.labels, **self.site_data.labels}
        return Snapshots(
            data.values, **table, sites=sites or data.sites, name=source.name, labels=labels
        )

    def _value(self, key: str) -> Any:
        table, _, name = key.partition(".")
        return self.document.get(table, {}).get(name)

    def _points(self, name: str) -> Data:
        table = self.document.get(name, {})
        if "file" not in table:
            try:
                return Data(None, sites=Grid(**table) if table else None)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        source, columns = Source.of(f"{name}.file", table["file"]), table.get("columns")
        taken = [value for value in map(self._value, _PER_SITE) if isinstance(value, str)]
        wanted = [column for column in [*(columns or ()), *taken] if isinstance(column, str)]
        opened = readers.open_source(self.team, source, wanted)
        if name == "sites" and isinstance(opened, Table):
            self.site_table = opened
        return readers.read_points(opened, source, columns, taken)

    def _per_site(self, key: str) -> Any:
        value = self._value(key)
        if not isinstance(value, str | dict):
            return value
        if isinstance(value, str) and self.site_table and not os.path.isabs(value):
            try:
                self.site_table.position(value)
            except InputError as error:
                raise InputError(f"{key}: there is no file {value}, and {error}") from None
            return readers.table_column(self.site_table, value)
        return readers.read_vector(self.team, Source.of(key, value), _PER_SITE[key])

    def _matrix(self, key: str) -> Any:
        value = self._value(key)
        if isinstance(value, str | dict):
            return readers.read_whole_matrix(self.team, Source.of(key, value))
        return None if value is None else checks.real(key, checks.array(key, value, [1, 2]))

    def _prior(self) -> Any:
        prior = self.document.get("prior", {})
        if "kernel" in prior:
            return PriorKernel(prior["kernel"], prior["length"], prior["variance"])
        for key, kind in (("covariance", Covariance), ("precision", Precision)):
            if key in prior:
                return kind(self._matrix(f"prior.{key}"))
        return prior.get("variance")
