"""Geography, partial priors and repeats give the serial answer on any number of ranks."""

import math

import numpy as np
import pytest
from support.random_places import on_earth

import paroed
from paroed import Goal, Grid, Kernel, Matrix, Points, Problem, Region

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.timeout(100)]

DATE_LINE = Points([[179.5, 0], [-179.5, 0], [170, 0]], geographic=True)
THREE = Matrix([[3, 0], [0, 2.9], [0, 1]], sites=DATE_LINE)
LINE, PRIOR = np.linspace(-1, 1, 7), np.append([math.inf, 0], np.linspace(1, 2, 58))
SMOOTH = Kernel("gravity", Grid([[0, 1]], [40]), Grid([[0, 1]], [60]), {"depth": 2})

CASES = {
    "date line": Problem(THREE, 2, min_spacing=200, regions=[Region([[0, 1], [0, 1]], max=0)]),
    "study area": on_earth(1),
    "no prior for one": Problem(Matrix(np.eye(2)), 1, prior=[1, math.inf]),
    "no prior for one of many": Problem(SMOOTH, 2, prior=PRIOR, goal=Goal(box=[[0, 0.4]])),
    "a goal alone": Problem(
        Matrix([[1, 1, 0], [1, -1, 0]]), 2, prior=math.inf, goal=Goal([1, 0, 0])
    ),
    "spaced repeats": Problem(THREE, 3, min_spacing=200, max_per_site=2, required=[2]),
    "repeats": Problem(Matrix(np.vander(LINE, 3)), 8, prior=math.inf, max_per_site=5),
}


@pytest.mark.parametrize("name", CASES)
def test_ranks_give_the_serial_answer(name, comm):
    alone, shared = paroed.solve(CASES[name]), paroed.solve(CASES[name], comm)
    assert shared.selected.tolist() == alone.selected.tolist()
    assert shared.design.objective == pytest.approx(alone.design.objective, rel=1e-8)
    assert shared.warnings == alone.warnings
    assert len(shared.weights) == len(shared.site_range)
