"""Robust design: one layout for several scenarios.

`ensemble.py` defines the combined objective, `whitening.py` builds each scenario, and the other
modules let the relaxation treat all scenarios as one problem.
"""
