"""Seeded random problems with scenarios, and a check of their results by enumeration."""

import itertools
import math
from dataclasses import replace

import numpy as np
from scipy import optimize
from support.dense import Dense
from support.random_problems import ENUMERABLE, constraints, definite

import paroed

KINDS = ("mean", "worst", "efficiency")


def random_scenarios(seed, robust=None, sites=None, chance=0.25):
    """A problem of 1 to 6 scenarios that differ in model, rank, depth, noise, prior and goal."""
    rng = np.random.default_rng([seed, 14])
    sites = sites or int(rng.integers(3, ENUMERABLE))
    informed, criterion = rng.random() < 0.7, str(rng.choice(["A", "A", "D", "D", "E"]))
    budget = int(rng.integers(1, sites) if sites <= ENUMERABLE else sites ** rng.uniform(0.2, 0.8))
    unknowns = int(rng.integers(1, 7 if informed else min(budget, 4) + 1))
    places, alpha = rng.random((sites, 2)), 10 ** rng.uniform(-6, 3)
    shared, apart = rng.standard_normal((sites, 3, 8)), rng.choice([0.05, 0.5, 5.0])
    uneven, with_goal = rng.random() < 0.3, rng.random() < 0.25

    def scenario():
        size = unknowns + int(rng.integers(3)) * (uneven and informed)
        depth = int(rng.integers(1, 4)) if uneven else 1
        values = shared[:, :depth, :size] + apart * rng.standard_normal((sites, depth, size))
        prior = [10 ** rng.uniform(-1, 1), paroed.Covariance(definite(rng, size))][rng.integers(2)]
        goal = paroed.Goal(rng.standard_normal((min(size, 2), size))) if with_goal else None
        noise = alpha * 10 ** rng.uniform(-1, 1, sites if rng.random() < 0.3 else None)
        model = paroed.Matrix(values, sites=places)
        return paroed.Scenario(model, noise, prior if informed else math.inf, goal)

    scenarios = [scenario() for _ in range(rng.integers(1, 7))]
    scenarios += scenarios[:1] * (rng.random() < 0.15)
    if rng.random() < 0.5:
        shares = rng.random(len(scenarios)) * (rng.random(len(scenarios)) < 0.85)
        shares[0] += 0.01
        scenarios = [replace(s, probability=p) for s, p in zip(scenarios, shares, strict=True)]
    first = scenarios[0]
    return paroed.Problem(
        first.model,
        criterion=criterion,
        prior=None if informed else math.inf,
        scenarios=scenarios,
        robust=robust or KINDS[seed % 3],
        solver=paroed.Solver(max_nodes=50_000),
        **constraints(rng, first.model, budget, chance),
    )


class DenseScenarios:
    """The robust figures of a problem, given each scenario's `best` relaxed objective."""

    def __init__(self, problem, best):
        self.problem, self.best = problem, np.array(best)
        self.parts = [Dense(problem.under(scenario)) for scenario in problem.scenarios]
        self.informed = self.parts[0].informed
        self.start = self.objectives(np.zeros(self.parts[0].count))

    def objectives(self, weights):
        return np.array([part.objective(weights) for part in self.parts])

    def efficiencies(self, objectives):
        if self.informed:
            possible = self.start - self.best
            nothing = possible <= 1e-13 * np.abs(self.start)
            return np.where(nothing, 1.0, (self.start - objectives) / (possible + nothing))
        if self.problem.criterion == "D":
            return np.exp((self.best - objectives) / [len(part.goal) for part in self.parts])
        return self.best / objectives

    def merit(self, weights):
        """What `design.robust` maximises."""
        objectives, shares = self.objectives(weights), self.problem.probabilities
        gains = (self.start if self.informed else 0) - objectives
        if self.problem.robust == "mean":
            return float(shares[shares > 0] @ gains[shares > 0])
        return (gains if self.problem.robust == "worst" else self.efficiencies(objectives)).min()

    def best_layout(self):
        """The feasible layout of the greatest merit."""
        rules = self.parts[0]
        every = (itertools.combinations(range(rules.count), n) for n in range(rules.count + 1))
        layouts = {frozenset(s) for s in itertools.chain(*every) if rules.feasible(s)}
        others = set(range(rules.count))
        full = [s for s in layouts if not any(s | {k} in layouts for k in others - s)]
        return max((sorted(s) for s in full), key=lambda s: self.merit(rules.layout(s)))

    def polished(self, weights):
        """Weights that SciPy's SLSQP reaches from `weights`, to test a relaxed bound against."""
        rules, size = self.parts[0], abs(self.merit(weights)) or 1.0
        limit = {"type": "ineq", "fun": lambda w: rules.bounds - rules.table @ w}
        found = optimize.minimize(
            lambda w: -max(self.merit(w.clip(rules.low, rules.high)), -1e100) / size,
            weights,
            method="SLSQP",
            bounds=list(zip(rules.low, rules.high, strict=True)),
            constraints=limit,
            options={"maxiter": 8, "ftol": 1e-12},
        ).x.clip(rules.low, rules.high)
        return found if rules.admits(found) else weights


