"""Seeded problems of criterion G, small enough to list every layout."""

from dataclasses import replace

from support.random_searches import random_search


def random_largest(seed):
    """Any model, noise and constraints. G takes no weights, so a goal of them is left out."""
    problem = random_search(seed + 40_000)
    weighted = problem.goal is not None and problem.goal.weights is not None
    # The reference needs the whole trend, which a goal on one plane of a grid does not.
    planar = getattr(problem.model, "trend", None) == "linear"
    return replace(problem, criterion="G", goal=None if weighted or planar else problem.goal)
