"""The diagonal of a sparse matrix's inverse, for about the cost of factoring the matrix."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from paroed.arrays import Ints, numbers_of

MAX_SUBTREE = 96
"""Subtrees of the elimination tree with up to this many columns in all make one panel."""

MAX_CHAIN = 256
"""A chain of up to this many columns, higher in the elimination tree, makes one panel."""


def inverse_diagonal(factors: Any) -> Any:
    """Return the diagonal of M⁻¹ from SuperLU's factors of M = L·D·Lᵀ, by Takahashi's recurrence.

    The columns are grouped into panels, which are processed from last to first. A panel's front is
    the block of M⁻¹ on its own columns and on the rows below them where L has entries. Those rows
    all lie in the front of the parent panel, which is known by then.
    """
    order, edges = _panels(factors.L)
    lower, pivots = factors.L[:, order][order].tocsc(), factors.U.diagonal()[order]
    panels = [slice(*span) for span in pairwise(edges)]
    panel_of = np.repeat(np.arange(len(panels)), np.diff(edges))
    below: list[Any] = [[] for _ in panels]
    first_child: dict[int, int] = {}  # the first child is the last to use its parent's front
    for number, panel in enumerate(panels):
        own = lower.indices[lower.indptr[panel.start] : lower.indptr[panel.stop]]
        rows = np.concatenate([own, *below[number]])
        below[number] = rows = np.unique(rows[rows >= panel.stop])
        if len(rows):
            below[panel_of[rows[0]]].append(rows)
            first_child.setdefault(panel_of[rows[0]], number)

    diagonal = np.empty(len(order), pivots.dtype)
    fronts: dict[int, tuple[Ints, Any]] = {}
    for number, panel in reversed(list(enumerate(panels))):
        rows, width = below[number], panel.stop - panel.start
        numbers, entries = np.append(numbers_of(panel), rows), lower[:, panel].tocoo()
        columns = np.zeros((len(numbers), width), pivots.dtype)
        columns[np.searchsorted(numbers, entries.row), entries.col] = entries.data
        inverse = solve_triangular(columns[:width], np.eye(width), lower=True, check_finite=False)
        known = np.zeros((0, 0))
        if len(rows):
            parent = panel_of[rows[0]]
            parent_rows, front = (
                fronts.pop(parent) if first_child[parent] == number else fronts[parent]
            )
            places = np.searchsorted(parent_rows, rows)
            known = front.take(places, 0).take(places, 1)
        ratios = columns[width:] @ inverse
        side = -(known @ ratios)
        own = (inverse.T / pivots[panel]) @ inverse - ratios.T @ side
        diagonal[order[panel]] = np.diag(own)
        if number in first_child:
            fronts[number] = numbers, np.block([[own, side.T], [side, known]])
    return diagonal[factors.perm_c]


def _panels(lower: Any) -> tuple[Ints, list[int]]:
    """Order the columns of L so that each subtree is one run, and cut them into panels.

    Any cuts give the same answer. These keep the fronts small.
    """
    size, entries = lower.shape[0], lower.tocoo()
    beneath = np.where(entries.row > entries.col, entries.row, size)
    parents = np.minimum.reduceat(beneath, lower.indptr[:-1]).tolist()
    counts, ends, places = [1] * (size + 1), [size] * (size + 1), [0] * size
    for column, parent in enumerate(parents):
        counts[parent] += counts[column]
    counts[size] += MAX_SUBTREE
    # The largest child goes next to its parent, which keeps chains whole.
    for column in np.argsort(counts[:size])[::-1].tolist():
        places[column] = ends[column] = ends[parents[column]] - 1
        ends[parents[column]] -= counts[column]
    new = np.array(places)
    if (new[entries.row] < new[entries.col]).any():  # an entry that cancelled to 0 hid a branch
        return np.arange(size), [*range(0, size, MAX_SUBTREE), size]

    order, edges, in_chain = np.argsort(new), [0], False
    for stop, column in enumerate(order.tolist(), 1):
        if counts[parents[column]] <= MAX_SUBTREE:
            continue
        chain = counts[column] > MAX_SUBTREE
        start = stop - (1 if chain else counts[column])
        if start and (
            chain != in_chain or stop - edges[-1] > (MAX_CHAIN if chain else MAX_SUBTREE)
        ):
            edges.append(start)
        in_chain = chain
    return order, [*edges, size]
