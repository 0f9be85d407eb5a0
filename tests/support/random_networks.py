"""Seeded networks with existing sensors and types, and their answers by enumeration."""

import itertools
from weakref import WeakKeyDictionary

import numpy as np

import paroed

NETWORKS = WeakKeyDictionary()
LENGTH = 0.5


def correlation(first, second):
    scaled = np.sqrt(3) * np.linalg.norm(first[:, None] - second, axis=2) / LENGTH
    return (1 + scaled) * np.exp(-scaled)


class Network:
    """A layout is a tuple of (site, type) pairs. Without types, every type is None."""

    def __init__(self, seed):
        random = self.random = np.random.default_rng(seed)
        self.count, self.kriging = int(random.integers(5, 8)), bool(seed % 2)
        self.criterion = str(random.choice(["A", "A", "D", "E", "G"]))
        self.places, self.heights = (
            random.random((self.count + 3, 2)),
            random.random(self.count + 3),
        )
        self.rows, self.noise = random.normal(size=(self.count, 3)), random.uniform(0.05, 1)
        self.trend = self.pick(None, None, "constant", ["height"]) if self.kriging else None
        self.types = {None: (self.noise, 1.0)}
        if random.random() < 0.5:
            self.types = {
                "good": (random.uniform(0.01, 0.3), 2.0),
                "cheap": (random.uniform(0.3, 2), 1.0),
            }
        # Existing points are the places after the sites.
        by_points, old = self.kriging and random.random() < 0.6, int(random.integers(0, 4))
        first = self.count if by_points else self.count - old
        self.existing = list(range(first, first + old))
        self.old_noise = random.uniform(0.05, 1, old) if by_points else np.full(old, self.noise)
        self.by_points = by_points and old > 0
        self.budget = int(random.integers(1, 3 if None in self.types else 5))
        self.required, self.forbidden = self.pick([], [], [0]), self.pick([], [], [1])
        self.spacing, self.west = self.pick(0.0, 0.0, 0.25), self.pick(None, None, (0, 1), (2, 9))
        self.costs = self.pick(None, None, random.uniform(0.1, 1, self.count))
        self.scales = self.pick([1.0], [1.0], [1.0], [0.5, 3.0])
        self.robust = self.pick("mean", "worst") if len(self.scales) > 1 else "mean"
        self.weights = np.ones(self.count if self.kriging else 3)
        if self.criterion == "A" and random.random() < 0.3:
            self.weights = np.append(0, random.uniform(0.5, 2, len(self.weights) - 1))

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def problem(self):
        count, existing = self.count, self.existing
        sites = paroed.Points(self.places[:count], columns={"height": self.heights[:count]})
        if self.by_points:
            columns = {"noise": self.old_noise, "height": self.heights[existing]}
            existing = paroed.Points(self.places[existing], columns=columns)
        model = paroed.Matrix(self.rows, sites=sites)
        priors = self.scales
        if self.kriging:
            model = paroed.Kriging(sites, trend=self.trend)
            priors = [paroed.PriorKernel("matern32", LENGTH, scale) for scale in self.scales]
        west = [] if self.west is None else [paroed.Region([[0, 0.5], [0, 1]], None, *self.west)]
        return paroed.Problem(
            model,
            self.budget,
            criterion=self.criterion,
            noise=self.noise,
            prior=priors[0],
            goal=None if self.weights.all() else paroed.Goal(weights=self.weights),
            existing=existing,
            types=[paroed.SensorType(name, *rest) for name, rest in self.types.items() if name],
            required=self.required,
            forbidden=self.forbidden,
            min_spacing=self.spacing,
            regions=west,
            costs=self.costs,
            scenarios=[paroed.Scenario(prior=prior) for prior in priors] * (len(priors) > 1),
            robust=self.robust,
        )

    def covariance(self, layout, scale):
        """Return the posterior covariance, or None if the trend is undetermined."""
        read = [*self.existing, *(site for site, _ in layout)]
        noise = np.array([*self.old_noise, *(self.types[kind][0] for _, kind in layout)])
        if not self.kriging:
            rows = self.rows[read]
            return np.linalg.inv(np.eye(3) / scale + rows.T / noise @ rows)
        whole, field = scale * correlation(self.places, self.places), np.arange(self.count)
        width = 0 if self.trend is None else 1 if self.trend == "constant" else 2
        terms = np.column_stack([np.ones(len(whole)), self.heights])[:, :width]
        if len(read) < width:
            return None
        own = whole[np.ix_(read, read)] + np.diag(noise)
        system = np.block([[own, terms[read]], [terms[read].T, np.zeros((width, width))]])
        right = np.vstack([whole[np.ix_(read, field)], terms[field].T])
        return whole[np.ix_(field, field)] - right.T @ np.linalg.solve(system, right)

    def objectives(self, layout):
        def objective(covariance):
            if covariance is None:
                return np.inf
            values, variances = np.linalg.eigvalsh(covariance), np.diag(covariance)
            by_name = {"A": self.weights @ variances, "D": np.log(values).sum()}
            return (by_name | {"E": values.max(), "G": variances.max()})[self.criterion]

        return np.array([objective(self.covariance(layout, scale)) for scale in self.scales])

    def merit(self, layout):
        """Return the gain or, where the existing sensors leave it infinite, minus the objective."""
        before = np.nan_to_num(self.objectives(()), posinf=0.0)
        gains = before - self.objectives(layout)
        return gains.mean() if self.robust == "mean" else gains.min()

    def allowed(self, layout):
        sites = [site for site, _ in layout]
        cost = sum(self.types[kind][1] for _, kind in layout)
        if self.costs is not None:
            cost = self.costs[sites].sum() + cost * (None not in self.types)
        pairs = [*itertools.combinations(sites, 2), *itertools.product(sites, self.existing)]
        apart = all(
            np.linalg.norm(self.places[a] - self.places[b]) >= self.spacing for a, b in pairs
        )
        old, new = ((self.places[some, 0] <= 0.5).sum() for some in (self.existing, sites))
        least, most = self.west or (0, np.inf)
        return (
            cost <= self.budget
            and apart
            and least <= old + new <= max(most, old)
            and set(self.required) <= set(sites)
            and not set(sites) & {*self.forbidden, *self.existing}
        )

    def layouts(self):
        for choice in itertools.product([False, *self.types], repeat=self.count):
            layout = tuple((site, kind) for site, kind in enumerate(choice) if kind is not False)
            if self.allowed(layout):
                yield layout


