"""Order statistics, against a sort."""

import numpy as np
import pytest

from paroed.parallel import Team
from paroed.parallel.select import threshold

COUNT = 50_000
RANDOM = np.random.default_rng(0).random(COUNT)


@pytest.mark.parametrize(
    "values",
    [
        RANDOM,
        np.sort(RANDOM),
        RANDOM.round(1),
        np.where(RANDOM < 0.7, -np.inf, RANDOM),
        RANDOM + (np.arange(COUNT) % 5 == 0),  # the sample sees only the largest
    ],
)
def test_the_threshold_is_that_of_a_sort(values):
    ordered = np.append(np.sort(values)[::-1], -np.inf)
    for amount in (0, 0.5, 1, 7, 9999.5, 30_000, COUNT, COUNT + 1):
        assert threshold(Team(), values, amount) == ordered[max(int(np.ceil(amount)) - 1, 0)]
