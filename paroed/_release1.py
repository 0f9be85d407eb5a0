"""The names of release 1, for programs written against it. `import paroed` installs them."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from paroed import constraints, criteria, priors
from paroed.arrays import Bools
from paroed.engine.outcome import layout_warnings
from paroed.engine.pipeline import whitened_problem
from paroed.monitor import Monitor
from paroed.relaxation import certificate, driver
from paroed.selection.driver import select, sum_up
from paroed.selection.state import Selection

MOVED = {
    "files": [],
    "files.problem_file": ["problem_file.document"],
    "posterior": ["solve", "engine.posterior"],
    "result": ["solution", "solve"],
}
"""Old modules, and those that now hold their names."""


class Limits:
    """`Constraints`, whose `slack` was `room` and whose `tolerance` was `slack`."""

    def __init__(self, problem: Any, team: Any, usable: Any) -> None:
        self.constraints = new = constraints.Constraints(problem, team, usable)
        self.room, self.slack = new.slack, new.tolerance
        self.charges = lambda prices, sites: new.charges(prices, sites)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("constraints"), name)


class Relaxation:
    """A whitened problem `task` under `limits`. Its methods are now functions of that problem."""

    def __init__(self, task: Any, limits: Limits, free: Any) -> None:
        limits.constraints.reachable = free
        self.task = task = replace(task, constraints=limits.constraints)
        self.limits, self.team, self.room, self.free = limits, limits.team, limits.room, free
        self.count, self.share = task.free_count, task.even_weight
        self.slope = partial(certificate.shared_derivatives, task.team, task.criterion)
        self.feasible = partial(certificate.is_feasible, task)
        self.toward = partial(certificate.line_search, task)
        self.smoothing = partial(certificate.smoothing_for, task)
        self.certify = partial(certificate.certify, task)


def relaxation_of(problem: Any, team: Any) -> Relaxation:
    """Build the model and the limits."""
    task, limits = whitened_problem(problem, team), Limits(problem, team, None)
    limits.constraints = task.constraints
    return Relaxation(task, limits, task.free)


def relax(relaxation: Relaxation, monitor: Monitor, start: Any = None) -> certificate.Certificate:
    """Solve the relaxed problem."""
    return driver.relax(relaxation.task, monitor, start)


@dataclass(frozen=True)
class Layout:
    """The `chosen` local sites, their loss, and whether no layout is better."""

    chosen: Bools
    loss: float
    proven: bool = False
    warnings: Sequence[str] = ()


def round_weights(relaxation: Relaxation, state: Any, monitor: Monitor) -> Layout:
    """Round its weights to a layout."""
    found = Selection(relaxation.task.constraints, relaxation.task, None, monitor)
    found.relaxed = state
    select(found).run(*[sum_up] * (found.best is None))
    return Layout(found.chosen, found.loss, found.proven, layout_warnings(found))


def install() -> None:
    """Put the old names where programs look for them."""
    vars(import_module("paroed.solve"))["relaxation_of"] = relaxation_of
    _export(constraints, Limits=Limits)
    _export(criteria, Slope=criteria.Derivatives)
    _export(priors, Belief=priors.PriorSubspace)
    _both_names(priors.Prior, {"belief": "subspace"})
    slopes = ("slope", "_slope", "slope_of_rows")
    _both_names(criteria.Criterion, {old: old.replace("slope", "derivatives") for old in slopes})
    certified = certificate.Certificate
    for old, new in (("slope", "derivatives"), ("prices", "multipliers")):
        setattr(certified, old, property(partial(lambda new, self: getattr(self, new), new)))
    _module("solvers", [], Certified=certified, Monitor=Monitor, Relaxation=Relaxation, relax=relax)
    _module("rounding", [], Layout=Layout, round_weights=round_weights)
    for name, homes in MOVED.items():
        _module(name, homes)


def _export(module: ModuleType, **names: Any) -> None:
    vars(module).update(names, __all__=[*vars(module).get("__all__", ()), *names])


def _both_names(base: Any, renamed: dict[str, str]) -> None:
    """Let a method be called, and overridden in any subclass, by its old name or its new one."""

    def link(cls: type) -> None:
        for old, new in renamed.items():
            if method := vars(cls).get(old, vars(cls).get(new)):
                setattr(cls, old, method)
                setattr(cls, new, method)

    for cls in (base, *base.__subclasses__()):
        link(cls)
    base.__init_subclass__ = classmethod(link)


def _module(name: str, homes: list[str], **names: Any) -> None:
    def find(wanted: str) -> Any:
        for home in homes * (not wanted.startswith("__")):
            if hasattr(found := import_module(f"paroed.{home}"), wanted):
                return getattr(found, wanted)
        raise AttributeError(f"module 'paroed.{name}' has no attribute {wanted!r}")

    module = sys.modules[f"paroed.{name}"] = ModuleType(f"paroed.{name}")
    spec = ModuleSpec(module.__name__, None, is_package=True)
    vars(module).update(__getattr__=find, __spec__=spec, __path__=[])
    _export(module, **names)
    parent, _, child = module.__name__.rpartition(".")
    setattr(sys.modules[parent], child, module)
