"""Collectives and order statistics, on real ranks."""

import os

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import paroed
from paroed.parallel import Team, node, select
from paroed.parallel import team as team_module
from paroed.parallel.qr import tall_qr

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120)]


def test_messages_above_the_limit_arrive(comm, monkeypatch):
    monkeypatch.setattr(team_module, "MESSAGE_BYTES", 800)
    team, values = Team(comm), np.arange(1001.0)
    assert np.array_equal(team.sum(values), values * team.size)
    assert team.traffic.collectives == 11
    assert np.array_equal(team.sum_before(values), values * team.rank)
    assert np.array_equal(team.broadcast(values + team.rank), values)
    assert np.array_equal(team.join(values[team.share(1001)]), values)


@pytest.mark.parametrize(("size", "count"), [(2, 1), (500, 70), (40_000, 9), (40_000, 9000)])
def test_the_largest_values_do_not_depend_on_the_split(comm, size, count):
    team, values = Team(comm), np.random.default_rng(0).standard_normal(size).round(2)
    share = team.share(size)
    found = team.join(select.largest(team, values[share], count) + share.start)
    assert found.tolist() == sorted(np.argsort(-values, kind="stable")[:count])
    drawn, copies = select.sample(team, values[share] ** 2, count, seed=1)
    alone = select.sample(Team(), values**2, count, seed=1)
    assert np.array_equal(team.join(drawn + share.start), alone[0])
    assert team.join(copies) == pytest.approx(alone[1])


def test_the_triangular_factor_spans_all_ranks(comm):
    team, rows = Team(comm), np.random.default_rng(0).standard_normal((11, 5))
    upper = tall_qr(team, [rows[team.share(11)]], 5)
    assert upper.T @ upper == pytest.approx(rows.T @ rows)


def test_one_ranks_bad_row_is_raised_on_all(comm):
    rows = np.ones((9, 2))
    rows[8, 1] = np.nan
    with pytest.raises(paroed.InputError, match="row 8, column 1"):
        paroed.solve(paroed.Problem(paroed.Matrix(rows), 2), comm)


def test_blas_threads_are_shared_out(comm, monkeypatch):
    for name in node.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    seen = []

    def stop():
        seen.append(max(pool["num_threads"] for pool in threadpool_info()))
        return False

    with node._blas().limit(limits=8):
        paroed.solve(paroed.Problem(paroed.Lidar(), 6), comm, stop=stop)
    assert comm.size * max(seen) <= max(os.cpu_count(), comm.size)
