"""Few sensors among many sites: against a plain NumPy script, and the bounds and proofs."""

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import paroed
from benchmarks.jobs import run

NOISE, LENGTH = 0.01, 0.2
OZONE = Path(__file__).parents[2] / "shared" / "data" / "ozone.toml"
Rows = Iterator[tuple[str, str]]


def field(side: int, sensors: int) -> paroed.Problem:
    """Return kriging on the unit square, with a Matérn 3/2 prior."""
    model = paroed.Kriging(paroed.Grid([[0, 1], [0, 1]], [side, side]))
    return paroed.Problem(model, sensors, noise=NOISE, prior=paroed.PriorKernel("matern32", LENGTH))


def script(side: int, sensors: int, exchange: bool = True) -> tuple[float, float]:
    """Return the variance left and the seconds of greedy with exchange, in plain NumPy."""
    started, shape = time.perf_counter(), (2 * side, 2 * side)
    lags = np.minimum(np.arange(2 * side), 2 * side - np.arange(2 * side)) / side
    r = np.sqrt(3) * np.hypot(*np.ix_(lags, lags)) / LENGTH
    kernel = (1 + r) * np.exp(-r)

    def convolved(spectrum: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.fft.irfft2(spectrum * np.fft.rfft2(values, shape), shape)[:side, :side].ravel()

    spectrum, own = np.fft.rfft2(kernel), convolved(np.fft.rfft2(kernel**2), np.ones((side, side)))
    columns: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def best(chosen: list[int]) -> tuple[int, float]:
        for site in set(chosen) - columns.keys():
            column = np.roll(kernel, divmod(site, side), (0, 1))[:side, :side]
            columns[site] = column.ravel(), convolved(spectrum, column)
        k, g = (np.array([columns[s][i] for s in chosen]).reshape(-1, side**2) for i in (0, 1))
        inverse = np.linalg.inv(k[:, chosen] + NOISE * np.eye(len(chosen)))
        w = inverse @ k
        gains = (own - (w * (2 * g - g[:, chosen] @ w)).sum(0)) / (1 + NOISE - (w * k).sum(0))
        gains[chosen] = -np.inf
        return int(gains.argmax()), side**2 - np.vdot(inverse, g[:, chosen]) - gains.max()

    chosen: list[int] = []
    for _ in range(sensors):
        site, left = best(chosen)
        chosen.append(site)
    while exchange:
        exchange = False
        for at in range(sensors):
            site, after = best(chosen[:at] + chosen[at + 1 :])
            if after < left * (1 - 1e-9):
                chosen[at], left, exchange = site, after, True
    return float(left), time.perf_counter() - started


def against_script() -> Rows:
    """Solve the field at everyday sizes: whole, and stopped at the script's time."""
    paroed.solve(field(13, 2))  # the first call loads modules
    for side, sensors in ((20, 20), (40, 20), (100, 20), (100, 50)):
        problem, (left, seconds) = field(side, sensors), script(side, sensors)
        whole = paroed.solve(problem)
        early = paroed.solve(
            replace(problem, solver=paroed.Solver(time_limit=seconds, max_nodes=0))
        )
        design = whole.design
        yield (
            f"Field {side}×{side}, {sensors} sensors: variance left",
            f"{design.objective:.2f} in {whole.seconds.total:.1f} s, bound "
            f"{design.bound / design.objective:.2f} of it; the script {left:.2f} in {seconds:.2f} "
            f"s; with that as the limit, {early.design.objective:.2f} in "
            f"{early.seconds.total:.2f} s",
        )


def large() -> Rows:
    """Solve a million grid sites on 1 and 2 ranks, and 10⁵ scattered ones."""
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "sites.npy"), np.random.default_rng(0).random((100_000, 2)))
        common = (
            '[model]\nkind = "kriging"\n[prior]\nkernel = "matern32"\n'
            f"length = {LENGTH}\n[noise]\nvariance = {NOISE}\n[design]\nbudget = 20\n[sites]\n"
        )
        grid, scattered = Path(folder, "grid.toml"), Path(folder, "scattered.toml")
        grid.write_text(common + "box = [[0, 1], [0, 1]]\nshape = [1000, 1000]\n")
        scattered.write_text(common + 'file = "sites.npy"\n')
        one, two = (run("solve", [str(grid)], ranks=ranks) for ranks in (1, 2))
        left, seconds = script(1000, 20, exchange=False)
        yield (
            "Field 1000×1000, 20 sensors: variance left",
            f"{_shown(one)}; greedy alone {left:,.1f} in {seconds:.1f} s",
        )
        yield "The same, 2 ranks against 1", f"{one['total'] / two['total']:.2f}×"
        found = run("solve", [str(scattered), "design.budget=50"])
        yield "10⁵ scattered sites, 50 sensors: variance left", _shown(found)


def _shown(found: dict) -> str:
    left, peak = found["design"]["objective"], found["peak"] / 1e9
    return f"{left:,.1f} in {found['total']:.1f} s and {peak:.2f} GB"


def proofs() -> Rows:
    """Bound and prove on two public data sets, and on generated covariances."""
    from sklearn.datasets import load_digits

    problems = {"Digits": paroed.Problem(paroed.Snapshots(load_digits().data), 5)}
    if OZONE.exists():
        problems["Ozone"] = paroed.load_problem(OZONE)
    for name, problem in problems.items():
        for criterion in "DA":
            each = (replace(problem, budget=k, criterion=criterion) for k in (5, 10, 20))
            yield f"{name}, {criterion}, 5, 10 and 20 sensors", "; ".join(map(_proof, each))
    for count in (64, 90, 124):
        problem = _stations(count, count // 4, paroed.Solver(time_limit=60))
        yield f"D, {count // 4} of {count} stations, `time_limit = 60`", _proof(problem)
    each = (_stations(2000, k, paroed.Solver()) for k in (20, 60, 100))
    yield "D, 20, 60 and 100 of 2,000 stations", "; ".join(map(_proof, each))


def _stations(count: int, sensors: int, solver: paroed.Solver) -> paroed.Problem:
    """Return a sample covariance of scattered stations that differ in how much they vary."""
    random = np.random.default_rng(count)
    places = random.random((count, 2))
    distances = np.sqrt(np.square(places[:, None] - places).sum(axis=-1))
    root = np.linalg.cholesky(0.7 * np.exp(-distances / 0.3) + 0.3 * np.eye(count))
    history = root @ random.standard_normal((count, 3 * count))
    history *= random.lognormal(0, 0.3, (count, 1))
    prior = paroed.Covariance(np.cov(history))
    return paroed.Problem(
        paroed.Kriging(places), sensors, criterion="D", noise=1e-6, prior=prior, solver=solver
    )


def _proof(problem: paroed.Problem) -> str:
    result = paroed.solve(problem)
    design, took = result.design, f"in {result.seconds.total:.1f} s"
    if design.proven_optimal:
        return f"proven {took}"
    if problem.criterion == "D":
        return f"a gap of {design.gain_bound - design.gain:.2f} nats {took}"
    return f"bound {design.bound / design.objective:.3f} of the variance left {took}"


PARTS = {"field": against_script, "large-field": large, "proofs": proofs}
