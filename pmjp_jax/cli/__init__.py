"""The `pmjp` command. Nothing heavy is imported until the arguments have been read."""

from .entry import main

__all__ = ["main"]
