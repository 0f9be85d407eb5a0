"""A problem as a whitened factor and a criterion, which is the input of the solvers on rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from paroed.arrays import Bools, Floats
from paroed.constraints import Constraints
from paroed.criteria import Criterion, CriterionKind
from paroed.criteria.aggregate import SINGLE, Aggregate
from paroed.factors import Factor, RowFactor, ScaledFactor
from paroed.factors.rows import WrittenOut
from paroed.formulation.rows.flat_axes import flat_axes
from paroed.formulation.rows.goals import WhitenedGoal
from paroed.formulation.rows.linear_model import LinearGaussianModel
from paroed.formulation.rows.principal_axes import PrincipalAxes, gram_root, principal_axes
from paroed.formulation.rows.repeats import repeated_factor
from paroed.models.base import Nodal
from paroed.operators.diagonal import ScaledIdentity
from paroed.parallel import Team
from paroed.solution import Approximation, Evaluation

SMALL_RANK = 100
"""Up to this rank, dropping weak directions would save nothing."""

NODAL_SITES = 1000
"""Above this many sites, a factor keeps its interpolation nodes, which speed up solver steps."""

WELL_CONDITIONED = 1e6
"""The most information that can be added to the prior's 1 and leave the prior ten digits."""


@dataclass(frozen=True)
class WhitenedProblem:
    """Minimise `criterion` over weights on the rows of `factor`, under `constraints`.

    Attributes:
        strengths: The information along each axis with a sensor at every allowed site.
        unseen: The most that the dropped directions could lower the objective.
        unit: The objective's natural unit: the least noise variance, or 1 for a log-determinant.
        nodal: The rows at the Chebyshev nodes, if there are any.
        fixed_nodes: Whether `nodal` knows only the model's own nodes.
        ordered: Whether sites that are close in number are close in space.
        to_axes: The map from the model's own rows to the criterion's coordinates, (width, rank).
        kind: The kind of the criterion.
    """

    factor: Factor
    criterion: Criterion
    constraints: Constraints
    strengths: Floats
    unseen: float
    unit: float
    nodal: Callable[[Sequence[int] | None], Nodal] | None
    fixed_nodes: bool
    ordered: bool
    approximation: Approximation
    warnings: list[str]
    to_axes: Floats
    kind: CriterionKind

    @property
    def team(self) -> Team:
        """The ranks that share the sites."""
        return self.constraints.team

    @property
    def parts(self) -> "list[WhitenedProblem]":
        """The problems of one factor each that make up this one: itself, or its scenarios."""
        return [self]

    @property
    def aggregate(self) -> Aggregate:
        """How the losses of the `parts` add up."""
        return SINGLE

    @property
    def free(self) -> Bools:
        """Marks the free local sites that have a positive weight in some feasible design."""
        return self.constraints.reachable

    @cached_property
    def free_count(self) -> int:
        """The number of `free` sites on all ranks. The first access is collective."""
        return int(self.team.sum(np.count_nonzero(self.free)))

    @cached_property
    def even_weight(self) -> float:
        """The equal weight on `free` sites that spends the budget. First access is collective."""
        total = self.constraints.usage(self.free)[0]
        return float(np.clip(self.constraints.slack[0] / total, 0, 1)) if total > 0 else 1.0

    @property
    def well_conditioned(self) -> bool:
        """Whether Gram matrices can be added and subtracted without losing the prior."""
        return self.criterion.prior and self.strengths[0] < WELL_CONDITIONED

    def well_conditioned_above(self, information: Floats) -> bool:
        """Tell whether all designs with at least this `information` are well conditioned."""
        if self.well_conditioned or not self.criterion.prior:
            return self.well_conditioned
        margin = np.diag(1 - self.strengths / WELL_CONDITIONED)
        return not lapack.dpotrf(information + margin)[1]

    @cached_property
    def prior_loss(self) -> float | None:
        """The loss with no sensors; None without a prior."""
        nothing = np.zeros((self.factor.rank,) * 2)
        return self.criterion.loss(nothing) if self.criterion.prior else None

    def root(self, chosen: Bools, information: Floats | None = None) -> Floats:
        """Return a square root, (some, rank), of the `chosen` local sites' `information`."""
        factor = self.factor
        height = factor.team.sum(np.count_nonzero(chosen)) * factor.depth
        if height <= factor.rank:
            return factor.team.join(factor.rows(np.flatnonzero(chosen))).reshape(-1, factor.rank)
        qr_is_cheap = height <= 4 * factor.rank + 2000
        if not self.well_conditioned and qr_is_cheap:
            return factor.triangle(np.flatnonzero(chosen))  # few rows may be nearly singular
        gram = factor.information(chosen) if information is None else information
        return factor.team.on_root(lambda: gram_root(gram))

    def loss(self, chosen: Bools) -> float:
        """Return the loss of the layout that has the `chosen` local sites."""
        factor, team, criterion = self.factor, self.team, self.criterion
        if self.well_conditioned:
            return team.broadcast(criterion.loss(factor.information(chosen)))
        information = None
        if criterion.prior and team.sum(np.count_nonzero(chosen)) * factor.depth > factor.rank:
            information = factor.information(chosen)
            if team.broadcast(self.well_conditioned_above(information)):
                return team.broadcast(criterion.loss(information))
        return team.broadcast(float(criterion.loss_of_rows(self.root(chosen, information))))

    def evaluation(self, loss: float) -> Evaluation:
        """Return the objective and the gain that go with `loss`."""
        before = self.prior_loss
        gain = None if before is None else max(before - loss, 0.0)
        return Evaluation(self.criterion.offset + loss, gain)


