"""The lines that `paroed solve` prints for a result."""

from pathlib import Path

from paroed.present.summary import Summary
from paroed.solution import Solution


def result_lines(result: Solution, folder: Path | None) -> list[str]:
    """Return the summary, and say in which `folder` the result is, if it was saved. Collective."""
    saved = f"The result is in {folder}." if folder else "To save the result, add --out DIR."
    return [*Summary.of(result).lines(), saved]
