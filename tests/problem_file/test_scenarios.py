"""The `[scenarios]` table: its lists, its file, and what is refused before any work."""

from pathlib import Path

import numpy as np
import pytest
from support.scenario_cases import ANSWERS

import paroed

LIDAR = '[model]\nkind = "lidar"\n[design]\nbudget = 4\n[scenarios]\n'
FUNCTION = """
[model]
kind = "function"
function = "m.py:f"
parameters = { rate = 1.0, scale = 2.0 }
[sites]
box = [[0, 1]]
shape = [5]
[design]
budget = 2
[scenarios]
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.py").write_text("def f(x, rate, scale):\n    raise AssertionError('too early')\n")

    def load(text, table=None, settings=()):
        Path("p.toml").write_text(text + 'file = "s.csv"\n' * (table is not None))
        Path("s.csv").write_text(table or "")
        return paroed.load_problem("p.toml", settings)

    return load


def test_lists_give_every_combination_with_the_last_the_fastest(load):
    lists = '"model.velocity" = [[1, 0], [0, 1], [-1, 0.5]]\nmodel.diffusivity = [0.3, 1.0]\n'
    result = paroed.solve(load(LIDAR + lists, settings=["design.robust=worst"]))
    assert result.selected.tolist() == ANSWERS["worst"][0]
    assert result.scenarios[1]["values"] == {"model.velocity": [1, 0], "model.diffusivity": 1.0}


@pytest.mark.parametrize(
    "table",
    [
        'name,model.velocity,model.order,probability\nW,"[1, 0]",5,0.75\nS,"[0, 0.5]",,0.25\n',
        "Name;model.velocity[0];model.velocity[1];model.order;Probability\nW;1;0;5;30\nS;0;0,5;;10\n",
        "scenario,probability,model.order,model.velocity[1],model.velocity[0]\nW,75%,5,0,1\nS,25%,,.5,0",
    ],
)
def test_a_table_has_a_row_for_each_scenario(load, table):
    problem = load(LIDAR, table)
    models = [(s.values["name"], s.model.velocity, s.model.order) for s in problem.scenarios]
    assert models == [("W", (1, 0), 5), ("S", (0, 0.5), 3)]
    assert problem.probabilities.tolist() == [0.75, 0.25]


def test_lists_multiply_the_rows_of_a_table(load):
    problem = load(LIDAR + "noise.variance = [1, 2]\n", "model.order,probability\n2,3\n4,1\n")
    assert [(s.model.order, s.noise) for s in problem.scenarios] == [(2, 1), (2, 2), (4, 1), (4, 2)]
    assert problem.probabilities.tolist() == [0.375, 0.375, 0.125, 0.125]


def test_a_scenario_moves_some_guesses_and_keeps_the_rest(load):
    problem = load(FUNCTION + '"model.parameters" = [{ scale = 3 }, { scale = 4, rate = 5 }]\n')
    assert [[*s.model.parameters.items()] for s in problem.scenarios] == [
        [("rate", 1), ("scale", 3)],
        [("rate", 5), ("scale", 4)],
    ]


def test_files_in_a_table_lie_beside_it_and_survive_in_the_result(load):
    Path("runs").mkdir()
    for name, scale in (("wet", 1), ("dry", 3)):
        np.save(f"runs/{name}.npy", scale * np.eye(3))
    Path("runs/all.csv").write_text("model.file\nwet.npy\ndry.npy\n")
    model = '[model]\nkind = "matrix"\nfile = "runs/wet.npy"\n[design]\nbudget = 1\n'
    paroed.solve(load(model + '[scenarios]\nfile = "runs/all.csv"\n')).save("out")
    result = paroed.load_result("out")
    assert [row["values"]["model.file"] for row in result.scenarios] == ["wet.npy", "dry.npy"]
    assert paroed.evaluate(result.problem, [0]).gain == pytest.approx((0.5 + 0.9) / 2)


@pytest.mark.parametrize(
    ("text", "table", "message"),
    [
        (LIDAR, None, "holds no scenario"),
        (LIDAR + '"model.order" = []\n', None, "one value or more"),
        (LIDAR + '"model.order" = 3\n', None, "must be a list"),
        (LIDAR + "rows = []\n", None, "one table or more"),
        (LIDAR + '"model.difusivity" = [1]\n', None, r"unknown key.*mean model\.diffusivity"),
        (LIDAR + '"design.budget" = [1, 2]\n', None, "cannot differ between scenarios"),
        (LIDAR + '"model.sectors" = [30, 31]\n', None, "different sites: 31, not 30"),
        (LIDAR + '"model.diffusivity" = [1, -1]\n', None, "scenario 1.*model.diffusivity"),
        (LIDAR + '"model.order" = [2, 3]\nprobability = [1]\n', None, "a list of 2 numbers"),
        (LIDAR + '"model.order" = [2, 3]\nprobability = [2, -1]\n', None, "probability.*-1"),
        (FUNCTION + '"sites.shape" = [[5], [6]]\n', None, "cannot differ between scenarios"),
        (FUNCTION + '"model.parameters.rat" = [1]\n', None, "did you mean rate"),
        (FUNCTION + '"model.velocity" = [[1, 0]]\n', None, "does not apply"),
        (LIDAR, "model.order,probability\n2,0.5\n3,-0.5\n", "scenario 1 of s.csv.*-0.5"),
        (LIDAR, "model.order,probability\n2,0\n3,0\n", "all 0"),
        (LIDAR, "model.order,probability\n2,1\n3,\n", "scenario 1 of s.csv.*probability"),
        (LIDAR, "model.order,probability\n", "no row"),
        (LIDAR, "probability\n1\n", "no column named by a key"),
        (LIDAR, "diffusivity\n1\n", r"unknown key diffusivity in s.csv.*model\.diffusivity"),
        (LIDAR, "model.order,model.order\n2,3\n", "two columns"),
        (LIDAR, "model.velocity[1],model.velocity[2]\n1,0\n", "must count from"),
        (LIDAR + '"model.order" = [2]\n', "model.order\n3\n", "both a list"),
    ],
)
def test_bad_scenarios_are_refused_before_any_work(load, text, table, message):
    with pytest.raises(paroed.InputError, match=message):
        load(text, table)
