"""The decorator that compiles inner loops with Numba.

Numba is slow to import, so modules that use this one should be imported only when needed.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., object])

# Sums may be reordered so that loops use vector instructions. Infinities keep their meaning.
_OPTIONS = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy", "nogil": True}


def compiled(function: F) -> F:
    """Compile `function` on its first call, and keep the machine code on disk if possible."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))  # type: ignore[call-overload]
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return cast(F, numba.njit(**_OPTIONS)(function))  # type: ignore[call-overload]
