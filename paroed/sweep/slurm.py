"""The `[slurm]` table, its `#SBATCH` lines, and SLURM's commands."""

import os
import re
import shlex
import subprocess
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from paroed import checks
from paroed.errors import InputError, ParoedError
from paroed.readers.source import suggest

COMMAND_SECONDS = 120
"""How long a SLURM command may take to answer."""

QUEUE_TRIES = 4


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
                table[name] = [_line(f"each of {key}", line) for line in lines]
            elif name in ("throttle", "max_array_size"):
                table[name] = checks.whole(key, value)
            else:
                table[name] = _line(key, str(value) if type(value) is int else value)
        return cls(**table)

    def directives(self, **options: object) -> list[str]:
        """Return what follows `#SBATCH`: `options`, the table's keys, then the extra lines."""
        options |= dict(partition=self.partition, account=self.account)
        options |= dict(time=self.time, mem=self.memory)
        return [
            f"--{name.replace('_', '-')}={quoted(str(value))}"
            for name, value in options.items()
            if value is not None
        ] + [line.removeprefix("#SBATCH").strip() for line in self.extra if _is_directive(line)]

    def setup(self) -> list[str]:
        """Return the extra lines that are shell commands."""
        return [line for line in self.extra if not _is_directive(line)]

    def launcher_words(self) -> list[str]:
        """Return the command that starts ranks, if the user gave one."""
        try:
            return shlex.split(self.launcher or "")
        except ValueError as error:
            raise InputError(f"slurm.launcher is not a command: {error}") from None

    def log_options(self, path: Path, pattern: str) -> list[str]:
        """Return sbatch's options to log in the folder `path`, unless the user has chosen."""
        chosen = any(line.startswith(("-o", "--output")) for line in self.directives())
        # A backslash turns SLURM's patterns off, and is dropped from the name.
        if chosen or "\\" in str(path) or not str(path).isprintable():
            return []
        path.mkdir(exist_ok=True)
        return [f"--output={str(path).replace('%', '%%')}/{pattern}", "--open-mode=append"]


def quoted(text: str) -> str:
    """Quote a value for an `#SBATCH` line, which sbatch splits by rules of its own."""
    if re.fullmatch(r"[\w%:,.+/=@-]+", text):
        return text
    return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


def sbatch(script: str, *options: str) -> str:
    """Submit a job script, and return the job's number."""
    answer = call("sbatch", "--parsable", *options, given=script)
    number = re.search(r"^(?:Submitted batch job )?(\d+)", answer, re.MULTILINE)
    if number is None:
        raise ParoedError(f"sbatch gave no job number, but said: {answer.strip()}")
    return number[1]


def queued(jobs: Collection[str]) -> bool:
    """Tell whether any of `jobs` still waits or runs. A busy controller is asked again."""
    command = ("squeue", "--all", "--noheader", "--format=%F", f"--user={os.getuid()}")
    for attempt in range(QUEUE_TRIES - 1):
        with suppress(ParoedError):
            return not set(jobs).isdisjoint(call(*command).split())
        time.sleep(2**attempt)
    return not set(jobs).isdisjoint(call(*command).split())


def call(*command: str, given: str = "") -> str:
    """Run one of SLURM's commands and return its output, or fail with SLURM's own message."""
    try:
        done = subprocess.run(
            command,
            input=given,
            capture_output=True,
            encoding="utf-8",
            errors="surrogateescape",
            timeout=COMMAND_SECONDS,
        )
    except FileNotFoundError:
        raise ParoedError(
            f"{command[0]} is not on PATH: run this on a SLURM cluster, or use `paroed sweep`"
        ) from None
    except subprocess.TimeoutExpired:
        raise ParoedError(f"{command[0]} did not answer in {COMMAND_SECONDS} s") from None
    if done.returncode:
        raise ParoedError(f"{command[0]} refused: {(done.stderr or done.stdout).strip()}")
    return done.stdout


def _line(key: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise InputError(f"{key} must be one line of text, not {value!r:.60}")
    return value.strip()


def _is_directive(line: str) -> bool:
    return line.startswith(("#SBATCH", "-"))
