"""Arrays in, arrays out: generators, their solves, backward sampling and path statistics, in JAX and in NumPy.

May import `problem` and what lies below it. The public names load on first use, so the NumPy solvers need no JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .public import dense_generator, ffbs, path_statistics, propagate, sparse_generator

__all__ = ["dense_generator", "ffbs", "path_statistics", "propagate", "sparse_generator"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(".public", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
