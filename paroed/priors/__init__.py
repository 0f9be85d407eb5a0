"""The interface to priors that releases 1 and 2 exported, on top of `paroed.operators`.

The package itself uses `paroed.processes.prior`.
"""

from abc import ABC, abstractmethod

import numpy as np

from paroed.arrays import Floats, Ints, normal_rows
from paroed.models.base import LowRank
from paroed.operators import diagonal
from paroed.operators.base import CovarianceOperator
from paroed.operators.subspace import PriorSubspace
from paroed.parallel import Team
from paroed.problem import Problem
from paroed.processes.prior import match_size, prior_covariance, prior_subspace

__all__ = ["Isotropic", "Prior", "PriorSubspace", "prior_of"]


class Prior(ABC):
    """A covariance C of the field, with vectors as columns. See `CovarianceOperator`."""

    team: Team
    largest: float
    flat: Ints = np.zeros(0, int)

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
        """Return log det C over the directions where C is not 0; None if it is out of reach."""

    @abstractmethod
    def draw(self, unknowns: range, count: int, seed: int) -> Floats:
        """Return `count` samples of mean 0 at this rank's `unknowns`, (len(unknowns), count)."""


class Isotropic(Prior):
    """One variance in every direction, on any number of unknowns."""

    def __init__(self, team: Team, variance: float) -> None:
        self.team, self.largest = team, variance

    def subspace(self, model: LowRank) -> PriorSubspace:
        """See `Prior.subspace`."""
        return prior_subspace(
            diagonal.ScaledIdentity(self.team, model.unknowns, self.largest), model
        )

    def variance(self, numbers: Ints) -> Floats:
        """See `Prior.variance`."""
        return np.full(len(numbers), self.largest)

    def times(self, columns: Floats) -> Floats:
        """See `Prior.times`."""
        return columns * self.largest

    def log_determinant(self, model: LowRank) -> float | None:
        """See `Prior.log_determinant`."""
        return self.subspace(model).log_determinant()

    def draw(self, unknowns: range, count: int, seed: int) -> Floats:
        """See `Prior.draw`."""
        return normal_rows(unknowns, count, seed) * np.sqrt(self.largest)


class _OperatorPrior(Prior):
    """Adapts a `CovarianceOperator`, whose vectors are rows, to the `Prior` interface."""

    def __init__(self, problem: Problem, operator: CovarianceOperator) -> None:
        self.problem, self.operator = problem, operator
        self.team, self.largest, self.flat = operator.team, operator.largest, operator.flat

    def subspace(self, model: LowRank) -> PriorSubspace:
        return prior_subspace(match_size(self.problem, self.operator, model.unknowns), model)

    def variance(self, numbers: Ints) -> Floats:
        return self.operator.variance(numbers)

    def times(self, columns: Floats) -> Floats:
        return self.operator.times(columns.T).T

    def log_determinant(self, model: LowRank) -> float | None:
        return self.subspace(model).log_determinant()

    def draw(self, unknowns: range, count: int, seed: int) -> Floats:
        return self.operator.draw(count, seed).T[
            np.array(unknowns, int) - self.operator.share.start
        ]


def prior_of(problem: Problem, team: Team) -> Prior:
    """Return the prior that `problem` asks for."""
    operator = prior_covariance(problem, team)
    if isinstance(operator, diagonal.ScaledIdentity):
        return Isotropic(team, operator.largest)
    return _OperatorPrior(problem, operator)
