"""A sweep's report."""

import html
import math
import re
import shutil
import tomllib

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
    drawn, draw = [], sweep_page.plot_small
    monkeypatch.setattr(
        sweep_page, "plot_small", lambda *call: drawn.append(call[0]) or draw(*call)
    )
    page = write_report(tmp_path)
    panels = re.findall(
        r'<figcaption>(.*?)</figcaption>\s*<img alt="(.*?)"', page.read_text(), re.S
    )
    assert [alt for _, alt in panels[:3]] == ["The design", "failed", "missing"]
    assert panels[4][0] == "model.order = 2\nmodel.velocity = [1, 0]\n⚠ has a warning"
    np.testing.assert_array_equal(
        drawn[2].weights.values, np.load(points[4].folder / "weights.npy")
    )
    summary = sections(page)["Summary"]
    assert "6 points: 4 solved, 1 failed, 1 missing." in page.read_text()
    assert "<script" not in summary and MARKUP in html.unescape(summary)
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


def test_criteria_get_a_chart_each_and_a_repeated_warning_stands_once(tmp_path):
    history = np.where(np.eye(12, 4) * [1, 0, 0, 0], np.nan, ROWS)
    values = {"design.criterion": ["A", "D"], "design.budget": [1, 2]}
    paroed.run_sweep(paroed.Problem(paroed.Snapshots(history), 1), tmp_path, values)
    found = sections(write_report(tmp_path))
    assert re.findall(r'alt="gain for criterion (.)', found["Gain"]) == ["A", "D"]
    assert found["Summary"].count("<li>") == found["Summary"].count("At every point") == 1
    assert "One layout for all?" not in found


def test_each_layout_is_tried_at_the_other_points_and_the_scenarios_run(tmp_path):
    rows, noises = np.array([[1.0, 0], [0, 0.1]]), [1e-4, 1.0]
    problem = paroed.Problem(paroed.Matrix(rows), 1, prior=paroed.Covariance(np.diag([1.0, 4.0])))
    paroed.run_sweep(problem, tmp_path, {"noise.variance": noises})
    body = sections(write_report(tmp_path))["One layout for all?"]
    gains = np.array([[1 / (1 + n), 4 * 0.04 / (0.04 + n)] for n in noises]).T[::-1]
    shares = [int(share) for share in re.findall(r'%">(\d+)</td>', body)]
    assert shares == np.round(100 * gains / gains.diagonal()).ravel().tolist()
    table = tomllib.loads(html.unescape(re.search(r"<pre>(.*)</pre>", body, re.S)[1]))
    assert table == {"scenarios": {"noise.variance": noises}}
