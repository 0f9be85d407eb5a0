"""Layout and exchange across ranks. The only package that imports mpi4py."""

from paroed.parallel.team import Team

__all__ = ["Team"]
