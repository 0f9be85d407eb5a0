"""Certified sensor placement for linear Bayesian inverse problems."""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

_collecting = gc.isenabled()
gc.disable()  # Garbage collection finds nothing during imports, and takes a tenth of their time.
try:
    from paroed import _release1
    from paroed.criteria import CriterionKind, register_criterion
    from paroed.engine.evaluation import evaluate
    from paroed.engine.posterior import simulate
    from paroed.engine.score import Score
    from paroed.errors import InputError, ParoedError
    from paroed.geometry import Grid, Points, Polygons
    from paroed.labelled import Labelled, Readings
    from paroed.models import Chebyshev, Function, Kernel, Kriging, Lidar, Matrix, Snapshots
    from paroed.models.base import Model
    from paroed.models.kinds import ModelKind, register_model
    from paroed.models.operator import Operator
    from paroed.models.survey import Survey
    from paroed.problem import (
        Covariance,
        Goal,
        NoiseKernel,
        Precision,
        PriorKernel,
        Problem,
        Region,
        Scenario,
        SensorType,
        SiteCovariance,
        Solver,
    )
    from paroed.readers.objects import read
    from paroed.record import FileRecord, Finding
    from paroed.solution import (
        Approximation,
        Checkpoint,
        Design,
        Errors,
        Evaluation,
        Progress,
        Relaxed,
        Seconds,
        Worth,
    )
    from paroed.solve import Posterior, Result, infer, load_result, solve
    from paroed.values import Key
finally:
    if _collecting:
        gc.enable()

if TYPE_CHECKING:
    from paroed.problem_file.document import load_problem
    from paroed.sweep import Point, Sweep, load_sweep, run_points, run_sweep

__version__ = "0.3.0"

__all__ = [
    "Approximation",
    "Chebyshev",
    "Checkpoint",
    "Covariance",
    "CriterionKind",
    "Design",
    "Errors",
    "Evaluation",
    "FileRecord",
    "Finding",
    "Function",
    "Goal",
    "Grid",
    "InputError",
    "Kernel",
    "Key",
    "Kriging",
    "Labelled",
    "Lidar",
    "Matrix",
    "Model",
    "ModelKind",
    "NoiseKernel",
    "Operator",
    "ParoedError",
    "Point",
    "Points",
    "Polygons",
    "Posterior",
    "Precision",
    "PriorKernel",
    "Problem",
    "Progress",
    "Readings",
    "Region",
    "Relaxed",
    "Result",
    "Scenario",
    "Score",
    "Seconds",
    "SensorType",
    "SiteCovariance",
    "Snapshots",
    "Solver",
    "Survey",
    "Sweep",
    "Worth",
    "evaluate",
    "infer",
    "load_problem",
    "load_result",
    "load_sweep",
    "read",
    "register_criterion",
    "register_model",
    "run_points",
    "run_sweep",
    "simulate",
    "solve",
]

_release1.install()  # Keep the module paths and names of release 1 working.

# These names are imported on first use, because every rank pays for the time of start-up.
_LAZY = {
    "Point": "paroed.sweep",
    "Sweep": "paroed.sweep",
    "load_problem": "paroed.problem_file.document",
    "load_sweep": "paroed.sweep",
    "run_points": "paroed.sweep",
    "run_sweep": "paroed.sweep",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'paroed' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)
