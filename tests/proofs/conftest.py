import pytest
from support.tuning import GREEDY, tuned

from paroed.formulation import choice


@pytest.fixture(autouse=True)
def greedy_and_no_relaxation(monkeypatch):
    """Leave the bounds and the tree alone with a greedy layout, which often is not the best."""
    monkeypatch.setattr(choice, "FEW_SITES", 0)
    monkeypatch.setattr(choice, "HIGH_RANK", 0)
    monkeypatch.setattr(*tuned(**GREEDY))
