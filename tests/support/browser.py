"""Headless Chromium, which can reach this machine and nothing else."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from support.requirements import is_root, require_program

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium(width: int = 1400, height: int = 900) -> Iterator[Any]:
    """Yield a Selenium driver for file: and 127.0.0.1 pages. `get_log("browser")` works."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = require_program("chromium", "chromium-browser", package="chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    # With the driver's path given, Selenium does not try to download one.
    service = webdriver.ChromeService(require_program("chromedriver", package="chromium-driver"))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        for flag in (*FLAGS, f"--user-data-dir={profile}", f"--window-size={width},{height}"):
            options.add_argument(flag)
        if is_root():
            options.add_argument("--no-sandbox")  # Chromium refuses to start as root without it
        with webdriver.Chrome(options=options, service=service) as driver:
            yield driver
