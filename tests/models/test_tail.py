"""A rank out of reach is refused after a few directions, and no other."""

import numpy as np
import pytest
from scipy import sparse

from paroed.errors import RankTooHigh
from paroed.models.base import Accuracy
from paroed.models.compress import compress
from paroed.models.products import Tiled
from paroed.parallel import Team

NUMBERS = np.arange(1.0, 6001)


class Counted(Tiled):
    """A diagonal matrix that counts the vectors that it is applied to."""

    def __init__(self, diagonal):
        matrix, self.probes = sparse.diags_array(diagonal).tocsr(), 0
        super().__init__(Team(), "F", (6000, 1, 6000), lambda rows, columns: matrix[rows, columns])

    def backward(self, columns):
        self.probes += columns.shape[1]
        return super().backward(columns)


@pytest.mark.parametrize("diagonal", [NUMBERS**0, NUMBERS**-0.75], ids=["flat", "power law"])
def test_a_rank_out_of_reach_is_refused_early(diagonal):
    products = Counted(diagonal)
    with pytest.raises(RankTooHigh, match="not of low rank"):
        compress(products, Accuracy(100, 0), 1e-7)
    assert products.probes < 700


@pytest.mark.parametrize(
    "diagonal", [1.0 * (NUMBERS <= 370), np.exp(-np.sqrt(NUMBERS) / 1.5)], ids=["flat", "smooth"]
)
def test_a_slow_start_is_no_reason_to_refuse(diagonal):
    assert compress(Counted(diagonal), Accuracy(100, 0), 1e-6).error <= 1e-6
