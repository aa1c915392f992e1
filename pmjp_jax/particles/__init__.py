"""The second engine: a guided particle filter with every jump simulated exactly, for problems too large for state sets.

May import `estimator`, `simulation` and what lies below them.
"""
