"""Data tables: read as people save them, checked against a model and arranged by series.

May import `model`.
"""

from .checks import counts_firings, first_values, initial_counts
from .data import Data, Series
from .groups import load_groups
from .load import load_data

__all__ = ["Data", "Series", "counts_firings", "first_values", "initial_counts", "load_data", "load_groups"]
