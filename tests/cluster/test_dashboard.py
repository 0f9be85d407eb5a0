"""The dashboard of a running sweep, in a real browser."""

import re

from support.browser import chromium
from support.sweeps import Watched, started, wait_until

# Bokeh draws on canvases, so read what its progress plot holds.
BARS = """
return [...(window.Bokeh?.documents ?? [])].flatMap(page => [...page.all_models])
    .filter(model => model.type == "ColumnDataSource" && "done" in model.data)
    .flatMap(source => [...source.data.name].map((name, at) => [name, source.data.done[at]]))
"""


def test_the_dashboard_counts_102_points_in_one_bar(tmp_path):
    watched = Watched(tmp_path, range(1, 103))
    for width in range(1, 103):
        watched.touch(f"hold-{width}")
    command = watched.command("sweep", "--workers", "1", "--dashboard", "0")
    with chromium() as browser, started(command) as running:
        link = wait_until(lambda: re.search(r"dashboard: (\S+)\n", running.output()))[1]
        assert link.startswith("http://127.0.0.1:")
        browser.get(link)

        def shows(done):
            return browser.execute_script(BARS) == [["points", f"{done} / 102"]]

        for _ in range(2):  # the total stays as points end
            held = wait_until(
                lambda: [w for w, _ in watched.runs() if (tmp_path / f"hold-{w}").exists()]
            )
            wait_until(lambda: shows(len(watched.runs()) - 1))
            watched.remove(f"hold-{held[0]}")
        browser.save_screenshot(tmp_path / "dashboard.png")
