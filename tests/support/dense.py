"""The same problems by dense linear algebra, sharing no mathematics with the package."""

import copy
import itertools
import math

import numpy as np
from scipy import optimize, special
from scipy.spatial.distance import cdist, pdist

import paroed


def coordinates(geometry):
    if isinstance(geometry, paroed.Points):
        return np.asarray(geometry.coordinates[0 : geometry.count], float)
    axes = [
        low + (np.arange(n) + 0.5) * (high - low) / n
        for (low, high), n in zip(geometry.box, geometry.shape, strict=True)
    ]
    return np.array(list(itertools.product(*axes)))


def lidar_rows(model):
    angles = 2 * np.pi * (np.arange(model.sectors) + 0.5) / model.sectors
    radii = (np.arange(model.radii) + 0.5) / model.radii
    x = np.stack([np.outer(np.cos(angles), radii), np.outer(np.sin(angles), radii)], -1)
    x, y = x.reshape(-1, 2), coordinates(model.field)
    t = model.final_time * np.arange(1, model.times + 1) / model.times
    c, mu, total = np.array(model.velocity), model.diffusivity, 0
    for k in itertools.product(range(1, model.order + 1), repeat=2):
        out, into = (np.sin(np.array(k) * np.pi * (p + 1) / 2).prod(axis=1) for p in (x, y))
        decay = np.exp(-mu * np.pi**2 * np.dot(k, k) * t / 4)
        total = total + np.einsum("i,t,j->itj", out, decay, into)
    drift = (x @ c)[:, None, None] - (y @ c) - (c @ c) * t[:, None] / 2
    return (total * np.exp(drift / (2 * mu)) * 4 / len(y)).reshape(model.sectors, -1, len(y))


def kernel_rows(model):
    x, y = coordinates(model.sites), coordinates(model.field)
    if model.function == "gravity":
        depth = model.options.get("depth", 0.25)
        values = depth / (depth**2 + cdist(x, y, "sqeuclidean")) ** 1.5
    else:
        values = model.function(x, y, **model.options)
    grid = isinstance(model.field, paroed.Grid)
    widths = np.diff(model.field.box).ravel() if grid else np.ptp(y, axis=0)
    return values.reshape(len(x), -1, len(y)) * widths.prod() / len(y)


def model_rows(model):
    """F as (sites, rows a site, unknowns)."""
    if isinstance(model, paroed.Lidar):
        return lidar_rows(model)
    if isinstance(model, paroed.Kernel):
        return kernel_rows(model)
    if isinstance(model, paroed.Snapshots):
        return np.eye(model.site_count)[:, None]
    values = model.values if isinstance(model.values, np.ndarray) else None
    values = model.values @ np.eye(model.values.shape[1]) if values is None else values
    return values.reshape(model.site_count, -1, values.shape[-1])


def correlation(kernel, points):
    r = cdist(points, points) / kernel.length
    if kernel.name == "gaussian":
        return np.exp(-(r**2) / 2)
    nu = {"matern32": 1.5, "matern52": 2.5}.get(kernel.name, 0.5)
    z = np.sqrt(2 * nu) * np.where(r > 0, r, 1)
    return np.where(r > 0, 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z), 1)


def prior_root(problem, unknowns):
    """L with L·Lᵀ the prior covariance; the identity with no prior."""
    prior = problem.prior
    if isinstance(problem.model, paroed.Snapshots):
        values = problem.model.values
        left, sizes, _ = np.linalg.svd((values - values.mean(axis=0)).T, full_matrices=False)
        return (left * sizes)[:, sizes > 1e-11 * sizes[0]] / math.sqrt(len(values) - 1)
    if isinstance(prior, paroed.Covariance):
        return np.linalg.cholesky(prior.matrix)
    if isinstance(prior, paroed.Precision):
        return np.linalg.cholesky(np.linalg.inv(prior.matrix))
    if isinstance(prior, paroed.PriorKernel):
        values, vectors = np.linalg.eigh(correlation(prior, coordinates(problem.model.field)))
        return vectors * np.sqrt(prior.variance * values.clip(0))
    return np.eye(unknowns) * (1.0 if prior in (None, math.inf) else math.sqrt(prior))


