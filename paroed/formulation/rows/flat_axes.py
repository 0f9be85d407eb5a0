"""The solvers' coordinates when some or all unknowns have no prior, that is, a flat one.

Combinations of those unknowns that no allowed site observes are set aside, and the goal must not
depend on them. The other directions are scaled so that a design with equal weights has the identity
as its precision.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from paroed.arrays import Bools, Floats, upper_factor
from paroed.criteria.base import ESTIMABLE
from paroed.errors import InputError
from paroed.factors import Factor
from paroed.formulation.rows.principal_axes import PrincipalAxes, accurate_root

UNSEEN = 3e-13
"""A singular value under this share of the largest is round-off."""


@dataclass(frozen=True, kw_only=True)
class FlatAxes(PrincipalAxes):
    """Principal axes with a flat prior. Unobserved axes are `dropped` or `undetermined`.

    Attributes:
        prior_root: Rows whose Gram matrix is the prior's precision along the kept axes, if any.
        flat_rank: How many of the kept axes, which come first, have no prior.
        flat: Which old axes have no prior.
        norms: The norm of each old column of the factor, over the allowed sites.
        undetermined: The unobserved axes that have no prior, (old rank, some). They are
            orthonormal once their rows are multiplied by `norms`.
    """

    prior_root: Floats | None
    flat_rank: int
    flat: Bools
    norms: Floats
    undetermined: Floats

    def determines(self, goals: Floats) -> Bools:
        """Tell which rows of `goals`, (some, old rank), the sites determine."""
        return determined(goals[:, self.flat], self.undetermined[self.flat], self.norms[self.flat])

    def needed(self, goals: Floats) -> tuple[Floats, int]:
        """Return `Criterion.estimable` and `Criterion.least_readings` for determined `goals`."""
        rows: Floats = goals @ self.kept
        norms = np.linalg.norm(rows, axis=1, keepdims=True)
        rows = upper_factor(rows / np.where(norms > 0, norms, 1.0))
        without_prior = rows[:, : self.flat_rank]
        return rows, int(np.count_nonzero(np.linalg.svd(without_prior, compute_uv=False) > 1e-6))

    def least_uncertain(self) -> Floats:
        """Return orthonormal directions that the sites determine, the best determined first."""
        null_basis = np.linalg.qr(self.undetermined)[0]
        spread = self.kept - null_basis @ (null_basis.T @ self.kept)
        return np.asarray(np.linalg.svd(spread, full_matrices=False)[0][:, ::-1])


def flat_axes(factor: Factor, allowed: Bools, share: float, flat: Bools) -> FlatAxes:
    """Find the axes over the `allowed` sites, for a design that gives each the weight `share`.

    `flat` marks the columns of `factor` that have no prior. The others have a white one.
    """
    team = factor.team
    root: Floats | None = None
    if team.sum(np.count_nonzero(allowed)) * factor.depth >= factor.rank:
        gram: Floats = factor.information(allowed)
        root = team.on_root(lambda: accurate_root(gram))
    accurate = root is not None
    if root is None:
        root = factor.triangle(np.flatnonzero(allowed))
    kept, dropped, prior_root, undetermined = team.on_root(lambda: _split_axes(root, share, flat))
    whitened = factor.transformed(kept)
    return FlatAxes(
        whitened if accurate else whitened.remade(lambda rows: rows),
        kept,
        dropped,
        np.full(kept.shape[1], 1 / share),
        prior_root=prior_root if len(prior_root) else None,
        flat_rank=kept.shape[1] - len(prior_root),
        flat=flat,
        norms=team.broadcast(np.linalg.norm(root, axis=0)),
        undetermined=undetermined,
    )


def seen_directions(root: Floats) -> tuple[Floats, Floats]:
    """Return bases of the directions that the rows `root` observe and miss, for any units."""
    norms = np.linalg.norm(root, axis=0)
    seen = norms > 0
    inner, outer = _row_space(root[:, seen] / norms[seen], UNSEEN)
    unread = np.eye(int((~seen).sum()))
    unseen = np.hstack(
        [_scatter_rows(outer / norms[seen, None], seen), _scatter_rows(unread, ~seen)]
    )
    return _scatter_rows(inner / norms[seen, None], seen), unseen


def determined(goals: Floats, unseen: Floats, norms: Floats) -> Bools:
    """Tell which rows of `goals` are estimable, having no component along the `unseen` directions.

    `unseen` comes from `seen_directions`, and `norms` are the column norms of the matrix passed to
    it.
    """
    seen = norms > 0
    missed = np.linalg.norm(goals[:, seen] @ unseen[seen], axis=1)
    close = missed <= ESTIMABLE * np.linalg.norm(goals[:, seen] / norms[seen], axis=1)
    return np.asarray(close & ~goals[:, ~seen].any(axis=1))


def _split_axes(root: Floats, share: float, flat: Bools) -> tuple[Floats, ...]:
    """Return the kept and dropped axes, the prior's root and the undetermined axes."""
    if not np.abs(root).max(initial=0.0) < 1e50:
        raise InputError(
            "the signal is over 1e50 times the noise; check the units of F, noise and prior"
        )
    observed, undetermined = seen_directions(root[:, flat])
    seen, unseen = _row_space(root[:, ~flat], 3e-15)
    axes, first = (
        np.hstack([_scatter_rows(observed, flat), _scatter_rows(seen, ~flat)]),
        observed.shape[1],
    )
    if not axes.size:
        raise InputError("with no prior, the sites must determine something, but F has rank 0")
    unit = np.eye(axes.shape[1])
    upper = upper_factor(np.vstack([np.sqrt(share) * root @ axes, unit[first:]]))
    inverse = solve_triangular(upper, unit)
    return (
        axes @ inverse,
        _scatter_rows(unseen, ~flat),
        inverse[first:],
        _scatter_rows(undetermined, flat),
    )


def _scatter_rows(rows: Floats, where: Bools) -> Floats:
    """Return a matrix that has `rows` at the positions marked in `where`, and zeros elsewhere."""
    whole = np.zeros((len(where), rows.shape[1]))
    whole[where] = rows
    return whole


def _row_space(rows: Floats, floor: float) -> tuple[Floats, Floats]:
    """Return orthonormal columns for the span of `rows` and for its complement."""
    _, sizes, axes = np.linalg.svd(rows[rows.any(axis=1)])
    rank = np.count_nonzero(sizes > floor * sizes.max(initial=0.0))
    return axes[:rank].T, axes[rank:].T
