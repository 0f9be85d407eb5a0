"""Collectives and order statistics, on real ranks."""

import operator
import os
from functools import partial

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander2d
from threadpoolctl import threadpool_info

import paroed
from paroed.factors import ChebyshevFactor, chebyshev
from paroed.factors.polynomials.mesh import Mesh
from paroed.parallel import Team, node, select
from paroed.parallel import team as team_module
from paroed.parallel.qr import tall_qr

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120)]


def failing_on(failing, rank, size):
    return size / (rank - failing)


def test_messages_above_the_limit_arrive(comm, monkeypatch):
    monkeypatch.setattr(team_module, "MESSAGE_BYTES", 800)
    monkeypatch.setattr(team_module, "INLINE_BYTES", 100)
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


@pytest.mark.parametrize("inline", [0, 40, 1 << 20])
def test_short_and_long_arrays_travel_together(comm, monkeypatch, inline):
    monkeypatch.setattr(team_module, "INLINE_BYTES", inline)
    team, short, long = Team(comm), np.arange(3.0), np.arange(60.0).reshape(6, 10).T
    first, second = team.on_root(lambda: (short, long))
    assert np.array_equal(first, short)
    assert np.array_equal(second, long)
    first += 1  # it is ours to change
    assert np.array_equal(team.join(long[: 10 * team.is_root]), long)


@pytest.mark.parametrize("error", [paroed.InputError("no such site"), OSError(28, "no such site")])
def test_the_first_ranks_error_is_raised_on_all(comm, error):
    def fail():
        raise error

    with pytest.raises(type(error), match="no such site"):
        Team(comm).on_root(fail)


@pytest.mark.parametrize("count", [0, 1, 7])
def test_dealt_work_is_done_once_and_comes_back_in_order(comm, count):
    team = Team(comm)
    found = team.map(count, lambda number: (number, team.rank))
    assert found == [(number, number % team.size) for number in range(count)]


@pytest.mark.parametrize("rank", [3, 110])
def test_ranks_share_the_algebra_on_the_nodes(comm, monkeypatch, rank):
    monkeypatch.setattr(chebyshev, "SHARED", 0)
    team, rng = Team(comm), np.random.default_rng(0)
    points, weights, core = rng.random((50, 2)), rng.random(50), rng.normal(size=(900, 1, rank))
    box, share = np.array([[0.0, 1], [0, 1]]), team.share(50)
    factor = ChebyshevFactor(team, Mesh(points[share], box), (30, 30), core)
    rows = chebvander2d(*(2 * points.T - 1), (29, 29)) @ core[:, 0]
    assert factor.information(weights[share]) == pytest.approx(rows.T * weights @ rows, abs=1e-8)


def test_waiting_ranks_help_the_first_until_it_ends_or_fails(comm):
    team = Team(comm)

    def work(fails):
        sums = [team.leader.divided(part) for part in (operator.add, operator.mul)]
        if fails:
            raise paroed.InputError("no such site")
        return sums

    ranks = np.arange(team.size)
    assert team.on_root(lambda: work(False)) == [sum(ranks + team.size), sum(ranks * team.size)]
    with pytest.raises(paroed.InputError, match="no such site"):
        team.on_root(lambda: work(True))


@pytest.mark.parametrize("rank", [0, 1])
def test_an_error_in_one_ranks_part_is_raised_on_all(comm, rank):
    team = Team(comm)
    with pytest.raises(paroed.ParoedError, match=f"rank {rank} failed: ZeroDivisionError"):
        team.on_root(lambda: team.leader.divided(partial(failing_on, rank)))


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
