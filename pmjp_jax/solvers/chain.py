"""One step of the uniformised chain, in plain floats or in logarithms."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .generator import Generator, take, uniformisation_rate


class Arithmetic(NamedTuple):
    zero: float
    add: Callable[[Array, Array], Array]
    multiply: Callable[[Array, Array], Array]
    from_plain: Callable[[Array], Array]
    to_plain: Callable[[Array], Array]
    from_log: Callable[[Array], Array]
    to_log: Callable[[Array], Array]


def _same(x: Array) -> Array:
    return x


_PLAIN = Arithmetic(0.0, jnp.add, jnp.multiply, _same, _same, jnp.exp, jnp.log)
_LOGARITHMIC = Arithmetic(-math.inf, jnp.logaddexp, jnp.add, lambda x: jnp.log(jnp.abs(x)), jnp.exp, _same, _same)


class Chain:
    """The uniformised chain P = I + Q / rate. By default the rate, per lane, is the largest exit rate."""

    def __init__(self, generator: Generator, log_space: bool = False, rate: Array | None = None) -> None:
        self.math = ops = _LOGARITHMIC if log_space else _PLAIN
        self.generator = generator
        exit_rates = generator.exit_rates()
        self.rate = uniformisation_rate(exit_rates) if rate is None else rate
        self.log_rate = jnp.log(self.rate)
        self.stay = ops.from_plain(jnp.maximum(1 - exit_rates / self.rate, 0.0))
        self.scales = [ops.from_plain(scale / self.rate) for scale in generator.scales]

    def stepper(self, backwards: bool = False) -> Callable[[Array], Array]:
        """v -> v P, or backwards P v."""
        ops, generator = self.math, self.generator
        links = generator.target if backwards else generator.source
        neighbours = [jnp.maximum(link, 0).astype(jnp.uint32) for link in links]
        flows = [
            ops.from_plain(jnp.where(link[:, None] >= 0, rate if backwards else take(rate, neighbour), 0.0))
            for rate, link, neighbour in zip(generator.rates, links, neighbours)
        ]

        def step(vector: Array) -> Array:
            total = ops.multiply(self.stay, vector)
            for flow, scale, neighbour in zip(flows, self.scales, neighbours):
                total = ops.add(total, ops.multiply(ops.multiply(flow, scale), take(vector, neighbour)))
            return total

        return step

    def log_weight(self, term: Array) -> Array:
        return term * self.log_rate - self.rate - lax.lgamma(term + 1.0)


def on_its_own(always: Array, step: Callable[[Array], Array], vector: Array) -> Array:
    # XLA would fuse a step into the next and recompute it for every neighbour. It does not fuse across a branch.
    return lax.cond(always, step, jnp.zeros_like, vector)
