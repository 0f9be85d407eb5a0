"""An estimate of how far round-off in F can move a certified gap.

With very precise readings, the gap is relative to a tiny objective. Round-off in a row then acts as
a weak reading of otherwise unobserved directions, and its effect can exceed the gap.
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
"""If the total information is below this, round-off moves no gap by as much as 1e-7."""


def gap_round_off(
    axes: PrincipalAxes, share: float, kind: CriterionKind, goal: tuple[Floats, Floats] | None
) -> float:
    """Estimate the relative change in the sites' scores when F is perturbed by round-off.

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
    scores_root = root[: len(information)] * np.sqrt(information)[:, None]
    perturbation = LAST_BIT * norms[:, None] * (basis @ root)
    if (scale := np.vdot(scores_root, scores_root)) == 0:
        return 0.0
    return float(
        (2 * np.linalg.norm(perturbation @ scores_root.T) + np.vdot(perturbation, perturbation))
        / scale
    )
