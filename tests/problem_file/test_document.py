"""The problem file: its keys, --set, paths and limits."""

import math
from pathlib import Path

import numpy as np
import pytest

from paroed import Chebyshev, InputError, Lidar, PriorKernel, load_problem
from paroed.examples import built_in
from paroed.notes import collect_notes
from paroed.problem_file import document as problem_file
from paroed.problem_file.document import input_files, read_document, with_values
from paroed.problem_file.schema import KEYS

MATRIX = '[model]\nkind = "matrix"\nfile = "f.csv"\n[design]\nbudget = 1\n'


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "f.csv").write_text("10,0\n9,0\n0,1\n")
    (tmp_path / "sites.csv").write_text("name,x,Price,noise\na,0,1,0.5\nb,1,2,0.25\nc,2,3,4\n")
    (tmp_path / "p.toml").write_text(MATRIX)
    return tmp_path


def test_the_lidar_defaults_are_the_built_in_problem(tmp_path):
    (tmp_path / "p.toml").write_text('model.kind = "lidar"')
    assert read_document(tmp_path / "p.toml") == read_document("lidar")
    problem = load_problem("lidar")
    assert (problem.model, problem.noise, problem.fraction) == (Lidar(), 0.01, 0.2)


def test_settings_take_toml_values_and_bare_words():
    settings = ["model.velocity=[1,1]", "design.criterion=D", "model.order=auto"]
    problem = load_problem("lidar", [*settings, "prior.variance=inf", "chebyshev.nodes=8"])
    assert problem.model == Lidar(velocity=(1, 1), order="auto", chebyshev=Chebyshev(nodes=8))
    assert (problem.criterion, problem.prior) == ("D", math.inf)


def test_fixed_words_and_numbers_may_be_typed_loosely():
    loose = ["model.kind=LIDAR", "design.criterion=d", "solver.method=SQP", "noise.variance=.5"]
    strict = ["design.criterion=D", "solver.method=sqp", "noise.variance=0.5"]
    assert read_document("lidar", loose) == read_document("lidar", strict)


def test_a_setting_replaces_the_keys_that_it_excludes():
    document = read_document("gravity", ["design.budget=6", "chebyshev.c=4"])
    assert document["design"] == {"criterion": "A", "budget": 6, "rounding": "exchange"}
    assert document["chebyshev"] == {"c": 4}
    assert "budget" not in with_values(document, {"design.fraction": 0.5})["design"]
    assert document["design"]["budget"] == 6


def test_every_kind_of_key_reaches_the_problem(folder):
    np.save(folder / "goal.npy", np.array([[1.0, 2.0]]))
    (folder / "p.toml").write_text(
        MATRIX
        + """costs = "price"
        required = [2]
        forbidden = [1]
        min_spacing = 0.5
        regions = [{ box = [[0, 1]], max = 1 }, { sites = [2], min = 1 }]
        [sites]
        file = "sites.csv"
        [field]
        box = [[0, 1]]
        shape = [2]
        [noise]
        variance = "noise"
        [prior]
        kernel = "matern32"
        length = 0.3
        [goal]
        matrix = "goal.npy"
        [solver]
        time_limit = 60
        """
    )
    problem = load_problem(folder / "p.toml")
    assert problem.model.values[:].tolist() == [[10, 0], [9, 0], [0, 1]]
    assert problem.model.sites.names == ("x",)
    assert problem.model.field.count == 2
    assert problem.costs[:].tolist() == [1, 2, 3]
    assert problem.noise[:].tolist() == [0.5, 0.25, 4]
    assert problem.prior == PriorKernel("matern32", 0.3)
    assert problem.goal.matrix.tolist() == [[1, 2]]
    assert (problem.required, problem.forbidden, problem.min_spacing) == ([2], [1], 0.5)
    assert [(region.min, region.max) for region in problem.regions] == [(0, 1), (1, None)]
    assert problem.solver.time_limit == 60
    names = sorted(path.name for path in input_files(problem.document))
    assert names == ["f.csv", "goal.npy", "sites.csv"]


