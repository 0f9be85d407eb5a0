"""A model whose sensors read a random field at their sites."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from paroed import checks
from paroed.errors import InputError, RankTooHigh
from paroed.geometry import Geometry, as_geometry
from paroed.models.base import Accuracy, LowRank, site_labels
from paroed.parallel import Team

TRENDS = ("constant", "linear")


@dataclass(frozen=True, eq=False)
class Kriging:
    """Sensors that read the field at their site, under the problem's `prior`.

    The prior is a `PriorKernel`, or the `Covariance` or `Precision` of the field at the sites.

    Attributes:
        sites: Where sensors may go. A prior given as a matrix needs none.
        field: Where the field is judged and inferred; by default, at the sites. Any other place
            needs a `PriorKernel`.
        trend: "constant" or "linear" for a mean that is unknown, as in ordinary and universal
            kriging. By default the mean is known.
        history: Past measurements, (times, sites), with NaN for gaps and for sites that have
            none. A DataFrame may hold only some of the sites, by name. The kernel's variance and
            length, and the noise, are fitted to them where they are None.
        labels: The user's own columns, each with one value a site.
        count: The number of sites, where only the prior's matrix tells it. `Problem` sets it.
        name: What error messages call the history.
    """

    sites: Geometry | None = None
    field: Geometry | None = None
    trend: str | None = None
    history: Any = None
    labels: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    count: int | None = None
    name: str = "history"

    def __post_init__(self) -> None:
        if self.trend is not None:
            checks.one_of("prior.trend", self.trend, TRENDS)
        if self.sites is None:
            for key, used in (
                ("`field`", self.field is not None),
                ('prior.trend = "linear"', self.trend == "linear"),
                (self.name, self.history is not None),
            ):
                if used:
                    raise InputError(f"{key} needs the sites' coordinates; give them as `sites`")
            if self.count is not None:
                object.__setattr__(self, "labels", site_labels(None, self.labels, self.count))
            return
        sites = as_geometry("sites", self.sites)
        own = self.field is None or self.field is self.sites
        field = sites if own else as_geometry("field", self.field)
        if field.dimension != sites.dimension:
            raise InputError(
                f"kriging needs sites and field of one dimension, not {sites.dimension} "
                f"and {field.dimension}"
            )
        if bool(field.geographic) != bool(sites.geographic):
            raise InputError(
                "the coordinates of sites and field must both be geographic, or neither"
            )
        object.__setattr__(self, "sites", sites)
        object.__setattr__(self, "field", sites if field == sites else field)
        object.__setattr__(self, "labels", site_labels(sites, self.labels, sites.count))
        if self.history is not None:
            object.__setattr__(self, "history", self._history(sites.count))

    @property
    def site_count(self) -> int:
        """The number of candidate sites; 0 until a prior's matrix has told it."""
        return (self.count or 0) if self.sites is None else self.sites.count

    @property
    def unknowns(self) -> int:
        """The size of the field."""
        return self.site_count if self.field is None else self.field.count

    def under(self, prior: Any) -> Self:
        """Refuse a `prior` that does not suit the model; return the model with its size known."""
        if hasattr(prior, "length"):
            if self.sites is None:
                raise InputError("prior.kernel needs the sites' coordinates; give them as `sites`")
            return self
        if not hasattr(prior, "matrix"):
            raise InputError(
                "kriging needs a prior that ties the sites together: "
                "prior.kernel, prior.covariance or prior.precision"
            )
        key = f"prior.{type(prior).__name__.lower()}"
        if self.history is not None:
            raise InputError(f"{self.name} is there to fit prior.kernel, and cannot go with {key}")
        if self.field is not self.sites:
            raise InputError(
                f"{key} describes the sites alone; a separate field needs prior.kernel"
            )
        shape = checks.array(key, prior.matrix, [2]).shape
        count = shape[0] if self.sites is None else self.sites.count
        if tuple(shape) != (count, count):
            raise InputError(f"{key} has shape {shape}, but must be ({count}, {count})")
        return self if count == self.site_count else dataclasses.replace(self, count=count)

    def low_rank(self, team: Team, accuracy: Accuracy) -> LowRank:
        """Refuse: F is the identity, and the model is worked with through its covariances."""
        raise RankTooHigh("a kriging model has no factor of low rank")

    def _history(self, count: int) -> Any:
        history = checks.array(self.name, self.history, [2])
        if history.shape[1] != count:
            raise InputError(
                f"{self.name} has {history.shape[1]} columns, but there are {count} sites; name "
                "its columns and the sites, or give a column of NaN for a site with no history"
            )
        return history
