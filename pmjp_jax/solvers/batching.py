"""A rule for `vmap` that puts the batch in the solvers' lanes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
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
