"""Any problem by dense covariances, sharing no mathematics with the package.

`reference(problem).objective(sites)` serves kriging, shrinkage and correlated noise, and every
other model with a prior. `random_problem(seed)` draws a small problem of those kinds.
"""

import itertools
import math

import numpy as np
from scipy import linalg, sparse, special
from scipy.spatial.distance import cdist
from support.dense import coordinates, model_rows

import paroed

KERNELS = ("matern12", "matern32", "matern52", "gaussian")


def distances(first, second, length, angle=None):
    """Between two geometries, in lengths; along the chord if they are geographic."""
    a, b = coordinates(first), coordinates(second)
    if angle:
        for points in (a := a.copy(), b := b.copy()):
            turned = (points[:, 0] + 1j * points[:, 1]) * np.exp(-1j * np.radians(angle))
            points[:, 0], points[:, 1] = turned.real, turned.imag
    if not first.geographic:
        return cdist(a / np.asarray(length), b / np.asarray(length))
    (east, north), (west, south) = np.radians(a.T[:, :, None]), np.radians(b.T[:, None, :])
    haversine = np.sin((north - south) / 2) ** 2
    haversine += np.cos(north) * np.cos(south) * np.sin((east - west) / 2) ** 2
    return 2 * 6371.0088 * np.sqrt(haversine) / length


def correlation(name, r, smoothness=None):
    if callable(name):
        return name(r)
    if name == "spherical":
        return np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0)
    if name == "gaussian":
        return np.exp(-(r**2) / 2)
    nu = {"matern32": 1.5, "matern52": 2.5}.get(name, smoothness or 0.5)
    z = np.sqrt(2 * nu) * np.where(r > 0, r, 1)
    return np.where(r > 0, 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z), 1)


def kernel_matrix(kernel, first, second):
    apart = distances(first, second, kernel.length, kernel.angle)
    return kernel.variance * correlation(kernel.name, apart, kernel.smoothness)


def full(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix, float)


def ledoit_wolf(values):
    """The intensity for the standardised data, from its definition."""
    x = (values - values.mean(axis=0)) / values.std(axis=0)
    sample = x.T @ x / len(x)
    spread = sum(np.square(np.outer(row, row) - sample).sum() for row in x) / len(x) ** 2
    return min(spread / np.square(sample - np.eye(len(sample))).sum(), 1.0)


def prior_matrix(problem, size):
    model, prior = problem.model, problem.prior
    if isinstance(model, paroed.Snapshots):
        values = np.reshape(model.values, (len(model.values), -1))
        share, sample = getattr(model, "shrinkage", 0.0), np.cov(values.T)
        share = ledoit_wolf(values) if share == "auto" else share
        return (1 - share) * sample + share * np.diag(np.diag(sample))
    if isinstance(prior, paroed.PriorKernel):
        return kernel_matrix(prior, model.field, model.field)
    if isinstance(prior, paroed.Precision):
        return np.linalg.inv(full(prior.matrix))
    if isinstance(prior, paroed.Covariance):
        return full(prior.matrix)
    return np.diag(np.broadcast_to(1.0 if prior is None else prior, size).astype(float))


