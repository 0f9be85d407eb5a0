"""From a prior and a goal to the criterion on the small matrix."""

import numpy as np

from paroed.arrays import Floats, numbers_of, upper_factor
from paroed.criteria import Criterion, Determinant, Eigenvalue, Trace
from paroed.errors import InputError
from paroed.formulation.rows.flat_axes import FlatAxes
from paroed.formulation.rows.goal_covariance import TIES, GoalCovariance
from paroed.formulation.rows.linear_model import LinearGaussianModel
from paroed.formulation.rows.principal_axes import PrincipalAxes, gram_root
from paroed.formulation.rows.round_off import gap_round_off
from paroed.names import listed, unknown_names

WEAK = 100.0
"""With less information than this in every direction, the gain is the better-kept number."""


class CriterionBuilder:
    """Builds the criterion of a problem in the coordinates of `axes`.

    A goal of modes takes them from `everywhere`, the principal axes over all sites.
    """

    def __init__(
        self, model: LinearGaussianModel, axes: PrincipalAxes, everywhere: PrincipalAxes
    ) -> None:
        self.problem, self.low_rank, self.prior = model.problem, model.low_rank, model.prior
        self.team, self.subspace, self.informed = model.team, model.subspace, model.informed
        self.axes, self.goal = axes, GoalCovariance(model, everywhere)
        self.regime = {"prior": self.informed, "weak": self.informed and axes.strengths[0] <= WEAK}
        self.warnings = self.goal.warnings

    def criterion(self, share: float = 1.0) -> Criterion:
        """Return the problem's criterion, for designs that take about that `share` of the sites."""
        axes, whole = self.axes, self.problem.goal is None
        if isinstance(axes, FlatAxes) and whole:
            self._require_every_unknown(axes)
        parts = None if self.problem.criterion == "D" and whole else self.goal.parts()
        needed = None
        if isinstance(axes, FlatAxes) and parts and not whole:
            self.goal.require(axes.determines(rows := self.goal.significant(parts[0])))
            needed = self.team.on_root(lambda: axes.needed(rows))
        criterion = self._volume() if parts is None else self._judging(*parts)
        if isinstance(axes, FlatAxes):
            criterion.prior_root = axes.prior_root
            criterion.estimable, criterion.least_readings = needed or (None, axes.flat_rank)
        self._check_round_off(share, parts)
        return criterion

    def _check_round_off(self, share: float, parts: tuple[Floats, Floats] | None) -> None:
        problem = self.problem
        moved = self.team.on_root(lambda: gap_round_off(self.axes, share, problem.criterion, parts))
        if moved > problem.solver.tolerance:
            cause = "the readings are so precise" if self.informed else "F is so nearly singular"
            self.warnings.append(
                f"{cause} that the last bits of F may decide the certificate: round-off could "
                f"move the gaps by up to {moved:.0e}, above the tolerance "
                f"{problem.solver.tolerance:g}; check the units, and that the noise is not "
                "understated"
            )

    def _require_every_unknown(self, axes: FlatAxes) -> None:
        flat = int(self.team.sum(len(self.prior.flat))) or self.low_rank.unknowns
        if axes.flat_rank < flat:
            which = "unknowns" if flat == self.low_rank.unknowns else "unknowns that have none"
            raise InputError(
                f"with no prior, the sites must determine all {flat} {which}, but F has rank "
                f"{axes.flat_rank} on the allowed sites{self._undetermined(axes)}; give a prior, "
                "remove the dependent unknowns, or set a goal that does without them"
            )

    def _undetermined(self, axes: FlatAxes) -> str:
        """Name the unknowns that take part in a direction that no site sees, if they have names."""
        names = unknown_names(self.problem.model)
        if names is None or not self.subspace.complete:
            return ""
        unit_free = axes.undetermined * np.where(axes.norms > 0, axes.norms, 1.0)[:, None]
        parts = self.subspace.lift(numbers_of(self.team.share(len(names)))) @ unit_free
        involved = np.flatnonzero(self.team.join(np.linalg.norm(parts, axis=1) > 1e-6))
        return f", so the readings do not determine {listed([names[at] for at in involved])}"

    def _judging(self, spread: Floats, rest: Floats) -> Criterion:
        name, team = self.problem.criterion, self.team
        if name == "A" and self.informed and self.goal.isotropic:  # B is the same in any axes
            (size, rank), length = self.axes.kept.shape, spread[0, 0]
            unobserved = float(np.sum(rest) + length**2 * (size - rank))
            return Trace(length * np.eye(rank), unobserved, **self.regime)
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
            basis = np.hstack([self.axes.kept, self.axes.dropped])
            offset += 2 * float(np.linalg.slogdet(basis)[1])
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
