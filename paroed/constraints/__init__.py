"""Where sensors may go: the linear limits, and whether any layout meets them."""

from paroed.constraints.limits import Limits

__all__ = ["Limits"]
