"""One step of the uniformised chain, in plain floats or in logarithms."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.special import log_gamma
from .generator import UNROLLED_CHANNELS, Generator, take


class Arithmetic(NamedTuple):
    zero: float
    add: Callable[[Array, Array], Array]
    multiply: Callable[[Array, Array], Array]
    from_plain: Callable[[Array], Array]
    to_plain: Callable[[Array], Array]
    from_log: Callable[[Array], Array]
    to_log: Callable[[Array], Array]

    def inflow(self, total: Array, flows: Array, scales: Array, fetch: Callable[[Array], Array], links: Array) -> Array:
        """`total` plus, for each channel, its flow times its scale times what is fetched from its links."""
        if len(flows) > UNROLLED_CHANNELS:
            terms = self.multiply(self.multiply(flows, scales[:, None]), fetch(links))
            return self.add(total, terms.sum(axis=0) if self.zero == 0 else jax.nn.logsumexp(terms, axis=0))
        for flow, scale, link in zip(flows, scales, links):
            total = self.add(total, self.multiply(self.multiply(flow, scale), fetch(link)))
        return total


def _same(x: Array) -> Array:
    return x


_PLAIN = Arithmetic(0.0, jnp.add, jnp.multiply, _same, _same, jnp.exp, jnp.log)
_LOGARITHMIC = Arithmetic(-math.inf, jnp.logaddexp, jnp.add, lambda x: jnp.log(jnp.abs(x)), jnp.exp, _same, _same)


def arithmetic(log_space: bool) -> Arithmetic:
    return _LOGARITHMIC if log_space else _PLAIN


class Chain:
    """The uniformised chain P = I + Q / rate, where each lane's rate is at least its largest exit rate."""

    def __init__(self, generator: Generator, rate: Array, log_space: bool = False) -> None:
        self.math = ops = arithmetic(log_space)
        self.generator, self.rate, self.log_rate = generator, rate, jnp.log(rate)
        per_step = generator._replace(scales=generator.scales / rate)
        self.stay = ops.from_plain(jnp.maximum(1 - per_step.exit_rates(), 0.0))
        self.scales = ops.from_plain(per_step.scales)

    def flows(self, backwards: bool = False) -> tuple[Array, Array]:
        """Per reaction and state: the neighbour that a step reads, and the unscaled rate of the jump between them."""
        rates, links = self.generator.rates, self.generator.target if backwards else self.generator.source
        neighbours = jnp.maximum(links, 0).astype(jnp.uint32)
        rates = rates if backwards else jax.vmap(take)(rates, neighbours)
        return neighbours, self.math.from_plain(jnp.where(links[..., None] >= 0, rates, 0.0))

    def stepper(self) -> Callable[[Array], Array]:
        """v -> v P."""
        ops, (neighbours, flows) = self.math, self.flows()

        def step(vector: Array) -> Array:
            return ops.inflow(
                ops.multiply(self.stay, vector), flows, self.scales, lambda x: take(vector, x), neighbours
            )

        return step

    def log_weight(self, term: Array) -> Array:
        """The Poisson weight of a term of the series."""
        return term * self.log_rate - self.rate - log_gamma(jnp, term + 1.0)


def on_its_own(always: Array, step: Callable[[Array], Array], vector: Array) -> Array:
    # XLA would fuse a step into the next and recompute it for every neighbour. It does not fuse across a branch.
    return lax.cond(always, step, jnp.zeros_like, vector)
