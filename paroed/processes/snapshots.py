"""The Gaussian process of snapshots: their sample covariance, shrunk towards its diagonal."""

import math

import numpy as np

from paroed import checks
from paroed.arrays import Floats, blocks
from paroed.errors import InputError
from paroed.models import Snapshots
from paroed.operators.decompositions import semidefinite_root
from paroed.operators.low_rank import LowRankPlusDiagonal
from paroed.parallel import Team, memory
from paroed.problem import Problem
from paroed.processes.noise import ReadingNoise
from paroed.processes.process import Process


def snapshots_process(problem: Problem, model: Snapshots, team: Team) -> Process:
    """Return the process whose covariance is (1 − ρ)·C + ρ·diag C."""
    if problem.prior is not None:
        raise InputError("snapshots bring their own prior; leave `prior` out")
    noise = ReadingNoise(problem, team, model.depth)
    plain = noise.least if checks.is_number(problem.noise) else None
    history, mean, usable, warnings = model.anomalies(team, plain)
    count, sites = history.shape[1], len(usable)
    memory.require(team, 40.0 * min(count, model.unknowns) ** 2, f"the covariance of {model.name}")
    squares = np.einsum("ij,ij->i", history, history)
    if not team.any(squares.any()):
        raise InputError("the snapshots do not vary, so there is nothing for sensors to learn")
    root = history if count <= model.unknowns else _square_root(team, history, model.unknowns)
    share = model.shrinkage
    share = _ledoit_wolf(team, history, root, squares) if isinstance(share, str) else float(share)
    root *= math.sqrt((1 - share) / (count - 1))
    rows = root.reshape(sites, model.depth, root.shape[1])
    field = LowRankPlusDiagonal(team, model.site_count, rows, share * squares / (count - 1))
    return Process(
        field,
        field,
        field,
        noise,
        closed=True,
        site_trend=np.zeros((sites, model.depth, 0)),
        field_trend=np.zeros((len(mean), 0)),
        site_mean=np.nan_to_num(mean).reshape(sites, model.depth),
        field_mean=mean,
        usable=usable,
        fit={"shrinkage": share} if model.shrinkage else None,
        warnings=warnings,
    )


def _square_root(team: Team, history: Floats, size: int) -> Floats:
    """Return this rank's rows of a root of history·historyᵀ with at most `size` columns."""
    own = np.zeros((len(history), size))
    for part in blocks(history.shape[1], size, least=size):
        own += history[:, part] @ team.join(history[:, part]).T
    whole, first = team.join(own), team.sum_before(len(own))
    root = team.on_root(lambda: semidefinite_root(whole))[first : first + len(own)]
    return np.ascontiguousarray(root * history.any(axis=1, keepdims=True))


def _ledoit_wolf(team: Team, history: Floats, root: Floats, squares: Floats) -> float:
    """Return the Ledoit-Wolf shrinkage ρ for the standardised `history`, (rows, count).

    ρ is the estimated sampling error of the correlation matrix, divided by that matrix's squared
    distance from the identity. See Ledoit and Wolf, "A well-conditioned estimator for
    large-dimensional covariance matrices", J. Multivariate Anal. 88 (2004).

    `root` satisfies root·rootᵀ = history·historyᵀ, and `squares` is the diagonal of that matrix.
    """
    scales = np.divide(1, squares, where=squares > 0, out=np.zeros(len(squares)))
    inner = team.sum((root.T * scales) @ root)
    lengths = team.sum(np.einsum("ij,ij,i->j", history, history, scales))
    norm, varied = float(np.vdot(inner, inner)), team.sum(np.count_nonzero(squares))
    error, distance = lengths @ lengths - norm / len(lengths), norm - varied
    return team.broadcast(1.0 if error >= distance else max(float(error / distance), 0.0))
