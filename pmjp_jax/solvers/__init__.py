"""Arrays in, arrays out: a generator, its two solvers, its stationary law, and backward sampling.

May import `problem` and what lies below it. It knows nothing of models or tables, except in `public`.
"""

from .public import dense_generator, ffbs, path_statistics, propagate, sparse_generator

__all__ = ["dense_generator", "ffbs", "path_statistics", "propagate", "sparse_generator"]
