"""Leading eigenpairs of the goal's covariance, with a bound on the remainder.

Let M be the covariance of the weighted field, and V any orthonormal directions. Conditioning on
them splits M into Lᵀ·L and a remainder E with E·V = 0. So E meets only the part L⊥ of L outside
V, and for any c > 0 the inequality of `Modes` holds with L·Lᵀ + c·L⊥·L⊥ᵀ and (1 + 1/c)·‖E‖.

The trace and the Frobenius norm of E both bound ‖E‖, and so does any ρ for which ρ·I − E has a
Cholesky factor. Subspace iteration makes E small, but the bound holds even if it has not converged.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from paroed.arrays import Floats, normal_rows
from paroed.formulation.covariances.base import Modes
from paroed.operators.base import CovarianceOperator
from paroed.operators.decompositions import whitener
from paroed.parallel import Team
from paroed.processes.process import Process
from paroed.stopping import stop_requested

MAX_WORK = 1.2e11
"""The most floating-point operations that computing the modes may take."""

MAX_WORK_WHEN_STOPPING = 3e10
"""The most operations that computing the modes may take after a request to stop."""

MAX_NUMBERS = 1.6e7
"""The most entries in one array of directions. A few such arrays are in memory at once."""

ROUND_OFF = 1e-13
"""The tolerance on orthonormality. The variances are raised by this fraction of the largest."""

PASSES = 2
"""The number of steps of subspace iteration, each of which is one product with M."""

MAX_VERIFIED = 3500
"""The most unknowns whose remainder is formed as a matrix, to bound its norm closely."""

POWER_STEPS = 20
"""The number of steps of power iteration that estimate the norm of the remainder."""

SAFETY = 1.15
"""The safety factor on the power iteration's estimate, which is never above the true norm."""


def leading_modes(process: Process, weights: Floats, count: int) -> Modes:
    """Return up to `count` modes of the field, whose local unknowns have the `weights`."""
    team, field, roots = process.team, process.field, np.sqrt(weights)
    goal_size, trace = team.sum(np.array([np.count_nonzero(weights), weights @ field.variance()]))
    # White noise that is added to M covers the error of its products.
    jitter = field.round_off() * trace + 1e-300
    trend = math.sqrt(process.vague) * process.field_trend.T * roots

    def product(directions: Floats) -> Floats:
        return field.times(directions * roots) * roots + jitter * directions

    # If every direction has about the largest variance, a few modes would not tighten the bound.
    flat_spectrum = field.largest * team.max(weights.max(initial=0)) * goal_size <= 1.1 * trace
    width = 0 if flat_spectrum and goal_size > count else _width(process, int(goal_size), count)
    directions = _directions(field, roots, trend, width, product)
    images = product(directions) if len(directions) else directions
    inner = team.sum(directions @ images.T)
    whiten = team.on_root(lambda: whitener((inner + inner.T) / 2)[0])
    factor = np.vstack([whiten @ images, trend])
    outside = factor - team.sum(factor @ directions.T) @ directions
    gram, outside_gram = team.sum(factor @ factor.T), team.sum(outside @ outside.T)
    found = len(directions)
    remainder = 0.0
    if found < goal_size:
        remainder = _remainder(field, weights, (trace, jitter, goal_size), gram[:found, :found])
        if _can_verify(field, int(goal_size), found):
            remainder = _verified_remainder(field, roots, factor[:found], jitter, remainder)
    variances, rotation, rest = team.on_root(
        lambda: _bound_modes(gram, outside_gram, remainder, count)
    )

    coefficients = rotation[:, :found] @ whiten
    if process.cross is field and not team.any((weights != 1).any()):
        covariances = coefficients @ images - jitter * coefficients @ directions
    else:
        covariances = process.cross.times(coefficients @ directions * roots) if found else None
    loadings = math.sqrt(process.vague) * process.site_trend @ rotation[:, found:].T
    if covariances is not None:
        loadings += covariances.T.reshape(loadings.shape)
    return Modes(variances, process.noise.scaled_rows(loadings), rest)


def orthonormal(team: Team, rows: Floats) -> Floats:
    """Return orthonormal rows that span `rows`, (some, local), up to round-off."""
    for _ in range(5):
        gram = team.sum(rows @ rows.T)
        if team.broadcast(np.abs(gram - np.eye(len(gram))).max(initial=0) < ROUND_OFF):
            break
        rows = team.on_root(lambda gram=gram: whitener(gram)[0]) @ rows  # type: ignore[misc]
    return rows


def _width(process: Process, goal_size: int, count: int) -> int:
    """Return the subspace's dimension, which exceeds `count` so that the remainder is small."""
    field, cross = process.field, process.cross
    width = count + count // 2 + 20
    width = goal_size if 3 * width >= 2 * goal_size else width

    allowed = MAX_WORK_WHEN_STOPPING if stop_requested(process.team) else MAX_WORK

    def affordable(some: int) -> bool:
        work = (PASSES + 1) * field.times_cost(some) + cross.times_cost(min(some, count))
        numbers = some * max(field.size, cross.count * cross.depth)
        return work + 24.0 * field.size * some**2 <= allowed and numbers <= MAX_NUMBERS

    while width and not affordable(width):
        width = width * 7 // 8
    # With far fewer directions than `count`, the remainder is too large for a useful bound.
    return width if width == goal_size or 4 * width >= count else 0


