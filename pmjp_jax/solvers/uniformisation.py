"""Uniformisation (Jensen, 1953), the sparse solve: exp(Q) applied to a vector, as a series with no negative term."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .chain import Chain, on_its_own
from .generator import Generator, safe_log, take

_UNROLLED = 4  # steps between two tests for convergence
_CHECKPOINTS, _WINDOW = 16, 32  # the vectors that the derivative holds, however long the series
_LOG_TINY = math.log(1e-300)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Series:
    """How to sum the series. The first two are data, so that they do not cost a compilation."""

    tolerance: Any = 1e-11  # on the error of each wanted entry, relative to that entry
    lower_bound: Any = False  # stop once terms are small, with no guarantee but that the sum is too low
    log_space: bool = dataclasses.field(default=False, metadata={"static": True})  # slower, but nothing underflows


def _stride(rate: Array) -> Array:
    """The windows between two checkpoints. A series that runs longer than expected only costs more to rebuild."""
    longest = jnp.where(rate < jnp.inf, rate, 0.0).max()
    return jnp.ceil((longest + 8 * jnp.sqrt(longest) + 16) / (_CHECKPOINTS * _WINDOW)).astype(int)


def _sum_series(
    series: Series, generator: Generator, rate: Array, log_start: Array, wanted: Array, remember: bool = False
) -> tuple[Array, Array, Any]:
    """The wanted entries in logarithms, the last term that each lane took, and checkpoints if asked to remember."""
    chain = Chain(generator, rate, series.log_space)
    ops, step = chain.math, chain.stepper()
    start = jnp.broadcast_to(ops.from_log(log_start), chain.stay.shape)

    spacing = _stride(rate) * _WINDOW

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        term, vector, total, last, checkpoints = carry
        if remember:
            # Between checkpoints, the write goes to a spare slot.
            slot, offset = jnp.divmod(term.astype(int) - 1, spacing)
            slot = jnp.where(offset == 0, jnp.minimum(slot, _CHECKPOINTS), _CHECKPOINTS)
            checkpoints = lax.dynamic_update_index_in_dim(checkpoints, vector, slot, 0)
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

        return term + _UNROLLED, vector, total, lax.cond(is_due.any(), stop_settled_lanes, lambda: last), checkpoints

    first = ops.multiply(ops.from_log(-rate), take(start, wanted))
    checkpoints = jnp.zeros((_CHECKPOINTS + 1, *start.shape)) if remember else None
    carry: tuple[Any, ...] = (jnp.ones(()), start, first, jnp.where(rate < jnp.inf, jnp.inf, 0.0), checkpoints)
    _, _, total, last, checkpoints = lax.while_loop(lambda carry: (carry[3] == jnp.inf).any(), advance, carry)
    return ops.to_log(total), last, checkpoints


@jax.custom_vjp
def uniformise(series: Series, generator: Generator, rate: Array, log_start: Array, wanted: Array) -> Array:
    """log (start @ exp(Q))[wanted], as [wanted, lane], for a start [state, lane or 1] of mass at most 1 a block.

    A lane whose `rate` is not finite is skipped, and its result means nothing.
    """
    return _sum_series(series, generator, rate, log_start, wanted)[0]


def _forward(series: Series, generator: Generator, rate: Array, log_start: Array, wanted: Array) -> tuple[Array, tuple]:
    log_end, last, checkpoints = _sum_series(series, generator, rate, log_start, wanted, remember=True)
    return log_end, (series, generator, rate, log_start, wanted, log_end, last, checkpoints)


def _backward(saved: tuple, cotangent: Array) -> tuple:
    series, generator, rate, log_start, wanted, log_end, last, checkpoints = saved
    chain = Chain(generator, rate, series.log_space)

    def pull_back(weights: Array) -> tuple[Array, Array]:
        if series.log_space:
            at_wanted = jnp.zeros(chain.stay.shape).at[wanted].add(weights)
            ends = jnp.zeros(chain.stay.shape).at[wanted].set(log_end)
            future = jnp.where(ends > -jnp.inf, safe_log(at_wanted) - ends, -jnp.inf)
        else:
            ratio = jnp.where(log_end > _LOG_TINY, weights * jnp.exp(-log_end), 0.0)
            future = jnp.zeros(chain.stay.shape).at[wanted].add(ratio)
        return _adjoint(chain, checkpoints, log_start, future, last)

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


def _adjoint(chain: Chain, checkpoints: Array, log_start: Array, future: Array, last: Array) -> tuple[Array, Array]:
    """The slopes of future . series in the rates [reaction, state, lane] and in the log start.

    It needs the forward vectors in reverse order. They are rebuilt a window at a time from a fixed number of
    checkpoints, so memory does not grow with the length of the series.
    """
    ops, forward, target = chain.math, chain.stepper(), chain.generator.target
    neighbours, flows = chain.flows(backwards=True)
    start = jnp.broadcast_to(ops.from_log(log_start), future.shape)
    terms = last.max().astype(int)
    windows = (terms + _WINDOW - 1) // _WINDOW
    stride = _stride(chain.rate)

    def skip(count: Array, vector: Array) -> Array:
        return lax.fori_loop(0, count * _WINDOW, lambda _, v: forward(v), vector)

    def weights_of(term: Array) -> Array:
        return ops.from_log(jnp.where(term <= last, chain.log_weight(term.astype(float)), -jnp.inf))

    def through_window(countdown: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        window = windows - 1 - countdown
        length = jnp.minimum(terms - window * _WINDOW, _WINDOW)

        def remember(offset: Array, buffer: Array) -> Array:
            return lax.dynamic_update_index_in_dim(buffer, forward(take(buffer, offset)), offset + 1, 0)

        slot = jnp.minimum(window // stride, _CHECKPOINTS - 1)
        first = skip(window - slot * stride, checkpoints[slot])
        buffer = lax.fori_loop(0, length - 1, remember, carry[2].at[0].set(first))
        weights = weights_of(window * _WINDOW + jnp.arange(_WINDOW)[:, None])

        def retreat(countdown: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            adjoint, slopes = pair
            offset = length - 1 - countdown
            vector = lax.dynamic_index_in_dim(buffer, offset, 0, keepdims=False)
            # Fetched once, behind a branch, for both of its uses.
            ahead = lax.cond(offset >= 0, lambda: take(adjoint, neighbours), lambda: jnp.zeros_like(slopes))
            arrives = jnp.where(target[:, :, None] >= 0, ops.to_plain(ops.multiply(vector, ahead)), 0.0)
            slopes = slopes + (arrives - ops.to_plain(ops.multiply(vector, adjoint)))
            total = ops.add(ops.multiply(chain.stay, adjoint), ops.multiply(take(weights, offset), future))
            return ops.inflow(total, flows, chain.scales, lambda fetched: fetched, ahead), slopes

        return *lax.fori_loop(0, length, retreat, carry[:2]), buffer

    carry = (
        ops.multiply(weights_of(terms), future),
        jnp.zeros((len(target), *future.shape)),
        jnp.zeros((_WINDOW, *future.shape)),
    )
    adjoint, slopes, _ = lax.fori_loop(0, windows, through_window, carry)
    return slopes / chain.rate, ops.to_plain(ops.multiply(start, adjoint))


uniformise.defvjp(_forward, _backward)
