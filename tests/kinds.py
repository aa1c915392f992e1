"""A small problem for each kind of model, with its likelihood in closed form."""

import numpy as np
from problems import problem, queue, queue_likelihood
from scipy import stats

COUNTS = np.array([1, 4, 2])


def cells(reactions, column="X", **parts):
    """Each is read once, at time 1."""
    table = {"series": range(len(COUNTS)), "time": 1.0, column: COUNTS}
    return problem(table, species={"X": 0}, parameters={"k": "gamma(6, 2)"}, reactions=reactions, start=0, **parts)


def poisson(mean):
    return stats.poisson.pmf(COUNTS, mean).prod()


def bursty(k):
    """A Poisson number of geometric sizes."""
    bursts = np.arange(1, 200)[:, None]
    return (stats.poisson.pmf(bursts, k) * stats.nbinom.pmf(COUNTS, bursts, 1 / 1.8)).sum(axis=0).prod()


TURNOVER = {"make": "0 -> X @ k", "lose": "X -> 0 @ X"}
# name: (the model and its table, their likelihood)
KINDS = {
    "exact_counts": (queue, queue_likelihood),
    "noisy_readings": (
        lambda: cells(TURNOVER, "y", observations={"y": "binomial(X, 0.7)"}),
        lambda k: poisson(0.7 * k * -np.expm1(-1)),
    ),
    "stationary_start": (lambda: cells(TURNOVER, stationary=True), poisson),
    "time_in_a_rate": (lambda: cells(TURNOVER | {"make": "0 -> X @ 2 * k * time"}), lambda k: poisson(2 * k / np.e)),
    "bursts": (lambda: cells({"burst": "0 -> geometric(0.8) X @ k"}), bursty),
}
