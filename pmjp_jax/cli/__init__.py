"""The `pmjp` command. Nothing heavy is imported until the arguments have been read.

May import anything, and only `__main__` imports it.
"""

from .entry import main

__all__ = ["main"]
