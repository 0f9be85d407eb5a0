"""Every operator against its dense matrix. tests/mpi/test_operators.py runs these on many ranks."""

import numpy as np
import pytest
from operators.suite import CovarianceSuite, CrossCovarianceSuite, normal, own_rows, readings, span
from scipy import sparse
from support.kriging import kernel_matrix

from paroed import Covariance, Grid, Matrix, Points, PriorKernel, Problem
from paroed.factors import RowFactor
from paroed.models.domain import Domain
from paroed.operators import low_rank, stationary
from paroed.operators.base import CovarianceOperator, CrossCovariance, Squared
from paroed.operators.composite import Kronecker, Scaled, Sum
from paroed.operators.correlation import correlation_of
from paroed.operators.dense import DenseCovariance, DenseRows
from paroed.operators.diagonal import BlockDiagonal, Diagonal, ScaledIdentity
from paroed.operators.explicit import from_covariance, from_precision
from paroed.operators.grids import GridCovariance, ZonalCovariance
from paroed.operators.low_rank import Gram, LowRankPlusDiagonal
from paroed.operators.separable import SeparableSquared
from paroed.operators.sparse import sparse_covariance, sparse_precision
from paroed.operators.stationary import KernelCovariance, KernelCrossCovariance
from paroed.processes.kernels import kernel_covariance
from paroed.processes.products import products_process

ROWS = normal(5, 2, 7)
FLAT = ROWS.reshape(10, 7)
DEFINITE = FLAT.T @ FLAT / 10
SINGULAR = FLAT[:3].T @ FLAT[:3]
VARIANCES = np.array([1.0, 0.5, 3, 2, 0.1])
CHAIN = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(3, 3))
MESH = sparse.kronsum(CHAIN, CHAIN, "csr")
POINTS = np.random.default_rng(0).random((11, 2))


class TestProductsAlone(CovarianceSuite):
    """The defaults, for an operator with two unknowns a site that defines only `times`."""

    def matrix(self):
        return FLAT @ FLAT.T + np.eye(10)

    def operator(self, team):
        matrix = self.matrix()

        class Own(CovarianceOperator):
            def times(self, fields):
                return team.join(fields.T).T @ matrix[:, span(self.unknowns)]

        return Own(team, 5, 2)


class TestColumnsAlone(TestProductsAlone):
    def operator(self, team):
        matrix = self.matrix()

        class Own(CovarianceOperator):
            def columns(self, sites):
                return matrix[readings(self, sites), span(self.unknowns)]

        return Own(team, 5, 2)


def test_an_operator_must_define_something(team):
    with pytest.raises(TypeError, match="must define `times` or `columns`"):
        CovarianceOperator(team, 3)


class TestRowsAlone(CrossCovarianceSuite):
    def matrix(self):
        return FLAT

    def operator(self, team):
        class Own(CrossCovariance):
            def rows(self, sites):
                return FLAT[readings(self, sites), span(self.unknowns)]

        return Own(team, 5, 2, 7)


class TestDenseRows(TestRowsAlone):
    def operator(self, team):
        return DenseRows(team, 5, own_rows(team, ROWS))


class TestDense(CovarianceSuite):
    def matrix(self):
        return DEFINITE

    def operator(self, team):
        return from_covariance(team, "the matrix", self.matrix())


class TestDenseOfLowRank(TestDense):
    def matrix(self):
        return SINGULAR


class TestDenseWithFewerSitesThanRanks(TestDense):
    def matrix(self):
        return DEFINITE[:2, :2]


class TestDenseWithoutItsRoot(TestDense):
    def operator(self, team):
        return DenseCovariance(team, own_rows(team, DEFINITE))


class TestDensePrecision(TestDense):
    def operator(self, team):
        return from_precision(team, "the matrix", np.linalg.inv(DEFINITE))


class TestSparse(CovarianceSuite):
    def matrix(self):
        return MESH.toarray()

    def operator(self, team):
        return sparse_covariance(team, "the matrix", sparse.csr_array(self.matrix()))


