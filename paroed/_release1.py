"""Compatibility with programs written against release 1.

`import paroed` calls `install`, which makes the old module paths, classes and method names lead to
the code that does the same job today.
"""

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
"""Each module path of release 1, and the modules that now hold its names."""


class Limits:
    """The interface that release 1 had to `Constraints`.

    Its `room` is today's `slack`, and its `slack` is today's `tolerance`.
    """

    def __init__(self, problem: Any, team: Any, usable: Any) -> None:
        self.constraints = new = constraints.Constraints(problem, team, usable)
        self.room, self.slack = new.slack, new.tolerance
        self.charges = lambda prices, sites: new.charges(prices, sites)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("constraints"), name)


class Relaxation:
    """The interface that release 1 had to the relaxed problem.

    `task` is a whitened problem. The methods call the functions in `relaxation.certificate` on it.
    """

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
    """Build the whitened model and the constraints of `problem`."""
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
    """Round the relaxed weights in `state` to a layout."""
    found = Selection(relaxation.task.constraints, relaxation.task, None, monitor)
    found.relaxed = state
    selection = select(found)
    fallback = [sum_up] if found.best is None else []
    selection.run(*fallback)
    return Layout(found.chosen, found.loss, found.proven, layout_warnings(found))


def install() -> None:
    """Put the old names where programs look for them."""
    vars(import_module("paroed.solve"))["relaxation_of"] = relaxation_of
    _export(constraints, Limits=Limits)
    _export(criteria, Slope=criteria.Derivatives)
    _export(priors, Belief=priors.PriorSubspace)
    _alias_methods(priors.Prior, {"belief": "subspace"})
    slopes = ("slope", "_slope", "slope_of_rows")
    _alias_methods(criteria.Criterion, {old: old.replace("slope", "derivatives") for old in slopes})
    certified = certificate.Certificate
    for old, new in (("slope", "derivatives"), ("prices", "multipliers")):
        setattr(certified, old, property(partial(lambda new, self: getattr(self, new), new)))
    _install_module(
        "solvers", [], Certified=certified, Monitor=Monitor, Relaxation=Relaxation, relax=relax
    )
    _install_module("rounding", [], Layout=Layout, round_weights=round_weights)
    for name, homes in MOVED.items():
        _install_module(name, homes)


def _export(module: ModuleType, **names: Any) -> None:
    """Add `names` to a module and to its `__all__`."""
    vars(module).update(names, __all__=[*vars(module).get("__all__", ()), *names])


def _alias_methods(base: Any, renamed: dict[str, str]) -> None:
    """Let a method be called, and overridden in any subclass, by its old name or its new one."""

    def link(cls: type) -> None:
        for old, new in renamed.items():
            if method := vars(cls).get(old, vars(cls).get(new)):
                setattr(cls, old, method)
                setattr(cls, new, method)

    for cls in (base, *base.__subclasses__()):
        link(cls)
    base.__init_subclass__ = classmethod(link)


def _install_module(name: str, homes: list[str], **names: Any) -> None:
    """Create the module `paroed.<name>`, which has `names` and looks for any others in `homes`."""

    def find(wanted: str) -> Any:
        for home in () if wanted.startswith("__") else homes:
            if hasattr(found := import_module(f"paroed.{home}"), wanted):
                return getattr(found, wanted)
        raise AttributeError(f"module 'paroed.{name}' has no attribute {wanted!r}")

    module = sys.modules[f"paroed.{name}"] = ModuleType(f"paroed.{name}")
    spec = ModuleSpec(module.__name__, None, is_package=True)
    vars(module).update(__getattr__=find, __spec__=spec, __path__=[])
    _export(module, **names)
    parent, _, child = module.__name__.rpartition(".")
    setattr(sys.modules[parent], child, module)
