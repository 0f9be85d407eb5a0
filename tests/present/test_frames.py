"""Results and posteriors in a notebook: their text, tables, datasets and pickles."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import paroed

NAMES = ["Ash", "<b>Birch</b>", "Cedar", "$Dock$"]
PAST = pd.DataFrame(
    np.random.default_rng(0).standard_normal((30, 4)).cumsum(axis=1),
    pd.date_range("2024", periods=30, name="day"),
    NAMES,
)


@pytest.fixture(scope="module")
def result():
    return paroed.solve(paroed.Problem(paroed.Snapshots(PAST[:20]), 2, noise=0.1))


def dense_posterior(sites, readings):
    mean, covariance = PAST[:20].mean().to_numpy(), PAST[:20].cov().to_numpy()
    gain = covariance[:, sites] @ np.linalg.inv(covariance[np.ix_(sites, sites)] + 0.1 * np.eye(2))
    return mean + (readings - mean[sites]) @ gain.T, np.diag(covariance - gain @ covariance[sites])


def test_names_stay_text_in_html():
    page = paroed.solve(paroed.Problem(paroed.Snapshots(PAST), 4))._repr_html_()
    assert "&lt;b&gt;Birch" in page and "<b>" not in page and "mathjax_ignore" in page


def test_the_tables_carry_the_names(result):
    chosen, every, worth = map(result.to_frame, ("selected", "sites", "worth"))
    assert chosen.index.tolist() == result.selected.tolist()
    assert chosen["name"].tolist() == [NAMES[site] for site in result.selected]
    assert every["name"].tolist() == NAMES and every["sensors"].sum() == 2
    assert worth["order"].dropna().tolist() == [1, 2]
    assert worth["name"].tolist() == [NAMES[site] for site in result.worth.site]
    with pytest.raises(paroed.InputError, match="table"):
        result.to_frame("chosen")


def test_a_posterior_of_many_times_is_the_dense_one(result):
    posterior = result.infer(PAST[20:].iloc[:, ::-1])
    mean, variance = dense_posterior(result.selected, PAST[20:].to_numpy()[:, result.selected])
    dataset, frame = posterior.to_xarray(), posterior.to_frame()
    np.testing.assert_allclose(dataset["mean"].transpose("time", "site"), mean)
    np.testing.assert_allclose(frame["standard_deviation"].unstack(), [np.sqrt(variance)] * 10)
    assert dataset["name"].values.tolist() == NAMES
    np.testing.assert_array_equal(dataset["time"], PAST.index[20:])


def test_a_score_is_the_dense_error_whatever_the_order_of_the_columns(result):
    truth = PAST[20:].to_numpy()
    mean, variance = dense_posterior(result.selected, truth[:, result.selected])
    errors, score = np.square(mean - truth), result.score(PAST[20:].iloc[:, ::-1])
    assert score == result.score(truth)
    assert score.error == pytest.approx(errors.sum(axis=1).mean())
    assert score.rmse == pytest.approx(np.sqrt(errors.mean()))
    assert score.claimed == pytest.approx(result.design.objective)
    assert score.coverage == np.mean(errors <= 1.96**2 * (variance + 0.1))
    with pytest.raises(paroed.InputError, match="3 sites"):
        result.score(truth[:, :3])


@pytest.mark.parametrize("scattered", [False, True])
def test_a_grid_keeps_its_shape_and_coordinates(scattered):
    sites = paroed.Grid([(170, -170), (0, 30)], (2, 3), geographic=True)
    places = sites.at(np.arange(6))
    if scattered:
        sites = paroed.Points(places := places[[4, 0, 5, 2, 1, 3]], geographic=True)
    result = paroed.solve(paroed.Problem(paroed.Matrix(np.diag(np.arange(1.0, 7)), sites=sites), 1))
    sensors = result.to_xarray()["sensors"]
    assert sensors.dims == ("latitude", "longitude") and sensors.sum() == 1
    assert sensors.sel(longitude=places[5, 0], latitude=places[5, 1]) == 1


@pytest.mark.parametrize("name", ["matrix", "function", "lidar"])
def test_a_result_from_a_file_pickles(name):
    result = paroed.solve(paroed.load_problem(name))
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result)
    assert paroed.evaluate(copy.problem, copy.selected).objective == pytest.approx(
        result.design.objective
    )


def test_pictures_go_into_the_axes_that_are_given(result, tmp_path):
    figure = Figure()
    left, middle, right = figure.subplots(1, 3)
    lidar = paroed.solve(paroed.Problem(paroed.Lidar(8, 3, 6, 2), 2))
    assert result.plot(ax=left) is result.infer().plot(ax=middle) is lidar.plot(ax=right) is figure
    assert [text.get_text().replace("\\", "") for text in left.texts] == [
        NAMES[site] for site in result.selected
    ]
    np.testing.assert_allclose(middle.lines[0].get_ydata(), np.sqrt(result.infer().variance))
    assert right.child_axes[0].name == "polar"
    figure.savefig(tmp_path / "all.png")


def test_held_out_grids_are_joined_by_their_coordinates():
    axes = {"time": np.arange(12), "lat": [50.0, 40], "lon": [0.0, 5, 10]}
    past = xr.DataArray(np.random.default_rng(0).standard_normal((12, 2, 3)), axes)
    result, held = paroed.solve(paroed.Problem(paroed.Snapshots(past[:8]), 2)), past[8:]
    assert result.score(held.sortby("lat").transpose("lon", "lat", "time")) == result.score(held)
    assert result.to_xarray()["lat"].values.tolist() == [50, 40]
    with pytest.raises(paroed.InputError, match="lie at another"):
        result.score(held.assign_coords(lon=[1.0, 6, 11]))
