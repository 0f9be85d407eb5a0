"""Pictures of results and sweeps, and the HTML pages that hold them."""

from paroed.report.folders import write_report
from paroed.report.layouts import plot_result

__all__ = ["plot_result", "write_report"]
