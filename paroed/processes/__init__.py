"""The Gaussian process of each kind of problem, built from covariance operators."""
