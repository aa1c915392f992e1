"""Explore the posterior, fit a proposal to it, and audit a run.

May import `estimator` and what lies below them. It knows an engine only by those protocols.
"""
