"""The same problems by dense linear algebra, sharing no mathematics with the package."""

import copy
import itertools
import math

import numpy as np
from scipy import optimize, special
from scipy.spatial.distance import cdist

import paroed

RADIUS = 6371.0088


def coordinates(geometry):
    if isinstance(geometry, paroed.Points):
        return np.asarray(geometry.coordinates[0 : geometry.count], float)
    axes = [
        low + (np.arange(n) + 0.5) * (high - low) / n
        for (low, high), n in zip(geometry.box, geometry.shape, strict=True)
    ]
    return np.array(list(itertools.product(*axes)))


def arcs(x, y):
    """Great-circle km, by the haversine formula."""
    (a, b), (c, d) = np.radians(x).T[:, :, None], np.radians(y).T[:, None]
    half = np.sin((b - d) / 2) ** 2 + np.cos(b) * np.cos(d) * np.sin((a - c) / 2) ** 2
    return 2 * RADIUS * np.arcsin(np.sqrt(half.clip(0, 1)))


def kernel_distances(x, y, geographic):
    return 2 * RADIUS * np.sin(arcs(x, y) / 2 / RADIUS) if geographic else cdist(x, y)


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
        values = depth / (depth**2 + kernel_distances(x, y, model.field.geographic) ** 2) ** 1.5
    else:
        values = model.function(x, y, **model.options)
    grid = isinstance(model.field, paroed.Grid)
    widths = np.diff(model.field.box).ravel() if grid else np.ptp(y, axis=0)
    if model.field.geographic:
        if not grid:
            widths[0] = min(np.ptp(y[:, 0] % 360), np.ptp((y[:, 0] + 180) % 360))
        values, widths = values * np.cos(np.radians(y[:, 1])), RADIUS * np.radians(widths)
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


def correlation(kernel, points, geographic=False):
    if geographic:
        r = kernel_distances(points, points, True) / kernel.length
    else:
        r = cdist(points / kernel.length, points / kernel.length)
    if kernel.name == "gaussian":
        return np.exp(-(r**2) / 2)
    nu = {"matern32": 1.5, "matern52": 2.5}.get(kernel.name, 0.5)
    z = np.sqrt(2 * nu) * np.where(r > 0, r, 1)
    return np.where(r > 0, 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z), 1)


def prior_root(problem, unknowns):
    """L with L·Lᵀ the prior covariance, taking an infinite variance as 1."""
    prior = problem.prior
    if isinstance(problem.model, paroed.Snapshots):
        values = problem.model.values
        left, sizes, _ = np.linalg.svd((values - values.mean(axis=0)).T, full_matrices=False)
        return (left * sizes)[:, sizes > 1e-11 * sizes[0]] / math.sqrt(len(values) - 1)
    if isinstance(prior, paroed.Covariance):
        values, vectors = np.linalg.eigh(prior.matrix)
        if (kept := values > 1e-14 * values[-1]).all():
            return np.linalg.cholesky(prior.matrix)
        return vectors[:, kept] * np.sqrt(values[kept])
    if isinstance(prior, paroed.Precision):
        return np.linalg.cholesky(np.linalg.inv(prior.matrix))
    if isinstance(prior, paroed.PriorKernel):
        field = problem.model.field
        values, vectors = np.linalg.eigh(correlation(prior, coordinates(field), field.geographic))
        return vectors * np.sqrt(prior.variance * values.clip(0))
    variances = prior_variances(problem, unknowns)
    return np.diag(np.sqrt(np.where(variances < math.inf, variances, 1)))[:, variances > 0]


def prior_variances(problem, unknowns):
    """Those of a prior that is a number or a vector; else ones."""
    plain = isinstance(problem.prior, int | float | np.ndarray)
    return np.broadcast_to(problem.prior if plain else 1.0, unknowns)


