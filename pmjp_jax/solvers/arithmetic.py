"""Probabilities as plain numbers, or as their logarithms where the ones that matter are below the range of a float.

The solvers only add and multiply numbers that are not negative, so one code serves both.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .chunks import UNCHECKED, take


def safe_log(x: Array) -> Array:
    """The logarithm, with slope 0 instead of infinity at 0."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), -jnp.inf)


def log_sum_by(terms: Array, destination: Array, count: int) -> Array:
    """The log of the sum of exp(terms), for each of `count` destinations along the first axis."""
    peak = jax.ops.segment_max(lax.stop_gradient(terms), destination, count, mode="promise_in_bounds")
    peak = jnp.where(peak > -jnp.inf, peak, 0.0)
    shares = jnp.exp(terms - take(peak, destination))
    return safe_log(jax.ops.segment_sum(shares, destination, count, mode="promise_in_bounds")) + peak


def _log_add_at(array: Array, index: Array, terms: Array) -> Array:
    first_alike = (index[:, None] == index).argmax(axis=1)
    sums = take(log_sum_by(terms, first_alike, len(index)), first_alike)
    return array.at[index].set(jnp.logaddexp(take(array, index), sums), **UNCHECKED)


def _same(x: Array) -> Array:
    return x


class Arithmetic(NamedTuple):
    zero: float
    one: float
    add: Callable[[Array, Array], Array]
    times: Callable[[Array, Array], Array]
    over: Callable[[Array, Array], Array]
    add_at: Callable[[Array, Array, Array], Array]  # (array, index, terms): each term is added to its row
    from_plain: Callable[[Array], Array]
    to_plain: Callable[[Array], Array]
    from_log: Callable[[Array], Array]
    to_log: Callable[[Array], Array]


PLAIN = Arithmetic(
    0.0, 1.0, jnp.add, jnp.multiply, jnp.divide, lambda array, index, terms: array.at[index].add(terms, **UNCHECKED),
    _same, _same, jnp.exp, jnp.log,
)  # fmt: skip
LOGS = Arithmetic(
    -jnp.inf, 0.0, jnp.logaddexp, jnp.add, jnp.subtract, _log_add_at, safe_log, jnp.exp, _same, _same
)  # fmt: skip
