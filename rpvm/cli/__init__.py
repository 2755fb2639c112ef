"""The command line: arguments and printing."""

from rpvm.cli.commands import main

__all__ = ["main"]
