"""The compiled depth-first search over limits on the weights. `limits.py` describes its nodes.

A node's relaxation is solved by moving weight between pairs of sites, with rank-one updates. The
regions and the worst scenario enter through an augmented Lagrangian. Any weights and multipliers
give a valid bound, and each bound is computed afresh, so it stays valid if steps go wrong.
"""

import math

import numpy as np

from paroed.arrays import Floats
from paroed.compiled import compiled
from paroed.proofs.terms import Rules, Terms

CHECK_INTERVAL = 4
"""Steps between two evaluations of the bound, which also update the multipliers."""

MAX_STEPS = 400
"""After this many steps a node branches, however far its relaxation is from solved."""

BRANCH_TOLERANCE = 0.7
"""A node branches once its relaxation is known to within this share of its gap."""

REPORT_TOLERANCE = 0.03
"""A node that stays open is solved to within this share of its gap, since its bound is reported."""

MAX_START_CONDITION = 1e6
"""Starting weights are blended with uniform ones if their condition number exceeds this."""

ROUND_OFF = 2e-15
"""The relative error of a term, for each unit of that condition number."""


@compiled
def _evaluate(terms: Terms, rows: Floats, weights: Floats, state: tuple[Floats, ...]) -> float:
    """Recompute `state` from the weights, and return an estimate of the largest condition number.

    `state` holds, for each term: M⁻¹ and, for a trace, M⁻¹·goals·goalsᵀ·M⁻¹; the sites' scores,
    which are minus the gradient; the value; and its round-off error. Two work arrays follow.
    """
    inverses, scores, values, errors, scratch, images = state
    count, depth, rank, size = rows.shape
    lower, root, spread, worst = scratch[0], scratch[1], scratch[2], 0.0
    for t in range(count):
        for a in range(rank):
            for b in range(a + 1):
                lower[a, b] = terms.bases[t, a, b]
        for i in range(size):
            scores[t, i] = 0.0
            for q in range(depth if weights[i] > 0 else 0):
                for a in range(rank):
                    scaled = weights[i] * rows[t, q, a, i]
                    for b in range(a + 1):
                        lower[a, b] += scaled * rows[t, q, b, i]
        value, largest, inverse_trace = 0.0, 1.0, 0.0
        for a in range(rank):  # row a of the Cholesky factor, and of its inverse `root`
            largest = max(largest, lower[a, a])
            for b in range(a + 1):
                rest = lower[a, b]
                for c in range(b):
                    rest -= lower[a, c] * lower[b, c]
                lower[a, b] = rest * root[b, b] if b < a else math.sqrt(max(rest, 1e-30))
            value -= 2 * math.log(lower[a, a])
            for b in range(rank):
                rest = 1.0 if a == b else 0.0
                for c in range(b, a):
                    rest -= lower[a, c] * root[c, b]
                root[a, b] = rest / lower[a, a]
                inverse_trace += root[a, b] ** 2
        _multiply(root, root, inverses[0, t])
        if terms.traces[t]:
            _multiply(terms.goals[t], inverses[0, t], spread)
            _multiply(spread, spread, inverses[1, t])
            value = 0.0
            for a in range(rank):
                for b in range(rank):
                    value += spread[a, b] * terms.goals[t, b, a]
        for q in range(depth):
            for a in range(rank):
                _project(spread[a] if terms.traces[t] else root[a], rows[t, q], images[0])
                for i in range(size):
                    scores[t, i] += images[0, i] ** 2
        values[t], worst = value, max(worst, largest * inverse_trace)
        errors[t] = ROUND_OFF * largest * inverse_trace * (value if terms.traces[t] else rank)
    return worst


@compiled
def _project(vector: Floats, matrix: Floats, out: Floats) -> None:
    """Write `vector`·`matrix` to the start of `out`."""
    for i in range(matrix.shape[1]):
        out[i] = 0.0
    for a in range(len(matrix)):
        entry = vector[a]
        for i in range(matrix.shape[1] if entry != 0 else 0):
            out[i] += entry * matrix[a, i]


@compiled
def _multiply(left: Floats, right: Floats, out: Floats) -> None:
    """Write `left`ᵀ·`right` to `out`, all square."""
    for a in range(len(out)):
        for b in range(len(out)):
            out[a, b] = 0.0
        for c in range(len(out)):
            for b in range(len(out)):
                out[a, b] += left[c, a] * right[c, b]


