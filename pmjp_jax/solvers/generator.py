"""The generator of a truncated chain, stored by reaction.

Arrays end in an axis of *lanes*: parameter sets that are solved together. With that axis last, the neighbours of a
state are fetched as whole vectors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Generator(NamedTuple):
    """The rate of reaction r in state s is rates[r][s] * scales[r].

    Most rates are a parameter times a function of the state. Keeping those factors apart lets all lanes share one
    column, which halves the memory that a step reads.
    """

    rates: tuple[Array, ...]  # per reaction: [state, lane or 1]
    scales: tuple[Array, ...]  # per reaction: [lane]
    target: Array  # [reaction, state]: the state after the jump, or -1 where it leaves the set
    source: Array  # [reaction, state]: the state before the jump, or -1

    def full_rates(self) -> list[Array]:
        return [rate * scale for rate, scale in zip(self.rates, self.scales)]

    def exit_rates(self) -> Array:
        """[state, lane]. Jumps that leave the set count too, so the chain loses mass at its edge."""
        first, *others = self.full_rates()
        return sum(others, first)

    def dense(self) -> Array:
        """The matrix, [lane, from, to]."""
        states = jnp.arange(self.target.shape[1])
        matrix = -self.exit_rates().T[:, :, None] * jnp.eye(len(states))
        for rate, target in zip(self.full_rates(), self.target):
            matrix += rate.T[:, :, None] * (target[:, None] == states)
        return matrix


def take(array: Array, index: Array) -> Array:
    """Rows of `array`, for indices that are known to be in range. The default checks would double a step's cost."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def uniformisation_rate(exit_rates: Array) -> Array:
    """Per lane. Any rate this large gives the same solution, so it is a constant to the derivative."""
    return lax.stop_gradient(jnp.maximum(exit_rates.max(axis=0), 1e-3))


def safe_log(x: Array) -> Array:
    """The logarithm, with slope 0 instead of infinity at 0."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), -jnp.inf)