def scenario_refusal_faults(problem, error):
    """List what is untrue in a refusal: some layout has a finite objective in every scenario."""
    parts = [Dense(problem.under(scenario)) for scenario in problem.scenarios]
    layouts = map(parts[0].layout, parts[0].layouts())
    finite = (all(math.isfinite(part.objective(one)) for part in parts) for one in layouts)
    if "every design ties" in str(error) or not any(finite):
        return []
    return [f"refused, but a layout exists: {error}"]


def scenario_faults(problem, result, thorough=True):
    """List what dense algebra and enumeration contradict in a result with scenarios.

    `thorough` also solves each scenario alone, and tries to beat the relaxed bound.
    """
    rows, design, found = result.scenarios, result.design, []
    dense = DenseScenarios(problem, [row["best_objective"] for row in rows])
    rules, chosen = dense.parts[0], dense.parts[0].layout(result.selected)
    objectives, robust = dense.objectives(chosen), problem.robust
    counted = problem.probabilities > 0 if robust == "mean" else np.ones(len(rows), bool)

    def expect(holds, message):
        if not holds:
            found.append(message)

    def close(said, true, size=0.0):
        return np.allclose(
            said, true, rtol=1e-7, atol=1e-9 * size + 1e-9 * (rules.problem.criterion == "D")
        )

    def objective(weights):
        """The robust objective, which rises as the merit falls."""
        values = dense.objectives(weights)
        if robust == "mean":
            return float(problem.probabilities[counted] @ values[counted])
        if robust == "worst":
            return (
                (values - dense.start).max() + dense.start.max() if dense.informed else values.max()
            )
        least = dense.efficiencies(values).min()
        if dense.informed:
            possible = dense.start - dense.best
            hardest = np.where(possible > 0, possible, np.inf).argmin()
            return dense.start[hardest] - least * possible[hardest]
        hardest = dense.best.argmax()
        with np.errstate(divide="ignore"):
            if problem.criterion == "D":
                return dense.best[hardest] - len(dense.parts[hardest].goal) * np.log(least)
            return dense.best[hardest] / least

    def margin(value):
        size = max(abs(value), 1.0) if problem.criterion == "D" else abs(value)
        # Gains are differences of objectives here, and carry their round-off.
        lost = 1e-12 * np.abs(dense.start).max() if dense.informed else 0.0
        return 1e-7 * result.scale + 1e-9 * size + lost

    expect(rules.feasible(result.selected), "the layout breaks a constraint")
    expect(close([row["objective"] for row in rows], objectives), "a scenario's objective is wrong")
    efficiencies = dense.efficiencies(objectives)
    said = [row["efficiency"] for row in rows]
    expect(np.allclose(said, efficiencies, atol=1e-5), f"efficiencies {said}, not {efficiencies}")
    expect(abs(design.efficiency - efficiencies[counted].min()) < 1e-5, "the efficiency is wrong")
    if dense.informed:
        gains, size = dense.start - objectives, np.abs(dense.start).max()
        overall = problem.probabilities @ gains if robust == "mean" else gains.min()
        expect(close([row["gain"] for row in rows], gains, size), "a scenario's gain is wrong")
        expect(close(design.gain, overall, size), f"the gain is {overall!r}, not {design.gain!r}")
    reached, bound = objective(chosen), max(result.lower_bound, design.bound or -math.inf)
    same = reached == design.objective or abs(reached - design.objective) <= margin(reached)
    expect(same, f"the objective is {reached!r}, not {design.objective!r}")
    if result.relaxed is not None:
        expect(rules.admits(result.weights, 1e-9), "the weights break a constraint")
        relaxed = objective(result.weights)
        expect(
            abs(relaxed - result.relaxed.objective) <= margin(relaxed), "wrong relaxed objective"
        )
        if thorough and rules.count <= ENUMERABLE:
            better = objective(dense.polished(result.weights))
            expect(result.lower_bound <= better + margin(better), "weights beat the relaxed bound")
    if rules.count <= ENUMERABLE:
        layout = rules.layout(dense.best_layout())
        best = objective(layout)
        expect(bound <= best + margin(best), f"the bound {bound!r} is above the optimum {best!r}")
        proven = design.proven_optimal
        expect(not proven or reached <= best + margin(best), f"proven, but {best!r} is better")
        if dense.informed and design.gain_bound is not None:
            gains = dense.start - dense.objectives(layout)
            most = problem.probabilities @ gains if robust == "mean" else gains.min()
            expect(design.gain_bound >= most - margin(best), "a layout passes the gain's bound")
    for row, scenario in zip(rows, problem.scenarios if thorough else (), strict=False):
        alone = paroed.solve(replace(problem.under(scenario), rounding="none"))
        apart = abs(row["best_objective"] - alone.relaxed.objective)
        allowed = 2 * max(alone.relaxed.gap, 1e-6) * alone.scale + margin(alone.relaxed.objective)
        expect(apart <= allowed, "a scenario's own optimum is wrong")
    return found
