"""A goal Z as the solvers see it.

Its posterior covariance is C + B M⁻¹ Bᵀ, with B = Z·U and C the part that no site sees.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Bools, Floats, Ints, blocks, numbers_of
from paroed.criteria.base import ESTIMABLE
from paroed.errors import InputError
from paroed.formulation.goal_weights import goal_weights
from paroed.formulation.rows.flat_axes import FlatAxes
from paroed.formulation.rows.linear_model import LinearGaussianModel
from paroed.formulation.rows.principal_axes import PrincipalAxes, clear_root
from paroed.parallel import memory
from paroed.parallel.qr import tall_qr
from paroed.priors import Isotropic

MAX_GOALS = 2000
"""The most quantities whose whole covariance D or E may judge. Every rank holds that matrix."""

TIES = (
    "with criterion E every design ties: some direction is seen by no site, so the largest "
    "posterior variance stays the prior's; set a `goal` (such as goal.modes) that the sites observe"
)


class GoalCovariance:
    """Finds B and C. A goal of modes takes them from `everywhere`, the axes over all sites."""

    def __init__(self, model: LinearGaussianModel, everywhere: PrincipalAxes) -> None:
        self.model, self.everywhere, self.subspace = model, everywhere, model.subspace
        self.problem, self.low_rank, self.prior = model.problem, model.low_rank, model.prior
        self.team, self.share = model.team, model.team.share(self.low_rank.unknowns)
        self.warnings: list[str] = []

    @property
    def isotropic(self) -> bool:
        """Whether A's B is a multiple of the identity, as for all unknowns under a plain prior."""
        lengths = self.subspace.lengths
        return self.problem.goal is None and lengths is not None and len(set(lengths)) == 1

    def significant(self, spread: Floats) -> Floats:
        """Drop the rows of B that are only the round-off of a QR factorisation."""
        if self.problem.goal is not None and self.problem.goal.matrix is not None:
            return spread
        norms = np.linalg.norm(spread, axis=1)
        return np.asarray(spread[norms > 1e-14 * norms.max(initial=0.0)])

    def require(self, determined: Bools) -> None:
        """Refuse a goal of which some row is not `determined`."""
        if not self.team.broadcast(bool(determined.all())):
            what = "the goal"
            if self.problem.goal is not None and self.problem.goal.matrix is not None:
                what = f"row {determined.argmin()} of goal.matrix (counted from 0)"
            raise InputError(
                f"with no prior, the allowed sites do not determine {what}, since F lacks the "
                "rank for it; give a prior, or a goal that is a combination of the rows of F"
            )

    def parts(self) -> tuple[Floats, Floats]:
        """Return B, (goals, size), and C. For A, C is any array that sums to its trace."""
        name, goal, subspace = self.problem.criterion, self.problem.goal, self.subspace
        if goal is not None and goal.matrix is not None:
            return self._of_columns(self._matrix_columns(goal.matrix))
        if goal is not None and goal.modes is not None:
            return self._of_columns(self._mode_columns(goal.modes))
        if goal is None and subspace.lengths is not None and (name == "A" or subspace.complete):
            unseen = self.low_rank.unknowns - len(subspace.lengths)
            rest = 0.0 if subspace.complete else unseen * self.prior.largest
            return np.diag(subspace.lengths), np.array(rest)
        own_prior = self.low_rank.prior  # its mean is NaN where there are no data
        usable = None if own_prior is None else ~np.isnan(own_prior[1])
        weights = goal_weights(self.problem, self.team, self.low_rank.unknowns, usable)
        weights = np.ones(len(self.share)) if weights is None else weights
        picked, weights = np.flatnonzero(weights) + self.share.start, weights[weights > 0]
        count, size = int(self.team.sum(len(picked))), subspace.whiten.shape[1]
        if name == "A" or (name == "E" and subspace.complete):
            spread = self._triangle(picked, weights, count)
            if subspace.complete:
                return spread, np.array(0.0)
            if self.model.flat_rest:  # each unknown must then lie in the model's basis
                seen = np.vdot(spread, spread)
                self.require(np.array([seen > (1 - 1e-12) * self.team.sum(weights.sum())]))
                return spread, np.array(0.0)
            total = self.team.sum(self.prior.variance(picked) @ weights)
            proper = spread if subspace.flat is None else spread[:, ~subspace.flat]
            return spread, np.maximum(total - np.vdot(proper, proper), 0.0)
        if (
            name == "E"
            and count > size
            and isinstance(self.prior, Isotropic)
            and self.model.informed
        ):
            raise InputError(TIES)
        self._check_size(count)
        columns = np.zeros((len(self.share), count))
        first = self.team.sum_before(len(picked))
        columns[picked - self.share.start, first + np.arange(len(picked))] = 1
        return self._of_columns(columns)

    def _triangle(self, picked: Ints, weights: Floats, count: int) -> Floats:
        """Return a triangular B for this rank's `picked` unknowns, of which all have `count`."""
        team, size = self.team, self.subspace.whiten.shape[1]

        def parts() -> Iterator[Floats]:
            for part in blocks(len(picked), size, 4 * size):
                yield self.subspace.lift(picked[part]) * np.sqrt(weights[part, None])

        # Over a whole field U's columns are seldom near parallel, and squaring is much the faster.
        if count == self.low_rank.unknowns and count > 4 * size:
            gram = team.sum(sum((rows.T @ rows for rows in parts()), np.zeros((size, size))))
            if (root := team.on_root(lambda: clear_root(gram))) is not None:
                return root
        return tall_qr(team, parts(), size)

    def _of_columns(self, columns: Floats) -> tuple[Floats, Floats]:
        """Return B and C for the goal Z, given this rank's rows of Zᵀ, which are overwritten."""
        subspace, size = self.subspace, self.subspace.whiten.shape[1]
        parts = list(blocks(len(columns), size, least=256))
        spread = np.zeros((columns.shape[1], size))
        for part in parts:
            spread += columns[part].T @ subspace.lift(numbers_of(self.share[part]))
        spread = self.team.sum(spread)
        if subspace.complete:
            return spread, np.array(0.0)
        # Taking the seen part out first keeps a small C from drowning in round-off.
        seen = subspace.readout @ spread.T
        for part in parts:
            columns[part] -= self.low_rank.basis(numbers_of(self.share[part])) @ seen
        if self.model.flat_rest:
            outside = self.team.sum(np.square(columns).sum(axis=0))
            self.require(outside <= ESTIMABLE**2 * np.square(spread).sum(axis=1))
            return spread, np.array(0.0)
        image = self.prior.times(columns)
        rest = np.vdot(columns, image) if self.problem.criterion == "A" else columns.T @ image
        return spread, np.asarray(self.team.sum(rest))

    def _matrix_columns(self, matrix: Any) -> Floats:
        shape, own = np.shape(matrix), slice(self.share.start, self.share.stop)
        if shape[-1] != self.low_rank.unknowns:
            raise InputError(
                f"goal.matrix has shape {shape}, but needs one column for each of the "
                f"{self.low_rank.unknowns} unknowns"
            )
        self._check_size(math.prod(shape[:-1]))
        with self.team.together():
            if hasattr(matrix, "tocsr"):
                part = matrix.tocsr()[:, own].toarray()
            else:
                part = matrix[:, own] if len(shape) == 2 else matrix[own]
            part = checks.finite("goal.matrix", np.atleast_2d(part), first_column=own.start)
        return np.array(part.T)

    def _mode_columns(self, count: int) -> Floats:
        axes = self.everywhere.kept
        if isinstance(self.everywhere, FlatAxes):
            if self.everywhere.prior_root is not None:
                raise InputError("goal.modes needs a prior on every unknown, or on none")
            axes = self.team.on_root(self.everywhere.least_uncertain)
        if count > axes.shape[1]:
            raise InputError(
                f"goal.modes = {count}, but the sites observe only {axes.shape[1]} directions"
            )
        self._check_size(count)
        last = self.everywhere.strengths[count - 1 : count + 1]
        if self.model.informed and len(last) == 2 and last[1] > (1 - 1e-6) * last[0]:
            self.warnings.append(
                f"modes {count} and {count + 1} are equally well observed, so round-off decides "
                "which is judged; change goal.modes to take both or neither"
            )
        columns = np.empty((len(self.share), count))
        for part in blocks(len(columns), len(axes), least=256):
            columns[part] = self.subspace.lift(numbers_of(self.share[part])) @ axes[:, :count]
        return np.asarray(columns @ np.linalg.inv(tall_qr(self.team, [columns], count)))

    def _check_size(self, count: int) -> None:
        if count > MAX_GOALS and self.problem.criterion != "A":
            raise InputError(
                f"criterion {self.problem.criterion} can judge at most {MAX_GOALS} quantities "
                f"here, not {count}; set a smaller `goal`, or use criterion A"
            )
        memory.require(self.team, 32.0 * count * len(self.share), "the goal")
