"""The `streamecg` command."""

from streamecg.cli.app import main

__all__ = ["main"]
