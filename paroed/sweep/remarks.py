"""The warnings of a sweep's points: each kind once, with its count, and the worst first."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from paroed.sweep.store import Sweep

_NUMBER = r"\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
_FIGURE = re.compile(rf"-?{_NUMBER}")
_ERROR = re.compile(rf"(?:off by|error(?: of| is)?|gap is|by up to) ({_NUMBER})(%?)")
"""How a warning states the relative error of a result."""


@dataclass(frozen=True)
class Remark:
    """Warnings that differ only in their figures.

    Attributes:
        text: The worst of them.
        worst: The number of the point that has it.
        points: The numbers of all points that have one of them, ascending.
        varies: Whether their figures differ.
        error: The relative error that `text` states, or 0.
    """

    text: str
    worst: int
    points: Sequence[int]
    varies: bool
    error: float

    def singles_out(self, sweep: Sweep) -> bool:
        """Tell whether this concerns particular points, and not input that all points share."""
        return self.error > 0 or self.varies or len(self.points) < len(sweep)

    def sentence(self, sweep: Sweep) -> str:
        """Return the warning with where it applies."""
        count, point = len(self.points), sweep.point(self.worst)
        if count == 1:
            return f"At {point}: {self.text}"
        where = "every point" if count == len(sweep) else f"{count:,} of {len(sweep):,} points"
        if self.varies or count < len(sweep):
            if count == len(sweep):
                where += f" ({count:,})"
            where += f", {'worst at' if self.varies and self.error else 'such as'} {point}"
        return f"At {where}: {self.text}"


def remarks_of(texts: Iterable[Iterable[str]]) -> list[Remark]:
    """Group the `texts` of each point. Those that state the largest error come first.

    Of the others, the rarer come first, since what all points share is seldom about their results.
    """
    kinds: dict[str, dict[str, list[int]]] = {}
    for number, own in enumerate(texts):
        for text in filter(None, own):
            kinds.setdefault(_FIGURE.sub("", text), {}).setdefault(text, []).append(number)
    remarks = []
    for kind in kinds.values():
        text = max(kind, key=_stated_error)
        points = sorted({number for numbers in kind.values() for number in numbers})
        remarks.append(Remark(text, kind[text][0], points, len(kind) > 1, _stated_error(text)))
    return sorted(remarks, key=lambda remark: (-remark.error, len(remark.points)))


def sentences(sweep: Sweep, remarks: Sequence[Remark], most: int) -> list[str]:
    """Return a line for each remark, up to `most` lines. The last then counts those left out."""
    lines = [remark.sentence(sweep) for remark in remarks[:most]]
    if len(remarks) > most:
        lines[-1] = f"{len(remarks) - most + 1:,} more are in results.csv."
    return lines


def _stated_error(text: str) -> float:
    found = _ERROR.findall(text)
    return max((float(n.replace(",", "")) / (100 if unit else 1) for n, unit in found), default=0.0)
