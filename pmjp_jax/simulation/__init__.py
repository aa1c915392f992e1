"""Exact forward simulation.

May import `problem` and what lies below it.
"""

from .forward import run_forward, stream_jumps

__all__ = ["run_forward", "stream_jumps"]
