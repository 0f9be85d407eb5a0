"""Kernels, covariates, surveys and readings anywhere give the serial answer on any ranks."""

import pytest
from support import surveys

import paroed

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(120)]


@pytest.mark.parametrize("name", surveys.CASES)
def test_the_reference_cases(comm, name):
    result = paroed.solve(paroed.load_problem(surveys.INPUTS / f"{name}.toml", comm=comm), comm)
    sites, objective = surveys.CASES[name]
    assert result.selected.tolist() == sites
    assert result.design.objective == pytest.approx(objective, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_random_kernels_and_covariates_against_enumeration(comm, seed):
    problem = surveys.random_problem(seed)
    assert surveys.faults(problem, paroed.solve(problem, comm)) == []


@pytest.mark.parametrize("settings", [[], ["prior.trend=linear"]])
def test_readings_anywhere_beside_a_survey(comm, settings):
    path, readings = surveys.INPUTS / "survey.toml", surveys.samples(4).assign(site=[3, 50, 70, 99])
    shared = paroed.infer(paroed.load_problem(path, settings, comm), None, readings, comm)
    alone, own = (
        paroed.infer(paroed.load_problem(path, settings), None, readings),
        shared.unknown_range,
    )
    assert shared.mean == pytest.approx(alone.mean[own.start : own.stop])
    assert shared.variance == pytest.approx(alone.variance[own.start : own.stop])


def test_another_programs_key_is_refused_on_every_rank(comm):
    with pytest.raises(paroed.InputError, match=r"prior\.length"):
        paroed.load_problem(surveys.INPUTS / "drift.toml", ["prior.range=3"], comm)
