"""Rules for `vmap` and `grad` that put the batch in the solvers' lanes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap


def from_lanes(function: Callable[..., Any], width: int) -> Callable[..., Any]:
    """Turn a function of a batch into one of a single item, which `vmap` turns back into the batched function.

    Plain `vmap` would put the batch axis first and run every branch. Large batches go `width` at a time, which
    bounds memory and keeps the working set in cache.
    """

    # Inside its own jit the function keeps its constants, which a batched `cond` would otherwise batch.
    function = jax.jit(function)

    @custom_vmap
    def batched(arguments: tuple) -> Any:
        count = len(jax.tree.leaves(arguments)[0])
        if count <= width:
            return function(*arguments)
        rounds = -(-count // width)
        index = jnp.minimum(jnp.arange(rounds * width), count - 1).reshape(rounds, width)
        results = lax.map(lambda rows: function(*jax.tree.map(lambda x: x[rows], arguments)), index)
        return jax.tree.map(lambda x: x.reshape(rounds * width, *x.shape[2:])[:count], results)

    @batched.def_vmap
    def merge_axes(size: int, is_batched: list[tuple], arguments: tuple) -> tuple[Any, Any]:
        full = jax.tree.map(
            lambda x, has: x if has else jnp.broadcast_to(x, (size, *x.shape)), arguments, is_batched[0]
        )
        count = jax.tree.leaves(full)[0].shape[1]
        results = batched(jax.tree.map(lambda x: x.reshape(size * count, *x.shape[2:]), full))
        unmerged = jax.tree.map(lambda x: x.reshape(size, count, *x.shape[1:]), results)
        return unmerged, jax.tree.map(lambda _: True, results)

    def single(*arguments: Any) -> Any:
        return jax.tree.map(lambda x: x[0], batched(jax.tree.map(lambda x: jnp.asarray(x)[None], arguments)))

    return single


def differentiable(batched: Callable[..., tuple[Array, Any]], lanes: int) -> Callable[..., tuple[Array, Any]]:
    """From a function (theta [lane, unknown], ...) -> (values, extras), one of a single theta for `vmap` and `grad`."""

    def with_slopes(theta: Array, *others: Any) -> tuple[tuple[Array, Any], Array]:
        values, pull_back, extras = jax.vjp(lambda x: batched(x, *others), theta, has_aux=True)
        return (values, extras), pull_back(jnp.ones_like(values))[0]

    # The derivative holds more vectors a lane than the value does.
    value, value_and_slope = from_lanes(batched, lanes), from_lanes(with_slopes, max(1, lanes // 2))

    @jax.custom_jvp
    def function(theta: Array, *others: Any) -> tuple[Array, Any]:
        return value(theta, *others)

    @function.defjvp
    def tangent(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        (result, extras), slope = value_and_slope(*primals)
        still = jax.tree.map(
            lambda x: jnp.zeros_like(x) if x.dtype.kind == "f" else np.zeros(x.shape, jax.dtypes.float0), extras
        )
        return (result, extras), (slope @ tangents[0], still)

    return function
