"""The sparse solve: exp(Q) applied to a vector, as a Poisson-weighted series with no negative term."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .chain import Chain, on_its_own
from .generator import Generator, safe_log, take

_UNROLLED = 4  # steps between two tests for convergence
_CHECKPOINTS = 16
_LOG_TINY = math.log(1e-300)


class Series(NamedTuple):
    """How to sum the series."""

    tolerance: float = 1e-11  # on the error of each wanted entry, relative to that entry
    lower_bound: bool = False  # stop once terms are small, with no guarantee but that the sum is too low
    log_space: bool = False  # slower, but nothing underflows
    memory: int = 128  # vectors that the derivative holds at once, however long the series


def _sum_series(series: Series, generator: Generator, log_start: Array, wanted: Array) -> tuple[Array, Array]:
    """The wanted entries in logarithms, and the last term that each lane took."""
    chain = Chain(generator, series.log_space)
    ops, step = chain.math, chain.stepper()
    start = jnp.broadcast_to(ops.from_log(log_start), chain.stay.shape)
    wanted = wanted.astype(jnp.uint32)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        term, vector, total, last, done = carry
        log_weight = chain.log_weight(term)
        added = None
        for offset in range(1, _UNROLLED + 1):
            vector = on_its_own(term >= 0, step, vector)
            log_weight = log_weight + chain.log_rate - jnp.log(term + offset)
            part = ops.multiply(ops.from_log(log_weight), take(vector, wanted))
            added = part if added is None else ops.add(added, part)
        assert added is not None
        term = term + _UNROLLED
        # A lane stops by its own test, so that its value does not depend on its neighbours.
        total = jnp.where(done, total, ops.add(total, added))
        past_peak = term > chain.rate
        log_tail = log_weight + chain.log_rate - jnp.log(jnp.where(past_peak, term + 1 - chain.rate, 1.0))
        if series.lower_bound:
            slack = ops.multiply(total, ops.from_plain(jnp.asarray(series.tolerance)))
            settled = (added < slack).all(axis=0) | (log_tail < -40.0) & (term > len(vector))
        else:
            # After as many terms as there are states, an entry that is still zero stays zero.
            least = jnp.where((total == ops.zero) & (term > len(vector)), jnp.inf, total).min(axis=0)
            settled = log_tail < math.log(series.tolerance) + ops.to_log(least)
        if not series.log_space:
            settled |= log_tail < _LOG_TINY
        return term, vector, total, jnp.where(done, last, term), done | (past_peak & settled)

    first = ops.multiply(ops.from_log(-chain.rate), take(start, wanted))
    undefined = ~jnp.isfinite(chain.rate) | jnp.isnan(start).any(axis=0)  # such a lane would never settle
    carry = (jnp.zeros(()), start, first, jnp.zeros_like(chain.rate), undefined)
    _, _, total, last, _ = lax.while_loop(lambda carry: ~carry[4].all(), advance, carry)
    return ops.to_log(total), last


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def uniformise(series: Series, generator: Generator, log_start: Array, wanted: Array) -> Array:
    """log (start @ exp(Q))[wanted], as [wanted, lane], for a start [state, lane or 1] of mass at most 1 a block."""
    return _sum_series(series, generator, log_start, wanted)[0]


def _forward(series: Series, generator: Generator, log_start: Array, wanted: Array) -> tuple[Array, tuple]:
    log_end, last = _sum_series(series, generator, log_start, wanted)
    return log_end, (generator, log_start, wanted, log_end, last)


def _backward(series: Series, saved: tuple, cotangent: Array) -> tuple:
    generator, log_start, wanted, log_end, last = saved
    chain = Chain(generator, series.log_space)

    def pull_back(weights: Array) -> tuple[Array, Array]:
        if series.log_space:
            at_wanted = jnp.zeros(chain.stay.shape).at[wanted].add(weights)
            ends = jnp.zeros(chain.stay.shape).at[wanted].set(log_end)
            future = jnp.where(ends > -jnp.inf, safe_log(at_wanted) - ends, -jnp.inf)
        else:
            ratio = jnp.where(log_end > _LOG_TINY, weights * jnp.exp(-log_end), 0.0)
            future = jnp.zeros(chain.stay.shape).at[wanted].add(ratio)
        return _adjoint(chain, series.memory, log_start, future, last)

    if series.log_space:  # logarithms carry no sign
        both = jax.lax.map(pull_back, jnp.stack([jnp.maximum(cotangent, 0.0), jnp.maximum(-cotangent, 0.0)]))
        by_rate, by_start = (part[0] - part[1] for part in both)
    else:
        by_rate, by_start = pull_back(cotangent)
    rates = tuple(
        _sum_to(slope * scale, rate) for slope, rate, scale in zip(by_rate, generator.rates, generator.scales)
    )
    scales = tuple((slope * rate).sum(axis=0) for slope, rate in zip(by_rate, generator.rates))
    return Generator(rates, scales, None, None), _sum_to(by_start, log_start), None  # type: ignore[arg-type]


def _sum_to(slope: Array, like: Array) -> Array:
    return slope if slope.shape == like.shape else slope.sum(axis=1, keepdims=True)


def _adjoint(chain: Chain, memory: int, log_start: Array, future: Array, last: Array) -> tuple[Array, Array]:
    """The slopes of future . series in the rates [reaction, state, lane] and in the log start.

    It needs the forward vectors in reverse order. They are rebuilt a window at a time from a fixed number of
    checkpoints, so memory does not grow with the length of the series.
    """
    ops, forward, backward = chain.math, chain.stepper(), chain.stepper(backwards=True)
    target = chain.generator.target
    stays_inside, neighbour = target[:, :, None] >= 0, jnp.maximum(target, 0).astype(jnp.uint32)
    start = jnp.broadcast_to(ops.from_log(log_start), future.shape)
    terms = last.max().astype(int)
    windows = (terms + memory - 1) // memory
    stride = (windows + _CHECKPOINTS - 1) // _CHECKPOINTS

    def skip(count: Array, vector: Array) -> Array:
        return lax.fori_loop(0, count * memory, lambda _, v: forward(v), vector)

    def weighted_future(term: Array) -> Array:
        log_weight = jnp.where(term <= last, chain.log_weight(term.astype(float)), -jnp.inf)
        return ops.multiply(ops.from_log(log_weight), future)

    checkpoints = lax.fori_loop(
        1,
        (windows + stride - 1) // jnp.maximum(stride, 1),
        lambda slot, saved: saved.at[slot].set(skip(stride, saved[slot - 1])),
        jnp.broadcast_to(start, (_CHECKPOINTS, *start.shape)),
    )

    def through_window(countdown: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        window = windows - 1 - countdown
        length = jnp.minimum(terms - window * memory, memory)

        def remember(offset: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            vector, buffer = pair
            return forward(vector), lax.dynamic_update_index_in_dim(buffer, vector, offset, 0)

        first = skip(window % stride, checkpoints[window // stride])
        _, buffer = lax.fori_loop(0, length, remember, (first, carry[2]))

        def retreat(countdown: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            adjoint, slopes = pair
            offset = length - 1 - countdown
            vector = lax.dynamic_index_in_dim(buffer, offset, 0, keepdims=False)
            arrives = jnp.where(stays_inside, ops.to_plain(ops.multiply(vector, take(adjoint, neighbour))), 0.0)
            slopes = slopes + (arrives - ops.to_plain(ops.multiply(vector, adjoint)))
            return ops.add(backward(adjoint), weighted_future(window * memory + offset)), slopes

        return *lax.fori_loop(0, length, retreat, carry[:2]), buffer

    carry = (weighted_future(terms), jnp.zeros((len(target), *future.shape)), jnp.zeros((memory, *future.shape)))
    adjoint, slopes, _ = lax.fori_loop(0, windows, through_window, carry)
    return slopes / chain.rate, ops.to_plain(ops.multiply(start, adjoint))


uniformise.defvjp(_forward, _backward)
