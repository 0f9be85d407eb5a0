"""A simulator's problem in the coordinates of a basis, where the prior is white."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.errors import InputError
from paroed.factors import RowFactor
from paroed.formulation.rows.goal_covariance import MAX_GOALS
from paroed.formulation.rows.principal_axes import gram_root
from paroed.formulation.simulators.basis import Basis, padded
from paroed.formulation.simulators.field import FieldGoal, FieldPrior
from paroed.geometry import Geometry
from paroed.models.base import Accuracy, LowRank, Model, as_model
from paroed.models.products import unit_rows
from paroed.models.simulator import Simulator
from paroed.models.solves import Solves, split_of
from paroed.operators.indexing import readings_of
from paroed.parallel import Team
from paroed.problem import Goal, Problem
from paroed.processes.noise import correlated

FEW_UNKNOWNS = 64
"""A matrix with at most this many columns is formed explicitly, by one product for each."""

MAX_EVALUATED_READINGS = 300
"""Above this many readings, compressing to round-off is cheaper than one solve for each reading."""

RELATIVE_OBJECTIVE_WARNING = (
    "the prior's log-determinant is out of reach, so objectives are relative to it; gains and gaps "
    "are not affected"
)


def simulator_of(problem: Problem, team: Team, sensors: int = 0) -> Simulator | None:
    """Return the simulator of a problem without scenarios, if it is to be reduced. Collective.

    With None, the model's own rows or process are used. `sensors` is the size of the layout that
    is to be evaluated, if there is one.
    """
    model = as_model(problem.model)
    if (simulator := model.simulator) is None:
        return None
    size = split_of(simulator, team).size
    model.on_team(team)
    kind, goal = problem.criterion_kind, problem.goal
    prior: Any = problem.prior
    proper = np.isfinite(prior[:]).all() if hasattr(prior, "__getitem__") else prior != math.inf
    if simulator.prior is None and not proper:
        if simulator.mass is not None and kind.additive and (goal is None or goal.matrix is None):
            raise InputError("an operator's mass needs a prior with a finite variance everywhere")
        return None
    if model.process_source is None:
        return simulator
    plain = goal is None or goal.matrix is not None or (kind.additive and goal.modes is None)
    few = size <= FEW_UNKNOWNS or sensors * simulator.depth > MAX_EVALUATED_READINGS
    return (
        simulator
        if kind.has_covariance_form and plain and not few and not correlated(problem)
        else None
    )


@dataclass(frozen=True, eq=False)
class Reduced(Model):
    """A small model: the readings are `rows`, (sites, depth, rank), times white unknowns.

    `error` is the relative root-mean-square error of the readings under the prior.
    """

    rows: Floats
    sites: Geometry | None
    labels: Mapping[str, Any]
    error: float = 0.0
    judged_weight: float | None = None

    @property
    def site_count(self) -> int:
        """The number of candidate sites."""
        return len(self.rows)

    @property
    def unknowns(self) -> int:
        """The rank."""
        return self.rows.shape[2]

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Return this rank's rows."""
        share, (_, depth, rank) = team.share(self.site_count), self.rows.shape
        factor = RowFactor(team, self.rows[share.start : share.stop].copy())
        return LowRank(factor, unit_rows(rank), rank, depth, self.error)


