"""What is said of a result, for each kind that a solve can return."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest

import paroed
from paroed.present import sentences
from paroed.present.text import aligned, at_least, percent

ROWS = np.array([[10.0, 0], [9, 0], [0, 1]])


@pytest.fixture(scope="module")
def proven():
    return paroed.solve(paroed.Problem(paroed.Matrix(ROWS), 2))


def bounded(result, **figures):
    design = replace(result.design, proven_optimal=False, **figures)
    return replace(result, status="bounded", relaxed=None, design=design)


def test_the_headline_has_the_share_that_is_removed(proven):
    assert (
        sentences.headline(proven) == "2 sensors among 3 sites remove 74.5% of the total variance."
    )


def test_a_share_is_rounded_down_and_only_a_proof_is_called_optimal(proven):
    result = bounded(proven, gain=2.0, bound=0.1, gain_bound=3.0)
    assert "at least 66.66% of the best possible gain" in sentences.verdict(result)
    assert "optimal" not in str(result) and "proven optimal" in str(proven)
    assert (at_least(0.999999), percent(0.9999991)) == ("99.99%", "99.99991%")


@pytest.mark.parametrize(
    ("criterion", "bound", "words"),
    [
        ("A", 3.0, "at least 75% efficient"),
        ("D", 3.5, "within 0.5 of"),
        ("A", -math.inf, "no bound"),
    ],
)
def test_without_a_prior_the_objective_is_bounded(proven, criterion, bound, words):
    result = bounded(proven, objective=4.0, gain=None, bound=bound, gain_bound=None)
    result = replace(result, problem=replace(proven.problem, criterion=criterion))
    assert words in sentences.verdict(replace(result, prior_objective=None))


def test_a_gain_is_told_though_the_objective_is_out_of_reach(proven):
    result = bounded(proven, objective=math.inf, gain=math.log(4), bound=-math.inf, gain_bound=2.0)
    result = replace(result, problem=replace(proven.problem, criterion="D"), prior_objective=None)
    assert "at least 69.31%" in sentences.verdict(result)
    assert "1 bits of information" in sentences.findings(result)[0]


@pytest.mark.parametrize(("error", "hopeful"), [(0.6, False), (5.0, True)])
def test_a_claim_far_below_the_validated_error_names_the_remedy(proven, error, hopeful):
    words = sentences.validated(replace(proven, validation={"error": error, "claimed": 0.5}))
    assert f"error of {error:g}" in words
    assert ("10 times" in words, 'model.shrinkage = "auto"' in words) == (hopeful, hopeful)


def test_a_target_is_told_with_the_fewest_that_could_reach_it():
    result = paroed.solve(paroed.Problem(paroed.Matrix(ROWS), target=0.7))
    assert "The target of 70% is reached with 2 sensors" in str(result)
    for fewest, words in [(2, "proven that no fewer"), (1, "with fewer than 1")]:
        changed = replace(result, design=replace(result.design, fewest=fewest))
        assert words in " ".join(sentences.findings(changed))


def test_the_scenario_that_binds_is_named():
    noises = [paroed.Scenario(noise=n, values={"noise.variance": n}) for n in (1.0, 50.0)]
    result = paroed.solve(paroed.Problem(paroed.Matrix(ROWS), 2, scenarios=noises, robust="worst"))
    assert sentences.binding(result).startswith("Scenario 1 (noise.variance = 50) binds")
    assert re.search(r"scenario +noise.variance +gain.*\n +0 +1 .*\n +1 +50 .*binds", str(result))


def test_wide_letters_keep_the_columns_straight():
    assert aligned([["東京", "a"], ["Bern", "b"]]) == ["  東京  a", "  Bern  b"]
