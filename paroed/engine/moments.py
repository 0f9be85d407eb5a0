"""What a posterior is computed from, whatever form the model has."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from paroed.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Moments:
    """The posterior for some times at which the same readings were made.

    Attributes:
        means: (times, some unknowns).
        variance: (some unknowns,).
        deviations: From a count and a seed to fields of mean 0, (count, local unknowns).
    """

    means: Floats
    variance: Floats
    deviations: Callable[[int, int], Floats]


class Observed(ABC):
    """The `sites` that were read, `depth` readings each, of a field of `size` unknowns.

    Every method is collective. `numbers` are unknowns of this rank's share, ascending.
    """

    sites: Ints
    depth: int
    size: int
    warnings: list[str]

    @abstractmethod
    def moments(self, values: Floats | None, read: Bools, numbers: Ints) -> Moments:
        """Condition on those of `values`, (times, sites·depth), that `read` marks.

        With no values, the sites read what the prior expects, at one time.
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
