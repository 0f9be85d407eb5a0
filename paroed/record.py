"""The record of how a file was read: what became of its columns or axes, and on what grounds."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self, get_args

Role = Literal["format", "header", "positions", "names", "time", "data", "labels", "left out"]

Basis = Literal["declared", "recognised", "guessed"]
"""Declared by an option or by the format itself, recognised by its name, or guessed."""

_COLLECTED: ContextVar["list[FileRecord] | None"] = ContextVar("records", default=None)
_IN_BRIEF = ("positions", "names", "time", "data")


@dataclass(frozen=True)
class Finding:
    """`what` in a file (some columns, axes or rows) was given this `role`, and has this `unit`."""

    role: Role
    what: str
    basis: Basis
    unit: str | None = None

    def __str__(self) -> str:
        return self.what + f", in {self.unit}" * bool(self.unit)


@dataclass
class FileRecord:
    """How the file `name`, which `key` asked for, was read. Readers add to it as they go."""

    key: str
    name: str
    findings: list[Finding] = field(default_factory=list)

    def add(self, finding: Finding) -> None:
        """Add a finding, once, and keep them in the order of their roles."""
        if finding not in self.findings:
            self.findings.append(finding)
            self.findings.sort(key=lambda one: get_args(Role).index(one.role))

    def brief(self) -> str:
        """Return one phrase with the positions, names, time and data."""
        parts = [
            f"{one.role} {one}" + " (guessed)" * (one.basis == "guessed")
            for one in self.findings
            if one.role in _IN_BRIEF
        ]
        return f"{self.name} ({'; '.join(parts)})" if parts else self.name

    def as_data(self) -> dict[str, Any]:
        """Return the record as JSON can hold it."""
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
    """Gather the records of the files that the body reads, each once, and pass them outwards."""
    records: list[FileRecord] = []
    token = _COLLECTED.set(records)
    try:
        yield records
    finally:
        _COLLECTED.reset(token)
        distinct = {(one.key, one.name, *one.findings): one for one in records if one.findings}
        records[:] = distinct.values()
        keep(records)
