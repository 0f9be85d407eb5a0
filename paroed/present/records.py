"""How a problem's files were read, as a sentence and as a table."""

from collections.abc import Sequence

from paroed.present.tables import Table
from paroed.record import FileRecord

MAX_FILES = 3
"""The most files that a summary names. Scenarios may have hundreds."""


def read_sentence(records: Sequence[FileRecord]) -> str:
    """Say briefly how the first files were read; nothing if there are none."""
    more = f", and {len(records) - MAX_FILES:,} more files" if len(records) > MAX_FILES else ""
    briefs = ", ".join(record.brief() for record in records[:MAX_FILES])
    return f"Read {briefs}{more}." if records else ""


def record_table(records: Sequence[FileRecord]) -> Table:
    """Return a row for each finding in each file."""
    rows = [[r.name, one.role, str(one), one.basis] for r in records for one in r.findings]
    return Table(["file", "role", "what", "grounds"], rows)
