"""A sweep shows its points' warnings."""

import html
import re

from support.sweeps import table

from paroed.cli import main
from paroed.report import sweep_page, write_report
from paroed.sweep import run_sweep
from paroed.sweep.remarks import remarks_of


def test_the_largest_error_comes_first_and_what_all_share_last():
    texts = [
        ["a note", "it is off by 9%"],
        ["a note", "it is off by 1,200%", "rare"],
        ["a note", "it is off by 80%", "no nodes (relative error 2.0e-02)"],
    ]
    found = [(one.text, one.worst, one.points) for one in remarks_of(texts)]
    assert found == [
        ("it is off by 1,200%", 1, [0, 1, 2]),
        ("no nodes (relative error 2.0e-02)", 2, [2]),
        ("rare", 1, [1]),
        ("a note", 0, [0, 1, 2]),
    ]


def test_a_series_that_has_not_converged_is_told_and_marked(tmp_path, capsys, monkeypatch):
    values = {"model.order": [3, "auto"], "model.velocity": [[0.1, 0], [0.5, 0], [0.3, 0]]}
    settings = ["model.diffusivity=0.1", "design.rounding=sum-up", "model.sectors=8"]
    run_sweep("lidar", tmp_path, values, settings=settings)
    assert main(["collect", str(tmp_path)]) == 0
    out, err = capsys.readouterr()
    errors = [re.findall(r"off by (\d+)%", row["warnings"]) for row in table(tmp_path)]
    worst = max(int(error[0]) for error in errors if error)
    first = next(line for line in err.splitlines() if line.startswith("warning"))
    assert "At 3 of 6 points, worst at" in first and f"off by {worst}%" in first
    assert "3 with warnings" in out

    lines, plot = {}, sweep_page.plot_merits

    def watched(*arguments):
        figure = plot(*arguments)
        lines.update((line.get_label(), line.get_xdata()) for line in figure.axes[0].lines)
        return figure

    monkeypatch.setattr(sweep_page, "plot_merits", watched)
    page = html.unescape(write_report(tmp_path).read_text())
    assert first.removeprefix("warning: ") in page
    assert len(lines["has a warning"]) == 3
