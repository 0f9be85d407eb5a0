"""Certified sensor placement for linear Bayesian inverse problems."""
__version__ = "0.1.0"
