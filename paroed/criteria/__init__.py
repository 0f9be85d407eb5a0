"""Design criteria, as functions of the small information matrix."""

from paroed.criteria.base import Criterion, Derivatives
from paroed.criteria.determinant import Determinant
from paroed.criteria.eigenvalue import Eigenvalue
from paroed.criteria.trace import Trace

__all__ = ["Criterion", "Derivatives", "Determinant", "Eigenvalue", "Trace"]
