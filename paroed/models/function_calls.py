"""Calling a user's nonlinear function, and turning each kind of failure into a clear message."""

import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from paroed import checks
from paroed.arrays import Floats
from paroed.parallel import Team


@dataclass(frozen=True)
class Call:
    """A request to evaluate the function, or its `jacobian`, at the values `parameters`.

    `rows` is set for a finite-difference step, and is the expected number of readings a site. Such
    a step may leave the function's domain, so if it fails, no calls are spent on finding the site.
    """

    parameters: tuple[float, ...]
    jacobian: bool = False
    rows: int | None = None


@dataclass(frozen=True)
class Failure:
    """The result of a call that failed, with the message for the user."""

    message: str


Calls = Callable[[Sequence[Call]], Sequence[Floats | Failure]]
"""Runs a batch of calls, in any order and in any process, and returns their results in order."""


@dataclass(frozen=True, eq=False)
class UserFunction:
    """A `function` and perhaps its `jacobian`, of the parameters `names`, at the sites `x`."""

    function: Callable[..., Any]
    jacobian: Callable[..., Any] | None
    x: Floats
    names: Sequence[str]
    options: Mapping[str, Any]

    @property
    def name(self) -> str:
        """What messages call the function."""
        return _display_name("model.function", self.function)

    def spelled(self, parameters: Sequence[float]) -> str:
        """Return the parameters as messages show them."""
        return ", ".join(f"{n} = {v:.9g}" for n, v in zip(self.names, parameters, strict=True))

    def __call__(self, call: Call) -> Floats | Failure:
        """Return the readings, (sites, rows), or their derivatives, (sites, rows, parameters)."""
        name = _display_name("model.jacobian", self.jacobian) if call.jacobian else self.name
        with_them, everywhere = f"with {self.spelled(call.parameters)}", slice(0, len(self.x))
        found = self._run(call, everywhere)
        if isinstance(found, BaseException):
            sites = everywhere if call.rows else self._find_failing_sites(call, found)
            last = traceback.extract_tb(found.__traceback__)[1:2]
            line = f" (line {last[0].lineno})" if last else ""
            return Failure(
                f"{name} raised {type(found).__name__}{line} at {self._describe_sites(sites)}, "
                f"{with_them}: {found}"
            )
        values = self._check_shape(found, call)
        if isinstance(values, str):
            return Failure(f"{name} {values}, at {self._describe_sites(everywhere)}, {with_them}")
        if len(bad := np.argwhere(~(np.abs(values) <= checks.LARGEST))):
            site = slice(bad[0, 0], bad[0, 0] + 1)
            shown = "NaN" if np.isnan(value := values[tuple(bad[0])]) else f"{value:g}"
            return Failure(f"{name} returned {shown} at {self._describe_sites(site)}, {with_them}")
        return values

    def _run(self, call: Call, sites: slice) -> Any:
        function = self.jacobian if call.jacobian and self.jacobian else self.function
        arguments = dict(zip(self.names, call.parameters, strict=True))
        try:
            with np.errstate(all="ignore"):  # what it returns is checked
                return function(self.x[sites].copy(), **self.options, **arguments)
        except (Exception, SystemExit) as error:
            return error

    def _find_failing_sites(self, call: Call, error: BaseException) -> slice:
        """Find by bisection the smallest range of sites that raises the same type of error."""
        start, stop = 0, len(self.x)
        while stop - start > 1:
            middle = (start + stop) // 2
            for half in (slice(start, middle), slice(middle, stop)):
                if type(self._run(call, half)) is type(error):
                    start, stop = half.start, half.stop
                    break
            else:
                break
        return slice(start, stop)

    def _check_shape(self, found: Any, call: Call) -> Floats | str:
        """Return the function's result as an array of the right shape, or else a message."""
        try:
            values = np.ma.filled(found, np.nan) if np.ma.is_masked(found) else np.asarray(found)
            if np.iscomplexobj(values):
                return "returned complex numbers, and not their two parts as rows of a site"
            values = np.array(values, float)  # a copy, since the function may reuse its array
        except (TypeError, ValueError):
            return f"returned a {type(found).__name__} that is not an array of numbers"
        count = len(self.x)
        tail = (len(self.names),) if call.jacobian else ()
        whole = values[:, None] if values.ndim == 1 + len(tail) else values
        rows = call.rows or (whole.shape[1] if whole.ndim > 1 else 0)
        if rows and whole.shape == (count, rows, *tail):
            return whole
        wanted = f"{(count, *tail)} or ({count}, rows{''.join(f', {size}' for size in tail)})"
        wanted = f"{(count, rows)} as at the guess" if call.rows else wanted
        shape = "None" if found is None else f"shape {values.shape}"
        transposed = values.ndim > 1 and len(values) != count == values.shape[-1]
        hint = " (transpose it)" if transposed else ""
        return f"returned {shape} and not {wanted}{hint}"

    def _describe_sites(self, sites: slice) -> str:
        first, last = (
            "[" + ", ".join(f"{value:.9g}" for value in self.x[site]) + "]"
            for site in (sites.start, sites.stop - 1)
        )
        if sites.stop - sites.start == 1:
            return f"site {sites.start}, x = {first}"
        return f"the {sites.stop - sites.start:,} sites from x = {first} to {last}"


def shared_calls(team: Team, run: Callable[[Call], Floats | Failure]) -> Calls:
    """Return a runner that distributes calls over the ranks and gives every rank all results."""

    def calls(wanted: Sequence[Call]) -> list[Floats | Failure]:
        with team.together():
            mine = {at: run(wanted[at]) for at in range(team.rank, len(wanted), team.size)}
        answers: list[Any] = [mine.get(at) for at in range(len(wanted))]
        return [team.broadcast(answer, at % team.size) for at, answer in enumerate(answers)]

    return calls


def _display_name(key: str, function: Any) -> str:
    name = getattr(function, "__name__", "")
    return f"{key} `{name}`" if name.isidentifier() else key
