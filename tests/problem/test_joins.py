"""Parts of a problem that have names, numbers or neither."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from paroed import Covariance, Goal, InputError, Matrix, Precision, Problem, Snapshots

pytestmark = pytest.mark.filterwarnings("error")

rng = np.random.default_rng(0)
ROWS = pd.DataFrame(rng.standard_normal((3, 2)), ["Mill", "Ford", "Weir"], ["a", "b"])
SITES = pd.DataFrame({"name": ["Weir", "Mill", "Ford"], "x": [2.0, 0, 1], "cost": [3.0, 1, 2]})
WIDER = pd.DataFrame(np.diag([3.0, 2, 1]), list("cba"), list("cba"))


def test_values_with_no_names_are_spoken_of_where_there_are_two_orders():
    model = Matrix(ROWS, sites=SITES[["name", "x"]])
    for unnamed in ({"costs": SITES.cost}, {"required": [0]}):
        with pytest.warns(UserWarning, match="in the order of F, though sites has"):
            Problem(model, 2, **unnamed)
    problem = Problem(model, 2, costs=SITES, required=["Weir"])
    assert replace(problem, budget=3).costs[:].tolist() == [1, 2, 3]


def test_the_keys_of_a_dict_are_names_or_numbers_and_never_an_order():
    assert Problem(Matrix(ROWS), 2, costs={2: 3, 0: 1, 1: 2}).costs[:].tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="no value for number 0"):
        Problem(Matrix(ROWS), 2, costs={1: 1, 2: 2, 3: 3})
    with pytest.raises(InputError, match="names 'b', 'a', but the unknowns have no such names"):
        Problem(Matrix(ROWS.to_numpy()), 2, prior={"b": 1, "a": 2})


def test_part_of_a_covariance_may_be_taken_but_not_of_a_precision():
    with pytest.warns(UserWarning, match="also has 'c'"):
        problem = Problem(Matrix(ROWS), 2, prior=Covariance(WIDER))
    assert problem.prior.matrix.tolist() == [[1, 0], [0, 2]]
    with pytest.raises(InputError, match="F lacks 'c'"):
        Problem(Matrix(ROWS), 2, prior=Precision(WIDER))
    with pytest.raises(InputError, match=r"give it as Covariance\(...\)"):
        Problem(Matrix(ROWS), 2, prior=WIDER)


def test_the_names_of_one_axis_of_a_covariance_serve_for_both():
    for index, columns in ((["b", "a"], ["V1", "V2"]), (None, ["b", "a"]), (["b", "a"], None)):
        prior = Covariance(pd.DataFrame([[2, 0.1], [0.1, 1]], index, columns))
        assert Problem(Matrix(ROWS), 2, prior=prior).prior.matrix.tolist() == [[1, 0.1], [0.1, 2]]


def test_numbers_that_look_like_names_are_spoken_of_once():
    model = Matrix(np.eye(3), labels={"station": [1, 2, 3]})
    with pytest.warns(UserWarning, match="counting the sites from 0.*in quotes"):
        assert Problem(model, 2, required=[2]).required == [2]
    assert replace(Problem(model, 2, required=["2"]), budget=1).required == [1]


def test_one_goal_may_be_written_down_a_column():
    column = pd.DataFrame({"flow": [5.0, 1.0]}, ["b", "a"])
    assert Problem(Matrix(ROWS), 2, goal=Goal(column)).goal.matrix.tolist() == [[1, 5]]


def test_the_weight_of_a_site_serves_all_its_variables():
    past = pd.DataFrame(rng.standard_normal((5, 3)), columns=ROWS.index)
    goal = Goal(weights={"Weir": 3, "Mill": 1, "Ford": 2})
    problem = Problem(Snapshots({"u": past, "v": past**2}), 2, goal=goal)
    assert problem.goal.weights.tolist() == [1, 1, 2, 2, 3, 3]


def test_sites_may_be_names_alone():
    model = Matrix(ROWS.to_numpy(), sites=["Mill", "Ford", "Weir"])
    assert (model.sites, Problem(model, 2, required="Ford").required) == (None, [1])


def test_a_grid_keeps_an_axis_of_one_cell():
    assert Snapshots(rng.random((4, 1, 3))).sites.shape == (1, 3)
