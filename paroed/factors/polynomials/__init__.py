"""Chebyshev interpolation: nodes and coefficients, moments on a mesh, the choice of degree."""
