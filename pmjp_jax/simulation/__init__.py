"""Exact forward simulation."""

from .forward import run_forward, stream_jumps
from .replicates import simulate

__all__ = ["run_forward", "simulate", "stream_jumps"]
