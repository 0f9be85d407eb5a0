"""Simulators on several ranks: calls that are shared out, and solvers that are parallel."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator
from support.random_operators import Dense

import paroed

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(60)]
QUICK = paroed.Solver(max_nodes=0)
POINTS = np.linspace(0, 1, 150)[:, None]


@pytest.fixture
def dense():
    return Dense.draw(0, sites=60, depth=5, unknowns=150, decay=0.6)


def uneven_part(comm):
    return slice(*(150 * (np.array([comm.rank, comm.rank + 1]) / comm.size) ** 2).astype(int))


def distributed(dense, comm, **given):
    own = uneven_part(comm)

    def gathering(matrix):
        return lambda part: matrix[own] @ np.concatenate(comm.allgather(part))

    arguments = {
        "forward": lambda part: comm.allreduce(dense.F[:, own] @ part),
        "adjoint": lambda readings: dense.F[:, own].T @ readings,
        "prior": gathering(dense.C),
        "mass": gathering(dense.M),
        "shape": (len(dense.F), own.stop - own.start),
        "field": paroed.Points(POINTS[own]),
    }
    return dense.operator(distributed=True, **arguments | given)


@pytest.mark.parametrize("split", [False, True], ids=["shared", "distributed"])
@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"goal": paroed.Goal(box=[[0, 0.4]]), "prior": paroed.PriorKernel("matern32", 0.2)},
        {"goal": paroed.Goal(np.sin(POINTS * [3, 9]).T), "criterion": "D"},
    ],
    ids=["own", "box", "matrix"],
)
def test_the_ranks_give_the_serial_answer(dense, comm, split, parts):
    given = {"prior": None} if "prior" in parts else {}
    alone, model = (dense.operator(field=paroed.Points(POINTS), **given) for _ in range(2))
    model = distributed(dense, comm, **given) if split else model
    serial = paroed.solve(paroed.Problem(alone, 3, noise=0.01, solver=QUICK, **parts))
    dense.solves = 0
    result = paroed.solve(paroed.Problem(model, 3, noise=0.01, solver=QUICK, **parts), comm)
    assert result.selected.tolist() == serial.selected.tolist()
    assert result.design.objective == pytest.approx(serial.design.objective, rel=1e-9)
    assert result.design.gain_bound == pytest.approx(serial.design.gain_bound, rel=1e-5)
    checks = 0 if split else 2 * (comm.size - 1)
    assert result.approximation.solves == serial.approximation.solves + checks
    if not split:
        assert comm.allreduce(dense.solves) == result.approximation.solves
        assert dense.solves < 1.4 * result.approximation.solves / comm.size

    readings = paroed.simulate(result.problem, result.selected, POINTS[:, 0], comm)
    np.testing.assert_allclose(readings.ravel(), dense.rows(result.selected) @ POINTS[:, 0])
    ours, theirs = result.infer(readings), serial.infer(readings)
    own = list(ours.unknown_range)
    np.testing.assert_allclose(ours.mean, theirs.mean[own], atol=1e-8)
    np.testing.assert_allclose(ours.variance, theirs.variance[own], rtol=1e-7)
    np.testing.assert_allclose(ours.samples(1), theirs.samples(1)[:, own], atol=1e-3)


@pytest.mark.parametrize("unknowns", [150, 30], ids=["wide", "narrow"])
@pytest.mark.parametrize("vectors", ["whole", "equal parts", "uneven parts", "adjoint alone"])
def test_a_parallel_solver_given_as_a_serial_one_is_refused(comm, vectors, unknowns):
    F = Dense.draw(0, sites=60, depth=5, unknowns=unknowns).F
    own = slice(comm.rank, None, comm.size) if vectors != "uneven parts" else slice(9 + comm.rank)
    if vectors == "whole":
        products = F.shape, lambda x: comm.allreduce(F[:, own] @ x[own]), F.T.__matmul__
    elif vectors == "adjoint alone":
        products = F.shape, F.__matmul__, lambda y: comm.allreduce(F[own].T @ y[own])
    else:
        F = F[:, own]
        products = F.shape, lambda x: comm.allreduce(F @ x), F.T.__matmul__
    models = [paroed.Operator(*products[1:], products[0], 5)]
    if vectors != "adjoint alone" or unknowns > 64:  # a narrow matrix never calls its adjoint
        models.append(paroed.Matrix(LinearOperator(*products, dtype=float), 5))
    for model in models:
        with pytest.raises(paroed.InputError, match="distributed"):
            paroed.solve(paroed.Problem(model, 3), comm)


def test_a_distributed_solver_with_a_wrong_adjoint_is_refused(dense, comm):
    rows = dense.F[:, uneven_part(comm)].T * (1 + comm.rank)
    with pytest.raises(paroed.InputError, match="dot test"):
        paroed.solve(paroed.Problem(distributed(dense, comm, adjoint=rows), 3), comm)


@pytest.mark.parametrize("split", [False, True], ids=["shared", "distributed"])
def test_ranks_without_a_common_folder_repeat_nothing(dense, comm, split, tmp_path):
    def solves():
        folder = tmp_path / str(comm.rank)
        model = distributed(dense, comm, cache=folder) if split else dense.operator(cache=folder)
        problem = paroed.Problem(model, 3, noise=0.01, solver=QUICK)
        return paroed.solve(problem, comm).approximation.solves

    assert solves() > 45
    assert solves() == (1 if split else comm.size)