def random_network(seed):
    network = Network(seed)
    NETWORKS[problem := network.problem()] = network
    return problem


def network_faults(problem, result):
    """List how a result differs from what enumeration and dense algebra give."""
    network, design = NETWORKS[problem], result.design
    layout = tuple(
        zip(result.selected.tolist(), result.types or itertools.repeat(None), strict=False)
    )
    merit, best = network.merit(layout), max(map(network.merit, network.layouts()))
    determined = np.isfinite(network.objectives(())).all()
    again = paroed.evaluate(problem, result.selected, result.team, types=result.types)
    said, bound = (
        (design.gain, design.gain_bound) if determined else (-design.objective, -design.bound)
    )

    def close(first, second):
        return np.isclose(first, second, rtol=1e-6, atol=1e-8)

    checks = {
        "the layout is not allowed": network.allowed(layout) and design.sensors == len(layout),
        f"its merit is {merit}, not {said}": close(merit, said),
        f"the best merit is {best}, above the bound {bound}": bound >= best or close(bound, best),
        f"{merit} is proven, but the best is {best}": not design.proven_optimal
        or close(merit, best),
        f"evaluate gives {again}": close(again.gain if determined else -again.objective, merit),
        "the gain is wrongly there or not": (design.gain is not None) == determined,
    }
    if network.criterion in "AG" and not problem.scenarios and np.isfinite(merit):
        errors, weights = result.errors, network.weights
        for sites, found in (
            (layout, (errors.rms, errors.largest)),
            ((), (errors.rms_before, errors.largest_before)),
        ):
            if (covariance := network.covariance(sites, 1.0)) is not None:
                variances = np.diag(covariance)
                right = np.sqrt([weights @ variances / weights.sum(), variances[weights > 0].max()])
                checks[f"the errors are {right}, not {found}"] = close(
                    right, np.array(found, float)
                ).all()
    return [fault for fault, holds in checks.items() if not holds]


def network_refusal_faults(problem, error):
    """List a fault if a problem was refused although some layout serves it."""
    network = NETWORKS[problem]
    too_many = not problem.has_costs and "the budget is" in str(error) and "only" in str(error)
    served = any(np.isfinite(network.merit(layout)) for layout in network.layouts())
    return [f"refused: {error}"] * (served and not too_many)
