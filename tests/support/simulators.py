"""A folder with a problem on watched_simulator.py."""

import shutil
from pathlib import Path

from support.sweeps import PAROED

PROBLEM = """
[model]
kind = "operator"
function = "simulator.py:build"
[noise]
variance = 0.01
[design]
budget = 3
[solver]
max_nodes = 0
"""


class Simulated:
    def __init__(self, folder, more=""):
        self.folder, self.problem, self.out = folder, folder / "problem.toml", folder / "out"
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(Path(__file__).with_name("watched_simulator.py"), folder / "simulator.py")
        self.problem.write_text(PROBLEM + more)

    def command(self, name, *options):
        return [*PAROED, name, self.problem, "--out", self.out, *options]

    def solves(self):
        """Return a digest of the vector of each solve so far."""
        return (self.folder / "solves.log").read_text().split()
