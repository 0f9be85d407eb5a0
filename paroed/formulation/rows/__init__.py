"""The row form of a problem: a whitened low-rank factor, and a criterion on its information."""