def _directions(
    field: CovarianceOperator,
    roots: Floats,
    trend: Floats,
    width: int,
    product: Callable[[Floats], Floats],
) -> Floats:
    """Return `width` orthonormal directions that span `trend` and about M's leading eigenspace."""
    team, goal_size = field.team, np.flatnonzero(roots)
    if width == team.sum(len(goal_size)):
        units = np.zeros((width, len(roots)))
        units[team.sum_before(len(goal_size)) + np.arange(len(goal_size)), goal_size] = 1
        return units
    if width <= len(trend):
        return np.zeros((0, len(roots)))
    sizes, axes = team.broadcast(np.linalg.eigh(team.sum(trend @ trend.T)))
    fixed = orthonormal(team, axes[:, sizes > 1e-12 * sizes.max(initial=0)].T @ trend)
    directions = normal_rows(field.unknowns, width - len(fixed), 0).T * (roots > 0)
    for _ in range(PASSES):
        directions = orthonormal(team, np.vstack([fixed, product(directions)]))[len(fixed) :]
    return orthonormal(team, np.vstack([fixed, directions]))


def _remainder(
    field: CovarianceOperator, weights: Floats, sizes: tuple[float, float, float], gram: Floats
) -> float:
    """Bound ‖E‖, given M's trace, its jitter and its size, and the Gram matrix of L."""
    team, (trace, jitter, goal_size) = field.team, sizes
    bounds = [field.largest * team.max(weights.max(initial=0)) + jitter]
    if not field.estimated:
        bounds.append(trace + jitter * (goal_size + 10) - np.trace(gram))
    if field.squared_diagonal_cost() <= (
        MAX_WORK_WHEN_STOPPING if stop_requested(team) else MAX_WORK / 3
    ):
        own = np.diagonal(field.squared_diagonal(weights), axis1=1, axis2=2).ravel()
        square = team.sum(own @ weights) + jitter * (2 * trace + jitter * goal_size)
        bounds.append(math.sqrt(max(square - np.vdot(gram, gram), 0.0) + 10 * jitter * square**0.5))
    return team.broadcast(max(float(min(bounds)), 0.0))


def _can_verify(field: CovarianceOperator, goal_size: int, found: int) -> bool:
    """Tell whether factoring E costs no more than finding the directions did."""
    explicit = field.entry_cost is not None and field.depth == 1 and not field.estimated
    cholesky_cost = goal_size**3 / 3
    iteration_cost = 24.0 * field.size * found**2
    return explicit and goal_size <= MAX_VERIFIED and cholesky_cost <= iteration_cost


def _verified_remainder(
    field: CovarianceOperator, roots: Floats, factor: Floats, jitter: float, bound: float
) -> float:
    """Tighten a `bound` on ‖E‖. An estimate ρ holds if ρ·I − E has a Cholesky factor."""
    team, own = field.team, np.flatnonzero(roots)
    scales, rows = team.join(roots[own]), team.join(factor.T[own])
    matrix = field.block(team.join(own + field.unknowns.start))

    def verify() -> float:
        # LAPACK's order. Only the upper triangle of −E is formed, without the jitter.
        negative = np.array(matrix.T, order="F")
        negative *= scales[:, None]
        negative *= scales
        margin = 2 * jitter + ROUND_OFF * float(np.trace(negative))
        negative = blas.dsyrk(1.0, rows, -1.0, negative, overwrite_c=True)
        vector, estimate = normal_rows(range(len(rows)), 1, 1)[:, 0], 0.0
        for _ in range(POWER_STEPS):
            vector = blas.dsymv(1 / (np.linalg.norm(vector) + 1e-300), negative, vector)
            estimate = SAFETY * float(np.linalg.norm(vector)) + margin
        negative[np.diag_indices_from(negative)] += estimate
        failed = lapack.dpotrf(negative, overwrite_a=True, clean=False)[1]
        return bound if failed else min(bound, estimate + margin)

    return team.on_root(verify)


def _bound_modes(
    gram: Floats, outside_gram: Floats, remainder: float, count: int
) -> tuple[Floats, Floats, float]:
    """Return the variances, each mode as a row of weights on the rows of L, and the rest."""
    # The bounds add about a seventh of the modes' number times the rest to the leading variances.
    leading = np.linalg.eigh(gram)[1][:, ::-1][:, : max(count // 3, 1)]
    excess = float(np.vdot(leading, outside_gram @ leading))
    c = float(np.clip(math.sqrt((count / 7 + 1) * remainder / max(excess, 1e-300)), 1e-3, 20))
    c = c if len(gram) else 1e12
    values, vectors = np.linalg.eigh(gram + c * outside_gram)
    values = np.maximum(values[::-1], 0) + ROUND_OFF * values.max(initial=0)
    rest = max(float(values[count:].max(initial=0)), (1 + 1 / c) * remainder)
    return values[:count], vectors[:, ::-1][:, :count].T, rest
