"""Seeded random problems of every kind, and a dense check of what the package says of them."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from support.dense import Dense, coordinates

import paroed
from paroed.formulation.rows.linear_model import LinearGaussianModel, negligible_share
from paroed.parallel import Team

ENUMERABLE = 11


def bell(x, y, width):
    return np.exp(-np.square(x[:, None] - y).sum(axis=-1) / width**2)


def spreading(x, y):
    return np.stack([bell(x, y, width) for width in (0.4, 0.8)], axis=1)


def kink(x, y):
    return np.exp(-3 * np.abs(x[:, None] - y).sum(axis=-1))


def geometry(rng, count, dimension, grid):
    if not grid:
        return paroed.Points(rng.random((count, dimension)))
    return paroed.Grid([(0, 1)] * dimension, [max(round(count ** (1 / dimension)), 2)] * dimension)


def matrix(rng, sites):
    unknowns, depth = int(rng.integers(1, 13)), int(rng.choice([1, 1, 1, 2, 3]))
    values = rng.standard_normal((sites, depth, unknowns))
    if rng.random() < 0.3:
        rank = int(rng.integers(1, unknowns + 1))
        values = values[..., :rank] @ rng.standard_normal((rank, unknowns))
    if rng.random() < 0.3:
        values = values[rng.integers(max(sites // 2, 1), size=sites)]
    if rng.random() < 0.2:
        values[rng.random(sites) < 0.3] = 0
    if rng.random() < 0.3:
        values = values * 10 ** rng.uniform(-2, 1, unknowns)
    if rng.random() < 0.2:
        values = values * 10 ** rng.uniform(-2, 1, (sites, 1, 1))
    wrap = [np.asarray, sparse.csr_array, aslinearoperator][rng.choice(3, p=[0.8, 0.1, 0.1])]
    places, field = rng.random((sites, 2)), rng.random((unknowns, 1))
    return paroed.Matrix(wrap(values.reshape(-1, unknowns)), depth, places, field), depth


def kernel(rng, sites):
    dimension = int(rng.choice([1, 2, 2, 3]))
    places = geometry(rng, sites, dimension, sites > ENUMERABLE and rng.random() < 0.5)
    field = geometry(rng, int(rng.integers(4, 70)), dimension, rng.random() < 0.7)
    function, options = [
        ("gravity", {"depth": rng.uniform(0.3, 1.5)}),
        (bell, {"width": rng.uniform(0.4, 1.5)}),
        (spreading, {}),
        (kink, {}),
    ][rng.integers(4)]
    return paroed.Kernel(function, places, field, options), 2 if function is spreading else 1


def lidar(rng, sites):
    radii, grid, times, order = (int(n) for n in rng.integers([1, 3, 1, 1], [6, 9, 4, 5]))
    velocity, diffusivity = rng.uniform(-1, 1, 2), 10 ** rng.uniform(-1, 0.7)
    return paroed.Lidar(
        min(sites, 60), radii, grid, times, 1.0, velocity, diffusivity, order
    ), times


def snapshots(rng, sites):
    sites, count = min(sites, 80), int(rng.integers(2, 30))
    values = rng.standard_normal((count, 6)) @ rng.standard_normal((6, sites))
    values += 10 ** rng.uniform(-3, 0) * rng.standard_normal((count, sites))
    return paroed.Snapshots(values, sites=rng.random((sites, 2))), 1


def definite(rng, size):
    spread = rng.standard_normal((size, size + 2))
    return spread @ spread.T / size + 0.05 * np.eye(size)


def constraints(rng, model, budget, chance):
    count, given = model.site_count, {"budget": budget}
    order, points = rng.permutation(count).tolist(), coordinates(model.sites)
    if rng.random() < chance:
        given["required"] = order[: rng.integers(budget // 2 + 1)]
    if rng.random() < chance:
        given["forbidden"] = order[count - rng.integers((count - budget) // 2 + 1) :]
    if rng.random() < chance:
        costs = (
            rng.integers(0, 4, count) * 1.0 if rng.random() < 0.4 else rng.uniform(0.2, 2, count)
        )
        given["costs"] = costs
    if rng.random() < chance:
        reach = np.ptp(points, axis=0).max() / budget ** (1 / points.shape[1])
        given["min_spacing"] = rng.uniform(0.05, 0.7) * reach
    if rng.random() < chance:
        given["regions"] = []
        for _ in range(rng.integers(1, 4)):
            low = rng.uniform(points.min(axis=0) - 0.3, points.mean(axis=0))
            place = {"box": np.column_stack([low, low + 0.8])}
            if rng.random() < 0.5:
                place = {"sites": np.flatnonzero(rng.random(count) < 0.4).tolist()}
            least = int(rng.integers(budget // 3 + 2)) * (rng.random() < 0.6)
            most = least + int(rng.integers(budget // 2 + 2)) if rng.random() < 0.7 else None
            given["regions"].append(paroed.Region(**place, min=least, max=most))
    return given


def random_problem(seed, sites=None, chance=0.2):
    """A problem with α from 1e-12 to 1e6. Each kind of constraint comes with this `chance`."""
    rng = np.random.default_rng(seed)
    ranges = [(2, ENUMERABLE + 1), (12, 300), (300, 3000), (3000, 20000)]
    sites = sites or int(rng.integers(*ranges[rng.choice(4, p=[0.35, 0.45, 0.1, 0.1])]))
    make = [matrix, kernel, lidar, snapshots][rng.choice(4, p=[0.45, 0.3, 0.125, 0.125])]
    model, times = make(rng, sites)
    count, unknowns = model.site_count, model.field.count
    budget = rng.integers(1, count) if rng.random() < 0.5 else count ** rng.random()
    alpha, criterion = 10 ** rng.uniform(-12, 6), str(rng.choice(["A", "A", "D", "D", "E"]))
    noise = [
        alpha,
        alpha * 10 ** rng.uniform(-1, 1, count),
        paroed.Covariance(alpha * definite(rng, times)),
    ][rng.choice(3, p=[0.7, 0.2, 0.1])]
    prior = [
        1.0,
        paroed.Covariance(definite(rng, unknowns)),
        paroed.Precision(definite(rng, unknowns)),
        paroed.PriorKernel(str(rng.choice(["matern12", "matern32"])), rng.uniform(0.05, 0.4)),
        math.inf if make is matrix else 4.0,
    ][rng.choice(5, p=[0.55, 0.1, 0.1, 0.1, 0.15])]
    goal = None
    if rng.random() < (0.8 if criterion == "E" and make is not matrix else 0.25):
        size, dimension = int(rng.integers(1, min(unknowns, 4) + 1)), model.field.dimension
        symmetric = isinstance(model.sites, paroed.Grid)
        goal = [
            paroed.Goal(matrix=rng.standard_normal((size, unknowns))),
            paroed.Goal(box=[(0.1, 0.6)] * dimension),
            # The later modes of a symmetric grid come in pairs, and half a pair is no goal.
            paroed.Goal(modes=1 if symmetric else size) if prior != math.inf else None,
        ][rng.integers(3)]
    return paroed.Problem(
        model,
        criterion=criterion,
        noise=noise,
        prior=None if make is snapshots else prior,
        goal=goal,
        solver=paroed.Solver(max_nodes=50_000),
        **constraints(rng, model, int(np.clip(budget, 1, count - 1)), chance),
    )


def solved_rows(problem):
    """The F that the certificate speaks of, where that is a compressed one."""
    if not isinstance(problem.model, paroed.Kernel):
        return None
    model = LinearGaussianModel(problem, Team(), negligible_share(problem)).low_rank
    rows = model.factor.rows(np.arange(model.factor.count))
    return rows @ model.basis(np.arange(model.unknowns)).T


def faults(problem, result, undecided=None):
    """List what a dense recomputation contradicts.

    A gap that the last bits of F decide is no fault if the result warns of that. It is added to
    the list `undecided`.
    """
    dense, found = Dense(problem, solved_rows(problem)), []
    relaxed = dense.objective(result.weights)
    layout = dense.objective(dense.layout(result.selected))

    def margin(value):
        # Doubles hold a logarithm to an absolute error, and a variance to a relative one.
        size = max(abs(value), 1.0) if problem.criterion == "D" else abs(value)
        return 1e-7 * result.scale + 1e-9 * size

    def expect(holds, message):
        if not holds:
            found.append(message)

    expect(dense.admits(result.weights, 1e-9), "the weights break a constraint")
    expect(dense.feasible(result.selected), "the layout breaks a constraint")
    for name, said, true in [
        ("relaxed", result.relaxed, relaxed),
        ("design", result.design, layout),
    ]:
        same = said.objective == true or abs(said.objective - true) <= margin(true)
        expect(same, f"the {name} objective is {true!r}, not {said.objective!r}")
        expect(
            result.lower_bound <= true + margin(true), f"the bound is above the {name} objective"
        )
    if result.status == "optimal" and problem.criterion != "E":
        gap = dense.gap(result.weights)
        if (over := gap - 1.01 * problem.solver.tolerance) > 0:
            unclear = over <= 2 * dense.gap_noise(result.weights) and undecided is not None
            unclear &= any("the last bits of F" in warning for warning in result.warnings)
            (undecided if unclear else found).append(f"marked optimal at a gap of {gap:.2e}")
    if dense.count <= ENUMERABLE and (best := dense.optimum()) is not None:
        expect(result.lower_bound <= best + margin(best), "the bound is above the optimum")
        expect(result.design.bound <= best + margin(best), "design.bound is above the optimum")
        proven = result.design.proven_optimal
        expect(not proven or layout <= best + margin(best), f"proven, but {best!r} is better")
    return found


def refusal_faults(problem, error):
    """List what is untrue in a refusal of the constraints, where enumeration can tell."""
    about = any(word in str(error) for word in ("no layout", "design.required", "design.regions"))
    if about and problem.model.site_count <= ENUMERABLE:
        dense = Dense(replace(problem, goal=None))
        return [] if dense.optimum() is None else [f"refused, but a layout exists: {error}"]
    return []
