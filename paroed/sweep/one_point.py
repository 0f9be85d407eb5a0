"""Running one point, in this process or in processes of its own, and recording how it went."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from paroed.errors import ParoedError, Stopped
from paroed.models.cache import FOLDER
from paroed.notes import collect_notes
from paroed.parallel import Team
from paroed.parallel.launcher import launch_variables, mpiexec_command, world
from paroed.parallel.signals import stop_requests
from paroed.problem_file.document import build_problem
from paroed.problem_file.schema import Document
from paroed.store.identity import code_files, digest, fingerprint
from paroed.store.resume import solve_into
from paroed.store.solves import keep_solves
from paroed.sweep.store import FINISHED, Slot, scratch

OUTPUT_BYTES = 20_000
"""How much of the end of a failed process's output is kept."""

_SERVE = f"import sys, {__name__} as point; point.serve(sys.argv[1])"
_IMPORTED: dict[str, str] = {}  # the user's modules by name, as this process first met them


@dataclass(frozen=True)
class Launch:
    """How a point is started.

    An `isolated` point gets a process of its own even on one rank, so that a crash ends only it.
    With `whole_job`, its ranks may spread over the SLURM job, by the user's `launcher` if any;
    otherwise they stay on this machine.
    """

    ranks: int = 1
    isolated: bool = False
    whole_job: bool = False
    launcher: Sequence[str] = ()

    def words(self) -> list[str]:
        """Return the words that start a command on the point's ranks."""
        if self.ranks == 1:
            return []
        if self.launcher:
            return [*self.launcher, "-n", str(self.ranks)]
        return mpiexec_command(self.ranks)


@dataclass(frozen=True)
class Order:
    """All that a worker needs to solve one point.

    Attributes:
        root: The sweep's folder.
        identity: The fingerprint of the point's problem, which names its result folder.
        document: The tables of the point's problem.
        swept: The dotted keys that the sweep varies.
    """

    root: str
    identity: str
    document: Document
    swept: list[str]

    @property
    def slot(self) -> Slot:
        """Where the result goes."""
        return Slot(Path(self.root), self.identity)


def run_point(order: Order, launch: Launch, stop: Callable[[], bool]) -> None:
    """Solve a point unless it is finished, and record any failure."""
    slot = order.slot
    if not stop():
        slot.forget_failure()
        try:
            if launch.ranks > 1 or launch.isolated or _has_stale_modules(order.document):
                _run_in_subprocess(order, launch, stop)
            else:
                solve_point(order, Team(), stop)
        except (Exception, SystemExit) as error:
            if not (isinstance(error, Stopped) and stop()):  # such a point is still to be run
                slot.record_failure(cause_of(error), traceback.format_exc())


def solve_point(order: Order, team: Team, stop: Callable[[], bool]) -> None:
    """Solve a point on the ranks of `team`. Collective."""
    with ExitStack() as stack:
        claim = order.slot.claimed(stop, order.document["solver"].get("time_limit"))
        if not team.on_root(lambda: stack.enter_context(claim)):
            return
        began = time.perf_counter()
        with collect_notes() as notes:
            problem = build_problem(order.document, team)
        reading = time.perf_counter() - began
        if team.on_root(lambda: fingerprint(order.document, order.swept)) != order.identity:
            raise ParoedError("an input file changed after the sweep began; run the sweep again")
        keep_solves(problem, team, Path(order.root, FOLDER))  # one cache serves all points
        try:
            solve_into(order.slot.folder, problem, team, stop, notes=notes, reading=reading)
        except Stopped:
            if not team.any(stop()):  # a point that was asked to stop has not failed
                raise


def serve(path: str) -> None:
    """Solve the `Order` stored at `path`. This is the entry point of a point's own processes.

    The solve stops early on a signal, or when standard input closes.
    """
    with stop_requests(speak=False) as signalled:
        order = Order(**json.loads(Path(path).read_bytes()))
        # Launchers pass input to the first rank alone.
        listener = threading.Thread(target=os.read, args=(0, 1), daemon=True)
        listener.start()
        team = world()

        def stop() -> bool:
            return signalled() or (team.is_root and not listener.is_alive())

        with team.guard():
            try:
                solve_point(order, team, stop)
            except Stopped as error:
                if team.is_root and not stop():  # it met its own time limit
                    order.slot.record_failure(cause_of(error))
            except Exception as error:
                order.slot.record_failure(cause_of(error))
                raise


def cause_of(error: BaseException) -> str:
    """Say in a line what went wrong."""
    return str(error) if isinstance(error, ParoedError) else f"{type(error).__name__}: {error}"


def _has_stale_modules(document: Document) -> bool:
    """Tell whether this long-lived worker may have imported an older version of a user's module.

    A function named as "file.py:name" does not count, since its file is read anew for each point.
    """
    own = document["model"].get("function", "").rpartition(":")[0]
    now = {path.name: digest(path) for path in code_files(document) if str(path) != own}
    return any([_IMPORTED.setdefault(name, content) != content for name, content in now.items()])


def _run_in_subprocess(order: Order, launch: Launch, stop: Callable[[], bool]) -> None:
    path = scratch(order.slot.root, f"{order.identity}.{os.urandom(4).hex()}.json")
    command = [*launch.words(), sys.executable, "-c", _SERVE, str(path)]
    with ExitStack() as stack:
        stack.callback(path.unlink, missing_ok=True)
        path.write_text(json.dumps(asdict(order)))
        output = stack.enter_context(tempfile.TemporaryFile())
        # The end of its input stops the child. Unlike a signal, that passes through every
        # launcher, and it also comes when this process is killed.
        child = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            env=launch_variables(launch.whole_job),
            start_new_session=True,
        )
        with child.stdin or ExitStack():
            while child.poll() is None and not stop():
                with suppress(subprocess.TimeoutExpired):
                    child.wait(0.2)
        if child.wait() and not stop() and order.slot.status() not in FINISHED:
            output.seek(max(output.seek(0, os.SEEK_END) - OUTPUT_BYTES, 0))
            text = output.read().decode(errors="replace")
            order.slot.record_failure(
                order.slot.error() or _explain_exit(child.returncode, text), text
            )


def _explain_exit(status: int, output: str) -> str:
    """Explain the end of a process that left no cause itself."""
    if status < 0:
        return f"the process was ended by signal {-status} ({signal.strsignal(-status)})"
    lines = [line for line in output.splitlines() if any(map(str.isalpha, line))]
    error_lines = [line for line in lines if "error" in line.lower() or "signal" in line.lower()]
    return ": ".join([f"the process ended with status {status}", *(error_lines or lines)[-1:]])
