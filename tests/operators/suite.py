"""The test suite that every covariance operator inherits.

A subclass supplies two methods: `matrix()`, the whole matrix from independent algebra, and
`operator(team)`. Every method of the operator is then compared with that matrix. The `team` fixture
has one rank in tests/operators, and all ranks in tests/mpi.
"""

import numpy as np
import pytest


def span(numbers):
    return slice(numbers.start, numbers.stop)


def own_rows(team, array):
    """Return this rank's share of an array with one entry a site."""
    return array[span(team.share(len(array)))]


def readings(operator, sites):
    return (np.asarray(sites, int)[:, None] * operator.depth + np.arange(operator.depth)).ravel()


def own_blocks(operator, matrix):
    depth, count = operator.depth, operator.count
    return np.einsum("iaib->iab", matrix.reshape(count, depth, count, depth))[span(operator.share)]


def assert_close(found, expected):
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10)


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


class CrossCovarianceSuite:
    def matrix(self):
        raise NotImplementedError

    def operator(self, team):
        raise NotImplementedError

    @pytest.fixture
    def dense(self):
        return self.matrix()

    @pytest.fixture
    def op(self, team):
        return self.operator(team)

    @pytest.fixture
    def choices(self, op):
        """No site, one, a few out of order, and all."""
        order = np.random.default_rng(0).permutation(op.count)
        return [order[:0], order[:1], order[:4], order]

    def test_the_ranks_share_the_shape(self, op, dense, team):
        assert (op.count * op.depth, op.size) == dense.shape
        assert op.share == team.share(op.count)
        assert team.join(np.array(op.unknowns, int)).tolist() == list(range(op.size))

    def test_rows(self, op, dense, choices):
        for sites in choices:
            expected = dense[readings(op, sites), span(op.unknowns)]
            assert_close(op.rows(sites), expected)
            read, middle = op.reader(sites), len(op.unknowns) // 2
            for part in (slice(0, middle), slice(middle, len(op.unknowns))):
                assert_close(read(part), expected[:, part])

    def test_columns_at(self, op, dense):
        numbers = np.random.default_rng(1).permutation(op.size)[:3]
        assert_close(op.columns_at(numbers), dense[readings(op, op.share)][:, numbers].T)

    @pytest.mark.parametrize("count", [0, 1, 5])
    def test_products(self, op, dense, count):
        fields, values = normal(count, op.size), normal(count, len(dense))
        own, unknowns = readings(op, op.share), span(op.unknowns)
        assert_close(op.times(fields[:, unknowns]), (fields @ dense.T)[:, own])
        assert_close(op.transposed_times(values[:, own]), (values @ dense)[:, unknowns])

    def test_squared(self, op, dense, choices):
        weights = np.arange(1, op.size + 1) % 3 / 2
        expected, own = (dense * weights) @ dense.T, weights[span(op.unknowns)]
        assert_close(op.squared_diagonal(own), own_blocks(op, expected))
        check_entries(op.squared(own), expected, choices)

    def test_results_may_be_overwritten_and_arguments_are_not(self, op, dense, choices):
        fields = normal(2, op.size)[:, span(op.unknowns)]
        before = fields.copy()
        for call in self.calls(op, choices[-1], fields):
            expected = call().copy()
            call()[...] = np.nan
            assert_close(call(), expected)
        assert (fields == before).all()

    def test_costs_are_the_same_on_all_ranks(self, op, team):
        costs = self.costs(op)
        assert all(0 <= cost < np.inf for cost in costs)
        assert team.everyone(costs) == [costs] * team.size
        assert op.times_cost(1) <= op.times_cost(10)

    def calls(self, op, sites, fields):
        read = op.reader(sites)
        return [
            lambda: op.rows(sites),
            lambda: read(slice(0, len(op.unknowns))),
            lambda: op.columns_at(np.arange(op.size)),
            lambda: op.times(fields),
            lambda: op.squared_diagonal(np.ones(len(op.unknowns))),
        ]

    def costs(self, op):
        return [op.times_cost(3), op.row_cost(), op.squared_diagonal_cost()]


