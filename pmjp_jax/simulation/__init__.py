"""Exact forward simulation.

May import `problem` and what lies below it.
"""

from .forward import run_forward, stream_jumps
from .replicates import simulate

__all__ = ["run_forward", "simulate", "stream_jumps"]
