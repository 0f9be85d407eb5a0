"""A criterion of one's own is one file. This one adds a smooth one, V, and a kinked one, W."""

import itertools
import pickle

import numpy as np
import pytest

import paroed
from paroed import Covariance, Goal, InputError, Matrix, Problem, Scenario
from paroed.criteria import CRITERIA, Criterion, Derivatives, registry
from paroed.criteria.eigenvalue import barrier_dual
from paroed.parallel import Team
from paroed.relaxation.curvature import Curvature


class VarianceNorm(Criterion):
    """φ = ‖v‖, for the posterior variances v = `remainder` + diag(B M⁻¹ Bᵀ) with B = `goal`."""

    offset = 0.0

    def __init__(self, goal, remainder, *, prior):
        super().__init__(prior, weak=False)
        self.goal, self.remainder = goal, remainder

    def _variances(self, inverse_root):
        return self.remainder + np.square(self.goal @ inverse_root).sum(axis=-1)

    def _loss(self, inverse_root, information):
        return np.linalg.norm(self._variances(inverse_root), axis=-1)

    def _derivatives(self, inverse_root, information, smoothing):
        variances = self._variances(inverse_root)
        gradient = variances / np.linalg.norm(variances)
        return Derivatives(
            inverse_root, inverse_root @ (self.goal @ inverse_root).T * gradient**0.5
        )


class VOptimality(paroed.CriterionKind):
    name = "V"
    measure = "norm of the variances"
    needs_matrix = False

    def on_rows(self, goal):
        return VarianceNorm(*goal.variances(), prior=goal.prior)


class LargestVariance(VarianceNorm):
    """φ = max v. Its derivatives are those of the barrier min_t t − smoothing·Σ log(t − v)."""

    smooth = False

    def _loss(self, inverse_root, information):
        return self._variances(inverse_root).max(axis=-1)

    def _derivatives(self, inverse_root, information, smoothing):
        variances = self._variances(inverse_root)
        smoothing = max(smoothing, 1e-30 * variances.max())
        below = (variances.max() - variances) / smoothing
        dual = barrier_dual(below)
        return Derivatives(
            inverse_root,
            inverse_root @ (self.goal @ inverse_root).T * dual**0.5,
            tilt=dual / np.sqrt(smoothing * (dual @ dual)),
            slack=smoothing * (dual @ below),
            separable=np.full(len(dual), 1 / smoothing),
        )


class WOptimality(VOptimality):
    name = "W"
    measure = "largest variance"
    smooth = False

    def on_rows(self, goal):
        return LargestVariance(*goal.variances(), prior=goal.prior)


@pytest.fixture(autouse=True)
def registered():
    paroed.register_criterion(VOptimality())
    paroed.register_criterion(WOptimality())
    yield
    del registry._kinds["V"], registry._kinds["W"]


RNG = np.random.default_rng(3)
ROWS = RNG.standard_normal((10, 6)) * [3, 2, 1, 1, 0.5, 0.3]
WIDE = RNG.standard_normal((10, 14))  # so that the sites leave some directions unseen
PRIOR = np.exp(-np.abs(np.subtract.outer(range(14), range(14))) / 3)
QUANTITIES = RNG.standard_normal((3, 14))
POINTS = RNG.random((10, 1))
KERNEL = np.exp(-np.abs(POINTS - POINTS.T) / 0.3)


def objective(name, sites, rows, prior, judged=None, noise=0.5):
    seen = rows[list(sites)]
    precision = seen.T @ seen / noise + (0 if prior is None else np.linalg.inv(prior))
    covariance = np.linalg.inv(precision)
    variances = np.diag(covariance if judged is None else judged @ covariance @ judged.T)
    return np.linalg.norm(variances, {"V": 2, "W": np.inf}[name])


