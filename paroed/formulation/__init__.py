"""A problem in the form that the solvers take: low-rank rows, or covariances of the readings."""