class TestSparseOfLowRank(TestSparse):
    def matrix(self):
        return sparse.block_diag([CHAIN, np.ones((2, 2)), [[0.0]]]).toarray()


class TestSparsePrecision(CovarianceSuite):
    def matrix(self):
        return np.linalg.inv(MESH.toarray())

    def operator(self, team):
        return sparse_precision(team, "the matrix", MESH)


class TestDiagonal(CovarianceSuite):
    def matrix(self):
        return np.diag([*VARIANCES, 0.0])

    def operator(self, team):
        return Diagonal(team, 6, own_rows(team, np.diag(self.matrix())))


class TestIsotropic(CovarianceSuite):
    def matrix(self):
        return 2.5 * np.eye(3)

    def operator(self, team):
        return ScaledIdentity(team, 3, 2.5)


class TestBlockDiagonal(CovarianceSuite):
    def matrix(self):
        return np.kron(np.eye(3), DEFINITE[:2, :2])

    def operator(self, team):
        return BlockDiagonal(team, 3, DEFINITE[:2, :2])


class TestGram(CovarianceSuite):
    def matrix(self):
        return FLAT @ DEFINITE @ FLAT.T

    def operator(self, team):
        return Gram.of(team, 5, own_rows(team, ROWS), DEFINITE)


class TestGramOfRowsThatAreNotStored(CovarianceSuite):
    def matrix(self):
        return 2 * FLAT @ FLAT.T

    def operator(self, team):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(low_rank, "MAX_STORED", 0)
            return Gram(RowFactor(team, own_rows(team, FLAT[:, None])), 10, 2.0)


class TestLowRankPlusDiagonal(CovarianceSuite):
    own = np.outer(VARIANCES, [1, 2])

    def matrix(self):
        return FLAT @ FLAT.T + np.diag(self.own.ravel())

    def operator(self, team):
        return LowRankPlusDiagonal(team, 5, own_rows(team, ROWS), own_rows(team, self.own).ravel())


class TestLowRankWithNoDiagonal(TestLowRankPlusDiagonal):
    own = np.zeros((5, 2))


class TestSum(CovarianceSuite):
    def matrix(self):
        return DEFINITE + SINGULAR + np.eye(7)

    def operator(self, team):
        terms = (DenseCovariance.split(team, matrix) for matrix in (DEFINITE, SINGULAR))
        return Sum(ScaledIdentity(team, 7, 1.0), *terms)


class TestScaledAlike(CovarianceSuite):
    def matrix(self):
        return 9 * DEFINITE

    def operator(self, team):
        return Scaled(DenseCovariance.split(team, DEFINITE), 3.0)


class TestScaledBySite(CovarianceSuite):
    def matrix(self):
        rows = FLAT * np.repeat(VARIANCES, 2)[:, None]
        return rows @ rows.T

    def operator(self, team):
        return Scaled(Gram.of(team, 5, own_rows(team, ROWS)), own_rows(team, VARIANCES))


class TestKronecker(CovarianceSuite):
    def matrix(self):
        return np.kron(DEFINITE, np.eye(2))

    def operator(self, team):
        return Kronecker(DenseCovariance.split(team, DEFINITE), 2)


class TestSquared(CovarianceSuite):
    weights = np.arange(7) / 7

    def matrix(self):
        return (FLAT * self.weights) @ FLAT.T

    def operator(self, team):
        return Squared(DenseRows(team, 5, own_rows(team, ROWS)), own_rows(team, self.weights))


class TestKernelCross(CrossCovarianceSuite):
    def matrix(self):
        kernel = PriorKernel("matern32", 0.5, 2.0)
        return kernel_matrix(kernel, Points(POINTS[:4]), Points(POINTS[4:]))

    def operator(self, team):
        sites, points = (own_rows(team, some / 0.5) for some in (POINTS[:4], POINTS[4:]))
        return KernelCrossCovariance(team, correlation_of("matern32"), 2.0, sites, points)


