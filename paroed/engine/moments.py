"""The interface through which posteriors are computed, whatever form the model has."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from paroed.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Moments:
    """The posterior at a group of times that have the same readings missing.

    Attributes:
        means: The posterior mean, (times, requested unknowns).
        variance: The pointwise variance, (requested unknowns,). It is the same at all these times.
        deviations: A function of a count and a seed that draws posterior samples less their mean,
            (count, local unknowns).
    """

    means: Floats
    variance: Floats
    deviations: Callable[[int, int], Floats]


class Observed(ABC):
    """A model of a field of `size` unknowns, read at `sites` with `depth` readings each.

    Every method is collective. An argument `numbers` lists unknowns of this rank, in ascending
    order.
    """

    sites: Ints
    depth: int
    size: int
    warnings: list[str]

    @abstractmethod
    def moments(self, values: Floats | None, read: Bools, numbers: Ints) -> Moments:
        """Condition on the columns of `values`, (times, sites·depth), that the mask `read` marks.

        If `values` is None, there is one time, at which each reading equals its prior mean.
        """

    @abstractmethod
    def prior_variance(self, numbers: Ints) -> Floats | None:
        """Return the variance before any readings; None if some of the field has no prior."""

    @abstractmethod
    def readings(self, truth: Floats) -> Floats:
        """Return what the sites read of a whole field, without noise, (sites, depth)."""

    @abstractmethod
    def coloured(self, white: Floats) -> Floats:
        """Turn standard normals, (sites, depth), into the sites' noise."""
