"""Noise, prior and goal applied to a model: a whitened factor and a criterion."""
