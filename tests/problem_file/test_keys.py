"""Each key reaches the problem, names its files, and excludes what it should."""

import json

import numpy as np
import pytest

from paroed import InputError, NoiseKernel, PriorKernel, load_problem
from paroed.notes import collect_notes
from paroed.problem_file.document import input_files, read_document

RING = {"type": "Polygon", "coordinates": [[[0, 0], [2, 0], [0, 2], [0, 0]]]}
FILES = {
    "p.toml": 'model = { kind = "matrix", file = "f.csv" }\ndesign.budget = 1',
    "k.toml": """model.kind = "kriging"
        sites.file = "sites.csv"
        prior = { kernel = "matern12", length = 1.0 }
        design.budget = 1""",
    "f.csv": "name,a,b\nMill,10,0\nFord,9,0\nWeir,0,1\n",
    "sites.csv": "name,x,y,cost,area\nWeir,2,0,3,4\nMill,0,0,1,1\nFord,1,1,2,1\nQuay,5,5,9,2\n",
    "field.csv": "name,spread,weight\nb,2,0.5\na,inf,7\n",
    "old.csv": "name\nWeir\nMill\n",
    "past.csv": "date,Ford,Weir\n2024-05-01,1,2\n2024-05-02,3,1\n2024-05-03,2,5\n",
    "area.geojson": json.dumps(RING),
}


@pytest.fixture
def load(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)

    def loaded(*settings, file="p.toml"):
        with collect_notes():
            return load_problem(tmp_path / file, settings)

    return loaded


def test_a_document_of_release_1_gains_no_key(load):
    document = load().document
    assert {table: list(keys) for table, keys in document.items()} == {
        "model": ["kind", "file"],
        "noise": ["variance"],
        "prior": ["variance"],
        "design": ["criterion", "budget", "rounding"],
        "solver": ["method", "tolerance", "max_iterations", "min_decrease", "max_nodes"],
    }


def test_columns_follow_their_rows(load):
    problem = load(
        "sites.file=sites.csv",
        "design.costs=cost",
        "field.file=field.csv",
        "prior.variance=spread",
        "goal.weights=weight",
    )
    assert problem.model.sites.at(np.arange(3)).tolist() == [[0, 0], [1, 1], [2, 0]]
    assert problem.costs[:].tolist() == [1, 2, 3]
    assert problem.prior[:].tolist() == [np.inf, 2]
    assert problem.goal.weights[:].tolist() == [7, 0.5]
    assert sum("'Quay'" in warning for warning in problem.warnings) == 1


def test_a_table_of_names_may_be_changed_by_name(load):
    problem = load("prior.variance={b=2,a=1}", "prior.variance.a=inf")
    assert problem.prior[:].tolist() == [np.inf, 2]


def test_areas_are_the_users_own_where_the_table_has_them(load):
    assert load("goal.weights=Area", file="k.toml").goal.weights[:].tolist() == [2, 0.5, 0.5, 1]


def test_lists_of_sites_and_polygons_may_be_files(load):
    problem = load(
        "sites.file=sites.csv",
        "design.budget=2",
        "design.required=old.csv",
        "design.forbidden=Ford",
        'design.regions=[{sites="old.csv", min=1}, {polygon="area.geojson", max=2}]',
    )
    assert (problem.required, problem.forbidden, problem.regions[0].sites) == ([2, 0], [1], [2, 0])
    assert problem.regions[1].polygon.box.tolist() == [[0, 2], [0, 2]]
    names = {path.name for path in input_files(problem.document)}
    assert names == {"f.csv", "sites.csv", "old.csv", "area.geojson"}


def test_what_a_history_can_fit_has_no_default(load):
    plain, fitted = load(file="k.toml"), load("model.file=past.csv", file="k.toml")
    assert (plain.noise, plain.prior) == (1, PriorKernel("matern12", 1.0, 1.0))
    assert (fitted.noise, fitted.prior) == (None, PriorKernel("matern12", 1.0, None))


