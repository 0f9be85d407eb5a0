"""From a problem to what the solvers need: a whitened factor and a criterion."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from paroed.arrays import Bools, Floats, Ints
from paroed.criteria import Criterion
from paroed.errors import InputError
from paroed.factors import Factor, RowFactor, ScaledFactor
from paroed.models.base import Accuracy, LowRank, Nodal
from paroed.parallel import Team
from paroed.prepare.balance import Balance, balance, gram_root, whiten
from paroed.prepare.goals import Judge
from paroed.prepare.noise import Noise
from paroed.priors import Isotropic, prior_of
from paroed.problem import Problem
from paroed.result import Approximation, Evaluation

SMALL_RANK = 100
"""Up to this rank, dropping weak directions would save nothing."""

MILD = 1e6
"""The most information, against the prior's 1, that leaves the prior ten digits in a sum."""


class Inference:
    """A problem's model, noise and prior, as this rank holds them.

    `negligible` is the share of the gain that compression may cost.
    """

    def __init__(self, problem: Problem, team: Team, negligible: float) -> None:
        self.noise, self.prior = Noise(problem, team), prior_of(problem, team)
        accuracy = Accuracy(self.prior.largest / self.noise.least, negligible)
        self.model: LowRank = problem.model.low_rank(team, accuracy)
        self.noise.check(self.model)
        self.belief = self.prior.belief(self.model)
        self.informed = self.prior.largest < math.inf
        self.whiten = self.belief.whiten / math.sqrt(self.noise.least)
        self.team, self.share = team, team.share(problem.model.site_count)

    def require_usable(self, name: str, sites: Ints) -> None:
        """Refuse local `sites` that the model had to leave out."""
        usable = self.model.usable
        with self.team.together():
            if usable is not None and len(bad := sites[~usable[sites]]):
                raise InputError(f"{name} names site {self.share[bad[0]]}, which lacks values")


@dataclass(frozen=True)
class Task:
    """Minimise `criterion` of the information that weights give through `factor`.

    Attributes:
        strengths: The information along each axis with a sensor at every allowed site.
        unseen: The most that the dropped directions could lower the objective.
        unit: The objective's unit in the paper: the noise variance, or 1 for D.
        nodal: The rows at the Chebyshev nodes, if there are any.
        ordered: Whether sites that are close in number are close in space.
    """

    factor: Factor
    criterion: Criterion
    strengths: Floats
    unseen: float
    unit: float
    nodal: Callable[[Sequence[int] | None], Nodal] | None
    ordered: bool
    approximation: Approximation
    warnings: list[str]

    @property
    def mild(self) -> bool:
        """Whether Gram matrices can be added and subtracted without losing the prior."""
        return self.criterion.prior and self.strengths[0] < MILD

    @cached_property
    def prior_loss(self) -> float | None:
        """The loss with no sensors; None without a prior."""
        nothing = np.zeros((self.factor.rank,) * 2)
        return self.criterion.loss(nothing) if self.criterion.prior else None

    def root(self, chosen: Bools) -> Floats:
        """Return a square root of the information of the `chosen` local sites, (some, rank)."""
        factor = self.factor
        height = factor.team.sum(np.count_nonzero(chosen)) * factor.depth
        if height <= factor.rank:
            return factor.team.join(factor.rows(np.flatnonzero(chosen))).reshape(-1, factor.rank)
        if not self.mild and height <= 4 * factor.rank + 2000:
            return factor.triangle(np.flatnonzero(chosen))  # few rows may be nearly singular
        gram = factor.information(chosen)
        return factor.team.on_root(lambda: gram_root(gram))

    def loss(self, chosen: Bools) -> float:
        """Return the loss of the layout that has the `chosen` local sites."""
        root, criterion = self.root(chosen), self.criterion
        loss = criterion.loss(root.T @ root) if self.mild else criterion.loss_of_rows(root)
        return self.factor.team.broadcast(float(loss))

    def evaluation(self, loss: float) -> Evaluation:
        """Return the objective and the gain that go with `loss`."""
        before = self.prior_loss
        gain = None if before is None else max(before - loss, 0.0)
        return Evaluation(self.criterion.offset + loss, gain)


def negligible_share(problem: Problem) -> float:
    """Return the share of the gain that weak directions may take with them when dropped.

    Their effect is of second order only for A and D on the whole field, under a plain prior.
    """
    plain = problem.prior is None or isinstance(problem.prior, float | int)
    second_order = plain and problem.goal is None and problem.criterion != "E"
    return 0.05 * min(problem.solver.tolerance, 1e-6) if second_order else 0.0


def prepare(
    problem: Problem, inference: Inference, allowed: Bools, share: float, negligible: float
) -> Task:
    """Return the task over the `allowed` local sites, of which about `share` get a sensor."""
    model, noise, prior = inference.model, inference.noise, inference.prior
    factor = noise.evened(model.factor).transformed(inference.whiten)
    share = max(share, 1e-12)
    truncate = factor.rank > SMALL_RANK and model.prior is None and isinstance(prior, Isotropic)

    def balanced_over(sites: Bools) -> Balance:
        if inference.informed:
            return balance(factor, sites, share, negligible * truncate)
        return whiten(factor, sites, share, model.unknowns)

    balanced = everywhere = balanced_over(allowed)
    if problem.goal is not None and problem.goal.modes and inference.team.any(not allowed.all()):
        # Which modes are judged must not depend on the constraints.
        everywhere = balanced_over(np.ones_like(allowed))
    judge = Judge(problem, model, prior, inference.belief, balanced, everywhere)
    criterion = judge.criterion()

    def nodal(sizes: Sequence[int] | None) -> Nodal:
        raw = model.nodal(sizes)  # type: ignore[misc]
        rows = noise.decorrelated(raw.rows) @ (inference.whiten @ balanced.kept)
        if (relative := noise.relative) is None:
            return Nodal(rows, raw.spread)
        return Nodal(rows, lambda columns: ScaledFactor(raw.spread(columns), relative**2))

    lost = balanced.lost * (negligible > 0 and truncate)
    return Task(
        _fastest(balanced.factor),
        criterion,
        balanced.strengths,
        unseen=lost * (prior.largest if problem.criterion == "A" else 1.0) if lost else 0.0,
        unit=1.0 if problem.criterion == "D" else noise.least,
        nodal=None if model.nodal is None else nodal,
        ordered=model.ordered,
        approximation=Approximation(model.nodes, balanced.factor.rank, model.error, model.order),
        warnings=[*model.warnings, *judge.warnings],
    )


def _fastest(factor: Factor) -> Factor:
    """Write out the rows where the sites are so few that this makes a pass cheaper."""
    count = factor.team.sum(factor.count)
    if factor.overhead <= count * factor.depth * factor.rank * (factor.rank + 100):
        return factor
    return RowFactor(factor.team, factor.rows(np.arange(factor.count)))
