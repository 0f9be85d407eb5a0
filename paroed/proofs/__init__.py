"""Bounds on all layouts, and branch and bound."""
