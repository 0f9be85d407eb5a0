"""The tree for more sensors than unknowns gives the serial answer on any number of ranks."""

import numpy as np
import pytest
from support.random_designs import TO_THE_TREE

import paroed

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(240)]


@pytest.mark.parametrize(("nodes", "repeats"), [(10**7, 1), (10**7, 3), (10**6, 1), (30, 1)])
def test_the_tree_does_not_depend_on_the_ranks(comm, nodes, repeats, monkeypatch):
    for name, value in TO_THE_TREE.items():
        monkeypatch.setattr(name, value)
    model = paroed.Matrix(np.random.default_rng(0).random((45, 8)))
    solver = paroed.Solver(max_nodes=nodes)
    problem = paroed.Problem(model, 11, prior=np.inf, max_per_site=repeats, solver=solver)
    shared, alone = paroed.solve(problem, comm), paroed.solve(problem)
    assert shared.selected.tolist() == alone.selected.tolist()
    assert shared.design.proven_optimal == alone.design.proven_optimal
    assert shared.design.proven_optimal or nodes < 10**7
    assert shared.design.bound == pytest.approx(alone.design.bound, rel=1e-3)
