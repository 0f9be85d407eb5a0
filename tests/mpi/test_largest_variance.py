"""Criterion G gives the serial answer on any number of ranks."""

import pytest
from support.random_largest import random_largest
from support.random_searches import search_faults

import paroed
from paroed.formulation import choice

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120)]


@pytest.mark.parametrize("seed", range(4))
def test_the_layout_and_its_bound(comm, seed, monkeypatch):
    monkeypatch.setattr(choice, "FEW_SITES", 150 * (seed % 2))
    problem = random_largest(seed)
    shared, alone = paroed.solve(problem, comm), paroed.solve(problem)
    assert search_faults(problem, shared) == []
    assert shared.selected.tolist() == alone.selected.tolist()
