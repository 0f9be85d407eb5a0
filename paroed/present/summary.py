"""A result as a terminal or a notebook shows it."""

import html
import re
import textwrap
from dataclasses import dataclass
from typing import Self

from paroed.present import sentences
from paroed.present.records import read_sentence
from paroed.present.tables import Table, scenario_table, site_table
from paroed.present.text import aligned, cell_text, counted, inert
from paroed.readers.words import NAME_COLUMNS
from paroed.solution import Solution

SHOWN_ROWS = 20
"""The most rows in a table of the summary, so that it fits on a screen."""

SHOWN_COLUMNS = 6
"""The most columns in the table of sites, so that it fits in a terminal's width."""

MAX_CELL = 40
"""The most characters in a cell. Longer text is cut short."""


@dataclass(frozen=True)
class Summary:
    """The parts of a result's summary, which can be shown as text or as HTML.

    Attributes:
        verdict: How near the optimum the result is proven to be.
        heading: The line above the table of sites.
        sites: The chosen sites, if they are listed.
        findings: Sentences on the gain, the errors, the target and the fit.
        scenarios: The figures of each scenario, if there are any.
        footer: The relaxed gap and the time.
        read: A sentence on how the problem's files were read.
    """

    verdict: str
    heading: str
    sites: Table | None
    findings: list[str]
    scenarios: Table | None
    footer: str
    read: str = ""

    @classmethod
    def of(cls, result: Solution, with_sites: bool = True) -> Self:
        """Put a result into words. With the table of its sites, every rank must call this."""
        sites = _limit_columns(site_table(result, SHOWN_ROWS)) if with_sites else None
        scenarios = scenario_table(result, SHOWN_ROWS) if result.scenarios else None
        heading = _heading(result, sites) + (":" if sites and sites.rows else ".")
        findings = sentences.findings(result)
        verdict, read = sentences.verdict(result), read_sentence(result.records)
        return cls(verdict, heading, sites, findings, scenarios, _footer(result), read)

    def lines(self) -> list[str]:
        """Return plain lines of at most 100 characters, but for wide tables."""

        def wrapped(*texts: str) -> list[str]:
            return [line for text in texts for line in textwrap.wrap(inert(text), 100)]

        return [
            *wrapped(self.verdict),
            "",
            self.heading,
            *_table_lines(self.sites),
            "",
            *wrapped(*self.findings),
            *_table_lines(self.scenarios),
            *wrapped(self.read, self.footer),
        ]

    def html(self, warnings: list[str]) -> str:
        """Return a fragment of HTML that needs no style sheet."""
        parts = [
            f"<p><strong>{html.escape(self.verdict)}</strong></p>",
            *(_element("p", text) for text in (*self.findings, self.heading)),
            _table_html(self.sites),
            _table_html(self.scenarios),
            *(_element("p", f"Warning: {text}") for text in warnings),
            _element("small", f"{self.read} {self.footer}".strip()),
        ]
        # These classes keep a notebook from reading a user's dollars as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _heading(result: Solution, sites: Table | None) -> str:
    design, total = result.design, result.problem.model.site_count
    if design is None:
        return f"The largest weights among {total:,} sites, for a budget of {result.budget:g}"
    used = design.sensors if sites is None else len(sites.rows) + sites.more
    words = f"Chose {used:,} of {total:,} sites"
    if used < design.sensors:
        words += f" for {counted(design.sensors, 'sensor')}"
    if existing := result.problem.existing_count:
        words += f", beside {counted(existing, 'existing sensor')}"
    if result.problem.has_costs:
        words += f", costing {design.cost:g}"
        if not result.problem.has_target:
            words += f" of {result.budget:g}"
    return words


def _footer(result: Solution) -> str:
    ranks = f" on {result.ranks} ranks" if result.ranks > 1 else ""
    time = f"Time: {result.seconds.total:.2f} s{ranks}."
    if (solves := result.approximation.solves) is not None:
        time += f" Solves of the simulator: {solves:,}."
    if (relaxed := result.relaxed) is None:
        return time
    return f"Relaxed problem: gap {relaxed.gap:.1e} at iteration {relaxed.iterations}. {time}"


def _limit_columns(table: Table) -> Table:
    """Keep `SHOWN_COLUMNS` columns: by preference the first, any names, and those paroed adds."""
    header = table.header

    def wanted(at: int) -> bool:
        words = re.split(r"[\W_]+", header[at].lower())
        last = at >= len(header) - 3 and words[0] in ("weight", "sensors", "type", "required")
        return at <= 3 or last or not NAME_COLUMNS.isdisjoint(words)

    shown = sorted(sorted(range(len(header)), key=lambda at: not wanted(at))[:SHOWN_COLUMNS])
    digits = [4 if header[at] == "weight" else 7 for at in shown]
    rows = [list(map(cell_text, (row[at] for at in shown), digits)) for row in table.rows]
    return Table([header[at] for at in shown], rows, table.more)


def _cells(table: Table) -> list[list[str]]:
    texts = (map(cell_text, row) for row in (table.header, *table.rows))
    return [[t if len(t) <= MAX_CELL else f"{t[: MAX_CELL - 3]}..." for t in row] for row in texts]


def _table_lines(table: Table | None) -> list[str]:
    if table is None or not table.rows:
        return []
    return aligned(_cells(table)) + ([f"  and {table.more:,} more"] if table.more else [])


def _table_html(table: Table | None) -> str:
    if table is None or not table.rows:
        return ""
    rows = (
        f"<tr>{''.join(_element('td' if number else 'th', cell) for cell in row)}</tr>"
        for number, row in enumerate(_cells(table))
    )
    more = _element("p", f"and {table.more:,} more") if table.more else ""
    return f"<table>{''.join(rows)}</table>{more}"


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{html.escape(text)}</{tag}>"
