"""Whether the last bits of F decide a certificate.

With very precise readings, a gap is relative to a tiny scale. Round-off in a row then counts as a
weak reading of directions that are otherwise unseen, and can outweigh it.
"""

import math

import numpy as np

from paroed.arrays import Floats
from paroed.criteria import CriterionKind
from paroed.formulation.rows.flat_axes import FlatAxes
from paroed.formulation.rows.principal_axes import PrincipalAxes

LAST_BIT = 1e-15
"""The relative error of an entry of F after the few roundings that whitening takes."""

HARMLESS = 1e7
"""With less information than this in all, round-off moves no gap by 1e-7."""


def gap_round_off(
    axes: PrincipalAxes, share: float, kind: CriterionKind, goal: tuple[Floats, Floats] | None
) -> float:
    """Estimate how far the sites' scores move, against the scale, when F's last bits do.

    The design gives every site the weight `share`. `goal` is B, (goals, old rank), and C; None
    for the log-determinant of all unknowns.
    """
    information, basis = share * axes.strengths, np.hstack([axes.kept, axes.dropped])
    if isinstance(axes, FlatAxes):
        variances, norms = np.ones(len(information)), math.sqrt(share) * axes.norms
    else:
        variances, norms = 1 / (1 + information), np.sqrt(np.square(axes.kept) @ information)
    if np.square(norms) @ np.square(basis).sum(axis=1) < HARMLESS:
        return 0.0
    # A site's score is the square norm of its row times `root`, in the kept and dropped axes.
    deviations = np.sqrt(np.append(variances, np.ones(axes.dropped.shape[1])))
    root = np.diag(deviations)
    if goal is not None:
        root = deviations[:, None] * kind.gradient_root(goal[0] @ basis * deviations, goal[1]).T
    scored = root[: len(information)] * np.sqrt(information)[:, None]
    shaken = LAST_BIT * norms[:, None] * (basis @ root)
    if (scale := np.vdot(scored, scored)) == 0:
        return 0.0
    return float((2 * np.linalg.norm(shaken @ scored.T) + np.vdot(shaken, shaken)) / scale)