class TestScatteredKernel(CovarianceSuite):
    kind, field, kernel = KernelCovariance, Points(POINTS), PriorKernel("matern52", 0.3, 2.0)
    draws = 400

    def matrix(self):
        return kernel_matrix(self.kernel, self.field, self.field)

    def operator(self, team):
        domain, kernel = Domain(team, self.field, "field"), self.kernel
        operator = kernel_covariance(domain, kernel, kernel.variance)
        assert type(operator) is self.kind
        return operator

    def test_largest_row_sum(self, op, dense):
        assert op.largest_row_sum() == pytest.approx(np.abs(dense).sum(axis=1).max())


class TestScatteredKernelThatIsNotStored(TestScatteredKernel):
    kernel = PriorKernel("gaussian", (0.1, 0.2), 0.5)

    @pytest.fixture(autouse=True)
    def no_storage(self, monkeypatch):
        monkeypatch.setattr(stationary, "MAX_STORED", 0)


class TestKernelOnAGrid(TestScatteredKernel):
    kind, field = GridCovariance, Grid([[0, 1], [0, 2], [0, 1]], [3, 2, 2])
    kernel = PriorKernel("matern12", (0.5, 1.5, 0.3), 2.0)


class TestRotatedKernelOnAGrid(TestScatteredKernel):
    kind, field = GridCovariance, Grid([[0, 1], [0, 2]], [4, 3])
    kernel = PriorKernel("spherical", (2.5, 0.6), 2.0, angle=55)


class TestKernelWithNegativeValues(TestScatteredKernel):
    kind, field = GridCovariance, Grid([[0, 1], [0, 2]], [4, 3])
    kernel = PriorKernel(lambda r: np.exp(-r / 4) * np.sinc(r), (0.5, 0.2), 2.0, angle=-20)


class TestAnySmoothnessOnAGlobe(TestScatteredKernel):
    kind, field = ZonalCovariance, Grid([[0, 200], [-60, 80]], [4, 3], geographic=True)
    kernel = PriorKernel("matern", 4000.0, 2.0, smoothness=0.8)


class TestKernelOnAGlobe(TestScatteredKernel):
    kind, field = ZonalCovariance, Grid([[0, 200], [-60, 80]], [4, 3], geographic=True)
    kernel = PriorKernel("matern32", 4000.0, 2.0)


class TestSeparableSquared(CovarianceSuite):
    field, kernel = Grid([[0, 1], [0, 1]], [4, 3]), PriorKernel("matern12", 0.3)
    axes = np.array([1, 0.5, 2, 1]), np.array([1.0, 3, 2])

    def matrix(self):
        dense = kernel_matrix(self.kernel, self.field, self.field)
        return (dense * np.outer(*self.axes).ravel()) @ dense

    def operator(self, team):
        domain = Domain(team, self.field, "field")
        grid = kernel_covariance(domain, self.kernel, 1.0)
        weights = own_rows(team, np.outer(*self.axes).ravel())
        return SeparableSquared(grid, weights, grid.table, self.axes)


def process_of_rows(team, prior):
    problem = Problem(Matrix(ROWS), 1, prior=prior)
    return products_process(problem, problem.model, team)


class TestReadingsWithField(CrossCovarianceSuite):
    prior, field = Covariance(DEFINITE), DEFINITE

    def matrix(self):
        return FLAT @ self.field

    def operator(self, team):
        return process_of_rows(team, self.prior).cross


class TestReadingsWithIndependentUnknowns(TestReadingsWithField):
    prior, field = np.arange(7.0), np.diag(np.arange(7.0))


class TestReadings(CovarianceSuite):
    def matrix(self):
        return FLAT @ DEFINITE @ FLAT.T

    def operator(self, team):
        return process_of_rows(team, Covariance(DEFINITE)).signal
