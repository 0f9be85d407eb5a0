"""A survey: its fit, its map, and readings at any position."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats
from support import surveys
from support.kriging import kernel_matrix

import paroed
from paroed import Kriging, Points, PriorKernel, Problem, Survey, stopping
from paroed.cli import main
from paroed.parallel import Team
from paroed.processes import likelihood
from paroed.processes.fitting import fit_problem
from paroed.processes.variogram import variogram

DATA, SITES = surveys.samples(60), surveys.places(20, 1)
NEW = surveys.samples(5, 2)
KNOWN, OPEN = PriorKernel("exponential", 150, 4.0), PriorKernel("exponential", None, None)


def problem_of(table=DATA, prior=OPEN, noise=None, trend=("elevation",), sites=SITES, **more):
    survey = None if table is None else Survey(table, "zinc")
    return Problem(Kriging(sites, trend=trend, survey=survey), 2, prior=prior, noise=noise, **more)


def fit_of(*arguments, **options):
    return fit_problem(problem_of(*arguments, **options), Team())[1:]


def kriged(table, noise=0.5, columns=("elevation",)):
    """The mean and the variance at SITES, from the universal kriging system."""
    at, to = (Points(one[["x", "y"]]) for one in (table, SITES))
    H, T = (np.column_stack([np.ones(len(t)), t[list(columns)]]) for t in (table, SITES))
    K = kernel_matrix(KNOWN, at, at) + noise * np.eye(len(table))
    right = np.vstack([kernel_matrix(KNOWN, at, to), T.T])
    weights = np.linalg.solve(np.block([[K, H], [H.T, 0 * H.T @ H]]), right)
    return table.zinc @ weights[: len(table)], 4 - (right * weights).sum(axis=0)


def assert_map(posterior, expected):
    assert posterior.mean == pytest.approx(expected[0], abs=1e-8)
    assert posterior.variance == pytest.approx(expected[1], abs=1e-8)


def test_the_reference_case():
    result = paroed.solve(paroed.load_problem(surveys.INPUTS / "survey.toml"))
    fit = {"variance": 3.69252, "length": 258.563, "noise": 0.761019}
    assert result.fit == pytest.approx(fit, rel=2e-6) and not result.warnings
    assert result.selected.tolist() == [0, 50]
    figures = result.prior_objective, result.design.objective
    assert figures == pytest.approx((99.3387, 95.4488), abs=1e-4)


@pytest.mark.parametrize(
    ("trend", "angle", "own"),
    [(None, None, False), (["elevation", "linear"], None, True), (["elevation"], 30, False)],
)
def test_the_fit_is_the_likeliest_for_the_contrasts(trend, angle, own):
    table = DATA.assign(noise=np.where(np.arange(60) % 3, np.nan, 0.9) if own else np.nan)
    columns = {None: [], 1: ["elevation"], 2: ["elevation", "x", "y"]}[trend and len(trend)]
    contrasts = linalg.null_space(np.column_stack([np.ones(60), table[columns]]).T)
    points = Points(table[["x", "y"]])

    def deviance(logarithms):
        variance, *lengths, noise = np.exp(logarithms)
        K = kernel_matrix(
            PriorKernel("exponential", lengths, variance, angle=angle), points, points
        )
        K += np.diag(table.noise.fillna(noise))
        return -stats.multivariate_normal.logpdf(
            table.zinc @ contrasts, cov=contrasts.T @ K @ contrasts
        )

    fit = fit_of(table, PriorKernel("exponential", None, None, angle=angle), trend=trend)[0]
    found = np.log(np.hstack(list(fit.values())))
    start = np.log([4, *[150] * (len(found) - 2), 0.5])
    assert deviance(found) <= optimize.minimize(deviance, start).fun + 1e-6


def test_a_large_survey_is_fitted_by_neighbourhoods(monkeypatch):
    table = surveys.samples(500, kernel=PriorKernel("exponential", 60, 4.0), noise=1)
    exact = fit_of(table)[0]
    monkeypatch.setattr(likelihood, "MAX_WORK", 1.5e8)
    found = fit_of(table)[0]
    assert found != exact and found == pytest.approx(exact, rel=0.2)


def test_a_fit_that_is_overdue_ends_with_what_it_has(monkeypatch):
    monkeypatch.setattr(stopping, "GRACE_SECONDS", -1)
    problem = problem_of()
    with stopping.watching(None, 0):
        assert "cut short" in fit_problem(problem, Team())[2][0]
    assert "cut short" not in str(fit_problem(problem, Team())[2])


def test_the_fit_says_what_the_data_leave_open():
    white = DATA.assign(zinc=np.random.default_rng(0).standard_normal(60))
    assert "does not determine the kernel" in fit_of(white)[1][0]
    ramp = DATA.assign(zinc=DATA.x / 100 + white.zinc / 5)
    assert "determine" in fit_of(ramp, trend=None)[1][0]
    assert fit_of(surveys.samples(300, noise=1))[1] == []
    large = DATA.assign(zinc=100 * DATA.zinc)
    assert "give None in Python" in fit_of(large, PriorKernel("exponential"), 1.0)[1][0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (DATA[:8], r"has 8 sample\(s\).* at least 11"),
        (DATA.assign(zinc=3 + DATA.elevation), "does not vary about its trend"),
        (DATA.assign(x=1.0, y=2.0), "all from one place"),
        (DATA.assign(noise=0.1), "give noise.variance"),
        (DATA.assign(zinc=np.nan), "no values"),
        (DATA.drop(columns="elevation"), "column 'elevation' in model.survey"),
        (DATA.drop(columns="zinc"), "no column 'zinc'"),
        (DATA.assign(elevation=DATA.elevation.shift()), "'elevation' in model.survey is 'nan'"),
    ],
)
def test_a_survey_that_tells_nothing_is_refused(table, message):
    with pytest.raises(paroed.InputError, match=message):
        fit_of(table)


def test_the_forms_of_a_survey(tmp_path):
    DATA[["zinc", "y", "elevation", "x"]].to_csv(path := tmp_path / "survey.csv", index=False)
    points = Points(DATA[["x", "y"]].to_numpy(), columns={"elevation": DATA.elevation})
    for given in (DATA, path, Survey(points, DATA.zinc), Survey(DATA.assign(lead=1.5), "zinc")):
        model = Kriging(SITES, trend=["elevation"], survey=given)
        assert_map(paroed.infer(Problem(model, 1, prior=KNOWN, noise=0.5)), kriged(DATA))
    with pytest.raises(paroed.InputError, match="name the measured one"):
        Kriging(SITES, survey=DATA)
    with pytest.warns(UserWarning, match=r"1 row\(s\) without a value"):
        problem = problem_of(DATA.assign(zinc=DATA.zinc.where(DATA.index > 0)), KNOWN, 0.5)
    assert_map(paroed.infer(problem), kriged(DATA[1:]))


def test_without_a_trend_the_mean_is_the_surveys():
    posterior = paroed.infer(problem_of(DATA, KNOWN, 0.5, None))
    assert posterior.mean == pytest.approx(kriged(DATA, columns=())[0]) and not posterior.warnings


def test_the_map_before_and_after_the_next_samples(tmp_path):
    paroed.solve(problem_of(DATA, KNOWN, 0.5)).save(tmp_path / "result")
    result = paroed.load_result(tmp_path / "result")
    both = kriged(pd.concat([DATA, SITES.iloc[result.selected].assign(zinc=[31.0, 29.0])]))
    assert_map(result.infer(), (kriged(DATA)[0], both[1]))
    assert_map(result.infer([31.0, 29.0]), both)
    assert both[1].sum() == pytest.approx(result.design.objective)


def test_the_variogram_is_that_of_the_residuals():
    found = [
        variogram(problem_of(surveys.samples(60, seed), KNOWN, 0.5), None) for seed in range(30)
    ]
    ratios = np.mean([one.empirical / one.fitted for one in found], axis=0)
    assert ratios == pytest.approx(1, abs=0.2) and ratios.mean() == pytest.approx(1, abs=0.07)
    assert found[0].curve[0] == 0.5


@pytest.mark.parametrize("survey", [None, DATA])
@pytest.mark.parametrize(
    "labels", [{}, {"site": [3, 1, 4, 15, 9]}, {"sample": ["S1", "S2", "S3", "S4", "S5"]}]
)
def test_readings_are_used_where_they_were_taken(survey, labels):
    posterior = paroed.infer(problem_of(survey, KNOWN, 0.5), None, NEW.assign(**labels))
    assert_map(posterior, kriged(pd.concat([survey, NEW])))
    assert any("where they were taken" in one for one in posterior.warnings) == ("site" in labels)


def test_readings_at_a_site_twice_and_at_the_surveys_points():
    twice = SITES.iloc[[4, 4, 7]].assign(zinc=[30.0, 31.0, 28.0])
    again = DATA[:1].assign(zinc=25.0)
    readings = pd.concat([twice, again, DATA[5:9]], ignore_index=True)
    posterior = paroed.infer(problem_of(DATA, KNOWN, 0.5), None, readings)
    assert_map(posterior, kriged(pd.concat([DATA, twice, again])))


def test_a_moved_sensor_keeps_its_noise_and_any_reading_may_bring_its_own():
    noises = np.linspace(0.1, 2, 20)
    problem, sites = problem_of(None, KNOWN, noises), [3, 1, 4, 15, 9]
    assert_map(paroed.infer(problem, sites, NEW.assign(site=sites)), kriged(NEW, noises[sites]))
    assert_map(paroed.infer(problem, None, NEW.assign(noise=noises[:5])), kriged(NEW, noises[:5]))
    with pytest.raises(paroed.InputError, match="needs a column `noise`"):
        paroed.infer(problem, None, NEW)
    with pytest.raises(paroed.InputError, match="column 'elevation' in the readings"):
        paroed.infer(problem, None, NEW.drop(columns="elevation"))


def test_a_sensor_that_moves_from_day_to_day():
    later = pd.concat([NEW[:2].assign(zinc=[30.0, 33.0]), surveys.samples(3, 3)])
    days = [NEW.assign(date="2024-05-01"), later.assign(date="2024-05-02")]
    table = pd.concat(days, ignore_index=True).assign(site=[0, 1, 2, 3, 4] * 2)
    posterior = paroed.infer(problem_of(None, KNOWN, 0.5), None, table)
    assert posterior.mean == pytest.approx(np.array([kriged(day)[0] for day in days]))


def test_positions_that_a_matrix_cannot_use_are_not_ignored_in_silence():
    problem = Problem(Kriging(SITES), 2, prior=paroed.Covariance(np.eye(20)))
    readings = NEW.drop(columns="elevation")
    assert "were ignored" in paroed.infer(problem, None, readings.assign(site=range(5))).warnings[0]
    with pytest.raises(paroed.InputError, match=r"need prior\.kernel"):
        paroed.infer(problem, None, readings)


def test_the_command_maps_a_survey_with_and_without_new_readings(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    paroed.solve(problem_of(DATA, KNOWN, 0.5)).save("result")
    NEW.to_csv("new.csv", index=False)
    for files, table in (([], DATA), (["new.csv"], pd.concat([DATA, NEW]))):
        assert main(["infer", "result", *files, "--out", f"map{len(files)}"]) == 0
        assert "a survey of 60 samples" in capsys.readouterr().out
        found = pd.read_csv(f"map{len(files)}/posterior.csv")
        assert found["mean"].to_numpy() == pytest.approx(kriged(table)[0])
