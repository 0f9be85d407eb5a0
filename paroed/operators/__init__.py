"""Covariance operators: one interface for priors, noises and fields, defined in `base`.

This package is linear algebra only. `paroed.processes` builds its operators from a problem.
"""
