"""What a solve has built, kept so that the next run need not call the user's model again.

Each is an entry of a `BuildStore`, named by the content that it was built from.

The names in an entry are a stored format, and do not follow renamings in the code:

    values                a call of the user's function
    relaxed, searched     a scenario's own optimum, as JSON: offset, start, best and size
    rows                  its whitened rows, (sites, depth, rank), if they are kept; and with them
    strengths, to_axes    as in `WhitenedProblem`
    usable                which sites have data, if not all
    about                 JSON: "approximation", and the "figures" unseen, unit, ordered, warnings
    criterion.NAME        offset, prior, weak; least_readings, prior_root and estimable if it has
                          them; and the arrays that its `CriterionKind` lists as `stored`

The key determines the kind of criterion. Any other names in an entry are ignored.
"""

import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from paroed.criteria import Criterion, CriterionKind
from paroed.factors import RowFactor
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.models.cache import BuildStore, Entry, hash_content
from paroed.monitor import Monitor
from paroed.parallel import Team
from paroed.scenarios.ensemble import Reference
from paroed.scenarios.whitening import BuiltScenario, ConstraintsFor
from paroed.solution import Approximation
from paroed.store.identity import fingerprint

FORMAT = 1
"""The version of the entries' format. It is hashed into every key, so other versions never match.
"""

SMALL_BYTES = 8e6
"""Rows of up to this size are always kept."""

MAX_BYTES = 1e9
"""Larger rows are never kept; only the scenario's own optimum is."""

DISK_BYTES_PER_SECOND = 5e7
"""The assumed speed of the disk. Rows are kept if building them took longer than writing would."""


def scenario_key(document: Mapping[str, Any]) -> str:
    """Return the cache key of a scenario's whitened model and relaxed optimum.

    It hashes the problem, with only the tolerance among the solver's options.
    """
    solver = {"tolerance": document["solver"]["tolerance"]}
    return hash_content([FORMAT, fingerprint({**document, "solver": solver})])


def function_key(document: Mapping[str, Any]) -> str:
    """Return the cache key of a nonlinear model's function and sites.

    It does not depend on the parameters' values, the noise or the design.
    """
    model = {**document["model"], "parameters": dict.fromkeys(document["model"]["parameters"], 0)}
    return scenario_key({"model": model, "sites": document["sites"], "solver": {"tolerance": 0}})


@dataclass(frozen=True)
class StoredScenario:
    """The `ScenarioCache` for this `key`. `check` is called before a build, and may raise."""

    kept: BuildStore
    key: str
    check: Callable[[], None]

    def fetch(
        self, team: Team, constraints: ConstraintsFor, build: Callable[..., BuiltScenario]
    ) -> BuiltScenario:
        """See `ScenarioCache.fetch`."""
        entry = team.on_root(lambda: self.kept.get(self.key))
        if entry is not None and "rows" in entry:
            return unpack_scenario(entry, team, constraints)
        self.check()
        if known := _optimum(entry, "relaxed"):
            return build(known)
        started = time.perf_counter()
        built = build()
        if built.finished and self.kept.folder is not None:
            fresh = pack_scenario(built, team.broadcast(time.perf_counter() - started))
            team.on_root(lambda: self.kept.put(self.key, fresh))
        return built

    def searched(self, monitor: Monitor, search: Callable[[], Reference]) -> Reference:
        """See `ScenarioCache.searched`."""
        team = monitor.team
        if known := _optimum(team.on_root(lambda: self.kept.get(self.key)), "searched"):
            return known
        self.check()
        found = search()
        if not monitor.stopping():
            team.on_root(lambda: self.kept.put(self.key, optimum_entry(found, "searched")))
        return found


def optimum_entry(reference: Reference, how: str) -> Entry:
    """Return a scenario's own optimum as an entry. It was "relaxed" or "searched"."""
    figures = {
        "offset": reference.offset,
        "start": reference.start,
        "best": reference.best,
        "size": int(reference.size),
    }
    return {how: json.dumps(figures, default=float)}


