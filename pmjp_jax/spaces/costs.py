"""What a solve costs, in state updates, and so whether to sum a series or to square a matrix.

`jumps` is the expected number of uniformised jumps in the interval.
"""

import math
from collections.abc import Iterable, Sequence

TAYLOR_ORDER = 12  # with at most 1/4 jump a substep, the remainder is below 1e-17
MOST_SQUARINGS = 32  # each doubles the rounding error; this many leave it below 1e-6


def series_length(jumps: float) -> float:
    """About how many terms uniformisation takes."""
    return jumps + 6 * math.sqrt(jumps) + 12


def sparse_work(states: int, jumps: float) -> float:
    """A step has a fixed cost too."""
    return (states + 16) * series_length(jumps)


def squarings(states: int, jumps: float) -> int:
    return math.ceil(math.log2(4 * max(jumps, states, 1)))


def dense_work(states: int, jumps: float) -> float:
    """A matrix product runs about 4 multiply-adds in the time of a state update."""
    count = squarings(states, jumps)
    return (states**3 / 4 + 2000) * (count + TAYLOR_ORDER) if count <= MOST_SQUARINGS and states <= 1500 else math.inf


def least_work(states: int, jumps: float) -> float:
    return min(sparse_work(states, jumps), dense_work(states, jumps))


def dense_pays_on_host(states: int, jumps: float) -> bool:
    """Under NumPy a step is dear and a product cheap."""
    return dense_work(states, jumps) < 20 * sparse_work(states + 800, jumps)


def dense_pays_compiled(sizes: Sequence[int], jumps: Iterable[float]) -> bool:
    """For the stages of a track. Rates vary over the posterior, and only the series pays for that in proportion."""
    return sum(dense_work(max(sizes), rate) - sparse_work(size, 2 * rate) for size, rate in zip(sizes, jumps)) < 0
