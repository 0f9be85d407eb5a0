"""The program that a point's own processes run: `python -m paroed.sweep.ranks ORDER`."""

import json
import os
import sys
import threading
from pathlib import Path

from paroed.parallel.launcher import world
from paroed.sweep.point import Order, cause_of, solve_point
from paroed.sweep.signals import stop_requests


def main(path: Path) -> None:
    """Solve the point described at `path`, until a signal comes or standard input ends."""
    with stop_requests() as signalled:
        order = Order(**json.loads(path.read_bytes()))
        # Launchers pass input to the first rank alone.
        listener = threading.Thread(target=os.read, args=(0, 1), daemon=True)
        listener.start()
        team = world()
        with team.guard():
            try:
                solve_point(
                    order, team, lambda: signalled() or (team.is_root and not listener.is_alive())
                )
            except Exception as error:
                order.slot.record_failure(cause_of(error))
                raise


if __name__ == "__main__":
    main(Path(sys.argv[1]))
