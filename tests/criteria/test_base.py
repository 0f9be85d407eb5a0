"""What every criterion shares."""

import numpy as np
import pytest

from paroed.criteria import Trace


@pytest.mark.parametrize(("rank", "count"), [(1, 8), (5, 3), (5, 40), (16, 128), (31, 2)])
def test_a_stack_of_losses_equals_the_plain_formula(rank, count):
    rng = np.random.default_rng(0)
    rows, goal = rng.standard_normal((count, 4, rank)), rng.standard_normal((2, rank))
    covariances = goal @ np.linalg.inv(rows.mT @ rows + np.eye(rank)) @ goal.T
    found = Trace(goal, 0.0, prior=True, weak=False).losses(rows.mT @ rows)
    assert found == pytest.approx(np.trace(covariances, axis1=1, axis2=2), rel=1e-12)
