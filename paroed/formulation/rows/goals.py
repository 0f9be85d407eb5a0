"""Construction of a problem's criterion as a function of the whitened information matrix."""

import numpy as np

from paroed.arrays import Floats, numbers_of, upper_factor
from paroed.criteria import Criterion
from paroed.errors import InputError
from paroed.formulation.rows.flat_axes import FlatAxes
from paroed.formulation.rows.goal_covariance import GoalCovariance, Parts
from paroed.formulation.rows.linear_model import LinearGaussianModel
from paroed.formulation.rows.principal_axes import PrincipalAxes, gram_root
from paroed.formulation.rows.round_off import gap_round_off
from paroed.names import listed, unknown_names

WEAK = 100.0
"""The data are weak if no direction has more information than this, where the prior's is 1."""


class WhitenedGoal:
    """A problem's goal in the coordinates of `axes`: the `GoalOnRows` that a criterion is built on.

    `everywhere` holds the principal axes over all sites, which define a goal of modes.
    """

    def __init__(
        self, model: LinearGaussianModel, axes: PrincipalAxes, everywhere: PrincipalAxes
    ) -> None:
        self.model, self.problem, self.team = model, model.problem, model.team
        self.axes = axes
        self.covariance = GoalCovariance(model, everywhere)
        self.prior = model.informed
        self.whole = model.problem.goal is None
        self.weak = bool(self.prior and axes.strengths[0] <= WEAK)
        self.strengths = axes.strengths
        self.warnings = self.covariance.warnings
        self._parts: Parts | None = None  # what the criterion asked for, before `axes` apply

    def criterion(self, share: float = 1.0) -> Criterion:
        """Return the problem's criterion, for designs that take about that `share` of the sites."""
        axes, kind = self.axes, self.problem.criterion_kind
        if isinstance(axes, FlatAxes) and self.whole:
            self._require_every_unknown(axes)
        criterion = kind.on_rows(self)
        if not isinstance(criterion, Criterion):
            raise InputError(
                f"{type(kind).__name__}.on_rows must return a Criterion, not {criterion!r:.60}"
            )
        # A subclass that changes the loss must not inherit the closed forms of its base.
        criterion.algebra = kind.algebra
        if isinstance(axes, FlatAxes):
            needed = None
            if self._parts is not None and not self.whole:
                rows = self.covariance.significant(self._parts[0])
                needed = self.team.on_root(lambda: axes.needed(rows))
            criterion.prior_root = axes.prior_root
            criterion.estimable, criterion.least_readings = needed or (None, axes.flat_rank)
        self._check_round_off(share)
        return criterion

    def trace(self) -> tuple[Floats, float]:
        """See `GoalOnRows.trace`."""
        spread, rest = self._accept(self.covariance.trace())
        if self.prior and self.covariance.isotropic:  # B is the same in any axes
            (size, rank), length = self.axes.kept.shape, spread[0, 0]
            return length * np.eye(rank), float(rest + length**2 * (size - rank))
        seen, unseen = self._split(spread)
        return self.team.on_root(lambda: upper_factor(seen)), float(rest + np.vdot(unseen, unseen))

    def variances(self) -> Parts:
        """See `GoalOnRows.variances`."""
        spread, rest = self._accept(self.covariance.variances())
        seen, unseen = self._split(spread)
        return seen, rest + np.square(unseen).sum(axis=1)

    def matrix(self) -> Parts:
        """See `GoalOnRows.matrix`."""
        spread, rest = self._accept(self.covariance.matrix())
        seen, unseen = self._split(spread)
        return seen, rest + unseen @ unseen.T

    def matrix_root(self) -> Parts:
        """See `GoalOnRows.matrix_root`."""
        spread, rest = self._accept(self.covariance.matrix())
        seen, unseen = self._split(spread)
        if not self.team.any(rest.any()):
            return seen, unseen.T
        return seen, np.vstack([unseen.T, self.team.on_root(lambda: gram_root(rest))])

    def spectrum(self, refusal: str) -> Parts:
        """See `GoalOnRows.spectrum`."""
        spread, rest = self._accept(self.covariance.spectrum(refusal))
        seen, unseen = self._split(spread)
        return seen, rest + unseen @ unseen.T

    def prior_log_determinant(self) -> float:
        """See `GoalOnRows.prior_log_determinant`."""
        offset = self.model.subspace.log_determinant()
        if offset is None:
            self.warnings.append(
                "the prior's log-determinant is out of reach, so objectives are relative to it; "
                "gains and gaps are not affected"
            )
        elif not self.prior:
            basis = np.hstack([self.axes.kept, self.axes.dropped])
            offset += 2 * float(np.linalg.slogdet(basis)[1])
        return offset or 0.0

    def _accept(self, parts: Parts) -> Parts:
        """Remember B and C, and refuse them if the allowed sites do not determine the goal."""
        if isinstance(self.axes, FlatAxes) and not self.whole:
            self.covariance.require(self.axes.determines(self.covariance.significant(parts[0])))
        self._parts = parts
        return parts

    def _split(self, spread: Floats) -> Parts:
        """Return B along the axes that are kept, and along those that no allowed site sees."""
        return spread @ self.axes.kept, spread @ self.axes.dropped

    def _check_round_off(self, share: float) -> None:
        """Warn if round-off in F could move the gap by more than the solver's tolerance."""
        problem, kind = self.problem, self.problem.criterion_kind
        moved = self.team.on_root(lambda: gap_round_off(self.axes, share, kind, self._parts))
        if moved > problem.solver.tolerance:
            cause = "the readings are so precise" if self.prior else "F is so nearly singular"
            self.warnings.append(
                f"{cause} that the last bits of F may decide the certificate: round-off could "
                f"move the gaps by up to {moved:.0e}, above the tolerance "
                f"{problem.solver.tolerance:g}; check the units, and that the noise is not "
                "understated"
            )

    def _require_every_unknown(self, axes: FlatAxes) -> None:
        """Raise an `InputError` unless the sites determine every unknown that has no prior."""
        unknowns = self.model.low_rank.unknowns
        flat = int(self.team.sum(len(self.model.prior.flat))) or unknowns
        if axes.flat_rank < flat:
            which = "unknowns" if flat == unknowns else "unknowns that have none"
            raise InputError(
                f"with no prior, the sites must determine all {flat} {which}, but F has rank "
                f"{axes.flat_rank} on the allowed sites{self._name_undetermined(axes)}; "
                "give a prior, remove the dependent unknowns, or set a goal that does without them"
            )

    def _name_undetermined(self, axes: FlatAxes) -> str:
        """Name the unknowns that take part in a direction that no site sees, if they have names."""
        names, subspace = unknown_names(self.problem.model), self.model.subspace
        if names is None or not subspace.complete:
            return ""
        unit_free = axes.undetermined * np.where(axes.norms > 0, axes.norms, 1.0)[:, None]
        parts = subspace.lift(numbers_of(self.team.share(len(names)))) @ unit_free
        involved = np.flatnonzero(self.team.join(np.linalg.norm(parts, axis=1) > 1e-6))
        return f", so the readings do not determine {listed([names[at] for at in involved])}"
