"""The objective of the search for few sensors, with one covariance for each scenario."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from paroed.arrays import Floats, Ints
from paroed.criteria import CriterionKind
from paroed.criteria.gains import GainAlgebra
from paroed.formulation.covariances.base import ReadingCovariance

TIE = 1e-9
"""Losses that differ by less than this share of the scale count as equal."""


@dataclass(frozen=True)
class Objective:
    """The sum, or with `worst` the largest, of weight·φ + offset over the scenarios' objectives φ.

    A loss is that value minus `constant`, which is kept apart so that small gains stay accurate.

    Attributes:
        held: The sites that the covariances are conditioned on, which no layout lists.
        round_off: The error in the gain of one reading that this conditioning may have caused.
        setup_cost: The operations that the conditioning takes before the first pass over all sites.
    """

    covariances: Sequence[ReadingCovariance]
    weights: Floats
    offsets: Floats
    worst: bool = False
    held: Ints = field(default_factory=lambda: np.zeros(0, int))
    round_off: float = 0.0
    setup_cost: float = 0.0

    @classmethod
    def of(cls, covariance: ReadingCovariance) -> "Objective":
        """Return the objective of a single problem."""
        return cls([covariance], np.ones(1), np.zeros(1))

    @property
    def kind(self) -> CriterionKind:
        """The criterion."""
        return self.covariances[0].kind

    @property
    def algebra(self) -> GainAlgebra:
        """The update formulas for the criterion's gain."""
        return self.covariances[0].algebra

    @cached_property
    def depth(self) -> int:
        """The number of readings at a site."""
        return self.covariances[0].depth

    @cached_property
    def proper(self) -> bool:
        """Whether the matrices hold the true prior."""
        return all(one.proper for one in self.covariances)

    @cached_property
    def starts(self) -> Floats:
        """Each scenario's term with no sensors, (scenarios,)."""
        return np.asarray(self.weights * [one.start for one in self.covariances] + self.offsets)

    @cached_property
    def constant(self) -> float:
        """The objective's value with no sensors."""
        return float(self.combined(self.starts))

    def combined(self, terms: Floats) -> Floats:
        """Add up, or take the worst of, the scenarios' `terms`, (scenarios, ...)."""
        return np.asarray(terms.max(axis=0) if self.worst else terms.sum(axis=0))

    def terms(self, gains: Floats) -> Floats:
        """Return each scenario's part of the loss, given its `gains`, (scenarios, ...)."""
        shape = (-1,) + (1,) * (gains.ndim - 1)
        terms = -self.weights.reshape(shape) * gains
        return terms + (self.starts - self.constant).reshape(shape) if self.worst else terms

    def loss(self, gains: Floats) -> Floats:
        """Return the loss of layouts with these `gains`, (scenarios, ...)."""
        return -self.weights[0] * gains[0] if len(gains) == 1 else self.combined(self.terms(gains))

    def assess(self, sites: Ints) -> "Assessment":
        """Evaluate a layout under the true models. Collective."""
        found = [one.evaluate(np.sort(sites)) for one in self.covariances]
        objectives = np.array([one.objective for one in found])
        value = float(self.combined(self.weights * objectives + self.offsets))
        gains = np.array([one.gain or 0.0 for one in found])
        if self.kind.logarithmic:
            scale = np.where([one.gain is None for one in found], len(sites), gains)
            scale = scale.clip(None, len(sites) * self.depth)
        else:
            scale = np.where([one.gain is None for one in found], np.inf, gains)
            scale = np.minimum(scale, np.abs(objectives))
        # Compare the smaller of the gain and the objective, to avoid cancellation.
        by_gain = self.proper and (self.kind.logarithmic or bool((gains <= objectives).all()))
        loss = float(self.loss(gains)) if by_gain else value - self.constant
        tie = TIE * float((self.weights * scale).mean() if self.worst else self.weights @ scale)
        return Assessment(np.sort(sites), loss, value, tie if np.isfinite(tie) else 0.0, by_gain)


@dataclass(frozen=True)
class Assessment:
    """The evaluation of a layout under the true models.

    Attributes:
        sites: The layout's global site numbers, in ascending order.
        loss: The value minus `Objective.constant`.
        value: The objective's value.
        tie: The margin by which another layout must be better in order to count as better.
        by_gain: Whether `loss` was computed from the gains, and so is more accurate than `value`.
    """

    sites: Ints
    loss: float
    value: float
    tie: float
    by_gain: bool

    def beats(self, other: "Assessment") -> bool:
        """Tell whether this is better than `other`. Of two that tie, the lower sites win."""
        if not np.isfinite([self.value, other.value]).all():
            return self.value < other.value
        lead = other.loss - self.loss if self.by_gain else other.value - self.value
        if abs(lead) > max(self.tie, other.tie):
            return lead > 0
        return [*self.sites.tolist(), np.inf] < [*other.sites.tolist(), np.inf]
