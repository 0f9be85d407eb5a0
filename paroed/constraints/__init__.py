"""Where sensors may go: the linear constraints, and whether any layout meets them."""

from paroed.constraints.linear import Constraints

__all__ = ["Constraints"]
