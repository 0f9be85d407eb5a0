"""From relaxed weights to a layout: sum-up rounding, exchange, other starts, branch and bound."""
