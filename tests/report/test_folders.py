"""`paroed report`, and its page as a browser shows it."""

import csv
import html
import math
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from support.browser import chromium

import paroed
from paroed.cli import main
from paroed.report import write_report

MARKUP = '<img src=x><script>document.title = "ran"</script> & $\\alpha{$'
ROWS = np.random.default_rng(0).standard_normal((12, 4))
PICTURED = ["Layout", "Uncertainty", "How many sensors?", "Convergence"]
QUICK = paroed.Solver(max_nodes=0)


def sections(path):
    """Return the HTML of each section, by title."""
    parts = re.findall(r"<h2>(.*?)</h2>(.*?)</section>", path.read_text("utf-8"), re.DOTALL)
    return {html.unescape(title): body for title, body in parts}


def pictured(path):
    return [title for title, body in sections(path).items() if "<img " in body]


@pytest.fixture
def saved(tmp_path):
    paroed.solve(paroed.Problem(paroed.Matrix(ROWS), 3, rounding="none")).save(tmp_path / "result")
    return tmp_path / "result"


def test_a_browser_shows_the_page_offline_with_names_as_text(tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    with open(tmp_path / "sites.csv", "w", newline="") as file:
        table = [["<b>east</b>", "$north^$", "name"], *([k, k % 4, MARKUP] for k in range(12))]
        csv.writer(file).writerows(table)
    (tmp_path / "p.toml").write_text(
        '[model]\nkind = "matrix"\nfile = "rows.npy"\n[design]\nbudget = 3\n'
        '[sites]\nfile = "sites.csv"\ncolumns = ["<b>east</b>", "$north^$"]\n'
    )
    result, folder = paroed.solve(paroed.load_problem(tmp_path / "p.toml")), tmp_path / "<i>out"
    replace(result, warnings=[MARKUP]).save(folder)
    assert main(["report", str(folder), "--budgets", "2,6"]) == 0
    alone = shutil.copy(folder / "report.html", tmp_path / "alone.html")
    with chromium() as browser:
        browser.get(alone.as_uri())

        def each(selector, member):
            script = f"return [...document.querySelectorAll('{selector}')].map(e => e.{member})"
            return browser.execute_script(script)

        assert browser.title == "Sensor layout: <i>out"
        assert each("section:has(img) h2", "textContent") == PICTURED
        assert min(each("img", "naturalWidth")) > 500
        assert each("script, b, i", "tagName") == []
        assert each("li", "textContent") == [MARKUP]
        assert each("td", "textContent").count(MARKUP) >= 3
        assert each("section:nth-last-of-type(4) td:first-child", "textContent") == list(
            map(str, result.selected)
        )
        for width in (1280, 360):
            screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
            browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
            assert each("html", "scrollWidth") == each("html", "clientWidth")
        assert browser.execute_script("return performance.getEntriesByType('resource')") == []
        assert browser.get_log("browser") == []


def _kernel(dimension):
    grid = paroed.Grid([(0, 1)] * dimension, [{1: 12, 3: 3}[dimension]] * dimension)
    return paroed.Problem(paroed.Kernel("gravity", grid, grid), 3, solver=QUICK)


def _masked_snapshots():
    history = np.random.default_rng(0).standard_normal((6, 4, 5))
    history[:, 0, :2] = np.nan
    return paroed.Problem(paroed.Snapshots(history), 3, solver=QUICK)


SMOOTH = paroed.PriorKernel("matern32", 1.0)
PROBLEMS = {
    "lidar": lambda: paroed.Problem(paroed.Lidar(10, 5, 8), 2, criterion="D"),
    "line": lambda: _kernel(1),
    "volume": lambda: _kernel(3),
    "snapshots": _masked_snapshots,
    "no prior": lambda: paroed.Problem(paroed.Matrix(ROWS), 5, prior=math.inf, criterion="E"),
    "kriging": lambda: paroed.Problem(paroed.Kriging(ROWS[:, :2], trend="linear"), 4, prior=SMOOTH),
    "repeats": lambda: paroed.Problem(paroed.Matrix(ROWS[:4]), 6, max_per_site=4),
    "target": lambda: paroed.Problem(paroed.Matrix(ROWS), target=0.5),
    "two variables": lambda: paroed.Problem(
        paroed.Snapshots(ROWS.reshape(6, 4, 2), sites=ROWS[:4, :2], variables=["u", "v"]), 1
    ),
    "costs": lambda: paroed.Problem(paroed.Matrix(ROWS), 4.5, costs=np.linspace(1, 2, 12)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_kind_of_problem_gets_every_picture(tmp_path, name):
    result = paroed.solve(PROBLEMS[name]())
    result.save(tmp_path)
    page = write_report(tmp_path, budgets=[2 * result.budget])
    assert pictured(page) == PICTURED[: 3 + (result.relaxed is not None)]
    assert f"{result.design.objective:.10g}" in sections(page)["Summary"]


def test_a_budget_of_nothing_is_reported(tmp_path):
    paroed.solve(paroed.Problem(paroed.Matrix(ROWS), 0)).save(tmp_path)
    assert "0 sensors among 12 sites remove 0%" in write_report(tmp_path).read_text()


def test_a_result_whose_model_is_gone_shows_the_rest(tmp_path, capsys):
    model = paroed.Kernel(lambda x, y: np.exp(x @ y.T), ROWS[:, :2], ROWS[:, 2:])
    paroed.solve(paroed.Problem(model, 2, solver=QUICK)).save(tmp_path)
    assert main(["report", str(tmp_path)]) == 0
    assert pictured(tmp_path / "report.html") == ["Layout", "Convergence"]
    assert 'the report lacks "Uncertainty"' in capsys.readouterr().err


def test_only_our_own_page_is_replaced(saved, capsys):
    page, other = saved / "report.html", saved.parent / "other.html"
    page.write_text("mine")
    assert main(["report", str(saved)]) == 2
    assert "paroed did not write it" in capsys.readouterr().err and page.read_text() == "mine"
    assert main(["report", str(saved), "--out", str(other), "--budgets", "none"]) == 0
    assert pictured(other) == ["Layout", "Convergence"]
    assert main(["report", str(saved), "--out", str(other), "--budgets", "1.5"]) == 0
    assert "equal weights" in sections(other)["How many sensors?"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["absent"], "there is no folder absent"),
        (["."], "neither a result nor a sweep"),
        (["result", "--budgets", "few"], "such as 5,10,20"),
        (["result", "--budgets", "2,nan"], "each of the budgets"),
        (["result", "--out", "absent/page.html"], "there is no folder absent"),
        (["result", "--out", "result/summary.json"], "paroed did not write it"),
    ],
)
def test_bad_input_is_refused(saved, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(saved.parent)
    assert main(["report", *words]) == 2
    assert cause in capsys.readouterr().err
    assert not list(saved.parent.rglob("*.html"))


def test_an_unproven_layout_is_never_called_optimal(tmp_path):
    result = paroed.solve(
        paroed.load_problem("lidar", ["design.rounding=sum-up", "design.budget=1"])
    )
    result.save(tmp_path)
    text = re.sub(r'base64,[^"]*', "", write_report(tmp_path, budgets=[]).read_text())
    assert result.status == "optimal" and not result.design.proven_optimal
    assert "optimal" not in text and "of the best possible gain" in text


def test_a_fitted_kernel_and_scenarios_get_their_sections(tmp_path):
    history = np.random.default_rng(1).standard_normal((20, 12)).cumsum(axis=1)
    model, prior = paroed.Kriging(np.arange(12.0), history=history), paroed.PriorKernel("matern12")
    paroed.solve(paroed.Problem(model, 2, prior=prior)).save(tmp_path)
    assert "Fit to the past" in pictured(write_report(tmp_path, budgets=[]))
    scenarios = [paroed.Scenario(noise=noise) for noise in (0.1, 9.0)]
    paroed.solve(paroed.Problem(paroed.Matrix(ROWS), 2, scenarios=scenarios, robust="worst")).save(
        tmp_path
    )
    found = sections(write_report(tmp_path, budgets=[3]))
    assert (
        found["Scenarios"].count(">binds<") == 1
        and "hardest case: scenario 1." in found["Uncertainty"]
    )


def test_a_report_goes_with_its_result(saved, monkeypatch):
    again = paroed.load_result(saved)
    page = write_report(saved, budgets=[])
    again.save(saved)
    assert not page.exists()
    with pytest.raises(paroed.ParoedError, match="solved again meanwhile"):
        write_report(saved, budgets=[2], progress=lambda line: again.save(saved))
    assert not page.exists()


def test_a_field_too_large_for_memory_is_refused_at_once(tmp_path, capsys):
    settings = ["--set=sites.shape=[3,3]", "--set=field.shape=[7,7]"]
    assert main(["solve", "gravity", *settings, f"--out={tmp_path}"]) == 0
    path = tmp_path / "problem.toml"
    path.write_text(path.read_text().replace(" 7,", " 1000000,"))
    assert main(["report", str(tmp_path)]) == 2
    assert "1,000,000,000,000 unknowns needs" in capsys.readouterr().err
