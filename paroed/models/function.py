"""A nonlinear model given as a function of named parameters, and its linearisation."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from paroed import checks
from paroed.arrays import Floats
from paroed.errors import InputError
from paroed.factors import RowFactor
from paroed.geometry import Geometry
from paroed.models.base import Accuracy, Linearisation, LowRank, NonlinearModel
from paroed.models.domain import Domain
from paroed.models.function_calls import Call, Calls, Failure, UserFunction, shared_calls
from paroed.models.function_differences import Difference, differentiate
from paroed.models.kinds import ModelKind, register_model
from paroed.models.products import unit_rows
from paroed.models.sites import geometry_of
from paroed.parallel import Team, memory
from paroed.values import NUMBER, TABLE, TEXT, Key, by_name

__all__ = ["Function", "Linearisation", "linearise", "without_noise"]

WARNING_ERROR = 1e-3
"""The relative error of a derivative above which the user is warned."""

MAX_UNCERTAINTY = 0.3
"""The relative uncertainty of a derivative above which it is refused."""


@dataclass(frozen=True, eq=False)
class Function(NonlinearModel):
    """Readings that are a nonlinear function of a few parameters.

    The design is for the model linearised at the guess, which is also the prior's mean.

    Attributes:
        function: `f(x, **parameters)`, with x the coordinates of all sites in their order,
            (sites, d). It returns (sites,), or (sites, rows) for several readings a site.
        sites: The candidate sites, as a `Grid`, `Points` or coordinates (sites, d). They may be
            places, times, doses or any other settings of an experiment.
        parameters: The unknowns' names, in order, with their best guesses.
        jacobian: The derivatives, called as `function` is and returning (sites, parameters) or
            (sites, rows, parameters). By default they are found by differences.
        options: Further keyword arguments for `function` and `jacobian`. They are not estimated.
    """

    function: Callable[..., ArrayLike]
    sites: Geometry
    parameters: Mapping[str, float]
    jacobian: Callable[..., ArrayLike] | None = None
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    # Not an argument, so that `dataclasses.replace` drops it instead of leaving it stale.
    linearised: Linearisation | None = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "sites", geometry_of(self.sites, "sites", variables=True))
        for key, given in (("function", self.function), ("jacobian", self.jacobian or print)):
            if not callable(given):
                raise InputError(f'model.{key} must be a function, or "file.py:name" in a file')
        guesses = dict(self.parameters) if hasattr(self.parameters, "keys") else {}
        if not guesses:
            raise InputError("model.parameters must name the unknowns, as in { rate = 0.7 }")
        for name, guess in guesses.items():
            if not (isinstance(name, str) and checks.is_number(guess) and math.isfinite(guess)):
                raise InputError(f"model.parameters.{name} must be a finite number, not {guess!r}")
            if name in self.options:
                raise InputError(f"{name} is in both model.parameters and model.options")
        object.__setattr__(self, "parameters", {name: float(v) for name, v in guesses.items()})

    @property
    def site_count(self) -> int:
        """The number of candidate sites."""
        return self.sites.count

    @property
    def unknowns(self) -> int:
        """The number of parameters."""
        return len(self.parameters)

    @property
    def unknown_names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(self.parameters)

    @property
    def guess(self) -> tuple[float, ...]:
        """The parameters' values."""
        return tuple(self.parameters.values())

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Build this rank's rows of the Jacobian."""
        found, share = self.linearisation(team), team.share(self.site_count)
        jacobian, (_, depth, count) = found.jacobian, found.jacobian.shape
        if accuracy.strength == math.inf:
            jacobian = team.on_root(lambda: without_noise(found.jacobian, found.error))
        factor = RowFactor(team, np.ascontiguousarray(jacobian[share.start : share.stop]))
        return LowRank(factor, unit_rows(count), count, depth, found.error, warnings=found.warnings)

    def bound(self, team: Team) -> UserFunction:
        """Return the user's functions, bound to the coordinates of all sites. Collective."""
        needed = 8.0 * self.site_count * (20 + 2 * len(self.parameters))
        memory.require(team, needed, "the derivatives of model.function")
        sites = Domain(team, self.sites, "sites")
        x = sites.anywhere(np.arange(self.site_count))
        return UserFunction(self.function, self.jacobian, x, self.unknown_names, self.options)

    def linearisation(self, team: Team) -> Linearisation:
        """Return the model linearised at its guess. The ranks share the calls."""
        if self.linearised is not None:
            return self.linearised
        user = self.bound(team)
        return linearise(user, self.guess, shared_calls(team, user))

    def holding(self, linearised: Linearisation) -> Self:
        """Return a copy that stores `linearised`, so that it need not call the function again."""
        model = copy.copy(self)
        object.__setattr__(model, "linearised", linearised)
        return model