def test_paths_start_from_the_file_and_settings_also_from_here(folder, monkeypatch):
    (folder / "here").mkdir()
    (folder / "here" / "f.csv").write_text("5,5\n")
    (folder / "here" / "costs.csv").write_text("3;2;1\n")
    monkeypatch.chdir(folder / "here")
    problem = load_problem("../p.toml", ["design.costs=costs.csv"])
    assert problem.model.site_count == 3
    assert problem.costs[:].tolist() == [3, 2, 1]
    assert load_problem("../p.toml", ["model.file.header=true"]).model.site_count == 2


def test_functions_run_when_the_problem_is_built_and_not_before(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w').close()\ndef smoke(points, time): return 7\n"
    (tmp_path / "mine.py").write_text(code)
    (tmp_path / "p.toml").write_text('[model]\nkind = "lidar"\nsource = "mine:smoke"')
    assert input_files(read_document(tmp_path / "p.toml")) == [tmp_path / "mine.py"]
    assert not (tmp_path / "ran").exists()
    assert load_problem(tmp_path / "p.toml").model.source(None, 0) == 7


def test_snapshots_are_matched_with_the_sites_by_name(folder):
    (folder / "f.csv").write_text("c,A,b\n3,1,2\n30,10,20\n")
    settings = ["model.kind=snapshots", "sites.file=sites.csv", 'sites.columns=["x"]']
    with collect_notes() as notes:
        model = load_problem(folder / "p.toml", settings).model
    assert model.values[:].tolist() == [[1, 2, 3], [10, 20, 30]]
    assert model.labels["name"][:].tolist() == ["a", "b", "c"]
    assert "another order" in notes[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_file_may_be_in_any_encoding(encoding, tmp_path):
    text = "# Größe\n" + built_in()["lidar"].read_text()
    (tmp_path / "p.toml").write_text(text, encoding, newline="\r\n")
    assert read_document(tmp_path / "p.toml") == read_document("lidar")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("desing.budget=1", "unknown key desing; did you mean design"),
        ("budget=1", "did you mean design.budget"),
        ("model.file.shet=a", "did you mean sheet"),
        ("model.sectors=3", 'does not apply to model.kind = "matrix"'),
        ("design.budget=many", "design.budget must be"),
        ("design.budget=true", "design.budget must be"),
        ("design.budget=99999999999999999999", "too large"),
        ("design.required=[1", "not valid TOML"),
        ("design.required=[3]", "0 to 2"),
        ("design.regions=[{sites=[0], mx=1}]", "did you mean max"),
        ("design.costs=[1,2]", "2 values, but there are 3 sites"),
        ("design.costs=prices", "no file"),
        ("prior.kernel=matern32", "needs prior.length"),
        ("prior.covariance=[[1],[1,2]]", "different lengths"),
        ("solver.tolerance=0", "solver.tolerance"),
        ("model.file=f.cvs", "did you mean f.csv"),
        ("design", "KEY=VALUE"),
    ],
)
def test_bad_settings_are_named(setting, message, folder):
    with pytest.raises(InputError, match=message):
        load_problem(folder / "p.toml", [setting])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MATRIX + "fraction = 0.5", "not both"),
        (MATRIX.replace("budget = 1", ""), "design.budget or design.fraction is missing"),
        (MATRIX.replace('"f.csv"', "“f.csv”"), "line 3.*straight quotes"),
        (MATRIX.replace("= 1", '= "1"'), "design.budget is the text '1'.*without quotes"),
        (MATRIX.replace('"matrix"', "matrix"), "line 2.*put text in quotes"),
        (f"```toml\n{MATRIX}```", "line 1.*remove this line"),
        ("# nothing yet", "p.toml is empty"),
        (MATRIX + "required = " + "[" * 5000 + "]" * 5000, "nested"),
        (".".join("a" * 5000) + " = 1", "nested"),
        (MATRIX + "#" * 30_000, "may have 20,000"),
    ],
    ids=lambda value: value[-30:],
)
def test_bad_files_are_named(text, message, folder, monkeypatch):
    monkeypatch.setattr(problem_file, "MAX_BYTES", 20_000)
    (folder / "p.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_document(folder / "p.toml")


def test_the_manual_lists_every_key():
    manual = (Path(__file__).parents[2] / "docs" / "problem-file.md").read_text()
    assert [key for key in KEYS if f"`{key}`" not in manual] == []
