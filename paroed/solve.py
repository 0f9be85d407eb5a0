"""The front door: results and posteriors that can show, save and plot themselves."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from paroed import checks
from paroed.engine import pipeline, posterior
from paroed.errors import InputError
from paroed.problem import Problem
from paroed.solution import Checkpoint, Progress, Solution

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from paroed.engine.score import Score
    from paroed.present.summary import Summary


@dataclass(frozen=True, eq=False)
class Result(Solution):
    """A sensor layout with its certificate. `Solution` describes the fields.

    It prints as the command's summary does. On several ranks, all must call each method.
    """

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the result folder."""
        from paroed.store.result_folder import save_result

        save_result(self, folder)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the layout beside the relaxed weights, or alone in `ax`, and return the figure."""
        from paroed.report import plot_result

        return plot_result(self, ax)

    def to_frame(self, table: str = "selected") -> "pandas.DataFrame":
        """Return a table with the user's names and coordinates.

        "selected" has the chosen sites and "sites" has all, with their `sensors` and `weight`.
        "worth" is worth.csv, and "scenarios" has a row for each scenario.
        """
        from paroed.present.frames import result_frame

        return result_frame(self, table)

    def to_xarray(self) -> "xarray.Dataset":
        """Return `sensors` and `weight` at every site. Sites on a grid keep its shape."""
        from paroed.present.frames import result_dataset

        return result_dataset(self)

    def infer(self, readings: Any = None) -> "Posterior":
        """Do as `paroed.infer` does, for the chosen sites.

        Of a DataFrame or Series whose labels name sites, those that were chosen are taken.
        """
        if self.design is None:
            raise InputError('with design.rounding = "none" there are no sensors to read')
        from paroed.store.solved_problem import as_now

        return infer(*as_now(self.problem, self.selected), readings, self.team, types=self.type_at)

    def score(self, snapshots: Any) -> "Score":
        """Rebuild held-out `snapshots`, (count, sites), from the chosen sites, and compare."""
        from paroed.engine.score import score

        return score(self, snapshots)

    def __str__(self) -> str:
        return "\n".join([*self._summary().lines(), *(f"Warning: {w}" for w in self.warnings)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return self._summary().html(self.warnings)

    def _summary(self) -> "Summary":
        from paroed.present.summary import Summary

        # One rank may print alone, and only all together can list the sites.
        return Summary.of(self, with_sites=self.team.size == 1)


@dataclass(frozen=True, eq=False)
class Posterior(posterior.PosteriorData):
    """What is known of the field after some readings. Its base class describes the fields.

    On several ranks, all must call each method.
    """

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the folder that `paroed infer` writes."""
        from paroed.store.posterior_folder import save_posterior

        save_posterior(self, Path(folder), self.warnings)

    def plot(
        self,
        ax: "Axes | None" = None,
        show: str = "error",
        time: int = -1,
        variable: str | None = None,
    ) -> "Figure":
        """Map the "error" (the standard deviation) or the "mean", and return the figure.

        Of many times, `time` is the position of the one to show: by default, the last. Of
        snapshots with several variables, `variable` names one: by default, the first.
        """
        from paroed.report.uncertainty import SPREAD, plot_posterior, variables_of
        from paroed.store.posterior_folder import problem_of

        checks.one_of("show", show, ("error", "mean"))
        variables = list(variables_of(problem_of(self)))
        if variable is not None:
            checks.one_of("variable", variable, variables)
        at = 0 if variable is None else variables.index(variable)
        values = np.atleast_2d(self.mean if show == "mean" else np.sqrt(self.variance))
        if not isinstance(time, int | np.integer) or not -len(values) <= time < len(values):
            raise InputError(f"time must be a position among {len(values)} times, not {time!r}")
        return plot_posterior(self, values[time], "mean" if show == "mean" else SPREAD, at, ax)

    def to_frame(self) -> "pandas.DataFrame":
        """Return `mean` and `standard_deviation`: a row an unknown, or a time and an unknown."""
        from paroed.present.frames import posterior_frame

        return posterior_frame(self)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the same as a Dataset. A field on a grid keeps its shape."""
        from paroed.present.frames import posterior_dataset

        return posterior_dataset(self)


def infer(
    problem: Problem,
    sites: Any = None,
    readings: Any = None,
    comm: Any = None,
    *,
    times: Any = None,
    types: Any = None,
) -> Posterior:
    """Return the posterior of the field, given `readings` at `sites`."""
    found = posterior.infer(problem, sites, readings, comm, times=times, types=types)
    return Posterior(**vars(found))


infer.__doc__ = posterior.infer.__doc__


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
