"""The `fsm` command. Nothing numerical is imported until a command needs it."""

from fsmcli.cli.entry import main

__all__ = ["main"]
