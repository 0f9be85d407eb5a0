"""The statement of a problem: a model, its noise and prior, a budget, a goal and constraints."""

from paroed.criteria import CRITERIA
from paroed.problem.parts import (
    METHODS,
    PRIOR_KERNELS,
    ROBUST,
    ROUNDINGS,
    Covariance,
    Goal,
    NoiseKernel,
    Precision,
    PriorKernel,
    Region,
    Scenario,
    SensorType,
    SiteCovariance,
    Solver,
)
from paroed.problem.whole import Problem

__all__ = [
    "CRITERIA",
    "METHODS",
    "PRIOR_KERNELS",
    "ROBUST",
    "ROUNDINGS",
    "Covariance",
    "Goal",
    "NoiseKernel",
    "Precision",
    "PriorKernel",
    "Problem",
    "Region",
    "Scenario",
    "SensorType",
    "SiteCovariance",
    "Solver",
]
