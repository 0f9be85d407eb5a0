"""The objective and gain of any layout."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.constraints import Constraints
from paroed.engine.network import Network, with_existing
from paroed.engine.ranks import working
from paroed.engine.readings import require_usable, sites_of
from paroed.engine.routes import relaxed_scenario, scenario_optimum
from paroed.engine.sensor_types import equipped, sites_with_types
from paroed.engine.simulated import simulators_of
from paroed.engine.true_kernel import true_evaluation
from paroed.errors import InputError
from paroed.formulation import choice
from paroed.formulation.covariances.build import (
    as_factor_problem,
    covariance_of,
)
from paroed.formulation.rows.linear_model import LinearGaussianModel, negligible_share
from paroed.formulation.rows.whitened import whiten_problem
from paroed.formulation.simulators.compression import compress
from paroed.formulation.simulators.reduced import Reducer, simulator_of
from paroed.models.base import as_model
from paroed.notes import note
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.processes.noise import correlated
from paroed.scenarios.ensemble import Reference
from paroed.scenarios.whitening import build_scenario, robust_evaluator, shared_constraints
from paroed.solution import Evaluation

LayoutObjective = Callable[[Ints], Evaluation]
"""From the numbers of a layout's sites to its objective and gain."""


def evaluate(problem: Problem, selected: Any, comm: Any = None, *, types: Any = None) -> Evaluation:
    """Return the objective and gain of sensors at the `selected` sites, whatever the constraints.

    They are added to any existing sensors. Sites go by number or by name. All ranks of `comm`
    pass the same ones. With `problem.types`, `types` names the type of each, or `selected` maps
    each site to its type.
    """
    with working(problem, comm) as team:
        if as_model(problem.model).has_true_rows and not problem.types and types is None:
            sites = sites_of(problem, selected, "the layout")
            if (found := true_evaluation(problem, sites, team, evaluate)) is not None:
                return found
    return evaluator(problem, comm)(selected, types=types)


def evaluator(problem: Problem, comm: Any = None) -> Callable[..., Evaluation]:
    """Build the model once, and return a function that works as `evaluate` does.

    In place of `selected`, the function takes `weights`: this rank's share, from 0 to 1.
    """
    with working(problem, comm) as team:
        if problem.types and simulators_of(problem):
            return partial(_with_types, problem, team)
        network = Network.of(problem, team)
        if problem.scenarios:
            plain = robust_evaluator(network.plain, team, _plain_evaluator, _optimum)
        else:
            plain = _plain_evaluator(network.plain, team)

    def worth(
        selected: Any = None, *, weights: Floats | None = None, types: Any = None
    ) -> Evaluation:
        with working(problem, team):
            if weights is not None:
                return plain(weights=network.plain_weights(np.asarray(weights, float), team))
            selected, types = sites_with_types(problem, selected, types)
            return plain(network.plain_sites(sites_of(problem, selected, "the layout"), types))

    return worth


def _with_types(problem: Problem, team: Team, selected: Any, *, types: Any = None) -> Evaluation:
    """Evaluate sensors of some types on a simulator, whose sites cannot be listed once for each."""
    selected, types = sites_with_types(problem, selected, types)
    sites = sites_of(problem, selected, "the layout")
    return evaluate(equipped(problem, sites, types), sites, team)


def _plain_evaluator(problem: Problem, team: Team) -> Callable[..., Evaluation]:
    """Return the evaluator of a problem with no scenarios, whose existing sensors are at sites."""
    forms, existing = _Forms(problem, team), problem.existing_sites
    start = forms.for_layout(len(existing))  # so that a faulty model is refused here
    before = start(existing) if len(existing) else None

    def worth(selected: Any = None, *, weights: Floats | None = None) -> Evaluation:
        if weights is None:
            sites = with_existing(problem, np.asarray(selected, np.int64))
            found = forms.for_layout(len(sites))(sites)
        else:
            held = np.bincount(team.own(existing, problem.model.site_count), minlength=len(weights))
            once = problem.repeats == 1
            found = forms.of_weights(np.maximum(weights, held) if once else weights + held)
        return found if before is None else Evaluation(found.objective, _fall(before, found))

    return worth


def _fall(before: Evaluation, after: Evaluation) -> float | None:
    """Return the gain from one layout to a larger one, from the figures that have more digits."""
    if (
        before.gain is not None
        and after.gain is not None
        and not abs(before.objective) < before.gain
    ):
        return max(after.gain - before.gain, 0.0)
    return max(before.objective - after.objective, 0.0) if np.isfinite(before.objective) else None


