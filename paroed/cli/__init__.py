"""The command line: arguments in, text out."""

from paroed.cli.commands import main

__all__ = ["main"]
