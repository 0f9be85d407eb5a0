"""The types that the public functions and classes accept, for annotations."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

from numpy.typing import ArrayLike

from paroed.labelled import Labelled
from paroed.parallel import Team

if TYPE_CHECKING:
    from pandas import DataFrame, Series
    from xarray import DataArray, Dataset

    from paroed.labelled import Readings


class Communicator(Protocol):
    """An mpi4py communicator, described here so that mpi4py need not be installed."""

    def Get_rank(self) -> int:
        """Return the rank of this process."""

    def Get_size(self) -> int:
        """Return the number of ranks."""


Comm: TypeAlias = Communicator | Team | None
"""An mpi4py communicator, the `team` of a result, or None for this process alone."""

Rounding: TypeAlias = Literal["exchange", "sum-up", "none"]
"""How relaxed weights become a layout."""

Robust: TypeAlias = Literal["mean", "worst", "efficiency"]
"""How the gains of several scenarios are combined."""

Method: TypeAlias = Literal["newton", "sqp"]
"""The algorithm that solves the relaxed problem."""

DataLike: TypeAlias = (
    "ArrayLike | DataFrame | Series | DataArray | Dataset | Labelled | PathLike[str]"
)
"""An array, a pandas or xarray object, what `read` returns, or the path of a data file."""

SitesLike: TypeAlias = "DataLike | Sequence[int | str] | Mapping[Any, str]"
"""Sites by number (from 0) or by name. A mapping also gives the type of sensor at each."""

ReadingsLike: TypeAlias = "DataLike | Readings | Mapping[Any, ArrayLike]"
"""Measured values. A mapping leads from each site to its readings."""

TypeNames: TypeAlias = "Sequence[str] | Mapping[Any, str]"
"""The name of the type of sensor at each site, in the order of the sites or by site."""

# A field of one of the types below is converted when the problem is built. A dataclass has one
# annotation for both the argument and the attribute, so these are left open to the type checker.

MatrixLike: TypeAlias = Any
"""A dense array, a DataFrame or DataArray, a SciPy sparse matrix or a `LinearOperator`."""

VectorLike: TypeAlias = Any
"""One value for each site or unknown: an array or list, or a Series, DataArray or dict."""

AreaLike: TypeAlias = Any
"""`Polygons`, a list of corners, GeoJSON, or an object with a `__geo_interface__`."""

SitesOrPoints: TypeAlias = Any
"""Sites by number or by name, or positions as `Points`, a DataFrame or (points, dimension)."""
