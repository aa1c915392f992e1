"""The generator of a truncated chain, stored by reaction.

Arrays end in an axis of *lanes*: parameter sets that are solved together. With that axis last, the neighbours of a
state are fetched as whole vectors.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

UNROLLED_CHANNELS = 32  # more, as the sizes of a burst make, would take too long to compile one by one


class Generator(NamedTuple):
    """The rate of reaction r in state s is rates[r, s] * scales[r].

    Most rates are a parameter times a function of the state. Keeping those factors apart lets all lanes share one
    column, which halves the memory that a step reads.
    """

    rates: Array  # [reaction, state, lane or 1]
    scales: Array  # [reaction, lane]
    target: Array  # [reaction, state]: the state after the jump, or -1 where it leaves the set
    source: Array  # [reaction, state]: the state before the jump, or -1

    def full_rates(self) -> Array:
        return self.rates * self.scales[:, None]

    def exit_rates(self, checked: bool = False) -> Array:
        """[state, lane]. Jumps that leave the set count too, so the chain loses mass at its edge.

        If `checked`, it is infinite where a rate is negative or undefined.
        """
        if len(self.rates) > UNROLLED_CHANNELS:
            full = self.full_rates()
            return (jnp.where(full >= 0, full, jnp.inf) if checked else full).sum(axis=0)
        rates = [rate * scale for rate, scale in zip(self.rates, self.scales)]
        return functools.reduce(jnp.add, [jnp.where(rate >= 0, rate, jnp.inf) for rate in rates] if checked else rates)

    def uniformisation_rate(self) -> Array:
        """Per lane; infinite if a rate is invalid. Any rate this large gives the same solution, so it has no slope."""
        return lax.stop_gradient(self).exit_rates(checked=True).max(axis=0, initial=1e-3)

    def dense(self) -> Array:
        """The matrix, [lane, from, to]."""
        states = jnp.arange(self.target.shape[1])
        matrix = -self.exit_rates().T[:, :, None] * jnp.eye(len(states))
        if len(self.rates) > UNROLLED_CHANNELS:
            inside = jnp.where(self.target[..., None] >= 0, self.full_rates(), 0.0)
            return matrix.at[:, states, jnp.maximum(self.target, 0)].add(jnp.moveaxis(inside, -1, 0))
        for rate, target in zip(self.full_rates(), self.target):
            matrix += rate.T[:, :, None] * (target[:, None] == states)
        return matrix

    def prefix(self, size: int) -> "Generator":
        """The first states alone. No jump may lead from them to a later one."""
        return Generator(self.rates[:, :size], self.scales, self.target[:, :size], self.source[:, :size])


def take(array: Array, index: Array) -> Array:
    """Rows of `array`, for indices that are known to be in range. The default checks would double a step's cost."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def safe_log(x: Array) -> Array:
    """The logarithm, with slope 0 instead of infinity at 0."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), -jnp.inf)


def log_sum_by(terms: Array, destination: Array, count: int) -> Array:
    """The log of the sum of exp(terms), for each of `count` destinations along the first axis."""
    peak = jax.ops.segment_max(lax.stop_gradient(terms), destination, count, mode="promise_in_bounds")
    peak = jnp.where(peak > -jnp.inf, peak, 0.0)
    shares = jnp.exp(terms - take(peak, destination))
    return safe_log(jax.ops.segment_sum(shares, destination, count, mode="promise_in_bounds")) + peak