# The model, the problem's other arguments, the budget, and the same as plain matrices.
CASES = {
    "few sensors": (Matrix(ROWS), {}, 3, (ROWS, np.eye(6))),
    "unseen directions": (Matrix(WIDE), {"prior": Covariance(PRIOR)}, 3, (WIDE, PRIOR)),
    "no prior": (Matrix(ROWS), {"prior": np.inf}, 7, (ROWS, None)),
    "a goal": (Matrix(WIDE), {"goal": Goal(QUANTITIES)}, 3, (WIDE, np.eye(14), QUANTITIES)),
    "kriging": (
        paroed.Kriging(paroed.Points(POINTS)),
        {"prior": paroed.PriorKernel("exponential", 0.3, 1.0)},
        3,
        (np.eye(10), KERNEL),
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", "VW")
def test_it_finds_the_optimum_of_enumeration(name, case):
    model, options, budget, plain = CASES[case]
    problem = Problem(model, budget, criterion=name, noise=0.5, **options)
    best = min(
        objective(name, sites, *plain) for sites in itertools.combinations(range(10), budget)
    )
    result = paroed.solve(problem)
    assert result.status == "optimal"
    assert objective(name, result.selected, *plain) == pytest.approx(best, rel=1e-9)
    assert result.design.objective == pytest.approx(best, rel=1e-9)
    assert max(result.lower_bound, result.design.bound) <= best * (1 + 1e-9)
    first = list(range(budget))
    assert paroed.evaluate(problem, first).objective == pytest.approx(
        objective(name, first, *plain)
    )


@pytest.mark.parametrize("name", "VW")
def test_it_serves_scenarios(name):
    scenarios = [Scenario(noise=0.05), Scenario(noise=5.0)]
    result = paroed.solve(Problem(Matrix(ROWS), 3, criterion=name, scenarios=scenarios))
    assert result.status == "optimal"
    best = min(
        np.mean([objective(name, sites, ROWS, np.eye(6), noise=noise) for noise in (0.05, 5.0)])
        for sites in itertools.combinations(range(10), 3)
    )
    assert result.design.objective == pytest.approx(best, rel=1e-9)


def test_the_hessian_of_a_criterion_of_the_variances_is_exact():
    criterion = LargestVariance(QUANTITIES[:, :6], np.zeros(3), prior=True)
    rows, weights, step = ROWS.reshape(5, 2, 6), np.full(5, 0.3), 1e-6

    def derivatives(weights):
        return criterion.derivatives(np.einsum("i,ijk,ijl->kl", weights, rows, rows), 0.5)

    def gradient(weights):
        return -np.square(rows @ derivatives(weights).root).sum(axis=(1, 2))

    moves = step * np.eye(5)
    expected = np.array([gradient(weights + d) - gradient(weights - d) for d in moves]) / (2 * step)
    hessian = Curvature.of(Team(), rows, derivatives(weights))
    assert hessian.block(hessian.gathered(slice(None))) == pytest.approx(expected, abs=1e-6)
    assert hessian.diagonal == pytest.approx(np.diag(expected), abs=1e-6)
    assert hessian.product(weights) == pytest.approx(expected @ weights, abs=1e-6)


def test_it_is_saved_and_loaded(tmp_path):
    result = paroed.solve(Problem(Matrix(ROWS), 3, criterion="V", noise=0.5))
    result.save(tmp_path / "result")
    for loaded in (paroed.load_result(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        assert loaded.problem.criterion == "V"
        assert loaded.selected.tolist() == result.selected.tolist()
        assert "The norm of the variances (criterion V) falls from 2.44949" in str(loaded)
    problem = paroed.load_problem(tmp_path / "result" / "problem.toml", ["design.criterion=v"])
    assert paroed.solve(problem).design.objective == pytest.approx(result.design.objective)


def test_what_it_does_not_offer_is_refused():
    noise = paroed.SiteCovariance(KERNEL)
    with pytest.raises(InputError, match=r'design.criterion = "V" needs the relaxation'):
        paroed.solve(Problem(Matrix(ROWS), 3, criterion="V", noise=noise))
    with pytest.raises(InputError, match="criterion V cannot go with noise that is correlated"):
        paroed.evaluate(Problem(Matrix(ROWS), 3, criterion="V", noise=noise), [0])
    with pytest.raises(InputError, match=r"goal.weights is for criterion A, not V"):
        paroed.solve(Problem(Matrix(ROWS), 3, criterion="V", goal=Goal(weights=np.ones(6))))
    with pytest.raises(InputError, match=r"design.target"):
        paroed.solve(Problem(Matrix(ROWS), target=0.5, criterion="V"))


def test_an_unknown_criterion_is_an_error(tmp_path, monkeypatch):
    paroed.solve(Problem(Matrix(ROWS), 3, criterion="V")).save(tmp_path / "result")
    with monkeypatch.context() as patch:
        patch.delitem(registry._kinds, "V")
        with pytest.raises(InputError, match=r"design.criterion must be one of .*, not 'V'"):
            paroed.load_result(tmp_path / "result")
    with pytest.raises(InputError, match=r"design.criterion must be one of A, D, E, .*, not 'Z'"):
        Problem(Matrix(ROWS), 3, criterion="Z")


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (VOptimality, "takes an instance"),
        (type("Own", (VOptimality,), {"name": ""})(), "Own.name must be some text"),
        (type("Own", (VOptimality,), {"name": "A"})(), "a criterion A already"),
        (type("Own", (VOptimality,), {"name": "v"})(), "a criterion V already"),
    ],
)
def test_a_faulty_registration_is_refused(kind, message):
    before = list(CRITERIA)
    with pytest.raises(InputError, match=message):
        paroed.register_criterion(kind)
    assert list(CRITERIA) == before
