"""The state-set engine: one forward filter over finite sets of states, and a random truncation that removes their error.

May import `solvers`, `estimator` and what lies below them.
"""
