"""The numerical pieces, as pure JAX functions: generators, their solves, FFBS and path statistics."""

from .pieces import dense_generator, ffbs, path_statistics, propagate, sparse_generator

__all__ = ["dense_generator", "ffbs", "path_statistics", "propagate", "sparse_generator"]
