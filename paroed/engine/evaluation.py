"""Evaluate the objective and the gain of a layout that the user supplies."""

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
from paroed.engine.sensor_types import sites_with_types, with_type_noise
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
from paroed.problem.hints import Comm, SitesLike, TypeNames
from paroed.processes.noise import correlated
from paroed.scenarios.ensemble import Reference
from paroed.scenarios.whitening import build_scenario, robust_evaluator, shared_constraints
from paroed.solution import Evaluation

LayoutObjective = Callable[[Ints], Evaluation]
"""A function from the site numbers of a layout to its objective and gain."""


def evaluate(
    problem: Problem, selected: SitesLike, comm: Comm = None, *, types: "TypeNames | None" = None
) -> Evaluation:
    """Return the objective and the gain of sensors at the `selected` sites.

    The sensors are added to any existing ones. The budget and the other constraints are not
    checked.

    Args:
        problem: The problem whose model, noise, prior and criterion are used.
        selected: The sites, (sensors,), by name or by number from 0. With `problem.types`, it may
            also be a mapping from sites to the names of types, or a table with a column `type`.
        comm: An MPI communicator, all of whose ranks must pass the same arguments. By default, this
            process works alone.
        types: With `problem.types`, one name for all sensors, a name for each, or a mapping from
            sites to names.

    Returns:
        The criterion's value with these sensors, and the amount by which they lower it. The gain is
            None if the value without them is infinite.
    """
    with working(problem, comm) as team:
        if as_model(problem.model).has_true_rows and not problem.types and types is None:
            sites = sites_of(problem, selected, "the layout")
            if (found := true_evaluation(problem, sites, team, evaluate)) is not None:
                return found
    return evaluator(problem, comm)(selected, types=types)


def evaluator(problem: Problem, comm: Comm = None) -> Callable[..., Evaluation]:
    """Build the model once, and return a function that evaluates layouts as `evaluate` does.

    The function takes `selected` and `types`. In place of `selected` it also takes the keyword
    `weights`: a fraction of a sensor from 0 to 1 at each of this rank's sites, (local sites,). All
    ranks of the MPI communicator `comm` must call both functions.
    """
    with working(problem, comm) as team:
        if problem.types and simulators_of(problem):
            return partial(_evaluate_with_types, problem, team)
        network = Network.of(problem, team)
        if problem.scenarios:
            plain = robust_evaluator(network.plain, team, _plain_evaluator, _scenario_reference)
        else:
            plain = _plain_evaluator(network.plain, team)

    def evaluate_layout(
        selected: Any = None, *, weights: Floats | None = None, types: Any = None
    ) -> Evaluation:
        with working(problem, team):
            if weights is not None:
                return plain(weights=network.plain_weights(np.asarray(weights, float), team))
            selected, types = sites_with_types(problem, selected, types)
            return plain(network.plain_sites(sites_of(problem, selected, "the layout"), types))

    return evaluate_layout


def _evaluate_with_types(
    problem: Problem, team: Team, selected: Any, *, types: Any = None
) -> Evaluation:
    """Evaluate sensors with types on a simulator, by giving each site the noise of its type.

    The usual way, with a copy of each site for each type, is not available for a simulator.
    """
    selected, types = sites_with_types(problem, selected, types)
    sites = sites_of(problem, selected, "the layout")
    return evaluate(with_type_noise(problem, sites, types), sites, team)


def _plain_evaluator(problem: Problem, team: Team) -> Callable[..., Evaluation]:
    """Return the evaluator of a problem with no scenarios, whose existing sensors are at sites."""
    forms, existing = _Forms(problem, team), problem.existing_sites
    start = forms.for_layout(len(existing))  # so that a faulty model is refused here
    before = start(existing) if len(existing) else None

    def evaluate_layout(selected: Any = None, *, weights: Floats | None = None) -> Evaluation:
        if weights is None:
            sites = with_existing(problem, np.asarray(selected, np.int64))
            found = forms.for_layout(len(sites))(sites)
        else:
            placed = np.bincount(
                team.own(existing, problem.model.site_count), minlength=len(weights)
            )
            once = problem.repeats == 1
            found = forms.of_weights(np.maximum(weights, placed) if once else weights + placed)
        return (
            found if before is None else Evaluation(found.objective, _gain_between(before, found))
        )

    return evaluate_layout


def _gain_between(before: Evaluation, after: Evaluation) -> float | None:
    """Return the gain from one layout to a larger one.

    It is the difference of the gains or of the objectives, whichever are smaller, to avoid
    cancellation.
    """
    if (
        before.gain is not None
        and after.gain is not None
        and not abs(before.objective) < before.gain
    ):
        return max(after.gain - before.gain, 0.0)
    return max(before.objective - after.objective, 0.0) if np.isfinite(before.objective) else None


class _Forms:
    """A problem's objective on rows, on covariances or by its simulator, each built when needed."""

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
        """Evaluate fractional `weights`; a simulator's on its compressed rows. Collective."""
        if simulator_of(self.problem, self.team) is None:
            return self.rows.of_weights(weights)
        found = self.compressed.of_weights(weights)
        return replace(found, objective=found.objective + self.reducer.offset)

    def _evaluate_by_simulator(self, sites: Ints) -> Evaluation:
        """Evaluate a layout by the true model, from one adjoint solve for each of its readings."""
        found = _Forms(self.reducer.exact_at(sites), self.team).for_layout(len(sites))(sites)
        for text in self.reducer.prior.warnings:
            note(text)
        self.reducer.prior.warnings.clear()
        return replace(found, objective=found.objective + self.reducer.offset)

    @cached_property
    def covariances(self) -> LayoutObjective:
        return _covariance_evaluator(self.problem, self.team)

    def for_layout(self, sensors: int) -> LayoutObjective:
        """Return the function that evaluates layouts of this many `sensors`. Collective."""
        if simulator_of(self.problem, self.team, sensors) is not None:
            return self._evaluate_by_simulator
        form = choice.form_for_evaluation(self.problem, sensors)
        if form not in self._chosen:
            self._chosen[form] = choice.build_in(
                form, self.problem, lambda: self.rows.of_sites, lambda: self.covariances
            )
        return self._chosen[form]


def _scenario_reference(problem: Problem, team: Team) -> Reference:
    """Return a scenario's own optimum, computed in the same form as a solve would use."""
    if (simulator := simulator_of(problem, team)) is not None:
        reducer = Reducer(problem, simulator, team)
        compressed = compress(reducer, simulator.tolerance)
        found = _scenario_reference(compressed.problem, team)
        gain = float(found.start or 0) - found.best
        best = found.best - (compressed.loosen(gain) - gain)
        return replace(found, offset=found.offset + reducer.offset, best=best)
    if (own := relaxed_scenario(problem, team)) is None:
        return scenario_optimum(problem, team)
    return build_scenario(own, team, shared_constraints(own, team)).reference


def _covariance_evaluator(problem: Problem, team: Team) -> LayoutObjective:
    # A model that has rows is evaluated on covariances only if its rank was too high.
    high_rank = choice.has_own_rows(problem)
    covariance = covariance_of(problem, team, high_rank=high_rank, any_layout=True)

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