def noise_covariances(problem, sites, depth):
    """(sites, depth, depth)."""
    if isinstance(problem.noise, paroed.Covariance):
        times = np.asarray(problem.noise.matrix)
        return np.broadcast_to(np.kron(np.eye(depth // len(times)), times), (sites, depth, depth))
    return np.broadcast_to(problem.noise, sites)[:, None, None] * np.eye(depth)


def in_box(points, box):
    low, high = np.transpose(box)
    return ((points >= low) & (points <= high)).all(axis=1)


class Dense:
    """Objectives, gradients and constraints. `rows` stands in for the model's own F."""

    def __init__(self, problem, rows=None):
        self.problem, self.informed = problem, problem.prior != math.inf
        rows = model_rows(problem.model) if rows is None else rows
        self.count, depth, unknowns = rows.shape
        root = prior_root(problem, unknowns)
        noise = np.linalg.cholesky(noise_covariances(problem, self.count, depth))
        self.rows = np.linalg.solve(noise, rows) @ root
        self.goal = self._goal(root)
        self._limits()

    def _goal(self, root):
        goal = self.problem.goal
        if goal is None:
            return root if root.shape[0] == root.shape[1] else np.linalg.qr(root, mode="r")
        if goal.matrix is not None:
            return np.atleast_2d(goal.matrix) @ root
        if goal.box is not None:
            return root[in_box(coordinates(self.problem.model.field), goal.box)]
        axes = np.linalg.svd(self.rows.reshape(-1, root.shape[1]), full_matrices=False)[2]
        return np.linalg.qr(root @ axes[: goal.modes].T)[0].T @ root

    def _limits(self):
        problem = self.problem
        costs = np.ones(self.count) if problem.costs is None else np.asarray(problem.costs)
        budget = problem.budget
        if budget is None:
            budget = problem.fraction * costs.sum()
            budget = math.floor(budget + 0.5) if problem.costs is None else budget
        self.low, self.high = np.zeros(self.count), np.ones(self.count)
        self.low[list(problem.required)], self.high[list(problem.forbidden)] = 1, 0
        rows, bounds = [costs], [budget]
        self.points = None if problem.model.sites is None else coordinates(problem.model.sites)
        for region in problem.regions:
            if region.box is None:
                member = np.isin(np.arange(self.count), region.sites) * 1.0
            else:
                member = in_box(self.points, region.box) * 1.0
            rows += [-member, member]
            bounds += [-region.min, self.count if region.max is None else region.max]
        self.table, self.bounds = np.array(rows), np.array(bounds, float)

    def _posterior(self, weights):
        """The principal axes of the information, and its eigenvalues."""
        size, used = self.rows.shape[2], weights > 0
        rows = (self.rows[used] * np.sqrt(weights[used])[:, None, None]).reshape(-1, size)
        _, sizes, axes = np.linalg.svd(np.vstack([rows, np.zeros((size, size))]), False)
        return axes.T, sizes**2

    def objective(self, weights):
        axes, values = self._posterior(weights)
        if not self.informed and values[-1] <= 1e-26 * values[0]:
            return math.inf
        spread = self.goal @ axes / np.sqrt(self.informed + values)
        if self.problem.criterion == "A":
            return float(np.square(spread).sum())
        if self.problem.criterion == "E":
            return float(np.linalg.norm(spread, 2) ** 2)
        if self.problem.goal is None:
            return 2 * np.linalg.slogdet(self.goal)[1] - np.log(self.informed + values).sum()
        return float(2 * np.log(np.linalg.svd(spread, compute_uv=False)).sum())

    def gradient(self, weights):
        """Of A or D."""
        axes, values = self._posterior(weights)
        deviations = 1 / np.sqrt(self.informed + values)
        image, spread = self.rows @ axes * deviations, (self.goal @ axes * deviations).T
        if self.problem.criterion == "A":
            image = image @ spread
        elif self.problem.goal is not None:
            image = image @ np.linalg.qr(spread)[0]
        return -np.square(image).sum(axis=(1, 2))

    def gap(self, weights):
        """The certificate of A or D, by linear programming."""
        gradient = self.gradient(weights)
        if (scale := -gradient @ weights) == 0:
            return 0.0
        gradient = gradient * (weights.sum() / scale)
        # A site that the limits shut out may have a gradient beyond what the solver can scale.
        idle = (weights == 0) & (gradient < -1e3)
        if idle.any() and self._least(-1.0 * idle) > -1e-9:
            gradient[idle] = 0
        return (gradient @ weights - self._least(gradient)) / weights.sum()

    def gap_noise(self, weights):
        """By how much the gap moves when the rows' last bits do."""
        rng, shaken, gaps = np.random.default_rng(0), copy.copy(self), []
        for _ in range(4):
            shaken.rows = self.rows * (1 + 2e-16 * rng.standard_normal(self.rows.shape))
            gaps.append(shaken.gap(weights))
        return np.ptp([self.gap(weights), *gaps])

    def _least(self, costs):
        tight = {"dual_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10}
        limits = np.column_stack([self.low, self.high])
        return optimize.linprog(costs, self.table, self.bounds, bounds=limits, options=tight).fun

    def layout(self, sites):
        return np.isin(np.arange(self.count), sites) * 1.0

    def admits(self, weights, margin=1e-11):
        inside = (weights >= self.low).all() and (weights <= self.high).all()
        slack = margin * np.maximum(np.abs(self.bounds), 1)
        return bool(inside and (self.table @ weights <= self.bounds + slack).all())

    def feasible(self, sites):
        sites, spacing = list(sites), self.problem.min_spacing
        close = spacing and len(sites) > 1 and pdist(self.points[sites]).min() < spacing - 1e-11
        return self.admits(self.layout(sites)) and not close

    def optimum(self):
        """The least objective of any feasible layout, by enumeration; None if there is none."""
        every = itertools.chain.from_iterable(
            itertools.combinations(range(self.count), size) for size in range(self.count + 1)
        )
        layouts = {frozenset(sites) for sites in every if self.feasible(sites)}
        full = [
            s for s in layouts if not any(s | {k} in layouts for k in set(range(self.count)) - s)
        ]
        return min((self.objective(self.layout(list(sites))) for sites in full), default=None)

    def greedy(self, budget):
        chosen = []
        for _ in range(budget):
            rest = [site for site in range(self.count) if site not in chosen]
            chosen.append(min(rest, key=lambda k: self.objective(self.layout([*chosen, k]))))
        return chosen