@compiled
def _rank_one_update(
    trace: bool, t: int, own: Floats, amount: float, rows: Floats, state: tuple[Floats, ...]
) -> None:
    """Update term `t` for an `amount` of weight on the row `own`, by Sherman and Morrison."""
    inverses, scores, values, _, _, images = state
    _, depth, rank, size = rows.shape
    x, y, u, v, k1, k2 = images[0], images[1], images[2], images[3], 0.0, 0.0
    _project(own, inverses[0, t], u)
    if trace:
        _project(own, inverses[1, t], v)
    for a in range(rank):
        k1, k2 = k1 + u[a] * own[a], k2 + v[a] * own[a]
    c = amount / (1 + amount * k1)
    values[t] -= c * k2 if trace else math.log1p(amount * k1)
    for a in range(rank):
        v[a] = c * (v[a] - c * k2 / 2 * u[a]) if trace else 0.0
        for b in range(rank):
            inverses[0, t, a, b] -= c * u[a] * u[b]
    for a in range(rank if trace else 0):
        for b in range(rank):
            inverses[1, t, a, b] -= u[a] * v[b] + v[a] * u[b]
    for q in range(depth):
        _project(u, rows[t, q], x)
        if trace:
            _project(v, rows[t, q], y)
        for i in range(size):
            scores[t, i] -= x[i] * (2 * y[i] if trace else c * x[i])


@compiled
def _pair_curvature(
    trace: bool, t: int, first: Floats, second: Floats, state: tuple[Floats, ...]
) -> tuple[float, float]:
    """Return term `t`'s second derivative in two sites' weights, and their rows' Σ a·M⁻¹·bᵀ."""
    inverses, images, curvature, leverage = state[0], state[5], 0.0, 0.0
    for p in range(len(first)):
        _project(first[p], inverses[0, t], images[2])
        if trace:
            _project(first[p], inverses[1, t], images[3])
        for q in range(len(second)):
            k1 = k2 = 0.0
            for a in range(second.shape[1]):
                k1, k2 = k1 + images[2, a] * second[q, a], k2 + images[3, a] * second[q, a]
            curvature += 2 * k1 * k2 if trace else k1 * k1
            leverage += k1 if p == q else 0.0
    return curvature, leverage


@compiled
def _budget_multiplier(
    gains: Floats, costs: Floats, low: Floats, high: Floats, spare: float
) -> float:
    """Return the budget's Lagrange multiplier, by solving the fractional knapsack problem.

    It is the ratio of gain to cost of the site at which the `spare` budget runs out.
    """
    below, above = 0.0, math.inf
    for i in range(len(gains)):
        ratio = gains[i] / costs[i]
        if high[i] > low[i] and below < ratio and ratio < above:
            spent = 0.0
            for j in range(len(gains)):
                spent += costs[j] * (high[j] - low[j]) * (gains[j] >= ratio * costs[j] or i == j)
            below, above = (ratio, above) if spent >= spare else (below, ratio)
    return below


@compiled
def _propagate(rules: Rules, low: Floats, high: Floats) -> bool:
    """Tighten the limits by the spacing and by each row. Return False if no layout is left."""
    size, changed = len(low) - 1, True
    while changed:
        changed = False
        for i in range(size if rules.spacing else 0):
            for j in range(size if low[i] > 0 else 0):
                square = 0.0
                for a in range(rules.points.shape[1]):
                    square += (rules.points[i, a] - rules.points[j, a]) ** 2
                if square < rules.spacing**2 and i != j:
                    if low[j] > 0:
                        return False
                    high[j] = 0.0
        for row in range(len(rules.bounds)):
            entries, slack = rules.columns[row], rules.bounds[row]
            for i in range(size):
                slack -= entries[i] * (low[i] if entries[i] > 0 else high[i])
            if slack < 0:
                return False
            for i in range(size):
                if abs(entries[i]) * (high[i] - low[i]) > slack:
                    room = np.floor(slack / abs(entries[i]))
                    changed |= room < high[i] - low[i]
                    if entries[i] > 0:
                        high[i] = low[i] + room
                    else:
                        low[i] = high[i] - room
    return True


