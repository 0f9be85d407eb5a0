"""The `[slurm]` table, and the options of sbatch that it stands for."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from paroed import checks
from paroed.errors import InputError
from paroed.names import suggest


@dataclass(frozen=True)
class Slurm:
    """The keys of `[slurm]`, which docs/clusters.md explains. None leaves a choice to SLURM."""

    partition: str | None = None
    account: str | None = None
    time: str | int | None = None
    memory: str | int | None = None
    throttle: int | None = None
    max_array_size: int | None = None
    launcher: str | None = None
    extra: Sequence[str] = ()

    @classmethod
    def of(cls, document: Mapping[str, Any]) -> "Slurm":
        """Check a document's `[slurm]`."""
        table, known = dict(document.get("slurm", {})), [field.name for field in fields(cls)]
        for name, value in table.items():
            key = f"slurm.{name}"
            if name not in known:
                near = suggest(name, known, 0.5) or f"; the keys are {', '.join(known)}"
                raise InputError(f"unknown key {key}{near}")
            if name == "extra":
                lines = value if isinstance(value, list) else [value]
                table[name] = [_checked_line(f"each of {key}", line) for line in lines]
            elif name in ("throttle", "max_array_size"):
                table[name] = checks.whole(key, value)
            else:
                table[name] = _checked_line(key, str(value) if type(value) is int else value)
        slurm = cls(**table)
        slurm.options()  # refuses lines that cannot be split
        return slurm

    def options(self, **own: object) -> list[str]:
        """Return sbatch's arguments: the caller's `own` options, the table's keys and `extra`."""
        words = [f"{name}={value}" for name, value in self._option_values(own).items()]
        for line in self._extra_options():
            words += (
                _split_words("slurm.extra", line, comments=True) if line.startswith("-") else []
            )
        return words

    def directives(self, **own: object) -> list[str]:
        """Return `own`, the table's keys and `extra`, each as the text that follows `#SBATCH`."""
        lines = [f"{name}={quoted(value)}" for name, value in self._option_values(own).items()]
        return lines + self._extra_options()

    def setup(self) -> list[str]:
        """Return the extra lines that are shell commands."""
        return [line for line in self.extra if not _is_directive(line)]

    def launcher_words(self) -> list[str]:
        """Return the command that starts ranks, if the user gave one."""
        return _split_words("slurm.launcher", self.launcher or "")

    def log_options(self, path: Path, pattern: str) -> list[str]:
        """Return sbatch's options to log in the folder `path`, unless the user has chosen."""
        chosen = any(line.startswith(("-o", "--output")) for line in self.directives())
        # A backslash turns SLURM's patterns off, and is dropped from the name.
        if chosen or "\\" in str(path) or not str(path).isprintable():
            return []
        path.mkdir(exist_ok=True)
        return [f"--output={str(path).replace('%', '%%')}/{pattern}", "--open-mode=append"]

    def _option_values(self, own: dict[str, object]) -> dict[str, str]:
        own |= dict(partition=self.partition, account=self.account, time=self.time, mem=self.memory)
        present = {name: value for name, value in own.items() if value is not None}
        return {f"--{name.replace('_', '-')}": str(value) for name, value in present.items()}

    def _extra_options(self) -> list[str]:
        return [line.removeprefix("#SBATCH").strip() for line in self.extra if _is_directive(line)]


def quoted(text: str) -> str:
    """Quote a value for an `#SBATCH` line, which sbatch splits by rules of its own."""
    if re.fullmatch(r"[\w%:,.+/=@-]+", text):
        return text
    return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


def _split_words(key: str, line: str, comments: bool = False) -> list[str]:
    try:
        return shlex.split(line, comments)
    except ValueError as error:
        raise InputError(f"{key} is not a command line: {error}") from None


def _checked_line(key: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise InputError(f"{key} must be one line of text, not {value!r:.60}")
    return value.strip()


def _is_directive(line: str) -> bool:
    return line.startswith(("#SBATCH", "-"))
