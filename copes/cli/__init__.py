"""The `copes` command: parse, call, print. Heavy imports wait until a command runs."""

from copes.cli.main import main

__all__ = ["main"]
