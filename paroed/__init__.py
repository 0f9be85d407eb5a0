"""Certified sensor placement for linear Bayesian inverse problems."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from paroed.errors import InputError, ParoedError
from paroed.geometry import Grid, Points
from paroed.models import Chebyshev, Kernel, Lidar, Matrix, Snapshots
from paroed.posterior import Posterior, infer, simulate
from paroed.problem import Covariance, Goal, Precision, PriorKernel, Problem, Region, Solver
from paroed.result import Checkpoint, Evaluation, Progress, Result
from paroed.solve import evaluate, solve

if TYPE_CHECKING:
    from paroed.files.problem_file import load_problem
    from paroed.files.result_folder import load_result
    from paroed.sweep import load_sweep, run_sweep

__version__ = "0.1.0"

__all__ = [
    "Chebyshev",
    "Checkpoint",
    "Covariance",
    "Evaluation",
    "Goal",
    "Grid",
    "InputError",
    "Kernel",
    "Lidar",
    "Matrix",
    "ParoedError",
    "Points",
    "Posterior",
    "Precision",
    "PriorKernel",
    "Problem",
    "Progress",
    "Region",
    "Result",
    "Snapshots",
    "Solver",
    "evaluate",
    "infer",
    "load_problem",
    "load_result",
    "load_sweep",
    "run_points",
    "run_sweep",
    "simulate",
    "solve",
]

_LAZY = {  # every rank pays for start-up, so the outer layers load on first use
    "load_problem": "paroed.files.problem_file",
    "load_result": "paroed.files.result_folder",
    "load_sweep": "paroed.sweep",
    "run_points": "paroed.sweep",
    "run_sweep": "paroed.sweep",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'paroed' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
