"""The sparse solve: exp(Q) applied to a vector, as a Poisson-weighted series with no negative term."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .chain import Chain, on_its_own
from .generator import Generator, safe_log, take

_UNROLLED = 4  # steps between two tests for convergence
_CHECKPOINTS = 16
_LOG_TINY = math.log(1e-300)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Series:
    """How to sum the series. The first two are data, so that they do not cost a compilation."""

    tolerance: Any = 1e-11  # on the error of each wanted entry, relative to that entry
    lower_bound: Any = False  # stop once terms are small, with no guarantee but that the sum is too low
    log_space: bool = dataclasses.field(default=False, metadata={"static": True})  # slower, but nothing underflows
    memory: int = dataclasses.field(default=128, metadata={"static": True})  # vectors that the derivative holds


def _sum_series(
    series: Series, generator: Generator, rate: Array, log_start: Array, wanted: Array
) -> tuple[Array, Array]:
    """The wanted entries in logarithms, and the last term that each lane took."""
    chain = Chain(generator, rate, series.log_space)
    ops, step = chain.math, chain.stepper()
    start = jnp.broadcast_to(ops.from_log(log_start), chain.stay.shape)

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        term, vector, total, last = carry
        # A lane stops by its own test, so that its value does not depend on its neighbours.
        log_weights = jnp.where(last < term, -jnp.inf, chain.log_weight(term + jnp.arange(_UNROLLED)[:, None]))
        for weight in ops.from_log(log_weights):
            vector = on_its_own(term > 0, step, vector)
            total = ops.add(total, ops.multiply(weight, take(vector, wanted)))
        taken = term + (_UNROLLED - 1)
        is_due = (taken > rate) & (last == jnp.inf)

        def stop_settled_lanes() -> Array:
            log_tail = log_weights[-1] + jnp.log(rate / (taken + 1 - rate))
            # After as many terms as there are states, an entry that is still zero stays zero.
            counts = (total > ops.zero) | (taken <= len(vector))
            # No later vector exceeds 1. The lower bound takes them to stay as the last one is.
            later = jnp.where(series.lower_bound, take(vector, wanted), ops.from_log(jnp.zeros(())))
            error = ops.multiply(ops.from_log(log_tail - jnp.log(series.tolerance)), later)
            settled = ~(counts & (error >= total)).any(axis=0)
            return jnp.where(
                is_due & (settled | (log_tail < (-jnp.inf if series.log_space else _LOG_TINY))), taken, last
            )

        return term + _UNROLLED, vector, total, lax.cond(is_due.any(), stop_settled_lanes, lambda: last)

    first = ops.multiply(ops.from_log(-rate), take(start, wanted))
    carry: tuple[Array, ...] = (jnp.ones(()), start, first, jnp.where(rate < jnp.inf, jnp.inf, 0.0))
    _, _, total, last = lax.while_loop(lambda carry: (carry[3] == jnp.inf).any(), advance, carry)
    return ops.to_log(total), last


@jax.custom_vjp
def uniformise(series: Series, generator: Generator, rate: Array, log_start: Array, wanted: Array) -> Array:
    """log (start @ exp(Q))[wanted], as [wanted, lane], for a start [state, lane or 1] of mass at most 1 a block.

    A lane whose `rate` is not finite is skipped, and its result means nothing.
    """
    return _sum_series(series, generator, rate, log_start, wanted)[0]


def _forward(series: Series, generator: Generator, rate: Array, log_start: Array, wanted: Array) -> tuple[Array, tuple]:
    log_end, last = _sum_series(series, generator, rate, log_start, wanted)
    return log_end, (series, generator, rate, log_start, wanted, log_end, last)


def _backward(saved: tuple, cotangent: Array) -> tuple:
    series, generator, rate, log_start, wanted, log_end, last = saved
    chain = Chain(generator, rate, series.log_space)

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
    rates, scales = (
        _sum_to(by_rate * generator.scales[:, None], generator.rates),
        (by_rate * generator.rates).sum(axis=1),
    )
    return None, Generator(rates, scales, None, None), None, _sum_to(by_start, log_start), None  # type: ignore[arg-type]


def _sum_to(slope: Array, like: Array) -> Array:
    return slope if slope.shape == like.shape else slope.sum(axis=-1, keepdims=True)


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
