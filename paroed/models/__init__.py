"""Models of what a sensor at each site measures. `Model`, in `base.py`, is their interface."""

from paroed.models.base import Chebyshev, Model
from paroed.models.function import Function
from paroed.models.kernel import Kernel
from paroed.models.kinds import ModelKind, register_model
from paroed.models.kriging import Kriging
from paroed.models.lidar import Lidar
from paroed.models.matrix import Matrix
from paroed.models.operator import Operator
from paroed.models.snapshots import Snapshots

__all__ = [
    "Chebyshev",
    "Function",
    "Kernel",
    "Kriging",
    "Lidar",
    "Matrix",
    "Model",
    "ModelKind",
    "Operator",
    "Snapshots",
    "register_model",
]
