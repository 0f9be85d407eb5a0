"""A problem's scenarios as problems of their own, and the one figure that they add up to."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from paroed.arrays import Floats
from paroed.criteria.aggregate import Aggregate
from paroed.errors import InputError
from paroed.problem import Problem
from paroed.solution import Evaluation

BINDS = 1e-6
"""A scenario binds if its term is within this share of its own gain or loss of the largest."""


def scenario_problems(problem: Problem) -> list[Problem]:
    """Return each scenario of `problem` as a problem without scenarios."""
    return [problem.under(scenario) for scenario in problem.scenarios]


def scenario_name(number: int, values: Mapping[str, Any]) -> str:
    """Name a scenario in one line, by its `number` from 0 and the `values` that it sets."""
    shown = (f"{key} = {json.dumps(v, default=str):.80}" for key, v in values.items())
    return f"scenario {number}" + (f" ({', '.join(shown)})" if values else "")


@contextmanager
def blamed(number: int, values: Mapping[str, Any], source: str = "") -> Iterator[None]:
    """Say of a refusal in which scenario it arose."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"in {scenario_name(number, values)}{source}: {error}") from None


def merged_warnings(problem: Problem, warnings: Sequence[Sequence[str]]) -> list[str]:
    """Merge the scenarios' `warnings`, so that those which differ only in figures appear once."""
    alike: dict[str, list[tuple[int, str]]] = {}
    for number, own in enumerate(warnings):
        for text in own:
            alike.setdefault("".join(filter(str.isalpha, text)), []).append((number, text))
    merged = []
    for (number, text), *others in alike.values():
        if len(others) + 1 < len(warnings) or any(other != text for _, other in others):
            more = f", and likewise in {len(others):,} more" * bool(others)
            text = f"in {scenario_name(number, problem.scenarios[number].values)}{more}: {text}"
        merged.append(text)
    return merged


@dataclass(frozen=True)
class Reference:
    """What a layout is held against in one scenario, whose objective is `offset` + a loss.

    Attributes:
        start: The loss with no sensors; None without a prior.
        best: The loss at the scenario's own relaxed optimum; NaN if it is not needed.
        size: How many quantities the criterion judges. It scales a log-determinant.
    """

    offset: float
    start: float | None
    best: float
    size: int = 1


