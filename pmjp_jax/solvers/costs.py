"""What a solve costs, in state updates, and so whether to sum a series or to square a matrix.

`jumps` is the expected number of uniformised jumps in the interval.
"""

import math
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

TAYLOR_ORDER = 12  # with at most 1/4 jump a substep, the remainder is below 1e-17
MOST_SQUARINGS = 32  # each doubles the rounding error; this many leave it below 1e-6
LARGEST_DENSE = 1500  # states; a few matrices of this size for each lane fill the memory allowed

# Fixed costs, as the number of state updates that take as long.
_STEP_OVERHEAD, _NUMPY_STEP_OVERHEAD, _PRODUCT_OVERHEAD = 16, 800, 2000
_MULTIPLY_ADDS = 4  # of a matrix product, in the time of one state update
_NUMPY_SLOWDOWN = 20  # of a step against a compiled one; a product is as fast either way
_RATE_SPREAD = 2  # a batch waits for its fastest rates, and only the series pays for that in proportion


def series_length(jumps: Any) -> Any:
    """About how many terms uniformisation takes: a Poisson count passes this less than once in 1e9."""
    return jumps + 6 * np.sqrt(jumps) + 12


def terms_for_tail(rate: Any, depth: Any, xp: ModuleType = np) -> Any:
    """Enough terms for a Poisson tail below exp(-depth): Newton's method on Chernoff's bound, from Bernstein's."""
    steps = rate + xp.sqrt(2 * rate * depth) + 2 * depth / 3
    for _ in range(2):
        steps = (depth + steps - rate) / xp.log(steps / rate)
    return xp.ceil(steps)


def sparse_work(states: Any, jumps: Any) -> Any:
    return (states + _STEP_OVERHEAD) * series_length(jumps)


def squarings(states: int, jumps: float) -> int:
    return math.ceil(math.log2(4 * max(jumps, states, 1)))


def dense_work(states: Any, jumps: Any) -> Any:
    count = np.ceil(np.log2(4 * np.maximum(jumps, np.maximum(states, 1))))
    work = (states**3.0 / _MULTIPLY_ADDS + _PRODUCT_OVERHEAD) * (count + TAYLOR_ORDER)
    return np.where((count <= MOST_SQUARINGS) & (states <= LARGEST_DENSE), work, np.inf)


def least_work(states: Any, jumps: Any) -> Any:
    return np.minimum(sparse_work(states, jumps), dense_work(states, jumps))


def dense_pays_on_host(states: int, jumps: float, load: float) -> bool:
    """`load` is the work of one step of the series."""
    return dense_work(states, jumps) < _NUMPY_SLOWDOWN * sparse_work(load + _NUMPY_STEP_OVERHEAD, jumps)


def dense_pays_compiled(sizes: Sequence[int], jumps: Iterable[float], loads: Sequence[float]) -> bool:
    """For the intervals of a segment group, which share one solver."""
    pairs = zip(loads, jumps)
    return sum(dense_work(max(sizes), rate) - sparse_work(load, _RATE_SPREAD * rate) for load, rate in pairs) < 0
