"""Covariance operators: the algebra of priors, noises and fields."""
