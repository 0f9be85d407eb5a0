"""Options of the solver that releases 1 and 2 lacked are stored only where they are set."""

import tomllib

import numpy as np
import pytest

import paroed
from paroed.problem_file.document import read_document
from paroed.store.identity import fingerprint

RELEASED = {"method", "tolerance", "max_iterations", "min_decrease", "max_nodes"}


def saved(problem, folder):
    paroed.solve(problem).save(folder)
    stored = tomllib.loads((folder / "problem.toml").read_text())["solver"]
    return set(stored), paroed.load_result(folder).problem.solver


@pytest.mark.parametrize("options", [{}, {"effort": 0.5}, {"seed": 7}])
@pytest.mark.parametrize("source", ["python", "file"])
def test_a_result_keeps_the_options_that_were_set(tmp_path, source, options):
    solver = paroed.Solver(**options)
    problem = paroed.Problem(paroed.Matrix(np.eye(3)), 1, solver=solver)
    if source == "file":
        settings = [f"solver.{name}={value}" for name, value in options.items()]
        problem = paroed.load_problem("lidar", ["model.sectors=5", *settings])
    assert saved(problem, tmp_path) == (RELEASED | options.keys(), solver)


def test_only_a_value_other_than_the_default_makes_another_problem():
    def identity(*settings):
        return fingerprint(read_document("lidar", settings))

    assert identity("solver.effort=1", "solver.seed=0") == identity()
    assert len({identity(), identity("solver.effort=2"), identity("solver.seed=1")}) == 3


@pytest.mark.parametrize("setting", ["effort=0", "effort=inf", "effort=much", "seed=-1", "seed=.5"])
def test_a_bad_value_is_refused_by_its_key(setting):
    with pytest.raises(paroed.InputError, match=f"solver.{setting.partition('=')[0]} must be"):
        read_document("lidar", [f"solver.{setting}"])
