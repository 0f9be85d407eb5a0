"""What a solve has built, kept so that the next run need not call the user's model again.

Each entry is one .npz file of plain arrays, named by the content that it was built from. One that
is damaged counts as missing, so none needs to wait for the disk.
"""

import hashlib
import json
import os
import re
import time
import zipfile
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from paroed.arrays import Floats
from paroed.criteria import Criterion, Determinant, Eigenvalue, Trace
from paroed.engine.scenarios import Built, ConstraintsFor
from paroed.factors import RowFactor
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.formulation.scenarios import Reference
from paroed.models.function_calls import Call, Failure
from paroed.monitor import Monitor
from paroed.parallel import Team
from paroed.solution import Approximation
from paroed.store.identity import fingerprint

FOLDER = "built.paroed"

FORMAT = 1
"""Part of every name, so that entries in another form are never found."""

SMALL_BYTES, MAX_BYTES, BYTES_A_SECOND = 8e6, 1e9, 5e7
"""Rows are kept if small, or if building them took longer than moving them would. Otherwise only
the scenario's own optimum is."""

Entry = dict[str, Any]

_CRITERIA = {kind.__name__: kind for kind in (Trace, Determinant, Eigenvalue)}
_FIGURES = ("unseen", "unit", "ordered", "warnings")
_OURS = re.compile(r"\.?[0-9a-f]{20}(-[0-9a-f]{20})?\.npz(\.tmp)?")


def scenario_key(document: Mapping[str, Any]) -> str:
    """Name a plain problem's whitened model and relaxed optimum, by all that they depend on."""
    solver = {"tolerance": document["solver"]["tolerance"]}
    return _hashed([FORMAT, fingerprint({**document, "solver": solver})])


def function_key(document: Mapping[str, Any]) -> str:
    """Name a nonlinear model's function at its sites, whatever the guess, noise and design."""
    model = {**document["model"], "parameters": dict.fromkeys(document["model"]["parameters"], 0)}
    return scenario_key({"model": model, "sites": document["sites"], "solver": {"tolerance": 0}})


def _hashed(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:20]


