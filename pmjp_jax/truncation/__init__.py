"""The state-set engine: a forward filter over finite sets of states, and a random truncation that removes their error.

May import `solvers`, `estimator` and what lies below them.
"""
