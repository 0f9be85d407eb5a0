"""Kernels and trends, against Bessel's function, enumeration, PyKrige and GSTools."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate, stats
from support import surveys
from support.kriging import correlation

import paroed
from paroed import Grid, Kriging, NoiseKernel, PriorKernel, Problem
from paroed.operators.correlation import correlation_of
from paroed.problem_file.document import read_document
from paroed.store.identity import fingerprint

SQUARE = Grid([[0, 1000], [0, 1000]], [5, 4])
DATA, FIELD = surveys.samples(30), surveys.places(25, 1)


@pytest.mark.parametrize("name", ["drift", "spherical", "rotated"])
def test_the_reference_cases(name):
    result = paroed.solve(paroed.load_problem(surveys.INPUTS / f"{name}.toml"))
    sites, objective = surveys.CASES[name]
    assert result.selected.tolist() == sites
    assert result.design.objective == pytest.approx(objective, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_random_kernels_and_covariates_against_enumeration(seed):
    problem = surveys.random_problem(seed)
    assert surveys.faults(problem, paroed.solve(problem)) == []


@pytest.mark.parametrize("nu", [0.05, 0.3, 1, 2, 3.7, 12])
def test_any_smoothness_is_bessels_function(nu):
    r = np.append(0, np.geomspace(1e-9, 300, 2000))
    expected = correlation("matern", r, nu)
    assert correlation_of("matern", nu)(r**2) == pytest.approx(expected, abs=1e-12)


def test_a_smoothness_at_which_bessels_function_overflows():
    r, gamma = np.array([1e-3, 0.3, 1, 3]), stats.gamma(400, scale=1 / 400)
    mixed = integrate.quad_vec(lambda g: gamma.pdf(g) * np.exp(-(r**2) / (2 * g)), 0.5, 2)[0]
    assert correlation_of("matern", 400.0)(r**2) == pytest.approx(mixed, abs=1e-10)


def ours(prior, trend, noise=0.5):
    model = Kriging(FIELD, trend=trend, survey=DATA if trend else DATA.drop(columns="elevation"))
    return paroed.infer(Problem(model, 4, prior=prior, noise=noise))


def test_pykrige_with_a_drift_and_a_rotated_spherical_model():
    kriging = pytest.importorskip("pykrige.uk").UniversalKriging(
        DATA.x,
        DATA.y,
        DATA.zinc,
        "spherical",
        {"psill": 4.0, "range": 600.0, "nugget": 0.5},
        anisotropy_scaling=3,
        anisotropy_angle=35,
        drift_terms=["specified", "regional_linear"],
        specified_drift=[DATA.elevation.to_numpy()],
    )
    drift = [FIELD.elevation.to_numpy()]
    mean, variance = kriging.execute("points", FIELD.x, FIELD.y, specified_drift_arrays=drift)
    found = ours(PriorKernel("spherical", (600, 200), 4.0, angle=35), ["elevation", "linear"])
    assert found.mean == pytest.approx(np.asarray(mean), abs=1e-8)
    assert found.variance + 0.5 == pytest.approx(np.asarray(variance), abs=1e-8)


@pytest.mark.parametrize(
    ("kind", "options", "name"),
    [
        ("Spherical", {}, "spherical"),
        ("Exponential", {"rescale": 3}, "exponential"),
        ("Gaussian", {}, "gaussian"),
        ("Matern", {"nu": 1.2}, "matern"),
        ("Stable", {"alpha": 1.3}, None),
        ("JBessel", {"nu": 2}, None),
    ],
)
def test_gstools_with_a_drift_and_a_rotated_model(kind, options, name):
    gs = pytest.importorskip("gstools")
    model = getattr(gs, kind)(2, var=4, len_scale=[400, 150], angles=0.6, **options)
    kriging = gs.Krige(
        model,
        [DATA.x, DATA.y],
        DATA.zinc,
        ext_drift=DATA.elevation,
        cond_err=0.5,
        fit_variogram=False,
    )
    mean, variance = kriging([FIELD.x, FIELD.y], ext_drift=FIELD.elevation)
    found = ours(model, ["elevation"])
    assert found.mean == pytest.approx(mean, abs=1e-8)
    assert found.variance == pytest.approx(variance, abs=1e-8)
    assert found.problem.prior.name == name or (name is None and callable(found.problem.prior.name))
    assert pickle.loads(pickle.dumps(found.problem.prior)).length == found.problem.prior.length


def test_a_gstools_model_on_the_globe_and_with_a_nugget():
    gs = pytest.importorskip("gstools")
    model = gs.Exponential(latlon=True, var=2, len_scale=5, geo_scale=gs.DEGREE_SCALE, nugget=0.1)
    with pytest.warns(UserWarning, match="nugget"):
        kernel = PriorKernel(model)
    assert (kernel.length, kernel.variance) == pytest.approx((5 * 111.195, 2), rel=1e-5)


@pytest.mark.parametrize(
    ("program", "length"), [("exponential", 100), ("gaussian", 300 * 4 / 7 / math.sqrt(2))]
)
def test_the_manuals_factors_for_pykrige(program, length):
    theirs = getattr(pytest.importorskip("pykrige.variogram_models"), f"{program}_variogram_model")
    distances = np.array([30.0, 200, 500])
    found = 1 - correlation_of(program)((distances / length) ** 2)
    assert found == pytest.approx(theirs([1, 300, 0], distances))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda r: 3 * np.exp(-r), "3 at distance 0"),
        (lambda r: 1 - np.exp(-r), "0 at distance 0"),
        (lambda r: 1 + r, "between -1 and 1"),
        (lambda r: np.sqrt(1 - r), "gives nan"),
        (lambda r: np.maximum(1 - r, 0), "not positive definite"),
        (lambda r: np.exp(-(r**3)), "not positive definite"),
        (np.cos, "not positive definite"),
        (lambda r, s: r, "failed on an array"),
        (lambda r: 1.0, "one correlation for each distance"),
    ],
)
def test_a_function_that_is_no_correlation_is_refused(function, message):
    with pytest.raises(paroed.InputError, match=f"prior.kernel .*{message}"):
        paroed.solve(Problem(Kriging(SQUARE), 2, prior=PriorKernel(function, 300)))


def test_a_function_of_one_number_and_one_without_a_value_at_0():
    def objective(function):
        problem = Problem(Kriging(SQUARE), 2, prior=PriorKernel(function, 300))
        return paroed.evaluate(problem, [3, 8]).objective

    assert objective(lambda r: math.exp(-r)) == pytest.approx(objective("exponential"))
    assert objective(lambda r: np.sin(r) / r) == pytest.approx(
        objective(lambda r: np.sinc(r / np.pi))
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PriorKernel("matern", 1), "needs prior.smoothness"),
        (lambda: NoiseKernel("gaussian", 1, smoothness=2), "noise.smoothness goes only"),
        (lambda: PriorKernel("gaussian", 1, angle=30), "needs two lengths"),
        (lambda: Kriging(FIELD, trend="elevation"), "list of columns"),
        (lambda: Kriging(FIELD, trend=["elevaton"]), "column 'elevaton' in the sites.*elevation"),
        (lambda: Kriging(FIELD, SQUARE, ["elevation"]), "column 'elevation' in the field"),
    ],
)
def test_a_kernel_or_a_trend_that_makes_no_sense(make, message):
    with pytest.raises(paroed.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (7.0, "'soil' is 7 at every site"),
        ([1.0] * 3 + [np.nan] + [2.0] * 21, "soil"),
        (["clay", "sand"] * 12 + ["peat"], "clay"),
    ],
)
def test_a_covariate_that_is_of_no_use(column, message):
    with pytest.raises(paroed.InputError, match=message):
        model = Kriging(FIELD.assign(soil=column), trend=["soil"])
        paroed.solve(Problem(model, 3, prior=PriorKernel("gaussian", 100)))


def test_a_covariate_from_a_file_with_decimal_commas_is_no_coordinate(tmp_path):
    table = FIELD.rename(columns={"x": "a", "y": "b"})
    table.to_csv(tmp_path / "sites.csv", sep=";", decimal=",", index=False)
    text = (surveys.INPUTS / "drift.toml").read_text().replace('columns = ["x", "y"]', "")
    (tmp_path / "p.toml").write_text(text.replace("drift.csv", "sites.csv"))
    model = paroed.load_problem(tmp_path / "p.toml").model
    assert model.sites.dimension == 2
    assert model.site_covariates(range(25))[:, 0] == pytest.approx(FIELD.elevation)


@pytest.mark.parametrize("name", ["matern", surveys.hole_effect])
def test_kernels_and_covariates_are_saved(tmp_path, name):
    shape = {"smoothness": 0.8 if name == "matern" else None, "angle": 20}
    model = Kriging(SQUARE, trend=["a"], labels={"a": np.sin(np.arange(20))})
    noise = NoiseKernel(name, (90, 50), 0.3, 0.5, **shape)
    problem = Problem(model, 3, prior=PriorKernel(name, (500, 200), **shape), noise=noise)
    (result := paroed.solve(problem)).save(tmp_path / "result")
    loaded = paroed.load_result(tmp_path / "result").problem
    assert (loaded.prior, loaded.noise) == (problem.prior, noise)
    assert paroed.evaluate(loaded, result.selected).objective == pytest.approx(
        result.design.objective
    )


def test_a_result_with_a_lambda_opens_and_says_what_it_lacks(tmp_path):
    result = paroed.solve(Problem(Kriging(SQUARE), 2, prior=PriorKernel(lambda r: 0.5**r, 300)))
    result.save(tmp_path / "result")
    loaded = paroed.load_result(tmp_path / "result")
    assert loaded.selected.tolist() == result.selected.tolist()
    with pytest.raises(paroed.InputError, match=r"prior\.kernel was a function"):
        paroed.evaluate(loaded.problem, [1])


@pytest.mark.parametrize("text", ["mine.py:cauchy", "mine:cauchy"])
def test_a_kernel_in_the_users_file_counts_in_the_fingerprint(tmp_path, text):
    (tmp_path / "mine.py").write_text("def cauchy(r):\n    return 1 / (1 + r**2)\n")
    (path := tmp_path / "p.toml").write_text(
        'model.kind = "kriging"\nsites = { box = [[0, 4]], shape = [4] }\ndesign.budget = 1\n'
        f'prior = {{ kernel = "{text}", length = 1 }}'
    )
    left = 4 - (0.5**2 + 1 + 0.5**2 + 0.2**2) / 2
    assert paroed.solve(paroed.load_problem(path)).design.objective == pytest.approx(left)
    before = fingerprint(read_document(path))
    (tmp_path / "mine.py").write_text("def cauchy(r):\n    return 1 / (1 + r**2) ** 2\n")
    assert fingerprint(read_document(path)) != before