def whiten_problem(model: LinearGaussianModel, constraints: Constraints) -> WhitenedProblem:
    """Return the problem in the principal axes of the sites that the constraints allow."""
    problem, low_rank, noise, prior = model.problem, model.low_rank, model.noise, model.prior
    free, negligible = constraints.reachable, model.negligible
    allowed = constraints.required | (free if model.team.any(free.any()) else constraints.free)
    share = min(max(constraints.budget / (constraints.usage(allowed)[0] or 1.0), 1e-12), 1.0)
    factor = repeated_factor(noise.standardise_factor(low_rank.factor), constraints).transformed(
        model.whiten
    )
    truncate = (
        factor.rank > SMALL_RANK and low_rank.prior is None and isinstance(prior, ScaledIdentity)
    )

    def axes_over(sites: Bools) -> PrincipalAxes:
        if (flat := model.subspace.flat) is not None:
            return flat_axes(factor, sites, share, flat)
        return principal_axes(factor, sites, share, negligible * truncate)

    axes = everywhere = axes_over(allowed)
    if problem.goal is not None and problem.goal.modes and model.team.any(not allowed.all()):
        # The modes that define the goal must not depend on the constraints.
        everywhere = axes_over(np.ones_like(allowed))
    goal = WhitenedGoal(model, axes, everywhere)
    criterion, to_axes = goal.criterion(share), model.whiten @ axes.kept

    def nodal(sizes: Sequence[int] | None) -> Nodal:
        raw = low_rank.nodal(sizes)  # type: ignore[misc]
        rows = noise.decorrelated(raw.rows) @ to_axes

        def spread(columns: Floats) -> Factor:
            summed = raw.spread(columns)
            if noise.relative is not None:
                summed = ScaledFactor(summed, noise.relative**2)
            return repeated_factor(summed, constraints)

        return Nodal(rows, spread)

    kind = problem.criterion_kind
    lost, rank = axes.lost * (negligible > 0 and truncate), axes.factor.rank
    return WhitenedProblem(
        _cheapest_representation(axes.factor),
        criterion,
        constraints,
        axes.strengths,
        unseen=lost * (1.0 if kind.logarithmic else prior.largest) if lost else 0.0,
        unit=1.0 if kind.logarithmic else noise.least,
        nodal=None if low_rank.nodal is None else nodal,
        fixed_nodes=low_rank.fixed_nodes,
        ordered=low_rank.ordered,
        approximation=Approximation(low_rank.nodes, rank, low_rank.error, low_rank.order),
        warnings=[*low_rank.warnings, *goal.warnings],
        to_axes=to_axes,
        kind=kind,
    )


def _cheapest_representation(factor: Factor) -> Factor:
    """Store the rows explicitly if there are so few sites that this makes a pass cheaper."""
    count = factor.team.sum(factor.count)
    explicit_pass_cost = count * factor.depth * factor.rank * (1.5 * factor.rank + 100)
    if factor.overhead <= explicit_pass_cost:
        return factor
    if count > NODAL_SITES and factor.nodes:
        return WrittenOut(factor)
    return RowFactor(factor.team, factor.rows(np.arange(factor.count)))
