"""Tables of points that are given in Python are brought into the sites' unit."""

import numpy as np
import pandas as pd
import pytest

import paroed

pytestmark = pytest.mark.filterwarnings("ignore:.*was converted")

RANDOM = np.random.default_rng(0)
SITES = pd.DataFrame(RANDOM.random((6, 2)), columns=["x (km)", "y (km)"])
KILOMETRES = RANDOM.random((4, 2))
METRES = pd.DataFrame(1000 * KILOMETRES, columns=["x (m)", "y (m)"])
ROWS = RANDOM.random((6, 4))
PRIOR = paroed.PriorKernel("exponential", length=0.5)


def assert_in_kilometres(points):
    np.testing.assert_allclose(points.at(np.arange(4)), KILOMETRES)
    assert points.names == ("x (km)", "y (km)")


@pytest.mark.parametrize(
    "build",
    [
        lambda: paroed.Matrix(ROWS, sites=SITES, field=METRES),
        lambda: paroed.Kernel("gravity", SITES, METRES),
        lambda: paroed.Kriging(SITES, field=METRES),
        lambda: paroed.Kriging(SITES, field=METRES.iloc[:, ::-1]),
    ],
)
def test_the_field_is_converted_once(build, tmp_path):
    model = build()
    assert_in_kilometres(model.field)
    assert any("converted from m to km" in warning for warning in model.warnings)
    paroed.solve(paroed.Problem(model, 2, prior=PRIOR)).save(tmp_path / "result")
    assert_in_kilometres(paroed.load_result(tmp_path / "result").problem.model.field)


@pytest.mark.parametrize("titles", [["x (m)", "y (m)"], ["easting_m", "northing_m"]])
@pytest.mark.parametrize("step", [1, -1])
def test_existing_points_and_surveys_are_converted(titles, step):
    table = METRES.set_axis(titles, axis=1).iloc[:, ::step]
    problem = paroed.Problem(paroed.Kriging(SITES), 2, prior=PRIOR, existing=table)
    assert_in_kilometres(problem.existing)
    survey = paroed.Survey(table.assign(zinc=[1.0, 2, 4, 3]), "zinc")
    assert_in_kilometres(paroed.Kriging(SITES, survey=survey).survey.points)


@pytest.mark.filterwarnings("ignore:.*not converted")
def test_points_are_converted_only_with_a_unit():
    model = paroed.Kriging(SITES, field=paroed.Points(METRES))
    np.testing.assert_array_equal(model.field.at(np.arange(4)), METRES)
    assert any("titled in m and the sites in km" in warning for warning in model.warnings)
    assert_in_kilometres(paroed.Kriging(SITES, field=paroed.Points(METRES, unit="m")).field)


def test_angles_beside_a_depth_are_not_scaled():
    sites = pd.DataFrame({"lon": [1.0, 2], "lat": [3.0, 4], "z (km)": [0.0, 1]})
    field = pd.DataFrame({"lon": [5.0], "lat": [6.0], "z (m)": [700.0]})
    sites, field = (
        paroed.Points(t, geographic=False, unit=u) for t, u in [(sites, "km"), (field, "m")]
    )
    model = paroed.Matrix(np.ones((2, 1)), sites=sites, field=field)
    np.testing.assert_allclose(model.field.at(np.arange(1)), [[5, 6, 0.7]])
