"""The interface of a prior, and the multiple of the identity."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from paroed.arrays import Bools, Floats, Ints, normal_rows
from paroed.models.base import LowRank
from paroed.parallel import Team


@dataclass(frozen=True)
class PriorSubspace:
    """The field as u = mean + U·ξ + rest, where ξ is white and no site sees the rest.

    Attributes:
        whiten: From ξ to the coordinates of u in the model's basis, (width, size).
        readout: The transposed inverse of that, (width, size). It is needed only with a rest.
        lift: From numbers of this rank's unknowns to their rows of U, (some, size).
        complete: Whether there is no rest.
        lengths: The norms of U's columns, (size,), where they are orthogonal.
        flat: Which entries of ξ have no prior, (size,), if any. Their columns of U are orthonormal.
    """

    whiten: Floats
    readout: Floats
    lift: Callable[[Ints], Floats]
    complete: bool
    lengths: Floats | None = None
    flat: Bools | None = None


class Prior(ABC):
    """A covariance C of the field. Columns are split across ranks like the unknowns.

    Attributes:
        largest: An upper estimate of C's largest eigenvalue; infinite if anything has no prior.
        flat: This rank's unknowns that have no prior, where others have one.
    """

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
            np.ones(len(lengths), bool) if self.largest == math.inf else None,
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


def reach(image: Floats, norms: Floats) -> tuple[Floats, Floats, Floats]:
    """Split a prior's square root, as the model's basis sees it, (any, width), of any rank.

    Returns orthonormal axes for ξ, (any, size), and a subspace's `whiten` and `readout`. The
    rank is judged against `norms`, the size of each column if nothing had cancelled in it.
    """
    norms = np.where(norms > 0, norms, 1.0)
    axes, sizes, turn = np.linalg.svd(image / norms, full_matrices=False)
    size = max(int(np.count_nonzero(sizes > 1e-14)), 1)
    sizes, turn = sizes[:size], turn[:size].T
    inverse = np.divide(1, sizes, where=sizes > 0, out=np.zeros(size))
    return axes[:, :size], turn * sizes * norms[:, None], turn * inverse / norms[:, None]
