"""The gains of all moves, in each form, and the mask on them, against dense algebra."""

import itertools

import numpy as np
import pytest
from support.dense import Dense
from support.random_searches import random_search, rules_of

import paroed
from paroed.constraints.candidates import Candidates
from paroed.constraints.feasibility import feasible_constraints
from paroed.constraints.mask import Mask
from paroed.engine.pipeline import whitened_problem
from paroed.engine.routes import objective_of
from paroed.formulation.moves.closed_form import CovarianceMoves, RowMoves
from paroed.formulation.moves.covariance_pool import CovarianceCandidates
from paroed.formulation.moves.row_pool import RowPool
from paroed.parallel import Team
from paroed.selection.evaluated import EvaluatedMoves
from paroed.selection.search import Search

SITES = 11
NONE = np.zeros(SITES, bool)


def moves_of(problem, form):
    whitened = whitened_problem(problem, Team())
    if form == "covariances":
        candidates = CovarianceCandidates.of(objective_of(whitened), whitened.constraints)
        return candidates, CovarianceMoves(candidates)
    pool = RowPool(whitened, ~NONE, NONE, np.ones(1))
    return pool.candidates, RowMoves(pool) if form == "rows" else EvaluatedMoves(pool, 1e12, 0.0)


def problem_of(criterion, depth, goal, **settings):
    rows = np.random.default_rng(depth).standard_normal((SITES, depth, 4)) * 0.8 ** np.arange(4)
    goal = paroed.Goal(np.eye(2, 4) + 0.3) if goal else None
    return paroed.Problem(
        paroed.Matrix(rows), 6, criterion=criterion, noise=0.1, goal=goal, **settings
    )


@pytest.mark.parametrize("goal", [False, True])
@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize(
    ("form", "prior"), [("covariances", 1.0), ("rows", 1.0), ("rows", np.inf), ("evaluated", 1.0)]
)
def test_every_gain_is_right_after_many_updates(form, prior, criterion, depth, goal):
    problem = problem_of(criterion, depth, goal, prior=prior)
    dense, (_, moves) = Dense(problem), moves_of(problem, form)

    def value(sites):
        return dense.objective(dense.layout(list(sites)))

    moves.reset(np.array([7, 2, 4, 0, 9]))
    constant = value(moves.layout) - moves.loss
    for site, position in [(1, 0), (7, 2), (10, 5), (4, 1)]:
        moves.add(site)
        moves.remove(position)
    layout, barred = moves.layout.tolist(), np.isin(range(SITES), moves.layout)
    assert constant + moves.loss == pytest.approx(value(layout))
    additions, swaps = moves.additions(barred), moves.swaps(barred[None])
    assert (additions[barred] == -np.inf).all() and (swaps[:, barred] == -np.inf).all()
    if criterion == "D" and depth == 1 and not goal and form != "evaluated":
        swaps[:, ~barred] = np.log1p(swaps[:, ~barred])
    for site in np.flatnonzero(~barred):
        assert additions[site] == pytest.approx(value(layout) - value([*layout, site]))
        after = [value({*layout, site} - {sensor}) for sensor in layout]
        known = (swaps[:, site] > -np.inf) | (form != "evaluated")
        assert swaps[known, site] == pytest.approx(value(layout) - np.array(after)[known])
    assert np.isfinite(swaps).sum() >= 12
    if form == "covariances":
        without = [value({*layout} - {sensor}) - value(layout) for sensor in layout]
        assert moves.removals() == pytest.approx(without)


@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize("form", ["covariances", "rows", "evaluated"])
def test_fill_is_greedy_and_no_swap_improves_on_exchange(form, criterion):
    problem = problem_of(criterion, 1, False)
    dense, (candidates, moves) = Dense(problem), moves_of(problem, form)
    search = Search(candidates, moves, 1e-12, lambda: False)
    search.start(np.zeros(0, int))
    search.fill()
    assert moves.layout.tolist() == list(dense.greedy(6))
    search.start(np.arange(6))
    search.exchange(np.inf)
    chosen = set(moves.layout.tolist())
    least = dense.objective(dense.layout(list(chosen)))
    for out, into in itertools.product(chosen, set(range(SITES)) - chosen):
        assert dense.objective(dense.layout(list(chosen - {out} | {into}))) > least - 1e-9


def test_the_mask_bars_exactly_the_moves_that_break_a_constraint():
    tried = 0
    for seed in range(60):
        problem = random_search(seed)
        rules, count = rules_of(problem), problem.model.site_count
        if problem.max_per_site > 1 or not (
            layouts := [one for one in rules.layouts() if len(one)]
        ):
            continue
        layout = np.array(layouts[len(layouts) // 2])
        mask = Mask(Candidates.everywhere(feasible_constraints(problem, Team(), None)))
        mask.reset(layout[1:])
        mask.change(layout[0], 1)
        additions = True if (found := mask.additions()) is None else found
        additions = np.broadcast_to(additions, count)
        swaps = np.broadcast_to(mask.swaps(layout), (len(layout), count))
        for site in set(range(count)) - set(layout):
            assert additions[site] != rules.feasible(np.append(layout, site)), seed
            for at in range(len(layout)):
                swapped = np.append(np.delete(layout, at), site)
                assert swaps[at, site] != rules.feasible(swapped), seed
                tried += 1
    assert tried > 300


def test_a_spacing_bars_nothing_while_there_is_no_sensor():
    model = paroed.Matrix(np.eye(3), sites=np.array([0.0, 0.1, 0.5]))
    constraints = feasible_constraints(paroed.Problem(model, 1, min_spacing=0.2), Team(), None)
    assert not Mask(Candidates.everywhere(constraints)).swaps(np.zeros(0, int)).any()
