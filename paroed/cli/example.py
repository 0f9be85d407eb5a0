"""The command `paroed example`, which lists, prints or copies the built-in problems."""

import argparse
import os
import shlex
import tomllib
from pathlib import Path

from paroed.cli.terminal import answer
from paroed.errors import InputError
from paroed.examples import built_in, companions, portable
from paroed.names import suggest
from paroed.present.text import aligned
from paroed.store.writing import write_atomic


def add_example(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `example`."""
    parser.add_argument("name", nargs="?", metavar="NAME", help="a problem, or a kind of model")
    parser.add_argument("--out", type=Path, metavar="DIR", help="copy it there with its data")


def run_example(args: argparse.Namespace) -> int:
    """List the built-in problems, print one, or copy one with its data."""
    texts = {name: path.read_text("utf-8") for name, path in built_in().items()}
    kinds = {name: tomllib.loads(text)["model"]["kind"] for name, text in texts.items()}
    if args.name is None:
        if args.out is not None:
            raise InputError(f"--out needs the name of a problem: {', '.join(texts)}")
        table = aligned([[name, text.partition("\n")[0][2:]] for name, text in texts.items()])
        answer(["Built-in problems:", *table, "To edit one: paroed example kriging > problem.toml"])
        return 0
    name_by_kind = {kind: name for name, kind in kinds.items()}
    name = args.name if args.name in texts else name_by_kind.get(args.name)
    if name is None:
        near = suggest(args.name, texts) or f"; there are {', '.join(texts)}"
        raise InputError(f"no built-in problem {args.name!r}{near}")
    answer(portable(texts[name]).splitlines() if args.out is None else _copy(name, args.out))
    return 0


def _copy(name: str, folder: Path) -> list[str]:
    """Write a problem and its data, but never over a file that differs. Say what was written."""
    problem = built_in()[name]
    files = {
        folder / p.name: p.read_bytes() for p in (problem, *companions(problem.read_text("utf-8")))
    }
    try:
        for path, content in files.items():
            if os.path.lexists(path) and path.read_bytes() != content:
                raise InputError(
                    f"{path} would be replaced; choose another folder, or move it away"
                )
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            write_atomic(path, content)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    command = f"paroed solve {shlex.quote(str(folder / problem.name))}"
    return [f"Wrote {', '.join(map(str, files))}.", f"To solve it: {command}"]
