"""Exact forward simulation."""

from .forward import run_forward
from .replicates import simulate

__all__ = ["run_forward", "simulate"]
