"""Conversion of a problem on rows to covariances of the readings."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from paroed.arrays import Floats, Ints, upper_factor
from paroed.criteria.gains import TRACE
from paroed.errors import InputError
from paroed.factors import Factor, RowFactor
from paroed.formulation.covariances.base import Modes, ReadingCovariance
from paroed.formulation.covariances.variances import minimax_covariance, row_variances
from paroed.formulation.rows.whitened import WhitenedProblem
from paroed.operators.base import MAX_STORED, CovarianceOperator
from paroed.operators.composite import Sum
from paroed.operators.decompositions import whitener
from paroed.operators.diagonal import BlockDiagonal
from paroed.operators.indexing import flat
from paroed.operators.low_rank import Gram
from paroed.parallel.qr import tall_qr
from paroed.processes.noise import ReadingNoise
from paroed.solution import Evaluation

VAGUE = 1e4
"""The variance that replaces a flat prior, relative to that left by equal weights on all sites."""


def covariance_of_factor(whitened: WhitenedProblem) -> ReadingCovariance:
    """Return the criterion of a `whitened` problem as covariances, with its own objective."""
    return factor_covariance(whitened, whitened.factor, None)


def factor_covariance(
    whitened: WhitenedProblem, factor: Factor, noise: ReadingNoise | None
) -> ReadingCovariance:
    """Return the criterion of a `whitened` problem as covariances of the rows of `factor`.

    `factor` must be in the problem's coordinates. `noise` may be correlated, and None means white.
    """
    criterion, team, count = whitened.criterion, whitened.team, whitened.constraints.total
    kind = whitened.kind
    if not kind.has_covariance_form:
        raise InputError(f"criterion {kind.name} cannot be computed from covariances alone")
    prior_root, white_factor, start = np.eye(factor.rank), factor, whitened.prior_loss
    if start is None:
        stand_in = np.eye(factor.rank) / math.sqrt(VAGUE)
        precision = criterion.prior_precision(factor.rank) + stand_in**2
        prior_root = team.on_root(lambda: np.ascontiguousarray(whitener(precision)[0].T))
        white_factor, start = (
            factor.transformed(prior_root),
            float(criterion.loss_of_rows(stand_in)),
        )
    signal = Gram(white_factor, count)
    plain = signal if criterion.prior else Gram(factor, count)
    errors = BlockDiagonal(team, count, np.eye(factor.depth)) if noise is None else noise.matrix
    judged: CovarianceOperator = errors
    goal = None
    if kind.algebra is TRACE:
        root = criterion.judged_root(prior_root)
        judged, goal = Gram(white_factor.transformed(root), count), root.T
    elif (
        not kind.minimax
        and (root := team.on_root(lambda: criterion.judged_root(prior_root))).shape[1]
    ):
        judged = Sum(Gram(white_factor.transformed(root), count), errors)

    def white_rows(sites: Ints) -> Floats:
        rows = plain.picked(sites)
        if noise is not None:
            rows = whitener(errors.block(sites))[0] @ rows
        return upper_factor(rows) if len(rows) > factor.rank else rows

    def evaluate(sites: Ints) -> Evaluation:
        rows = white_rows(sites)
        well_conditioned = whitened.well_conditioned and noise is None
        loss = criterion.loss(rows.T @ rows) if well_conditioned else criterion.loss_of_rows(rows)
        return whitened.evaluation(team.broadcast(float(loss)))

    if kind.minimax:
        weighted = partial(factor_covariance, factor=factor, noise=noise)
        variances = row_variances(whitened, prior_root, signal.picked, white_rows, weighted)
        return minimax_covariance(kind, variances, evaluate)
    return ReadingCovariance(
        team,
        kind,
        factor.depth,
        Sum(signal, errors),
        judged,
        white=1.0 if noise is None else noise.white,
        plain=judged is errors and (noise is None or noise.plain),
        start=criterion.offset + team.broadcast(start),
        proper=criterion.prior,
        known=True,
        evaluate=evaluate,
        modes=_modes(signal, goal),
        approximation=whitened.approximation,
        warnings=[*whitened.warnings, *(noise.warnings if noise else ())],
    )


def fewest_readings(factor: Factor) -> Factor:
    """Mix every site's rows in the same way, and leave out the mixtures that are 0 at all sites.

    Noise that is correlated between sites keeps its form under that, as it would not if each site
    were compressed alone.
    """
    team, depth, rank = factor.team, factor.depth, factor.rank
    if depth == 1 or team.sum(factor.count) * depth * rank > MAX_STORED:
        return factor
    rows = factor.rows(np.arange(factor.count)) if factor.count else np.zeros((0, depth, rank))
    triangle = tall_qr(team, [flat(rows.mT)], depth)
    _, sizes, mixtures = team.on_root(lambda: np.linalg.svd(triangle, full_matrices=False))
    # A dropped mixture's information is its singular value squared, which is only round-off.
    kept = max(np.count_nonzero(sizes > max(1e-8 * min(sizes[0], 1), 1e-15 * sizes[0])), 1)
    return RowFactor(team, mixtures[:kept] @ rows)


def _modes(signal: Gram, goal: Floats | None) -> Callable[[int], Modes]:
    """Return the exact modes of a `goal`, (any, rank), on the unknowns of `signal`."""
    factor = signal.factor

    def modes(count: int) -> Modes:
        if goal is None:
            raise InputError("only criterion A has modes")
        _, sizes, axes = factor.team.on_root(lambda: np.linalg.svd(goal, full_matrices=False))
        count = min(count, len(sizes), int(MAX_STORED // (signal.count * factor.depth)))
        variances = sizes**2 + 1e-14 * sizes[0] ** 2
        loadings = signal.images(axes[:count]).T.reshape(factor.count, factor.depth, count)
        return Modes(variances[:count], loadings, float(variances[count:].max(initial=0.0)))

    return modes
