"""Calls of a user's nonlinear function, with every way in which one can fail put into words."""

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
    """One call, of the function or of its `jacobian`, at the values `parameters`.

    A probe beside the guess gives the `rows` a site that it expects. Its failure may be no fault,
    so no further calls are spent on finding the site.
    """

    parameters: tuple[float, ...]
    jacobian: bool = False
    rows: int | None = None


@dataclass(frozen=True)
class Failure:
    """What a call gives in place of its values."""

    message: str


Calls = Callable[[Sequence[Call]], Sequence[Floats | Failure]]
"""Runs some calls, in any order and anywhere."""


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
        return _named("model.function", self.function)

    def spelled(self, parameters: Sequence[float]) -> str:
        """Return the parameters as messages show them."""
        return ", ".join(f"{n} = {v:.9g}" for n, v in zip(self.names, parameters, strict=True))

    def __call__(self, call: Call) -> Floats | Failure:
        """Return the readings, (sites, rows), or their derivatives, (sites, rows, parameters)."""
        name = _named("model.jacobian", self.jacobian) if call.jacobian else self.name
        with_them, everywhere = f"with {self.spelled(call.parameters)}", slice(0, len(self.x))
        found = self._run(call, everywhere)
        if isinstance(found, BaseException):
            sites = everywhere if call.rows else self._culprit(call, found)
            last = traceback.extract_tb(found.__traceback__)[1:2]
            line = f" (line {last[0].lineno})" if last else ""
            return Failure(
                f"{name} raised {type(found).__name__}{line} at {self._place(sites)}, "
                f"{with_them}: {found}"
            )
        values = self._shaped(found, call)
        if isinstance(values, str):
            return Failure(f"{name} {values}, at {self._place(everywhere)}, {with_them}")
        if len(bad := np.argwhere(~(np.abs(values) <= checks.LARGEST))):
            site = slice(bad[0, 0], bad[0, 0] + 1)
            shown = "NaN" if np.isnan(value := values[tuple(bad[0])]) else f"{value:g}"
            return Failure(f"{name} returned {shown} at {self._place(site)}, {with_them}")
        return values

    def _run(self, call: Call, sites: slice) -> Any:
        function = self.jacobian if call.jacobian and self.jacobian else self.function
        arguments = dict(zip(self.names, call.parameters, strict=True))
        try:
            with np.errstate(all="ignore"):  # what it returns is checked
                return function(self.x[sites].copy(), **self.options, **arguments)
        except (Exception, SystemExit) as error:
            return error

    def _culprit(self, call: Call, error: BaseException) -> slice:
        """Halve the sites for as long as one half raises the same kind of error."""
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

    def _shaped(self, found: Any, call: Call) -> Floats | str:
        """Return what was found as an array of the right shape, or say what is wrong with it."""
        try:
            values = np.ma.filled(found, np.nan) if np.ma.is_masked(found) else np.asarray(found)
            if np.iscomplexobj(values):
                return "returned complex numbers, and not their two parts as rows of a site"
            values = np.array(values, float)  # a copy, since the function may reuse its array
        except (TypeError, ValueError):
            return f"returned a {type(found).__name__} that is not an array of numbers"
        count, tail = len(self.x), (len(self.names),) * call.jacobian
        whole = values[:, None] if values.ndim == 1 + len(tail) else values
        rows = call.rows or (whole.shape[1] if whole.ndim > 1 else 0)
        if rows and whole.shape == (count, rows, *tail):
            return whole
        wanted = f"{(count, *tail)} or ({count}, rows{''.join(f', {size}' for size in tail)})"
        wanted = f"{(count, rows)} as at the guess" if call.rows else wanted
        shape = "None" if found is None else f"shape {values.shape}"
        hint = " (transpose it)" * (values.ndim > 1 and len(values) != count == values.shape[-1])
        return f"returned {shape} and not {wanted}{hint}"

    def _place(self, sites: slice) -> str:
        first, last = (
            "[" + ", ".join(f"{value:.9g}" for value in self.x[site]) + "]"
            for site in (sites.start, sites.stop - 1)
        )
        if sites.stop - sites.start == 1:
            return f"site {sites.start}, x = {first}"
        return f"the {sites.stop - sites.start:,} sites from x = {first} to {last}"


def shared_calls(team: Team, run: Callable[[Call], Floats | Failure]) -> Calls:
    """Return what deals calls out to the ranks in turn, and gives every rank all answers."""

    def calls(wanted: Sequence[Call]) -> list[Floats | Failure]:
        with team.together():
            mine = {at: run(wanted[at]) for at in range(team.rank, len(wanted), team.size)}
        answers: list[Any] = [mine.get(at) for at in range(len(wanted))]
        return [team.broadcast(answer, at % team.size) for at, answer in enumerate(answers)]

    return calls


def _named(key: str, function: Any) -> str:
    name = getattr(function, "__name__", "")
    return f"{key} `{name}`" if name.isidentifier() else key
