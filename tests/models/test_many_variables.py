"""The sites of a function or a matrix may have more than three variables."""

import itertools

import numpy as np
import pandas as pd
import pytest

import paroed
from paroed.cli import main

CORNERS = np.array(list(itertools.product((-1.0, 1.0), repeat=5)))
TABLE = pd.DataFrame(CORNERS, columns=list("abcde")).assign(batch=["old", "new"] * 16)


def plane(x, level, a, b, c, d, e):
    return level + x @ [a, b, c, d, e]


MODELS = {
    "function": lambda: paroed.Function(plane, CORNERS, dict.fromkeys(["level", *"abcde"], 1.0)),
    "matrix": lambda: paroed.Matrix(np.c_[np.ones(32), CORNERS], sites=TABLE),
}


@pytest.mark.parametrize("kind", MODELS)
def test_eight_runs_of_five_factors_are_orthogonal(kind):
    result = paroed.solve(paroed.Problem(MODELS[kind](), 8, criterion="D", prior=np.inf))
    runs = CORNERS[result.selected]
    assert (runs.T @ runs == 8 * np.eye(5)).all()


def test_a_result_lists_every_variable_and_has_a_report(tmp_path):
    result = paroed.solve(paroed.Problem(MODELS["matrix"](), 8, criterion="D", min_spacing=2.5))
    result.save(tmp_path / "out")
    sheet = pd.read_csv(tmp_path / "out" / "selected.csv")
    assert sheet[list("abcde")].to_numpy().tolist() == CORNERS[result.selected].tolist()
    assert paroed.load_result(tmp_path / "out").problem.model.sites.dimension == 5
    assert result.plot().axes[0].get_xlabel() == "site number"
    assert main(["report", str(tmp_path / "out")]) == 0


@pytest.mark.parametrize(
    "model",
    [
        lambda: paroed.Kriging(CORNERS),
        lambda: paroed.Kriging(paroed.Points(CORNERS)),
        lambda: paroed.Snapshots(CORNERS.T, sites=CORNERS),
        lambda: paroed.Kernel("gravity", CORNERS, CORNERS),
        lambda: paroed.Matrix(np.eye(32), field=CORNERS),
    ],
)
def test_a_place_has_three_coordinates_at_most(model):
    with pytest.raises(paroed.InputError, match="A place has 1 to 3"):
        model()