class Reducer:
    """Puts a `problem` on a `simulator` into the coordinates of a basis. Collective.

    The criterion decides what the basis must hold beside the readings. A trace needs nothing more,
    and neither does the log-determinant of the whole field. Any other needs the goal's quantities.
    """

    def __init__(
        self,
        problem: Problem,
        simulator: Simulator,
        team: Team,
        report: Callable[[], None] = lambda: None,
    ) -> None:
        self.problem, self.simulator, self.team = problem, simulator, team
        self.solves = Solves(simulator, team, report)
        self.prior = FieldPrior(problem, simulator, self.solves.split)
        kind = problem.criterion_kind
        self.is_trace = kind.additive
        self.is_information = kind.logarithmic and kind.has_covariance_form and problem.goal is None

    @cached_property
    def goal(self) -> FieldGoal:
        """The problem's goal. Raises `InputError` if it has too many quantities."""
        goal = FieldGoal(self.problem, self.prior)
        if not (self.is_trace or self.is_information) and goal.count > MAX_GOALS:
            raise InputError(
                f"criterion {self.problem.criterion} can judge at most {MAX_GOALS} quantities of "
                f"an operator's field, not {goal.count}; set a smaller `goal`, or use criterion A"
            )
        return goal

    @cached_property
    def quantity_count(self) -> int:
        """How many of the goal's quantities a basis must hold."""
        return 0 if self.is_trace or self.is_information else self.goal.count

    @cached_property
    def offset(self) -> float:
        """The true objective minus the reduced problem's, which is the same for every layout."""
        if not self.is_information:
            return 0.0
        found = None if self.prior.operator is None else self.prior.operator.log_determinant()
        if found is None:
            self.prior.warnings.append(RELATIVE_OBJECTIVE_WARNING)
        return found or 0.0

    def prepare(self) -> None:
        """Check the goal before any solve, and sum the prior before a basis takes up memory."""
        if self.is_trace:
            _ = self.goal.total
        _ = self.goal, self.offset

    def layout_basis(self, sites: Ints) -> tuple[Basis, Floats]:
        """Return a basis that holds the readings of `sites`, and their rows, (readings, rank)."""
        basis, numbers = self.prior.basis(), readings_of(sites, self.simulator.depth)
        rows = [basis.add(row) for row in self.solves.rows(numbers)] if len(sites) else []
        return basis, padded(rows, basis.rank)

    def exact_at(self, sites: Ints) -> Problem:
        """Return a small problem that equals the true one for layouts among `sites`."""
        self.prepare()
        basis, own = self.layout_basis(sites := np.unique(sites))
        rows = np.zeros((self.simulator.shape[0], basis.rank))
        rows[readings_of(sites, self.simulator.depth)] = own
        return self.reduced(basis, rows, self.add_goal(basis))

    def add_goal(self, basis: Basis) -> Floats | None:
        """Add the goal's quantities to the basis if it needs them, and return their rows."""
        if not self.quantity_count:
            return None
        rows = [basis.add(quantity) for quantity in self.goal.quantities()]
        return padded(rows, basis.rank)

    def reduced(
        self, basis: Basis, rows: Floats, quantities: Floats | None, error: float = 0.0
    ) -> Problem:
        """Return the problem with these `rows`, (readings, at most the rank), and a white prior.

        The problem has one extra unknown, which no site observes. It carries the part of the total
        variance that lies outside the basis.
        """
        model, width, goal = self.problem.model, basis.rank + 1, None
        if quantities is not None:
            goal = Goal(np.pad(quantities, [(0, 0), (0, 1)]))
        elif self.is_trace:
            gram = basis.gram(self.goal.weigh)
            root = self.team.on_root(lambda: _root(gram))
            matrix = np.pad(root, (0, 1))
            matrix[-1, -1] = math.sqrt(max(self.goal.total - np.trace(gram), 0.0))
            goal = Goal(matrix)
        rows = np.pad(rows, [(0, 0), (0, width - rows.shape[1])])
        rows = rows.reshape(model.site_count, self.simulator.depth, width)
        weight = self.goal.weight if self.is_trace else None
        small = Reduced(rows, model.sites, model.labels, error, weight)
        return replace(self.problem, model=small, prior=None, goal=goal)


def _root(gram: Floats) -> Floats:
    """Return R with RᵀR = Wᵀ·M·W, or refuse an M that is not positive."""
    if not len(gram):
        return gram
    values = np.linalg.eigvalsh(gram)
    if values[0] < -1e-6 * abs(values[-1]):
        raise InputError("the mass matrix gives some field a negative square: it must be positive")
    seen = np.diag(gram) > 0
    root = gram_root(gram[np.ix_(seen, seen)]) if seen.any() else np.zeros((0, 0))
    whole = np.zeros((len(root), len(gram)))
    whole[:, seen] = root
    return whole