def _optimum(entry: Entry | None, how: str) -> Reference | None:
    return _reference(entry[how]) if entry and how in entry else None


def _reference(text: Any) -> Reference:
    figures = json.loads(str(text))
    return Reference(figures["offset"], figures["start"], figures["best"], figures["size"])


def pack_scenario(built: BuiltScenario, seconds: float) -> Entry:
    """Return a scenario that took `seconds` to build as plain arrays. Collective."""
    whitened, entry = built.whitened, optimum_entry(built.reference, "relaxed")
    factor, team, approximation = whitened.factor, whitened.team, whitened.approximation
    size = 8.0 * whitened.constraints.total * factor.depth * factor.rank
    if not whitened.kind.stored or size > np.clip(
        DISK_BYTES_PER_SECOND * seconds, SMALL_BYTES, MAX_BYTES
    ):
        return entry
    entry["rows"] = team.join(factor.rows(np.arange(factor.count)))
    entry |= {"strengths": whitened.strengths, "to_axes": whitened.to_axes}
    if built.usable is not None:
        entry["usable"] = team.join(built.usable)
    about = {
        "approximation": {
            "nodes": approximation.nodes,
            "rank": approximation.rank,
            "error": approximation.error,
            "order": approximation.order,
        },
        "figures": {
            "unseen": whitened.unseen,
            "unit": whitened.unit,
            "ordered": whitened.ordered,
            "warnings": whitened.warnings,
        },
    }
    entry["about"] = json.dumps(about, default=lambda value: value.item())
    return entry | _criterion_entry(whitened.kind, whitened.criterion)


def unpack_scenario(entry: Entry, team: Team, constraints: ConstraintsFor) -> BuiltScenario:
    """Return this rank's part of a scenario from `pack_scenario`."""
    about, usable = json.loads(str(entry["about"])), entry.get("usable")
    if usable is not None:
        usable = usable[np.array(team.share(len(usable)), int)]
    rules, figures, found = constraints(usable), about["figures"], about["approximation"]
    kind = rules.problem.criterion_kind
    whitened = WhitenedProblem(
        RowFactor(rules.team, entry["rows"][rules.share.start : rules.share.stop].copy()),
        _criterion(kind, entry),
        rules,
        entry["strengths"],
        unseen=figures["unseen"],
        unit=figures["unit"],
        nodal=None,
        fixed_nodes=False,
        ordered=figures["ordered"],
        approximation=Approximation(found["nodes"], found["rank"], found["error"], found["order"]),
        warnings=figures["warnings"],
        to_axes=entry["to_axes"],
        kind=kind,
    )
    return BuiltScenario(whitened, usable, _reference(entry["relaxed"]))


def _criterion_entry(kind: CriterionKind, criterion: Criterion) -> Entry:
    values = {
        "offset": criterion.offset,
        "prior": criterion.prior,
        "weak": criterion.weak,
        "least_readings": criterion.least_readings,
        "prior_root": criterion.prior_root,
        "estimable": criterion.estimable,
        **{name: getattr(criterion, name) for name in kind.stored},
    }
    return {f"criterion.{name}": value for name, value in values.items() if value is not None}


def _criterion(kind: CriterionKind, entry: Entry) -> Criterion:
    values = {name.partition("criterion.")[2]: value for name, value in entry.items()}
    arrays = {name: values[name] for name in kind.stored if name in values}
    criterion = kind.restore(arrays, prior=bool(values["prior"]), weak=bool(values["weak"]))
    criterion.algebra = kind.algebra
    criterion.offset = float(values["offset"])
    criterion.least_readings = int(values.get("least_readings", 0))
    criterion.prior_root = values.get("prior_root")
    criterion.estimable = values.get("estimable")
    return criterion
