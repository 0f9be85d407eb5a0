"""Computes a problem's scenarios and derivatives before the solve, and caches them on disk."""
