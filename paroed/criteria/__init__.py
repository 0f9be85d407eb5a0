"""Design criteria: a `CriterionKind` for each name, and the `Criterion` that it builds on rows."""

from paroed.criteria.base import Criterion, Derivatives
from paroed.criteria.determinant import Determinant
from paroed.criteria.eigenvalue import Eigenvalue
from paroed.criteria.kind import CriterionKind, GoalOnCovariances, GoalOnRows
from paroed.criteria.registry import CRITERIA, criterion_kind, register_criterion
from paroed.criteria.trace import Trace

__all__ = [
    "CRITERIA",
    "Criterion",
    "CriterionKind",
    "Derivatives",
    "Determinant",
    "Eigenvalue",
    "GoalOnCovariances",
    "GoalOnRows",
    "Trace",
    "criterion_kind",
    "register_criterion",
]