class Ensemble:
    """A problem's scenarios with their `references`, and what `problem.robust` makes of them.

    The robust objective is `offset` + `aggregate` of the losses of the `counted` scenarios. For
    "mean" it is the mean objective. Otherwise it is the objective that the hardest scenario would
    have with the least gain, or with the least efficiency; so one scenario keeps its own.

    Attributes:
        counted: The numbers of the scenarios that can change the objective.
    """

    def __init__(self, problem: Problem, references: Sequence[Reference]) -> None:
        self.problem, self.probabilities = problem, problem.probabilities
        self.offsets, self.starts, self.bests, self.sizes = np.array(
            [(one.offset, one.start, one.best, one.size) for one in references], float
        ).T
        self.informed = ~np.isnan(self.starts)
        # By how much a loss rises while the efficiency falls by 1, at the optimum.
        plain = self.sizes if problem.criterion_kind.logarithmic else self.offsets + self.bests
        self.units = np.where(self.informed, np.maximum(self.starts - self.bests, 0), plain)
        if problem.robust == "mean":
            self.counted = np.flatnonzero(self.probabilities)
            weights = self.probabilities[self.counted]
            self.aggregate = Aggregate(weights, 0 * weights)
            self.offset = float(self.probabilities @ self.offsets)
            return
        if self.informed.any() != self.informed.all():
            raise InputError(
                f'design.robust = "{problem.robust}" needs a prior in all scenarios or in none, '
                f"but scenario {self.informed.argmin()} has none and "
                f"scenario {self.informed.argmax()} has one"
            )
        if (
            problem.robust == "worst"
            and self.informed.all()
            and self.units.min() == 0 < self.units.max()
        ):
            number = int(self.units.argmin())
            raise InputError(
                f'with design.robust = "worst" every layout ties, since no site gains anything in '
                f"{scenario_name(number, problem.scenarios[number].values)}; leave it out, or use "
                '"efficiency"'
            )
        self.counted, weights = np.arange(len(references)), np.ones(len(references))
        anchors = self.starts if self.informed.all() else -self.offsets
        hardest = (self.offsets + np.where(self.informed, self.starts, 0)).argmax()
        if problem.robust == "efficiency" and self.units.any():
            # Where nothing can be gained, every layout is wholly efficient.
            self.counted, anchors = np.flatnonzero(self.units), self.bests
            hardness = -self.units if self.informed.all() else self.offsets + self.bests
            hardest = self.counted[hardness[self.counted].argmax()]
            weights = self.units[hardest] / self.units[self.counted]
        offsets = anchors[hardest] - weights * anchors[self.counted]
        self.aggregate = Aggregate(weights, offsets, worst=True)
        self.offset = float(self.offsets[hardest])

    def relative_to(self, limits: Floats) -> "Ensemble":
        """Return the largest ratio of an objective to its limit; a mean stays as it is."""
        if not self.aggregate.worst:
            return self
        other = copy(self)
        other.counted, other.offset = np.arange(len(limits)), 0.0
        other.aggregate = Aggregate(1 / limits, self.offsets / limits, worst=True)
        return other

    def evaluation(self, losses: Floats) -> Evaluation:
        """Return the objective, and the mean or least gain, for all scenarios' `losses`."""
        objective = self.offset + float(self.aggregate(losses[self.counted]))
        return Evaluation(objective, self.overall_gain(self._gains(losses)))

    def overall_gain(self, gains: Floats) -> float | None:
        """Return the mean or the least of all scenarios' `gains`, which are NaN without a prior."""
        if self.aggregate.worst:
            return _figure(gains.min())
        return _figure((self.aggregate.weights * gains[self.counted]).sum())

    @property
    def least_best_gain(self) -> float:
        """What no layout's least gain can pass. A bound on the efficiency says no more of it."""
        return float(self.units.min()) * (1 + self.problem.solver.tolerance)

    def efficiencies(self, losses: Floats) -> Floats:
        """Return the share of its own optimum that each scenario reaches, (scenarios,)."""
        above = np.maximum(losses - self.bests, 0) / np.where(self.units > 0, self.units, np.inf)
        plain = np.exp(-above) if self.problem.criterion_kind.logarithmic else 1 / (1 + above)
        return np.where(self.informed, np.maximum(1 - above, 0), plain)

    def efficiency(self, losses: Floats) -> float:
        """Return the least efficiency. Under "mean", a scenario of probability 0 is left out."""
        return float(self.efficiencies(losses)[self.counted].min())

    def table(self, losses: Floats) -> list[dict[str, Any]]:
        """Return `Solution.scenarios` for all scenarios' `losses`."""
        binds, terms = np.zeros(len(losses), bool), self.aggregate.terms(losses[self.counted])
        if self.aggregate.worst:
            near = BINDS * self.aggregate.weights * np.abs(self.units[self.counted])
            binds[self.counted] = terms >= terms.max() - near
        columns = {
            "probability": self.probabilities,
            "objective": self.offsets + losses,
            "best_objective": self.offsets + self.bests,
            "gain": self._gains(losses),
            "best_gain": self._gains(self.bests),
            "efficiency": self.efficiencies(losses),
        }
        return [
            {
                "values": dict(scenario.values),
                **{name: _figure(column[number]) for name, column in columns.items()},
                "binds": bool(binds[number]),
            }
            for number, scenario in enumerate(self.problem.scenarios)
        ]

    def _gains(self, losses: Floats) -> Floats:
        return np.maximum(self.starts - losses, 0)


def _figure(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
