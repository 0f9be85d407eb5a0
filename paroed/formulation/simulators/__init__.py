"""Reduction of an expensive simulator to a small explicit problem that approximates it."""
