"""From a prior and a goal Z to the criterion on the small matrix.

The goal's posterior covariance is C + B M⁻¹ Bᵀ, with B = Z·U and C the part that no site sees.
"""

import math
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats, Ints, blocks, numbers_of, upper_factor
from paroed.criteria import Criterion, Determinant, Eigenvalue, Trace
from paroed.errors import InputError
from paroed.models.domain import Domain
from paroed.parallel import memory
from paroed.parallel.qr import tall_qr
from paroed.prepare.linear_model import LinearGaussianModel
from paroed.prepare.principal_axes import PrincipalAxes, gram_root
from paroed.priors import Isotropic

MAX_GOALS = 2000
"""The most quantities whose whole covariance D or E may judge. Every rank holds that matrix."""

WEAK = 100.0
"""With less information than this in every direction, the gain is the better-kept number."""

TIES = (
    "with criterion E every design ties: some direction is seen by no site, so the largest "
    "posterior variance stays the prior's; set a `goal` (such as goal.modes) that the sites observe"
)


class CriterionBuilder:
    """Builds the criterion of a problem in the coordinates of `axes`.

    A goal of modes takes them from `everywhere`, the principal axes over all sites.
    """

    def __init__(
        self, model: LinearGaussianModel, axes: PrincipalAxes, everywhere: PrincipalAxes
    ) -> None:
        self.problem, self.low_rank, self.prior = model.problem, model.low_rank, model.prior
        self.subspace, self.axes, self.everywhere = model.subspace, axes, everywhere
        self.team, self.share = model.team, model.team.share(self.low_rank.unknowns)
        self.informed = model.informed
        self.regime = {"prior": self.informed, "weak": self.informed and axes.strengths[0] <= WEAK}
        self.warnings: list[str] = []

    def criterion(self) -> Criterion:
        """Return the problem's criterion."""
        name, goal, team = self.problem.criterion, self.problem.goal, self.team
        if name == "D" and goal is None:
            return self._volume()
        spread, rest = self._covariance()
        seen, unseen = spread @ self.axes.kept, spread @ self.axes.dropped
        if name == "A":
            square = team.on_root(lambda: upper_factor(seen))
            return Trace(square, float(np.sum(rest) + np.vdot(unseen, unseen)), **self.regime)
        if name == "D":
            return team.on_root(lambda: self._goal_volume(seen, unseen, rest))
        return team.on_root(lambda: self._largest(seen, rest + unseen @ unseen.T))

    def _volume(self) -> Determinant:
        offset = self.prior.log_determinant(self.low_rank)
        if offset is None:
            self.warnings.append(
                "the prior's log-determinant is out of reach, so objectives are relative to it; "
                "gains and gaps are not affected"
            )
        elif not self.informed:
            offset += 2 * float(np.linalg.slogdet(self.axes.kept)[1])
        return Determinant(offset or 0.0, None, None, **self.regime)

    def _goal_volume(self, seen: Floats, unseen: Floats, rest: Floats) -> Determinant:
        hidden = np.vstack([unseen.T, gram_root(rest)]) if rest.any() else unseen.T
        root = np.vstack([seen.T, hidden])
        norms = np.linalg.norm(root, axis=0)
        basis, sizes, _ = np.linalg.svd(root / np.where(norms > 0, norms, 1), full_matrices=False)
        if (rank := np.count_nonzero(sizes > 1e-7 * sizes[0])) < len(seen):
            raise InputError(
                f"the goal has {len(seen)} quantities but their prior covariance has rank {rank}, "
                "so its determinant is 0; use fewer quantities, or criterion A"
            )
        offset = 2 * float(np.log(sizes).sum() + np.log(norms).sum())
        # Only the combinations that the sites observe change with the design.
        observed, goal = np.linalg.qr(basis[: seen.shape[1]].T)
        remainder = upper_factor(basis[seen.shape[1] :] @ observed)
        return Determinant(offset, goal, remainder, **self.regime)

    def _largest(self, seen: Floats, remainder: Floats) -> Eigenvalue:
        criterion = Eigenvalue(seen, remainder, **self.regime)
        if criterion.prior:
            before = criterion.loss(np.zeros((seen.shape[1],) * 2))
            gain = before - criterion.loss(np.diag(self.axes.strengths))
            if gain <= 1e-12 * (criterion.offset + before):
                raise InputError(TIES)
        return criterion

    def _covariance(self) -> tuple[Floats, Floats]:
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
        picked = numbers_of(self.share) if goal is None else self._boxed(goal.box)
        count, size = int(self.team.sum(len(picked))), subspace.whiten.shape[1]
        if name == "A" or (name == "E" and subspace.complete):
            parts = (subspace.lift(picked[part]) for part in blocks(len(picked), size, 4 * size))
            spread = tall_qr(self.team, parts, size)
            if subspace.complete:
                return spread, np.array(0.0)
            total = self.team.sum(self.prior.variance(picked).sum())
            return spread, np.maximum(total - np.vdot(spread, spread), 0.0)
        if name == "E" and count > size and isinstance(self.prior, Isotropic):
            raise InputError(TIES)
        self._check_size(count)
        columns = np.zeros((len(self.share), count))
        first = self.team.sum_before(len(picked))
        columns[picked - self.share.start, first + np.arange(len(picked))] = 1
        return self._of_columns(columns)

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
        image = self.prior.times(columns)
        rest = np.vdot(columns, image) if self.problem.criterion == "A" else columns.T @ image
        return spread, np.asarray(self.team.sum(rest))

    def _boxed(self, box: Any) -> Ints:
        """Return the numbers of this rank's unknowns that lie in the goal's box."""
        if self.problem.model.field is None:
            raise InputError("goal.box needs the unknowns' coordinates; give them as `field`")
        within = Domain(self.team, self.problem.model.field, "field").within(box, "goal.box")
        if self.low_rank.usable is not None:
            within &= self.low_rank.usable
        if not self.team.any(within.any()):
            raise InputError(f"goal.box = {np.array(box).tolist()} holds none of the unknowns")
        return np.flatnonzero(within) + self.share.start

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
        if not self.informed:  # the least uncertain directions
            axes = self.team.on_root(lambda: np.linalg.svd(self.everywhere.kept)[0][:, ::-1])
        if count > axes.shape[1]:
            raise InputError(
                f"goal.modes = {count}, but the sites observe only {axes.shape[1]} directions"
            )
        self._check_size(count)
        last = self.everywhere.strengths[count - 1 : count + 1]
        if self.informed and len(last) == 2 and last[1] > (1 - 1e-6) * last[0]:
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
