"""Forward filtering and backward sampling (Carter and Kohn, 1994) for a chain with a random number of steps.

With w(j) the chance of j steps, the filter is Horner's rule: y(j) = y(j + 1) P + w(j) start, down to y(0), the law at
the end. The sampler then undoes one term at a time: j steps before the end, the path either begins or came from
y(j + 1). So the number of steps needs no pass of its own.

The vectors lie in one array of rows, the *tape*, wherever the caller's `address` puts them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .chain import Arithmetic, Chain
from .generator import take

VIRTUAL = -1  # the reaction of a step on which nothing fired
_PICKED_AMONG = 64

Address = Callable[[Array], Array]  # from j to the first row of y(j)


class Skeleton(NamedTuple):
    """A path of the uniformised chain, from its end back as far as it has been drawn."""

    first: Array  # [lane]: the earliest state
    steps: Array  # [lane]
    is_open: Array  # [lane]: its start has not been reached
    reactions: Array  # [j, lane]: of the step that has j steps after it; virtual before the start
    states: Array  # [j, lane]: the state after that step

    @staticmethod
    def ending_in(last: Array, capacity: int) -> "Skeleton":
        blank = jnp.full((capacity, len(last)), VIRTUAL, jnp.int32)
        return Skeleton(last, jnp.zeros_like(last), jnp.ones(len(last), bool), blank, blank)


def pick(weights: Array, uniform: Array) -> Array:
    """An index along the first axis, by inversion, so that padding with zeros changes no draw."""
    cumulative = jnp.cumsum(weights, axis=0)
    return ((cumulative >= (1 - uniform) * cumulative[-1]) & (weights > 0)).argmax(axis=0).astype(jnp.int32)


def pick_among_many(weights: Array, uniforms: Array) -> Array:
    """`pick` for weights [state, lane], in two stages, since a long cumulative sum is slow. It takes two uniforms."""
    if len(weights) <= _PICKED_AMONG:
        return pick(weights, uniforms[1])
    padded = jnp.pad(weights, ((0, -len(weights) % _PICKED_AMONG), (0, 0)))
    groups = padded.reshape(-1, _PICKED_AMONG, weights.shape[1])
    group = pick(groups.sum(axis=1), uniforms[0])
    return group * _PICKED_AMONG + pick(jnp.take_along_axis(groups, group[None, None], axis=0)[0], uniforms[1])


def relative(ops: Arithmetic, weights: Array) -> Array:
    """Plain numbers in the same proportions along the first axis."""
    return weights if ops.zero == 0 else jnp.exp(weights - weights.max(axis=0))


class Horner:
    """One interval. Only the first `size` states are filtered, `chunk` at a time; later ones must have no outflow.

    So one program serves sets of any size at their own cost, and what a step reads stays in cache.
    """

    def __init__(self, chain: Chain, start: Array, weight: Callable[[Array], Array], size: Array, chunk: int) -> None:
        """`start` and `weight(j)` are in the chain's arithmetic. `size` is a multiple of `chunk`."""
        self.chain, self.start, self.weight, self.size, self.chunk = chain, start, weight, size, chunk
        neighbours, self.flows = chain.flows()
        self.neighbours = jnp.where(neighbours < size, neighbours, 0)

    def filter(self, tape: Array, address: Address, highest: Array, lowest: Array | int) -> Array:
        """Write y(highest) down to y(lowest), given y(highest + 1)."""
        chain, ops, is_whole = self.chain, self.chain.math, self.chunk == len(self.start)

        def one_step(countdown: Array, tape: Array) -> Array:
            j = highest - countdown
            before, after, weight = address(j + 1), address(j), self.weight(j)

            def one_chunk(number: Array, tape: Array) -> Array:
                def part(x: Array, axis: int = 0, offset: Array | int = 0) -> Array:
                    first = number * self.chunk + offset
                    return lax.dynamic_slice_in_dim(x, first, self.chunk, axis, allow_negative_indices=False)

                def compute() -> Array:
                    stayed = ops.multiply(part(chain.stay), part(tape, 0, before))
                    total = ops.add(stayed, ops.multiply(weight, part(self.start)))
                    for flow, scale, neighbour in zip(part(self.flows, 1), chain.scales, part(self.neighbours, 1)):
                        arrived = take(tape, neighbour + before.astype(jnp.uint32))
                        total = ops.add(total, ops.multiply(ops.multiply(flow, scale), arrived))
                    return total

                # Fused into the write, the step would not be vectorised. XLA does not fuse across a branch.
                rows = lax.cond(j >= 0, compute, lambda: jnp.zeros((self.chunk, tape.shape[1])))
                first = after + number * self.chunk
                return lax.dynamic_update_slice_in_dim(tape, rows, first, 0, allow_negative_indices=False)

            if is_whole:
                return one_chunk(jnp.int32(0), tape)
            return lax.fori_loop(jnp.int32(0), self.size // self.chunk, one_chunk, tape)

        return lax.fori_loop(jnp.int32(0), highest - lowest + 1, one_step, tape)

    def sample(
        self, tape: Array, address: Address, path: Skeleton, uniforms: Array, lowest: Array | int, highest: Array
    ) -> Skeleton:
        """Draw steps `lowest` to `highest`, counted from the end, each with its row of `uniforms`."""
        chain, ops, lanes = self.chain, self.chain.math, jnp.arange(tape.shape[1])
        # Option 0 is the start and 1 a virtual jump. Reactions are told apart, so equal net changes do no harm.
        own = jnp.arange(len(self.start), dtype=jnp.int32)
        sources = jnp.concatenate([own[None], self.neighbours.astype(jnp.int32)])

        def at(array: Array, *index: Array | slice) -> Array:
            column = lanes if array.shape[-1] > 1 else 0
            return array.at[(*index, column)].get(mode="promise_in_bounds", wrap_negative_indices=False)

        def retreat(carry: tuple[Array, Skeleton]) -> tuple[Array, Skeleton]:
            j, path = carry
            state = path.first
            candidates = sources.at[:, state].get(mode="promise_in_bounds", wrap_negative_indices=False)
            jumps = ops.multiply(at(self.flows, slice(None), state), chain.scales)
            chances = jnp.concatenate([at(chain.stay, state)[None], jumps])
            begins = ops.multiply(self.weight(j), at(self.start, state))
            weights = jnp.concatenate([begins[None], ops.multiply(chances, at(tape, candidates + address(j + 1)))])
            option = jnp.where(path.is_open, pick(relative(ops, weights), take(uniforms, j)), 0)
            is_open, source = option > 0, jnp.maximum(option - 1, 0)
            return j + 1, Skeleton(
                at(candidates, source),
                path.steps + is_open,
                is_open,
                lax.dynamic_update_index_in_dim(path.reactions, source - 1, j, 0),
                lax.dynamic_update_index_in_dim(path.states, state, j, 0),
            )

        def goes_on(carry: tuple[Array, Skeleton]) -> Array:
            return (carry[0] <= highest) & carry[1].is_open.any()

        return lax.while_loop(goes_on, retreat, (jnp.asarray(lowest, jnp.int32), path))[1]
