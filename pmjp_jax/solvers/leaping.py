"""Tau-leaping with critical reactions fired one at a time (Cao, Gillespie and Petzold, 2006), in NumPy.

It is approximate, and serves only to show where paths go. No value that a user sees is computed from it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_CRITICAL = 10  # firings that a reaction's reactants must suffice for, if it is to leap
_CHANGE = 0.1  # of a count that affects a rate, in one leap
_EXPLODED = 1e12  # a path that gets so far is left there


class Leaped(NamedTuple):
    states: np.ndarray  # [path, coordinate]
    low: np.ndarray  # the least and the greatest counts on the way
    high: np.ndarray
    unfinished: np.ndarray  # [path]: out of steps
    steps: int


def leap(
    rates_at: Callable[[np.ndarray], np.ndarray],
    change: np.ndarray,
    affects_rates: np.ndarray,
    states: np.ndarray,
    left: np.ndarray,
    most_steps: int,
    generator: np.random.Generator,
) -> Leaped:
    """Move each of `states` on by its time `left`. `change` is [reaction, coordinate]; rates are [path, reaction]."""
    states, left, steps = states.astype(float), left.copy(), 0
    low, high = states.copy(), states.copy()
    needed, watched = np.maximum(-change, 0) * _CRITICAL, change[:, affects_rates].astype(float)
    while len(rows := np.flatnonzero(left > 0)) and steps < most_steps:
        here, steps = states[rows], steps + 1
        rates = np.minimum(np.where((raw := rates_at(here)) > 0, raw, 0.0), 1e100)
        critical = rates * (here[:, None] < needed).any(axis=2)
        others, cumulative = rates - critical, critical.cumsum(axis=1)
        allowed = np.maximum(_CHANGE * here[:, affects_rates], 1.0)
        with np.errstate(divide="ignore", over="ignore"):
            safe = np.minimum(allowed / np.abs(others @ watched), allowed**2 / (others @ watched**2))
            wait = generator.standard_exponential(len(rows)) / cumulative[:, -1]
        step = np.minimum(np.minimum(safe.min(axis=1, initial=np.inf), wait), left[rows])
        firings = generator.poisson(np.minimum(others * step[:, None], _EXPLODED))
        chosen = (cumulative > generator.random((len(rows), 1)) * cumulative[:, -1:]).argmax(axis=1)
        firings[np.arange(len(rows)), chosen] += wait <= step
        there = here + firings @ change
        is_valid = (there >= 0).all(axis=1)
        rows, there, step = rows[is_valid], there[is_valid], step[is_valid]
        states[rows], left[rows] = there, np.where(there.max(axis=1) < _EXPLODED, left[rows] - step, 0.0)
        low[rows], high[rows] = np.minimum(low[rows], there), np.maximum(high[rows], there)
    return Leaped(states, low, high, left > 0, steps)
