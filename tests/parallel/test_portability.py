"""A serial solve needs nothing that macOS or Windows lacks."""

import sys

from support.sweeps import run, summary

CODE = """
import os, signal, sys

for name in ("fcntl", "resource", "pwd", "grp", "termios"):
    sys.modules[name] = None
for name in ("SIGUSR1", "SIGKILL", "SIGHUP", "pthread_sigmask"):
    delattr(signal, name)
for name in ("sched_getaffinity", "sched_setaffinity", "getuid", "geteuid", "getpgid", "fork"):
    vars(os).pop(name, None)

def hide(event, arguments):
    if event in ("open", "os.listdir", "os.scandir"):
        if os.fsdecode(arguments[0] if isinstance(arguments[0], bytes) else str(arguments[0])
                       ).startswith(("/proc", "/sys")):
            raise FileNotFoundError(2, "hidden", arguments[0])

sys.addaudithook(hide)
import paroed
from paroed.cli import main
from paroed.parallel import Team, memory

memory.require(Team(), 1e8, "enough to be checked")
with open("f.csv", "w") as file:
    file.write("name,upper,lower\\nNorth,10,0\\nEast,9,0\\nSouth,0,1\\n")
with open("p.toml", "w") as file:
    file.write('[model]\\nkind = "matrix"\\nfile = "f.csv"\\n[design]\\nbudget = 2')
assert main(["solve", "p.toml", "--out=r"]) == 0
assert list(paroed.load_result("r").selected) == [0, 2]
assert paroed.run_sweep("lidar", "s", {"model.order": [1]})["status"].item() == "optimal"
"""


def test_a_solve_and_a_sweep_run_without_the_parts_of_linux(tmp_path):
    run([sys.executable, "-c", CODE], cwd=tmp_path)
    assert summary(tmp_path / "r")["status"] == "optimal"