def noise_covariances(problem, sites, depth):
    """(sites, depth, depth)."""
    if isinstance(problem.noise, paroed.Covariance):
        times = np.asarray(problem.noise.matrix)
        return np.broadcast_to(np.kron(np.eye(depth // len(times)), times), (sites, depth, depth))
    return np.broadcast_to(problem.noise, sites)[:, None, None] * np.eye(depth)


def in_box(points, box, geographic=False):
    low, high = np.transpose(box)
    if not geographic:
        return ((points >= low) & (points <= high)).all(axis=1)
    high[0] += 360 * (high[0] < low[0])
    turns = [in_box(np.add(points, [turn, 0]), np.c_[low, high]) for turn in range(-720, 721, 360)]
    return np.any(turns, axis=0)


def in_polygons(points, area, geographic=False):
    """By counting crossings. It holds off the edges, for rings that do not enclose a pole."""

    def inside(ring):
        ring = np.c_[np.unwrap(ring[:, 0], period=360), ring[:, 1]] if geographic else ring
        (a, b), (c, d), (x, y) = ring[:-1].T, ring[1:].T, points.T[:2, :, None]
        if geographic:
            x = (x - ring[:, 0].min()) % 360 + ring[:, 0].min()
        ahead = ((a - x) * (d - y) - (c - x) * (b - y)) * (d - b) > 0
        return (((b > y) != (d > y)) & ahead).sum(axis=1) % 2 == 1

    return np.any([sum(map(inside, rings)) == 1 for rings in area.polygons], axis=0)


def located(geometry, area):
    """Mark the points of a geometry in a box or in polygons."""
    test = in_polygons if hasattr(area, "polygons") else in_box
    return test(coordinates(geometry), area, geometry.geographic)


def goal_weights(problem, unknowns):
    """Those of a goal of a box, polygons or weights. Areas are an even grid's, off the poles."""
    goal, field, weights = problem.goal, problem.model.field, np.ones(unknowns)
    if goal.weights is not None and not isinstance(goal.weights, str):
        weights = np.array(goal.weights, float)
    elif goal.weights and field.geographic:
        weights = np.cos(np.radians(coordinates(field)[:, 1]))
        weights /= weights.mean()
    for area in (goal.box, goal.within):
        weights = weights if area is None else weights * located(field, area)
    return weights


class Dense:
    """Objectives, gradients and constraints. `rows` stands in for the model's own F."""

    def __init__(self, problem, rows=None):
        self.problem = problem
        rows = model_rows(problem.model) if rows is None else rows
        self.count, depth, unknowns = rows.shape
        root, variances = prior_root(problem, unknowns), prior_variances(problem, unknowns)
        self.informed = bool((variances < math.inf).all())
        # The prior is one reading of each whitened unknown that has one.
        self.prior_rows = np.eye(root.shape[1])
        if not self.informed:
            self.prior_rows = self.prior_rows[variances[variances > 0] < math.inf]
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
        if goal.modes is None:
            weights = goal_weights(self.problem, len(root))
            return (root * np.sqrt(weights)[:, None])[weights > 0]
        axes = np.linalg.svd(self.rows.reshape(-1, root.shape[1]), full_matrices=False)[2]
        return np.linalg.qr(root @ axes[: goal.modes].T)[0].T @ root

    def _limits(self):
        problem = self.problem
        costs = np.ones(self.count) if problem.costs is None else np.asarray(problem.costs)
        budget = problem.budget
        if budget is None:
            budget = problem.fraction * costs.sum()
            budget = math.floor(budget + 0.5) if problem.costs is None else budget
        self.high = np.full(self.count, float(problem.max_per_site))
        self.low = np.minimum(self.layout(problem.required), self.high)
        self.high[list(problem.forbidden)] = 0
        if problem.within is not None:
            self.high *= located(problem.model.sites, problem.within)
        rows, bounds = [costs], [budget]
        self.points = None if problem.model.sites is None else coordinates(problem.model.sites)
        for region in problem.regions:
            if region.sites is not None:
                member = np.isin(np.arange(self.count), region.sites) * 1.0
            else:
                member = located(problem.model.sites, region.box or region.polygon) * 1.0
            rows += [-member, member]
            bounds += [-region.min, self.high.sum() if region.max is None else region.max]
        self.table, self.bounds = np.array(rows), np.array(bounds, float)

    def _posterior(self, weights):
        """The principal axes of the posterior, and its precision along each."""
        size, used = self.rows.shape[2], weights > 0
        rows = (self.rows[used] * np.sqrt(weights[used])[:, None, None]).reshape(-1, size)
        rows = rows if self.informed else np.vstack([rows, self.prior_rows])
        _, sizes, axes = np.linalg.svd(np.vstack([rows, np.zeros((size, size))]), False)
        values = self.informed + sizes**2
        if self.informed:
            return axes.T, values
        # A goal that has no part along the undetermined axes is finite.
        null = values <= 1e-26 * values[0]
        along = np.linalg.norm(self.goal @ axes[null].T, axis=1)
        if (along > 1e-8 * np.linalg.norm(self.goal, axis=1)).any():
            return None, None
        return axes[~null].T, values[~null]

    def objective(self, weights):
        axes, values = self._posterior(weights)
        if axes is None:
            return math.inf
        spread = self.goal @ axes / np.sqrt(values)
        if self.problem.criterion == "A":
            return float(np.square(spread).sum())
        if self.problem.criterion == "E":
            return float(np.linalg.norm(spread, 2) ** 2)
        if self.problem.goal is None:
            return 2 * np.linalg.slogdet(self.goal)[1] - np.log(values).sum()
        return float(2 * np.log(np.linalg.svd(spread, compute_uv=False)).sum())

    def gradient(self, weights):
        """Of A or D."""
        axes, values = self._posterior(weights)
        deviations = 1 / np.sqrt(values)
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
        return np.bincount(np.array(list(sites), int), minlength=self.count) * 1.0

    def admits(self, weights, margin=1e-11):
        inside = (weights >= self.low).all() and (weights <= self.high).all()
        slack = margin * np.maximum(np.abs(self.bounds), 1)
        return bool(inside and (self.table @ weights <= self.bounds + slack).all())

    def feasible(self, sites):
        places, spacing = sorted(set(sites)), self.problem.min_spacing
        if spacing and len(places) > 1:
            points, measure = (
                self.points[places],
                arcs if self.problem.model.sites.geographic else cdist,
            )
            if measure(points, points)[np.triu_indices(len(places), 1)].min() < spacing - 1e-11:
                return False
        return self.admits(self.layout(sites))

    def layouts(self):
        """Every feasible layout, as a tuple of ascending sites, which may repeat."""

        def grown(sites, spent):
            yield sites
            for site in range(sites[-1] if sites else 0, self.count):
                cost = spent + self.table[0, site]
                if sites.count(site) < self.high[site] and cost <= self.bounds[0] * (1 + 1e-9):
                    yield from grown((*sites, site), cost)

        return {sites for sites in grown((), 0.0) if self.feasible(sites)}

    def optimum(self):
        """The least objective of any feasible layout, by enumeration; None if there is none."""
        layouts = self.layouts()
        smaller = {sites[:at] + sites[at + 1 :] for sites in layouts for at in range(len(sites))}
        return min(
            (self.objective(self.layout(sites)) for sites in layouts - smaller), default=None
        )

    def greedy(self, budget):
        chosen = []
        for _ in range(budget):
            rest = [site for site in range(self.count) if site not in chosen]
            chosen.append(min(rest, key=lambda k: self.objective(self.layout([*chosen, k]))))
        return chosen