def test_new_keys_replace_those_that_they_exclude(load):
    kernel = ["noise.kernel=Matern32", "noise.length=[1,2]", "noise.nugget=0.1"]
    problem = load(*kernel, "design.target=0.5", file="k.toml")
    assert (problem.budget, problem.target) == (None, 0.5)
    assert problem.noise == NoiseKernel("matern32", (1.0, 2.0), 1.0, 0.1)
    matrix = f"noise.site_covariance={np.eye(4).tolist()}"
    assert list(load(*kernel, matrix, file="k.toml").document["noise"]) == ["site_covariance"]


def test_the_field_follows_the_coordinates_of_the_sites(load):
    grid = ["field.box=[[170,-170],[0,5]]", "field.shape=[2,2]", "sites.coordinates=geographic"]
    assert load(*grid, file="k.toml").model.field.geographic


def test_scenarios_share_what_they_do_not_change(load, tmp_path):
    (tmp_path / "g.csv").write_text("name,b,a\nWeir,3,0\nFord,0,2\nMill,0,1\n")
    lists = ['scenarios.model.file=["f.csv","g.csv"]', "scenarios.noise.variance=[1.0,2.0]"]
    problem = load(*lists, "prior.variance={a=1,b=2}")
    assert [(one.model is None, one.noise) for one in problem.scenarios] == [
        (True, None),
        (True, 2.0),
        (False, None),
        (False, 2.0),
    ]
    assert problem.scenarios[2].model.values[:].tolist() == [[1, 0], [2, 0], [0, 3]]
    assert tmp_path / "g.csv" in input_files(read_document(tmp_path / "p.toml", lists))


def test_what_every_scenario_sets_need_not_be_written_twice(load, tmp_path):
    (tmp_path / "k.toml").write_text(FILES["k.toml"].replace(", length = 1.0", ""))
    problem = load("scenarios.prior.length=[2.0,3.0]", file="k.toml")
    assert [problem.under(one).prior.length for one in problem.scenarios] == [2, 3]
    with pytest.raises(InputError, match=r"needs prior\.length"):
        load("scenarios.noise.variance=[2.0,3.0]", file="k.toml")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("prior.trend=linear", 'does not apply to model.kind = "matrix", only to kriging'),
        ("model.shrinkage=0.5", "only to snapshots"),
        ("model.kind=snapshots model.shrinkage=2", "from 0 to 1"),
        ("model.kind=kriging", "prior.kernel or prior.covariance or prior.precision is missing"),
        ("noise.kernel=gaussian", "needs noise.length"),
        ("noise.nugget=0.1", "needs noise.kernel"),
        ("noise.kernel=gaussian noise.length=1", "needs the sites' coordinates"),
        ("noise.kernel=gaussian noise.length=1 noise.variance=[1,2,3]", "needs one number"),
        ("noise.site_covariance=[[1,0],[0,1]]", "there are 3 sites"),
        ("prior.variance={a=1}", "lacks 'b'"),
        ("prior.variance=[1,2,3]", "3 values, but there are 2 unknowns"),
        ('prior.variance="4"', "without quotes"),
        ("goal.weights=spread", "no file"),
        ("design.target=90", "such as 0.9 for 90%"),
        ("design.robust=worst", "needs scenarios"),
        ("solver.validation=true", "needs snapshots"),
        ("design.max_per_site=0", "1 or more"),
        ("design.required=olds.csv", "no file.*olds.csv"),
        ("design.required=Mill design.forbidden=[0]", r"site 0 \(Mill\) is in both"),
        ("design.within=area.geojson", "needs the sites' coordinates"),
        ("sites.coordinates=geographic", "has no coordinates"),
        ("model.rows_per_site=1 model.file.site=name", "no model.rows_per_site"),
    ],
)
def test_keys_that_cannot_be_honoured_are_refused(settings, message, load):
    with pytest.raises(InputError, match=message):
        load(*settings.split())
