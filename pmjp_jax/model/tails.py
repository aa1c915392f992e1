"""The chance that a count lies below or above a cut, with relative accuracy and a slope in every argument.

JAX has no derivative of the incomplete beta function in its shapes, so the terms are summed.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from .special import loop_while

LogChance = Callable[..., Any]  # (xp, count, *arguments)
_BLOCK = 16  # terms between two tests for convergence
_NEGLIGIBLE = -40.0  # nats below the sum so far
_PATIENCE = (4, 400)  # times the cut, and terms more: an upper tail that takes longer is too heavy to be small


def log_tail(
    xp: ModuleType, log_chance: LogChance, arguments: Sequence[Any], mean: Any, cut: Any, is_upper: Any, end: Any = None
) -> Any:
    """log P(count > cut) where `is_upper`, and otherwise log P(count <= cut).

    `end` is the largest count of a law that may rise again towards it, and then every term is taken.
    """
    cut, is_upper, mean, *arguments = xp.broadcast_arrays(xp.asarray(cut, float), is_upper, mean, *arguments)
    if end is not None:
        first = xp.where(is_upper, cut + 1, xp.minimum(cut, end))
        count = xp.where(is_upper, end - cut, first + 1)
        return _log_sum(xp, log_chance, arguments, first, xp.where(is_upper, 1.0, -1.0), count, False)[0]
    # The side that lies away from the mean is summed, and the other is its complement.
    goes_up = cut + 1 > mean
    patience = xp.where(goes_up, _PATIENCE[0] * cut + _PATIENCE[1], 0.0)
    above, is_whole = _log_sum(xp, log_chance, arguments, cut + 1, xp.ones_like(cut), patience, True)
    goes_up &= is_whole > 0
    below = _log_sum(xp, log_chance, arguments, cut, -xp.ones_like(cut), xp.where(goes_up, 0.0, cut + 1), True)[0]
    summed, is_wanted = xp.where(goes_up, above, below), goes_up == is_upper
    other = xp.log1p(-xp.exp(xp.where(is_wanted, -1.0, xp.minimum(summed, 0.0))))
    return xp.where(is_wanted, summed, other)


def _log_sum(
    xp: ModuleType, log_chance: LogChance, arguments: list[Any], first: Any, step: Any, count: Any, stops_early: bool
) -> tuple[Any, Any]:
    """Of `count` terms from `first` on. Also gives 1 where the last of them were negligible."""

    def total(first: Any, step: Any, count: Any, *arguments: Any) -> tuple[Any, Any]:
        offsets = np.arange(_BLOCK).reshape(-1, *[1] * first.ndim)

        def add_block(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            done, so_far, has_faded = carry
            counts = first + step * (done + offsets)
            is_due = (done + offsets < count) & (counts >= 0)
            terms = xp.where(is_due, log_chance(xp, xp.where(is_due, counts, 0.0), *arguments), -xp.inf)
            peak = xp.maximum(terms.max(axis=0), so_far)
            peak = xp.where(peak > -xp.inf, peak, 0.0)
            shares = xp.exp(terms - peak).sum(axis=0) + xp.exp(so_far - peak)
            so_far = xp.where(shares > 0, xp.log(xp.where(shares > 0, shares, 1.0)) + peak, -xp.inf)
            is_falling = (terms[-1] <= terms[0]) & is_due[-1] & stops_early
            return done + _BLOCK, so_far, has_faded | (is_falling & ~(terms[-1] > so_far + _NEGLIGIBLE))

        def goes_on(carry: tuple[Any, Any, Any]) -> Any:
            return ((carry[0] < count) & (count < xp.inf) & ~carry[2]).any()

        start = xp.zeros(()), xp.full(first.shape, -xp.inf), ~xp.isfinite(sum(arguments))
        _, found, has_faded = loop_while(xp, goes_on, add_block, start)
        return found, has_faded * 1.0

    return (total if xp is np else _with_slopes(total))(first, step, count, *arguments)


def _with_slopes(total: Callable[..., tuple[Any, Any]]) -> Callable[..., tuple[Any, Any]]:
    """A while loop has only forward derivatives, but each entry has its own arguments, so those are enough."""
    import jax
    import jax.numpy as jnp

    function = jax.custom_jvp(total)

    @function.defjvp
    def tangent(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        def along(direction: Any) -> tuple[Any, Any]:
            result, slopes = jax.jvp(total, primals, tuple(jnp.full_like(x, own) for x, own in zip(primals, direction)))
            return result, slopes[0]

        result, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(primals))[3:])
        change = sum(jnp.where(jnp.isfinite(slope), slope, 0.0) * own for slope, own in zip(slopes, tangents[3:]))
        return result, (change, jnp.zeros_like(result[1]))

    return function
