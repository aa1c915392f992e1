"""Plots of a result. Each returns a matplotlib `Figure` and leaves pyplot's state alone.

May import `analysis` and what lies below it.
"""

from .by_label import plot_by_label
from .parameters import plot_pairs, plot_posterior, plot_traces
from .paths import plot_paths
from .predictive import plot_predictive
from .residuals import plot_fit

__all__ = ["plot_by_label", "plot_fit", "plot_pairs", "plot_paths", "plot_posterior", "plot_predictive", "plot_traces"]