def linearise(
    user: UserFunction,
    guess: tuple[float, ...],
    calls: Calls,
    each: Callable[..., Iterable[Difference]] = map,
) -> Linearisation:
    """Linearise at `guess`. `calls` runs the function, and `each` maps over the parameters."""
    wanted = [Call(guess)]
    if user.jacobian is not None:
        wanted.append(Call(guess, jacobian=True))
    centre, *supplied = (_values_or_raise(found) for found in calls(wanted))
    warnings = []
    if centre.shape[1] == len(centre) > 3:
        warnings.append(
            f"{user.name} returns {len(centre)} rows for each of {len(centre)} sites; x is "
            "(sites, d), so if one row was meant, use x[:, 0]"
        )
    if supplied:
        jacobian, error = supplied[0], 0.0
        if jacobian.shape[1] != centre.shape[1]:
            raise InputError(
                f"model.jacobian gives {jacobian.shape[1]} row(s) a site, but {user.name} gives "
                f"{centre.shape[1]}, with {user.spelled(guess)}"
            )
        warnings += _check_jacobian(guess, centre, jacobian, calls)
    else:
        found = list(each(partial(_derivative, user, guess, centre, calls), range(len(guess))))
        jacobian = np.stack([np.asarray(one.slope) for one in found], axis=2)
        error, name = max((one.error, name) for one, name in zip(found, user.names, strict=True))
        if error > WARNING_ERROR:
            warnings.append(
                f"the derivative of {user.name} in {name} is uncertain by about {error:.1%}: the "
                "function is noisy or has a kink; tighten its tolerances, or give model.jacobian"
            )
    for name in np.array(user.names)[~jacobian.any(axis=(0, 1))]:
        warnings.append(
            f"{user.name} does not change with {name} at {user.spelled(guess)}, "
            "so no layout tells anything of it"
        )
    return Linearisation(centre, jacobian, float(error), warnings)


def _values_or_raise(found: Floats | Failure) -> Floats:
    if isinstance(found, Failure):
        raise InputError(found.message)
    return found


def _derivative(
    user: UserFunction, guess: tuple[float, ...], centre: Floats, calls: Calls, place: int
) -> Difference:
    failures: list[str] = []

    def values(points: Sequence[float]) -> list[Floats | None]:
        moved = ((*guess[:place], point, *guess[place + 1 :]) for point in points)
        found = calls([Call(parameters, rows=centre.shape[1]) for parameters in moved])
        failures.extend(one.message for one in found if isinstance(one, Failure))
        return [None if isinstance(one, Failure) else one for one in found]

    with np.errstate(all="ignore"):
        best = differentiate(values, guess[place], centre)
    if best.slope is not None and best.uncertainty <= MAX_UNCERTAINTY:
        return best
    cause = "it jumps there or is too noisy; move the guess, tighten its tolerances"
    raise InputError(
        f"{user.name} has no derivative in {user.names[place]} at {user.spelled(guess)}: "
        + (failures[0] if best.slope is None else f"{cause}, or give model.jacobian")
    )


def _check_jacobian(
    guess: tuple[float, ...], centre: Floats, jacobian: Floats, calls: Calls
) -> list[str]:
    """Compare the user's Jacobian with one central difference along all parameters at once.

    Return a warning if they disagree.
    """
    norms, at = np.linalg.norm(jacobian, axis=(0, 1)), np.array(guess)
    natural_scales = np.divide(
        np.linalg.norm(centre), norms, out=np.zeros(len(at)), where=norms > 0
    )
    scales = np.where(
        at == 0,
        natural_scales,
        np.where(natural_scales > 0, np.minimum(natural_scales, np.abs(at)), np.abs(at)),
    )
    step = 1e-3 * scales / np.arange(1, len(at) + 1) ** 0.5
    ends = [tuple(end.tolist()) for end in (at + step, at - step)]
    above, below = calls([Call(end, rows=centre.shape[1]) for end in ends])
    if isinstance(above, Failure) or isinstance(below, Failure):
        return []
    miss = np.linalg.norm((above - below) / 2 - jacobian @ step)
    if miss <= 0.05 * norms @ step + 1e-12 * np.linalg.norm(centre):
        return []
    return [
        "model.jacobian disagrees with a difference of model.function; check its formulas, and "
        "that its columns follow model.parameters"
    ]


def without_noise(jacobian: Floats, error: float) -> Floats:
    """Project out of a Jacobian the singular directions that are below its relative `error`.

    Without a prior, finite-difference noise would make such directions look identifiable. An
    example is the ratio of a to b in a·b·x.
    """
    scaled, columns = jacobian, np.ones(jacobian.shape[2])
    for axes in ((0, 1), (0, 2), (0, 1)):  # parameters and rows each have units of their own
        norms = np.linalg.norm(scaled, axis=axes, keepdims=True)
        norms[norms == 0] = 1.0
        scaled, columns = scaled / norms, columns * (norms.ravel() if axes == (0, 1) else 1.0)
    _, sizes, turn = np.linalg.svd(np.linalg.qr(scaled.reshape(-1, len(columns)), mode="r"))
    kept = turn[: np.count_nonzero(sizes > 2 * min(error, WARNING_ERROR))]
    if len(kept) == len(columns):
        return jacobian
    return np.asarray(jacobian / columns @ (kept.T @ kept) * columns * jacobian.any(axis=(0, 1)))


register_model(
    ModelKind(
        "function",
        Function,
        {
            "model.parameters": Key(by_name(NUMBER), required=True),
            "model.function": Key(TEXT, names="function", required=True),
            "model.options": Key(TABLE, {}),
            "model.jacobian": Key(TEXT, names="function"),
        },
        sites="required",
    )
)
