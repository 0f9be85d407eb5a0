"""From relaxed weights to a layout: sum-up rounding, exchange, other starts, branch and bound."""

from paroed.rounding.layout import Layout, round_weights

__all__ = ["Layout", "round_weights"]
