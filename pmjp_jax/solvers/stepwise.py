"""Solves for many parameter sets that are driven from the host, and compile next to nothing.

The series is summed by Horner's rule, in a bare loop that takes its rates and weights as data. It comes in a few padded
sizes, so its programs serve every model. The host decides how many terms to take. Squaring is done in NumPy.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln

from ..devices import run_here
from .chain import arithmetic, on_its_own
from .costs import TAYLOR_ORDER, series_length, terms_for_tail
from .generator import UNROLLED_CHANNELS, take

_TERMS = 256  # in one call, at most
_NARROW, _CACHED_STATES = 16, 1024  # fewer lanes take as long as so many; wider batches of larger sets leave the cache
_LONG_SERIES = 4e4  # updates of one lane, past which the cost of a call is small beside that of waiting and padding
_DEEPEST = -math.log(1e-300)  # a smaller tail is lost in plain floats
_LOG_TINY = math.log(np.finfo(float).tiny)
_MATRIX_FLOATS = 2**16  # squared at a time, to stay in cache

# From the log sums [state, lane]: how far below 1, in nats, each lane's tail must be. A sum that stays 0 is NaN.
NeededDepth = Callable[[np.ndarray], np.ndarray]


class Rates(NamedTuple):
    """The rate of reaction r in state s is unscaled[r, s] * scales[r], over an interval of length 1."""

    unscaled: np.ndarray  # [reaction, state, lane or 1]
    scales: np.ndarray  # [reaction, lane]
    exits: np.ndarray  # [state, lane]
    target: np.ndarray  # [reaction, state], or -1

    def of(self, lanes: np.ndarray) -> "Rates":
        unscaled = self.unscaled if self.unscaled.shape[2] == 1 else self.unscaled[..., lanes]
        return Rates(unscaled, self.scales[:, lanes], self.exits[:, lanes], self.target)

    @property
    def jumps(self) -> np.ndarray:
        return self.exits.max(axis=0, initial=1e-3)


def padded_size(states: int) -> int:
    """Small sets take coarse sizes, to share programs."""
    size = 2 ** max(5, math.ceil(math.log2(states)))
    return 3 * size // 4 if size >= 1024 and states <= 3 * size // 4 else size


def batch_lanes(states: int, jumps: np.ndarray) -> int:
    """For the first of the rows that wait, slowest first. A batch runs as long as its last, and as wide as it is."""
    size = padded_size(states)
    if size > _CACHED_STATES:
        return _NARROW if len(jumps) > 4 else 1
    wide = 4 * _NARROW if size <= 32 else 2 * _NARROW
    is_long = size * series_length(jumps[min(wide, len(jumps)) - 1]) > _LONG_SERIES
    return _NARROW if is_long and size > 32 else wide


def _horner(
    log_space: bool,
    stay: Array,
    flows: Array,
    scales: Array,
    sources: Array,
    start: Array,
    weights: Array,
    pairs: Array,
    sums: Array,
) -> Array:
    ops = arithmetic(log_space)

    def add_term(index: Array, sums: Array) -> Array:
        total = ops.add(ops.multiply(stay, sums), ops.multiply(take(weights, index), start))
        return ops.inflow(total, flows, scales, lambda source: take(sums, source), sources)

    def add_pair(pair: Array, sums: Array) -> Array:
        # Two terms a turn leave the sums where they began, which saves XLA a copy.
        for index in (2 * pair, 2 * pair + 1):
            sums = on_its_own(pair >= 0, functools.partial(add_term, index), sums)
        return sums

    return lax.fori_loop(jnp.int32(0), pairs, add_pair, sums)


def by_series(rates: Rates, log_start: np.ndarray, log_space: bool, depth: float, needed: NeededDepth) -> np.ndarray:
    """log(start @ exp(Q)) for one batch, with the lanes of `batch_lanes`. `depth` is a first try. Needs float64."""
    (states, lanes), jumps, zero = log_start.shape, rates.jumps, -np.inf if log_space else 0.0
    size = padded_size(states)
    from_plain, from_log, to_log = (np.log, np.asarray, np.asarray) if log_space else (np.asarray, np.exp, np.log)
    reaction, source = np.nonzero(rates.target >= 0)
    # The sizes of a burst vary with the set, so many channels are padded too.
    channels = (
        len(rates.target) if len(rates.target) <= UNROLLED_CHANNELS else 2 ** math.ceil(math.log2(len(rates.target)))
    )
    scales = np.pad(np.abs(rates.scales), ((0, channels - len(rates.target)), (0, 0)))
    sources = np.zeros((channels, size), np.uint32)
    flows = np.full((*sources.shape, rates.unscaled.shape[2]), zero)
    sources[reaction, rates.target[reaction, source]] = source
    unscaled = rates.unscaled[reaction, source]
    flows[reaction, rates.target[reaction, source]] = from_plain(np.abs(unscaled))
    stay, start, nothing = np.full((3, size, lanes), zero)
    stay[:states], start[:states] = from_plain(np.maximum(1 - rates.exits / jumps, 0.0)), from_log(log_start)
    fixed = stay, flows, from_plain(scales / jumps), sources, start
    while True:
        count, sums = 2 * math.ceil(terms_for_tail(jumps.max(), depth) / 2), nothing
        for highest in range(count - 1, 0, -_TERMS):
            terms, weights = np.arange(highest, max(highest - _TERMS, -1), -1.0)[:, None], np.empty((_TERMS, lanes))
            log_weights = terms * np.log(jumps) - (jumps + gammaln(terms + 1))
            # The exponential is slow where it underflows, and XLA takes a denormal float for 0.
            is_kept = log_space | (log_weights > _LOG_TINY)
            weights[: len(terms)] = np.where(is_kept, from_log(np.where(is_kept, log_weights, 0.0)), 0.0)
            sums = run_here(_horner, (log_space,), *fixed, weights, np.int32(len(terms) // 2), sums)
        log_sums = to_log(np.asarray(sums)[:states])
        # After as many terms as there are states, an entry that is still zero stays zero.
        wanted = needed(np.where(log_sums > -np.inf, log_sums, np.nan) if count > states else log_sums).max()
        wanted = wanted if log_space else min(wanted, _DEEPEST)
        if not wanted > depth:
            return log_sums
        depth = wanted + 1 if wanted < (np.inf if log_space else _DEEPEST) else 4 * depth


def by_squaring(rates: Rates, log_start: np.ndarray) -> np.ndarray:
    """log(start @ exp(Q)), as in `squaring`, for any number of lanes."""
    states, log_end = len(log_start), np.empty(log_start.shape)
    counts, diagonal = np.ceil(np.log2(4 * np.maximum(rates.jumps, states))).astype(int), np.arange(states)
    for count in np.unique(counts).tolist():
        alike = np.flatnonzero(counts == count)
        for rows in np.array_split(alike, min(len(alike), 1 + len(alike) * states**2 // _MATRIX_FLOATS)):
            own, step = rates.of(rows), np.zeros((len(rows), states, states))
            step[:, diagonal, diagonal] = (own.jumps - own.exits).T
            for unscaled, scale, target in zip(own.unscaled, own.scales, own.target):
                step[:, diagonal[target >= 0], target[target >= 0]] += (unscaled[target >= 0] * scale).T
            step *= 2.0**-count
            power = np.eye(states)
            for order in range(TAYLOR_ORDER, 0, -1):
                power = step @ power
                power /= order
                power[:, diagonal, diagonal] += 1.0
            power *= np.exp(-own.jumps * 2.0**-count)[:, None, None]
            for _ in range(count):
                power = power @ power
            log_end[:, rows] = np.log((np.exp(log_start[:, rows]).T[:, None] @ power)[:, 0]).T
    return log_end
