"""Pictures of results and sweeps, and the HTML pages that hold them."""

from paroed.report.designs import plot_result
from paroed.report.folders import write_report

__all__ = ["plot_result", "write_report"]
