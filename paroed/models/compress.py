"""Low-rank approximation of a matrix by an adaptive randomized range finder.

See Halko, Martinsson and Tropp, "Finding structure with randomness", SIAM Review 53 (2011).
"""

import numpy as np

from paroed.arrays import Floats, normal_rows, numbers_of
from paroed.errors import RankTooHigh
from paroed.factors import RowFactor
from paroed.models.base import MAX_RANK, Accuracy, LowRank
from paroed.models.products import Products, unit_rows
from paroed.models.tail import TailForecast
from paroed.parallel import Team, memory
from paroed.parallel.qr import tall_qr

MAX_LOST_SIGNAL = 1e-3
"""The signal variance, relative to the noise, that may be dropped once the rank is `MAX_RANK`."""

BATCH = 48
"""The usual smallest number of random probes by which the basis grows."""

LARGE_BATCH = 256
"""The fewest probes while the error is large, so that a high rank is detected sooner."""


def compress(products: Products, accuracy: Accuracy, tolerance: float) -> LowRank:
    """Return a low-rank form of F with relative error `tolerance`, or F itself if it is narrow."""
    team, unknowns, depth = products.team, products.unknowns, products.depth
    if unknowns <= (MAX_RANK if accuracy.strength == np.inf else products.narrow):
        return LowRank(products.explicit(), unit_rows(unknowns), unknowns, depth)
    basis, error = _find_range(products, accuracy, tolerance)
    rows = products.forward(basis).reshape(len(products.share), depth, basis.shape[1])
    first = team.share(unknowns).start
    return LowRank(RowFactor(team, rows), lambda at: basis[at - first], unknowns, depth, error)


def _find_range(products: Products, accuracy: Accuracy, tolerance: float) -> tuple[Floats, float]:
    """Return an orthonormal basis of F's row space, and the estimated relative error.

    The basis grows by batches of Fᵀ·(Gaussian vectors). The part of each new batch that lies
    outside the basis estimates the error.
    """
    team, rows = products.team, products.rows
    basis: Floats = np.zeros((len(team.share(products.unknowns)), 0))
    full = min(products.sites * products.depth, products.unknowns)
    forecast = TailForecast()
    least = BATCH
    while True:
        rank = basis.shape[1]
        # At the largest rank, a small last batch only estimates the error.
        count = max(min(max(rank // 2, least), min(full, MAX_RANK) - rank + 8), 16)
        needed = 8.0 * (rank + 3 * count) * (2 * len(basis) + len(rows))
        memory.require(team, needed, f"compressing {products.name}")
        probes = products.backward(normal_rows(rows, count, seed=rank))
        square_norm = float(team.sum(np.vdot(probes, probes))) / count
        if square_norm == 0:
            return unit_rows(1)(numbers_of(team.share(products.unknowns))), 0.0
        probes -= basis @ team.sum(basis.T @ probes)
        error = float(np.sqrt(team.sum(np.vdot(probes, probes)) / count / square_norm))
        signal = accuracy.strength * square_norm
        lost = error**2 * max(signal, 1.0) if error else 0.0
        if error <= accuracy.tighten(tolerance, square_norm) or rank >= full:
            return basis, error
        if rank >= MAX_RANK and lost <= MAX_LOST_SIGNAL:
            return basis, error
        if full > MAX_RANK:
            left = forecast.share_left(rank, team.sum(probes.T @ probes), MAX_RANK)
            if team.broadcast(rank >= MAX_RANK or lost * left > 10 * MAX_LOST_SIGNAL):
                raise RankTooHigh(
                    f"{products.name} is not of low rank: its singular values fall too slowly for "
                    f"{MAX_RANK} directions to hold it; use a coarser field or fewer sites"
                )
            least = LARGE_BATCH if rank and error > 0.01 else BATCH
        # A second pass of orthogonalisation removes the round-off of the first.
        for floor in (1e-14 * np.sqrt(square_norm * count), 0.5):
            probes = _orthonormal(team, probes, floor)
            probes -= basis @ team.sum(basis.T @ probes)
        if probes.shape[1] == 0:
            return basis, error
        basis = np.hstack([basis, probes[:, : MAX_RANK - rank]])


def _orthonormal(team: Team, columns: Floats, floor: float) -> Floats:
    if columns.shape[1] == 0:
        return columns
    triangle = tall_qr(team, [columns], columns.shape[1])
    _, sizes, axes = team.on_root(lambda: np.linalg.svd(triangle, full_matrices=False))
    return np.asarray(columns @ (axes[sizes > floor].T / sizes[sizes > floor]))
