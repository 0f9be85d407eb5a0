"""The posterior covariance of a goal Z, in the form that the criteria need.

The unknowns that the sites observe are U·ξ for whitened coordinates ξ with posterior precision M.
The goal's posterior covariance is then C + B M⁻¹ Bᵀ, where B = Z·U and C is the part that no site
observes. In the code, B is called `spread`.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from paroed.arrays import Bools, Floats, Ints, blocks, numbers_of
from paroed.criteria.base import ESTIMABLE
from paroed.errors import InputError
from paroed.formulation.goal_weights import (
    MAX_GOALS,
    goal_count,
    goal_mass,
    goal_rows,
    goal_weights,
)
from paroed.formulation.rows.flat_axes import FlatAxes
from paroed.formulation.rows.linear_model import LinearGaussianModel
from paroed.formulation.rows.principal_axes import PrincipalAxes, accurate_root, gram_root
from paroed.operators.base import ESTIMATED
from paroed.operators.diagonal import ScaledIdentity
from paroed.operators.mass import Mass
from paroed.parallel import memory
from paroed.parallel.qr import tall_qr

Parts = tuple[Floats, Floats]
"""B, (quantities, size), and C or a summary of it, such as its trace or its diagonal."""

Product = Callable[[Floats, Floats], Any]
"""A function of X and Y, (some, quantities), that returns Xᵀ·Y, its diagonal or its trace."""


class GoalCovariance:
    """Computes B and C for a problem's goal. The methods that return them are collective.

    `everywhere` holds the principal axes over all sites, which define a goal of modes.
    """

    def __init__(self, model: LinearGaussianModel, everywhere: PrincipalAxes) -> None:
        self.model, self.everywhere, self.subspace = model, everywhere, model.subspace
        self.problem, self.low_rank, self.prior = model.problem, model.low_rank, model.prior
        self.team, self.share = model.team, model.team.share(self.low_rank.unknowns)
        self.warnings: list[str] = []

    @property
    def isotropic(self) -> bool:
        """Whether the B of `trace` is a multiple of I, as for all unknowns under a plain prior."""
        lengths = self.subspace.lengths
        return self.problem.goal is None and lengths is not None and len(set(lengths)) == 1

    def significant(self, spread: Floats) -> Floats:
        """Drop the rows of B that are only the round-off of a QR factorisation."""
        if self.problem.goal is not None and self.problem.goal.matrix is not None:
            return spread
        norms = np.linalg.norm(spread, axis=1)
        return np.asarray(spread[norms > 1e-14 * norms.max(initial=0.0)])

    def require(self, determined: Bools) -> None:
        """Raise an `InputError` unless every row of the goal is marked as `determined`."""
        if not self.team.broadcast(bool(determined.all())):
            what = "the goal"
            if self.problem.goal is not None and self.problem.goal.matrix is not None:
                what = f"row {determined.argmin()} of goal.matrix (counted from 0)"
            raise InputError(
                f"with no prior, the allowed sites do not determine {what}, since F lacks the "
                "rank for it; give a prior, or a goal that is a combination of the rows of F"
            )

    def trace(self) -> Parts:
        """Return a B and the trace of C. Only Bᵀ·B matters, so B has as few rows as possible."""
        subspace = self.subspace
        if (mass := goal_mass(self.problem, self.team, self.low_rank.unknowns)) is not None:
            return self._with_mass(mass)
        if (columns := self._explicit_columns(limited=False)) is not None:
            return self._of_columns(columns, np.vdot)
        if self.problem.goal is None and subspace.lengths is not None:
            unseen = self.low_rank.unknowns - len(subspace.lengths)
            rest = 0.0 if subspace.complete else unseen * self.prior.largest
            return np.diag(subspace.lengths), np.array(rest)
        picked, weights, count = self._goal_unknowns()
        spread = self._triangle(picked, weights, count)
        if subspace.complete:
            return spread, np.array(0.0)
        if self.model.flat_rest:
            self._require_in_basis(spread, weights)
            return spread, np.array(0.0)
        if self.prior.estimated:
            self.warnings.append(ESTIMATED)
        total = self.team.sum(self.prior.variance(picked) @ weights)
        proper = self._with_prior(spread)
        return spread, np.maximum(total - np.vdot(proper, proper), 0.0)

    def variances(self) -> Parts:
        """Return B and the diagonal of C, which is the number 0 if the sites see everything."""
        subspace = self.subspace
        if (columns := self._explicit_columns(limited=False)) is not None:
            return self._of_columns(columns, lambda x, y: np.einsum("ij,ij->j", x, y))
        picked, weights, count = self._goal_unknowns()
        memory.require(self.team, 32.0 * count * subspace.whiten.shape[1], "the goal")
        spread = self.team.join(subspace.lift(picked) * np.sqrt(weights[:, None]))
        if subspace.complete:
            return spread, np.array(0.0)
        if self.model.flat_rest:
            self._require_in_basis(spread, weights)
            return spread, np.array(0.0)
        exact = self.prior.diagonal()[picked - self.share.start, 0, 0]
        before = self.team.join(exact * weights)
        return spread, np.maximum(before - np.square(self._with_prior(spread)).sum(axis=1), 0.0)

    def matrix(self) -> Parts:
        """Return B and C, which is the number 0 if the sites see everything."""
        if (columns := self._explicit_columns(limited=True)) is None:
            picked, weights, count = self._goal_unknowns()
            self._check_size(count, limited=True)
            columns = np.zeros((len(self.share), count))
            places = self.team.sum_before(len(picked)) + np.arange(len(picked))
            columns[picked - self.share.start, places] = np.sqrt(weights)
        return self._of_columns(columns, lambda x, y: x.T @ y)

    def spectrum(self, refusal: str) -> Parts:
        """Return a B and a C that preserve the nonzero eigenvalues of the goal's covariance.

        The quantities may be rotated. See `GoalOnRows.spectrum`.
        """
        goal, subspace = self.problem.goal, self.subspace
        if goal is not None and any(p is not None for p in (goal.matrix, goal.modes, goal.mass)):
            return self.matrix()
        if goal is None and subspace.lengths is not None and subspace.complete:
            return np.diag(subspace.lengths), np.array(0.0)
        picked, weights, count = self._goal_unknowns()
        if subspace.complete:
            return self._triangle(picked, weights, count), np.array(0.0)
        isotropic = isinstance(self.prior, ScaledIdentity) and self.model.informed
        if isotropic and count > subspace.whiten.shape[1]:
            raise InputError(refusal)
        return self.matrix()

    def _explicit_columns(self, limited: bool) -> Floats | None:
        """Return this rank's rows of Zᵀ, if the goal is a matrix or some modes."""
        goal = self.problem.goal
        if goal is not None and goal.mass is not None:
            raise InputError(f"goal.mass is for criterion A, not {self.problem.criterion}")
        if goal is not None and goal.matrix is not None:
            return self._matrix_columns(goal.matrix, limited)
        if goal is not None and goal.modes is not None:
            return self._mode_columns(goal.modes, limited)
        return None

    def _goal_unknowns(self) -> tuple[Ints, Floats, int]:
        """Return the goal's local unknowns, their weights, and their number on all ranks."""
        own_prior = self.low_rank.prior  # its mean is NaN where there are no data
        usable = None if own_prior is None else ~np.isnan(own_prior[1])
        weights = goal_weights(self.problem, self.team, self.low_rank.unknowns, usable)
        weights = np.ones(len(self.share)) if weights is None else weights
        picked = np.flatnonzero(weights) + self.share.start
        return picked, weights[weights > 0], int(self.team.sum(len(picked)))

    def _with_prior(self, spread: Floats) -> Floats:
        """Return the columns of B for the directions that have a prior."""
        return spread if self.subspace.flat is None else spread[:, ~self.subspace.flat]

    def _require_in_basis(self, spread: Floats, weights: Floats) -> None:
        """Raise if the goal has unknowns with no prior that lie partly outside the basis."""
        seen = np.vdot(spread, spread)
        self.require(np.array([seen > (1 - 1e-12) * self.team.sum(weights.sum())]))

    def _triangle(self, picked: Ints, weights: Floats, count: int) -> Floats:
        """Return a triangular B for the local unknowns `picked`, of `count` on all ranks."""
        team, size = self.team, self.subspace.whiten.shape[1]

        def parts() -> Iterator[Floats]:
            for part in blocks(len(picked), size, 4 * size):
                yield self.subspace.lift(picked[part]) * np.sqrt(weights[part, None])

        # Over a whole field U is usually well conditioned, and Cholesky is much faster than QR.
        if count == self.low_rank.unknowns and count > 4 * size:
            gram = team.sum(sum((rows.T @ rows for rows in parts()), np.zeros((size, size))))
            if (root := team.on_root(lambda: accurate_root(gram))) is not None:
                return root
        return tall_qr(team, parts(), size)

    def _of_columns(self, columns: Floats, product: Product) -> Parts:
        """Return B and C for the goal Z, given this rank's rows of Zᵀ, which are overwritten."""
        subspace, size = self.subspace, self.subspace.whiten.shape[1]
        parts = list(blocks(len(columns), size, least=256))
        spread = np.zeros((columns.shape[1], size))
        for part in parts:
            spread += columns[part].T @ subspace.lift(numbers_of(self.share[part]))
        spread = self.team.sum(spread)
        if subspace.complete:
            return spread, np.array(0.0)
        # Projecting out the observed part first avoids cancellation when C is small.
        seen = subspace.readout @ spread.T
        for part in parts:
            columns[part] -= self.low_rank.basis(numbers_of(self.share[part])) @ seen
        if self.model.flat_rest:
            outside = self.team.sum(np.square(columns).sum(axis=0))
            self.require(outside <= ESTIMABLE**2 * np.square(spread).sum(axis=1))
            return spread, np.array(0.0)
        rest = product(columns, self.prior.times(columns.T).T)
        return spread, np.asarray(self.team.sum(rest))

    def _matrix_columns(self, matrix: Any, limited: bool) -> Floats:
        self._check_size(goal_count(matrix, self.low_rank.unknowns), limited)
        return np.array(goal_rows(matrix, self.team, self.share).T)

    def _with_mass(self, mass: Mass) -> Parts:
        """Return the B and the trace of C for which the criterion is tr(M·Γ)."""
        subspace, team = self.subspace, self.team
        lifted = subspace.lift(numbers_of(self.share))
        gram = np.empty((lifted.shape[1],) * 2)
        for part in blocks(len(gram), mass.size, least=32):
            gram[part] = mass.times(lifted.T[part], self.share) @ lifted
        gram = team.sum(gram)
        spread = team.on_root(lambda: gram_root((gram + gram.T) / 2))
        spread = spread if len(spread) else np.zeros((1, len(gram)))
        if subspace.complete:
            return spread, np.array(0.0)
        if self.model.flat_rest:
            total, _ = mass.trace_with(ScaledIdentity(team, mass.size, 1.0), lifted.T)
            self.require(np.array([np.trace(gram) > (1 - 1e-12) * total]))
            return spread, np.array(0.0)
        total, estimated = mass.trace_with(self.prior, self._with_prior(lifted).T)
        if estimated:
            self.warnings.append(ESTIMATED)
        proper = self._with_prior(spread)
        return spread, np.maximum(total - np.vdot(proper, proper), 0.0)

    def _mode_columns(self, count: int, limited: bool) -> Floats:
        """Return this rank's rows of Zᵀ for the `count` best observed modes, orthonormalised."""
        axes = self.everywhere.kept
        if isinstance(self.everywhere, FlatAxes):
            if self.everywhere.prior_root is not None:
                raise InputError("goal.modes needs a prior on every unknown, or on none")
            axes = self.team.on_root(self.everywhere.least_uncertain)
        if count > axes.shape[1]:
            raise InputError(
                f"goal.modes = {count}, but the sites observe only {axes.shape[1]} directions"
            )
        self._check_size(count, limited)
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

    def _check_size(self, count: int, limited: bool) -> None:
        """Refuse `count` quantities if memory is short or, where `limited`, above `MAX_GOALS`."""
        if limited and count > MAX_GOALS:
            raise InputError(
                f"criterion {self.problem.criterion} can judge at most {MAX_GOALS} quantities "
                f"here, not {count}; set a smaller `goal`, or use criterion A"
            )
        memory.require(self.team, 32.0 * count * len(self.share), "the goal")