@compiled
def _relax(
    terms: Terms, rules: Rules, node: Floats, cutoff: float, tolerance: float, reduced: Floats
) -> tuple[float, float]:
    """Solve the relaxation of `node` in place. Return its lower bound, and the work spent.

    Each step moves weight from the site with the least gain for its cost to the site with the most.
    The steps end once the bound exceeds `cutoff`, or is known to within `tolerance` times its
    distance from `cutoff`. The sites' reduced scores are written to `reduced`: each unit of weight
    that goes against a score's sign raises the bound by the score's magnitude.
    """
    count, total, depth, rank = terms.rows.shape
    groups, regions = len(terms.offsets), len(rules.bounds) - 1
    duals, sites, size = node[1 + 3 * total :], np.empty(total, np.int64), 0
    for i in range(total):
        if node[1 + total + i] > 0:
            sites[size], size = i, size + 1
    rows, table = np.empty((count, depth, rank, size)), np.empty((5 + regions, size))
    low, high, weights, costs, gains = table[0], table[1], table[2], table[3], table[4]
    spare, used, room = rules.bounds[0], 0.0, 1e-300
    for i in range(size):
        site = sites[i]
        low[i], high[i], costs[i] = node[1 + site], node[1 + total + site], rules.costs[site]
        weights[i] = min(max(node[1 + 2 * total + site], low[i]), high[i]) * (i < size - 1)
        spare, used = spare - costs[i] * low[i], used + costs[i] * (weights[i] - low[i])
        room += costs[i] * (high[i] - low[i]) * (i < size - 1)
        for row in range(regions):
            table[5 + row, i] = rules.columns[1 + row, site]
        for t in range(count):
            for q in range(depth):
                for a in range(rank):
                    rows[t, q, a, i] = terms.rows[t, site, q, a]
    spare, small = max(spare, 0.0), np.empty((5, count + groups + regions))
    values, errors, levels, mix, slopes = small[0], small[1], small[2], small[3], small[4]
    scores, images = np.empty((count, size)), np.empty((4, max(size, rank)))
    inverses, scratch = np.empty((2, count, rank, rank)), np.empty((3, rank, rank))
    state, passes = (inverses, scores, values, errors, scratch, images), 0.0
    for blend in (0.0, 0.1):  # a little weight on every site cures a singular start
        kept, even = (1 - blend) * min(spare / (used + 1e-300), 1.0), blend * min(spare / room, 1.0)
        used = 0.0
        for i in range(size - 1):
            weights[i] = low[i] + kept * (weights[i] - low[i]) + even * (high[i] - low[i])
            used += costs[i] * (weights[i] - low[i])
        weights[size - 1], passes = max(spare - used, 0.0) / costs[size - 1], passes + rank / 2
        if _evaluate(terms, rows, weights, state) < MAX_START_CONDITION:
            break
    step, fresh, last, bound, price = 0, True, False, -math.inf, 0.0
    while True:
        # The multipliers `mix` of the scenarios and the regions, and the Lagrangian's gradient.
        top, norm, value = -math.inf, 0.0, 0.0
        for g in range(groups):
            levels[g] = terms.offsets[g]
        for t in range(count):
            levels[terms.groups[t]] += terms.factors[t] * values[t]
        for g in range(groups):
            top = max(top, levels[g])
        for g in range(groups):
            mix[g] = (duals[g] + 1e-4) * math.exp((levels[g] - top) / terms.softness)
            norm += mix[g]
        for g in range(groups):
            mix[g] /= norm
            value += mix[g] * levels[g]
        for t in range(count):
            slopes[t] = mix[terms.groups[t]] * terms.factors[t]
        _project(slopes, scores, gains)
        for row in range(regions):
            excess = -rules.bounds[1 + row]
            for i in range(size):
                excess += table[5 + row, i] * weights[i]
            charge = mix[groups + row] = max(duals[groups + row] + rules.penalty * excess, 0.0)
            value, top = value + charge * excess, top + charge * abs(excess)
            for i in range(size):
                gains[i] -= charge * table[5 + row, i]
        if last or step % CHECK_INTERVAL == 0:
            price = _budget_multiplier(gains, costs, low, high, spare)
            bound = value - price * rules.bounds[0]
            for i in range(size - 1):
                net = reduced[sites[i]] = gains[i] - price * rules.columns[0, sites[i]]
                bound += gains[i] * weights[i] - net * (high[i] if net > 0 else low[i])
            for t in range(count):
                bound -= abs(slopes[t]) * errors[t]
            for g in range(groups + regions):
                duals[g] = mix[g]
            last |= not bound <= cutoff or top - bound < tolerance * (cutoff - bound)
            if last and fresh:
                break
        give, take, most, least = -1, -1, -math.inf, math.inf
        for i in range(size):
            ratio = gains[i] / costs[i]
            if ratio > most and weights[i] < high[i]:
                take, most = i, ratio
            if ratio < least and weights[i] > low[i]:
                give, least = i, ratio
        if last or step >= MAX_STEPS or not most - least > 1e-9 * abs(most):
            if not fresh:
                _evaluate(terms, rows, weights, state)
            fresh, last, passes = True, True, passes + rank / 2
            continue
        # A damped Newton step, in units of cost, which keeps every matrix definite.
        up, down, curvature, leverage, mean = 1 / costs[take], 1 / costs[give], 1e-300, 0.0, 0.0
        for g in range(groups):
            levels[g] = 0.0
        for t in range(count):
            trace, one, other = (
                terms.traces[t],
                terms.rows[t, sites[take]],
                terms.rows[t, sites[give]],
            )
            leaving, own = _pair_curvature(trace, t, other, other, state)
            bend = up * up * _pair_curvature(trace, t, one, one, state)[0] + down * down * leaving
            curvature += slopes[t] * (
                bend - 2 * up * down * _pair_curvature(trace, t, one, other, state)[0]
            )
            leverage = max(leverage, down * own)
            slope = up * scores[t, take] - down * scores[t, give]
            levels[terms.groups[t]] += terms.factors[t] * slope
            mean += slopes[t] * slope
        for g in range(groups if groups > 1 else 0):
            curvature += mix[g] * (levels[g] - mean) ** 2 / terms.softness
        for row in range(regions):
            change = up * table[5 + row, take] - down * table[5 + row, give]
            curvature += rules.penalty * change**2 * (change > 0 or mix[groups + row] > 0)
        amount = (most - least) / (abs(curvature) + 1.1 * (most - least) * leverage)
        fill, drain = (high[take] - weights[take]) / up, (weights[give] - low[give]) / down
        amount = min(amount, min(fill, drain))
        weights[take] = high[take] if amount == fill else weights[take] + up * amount
        weights[give] = low[give] if amount == drain else weights[give] - down * amount
        for t in range(count):
            for q in range(2 * depth):
                site, change = (take, up * amount) if q < depth else (give, -down * amount)
                _rank_one_update(
                    terms.traces[t], t, terms.rows[t, sites[site], q % depth], change, rows, state
                )
        step, fresh = step + 1, False
    for i in range(size):
        node[1 + 2 * total + sites[i]] = weights[i]
    return bound, (passes + step) * (size + 4 * rank + 50)


