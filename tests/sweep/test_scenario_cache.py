"""`built.paroed/` as release 2 wrote it opens whole, and what is written today comes back."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import paroed
from paroed.models.cache import BuildStore
from paroed.parallel import Team
from paroed.scenarios.whitening import build_scenario, shared_constraints
from paroed.sweep.builds.ahead import solve_built
from paroed.sweep.builds.cache import pack_scenario, unpack_scenario

FIXTURE = Path(__file__).parents[1] / "fixtures" / "built-format-1"
ANSWERS = json.loads((FIXTURE / "answers.json").read_text())  # release 2's


@pytest.mark.parametrize("name", ANSWERS)
def test_what_release_2_built_is_reused(name, tmp_path, monkeypatch):
    folder = shutil.copytree(FIXTURE, tmp_path / "copy")
    shutil.copytree(folder / "built.paroed", tmp_path / "out" / "built.paroed")
    monkeypatch.setattr(BuildStore, "put", lambda *_: pytest.fail("something was built again"))
    monkeypatch.setattr(
        "paroed.scenarios.whitening.build_scenario", lambda *_: pytest.fail("built")
    )
    problem = paroed.load_problem(folder / f"{name}.toml")
    result = solve_built(tmp_path / "out", problem, Team(), lambda: False)
    assert result.design.objective == pytest.approx(ANSWERS[name]["objective"], rel=1e-9)
    bests = [row["best_objective"] for row in result.scenarios or ()]
    assert bests == pytest.approx(ANSWERS[name]["best_objectives"], rel=1e-12)


@pytest.mark.parametrize("name", sorted(ANSWERS.keys() - {"function", "searched"}))
@pytest.mark.parametrize("scenario", [0, 1])  # strong data, and weak
def test_a_scenario_comes_back_as_it_was_built(name, scenario, tmp_path):
    whole, team = paroed.load_problem(FIXTURE / f"{name}.toml"), Team()
    problem = whole.under(whole.scenarios[scenario])
    built = build_scenario(problem, team, shared_constraints(problem, team))
    BuildStore(tmp_path).put("0" * 20, pack_scenario(built, 0.0))
    back = unpack_scenario(
        BuildStore(tmp_path).get("0" * 20), team, shared_constraints(problem, team)
    )
    assert back.reference == built.reference
    assert type(back.whitened.criterion) is type(built.whitened.criterion)
    np.testing.assert_equal(state(back.whitened.criterion), state(built.whitened.criterion))
    chosen = np.arange(9) < 4
    assert back.whitened.loss(chosen) == pytest.approx(built.whitened.loss(chosen), rel=1e-12)


def state(criterion):
    values = {name: getattr(criterion, name) for name in dir(criterion) if "__" not in name}
    return {name: value for name, value in values.items() if not callable(value)}
