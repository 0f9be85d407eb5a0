"""Combine the objectives of a problem's scenarios into one robust objective."""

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
"""The relative tolerance within which a scenario ties for the worst, and so is said to bind."""


def scenario_problems(problem: Problem) -> list[Problem]:
    """Return each scenario of `problem` as a problem without scenarios."""
    return [problem.under(scenario) for scenario in problem.scenarios]


def scenario_name(number: int, values: Mapping[str, Any]) -> str:
    """Name a scenario in one line, by its `number` from 0 and the `values` that it sets."""
    shown = (f"{key} = {json.dumps(v, default=str):.80}" for key, v in values.items())
    return f"scenario {number}" + (f" ({', '.join(shown)})" if values else "")


@contextmanager
def name_scenario_in_errors(
    number: int, values: Mapping[str, Any], source: str = ""
) -> Iterator[None]:
    """Add the scenario's name to the message of any `InputError` that the block raises."""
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
            more = f", and likewise in {len(others):,} more" if others else ""
            text = f"in {scenario_name(number, problem.scenarios[number].values)}{more}: {text}"
        merged.append(text)
    return merged


@dataclass(frozen=True)
class Reference:
    """The values against which a layout's gain and efficiency in one scenario are measured.

    Attributes:
        offset: The constant in the scenario's objective, which is `offset` + a loss.
        start: The loss with no new sensors; None if it is infinite, as it is without a prior.
        best: The loss at the scenario's own optimum; NaN if that is not needed.
        size: The number of quantities in the criterion, which scales a log-determinant.
    """

    offset: float
    start: float | None
    best: float
    size: int = 1


class Ensemble:
    """The robust objective that `problem.robust` defines, from each scenario's `Reference`.

    The objective is `offset` + `aggregate` of the losses of the `counted` scenarios. For "mean" it
    is the mean objective. For "worst" and "efficiency" it is the least gain or the least
    efficiency, expressed on the scale of the hardest scenario's objective. So with a single
    scenario it equals that scenario's objective.

    Attributes:
        counted: The numbers of the scenarios that can change the objective.
        informed: Which scenarios have a finite loss with no new sensors, (scenarios,).
        units: The rise in each scenario's loss per unit of efficiency lost, at its optimum.
    """

    def __init__(self, problem: Problem, references: Sequence[Reference]) -> None:
        self.problem, self.probabilities = problem, problem.probabilities
        self.offsets, self.starts, self.bests, self.sizes = np.array(
            [(one.offset, one.start, one.best, one.size) for one in references], float
        ).T
        self.informed = ~np.isnan(self.starts)
        without_prior = (
            self.sizes if problem.criterion_kind.logarithmic else self.offsets + self.bests
        )
        self.units = np.where(self.informed, np.maximum(self.starts - self.bests, 0), without_prior)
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
        # With no budget beside the existing sensors, all gains are 0 but for round-off.
        round_off = 1e-12 * np.abs(self.offsets + self.starts).max() * bool(problem.existing_count)
        uneven = self.units.min() == 0 and self.units.max() > round_off
        if problem.robust == "worst" and self.informed.all() and uneven:
            number = int(self.units.argmin())
            raise InputError(
                f'with design.robust = "worst" every layout ties, since no site gains anything in '
                f"{scenario_name(number, problem.scenarios[number].values)}; leave it out, or use "
                '"efficiency"'
            )
        # Each term is weight · (loss − anchor) + the hardest scenario's anchor.
        self.counted = np.arange(len(references))
        weights = np.ones(len(references))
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
        """Return the ensemble whose objective is the largest ratio of an objective to its limit.

        `limits` is (scenarios,). An ensemble for the mean is returned unchanged.
        """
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
            return _float_or_none(gains.min())
        return _float_or_none((self.aggregate.weights * gains[self.counted]).sum())

    @property
    def least_best_gain(self) -> float:
        """An upper bound on any layout's least gain: the least of the scenarios' best gains."""
        return float(self.units.min()) * (1 + self.problem.solver.tolerance)

    def efficiencies(self, losses: Floats) -> Floats:
        """Return the share of its own optimum that each scenario reaches, (scenarios,)."""
        above = np.maximum(losses - self.bests, 0) / np.where(self.units > 0, self.units, np.inf)
        without_prior = (
            np.exp(-above) if self.problem.criterion_kind.logarithmic else 1 / (1 + above)
        )
        return np.where(self.informed, np.maximum(1 - above, 0), without_prior)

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
                **{name: _float_or_none(column[number]) for name, column in columns.items()},
                "binds": bool(binds[number]),
            }
            for number, scenario in enumerate(self.problem.scenarios)
        ]

    def _gains(self, losses: Floats) -> Floats:
        return np.maximum(self.starts - losses, 0)


def _float_or_none(value: float) -> float | None:
    return None if np.isnan(value) else float(value)
