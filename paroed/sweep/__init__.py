"""Many solves that differ in a few keys: their points, their store, and back ends that run them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from paroed.sweep.api import run_points, run_sweep
    from paroed.sweep.store import Point, Sweep, is_sweep, read_sweep
    from paroed.sweep.table import load_sweep

__all__ = ["Point", "Sweep", "is_sweep", "load_sweep", "read_sweep", "run_points", "run_sweep"]


def __getattr__(name: str) -> Any:
    # A single solve uses this package for its checkpoints, and should not pay for the rest.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = {"run_points": "api", "run_sweep": "api", "load_sweep": "table"}.get(name, "store")
    return getattr(import_module(f"{__name__}.{home}"), name)
