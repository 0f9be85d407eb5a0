"""A slice of the fault run."""

import sys

from support.sweeps import ROOT, run


def test_commands_that_are_killed_at_random_finish_alike():
    done = run([sys.executable, ROOT / "tests/faults.py", 2, 3])
    assert "3 kills, 0 faults" in done.stdout
