"""The table of regions, against the regions themselves."""

import numpy as np

import paroed
from paroed.constraints import Constraints
from paroed.parallel import Team


def test_overlapping_regions_give_their_own_rows():
    random = np.random.default_rng(0)
    members = random.random((12, 40)) < random.random((12, 1))
    members[:, 0], members[3], members[7] = True, True, members[2]
    regions = [paroed.Region(sites=np.flatnonzero(one), min=1, max=9) for one in members]
    problem = paroed.Problem(paroed.Matrix(np.eye(40)), 9, regions=regions)
    constraints, weights = Constraints(problem, Team(), None), random.random(40)
    rows = np.vstack([np.ones(40), *(sign * one for one in members * 1.0 for sign in (1, -1))])
    np.testing.assert_array_equal(constraints.columns(slice(None)), rows)
    np.testing.assert_allclose(constraints.usage(weights), rows @ weights)
    assert constraints.table.shape[1] == len(np.unique(members.T, axis=0))
