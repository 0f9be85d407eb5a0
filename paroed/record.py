"""The record of how a file was read: the role of each column or axis, and why it got that role."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self, get_args

Role = Literal["format", "header", "positions", "names", "time", "data", "labels", "left out"]

Basis = Literal["declared", "recognised", "guessed"]
"""Why a role was assigned: an option or the format declared it, a name showed it, or by a guess."""

_COLLECTED: ContextVar["list[FileRecord] | None"] = ContextVar("records", default=None)
_BRIEF_ROLES = ("positions", "names", "time", "data")


@dataclass(frozen=True)
class Finding:
    """One decision of a reader about a part of a file.

    `what` describes the part (some columns, axes or rows), `role` is what it was taken for, `basis`
    is the reason, and `unit` is its physical unit if one was found.
    """

    role: Role
    what: str
    basis: Basis
    unit: str | None = None

    def __str__(self) -> str:
        return f"{self.what}, in {self.unit}" if self.unit else self.what


@dataclass
class FileRecord:
    """The findings about one file, which the readers add as they go.

    `name` is the file's name, and `key` is the key or argument that named the file.
    """

    key: str
    name: str
    findings: list[Finding] = field(default_factory=list)

    def add(self, finding: Finding) -> None:
        """Add a finding unless it is there already. Findings stay sorted by role."""
        if finding not in self.findings:
            self.findings.append(finding)
            self.findings.sort(key=lambda one: get_args(Role).index(one.role))

    def brief(self) -> str:
        """Return one phrase with the positions, names, time and data."""
        parts = [
            f"{one.role} {one}" + (" (guessed)" if one.basis == "guessed" else "")
            for one in self.findings
            if one.role in _BRIEF_ROLES
        ]
        return f"{self.name} ({'; '.join(parts)})" if parts else self.name

    def as_data(self) -> dict[str, Any]:
        """Return the record as dictionaries and lists, ready for JSON."""
        return asdict(self)

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """Rebuild a record from `as_data`."""
        findings = [
            Finding(one["role"], one["what"], one["basis"], one["unit"]) for one in data["findings"]
        ]
        return cls(data["key"], data["name"], findings)


def keep(records: Iterable[FileRecord | None]) -> None:
    """Hand records to the innermost `collect_records`, if there is one."""
    if (collected := _COLLECTED.get()) is not None:
        collected.extend(one for one in records if one is not None)


@contextmanager
def collect_records() -> Iterator[list[FileRecord]]:
    """Collect the records of the files that are read within the `with` block.

    On exit, duplicates and empty records are removed from the list, and the rest are also handed to
    any enclosing `collect_records`.
    """
    records: list[FileRecord] = []
    token = _COLLECTED.set(records)
    try:
        yield records
    finally:
        _COLLECTED.reset(token)
        distinct = {(one.key, one.name, *one.findings): one for one in records if one.findings}
        records[:] = distinct.values()
        keep(records)
