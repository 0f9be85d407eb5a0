"""Standard deviations in place of variances, and other programs' names for our keys."""

import pytest

import paroed

PROBLEM = """
model = { kind = "matrix", file = "rows.csv" }
sites = { file = "sites.csv", columns = ["x"] }
design = { budget = 1 }
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "rows.csv").write_text("1,0\n0,1\n1,1\n")
    (tmp_path / "sites.csv").write_text("name,x,error\na,0,2\nb,1,3\nc,2,0.5\n")
    (tmp_path / "errors.csv").write_text("name,sd\nc,0.5\na,2\nb,3\n")
    (tmp_path / "problem.toml").write_text(PROBLEM)
    return lambda *settings: paroed.load_problem(tmp_path / "problem.toml", settings)


@pytest.mark.parametrize("value", ["[2, 3, 0.5]", "error", "errors.csv", "{c=0.5, a=2, b=3}"])
def test_a_standard_deviation_for_each_site_is_squared(load, value):
    assert load(f"noise.standard_deviation={value}").noise[:].tolist() == [4, 9, 0.25]


def test_one_standard_deviation_is_squared(load):
    problem = load("noise.standard_deviation=3", "prior.standard_deviation=0.5")
    assert (problem.noise, problem.prior) == (9, 0.25)
    kernel = load("noise.standard_deviation=3", "noise.kernel=gaussian", "noise.length=1").noise
    assert kernel.variance == 9
    with pytest.raises(paroed.InputError, match="standard_deviation cannot be negative"):
        load("noise.standard_deviation=[1, -2, 3]")


@pytest.mark.parametrize(
    ("key", "ours"),
    [
        ("prior.range", "prior.length"),
        ("prior.sill", "prior.variance"),
        ("prior.nugget", "noise.variance"),
        ("noise.std", "noise.standard_deviation"),
    ],
)
def test_another_programs_name_leads_to_ours(load, key, ours):
    with pytest.raises(paroed.InputError, match=f"unknown key {key};.* {ours}"):
        load(f"{key}=1")