def noise_matrix(problem, depth):
    noise, model = problem.noise, problem.model
    unit = np.eye(model.site_count)
    if isinstance(noise, paroed.Covariance):
        return np.kron(np.eye(len(unit) * depth // len(noise.matrix)), noise.matrix)
    if isinstance(noise, paroed.NoiseKernel):
        nugget = max(noise.nugget, 1e-10)
        between = (1 - nugget) * kernel_matrix(noise, model.sites, model.sites)
        between += nugget * noise.variance * unit
    else:
        between = full(noise.matrix) if isinstance(noise, paroed.SiteCovariance) else unit * noise
    return np.kron(between, np.eye(depth))


class Reference:
    """`signal`, `cross` and `field` are the joint covariance; `H` and `T` what has no prior."""

    def __init__(self, problem):
        self.problem, model, self.count = problem, problem.model, problem.model.site_count
        if isinstance(model, paroed.Kriging):
            self._kriging(model)
        else:
            snapshots = isinstance(model, paroed.Snapshots)
            rows = np.eye(model.values[0].size) if snapshots else model_rows(model)
            rows = rows.reshape(-1, rows.shape[-1])
            self.field = prior_matrix(problem, rows.shape[1])
            vague = np.isinf(np.diag(self.field))
            self.field[vague, vague] = 0
            self.cross, self.T = rows @ self.field, np.eye(len(vague))[:, vague]
            self.signal, self.H = self.cross @ rows.T, rows[:, vague]
        self.depth = len(self.signal) // self.count
        self.noise = noise_matrix(problem, self.depth)
        self.goal = self._goal(problem.goal)

    def _kriging(self, model):
        self.signal = self.cross = self.field = prior_matrix(self.problem, self.count)
        if model.field is not model.sites:
            self.signal = kernel_matrix(self.problem.prior, model.sites, model.sites)
            self.cross = kernel_matrix(self.problem.prior, model.sites, model.field)
        self.H, self.T = (np.ones((n, int(bool(model.trend)))) for n in self.cross.shape)
        for term in [model.trend] if isinstance(model.trend, str) else model.trend or ():
            if term == "linear":
                self.H = np.hstack([self.H, coordinates(model.sites)])
                self.T = np.hstack([self.T, coordinates(model.field)])
            elif term != "constant":
                columns = model.labels if model.field is model.sites else model.field.columns
                self.H = np.column_stack([self.H, np.array(model.labels[term][:], float)])
                self.T = np.column_stack([self.T, np.array(columns[term][:], float)])

    def _goal(self, goal):
        unit = np.eye(len(self.field))
        if goal is None:
            return unit
        if goal.matrix is not None:
            return np.atleast_2d(full(goal.matrix))
        if goal.modes is not None:
            scales = np.diag(self.noise) ** -0.5
            axes = np.linalg.eigh(self.signal * np.outer(scales, scales))[1][:, -goal.modes :]
            return np.linalg.qr((self.cross.T * scales) @ axes)[0].T
        weights = np.ones(len(unit)) if goal.weights is None else np.array(goal.weights, float)
        if goal.box is not None:
            points, (low, high) = coordinates(self.problem.model.field), np.transpose(goal.box)
            weights *= ((points >= low) & (points <= high)).all(axis=1)
        return (unit * np.sqrt(weights))[weights > 0]

    def readings(self, sites):
        return np.array(
            [site * self.depth + row for site in sites for row in range(self.depth)], int
        )

    def posterior(self, sites, values=None):
        """The mean, for a prior mean of 0, and the covariance, from the kriging equations.

        None if the readings leave some of the trend open.
        """
        rows, terms = self.readings(sites), self.H.shape[1]
        noise = self.noise[np.ix_(rows, rows)]
        if len(set(sites)) < len(sites):
            noise = np.diag(np.diag(noise))
        values = np.zeros(len(rows)) if values is None else np.ravel(values)
        read = ~np.isnan(values)
        rows, noise, values = rows[read], noise[np.ix_(read, read)], values[read]
        if terms and (len(rows) < terms or np.linalg.matrix_rank(self.H[rows], 1e-9) < terms):
            return None
        system = np.block(
            [
                [self.signal[np.ix_(rows, rows)] + noise, self.H[rows]],
                [self.H[rows].T, np.zeros((terms, terms))],
            ]
        )
        right = np.vstack([self.cross[rows], self.T.T])
        weights = np.linalg.solve(system, right)
        return values @ weights[: len(rows)], self.field - right.T @ weights

    def objective(self, sites):
        """Of A, D or G. A singular prior's determinant counts where it is not 0."""
        posterior = self.posterior(list(sites))
        if posterior is None:
            return math.inf
        judged = self.goal @ posterior[1] @ self.goal.T
        if self.problem.criterion == "A":
            return float(np.trace(judged))
        if self.problem.criterion == "G":
            return float(judged.diagonal().max())
        values = linalg.eigvalsh(judged)
        return float(np.log(values[values > 1e-13 * max(values[-1], self.field.max())]).sum())

    def optimum(self, budget):
        """The best `budget` sites and their objective, with no other constraint."""
        best = min(itertools.combinations(range(self.count), budget), key=self.objective)
        return list(best), self.objective(best)


reference = Reference


def _definite(rng, size):
    root = rng.standard_normal((size, 2 * size))
    return root @ root.T / (2 * size)


def _places(rng, dimension, most=12):
    if rng.random() < 0.5:
        return paroed.Points(rng.random((int(rng.integers(6, most + 1)), dimension)))
    shape = {1: [int(rng.integers(6, most + 1))], 2: [3, int(rng.integers(2, 5))], 3: [2, 3, 2]}
    return paroed.Grid([[0, 1]] * dimension, shape[dimension])


def random_problem(seed, **changes):
    """Return a problem of 6 to 12 sites that needs covariances, with no constraint but a budget."""
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    dimension, criterion = one_of(1, 2, 2, 3), one_of("A", "A", "D")
    sites = _places(rng, dimension)
    count, kind = sites.count, one_of("kernel", "kernel", "field", "matrix", "rows")
    names = KERNELS if criterion == "A" else KERNELS[:2]
    length = one_of(0.3, tuple(rng.uniform(0.15, 0.5, dimension)))
    prior = paroed.PriorKernel(one_of(*names), length, rng.uniform(0.5, 3))
    noises = [
        paroed.NoiseKernel(one_of(*KERNELS), 0.4, 0.2, one_of(0.05, 0.5)),
        paroed.SiteCovariance(0.1 * _definite(rng, count)),
    ]
    trend = one_of(None, None, "constant", "linear")
    if kind == "rows":
        size, depth, trend = int(rng.integers(2, 6)), one_of(1, 1, 2, 3), None
        rows = rng.standard_normal((count, depth, size))
        model = paroed.Matrix(rows, sites=sites, field=rng.random((size, dimension)))
        prior = one_of(2.0, prior, paroed.Covariance(_definite(rng, size)), math.inf)
    else:
        noises += [0.01, 0.3, rng.uniform(0.01, 0.5, count)]
        model = paroed.Kriging(sites, _places(rng, dimension) if kind == "field" else None, trend)
        if kind == "matrix":
            prior = one_of(paroed.Covariance, paroed.Precision)(_definite(rng, count))
    size = model.field.count
    goals = [None, None, paroed.Goal(rng.standard_normal((2, size)))]
    if kind != "rows":
        goals += [
            paroed.Goal(
                box=[[0, np.median(coordinates(model.field)[:, 0]) + 1e-3]]
                + [[0, 1]] * (dimension - 1)
            )
        ]
        goals += [paroed.Goal(weights=rng.uniform(0.1, 3, size))] * (criterion == "A")
    budget = int(rng.integers(1, 4))
    budget += {"linear": dimension}.get(trend, size - 1 if prior == math.inf else 0)
    options = {"criterion": criterion, "noise": one_of(*noises), "goal": one_of(*goals)}
    return paroed.Problem(
        model, **{"budget": min(budget, count), "prior": prior, **options, **changes}
    )


def check_covariance(problem, covariance, seed=0):
    """Assert every promise of a `ReadingCovariance`, on any number of ranks."""
    dense, team, rng = Reference(problem), covariance.team, np.random.default_rng(seed)
    count, depth, whole = dense.count, covariance.depth, []
    for matrix in (covariance.readings, covariance.judged):
        whole.append(block := matrix.block(np.arange(count)))
        close = {"rtol": 0, "atol": 1e-11 * abs(block).max()}
        some = rng.permutation(count)[:4]
        rows = (some[:, None] * depth + np.arange(depth)).ravel()
        np.testing.assert_allclose(matrix.block(some), block[np.ix_(rows, rows)], **close)
        np.testing.assert_allclose(team.join(matrix.columns(some).T).T, block[rows], **close)
        own = np.einsum("iaib->iab", block.reshape(count, depth, count, depth))
        np.testing.assert_allclose(team.join(matrix.diagonal()), own, **close)
        assert matrix.column_cost() >= 0 and matrix.block_cost(4) > 0
        assert matrix.columns(some[:0]).shape == (0, len(team.share(count)) * depth)
    readings, judged = whole
    assert not covariance.plain or np.array_equal(judged, np.eye(len(judged)))
    assert np.linalg.eigvalsh(readings)[0] >= covariance.white - 1e-12 * abs(readings).max()
    assert covariance.proper == (dense.H.shape[1] == 0)

    for size in (0, 1, 3, min(count, 6), min(count, 20)):
        sites = rng.permutation(count)[:size]
        expected, found = dense.objective(sites), covariance.evaluate(sites)
        assert math.isclose(found.objective, expected, rel_tol=1e-7, abs_tol=1e-7), (
            found,
            expected,
        )
        pair = np.ix_(*[(sites[:, None] * depth + np.arange(depth)).ravel()] * 2)
        if problem.criterion == "A":
            gain = np.trace(np.linalg.solve(readings[pair], judged[pair]))
        else:
            gain = np.linalg.slogdet(readings[pair])[1] - np.linalg.slogdet(judged[pair])[1]
        if covariance.proper:
            assert math.isclose(found.gain, gain, rel_tol=1e-7, abs_tol=1e-9)
            assert math.isclose(covariance.start - gain, expected, rel_tol=1e-7, abs_tol=1e-7)
        else:
            assert found.gain is None
            assert covariance.start - gain <= expected + 1e-5 * max(abs(expected), 1)
            assert size < 7 or math.isclose(
                covariance.start - gain, expected, rel_tol=0.01, abs_tol=0.01
            )
    if problem.criterion == "A":
        for wanted in (0, 2, 5, 1000):
            check_modes(dense, covariance, covariance.modes(wanted), readings, judged)


def check_modes(dense, covariance, modes, readings, judged):
    """The promise, as the readings see it: G ⪯ L·diag(variances)·Lᵀ + rest·(signal − L·Lᵀ)."""
    loadings = covariance.team.join(modes.loadings).reshape(len(readings), len(modes.variances))
    assert (np.diff(modes.variances) <= 0).all()
    noise = np.eye(len(readings))
    if isinstance(dense.problem.noise, paroed.NoiseKernel | paroed.SiteCovariance):
        noise = dense.noise / np.sqrt(np.outer(np.diag(dense.noise), np.diag(dense.noise)))
    left = readings - noise - loadings @ loadings.T
    assert np.linalg.eigvalsh(left)[0] >= -1e-11 * abs(readings).max()
    margin = (loadings * modes.variances) @ loadings.T + modes.rest * left - judged
    assert np.linalg.eigvalsh(margin)[0] >= -1e-12 * len(judged) * abs(judged).max()
