"""Many solves that differ in a few keys: their points, their store, and back ends that run them."""

from paroed.sweep.from_python import run_points, run_sweep
from paroed.sweep.store import Point, Sweep, is_sweep, read_sweep
from paroed.sweep.table import load_sweep

__all__ = ["Point", "Sweep", "is_sweep", "load_sweep", "read_sweep", "run_points", "run_sweep"]
