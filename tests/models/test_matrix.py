"""A matrix whose rows are complex, grouped by name, or to be put into another order."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from scipy.sparse.linalg import aslinearoperator

import paroed
from paroed import Covariance, InputError, Matrix, NoiseKernel, Problem, Scenario, Snapshots

rng = np.random.default_rng(0)
COMPLEX = rng.standard_normal((6, 3)) + 1j * rng.standard_normal((6, 3))
FORMS = [np.asarray, csr_array, aslinearoperator]


def left(rows, prior=1.0):
    information = (rows.conj().T @ rows).real
    return np.trace(np.linalg.inv(information + np.eye(len(information)) / prior))


@pytest.mark.parametrize("form", [*FORMS, lambda rows: rows.reshape(3, 2, 3)])
def test_a_complex_row_is_two_readings(form):
    model = Matrix(form(COMPLEX), rows_per_site=2)
    assert (model.site_count, model.rows_per_site) == (3, 4)
    objective = paroed.evaluate(Problem(model, 2), [0, 2]).objective
    assert objective == pytest.approx(left(COMPLEX[[0, 1, 4, 5]]))


@pytest.mark.parametrize("form", FORMS)
def test_rows_and_columns_follow_a_new_order(form):
    model = Matrix(form(COMPLEX.real), 2).in_order(np.array([2, 0, 1]), np.array([1, 2, 0]))
    problem = Problem(model, 1, prior=[1.0, 2.0, 3.0])
    expected = left(COMPLEX.real[4:], np.array([3.0, 1.0, 2.0]))
    assert paroed.evaluate(problem, [0]).objective == pytest.approx(expected)


def test_sites_may_have_different_numbers_of_rows():
    frame = pd.DataFrame(COMPLEX, columns=list("abc")).assign(well=list("pqprpq"))
    model = pickle.loads(pickle.dumps(Matrix(frame, sites=[0.0, 1.0, 2.0], site="well")))
    objective = paroed.evaluate(Problem(model, 2), ["r", "q"]).objective
    assert objective == pytest.approx(left(COMPLEX[[1, 3, 5]]))
    for noise in (Covariance(np.eye(6)), NoiseKernel("matern12", 1.0)):
        with pytest.raises(InputError, match="same number of rows at every site"):
            Problem(model, 2, noise=noise)


@pytest.mark.filterwarnings("error")
def test_rows_per_site_explains_repeated_names_only_if_they_are_consecutive():
    model = Matrix(pd.DataFrame(COMPLEX.real, list("ppqqrr")), 2)
    assert model.labels["name"][:].tolist() == list("pqr")
    with pytest.warns(UserWarning, match="repeats 'p', 'q', 'r'.*`site`"):
        Matrix(pd.DataFrame(COMPLEX.real, list("pqrpqr")), 2)


def test_what_was_said_while_building_reaches_the_result():
    frame = pd.DataFrame(COMPLEX.real, list("pqrstp"), list("abc"))
    with pytest.warns(UserWarning) as said:
        problem = Problem(Matrix(frame), 2, prior=pd.Series({"x": 1, "y": 2, "z": 3}))
    assert len(said) == 2
    assert paroed.solve(problem).warnings == [str(one.message) for one in said]


@pytest.mark.parametrize("make", [Matrix, Snapshots])
def test_a_default_noise_that_dwarfs_the_data_is_spoken_of(make):
    def said(scale, **noise):
        result = paroed.solve(Problem(make(scale * COMPLEX.real), 1, **noise))
        return any("dwarfs" in warning for warning in result.warnings)

    assert said(1e-3)
    assert not said(1.0) and not said(1e-3, noise=1e-8)


def test_a_scenario_is_put_into_the_order_of_the_problem():
    frame = pd.DataFrame(COMPLEX.real, list("pqrstu"), list("abc"))
    prior, other = {"a": 1.0, "b": 2.0, "c": 3.0}, Matrix(2 * frame.iloc[::-1, [2, 0, 1]])
    problem = Problem(Matrix(frame), 2, prior=prior, scenarios=[Scenario(other)])
    objective = paroed.evaluate(problem.under(problem.scenarios[0]), [0, 2]).objective
    assert objective == pytest.approx(left(2 * COMPLEX.real[[0, 2]], np.array([1.0, 2.0, 3.0])))


@pytest.mark.parametrize(
    "other", [Matrix(np.eye(2)), Matrix(np.eye(3), sites=[0, 1, 2.5])], ids=["count", "places"]
)
def test_a_scenario_with_different_sites_is_refused(other):
    with pytest.raises(InputError, match=r"scenario.*different sites"):
        Problem(Matrix(np.eye(3), sites=[0, 1, 2]), 1, scenarios=[Scenario(other)])


@pytest.mark.parametrize("slip", ["MILL", "Mill.", "Ｍｉｌｌ"])
@pytest.mark.filterwarnings("ignore:F. ")
def test_a_name_typed_another_way_is_the_same_site(slip):
    rows = pd.DataFrame({"site": ["Mill", "Ford", slip], "a": [2.0, 3, 0], "b": [0.0, 0, 2]})
    result = paroed.solve(paroed.Problem(paroed.Matrix(rows, site="site"), 1))
    assert result.design.objective == pytest.approx(2 / 5)
    assert any("another spelling" in warning for warning in result.warnings)
