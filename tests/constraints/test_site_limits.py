"""`design.max_per_site` with a limit for each site."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support.random_designs import TO_THE_TREE

import paroed

ROWS = np.vander(np.linspace(-1, 1, 5), 3)
LIMITS = [1, 3, 2, 1, 4]


def quadratic(budget=8, **changes):
    options = {"criterion": "D", "prior": np.inf, "max_per_site": LIMITS} | changes
    return paroed.Problem(paroed.Matrix(ROWS), budget, **options)


@pytest.mark.parametrize("tree", [False, True])
@pytest.mark.parametrize("prior", [1.0, np.inf])
@pytest.mark.parametrize("criterion", "ADE")
def test_the_layout_is_the_best_within_the_limits(criterion, prior, tree, monkeypatch):
    for name, value in TO_THE_TREE.items() if tree else ():
        monkeypatch.setattr(name, value)
    measure = {"A": np.sum, "D": lambda values: np.log(values).sum(), "E": np.max}[criterion]
    best = min(
        measure(1 / np.linalg.eigvalsh(ROWS.T * counts @ ROWS + np.eye(3) / prior))
        for counts in itertools.product(*(range(most + 1) for most in LIMITS))
        if sum(counts) == 8
    )
    result = paroed.solve(quadratic(criterion=criterion, prior=prior))
    assert (np.bincount(result.selected, minlength=5) <= LIMITS).all()
    assert (result.weights <= np.add(LIMITS, 1e-9)).all()
    assert result.design.objective == pytest.approx(best)
    assert result.design.proven_optimal


@pytest.mark.parametrize("value", ['"most"', '"limits.csv"', str(LIMITS)])
def test_the_limits_come_from_a_column_a_file_or_a_list(value, tmp_path):
    np.savetxt(tmp_path / "rows.csv", ROWS, delimiter=",")
    lines = [f"{at},{most}" for at, most in enumerate(LIMITS)]
    (tmp_path / "sites.csv").write_text("\n".join(["x,most", *lines]))
    (tmp_path / "limits.csv").write_text("\n".join(map(str, LIMITS)))
    (tmp_path / "p.toml").write_text(
        '[model]\nkind = "matrix"\nfile = "rows.csv"\n[sites]\nfile = "sites.csv"\n'
        f'[prior]\nvariance = inf\n[design]\nbudget = 8\ncriterion = "D"\nmax_per_site = {value}\n'
    )
    problem = paroed.load_problem(tmp_path / "p.toml")
    assert problem.site_limits.tolist() == LIMITS
    assert paroed.solve(problem).selected.tolist() == paroed.solve(quadratic()).selected.tolist()


def test_a_saved_result_keeps_the_limits(tmp_path):
    paroed.solve(quadratic()).save(tmp_path / "out")
    assert paroed.load_result(tmp_path / "out").problem.site_limits.tolist() == LIMITS


def test_a_target_keeps_within_the_limits():
    result = paroed.solve(quadratic(None, criterion="A", prior=1.0, target=0.66))
    assert (np.bincount(result.selected, minlength=5) <= LIMITS).all()
    assert result.design.gain >= 0.66 * 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"max_per_site": [1, 2]}, "has 2 values, but there are 5 sites"),
        ({"max_per_site": [1, 2, 0, 1, 1]}, "site 2 must be a whole number.*design.forbidden"),
        ({"max_per_site": [1, 2.5, 1, 1, 1]}, "site 1 must be a whole number"),
        ({"max_per_site": [1, np.nan, 1, 1, 1]}, "site 1 must be a whole number"),
        ({"budget": 12}, "room for only 11"),
        ({"required": [0, 0]}, "2 times, but design.max_per_site = 1 at site 0"),
        ({"regions": [paroed.Region(sites=[0, 2], min=4)]}, "allows only 3 there"),
    ],
)
def test_bad_limits_are_refused(changes, message):
    with pytest.raises(paroed.InputError, match=message):
        paroed.solve(replace(quadratic(), **changes))
