"""The `paroed` command line. `commands.py` lists the commands and their modules."""

from paroed.cli.commands import main

__all__ = ["main"]