def check_entries(op, dense, choices):
    assert_close(op.diagonal(), own_blocks(op, dense))
    for sites in choices:
        rows = dense[readings(op, sites)]
        assert_close(op.columns(sites), rows[:, span(op.unknowns)])
        assert_close(op.block(sites), rows[:, readings(op, sites)])


class CovarianceSuite(CrossCovarianceSuite):
    draws = 4000
    """Enough samples to tell their covariance to about 2%."""

    def test_entries(self, op, dense, choices):
        check_entries(op, dense, choices)

    def test_variance(self, op, dense):
        assert_close(op.variance(), np.diag(dense)[span(op.unknowns)])
        numbers = np.array(op.unknowns, int)[::-2]
        assert_close(op.variance(numbers), np.diag(dense)[numbers])

    def test_largest_bounds_the_eigenvalues(self, op, dense):
        assert np.linalg.eigvalsh(dense)[-1] <= op.largest * (1 + 1e-12)
        assert op.largest <= np.trace(dense) * (1 + 1e-12)
        assert 0 < op.round_off() < 1e-10

    def test_log_determinant(self, op, dense):
        assert op.log_determinant() == pytest.approx(log_pseudo_determinant(dense), abs=1e-8)
        trend = normal(op.size, 2)
        found = op.log_determinant(trend[span(op.unknowns)])
        if np.linalg.matrix_rank(dense) < op.size:
            assert found is None
        else:
            inner = trend.T @ np.linalg.solve(dense, trend)
            expected = np.linalg.slogdet(dense)[1] + np.linalg.slogdet(inner)[1]
            assert found == pytest.approx(expected, abs=1e-8)

    def test_samples_have_the_covariance(self, op, dense, team):
        fields = team.join(op.draw(self.draws, 0).T)
        scales = np.sqrt(np.outer(np.diag(dense), np.diag(dense)))
        error = np.abs(fields @ fields.T / self.draws - dense)
        assert (error <= 6 * scales / np.sqrt(self.draws) + 1e-9).all()

    def test_samples_depend_on_the_seed_and_not_on_the_team(self, op, team):
        alone = self.operator(type(team)())
        assert_close(op.draw(2, 7), alone.draw(2, 7)[:, span(op.unknowns)])
        assert not np.allclose(alone.draw(2, 7), alone.draw(2, 8))

    def test_sites_read_their_own_unknowns(self, op, team, choices):
        fields, values = op.sample(choices[2], 3, 0)
        assert_close(values, team.join(fields.T).T[:, readings(op, choices[2])])
        assert_close(op.read(choices[2], fields), values)

    @pytest.mark.parametrize("width", [1, 2, "all"])
    def test_subspace(self, op, dense, team, width):
        width = op.size if width == "all" else width
        basis = np.linalg.qr(normal(op.size, width))[0]
        found = op.subspace(basis.__getitem__, width)
        lifted = team.join(found.lift(np.array(op.unknowns, int)))
        rest = dense - lifted @ lifted.T
        assert_close(basis.T @ lifted, found.whiten)
        assert_close(rest @ basis, np.zeros(basis.shape))
        assert np.linalg.eigvalsh(rest)[0] > -1e-9
        if found.complete:
            assert_close(rest, np.zeros(rest.shape))
        else:
            assert_close(found.readout.T @ found.whiten, np.eye(lifted.shape[1]))
        if found.lengths is not None:
            assert_close(lifted.T @ lifted, np.diag(found.lengths**2))
        assert found.log_determinant() == pytest.approx(log_pseudo_determinant(dense), abs=1e-8)

    def calls(self, op, sites, fields):
        more = [op.diagonal, op.variance, lambda: op.columns(sites), lambda: op.block(sites)]
        return super().calls(op, sites, fields) + more

    def costs(self, op):
        return [*super().costs(op), op.column_cost(), op.block_cost(3)]


def log_pseudo_determinant(dense):
    values = np.linalg.eigvalsh(dense)
    return np.log(values[values > 1e-12 * values[-1]]).sum()
