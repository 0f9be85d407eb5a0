"""Low-rank factors: the view of a model that criteria, solvers and rounding work with."""

from paroed.arrays import Generated
from paroed.factors.base import Factor
from paroed.factors.chebyshev import ChebyshevFactor
from paroed.factors.rows import RowFactor
from paroed.factors.scaled import ScaledFactor

__all__ = ["ChebyshevFactor", "Factor", "Generated", "RowFactor", "ScaledFactor"]
