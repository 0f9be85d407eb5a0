"""Numbers in Matrix Market files, and PEST's uncertainty files."""

from pathlib import Path

import numpy as np
import pytest

import paroed
from paroed import InputError

CASES = Path(__file__).parents[1] / "fixtures" / "gridded"
MARKET = "%%MatrixMarket matrix coordinate {} general\n% a remark, 1,5\n2 2 2\n1 1 {}\n2 2 3\n"


@pytest.mark.parametrize("cell", ["1.5D+03", "1.5d3", "+1500", "1.5+003", "15E+2  ", ".15e4"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_matrix_market_reads_each_spelling_of_a_number(cell, end, saved):
    path = saved(MARKET.format("real", cell).replace("\n", end)).path
    assert paroed.read(path, "dense").values.tolist() == [[1500, 0], [0, 3]]


@pytest.mark.parametrize(
    ("field", "cell"), [("real", "1,5"), ("real", "1 500"), ("real", "2x"), ("integer", "1.5")]
)
def test_matrix_market_refuses_what_scipy_would_cut_short(field, cell, saved):
    with pytest.raises(InputError, match=f"line 4 is '1 1 {cell}'"):
        paroed.read(saved(MARKET.format(field, cell)).path, "dense")


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("pest-unc", []),
        ("pest-unc-as-advised", []),
        ("pest-unc", ["prior.standard_deviation=pest-unc.unc"]),
        ("pest-unc", ["prior.covariance=pest-unc.unc"]),
    ],
)
def test_an_uncertainty_file_gives_one_prior_under_every_key(name, settings):
    result = paroed.solve(paroed.load_problem(CASES / f"{name}.toml", settings))
    assert result.selected.tolist() == [3, 5, 8]
    assert result.design.objective == pytest.approx(0.196035, abs=1e-6)


def test_blocks_of_covariances_are_joined_by_name(tmp_path):
    (tmp_path / "k.mat").write_text("2 2 1\n2 1\n1 3\n* row and column names\nKX3\nKX0\n")
    (tmp_path / "p.unc").write_text(
        "# priors\nSTART COVARIANCE_MATRIX\n file 'k.mat'\n variance_multiplier 0.5\n"
        "END COVARIANCE_MATRIX\n\nstart standard_deviation\n std_multiplier 2\n KX2 1.0D-01\n"
        " KX1, 3 # wide\nend standard_deviation\n"
    )
    with pytest.raises(InputError, match=r"correlations.*give it as prior\.covariance"):
        paroed.load_problem(CASES / "pest-unc.toml", [f"prior.variance={tmp_path / 'p.unc'}"])
    advised = paroed.load_problem(
        CASES / "pest-unc.toml", [f"prior.covariance={tmp_path / 'p.unc'}"]
    )
    prior = np.diag([1.5, 36, 0.04, 1])
    prior[0, 3] = prior[3, 0] = 0.5
    rows = np.loadtxt(CASES / "pest-unc-F.csv", delimiter=",", skiprows=1, usecols=range(1, 5))[:2]
    expected = np.trace(np.linalg.inv(np.linalg.inv(prior) + rows.T @ rows / 0.1))
    assert paroed.evaluate(advised, [0, 1]).objective == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("a 1\n", "lacks END"),
        ("a 1,5\nEND STANDARD_DEVIATION", "line 2: '1,5' is not a number"),
        ("a 1\nA 2\nEND STANDARD_DEVIATION", "'A' twice"),
        ("END STANDARD_DEVIATION\nb 1", "line 3: 'b 1' is out of place"),
    ],
)
def test_a_damaged_uncertainty_file_is_refused(lines, message, saved):
    with pytest.raises(InputError, match=message):
        paroed.read(saved("START STANDARD_DEVIATION\n" + lines).path, "values")
