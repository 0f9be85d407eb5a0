"""The posterior of the whitened unknowns, whichever of them have a prior."""

import numpy as np
from scipy.linalg import solve_triangular

from paroed.arrays import Bools, Floats, Ints, upper_factor
from paroed.errors import InputError
from paroed.formulation.rows.flat_axes import determined, seen_directions
from paroed.formulation.rows.linear_model import LinearGaussianModel
from paroed.operators.base import ESTIMATED


class LeastSquares:
    """The least-squares solution for all ranks' readings with unit noise. Collective.

    `rows` is [A | b], (any, size + sets). A is the model's rows times `subspace.whiten`, and each
    column of b is one set of readings. If the problem has a goal, the readings may leave unknowns
    outside the goal undetermined.

    Attributes:
        spread: A square root of the whitened unknowns' covariance, (size, some).
        centre: The whitened unknowns' mean for each set, (size, sets). If the solution is not
            unique, this is the one of minimum norm.
    """

    def __init__(self, model: LinearGaussianModel, rows: Floats) -> None:
        self.model, self.subspace = model, model.subspace
        size, unknowns = self.subspace.whiten.shape[1], model.low_rank.unknowns
        self.flat = np.zeros(size, bool) if self.subspace.flat is None else self.subspace.flat
        self._norms = np.linalg.norm(rows[:, :size][:, self.flat], axis=0)
        self.spread, self.centre, self._unseen = model.team.on_root(lambda: self._solve(rows))
        left = self._unseen.shape[1] + (unknowns - size) * self.model.flat_rest
        self._undetermined = bool(left)
        if left and model.problem.goal is None:
            raise InputError(
                f"with no prior, these readings leave {left} of the {unknowns} unknowns "
                "undetermined; give a prior, more readings, or a goal that does without them"
            )
        self.warnings: list[str] = []
        if left:
            self.warnings.append(
                f"with no prior, these readings leave {left} direction(s) undetermined: the "
                "unknowns that take part have an infinite variance, and their means are one fit "
                "of many"
            )
        if model.prior.estimated and not self.subspace.complete:
            self.warnings.append(ESTIMATED)

    def moments(self, numbers: Ints) -> tuple[Floats, Floats]:
        """Return the mean, (some, sets), and the variance, (some,), of this rank's `numbers`."""
        lifted = self.subspace.lift(numbers)
        variance = np.square(lifted @ self.spread).sum(axis=1)
        if not self.subspace.complete and not self.model.flat_rest:
            seen = np.square(lifted[:, ~self.flat]).sum(axis=1)
            variance += np.maximum(self.model.prior.variance(numbers) - seen, 0)
        if self._undetermined:
            variance[~self._mark_determined(lifted)] = np.inf
        return lifted @ self.centre, variance

    def _mark_determined(self, lifted: Floats) -> Bools:
        marks = determined(lifted[:, self.flat], self._unseen, self._norms)
        if self.model.flat_rest:  # an unknown must also lie in the model's basis
            marks &= np.square(lifted).sum(axis=1) > 1 - 1e-12
        return marks

    def _solve(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        flat, size = self.flat, len(self.flat)
        rows = np.vstack([rows, np.eye(size, rows.shape[1])[~flat]])
        observed, unseen = seen_directions(upper_factor(rows[:, :size][:, flat]))
        axes, left = np.eye(size), unseen.shape[1]
        if left:  # solve in the directions at right angles to the undetermined ones
            null_basis = np.linalg.qr(unseen)[0]
            observed -= null_basis @ (null_basis.T @ observed)
            axes = np.hstack([axes[:, ~flat], axes[:, flat] @ observed])
            rows = np.hstack([rows[:, :size] @ axes, rows[:, size:]])
        upper = upper_factor(rows)[: size - left]
        spread = solve_triangular(upper[:, : size - left], np.eye(size - left))
        spread = axes @ spread if left else spread
        return spread, spread @ upper[:, size - left :], unseen
