"""A covariance over copies is that of the model with its sites written out several times."""

import numpy as np
import pytest

from paroed import Goal, Matrix, Problem
from paroed.constraints import Constraints
from paroed.engine.repeats import repeated
from paroed.formulation.covariances.build import covariance_of
from paroed.parallel import Team


@pytest.mark.parametrize("criterion", "AD")
def test_copies_share_their_signal_and_not_their_noise(criterion):
    rng, team = np.random.default_rng(0), Team()
    rows, noise = rng.standard_normal((4, 2, 5)), rng.uniform(0.5, 2, 4)
    settings = {"criterion": criterion, "goal": Goal(rng.standard_normal((2, 5)))}
    problem = Problem(Matrix(rows), 5, noise=noise, max_per_site=3, **settings)
    written_out = Problem(Matrix(rows.repeat(3, axis=0)), 5, noise=noise.repeat(3), **settings)
    found = repeated(covariance_of(problem, team), Constraints(problem, team, None))
    expected, sites = covariance_of(written_out, team), np.array([7, 0, 6, 2, 11])
    for ours, theirs in (found.readings, expected.readings), (found.judged, expected.judged):
        assert ours.diagonal() == pytest.approx(theirs.diagonal())
        assert ours.columns(sites) == pytest.approx(theirs.columns(sites))
        assert ours.block(sites) == pytest.approx(theirs.block(sites))
    assert found.evaluate(sites).gain == pytest.approx(expected.evaluate(sites).gain)
