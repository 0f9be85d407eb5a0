"""The solvers' coordinates where some unknowns, or all, have no prior.

Combinations of those unknowns that no allowed site sees are set aside: the goal must do without
them. The rest are scaled so that an even design has the identity as its precision.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from paroed.arrays import Bools, Floats, upper_factor
from paroed.criteria.base import ESTIMABLE
from paroed.errors import InputError
from paroed.factors import Factor
from paroed.prepare.principal_axes import PrincipalAxes

UNSEEN = 3e-13
"""A singular value under this share of the largest is round-off."""

CLEAR = 1e-5
"""With its least eigenvalue above this share of the largest, a Gram matrix has digits to spare."""


@dataclass(frozen=True, kw_only=True)
class FlatAxes(PrincipalAxes):
    """Axes of which the `dropped` ones have a prior, and the `undetermined` ones have none.

    Attributes:
        prior_root: Rows whose Gram matrix is the prior's precision along the kept axes, if any.
        flat_rank: How many of the kept axes, which come first, have no prior.
        units: For each old axis with no prior, 1 over the norm of its column; else 0.
        undetermined: (old rank, some); orthonormal once divided by `units`.
    """

    prior_root: Floats | None
    flat_rank: int
    units: Floats
    undetermined: Floats

    def determines(self, goals: Floats) -> Bools:
        """Tell which rows of `goals`, (some, old rank), the sites determine."""
        blind = ~np.isfinite(self.units)
        scaled = goals[:, ~blind] * self.units[~blind]
        missed = np.linalg.norm(goals[:, ~blind] @ self.undetermined[~blind], axis=1)
        close = missed <= ESTIMABLE * np.linalg.norm(scaled, axis=1)
        return np.asarray(close & ~goals[:, blind].any(axis=1))

    def needed(self, goals: Floats) -> tuple[Floats, int]:
        """Return `Criterion.estimable` and `Criterion.least_readings` for determined `goals`."""
        rows = goals @ self.kept
        norms = np.linalg.norm(rows, axis=1, keepdims=True)
        rows = upper_factor(rows / np.where(norms > 0, norms, 1.0))
        unaided = rows[:, : self.flat_rank]
        return rows, int(np.count_nonzero(np.linalg.svd(unaided, compute_uv=False) > 1e-6))

    def least_uncertain(self) -> Floats:
        """Return orthonormal directions that the sites determine, the best determined first."""
        hidden = np.linalg.qr(self.undetermined)[0]
        spread = self.kept - hidden @ (hidden.T @ self.kept)
        return np.asarray(np.linalg.svd(spread, full_matrices=False)[0][:, ::-1])


def flat_axes(factor: Factor, allowed: Bools, share: float, flat: Bools) -> FlatAxes:
    """Find the axes over the `allowed` sites, for a design that gives each the weight `share`.

    `flat` marks the columns of `factor` that have no prior. The others have a white one.
    """
    team, gram = factor.team, factor.information(allowed)
    root = team.on_root(lambda: _clear_root(gram))
    clear = root is not None
    if root is None:
        root = factor.triangle(np.flatnonzero(allowed))
    kept, dropped, prior_root, units, undetermined = team.on_root(lambda: _split(root, share, flat))
    whitened = factor.transformed(kept)
    return FlatAxes(
        whitened if clear else whitened.remade(lambda rows: rows),
        kept,
        dropped,
        np.full(kept.shape[1], 1 / share),
        prior_root=prior_root if len(prior_root) else None,
        flat_rank=kept.shape[1] - len(prior_root),
        units=units,
        undetermined=undetermined,
    )


def seen_directions(root: Floats) -> tuple[Floats, Floats, Floats]:
    """Split the unknowns of rows `root` into what they see and what not, whatever their units.

    Returns the two bases as columns, and the units: 1 over each column's norm.
    """
    norms = np.linalg.norm(root, axis=0)
    seen = norms > 0
    inner, outer = _row_space(root[:, seen] / norms[seen], UNSEEN)
    units = np.divide(1, norms, where=seen, out=np.full(len(norms), np.inf))
    scaled = np.eye(len(norms))[:, seen] * units[seen]
    return scaled @ inner, np.hstack([scaled @ outer, np.eye(len(norms))[:, ~seen]]), units


def _clear_root(gram: Floats) -> Floats | None:
    """Return the Cholesky factor of `gram`, unless squaring may have hidden a direction."""
    if not np.abs(gram).max() < 1e100:
        raise InputError(
            "the signal is over 1e50 times the noise; check the units of F, noise and prior"
        )
    norms = np.sqrt(np.abs(np.diag(gram)))
    if not norms.all():
        return None
    values = np.linalg.eigvalsh(unit := gram / np.outer(norms, norms))
    return np.linalg.cholesky(unit).T * norms if values[0] > CLEAR * values[-1] else None


def _split(root: Floats, share: float, flat: Bools) -> tuple[Floats, ...]:
    """Return the kept and dropped axes, the prior's root, the units and the undetermined axes."""

    def placed(columns: Floats, where: Bools) -> Floats:
        whole = np.zeros((len(flat), *columns.shape[1:]))
        whole[where] = columns
        return whole

    determined, undetermined, units = seen_directions(root[:, flat])
    seen, unseen = _row_space(root[:, ~flat], 3e-15)
    if not determined.shape[1] + seen.shape[1]:
        raise InputError("with no prior, the sites must determine something, but F has rank 0")
    axes = np.hstack([placed(determined, flat), placed(seen, ~flat)])
    prior = np.eye(axes.shape[1])[determined.shape[1] :]
    upper = upper_factor(np.vstack([np.sqrt(share) * root @ axes, prior]))
    inverse = solve_triangular(upper, np.eye(len(upper)))
    return (
        axes @ inverse,
        placed(unseen, ~flat),
        inverse[determined.shape[1] :],
        placed(units, flat),
        placed(undetermined, flat),
    )


def _row_space(rows: Floats, floor: float) -> tuple[Floats, Floats]:
    """Return orthonormal columns for the span of `rows` and for its complement."""
    _, sizes, axes = np.linalg.svd(rows[rows.any(axis=1)])
    rank = np.count_nonzero(sizes > floor * sizes.max(initial=0.0))
    return axes[:rank].T, axes[rank:].T
