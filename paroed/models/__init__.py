"""Models of what a site measures. Each yields a low-rank form of F."""

from paroed.models.base import Chebyshev
from paroed.models.function import Function
from paroed.models.kernel import Kernel
from paroed.models.kriging import Kriging
from paroed.models.lidar import Lidar
from paroed.models.matrix import Matrix
from paroed.models.snapshots import Snapshots

__all__ = ["Chebyshev", "Function", "Kernel", "Kriging", "Lidar", "Matrix", "Snapshots"]
