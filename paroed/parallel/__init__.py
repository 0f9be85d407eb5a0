"""The distribution of data over MPI ranks, and their communication. Only this imports mpi4py."""

from paroed.parallel.team import Team

__all__ = ["Team"]
