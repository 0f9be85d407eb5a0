"""Priors as covariance operators, and the interface of releases 1 and 2 on top of them."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import solveh_banded
from support.kriging import kernel_matrix

import paroed
from paroed import Covariance, Grid, InputError, Matrix, Precision, PriorKernel, Problem, priors
from paroed.models.base import Accuracy
from paroed.parallel import Team

FIELD, KERNEL = Grid([[0, 1]], [5]), PriorKernel("matern32", 0.4, 2.0)
DENSE = kernel_matrix(KERNEL, FIELD, FIELD)
MODEL = Matrix(np.random.default_rng(0).random((3, 5)), field=FIELD)


@pytest.mark.parametrize("criterion", ["A", "D"])
def test_a_sparse_precision_stays_sparse_under_a_matrix(criterion):
    size = 20_000
    precision = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    rows = np.random.default_rng(0).standard_normal((6, size)) / size**0.5
    problem = Problem(Matrix(rows), 2, prior=Precision(precision), criterion=criterion)
    seen = solveh_banded(np.outer([-1, 2.5], np.ones(size)), rows[[1, 4]].T)
    readings = rows[[1, 4]] @ seen + np.eye(2)
    eigenvalues = 2.5 - 2 * np.cos(np.arange(1, size + 1) * np.pi / (size + 1))
    before, gain = {
        "A": ((1 / eigenvalues).sum(), np.trace(np.linalg.solve(readings, seen.T @ seen))),
        "D": (-np.log(eigenvalues).sum(), np.linalg.slogdet(readings)[1]),
    }[criterion]
    found = paroed.evaluate(problem, [1, 4])
    assert (found.objective, found.gain) == pytest.approx((before - gain, gain), rel=1e-9)


@pytest.mark.parametrize(
    ("given", "dense"),
    [
        (2.0, 2 * np.eye(5)),
        (np.arange(1.0, 6), np.diag(np.arange(1.0, 6))),
        (Covariance(DENSE), DENSE),
        (Precision(np.linalg.inv(DENSE)), DENSE),
        (KERNEL, DENSE),
    ],
)
def test_the_released_interface(given, dense):
    prior = priors.prior_of(Problem(MODEL, 1, prior=given), Team())
    model, columns = MODEL.low_rank(Team(), Accuracy(1.0, 0.0)), np.eye(5)[:, :2]
    assert isinstance(prior, priors.Prior)
    assert isinstance(prior, priors.Isotropic) == isinstance(given, float)
    assert prior.largest >= np.linalg.eigvalsh(dense)[-1]
    assert prior.variance(np.array([3, 1])) == pytest.approx(np.diag(dense)[[3, 1]])
    assert prior.times(columns) == pytest.approx(dense[:, :2])
    assert prior.log_determinant(model) == pytest.approx(np.linalg.slogdet(dense)[1])
    assert prior.draw(range(5), 3, 0).shape == (5, 3)
    for subspace in (prior.subspace(model), prior.belief(model)):
        basis = model.basis(np.arange(5))
        assert isinstance(subspace, priors.Belief)
        assert subspace.whiten @ subspace.whiten.T == pytest.approx(basis.T @ dense @ basis)


@pytest.mark.parametrize("form", [Covariance, Precision])
def test_a_prior_of_another_size_is_refused(form):
    with pytest.raises(InputError, match=r"\(4, 4\), but .* 5 unknowns"):
        paroed.evaluate(Problem(MODEL, 1, prior=form(np.eye(4))), [0])
