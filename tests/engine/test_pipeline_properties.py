"""What must hold for every problem. The examples are the same on every run."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.random_problems import faults, random_problem, refusal_faults

import paroed
from paroed.parallel import Team
from paroed.selection.sum_up import round_in_cells

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)

HARD = [47, 234, 681, 741, 1053, 1187, 1202]
"""Seeds of the stress run that each show one kind of difficulty."""


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    sites, unknowns = draw(st.integers(4, 14)), draw(st.integers(1, 4))
    return paroed.Problem(
        paroed.Matrix(rng.standard_normal((sites, draw(st.integers(1, 2)), unknowns))),
        draw(st.integers(1, sites - 1)),
        criterion=draw(st.sampled_from("ADE")),
        noise=10 ** draw(st.floats(-3, 3)),
    )


def assert_same_gains(first, second):
    assert first.design.proven_optimal
    assert second.design.gain == pytest.approx(first.design.gain, abs=1e-8 * first.scale)
    assert second.relaxed.gain == pytest.approx(first.relaxed.gain, abs=1e-6 * first.scale)


@seeded
@given(problems(), st.randoms(use_true_random=False))
def test_the_order_of_the_sites_does_not_matter(problem, random):
    order = random.sample(range(problem.model.site_count), problem.model.site_count)
    shuffled = replace(problem, model=paroed.Matrix(problem.model.values[order]))
    assert_same_gains(paroed.solve(problem), paroed.solve(shuffled))


@seeded
@given(problems(), st.floats(-8, 8))
def test_the_unit_of_the_readings_does_not_matter(problem, power):
    model = paroed.Matrix(problem.model.values * 10**power)
    scaled = replace(problem, model=model, noise=problem.noise * 100**power)
    assert_same_gains(paroed.solve(problem), paroed.solve(scaled))


@seeded
@given(problems())
def test_the_gain_never_falls_as_the_budget_grows(problem):
    less, more = paroed.solve(problem), paroed.solve(replace(problem, budget=problem.budget + 1))
    assert more.design.gain >= less.design.gain - 1e-8 * more.scale
    assert more.relaxed.gain >= less.relaxed.gain - 1e-6 * more.scale


@seeded
@given(st.lists(st.tuples(st.floats(0, 1), st.integers(0, 5)), min_size=1, max_size=60))
def test_sum_up_rounding_keeps_its_count_and_its_discrepancy(sites):
    weights, cells = map(np.array, zip(*sites, strict=True))
    weights *= np.floor(weights.sum()) / (weights.sum() or 1)
    chosen = round_in_cells(Team(), weights, cells, 6)
    assert chosen.sum() == round(weights.sum())
    assert (
        abs(np.cumsum((weights - chosen)[np.argsort(cells, kind="stable")])).max() <= 0.5 + 2**-15
    )
    assert not chosen[weights == 0].any()


def checked(problem):
    """Return the result, or None for a refusal, after checking either densely."""
    try:
        result = paroed.solve(problem)
    except paroed.InputError as error:
        assert refusal_faults(problem, error) == []
        return None
    assert faults(problem, result, undecided=[]) == []
    assert result.status == "optimal"
    return result


@pytest.mark.parametrize("first", range(0, 240, 60))
def test_bounds_and_proofs_agree_with_enumeration_under_every_constraint(first):
    results = [
        checked(random_problem(seed, sites=9, chance=0.5)) for seed in range(first, first + 60)
    ]
    assert sum(result.design.proven_optimal for result in results if result) >= 35


@pytest.mark.parametrize("seed", HARD)
def test_hard_cases(seed):
    checked(random_problem(seed))


@pytest.mark.parametrize("seed", [357, 495, 615, 700])
def test_hard_constrained_cases(seed):
    checked(random_problem(seed, sites=9, chance=0.5))
