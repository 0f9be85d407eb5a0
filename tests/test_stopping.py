"""A stop reaches work that has no monitor, and leaves a layout wherever one can exist."""

import time

import numpy as np
import pytest
from support.kriging import Reference

import paroed
from paroed import stopping
from paroed.errors import Stopped
from paroed.selection import starts

GRID = paroed.Grid([[0, 1]] * 2, [15, 15])
PRIOR = paroed.PriorKernel("matern32", 0.2)
NO_TIME = paroed.Solver(time_limit=0)


@pytest.fixture
def no_grace(monkeypatch):
    monkeypatch.setattr(stopping, "GRACE_SECONDS", 0.0)
    monkeypatch.setattr(stopping, "POLL_SECONDS", 0.0)


def test_only_a_solve_that_was_asked_to_stop_is_overdue(no_grace):
    asked = []
    assert not stopping.overdue()
    with stopping.watching(lambda: bool(asked), None):
        assert not stopping.overdue()
        asked.append(True)
        time.sleep(0.001)
        with pytest.raises(Stopped, match="stopped while reading a file, before there was any"):
            stopping.check_stop("reading a file")
    assert not stopping.overdue()


def test_a_stop_before_any_layout_says_so(no_grace):
    regions = [paroed.Region(sites=[site], max=1) for site in range(200)]
    problem = paroed.Problem(paroed.Kriging(GRID), 5, prior=PRIOR, regions=regions, solver=NO_TIME)
    with pytest.raises(paroed.ParoedError, match="stopped while finding the sites") as caught:
        paroed.solve(problem)
    assert caught.value.exit_status == 3


def test_a_greedy_pass_that_is_cut_short_leaves_a_whole_layout(no_grace, monkeypatch):
    monkeypatch.setattr(starts, "SECOND", 0.0)
    problem = paroed.Problem(
        paroed.Kriging(GRID), 30, prior=PRIOR, noise=0.01, required=np.arange(5), solver=NO_TIME
    )
    result = paroed.solve(problem)
    assert (result.status, len(result.selected)) == ("interrupted", 30)
    assert set(range(5)) <= set(result.selected.tolist())
    assert result.design.objective == pytest.approx(Reference(problem).objective(result.selected))
    assert result.design.bound <= result.design.objective
