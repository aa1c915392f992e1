"""The generator Q of a chain on a finite set of states, stored by reaction.

A jump that leaves the set still counts in its state's exit rate. So the chain loses that mass and does not reflect it,
and start @ exp(Q) is the probability of ending in each state *and* of never leaving the set.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .chunks import chunk, is_within, over_chunks


class Bursts(NamedTuple):
    """The jumps of reactions with a random size, as a list."""

    source: Array  # [burst]: the state before it
    target: Array  # [burst]: and after it
    rates: Array  # [burst, lane]
    count: Array  # type: ignore[assignment]


class Generator(NamedTuple):
    """The rate of reaction r in state s is rates[r, s] * scales[r].

    Most rates are a parameter times a function of the state. Kept apart, the second is one column for all lanes.
    The last row of each array is *nowhere*: it stands for any state outside the set, and has no rates and no mass.
    """

    rates: Array  # [reaction, state, lane or 1]
    inflows: Array  # the same, of the jump into each state
    scales: Array  # [reaction, lane]
    exits: Array  # [state, lane]: the sum of the rates
    source: Array  # [reaction, state]: the state before the jump, or nowhere
    target: Array  # [reaction, state]: the state after it, or nowhere
    size: Array  # the states in use
    bursts: Bursts | None = None

    @property
    def nowhere(self) -> int:
        return len(self.exits) - 1

    def dense(self, room: int) -> Array:
        """The matrix [lane, from, to], with `room` rows."""
        states = jnp.arange(room)
        matrix = -self.exits[:room].T[:, :, None] * jnp.eye(room)
        for rates, scale, target in zip(self.rates[:, :room], self.scales, self.target[:, :room]):
            matrix += (rates * scale).T[:, :, None] * (target[:, None] == states)
        if bursts := self.bursts:

            def add(first: Array, matrix: Array) -> Array:
                rates = jnp.where(is_within(first, bursts.count), chunk(bursts.rates, first), 0.0)
                return matrix.at[:, chunk(bursts.source, first), chunk(bursts.target, first)].add(rates.T, mode="drop")

            matrix = over_chunks(bursts.count, add, matrix)
        return jnp.where(states[:, None] < self.size, matrix, 0.0)


class Flows(NamedTuple):
    """With alpha(t) the filter and beta(t) the future: integrals over the step, which are slopes in the entries of Q.

    The slope in a rate is `jumps` less `dwell`. Where no slope is wanted, only the `dwell` is kept.
    """

    dwell: Array  # [state, lane]: of alpha(state) * beta(state), the expected share of the step that is spent there
    jumps: Any  # [reaction, state, lane]: of alpha(state) * beta(target)
    bursts: Any  # [burst, lane]: the same
