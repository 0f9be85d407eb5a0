"""Kill a sweep before its first change to a file, then its second, and so on; check each wreck.

Prints the file that each kill met. Run by test_store.py, since it forks.
"""

import itertools
import json
import os
import signal
import sys
import warnings
from pathlib import Path

import numpy as np

from paroed import run_sweep
from paroed.sweep import is_sweep, read_sweep

HOME = Path(sys.argv[1])
SETTINGS = ["model.sectors=6", "model.radii=3", "model.grid=4", "solver.tolerance=1e-3"]
warnings.simplefilter("error", UserWarning)  # such as that of a damaged checkpoint


def sweep(out):
    solved = []
    data = run_sweep(
        "lidar",
        out,
        {"model.order": [2]},
        settings=SETTINGS,
        progress=lambda point, *_: solved.append(point),
    )
    assert data["status"].item() == "optimal"
    assert "damaged" not in data["warnings"].item()
    return data["design_gain"].item(), len(solved)


def die_at(step, out):
    steps = itertools.count()

    def hook(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        changes = writes or event in ("os.rename", "os.remove", "os.mkdir", "os.rmdir")
        if changes and str(arguments[0]).startswith(str(out)) and next(steps) == step:
            (HOME / "victim").write_text(Path(arguments[0]).name)
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)
    try:
        sweep(out)
    finally:
        os._exit(0)


gain, _ = sweep(HOME / "whole")
victims = []
for step in itertools.count():
    out = HOME / str(step)
    child = os.fork() or die_at(step, out)
    if os.waitpid(child, 0)[1] != signal.SIGKILL:
        break
    victims.append((HOME / "victim").read_text())
    point = read_sweep(out).point(0) if is_sweep(out) else None
    finished = point is not None and point.status() == "optimal"
    if finished:
        assert np.load(point.folder / "weights.npy").shape == (6,)
        assert len(np.load(point.folder / "selected.npy")) == 1
    again, solved = sweep(out)
    assert np.isclose(again, gain, rtol=1e-12) and solved == (not finished), victims[-1]
print(json.dumps(victims))