class _Forms:
    """A problem's objective in either form. Each is built once, when it is first needed."""

    def __init__(self, problem: Problem, team: Team) -> None:
        self.problem, self.team = problem, team
        self._chosen: dict[choice.Form, LayoutObjective] = {}

    @cached_property
    def rows(self) -> "_OnRows":
        return _OnRows(self.problem, self.team)

    @cached_property
    def reducer(self) -> Reducer:
        simulator = simulator_of(self.problem, self.team)
        assert simulator is not None
        return Reducer(self.problem, simulator, self.team)

    @cached_property
    def compressed(self) -> "_OnRows":
        return _OnRows(compress(self.reducer, self.reducer.simulator.tolerance).problem, self.team)

    def of_weights(self, weights: Floats) -> Evaluation:
        """Evaluate fractions of sensors: a simulator's, on its compressed rows. Collective."""
        if simulator_of(self.problem, self.team) is None:
            return self.rows.of_weights(weights)
        found = self.compressed.of_weights(weights)
        return replace(found, objective=found.objective + self.reducer.offset)

    def _simulated(self, sites: Ints) -> Evaluation:
        """Evaluate a layout by the true model, from one adjoint solve for each of its readings."""
        found = _Forms(self.reducer.exact_at(sites), self.team).for_layout(len(sites))(sites)
        for text in self.reducer.prior.warnings:
            note(text)
        self.reducer.prior.warnings.clear()
        return replace(found, objective=found.objective + self.reducer.offset)

    @cached_property
    def covariances(self) -> LayoutObjective:
        return _on_covariances(self.problem, self.team)

    def for_layout(self, sensors: int) -> LayoutObjective:
        """Return what evaluates layouts of that many `sensors`. Collective."""
        if simulator_of(self.problem, self.team, sensors) is not None:
            return self._simulated
        form = choice.form_for_evaluation(self.problem, sensors)
        if form not in self._chosen:
            self._chosen[form] = choice.build_in(
                form, self.problem, lambda: self.rows.of_sites, lambda: self.covariances
            )
        return self._chosen[form]


def _optimum(problem: Problem, team: Team) -> Reference:
    """Return what a scenario's efficiency is relative to, in the form that a solve takes."""
    if (simulator := simulator_of(problem, team)) is not None:
        reducer = Reducer(problem, simulator, team)
        compressed = compress(reducer, simulator.tolerance)
        found = _optimum(compressed.problem, team)
        gain = float(found.start or 0) - found.best
        best = found.best - (compressed.loosen(gain) - gain)
        return replace(found, offset=found.offset + reducer.offset, best=best)
    if (own := relaxed_scenario(problem, team)) is None:
        return scenario_optimum(problem, team)
    return build_scenario(own, team, shared_constraints(own, team)).reference


def _on_covariances(problem: Problem, team: Team) -> LayoutObjective:
    refused = choice.has_own_rows(problem)  # or it would not have come to covariances
    covariance = covariance_of(problem, team, high_rank=refused, any_layout=True)

    def of_sites(sites: Ints) -> Evaluation:
        require_usable(problem, team, covariance.usable, sites, "the layout")
        found = covariance.evaluate(sites)
        known = covariance.known or found.objective == np.inf
        return found if known else Evaluation(np.nan, found.gain)

    return of_sites


class _OnRows:
    """The criterion on a problem's rows, with a sensor allowed at every site."""

    def __init__(self, problem: Problem, team: Team) -> None:
        if (factored := as_factor_problem(problem, team)) is None:
            wanted = "a fraction of a sensor"
            if not problem.criterion_kind.has_covariance_form:
                wanted = f"criterion {problem.criterion}"
            if correlated(problem):
                raise InputError(f"{wanted} cannot go with noise that is correlated between sites")
            raise InputError(f"{wanted} needs a smaller field here; use whole sensors, and A or D")
        model = LinearGaussianModel(factored, team, negligible_share(factored))
        self.problem, self.team, self.usable = problem, team, model.low_rank.usable
        anywhere = Constraints(Problem(factored.model, 1), team, self.usable)
        self.whitened = whiten_problem(model, anywhere)

    def of_weights(self, weights: Floats) -> Evaluation:
        whitened = self.whitened
        loss = whitened.criterion.loss(whitened.factor.information(weights))
        return whitened.evaluation(self.team.broadcast(loss))

    def of_sites(self, sites: Ints) -> Evaluation:
        whitened, team = self.whitened, self.team
        require_usable(self.problem, team, self.usable, sites, "the layout")
        local = team.own(sites, self.problem.model.site_count)
        counts = np.bincount(local, minlength=whitened.factor.count)
        if not team.any(counts.max(initial=0) > 1):
            return whitened.evaluation(whitened.loss(counts > 0))
        loss = whitened.criterion.loss_of_rows(whitened.factor.triangle(local))
        return whitened.evaluation(team.broadcast(float(loss)))
