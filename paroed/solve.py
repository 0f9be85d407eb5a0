"""The front door: a solve, and a saved one, as a `Result` that can save and plot itself."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

from paroed.engine import pipeline
from paroed.problem import Problem
from paroed.solution import Checkpoint, Progress, Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Result(Solution):
    """A sensor layout with its certificate. `Solution` describes the fields."""

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the result folder. Every rank must call this."""
        from paroed.store.result_folder import save_result

        save_result(self, folder)

    def plot(self) -> "Figure":
        """Draw the layout beside the relaxed weights. Every rank must call this."""
        from paroed.report import plot_result

        return plot_result(self)


def solve(
    problem: Problem,
    comm: Any = None,
    *,
    progress: Callable[[Progress], None] | None = None,
    stop: Callable[[], bool] | None = None,
    start: Checkpoint | None = None,
    checkpoint: Callable[[Checkpoint], None] | None = None,
) -> Result:
    """Choose the sensors, and bound how far the choice is from the best.

    Args:
        problem: What to solve.
        comm: An mpi4py communicator, all of whose ranks make this call. None: this process alone.
        progress: Called on the first rank as the solve goes on.
        stop: Asked between iterations. If it is true on any rank, all stop and return the best
            result so far.
        start: A checkpoint of the same problem to go on from.
        checkpoint: Called on every rank after each iteration.

    Raises:
        InputError: If the problem cannot be solved as given.
    """
    return Result(**vars(pipeline.solve(problem, comm, progress, stop, start, checkpoint)))


def load_result(folder: str | PathLike[str], comm: Any = None) -> Result:
    """Read a result folder, on any number of ranks. With `comm`, every rank must call this.

    Its problem is built again, so a function that it names is run. If the model's files are
    gone the result still loads, and whatever needs the model says why it cannot be had.
    """
    from paroed.store import result_folder

    return Result(**vars(result_folder.load_result(folder, comm)))
