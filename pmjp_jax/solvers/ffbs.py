"""Forward filtering and backward sampling for a uniformised chain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .chain import Chain, on_its_own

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

    return lax.fori_loop(0, longest, retreat, _standing_still(last, len(uniforms)))


def checkpoint_forward(
    chain: Chain, start: Array, terms: Array, last: Array, capacity: int, window: int
) -> tuple[Array, Array]:
    """Every `window`th vector, and the entry of every vector at `last` [lane]."""
    step, lanes = chain.stepper(), jnp.arange(len(last))

    def one_window(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        def two_steps(pair: Array, inner: tuple[Array, Array]) -> tuple[Array, Array]:
            # In pairs, the loop writes each vector back where it began and copies none.
            between = on_its_own(pair >= 0, step, inner[0])
            entries = jnp.stack([inner[0][last, lanes], between[last, lanes]])
            arrived = lax.dynamic_update_slice_in_dim(inner[1], entries, number * window + 2 * pair, 0)
            return on_its_own(pair >= 0, step, between), arrived

        checkpoints = lax.dynamic_update_index_in_dim(carry[2], carry[0], number, 0)
        return *lax.fori_loop(jnp.int32(0), jnp.int32(window // 2), two_steps, carry[:2]), checkpoints

    empty = jnp.zeros((capacity, len(last))), jnp.zeros((capacity // window, *start.shape))
    _, arrived, checkpoints = lax.fori_loop(0, (terms + window - 1) // window, one_window, (start, *empty))
    return checkpoints, arrived


def sample_backward_by_window(
    chain: Chain, checkpoints: Array, history: Array, steps: Array, last: Array, uniforms: Array
) -> Skeleton:
    """What `sample_backward` draws, with the vectors rebuilt a window at a time into `history`."""
    window = len(history)
    windows = (steps.max() + window - 1) // window

    def retreat(countdown: Array, carry: tuple[Skeleton, Array]) -> tuple[Skeleton, Array]:
        path, first = carry[0], (windows - 1 - countdown) * window
        history = filter_forward(chain, checkpoints[first // window], None, window, carry[1])[1]
        own = lax.dynamic_slice_in_dim(uniforms, first, window)
        part = sample_backward(chain, history, jnp.clip(steps - first, 0, window), path.first, own)
        written = (lax.dynamic_update_slice_in_dim(whole, piece, first, 0) for whole, piece in zip(path[1:], part[1:]))
        return Skeleton(part.first, *written), history

    return lax.fori_loop(0, windows, retreat, (_standing_still(last, len(uniforms)), history))[0]


def _standing_still(state: Array, steps: int) -> Skeleton:
    return Skeleton(state, jnp.full((steps, len(state)), VIRTUAL, jnp.int32), jnp.tile(state, (steps, 1)))
