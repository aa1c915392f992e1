"""Forward filtering and backward sampling for a uniformised chain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .chain import Chain

VIRTUAL = -1  # the reaction of a step on which nothing fired


class Skeleton(NamedTuple):
    """A path of the uniformised chain. Steps past a lane's own count are virtual."""

    first: Array  # [lane]: the state before the first step
    reactions: Array  # [step, lane]
    states: Array  # [step, lane]: the state after each step


def pick(log_weights: Array, uniform: Array) -> Array:
    """An index along the first axis, by inversion, so that padding with impossible entries changes no draw."""
    cumulative = jnp.cumsum(jnp.exp(log_weights - log_weights.max(axis=0)), axis=0)
    chosen = (cumulative >= (1 - uniform) * cumulative[-1]) & (log_weights > -jnp.inf)
    return chosen.argmax(axis=0).astype(jnp.int32)


def filter_forward(
    chain: Chain, start: Array, log_weight: Callable[[Array], Array] | None, terms: Array | int, history: Any
) -> tuple[Array, Any]:
    """Run `terms` vectors, from `start` on, in the chain's arithmetic.

    Returns their sum under `log_weight(term)`, if that is given, and each vector written into `history`, if that is.
    """
    ops, step = chain.math, chain.stepper()

    def advance(term: Array, carry: tuple) -> tuple:
        vector, total, history = carry
        if log_weight is not None:
            total = ops.add(total, ops.multiply(ops.from_log(log_weight(term)), vector))
        if history is not None:
            history = lax.dynamic_update_index_in_dim(history, vector, term, 0)
        return step(vector), total, history

    return lax.fori_loop(0, terms, advance, (start, jnp.full_like(start, ops.zero), history))[1:]


def sample_backward(chain: Chain, history: Array, steps: Array, last: Array, uniforms: Array) -> Skeleton:
    """Draw the path that is in state `last` after `steps` steps, per lane, with the reaction of each step."""
    ops = chain.math
    lanes, size = jnp.arange(history.shape[2]), history.shape[1]
    # Row 0 is the virtual jump. Reactions are told apart here, so equal net changes do no harm.
    neighbours, flows = chain.flows()
    sources = jnp.concatenate([jnp.arange(size)[None], neighbours]).astype(jnp.int32)
    chances = jnp.concatenate([chain.stay[None], ops.multiply(flows, chain.scales[:, None])])
    longest = steps.max()

    def retreat(countdown: Array, path: Skeleton) -> Skeleton:
        step, state = longest - 1 - countdown, path.first
        candidates = sources[:, state]
        weights = ops.multiply(chances[:, state, lanes], history[step, candidates, lanes])
        choice = jnp.where(step < steps, pick(ops.to_log(weights), uniforms[step]), 0)
        return Skeleton(
            candidates[choice, lanes], path.reactions.at[step].set(choice - 1), path.states.at[step].set(state)
        )

    empty = Skeleton(last, jnp.full(uniforms.shape, VIRTUAL, jnp.int32), jnp.broadcast_to(last, uniforms.shape))
    return lax.fori_loop(0, longest, retreat, empty)
