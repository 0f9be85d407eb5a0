"""The dashboard of a running sweep, in a real browser."""

import re

from support.browser import chromium
from support.sweeps import Watched, started, wait_until

# Bokeh draws on canvases, so read what its plots hold.
NAMES = """
return [...(window.Bokeh?.documents ?? [])].flatMap(page => [...page.all_models])
    .filter(model => model.type == "ColumnDataSource" && arguments[0] in model.data)
    .flatMap(source => [...source.data.name ?? []])
"""


def test_the_dashboard_shows_each_point_by_its_values(tmp_path):
    watched = Watched(tmp_path, [2, 3, -4])
    watched.touch("hold--4")
    command = watched.command("sweep", "--workers", "2", "--dashboard", "0")
    with chromium() as browser, started(command) as running:
        link = wait_until(lambda: re.search(r"dashboard: (\S+)\n", running.output()))[1]
        assert link.startswith("http://127.0.0.1:")
        browser.get(link)
        ended, held = {"width=2", "width=3"}, "width=−4"
        wait_until(lambda: ended <= set(browser.execute_script(NAMES, "duration")))
        wait_until(lambda: held in browser.execute_script(NAMES, "processing"))
        browser.save_screenshot(tmp_path / "dashboard.png")
        watched.remove("hold--4")
        assert running.finish().returncode == 0
