"""Lazy access to the compiled loops, so that only processes that use them import Numba."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from paroed.formulation.moves import kernels
else:

    class _Kernels:
        def __getattr__(self, name):
            found = getattr(import_module("paroed.formulation.moves.kernels"), name)
            setattr(self, name, found)
            return found

    kernels = _Kernels()

__all__ = ["kernels"]
