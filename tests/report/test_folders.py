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
        assert each("img", "alt") == ["Layout", "Uncertainty", "How many sensors?", "Convergence"]
        assert min(each("img", "naturalWidth")) > 500
        assert each("script, b, i", "tagName") == []
        assert each("li", "textContent") == [MARKUP]
        assert each("td", "textContent").count(MARKUP) == 3
        assert each("#part-6 td:first-child", "textContent") == list(map(str, result.selected))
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


PROBLEMS = {
    "lidar": lambda: paroed.Problem(paroed.Lidar(10, 5, 8), 2, criterion="D"),
    "line": lambda: _kernel(1),
    "volume": lambda: _kernel(3),
    "snapshots": _masked_snapshots,
    "no prior": lambda: paroed.Problem(paroed.Matrix(ROWS), 5, prior=math.inf, criterion="E"),
    "costs": lambda: paroed.Problem(paroed.Matrix(ROWS), 4.5, costs=np.linspace(1, 2, 12)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_kind_of_problem_gets_every_picture(tmp_path, name):
    result = paroed.solve(PROBLEMS[name]())
    result.save(tmp_path)
    page = write_report(tmp_path, budgets=[2 * result.budget])
    assert pictured(page) == ["Layout", "Uncertainty", "How many sensors?", "Convergence"]
    assert f"{result.design.objective:.10g}" in sections(page)["Summary"]


def test_a_budget_of_nothing_is_reported(tmp_path):
    paroed.solve(paroed.Problem(paroed.Matrix(ROWS), 0)).save(tmp_path)
    assert "0 of 12 sites were chosen" in sections(write_report(tmp_path))["Summary"]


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
