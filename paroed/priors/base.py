"""The interface of a prior, and the multiple of the identity."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from paroed.arrays import Floats, Ints, normal_rows
from paroed.models.base import LowRank
from paroed.parallel import Team


@dataclass(frozen=True)
class PriorSubspace:
    """The field as u = mean + U·ξ + rest, where ξ is white and no site sees the rest.

    Attributes:
        whiten: From ξ to the coordinates of u in the model's basis, (width, size).
        readout: The transposed inverse of that, (width, size).
        lift: From numbers of this rank's unknowns to their rows of U, (some, size).
        complete: Whether there is no rest.
        lengths: The norms of U's columns, (size,), where they are orthogonal.
    """

    whiten: Floats
    readout: Floats
    lift: Callable[[Ints], Floats]
    complete: bool
    lengths: Floats | None = None


class Prior(ABC):
    """A covariance C of the field. Columns are split across ranks like the unknowns.

    Attributes:
        largest: An upper estimate of C's largest eigenvalue; infinite with no prior.
    """

    team: Team
    largest: float

    @abstractmethod
    def subspace(self, model: LowRank) -> PriorSubspace:
        """Split the field into what `model` observes and the rest."""

    @abstractmethod
    def variance(self, numbers: Ints) -> Floats:
        """Return C's diagonal at the numbered unknowns."""

    @abstractmethod
    def times(self, columns: Floats) -> Floats:
        """Return this rank's rows of C·X, given its rows of X."""

    @abstractmethod
    def log_determinant(self, model: LowRank) -> float | None:
        """Return log det C, or None where it cannot be computed."""

    @abstractmethod
    def draw(self, unknowns: range, count: int, seed: int) -> Floats:
        """Return `count` samples of mean 0 at this rank's `unknowns`, (len(unknowns), count)."""


class Isotropic(Prior):
    """One variance in every direction, infinite for no prior; or else the model's own prior."""

    def __init__(self, team: Team, variance: float) -> None:
        self.team, self.largest = team, variance

    def subspace(self, model: LowRank) -> PriorSubspace:
        """See `Prior.subspace`."""
        lengths, complete = self._deviations(model), model.factor.rank == model.unknowns
        return PriorSubspace(
            np.diag(lengths),
            np.diag(1 / lengths),
            lambda numbers: model.basis(numbers) * lengths,
            complete or model.prior is not None,
            lengths,
        )

    def variance(self, numbers: Ints) -> Floats:
        """See `Prior.variance`."""
        return np.full(len(numbers), self.largest)

    def times(self, columns: Floats) -> Floats:
        """See `Prior.times`."""
        return columns * self.largest

    def log_determinant(self, model: LowRank) -> float:
        """See `Prior.log_determinant`. A model's own prior counts only where it is not zero."""
        if model.prior is not None or self.largest == math.inf:
            return 2 * float(np.log(self._deviations(model)).sum())
        return model.unknowns * math.log(self.largest)

    def draw(self, unknowns: range, count: int, seed: int) -> Floats:
        """See `Prior.draw`."""
        return normal_rows(unknowns, count, seed) * math.sqrt(self.largest)

    def _deviations(self, model: LowRank) -> Floats:
        if model.prior is not None:
            return model.prior[0]
        return np.full(model.factor.rank, 1.0 if self.largest == math.inf else self.largest**0.5)
