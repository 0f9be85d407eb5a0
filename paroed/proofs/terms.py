"""The loss and the constraints of a pool of rows, as the plain arrays that compiled code reads."""

from typing import NamedTuple

import numpy as np

from paroed.arrays import Bools, Floats, Ints, upper_factor
from paroed.constraints.candidates import Candidates
from paroed.criteria.gains import TRACE
from paroed.formulation.moves.row_pool import PoolRows, RowPool

RIDGE = 1e-11
"""Without a prior, this share of the information keeps M definite. It can only lower a bound."""


class Terms(NamedTuple):
    """The loss as a function of the weights w: the largest over groups of offset + Σ factor·value.

    With M = base + Σ w·rowsᵀ·rows, a term's value is tr(goalᵀ·M⁻¹·goal) or −log det M.

    Attributes:
        rows: Each site's rows, (terms, sites, depth, rank).
        bases: The information matrix with no open site, (terms, rank, rank).
        goals: The goal of each trace, (terms, rank, rank).
        traces: Whether each term is a trace and not a determinant, (terms,).
        factors: Each term's signed weight, (terms,).
        groups: Each term's group, (terms,). A worst case has a group for each scenario, and a mean
            has a single group.
        offsets: Each group's constant, (groups,).
        softness: The maximum over groups is smoothed over differences of about this size.
    """

    rows: Floats
    bases: Floats
    goals: Floats
    traces: Bools
    factors: Floats
    groups: Ints
    offsets: Floats
    softness: float


class Rules(NamedTuple):
    """The constraints: `columns`·w ≤ `bounds`, and sensors at different `points` keep `spacing`.

    `costs` is the budget's row with its zeros made slightly positive. `penalty` is the penalty
    parameter of the augmented Lagrangian.
    """

    columns: Floats
    bounds: Floats
    costs: Floats
    points: Floats
    spacing: float
    penalty: float


def terms_of(pool: RowPool, weights: Floats, softness: float) -> Terms:
    """Return the loss of all scenarios, in coordinates that suit the sites' relaxed `weights`."""
    aggregate = pool.aggregate
    found = [_scenario_terms(part, weights) for part in pool.parts]
    terms = [(at, *term) for at, (own, _) in enumerate(found) for term in own]
    scenarios, signs, rows, bases, goals = zip(*terms, strict=True)
    depth, rank = (max(one.shape[axis] for one in rows) for axis in (1, 2))
    offsets = aggregate.terms([offset for _, offset in found])
    return Terms(
        np.array([_pad_to(one, (len(one), depth, rank)) for one in rows]),
        np.array([_pad_to(one - np.eye(len(one)), (rank, rank)) for one in bases]) + np.eye(rank),
        np.array([_pad_to(np.zeros((0, 0)) if b is None else b, (rank, rank)) for b in goals]),
        np.array([one is not None for one in goals]),
        aggregate.weights[list(scenarios)] * signs,
        np.array(scenarios) * aggregate.worst,
        offsets if aggregate.worst else offsets.sum(keepdims=True),
        softness,
    )


def rules_of(sites: Candidates, binding: Bools, penalty: float) -> Rules:
    """Return the spacing and the `binding` rows, with one more site for the unspent budget."""
    unit = float(sites.columns[0].max(initial=0.0)) or 1.0
    columns = np.pad(sites.columns[binding], [(0, 0), (0, 1)])
    return Rules(
        np.ascontiguousarray(columns),
        sites.bounds[binding],
        np.append(np.maximum(sites.columns[0], 1e-9 * unit), unit),
        np.zeros((0, 0)) if sites.points is None else np.array(sites.points, float, order="C"),
        float(sites.spacing),
        penalty,
    )


_Term = tuple[float, Floats, Floats, Floats | None]


def _scenario_terms(part: PoolRows, weights: Floats) -> tuple[list[_Term], float]:
    """Return one scenario's terms (sign, rows, base, goal), and its loss less their values.

    The coordinates make M the identity at the `weights`, so that good layouts are well conditioned.
    A determinant with a goal is log det ZᵀMZ − log det M, where Z spans what the goal leaves open.
    """
    criterion, rank = part.criterion, part.rows.shape[2]
    unit, weights = np.eye(rank), weights + 1e-3 * weights.mean() + 1e-9
    known = unit * criterion.prior if criterion.prior_root is None else criterion.prior_root
    fixed = np.vstack([part.root, known])
    weighted = (part.rows[:-1] * np.sqrt(weights)[:, None, None]).reshape(-1, rank)
    upper = upper_factor(np.vstack([fixed, weighted]))
    change = np.linalg.inv(upper)
    error = 1e-15 * float(np.linalg.norm(np.linalg.norm(upper, axis=0)[:, None] * change))
    rows, fixed = part.rows @ change, fixed @ change
    ridge = 0.0 if criterion.prior else RIDGE
    base = fixed.T @ fixed + ridge * unit
    goal = criterion.judged_root(change)
    goal = upper_factor(goal.T).T if goal.shape[1] > rank else goal
    loss = float(criterion.loss_of_rows(np.vstack([part.root, weighted])))
    if criterion.algebra is TRACE:
        return [(1.0, rows, base, goal)], loss - (1 + error) * float(np.vdot(goal, goal))
    nuisance_term = (-1.0, rows @ goal, np.eye(goal.shape[1]) + goal.T @ (base - unit) @ goal, None)
    terms: list[_Term] = [(1.0, rows, base, None)]
    if goal.size:
        terms.append(nuisance_term)
    return terms, loss - error * rank


def _pad_to(values: Floats, shape: tuple[int, ...]) -> Floats:
    return np.pad(values, [(0, new - old) for new, old in zip(shape, values.shape, strict=True)])
