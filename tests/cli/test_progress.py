"""A solve's progress."""

import os
import pty
import re
import threading
from contextlib import suppress


def test_a_log_gets_plain_lines_and_a_terminal_a_live_bar(paroed, process):
    log = paroed("solve", "lidar").err
    assert re.fullmatch(r"( +[\d.]+ s  [\w :,.+-]+\n)+", log)
    assert "choosing sites" in log

    def watch():
        with suppress(OSError):  # how a terminal tells that its last writer has left
            while shown := os.read(screen, 4096):
                seen.extend(shown)

    (screen, terminal), seen = pty.openpty(), bytearray()
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        run = process("solve", "lidar", stderr=terminal, env=os.environ | {"TERM": "xterm"})
    finally:
        os.close(terminal)
        watcher.join()
        os.close(screen)
    assert run.out.startswith("This layout is proven optimal")
    assert b"\x1b[2K" in seen  # a line is erased
    assert b"choosing sites" in seen