class Kept:
    """The entries in `folder`, or with None in memory. Only the first rank uses them.

    Attributes:
        earlier: Whether anything was taken that an earlier run had left.
        trouble: Why an entry could not be written, if one could not. It then stays in memory.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder, self.earlier, self.trouble = folder, False, ""
        self._memory: dict[str, Entry] = {}
        self._written: set[str] = set()

    def get(self, key: str) -> Entry | None:
        """Return an entry, if it is there and whole."""
        if key in self._memory or self.folder is None:
            return self._memory.get(key)
        with (
            suppress(OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile),
            (self.folder / f"{key}.npz").open("rb") as file,
            np.lib.npyio.NpzFile(file) as arrays,
        ):
            entry = dict(arrays)
            self.earlier |= key not in self._written
            return entry
        return None

    def put(self, key: str, entry: Entry) -> None:
        """Keep an entry."""
        if self.folder is not None and key not in self._written:
            self._written.add(key)
            draft = self.folder / f".{key}.npz.tmp"
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                with draft.open("wb") as file:
                    np.savez(file, **entry)
                draft.replace(self.folder / f"{key}.npz")
                return
            except OSError as error:
                self.trouble = error.strerror or str(error)
                with suppress(OSError):
                    draft.unlink()
        self._memory[key] = entry

    def prune(self, keys: Collection[str]) -> None:
        """Delete the entries but those of `keys` and of their calls, and the folder if empty."""
        if self.folder is None:
            return
        with suppress(OSError):
            for name in os.listdir(self.folder):
                if _OURS.fullmatch(name) and name[:20] not in keys:
                    (self.folder / name).unlink()
            self.folder.rmdir()

    def calls(self, function: str, wanted: Sequence[Call]) -> list[Floats | None]:
        """Return the kept answers to some calls of the `function` with that key."""
        entries = (self.get(_call_key(function, call)) for call in wanted)
        return [None if entry is None else entry.get("values") for entry in entries]

    def put_call(self, function: str, call: Call, answer: Floats | Failure) -> None:
        """Keep an answer. A failure may not last, and is not kept."""
        if not isinstance(answer, Failure):
            self.put(_call_key(function, call), {"values": answer})


def _call_key(function: str, call: Call) -> str:
    return f"{function}-{_hashed([call.parameters, call.jacobian, call.rows])}"


@dataclass(frozen=True)
class Place:
    """The `Shelf` of the scenario with this `key`. `check` may raise in place of a build."""

    kept: Kept
    key: str
    check: Callable[[], None]

    def fetch(self, team: Team, constraints: ConstraintsFor, build: Callable[..., Built]) -> Built:
        """See `Shelf.fetch`."""
        entry = team.on_root(lambda: self.kept.get(self.key))
        if entry is not None and "rows" in entry:
            return unpacked(entry, team, constraints)
        self.check()
        if known := _optimum(entry, "relaxed"):
            return build(known)
        started = time.perf_counter()
        built = build()
        if built.finished and self.kept.folder is not None:
            fresh = packed(built, team.broadcast(time.perf_counter() - started))
            team.on_root(lambda: self.kept.put(self.key, fresh))
        return built

    def searched(self, monitor: Monitor, search: Callable[[], Reference]) -> Reference:
        """See `Shelf.searched`."""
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
    return {how: json.dumps(asdict(reference), default=float)}


def _optimum(entry: Entry | None, how: str) -> Reference | None:
    return Reference(**json.loads(str(entry[how]))) if entry and how in entry else None


def packed(built: Built, seconds: float) -> Entry:
    """Return a scenario that took `seconds` to build as plain arrays. Collective."""
    whitened, entry = built.whitened, optimum_entry(built.reference, "relaxed")
    factor, criterion, team = whitened.factor, whitened.criterion, whitened.team
    size = 8.0 * whitened.constraints.total * factor.depth * factor.rank
    if size > np.clip(BYTES_A_SECOND * seconds, SMALL_BYTES, MAX_BYTES):
        return entry
    entry["rows"] = team.join(factor.rows(np.arange(factor.count)))
    entry |= {"strengths": whitened.strengths, "to_axes": whitened.to_axes}
    if built.usable is not None:
        entry["usable"] = team.join(built.usable)
    entry |= {f"criterion.{name}": v for name, v in vars(criterion).items() if v is not None}
    about = {
        "criterion": type(criterion).__name__,
        "absent": [name for name, value in vars(criterion).items() if value is None],
        "approximation": asdict(whitened.approximation),
        "figures": {name: getattr(whitened, name) for name in _FIGURES},
    }
    return entry | {"about": json.dumps(about, default=lambda value: value.item())}


def unpacked(entry: Entry, team: Team, constraints: ConstraintsFor) -> Built:
    """Return this rank's part of a `packed` scenario."""
    about, usable = json.loads(str(entry["about"])), entry.get("usable")
    if usable is not None:
        usable = usable[np.array(team.share(len(usable)), int)]
    rules = constraints(usable)
    criterion: Criterion = object.__new__(_CRITERIA[about["criterion"]])
    vars(criterion).update(dict.fromkeys(about["absent"]))
    for name, value in entry.items():
        if name.startswith("criterion."):
            plain = value if np.ndim(value) else np.asarray(value).item()
            setattr(criterion, name.removeprefix("criterion."), plain)
    whitened = WhitenedProblem(
        RowFactor(rules.team, entry["rows"][rules.share.start : rules.share.stop].copy()),
        criterion,
        rules,
        entry["strengths"],
        nodal=None,
        fixed_nodes=False,
        approximation=Approximation(**about["approximation"]),
        to_axes=entry["to_axes"],
        **about["figures"],
    )
    return Built(whitened, usable, Reference(**json.loads(str(entry["relaxed"]))))
