"""A sweep's report."""

import html
import math
import re
import shutil

import numpy as np

import paroed
from paroed.report import sweep_page, write_report
from paroed.sweep import read_sweep, run_points

MARKUP = '<img src=x><script>document.title = "ran"</script> & $\\alpha{$'

ROWS = np.random.default_rng(0).standard_normal((12, 4))


def sections(path):
    """Return the HTML of each section, by title."""
    parts = re.findall(r"<h2>(.*?)</h2>(.*?)</section>", path.read_text("utf-8"), re.DOTALL)
    return {html.unescape(title): body for title, body in parts}


def pictured(path):
    return [title for title, body in sections(path).items() if "<img " in body]


def test_a_sweep_shows_each_point_in_its_place(tmp_path, monkeypatch):
    values = {"model.order": [1, 2], "model.velocity": [[0, 0], [1, 0], [0, 1]]}
    paroed.run_sweep("lidar", tmp_path, values, settings=["design.rounding=sum-up"])
    points = list(read_sweep(tmp_path))
    shutil.rmtree(points[1].folder)
    points[1].record_failure(MARKUP)
    (points[2].folder / "weights.npy").write_text("cut short")
    drawn, draw = [], sweep_page.plot_designs
    monkeypatch.setattr(sweep_page, "plot_designs", lambda *call: drawn.extend(call) or draw(*call))
    page = write_report(tmp_path)
    panels, columns = drawn
    assert columns == 3 and [layout for _, layout in panels[1:3]] == [
        "failed",
        "its files are damaged",
    ]
    title, layout = panels[4]
    assert title == "model.order = 2\nmodel.velocity = [1, 0]"
    np.testing.assert_array_equal(layout.weights.values, np.load(points[4].folder / "weights.npy"))
    summary = sections(page)["Summary"]
    assert "5 optimal, 1 failed" in summary and "<script" not in summary
    assert MARKUP in html.unescape(summary)
    assert pictured(page) == ["Designs", "Gain"]
    assert sections(page)["Points"].count("<tr>") == 7


def test_listed_points_without_a_prior_are_compared_by_objective(tmp_path):
    problem = paroed.Problem(paroed.Matrix(ROWS), 5, prior=math.inf)
    run_points(problem, tmp_path, [{}, {"design.rounding": "none", "design.budget": 1}])
    assert pictured(write_report(tmp_path)) == ["Designs", "Objective"]


def test_a_large_sweep_is_thinned_along_every_key():
    kept = sweep_page.spread_over([1000, 2, 50], 30)
    assert math.prod(map(len, kept)) <= 30
    assert [(along[0], along[-1]) for along in kept] == [(0, 999), (0, 1), (0, 49)]
