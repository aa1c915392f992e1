"""Plots of a result. Each returns a matplotlib `Figure` and leaves pyplot's state alone.

May import `analysis` and what lies below it.
"""

from .parameters import plot_pairs, plot_posterior, plot_traces
from .paths import plot_paths
from .predictive import plot_predictive
from .residuals import plot_fit

__all__ = ["plot_fit", "plot_pairs", "plot_paths", "plot_posterior", "plot_predictive", "plot_traces"]
