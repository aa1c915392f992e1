"""The state-set engine: finite state sets, the filter and paths on them, and the roulette that makes them exact.

May import `estimator`, `solvers`, `simulation` and what lies below them, but not `warm_up`.
"""