@compiled
def dive(
    terms: Terms,
    rules: Rules,
    stack: Floats,
    height: int,
    cutoff: float,
    work: float,
    most: int,
) -> tuple[int, int, float, bool]:
    """Search depth first from the `height` nodes on the `stack`, for losses up to `cutoff`.

    It ends after `most` nodes or that much `work`, with a full stack, or at a layout that it cannot
    exclude. Returns the height, the nodes, the work, and whether `stack[height]` is such a layout.
    """
    total, nodes, spent = terms.rows.shape[1], 0, 0.0
    reduced = np.empty(total)
    while 0 < height < len(stack) and nodes < most and spent < work:
        height, nodes, spent = height - 1, nodes + 1, spent + total
        node = stack[height]
        low, high, weights = node[1 : 1 + total], node[1 + total :], node[1 + 2 * total :]
        if node[0] > cutoff or not _propagate(rules, low, high):
            continue
        bound, passes = _relax(terms, rules, node, cutoff, BRANCH_TOLERANCE, reduced)
        spent += passes
        if not abs(bound) < math.inf:  # the relaxation failed numerically, so restart from zero
            bound = -math.inf
            for i in range(1 + 2 * total, len(node)):
                node[i] = 0.0
        if bound > cutoff:
            continue
        node[0], site, best, raised = max(node[0], bound), -1, -math.inf, False
        for i in range(total - 1):
            if high[i] > low[i] and abs(reduced[i]) * (high[i] - low[i]) > cutoff - bound:
                room = np.floor((cutoff - bound) / abs(reduced[i]))
                if reduced[i] > 0:
                    low[i] = high[i] - room
                else:
                    high[i] = low[i] + room
                raised = True
            if high[i] > low[i]:  # branch on the largest fraction that is not nearly whole
                part = weights[i] - np.floor(weights[i])
                merit = min(part, 30 * (1 - part)) + 1e-9 * (weights[i] - low[i])
                if site < 0 or merit > best:
                    site, best = i, merit
        if site < 0:
            if not raised:
                return height, nodes, spent, True
            height += 1  # the one layout that is left has yet to be checked
            continue
        split = min(max(np.ceil(weights[site]), low[site] + 1), high[site])
        other, net = stack[height + 1], reduced[site] if bound > -math.inf else 0.0
        for i in range(len(node)):
            other[i] = node[i]
        node[0] = max(node[0], bound + max(net, 0.0) * (high[site] - split + 1))
        other[0] = max(other[0], bound - min(net, 0.0) * (split - low[site]))
        high[site], other[1 + site], height = split - 1, split, height + 2
    for at in range(height):  # a node that branched early has left its children a poor bound
        node, bound = stack[at], math.inf
        if node[0] <= cutoff and _propagate(rules, node[1 : 1 + total], node[1 + total :]):
            bound, passes = _relax(terms, rules, node, cutoff, REPORT_TOLERANCE, reduced)
            bound, spent = bound if abs(bound) < math.inf else -math.inf, spent + passes
        node[0] = max(node[0], bound)
    return height, nodes, spent, False
