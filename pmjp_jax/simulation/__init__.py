"""Exact forward simulation."""

from .forward import run_forward

__all__ = ["run_forward"]
