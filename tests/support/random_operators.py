"""Small simulators whose every layout can be judged by dense algebra."""

import itertools
from dataclasses import dataclass

import numpy as np

import paroed


@dataclass
class Dense:
    """F, the prior and the mass matrix of a simulator, which counts its solves."""

    F: np.ndarray
    C: np.ndarray
    M: np.ndarray
    depth: int
    solves: int = 0

    @classmethod
    def draw(cls, seed, sites=12, depth=6, unknowns=90, decay=0.75, rank=None):
        random, readings = np.random.default_rng(seed), sites * depth
        rank = rank or min(readings, unknowns)
        left = np.linalg.qr(random.standard_normal((readings, rank)))[0]
        right = np.linalg.qr(random.standard_normal((unknowns, rank)))[0]
        x = np.sort(random.random(unknowns))
        C = np.exp(-np.abs(x[:, None] - x) / 0.2)
        side = np.diag(np.full(unknowns - 1, 0.2), 1)
        M = (np.diag(random.uniform(0.5, 2, unknowns)) + side + side.T) / unknowns
        return cls(left * decay ** np.arange(rank) @ right.T * 5, C, M, depth)

    def forward(self, field):
        self.solves += 1
        return self.F @ field

    def adjoint(self, readings):
        self.solves += 1
        return self.F.T @ readings

    def operator(self, **given):
        arguments = {"forward": self.forward, "adjoint": self.adjoint, "mass": self.M}
        arguments |= {"prior": self.C.__matmul__, "shape": self.F.shape}
        return paroed.Operator(rows_per_site=self.depth, **arguments | given)

    def rows(self, sites):
        return self.F.reshape(-1, self.depth, len(self.C))[list(sites)].reshape(-1, len(self.C))

    def readings_covariance(self, sites, noise):
        each = np.broadcast_to(noise, len(self.F) // self.depth)[list(sites)]
        return self.rows(sites) @ self.C @ self.rows(sites).T, np.diag(np.repeat(each, self.depth))

    def posterior(self, sites, noise):
        cross = self.rows(sites) @ self.C
        return self.C - cross.T @ np.linalg.solve(
            sum(self.readings_covariance(sites, noise)), cross
        )

    def objective(self, problem, sites, noise):
        """Return the objective, which for the whole field's D is relative to the prior's."""
        goal, sites = problem.goal, [*sites, *problem.existing_sites]
        if problem.criterion == "D" and goal is None:
            signal, own = self.readings_covariance(sites, noise)
            return np.linalg.slogdet(own)[1] - np.linalg.slogdet(signal + own)[1]
        left = self.posterior(sites, noise)
        if goal is None or goal.matrix is None:
            roots = np.ones(len(left)) if goal is None else np.sqrt(goal.weights)
            return np.vdot(self.M * np.outer(roots, roots), left)
        left = goal.matrix @ left @ goal.matrix.T
        values = np.linalg.eigvalsh(left)
        found = {"A": values.sum(), "D": np.log(values).sum(), "E": values[-1]}
        return found.get(problem.criterion, left.diagonal().max())

    def gain(self, problem, sites, noise=None):
        noise = problem.noise if noise is None else noise
        return self.objective(problem, [], noise) - self.objective(problem, sites, noise)


class CoarseOperators:
    """Problems whose compression is coarse on purpose. The last one drawn knows its truths."""

    def draw(self, seed):
        random = np.random.default_rng([seed, 1])
        count, decay = int(random.integers(8, 12)), random.choice([0.4, 0.7, 0.9])
        limits = [{"tolerance": 0.9}, {"tolerance": 0.05}, {}]
        limit = [*limits, *({"max_solves": most} for most in (8, 25, 45, 60))][seed % 7]
        self.truths = [
            Dense.draw([seed, at], count, 9, 70, decay) for at in range(1 + (seed % 4 == 0))
        ]
        models = [truth.operator(**limit) for truth in self.truths]
        criterion, goal = random.choice(["A", "A", "D", "D", "E", "G"]), None
        if criterion in "EG" or random.random() < 0.4:
            goal = paroed.Goal(random.standard_normal((random.integers(1, 4), 70)))
        elif criterion == "A" and random.random() < 0.4:
            goal = paroed.Goal(weights=random.random(70) * (random.random(70) < 0.7))
        noise = 10 ** random.uniform(-3, 1)
        if random.random() < 0.3:
            noise = noise * 10 ** random.uniform(-2, 2, count)
        design = random.choice([{}, {}, {"existing": [1]}, {"forbidden": [0]}, {"max_per_site": 2}])
        if len(models) > 1:
            design["scenarios"] = [paroed.Scenario(model) for model in models]
            design["robust"] = str(random.choice(["mean", "worst"]))
        budget = int(random.integers(1, 4))
        return paroed.Problem(
            models[0], budget, criterion=str(criterion), noise=noise, goal=goal, **design
        )

    def faults(self, problem, result):
        def gain(sites):
            gains = [truth.gain(problem, sites) for truth in self.truths]
            return np.mean(gains) if problem.robust == "mean" else min(gains)

        barred = {*problem.forbidden, *problem.existing_sites}
        free = [site for site in range(problem.model.site_count) if site not in barred]
        layouts = itertools.combinations(free * problem.max_per_site, problem.budget)
        best = max(map(gain, {tuple(sorted(one)) for one in layouts}))
        design, own = result.design, gain(result.selected)
        wrong = {
            "the bound passes the optimum": design.gain_bound < best * (1 - 2e-6),
            "the gain is not the true one": abs(design.gain - own) > 1e-7 * own,
            "a worse layout is proven": design.proven_optimal and own < best * (1 - 3e-6),
        }
        if not problem.scenarios:
            objective = self.truths[0].objective(problem, result.selected, problem.noise)
            least = objective - (best - own) + 2e-6 * best
            wrong["the objective is wrong"] = abs(design.objective - objective) > 1e-6 * best
            wrong["a lower bound is too high"] = max(design.bound, result.lower_bound) > least
        return [f"{text}: {design}, {own}, {best}" for text, fails in wrong.items() if fails]
