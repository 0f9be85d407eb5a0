"""The public functions `solve`, `infer` and `load_result`, and the classes that they return.

`Result` and `Posterior` add methods for saving, plotting and tabulating to the engine's records.
"""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from paroed import checks
from paroed.engine import pipeline, posterior
from paroed.errors import InputError
from paroed.problem import Problem
from paroed.problem.hints import Comm, DataLike, ReadingsLike, SitesLike, TypeNames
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
    """A sensor layout with its certificate, as `solve` and `load_result` return it.

    Printing it shows the same summary as the command does. On several ranks, all must call each
    method.
    """

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the result to `folder`, in place of any earlier one, for `load_result` to read."""
        from paroed.store.result_folder import save_result

        save_result(self, folder)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the layout beside the relaxed weights, or alone in `ax`, and return the figure."""
        from paroed.report import plot_result

        return plot_result(self, ax)

    def to_frame(
        self, table: Literal["selected", "sites", "worth", "scenarios"] = "selected"
    ) -> "pandas.DataFrame":
        """Return one of the result's tables, with the user's names and coordinates.

        "selected" has the chosen sites. "sites" has all sites, with their `sensors` and `weight`.
        "worth" has the content of worth.csv. "scenarios" has a row for each scenario.
        """
        from paroed.present.frames import result_frame

        return result_frame(self, table)

    def to_xarray(self) -> "xarray.Dataset":
        """Return `sensors` and `weight` at every site. Sites on a grid keep its shape."""
        from paroed.present.frames import result_dataset

        return result_dataset(self)

    def infer(self, readings: "ReadingsLike | None" = None) -> "Posterior":
        """Return the posterior of the field, given `readings` at the chosen sites.

        `readings` is as for `paroed.infer`. If it is a DataFrame or Series whose labels name sites,
        only the chosen sites are taken from it.
        """
        if self.design is None:
            raise InputError('with design.rounding = "none" there are no sensors to read')
        from paroed.store.solved_problem import as_now

        return infer(*as_now(self.problem, self.selected), readings, self.team, types=self.type_at)

    def score(self, snapshots: DataLike) -> "Score":
        """Measure how well the chosen sites reconstruct held-out `snapshots`, (count, sites)."""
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

        # Listing the sites is collective, so it is left out where one of several ranks may print.
        return Summary.of(self, with_sites=self.team.size == 1)


@dataclass(frozen=True, eq=False)
class Posterior(posterior.PosteriorData):
    """The distribution of the field after some readings, as `infer` returns it.

    On several ranks, all must call each method.
    """

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the posterior to `folder`, in the same files as `paroed infer` does."""
        from paroed.store.posterior_folder import save_posterior

        save_posterior(self, Path(folder), self.warnings)

    def plot(
        self,
        ax: "Axes | None" = None,
        show: Literal["error", "mean"] = "error",
        time: int = -1,
        variable: str | None = None,
    ) -> "Figure":
        """Map the "error" (the standard deviation) or the "mean", and return the figure.

        If there are several times, `time` is the position of the one to show, by default the last.
        If the snapshots have several variables, `variable` names one, by default the first.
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
        """Return a table of the `mean` and the `standard_deviation`.

        It has a row for each unknown or, with several times, for each time and unknown.
        """
        from paroed.present.frames import posterior_frame

        return posterior_frame(self)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the `mean` and the `standard_deviation`. A field on a grid keeps its shape."""
        from paroed.present.frames import posterior_dataset

        return posterior_dataset(self)


def infer(
    problem: Problem,
    sites: "SitesLike | None" = None,
    readings: "ReadingsLike | None" = None,
    comm: Comm = None,
    *,
    times: ArrayLike | None = None,
    types: "TypeNames | None" = None,
) -> Posterior:
    """Return the posterior of the field, given `readings` at `sites`."""
    found = posterior.infer(problem, sites, readings, comm, times=times, types=types)
    return Posterior(**vars(found))


infer.__doc__ = posterior.infer.__doc__


def solve(
    problem: Problem,
    comm: Comm = None,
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
        stop: Called between iterations. If it returns True on any rank, all stop and return the
            best result so far.
        start: A checkpoint of the same problem to resume from.
        checkpoint: Called on every rank after each iteration.

    Raises:
        InputError: If the problem cannot be solved as given.
    """
    return Result(**vars(pipeline.solve(problem, comm, progress, stop, start, checkpoint)))


def load_result(folder: str | PathLike[str], comm: Comm = None) -> Result:
    """Read a result folder, on any number of ranks. With `comm`, every rank must call this.

    The problem is built again, which runs any function that it names. If the model's files are
    gone, the result still loads, and methods that need the model raise an `InputError` that says
    why.
    """
    from paroed.store import result_folder

    return Result(**vars(result_folder.load_result(folder, comm)))
