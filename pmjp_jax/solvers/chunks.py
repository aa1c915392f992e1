"""Loops whose length is data, so that one compiled program serves sets of every size at their own cost.

An array has room for more rows than are in use, and the rows in use are taken a *chunk* at a time. The last axis
holds the *lanes*: parameter sets that are solved together, so that a state's neighbours are fetched as whole vectors.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Carry = TypeVar("Carry")


@functools.cache
def chunk_length() -> int:
    """On a CPU, enough rows to hide the cost of a loop's turn and few enough to waste little. A GPU wants many."""
    return 64 if jax.default_backend() == "cpu" else 2048


def over_chunks(count: Any, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """Calls `body(first row, carry)` until `count` rows are covered. The last chunk may run past them."""
    step = chunk_length()
    turn = lax.while_loop(lambda x: x[0] < count, lambda x: (x[0] + step, body(*x)), (jnp.int32(0), carry))
    return turn[1]


def chunk(array: Any, first: Any, axis: int = 0) -> Array:
    return lax.dynamic_slice_in_dim(array, first, chunk_length(), axis, allow_negative_indices=False)


def put(array: Array, rows: Array, first: Any, axis: int = 0) -> Array:
    return lax.dynamic_update_slice_in_dim(array, rows, first, axis, allow_negative_indices=False)


def is_within(first: Array, count: Any) -> Array:
    """[row of the chunk, 1]"""
    return (lax.broadcasted_iota(jnp.int32, (chunk_length(), 1), 0) + first) < count


def filled(array: Array, count: Any, value: float, to: Any = 0) -> Array:
    rows = lax.full((chunk_length(), *array.shape[1:]), value, array.dtype)
    return over_chunks(count, lambda first, array: put(array, rows, to + first), array)


def copied(array: Array, source: Array, count: Any, to: Any = 0, start: Any = 0) -> Array:
    """`array` with `count` rows of `source`, from its row `start` on, written from the row `to` on."""
    return over_chunks(count, lambda first, array: put(array, chunk(source, start + first), to + first), array)


def after(count: Any, *written: Array) -> Array:
    """`count` itself, in a form that waits for these arrays.

    XLA copies a whole buffer that one loop reads and another overwrites, unless the second must wait for the first.
    """
    for array in written:
        entry = array[(0,) * array.ndim]
        count = jnp.where((entry < 0) & (entry > 0), 0, count)
    return count


def take(array: Array, index: Any) -> Array:
    """Rows of `array`, for indices that are known to be in range. The default checks would double a step's cost."""
    numbers = lax.GatherDimensionNumbers(tuple(range(index.ndim, index.ndim + array.ndim - 1)), (0,), (0,))
    return lax.gather(array, index[..., None], numbers, (1, *array.shape[1:]), mode="promise_in_bounds")


def rows_at(array: Array, index: Any) -> Array:
    """One row, for an index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}  # for `array.at[index]`
