"""The former home of `paroed.operators.correlation`."""

from paroed.operators.correlation import correlation

__all__ = ["correlation"]
