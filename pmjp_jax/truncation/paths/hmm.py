"""The hidden Markov model on fixed sets, with parameter sets in lanes: each interval's start, generator and reading."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...model.expressions import evaluate, split_factors
from ...model.laws import Law
from ...problem.network import Network
from ...solvers.chain import arithmetic
from ...solvers.generator import Generator, log_sum_by
from . import terms
from .tables import Intervals, Sets, Tables


class Setting(NamedTuple):
    """What a program is compiled for, beyond its shapes."""

    network: Network
    log_space: bool


class HiddenMarkovModel:
    """`theta` is [lane, unknown], and `level` [interval, lane or 1] masks the states. Laws are [state, lane].

    If `lenient`, an invalid rate above level 0 is taken as 0. That is for states which only check the others.
    """

    def __init__(self, setting: Setting, tables: Tables, theta: Array, level: Array, lenient: bool = False) -> None:
        self.lenient = lenient
        self.network, self.log_space = setting
        self.math, self.level, self.lanes = arithmetic(self.log_space), level, len(theta)
        self.parameters, self.tables = self.network.model.values(theta), jax.tree.map(jnp.asarray, tables)
        self.indices = jnp.arange(len(level), dtype=jnp.int32)

    def _at(self, index: Array) -> tuple[Sets, Intervals, Array]:
        interval = jax.tree.map(lambda x: x[index], self.tables.intervals)
        states = jax.tree.map(lambda x: x[interval.set], self.tables.sets)
        return states, interval, states.level[:, None] <= self.level[index]

    def size(self, index: Array) -> Array:
        """No lane has an unmasked state past so many."""
        return self._at(index)[0].sizes[self.level[index].max()]

    def generator(self, index: Array) -> Generator:
        """With rates per interval. A masked state has no outflow and no weight, so mass that enters it is lost."""
        states, interval, active = self._at(index)
        values = terms.rate_values(self.network, self.parameters, states.states[:, None], interval.covariates)
        rates, scales = [], []
        for reaction, enabled in zip(self.network.model.reactions, states.enabled):
            scale, rest = split_factors(reaction.rate, self.parameters.keys())
            enabled = enabled[:, None] & active if self.tables.levels > 1 else enabled[:, None]
            rate = evaluate(rest, values, jnp) * interval.duration
            if self.lenient:
                enabled &= (states.level[:, None] == 0) | ((rate >= 0) & (rate < jnp.inf))
            rates.append(jnp.where(enabled, rate, 0.0))
            scales.append(jnp.broadcast_to(evaluate(scale, self.parameters, jnp), (self.lanes,)))
        return Generator(jnp.stack(jnp.broadcast_arrays(*rates)), jnp.stack(scales), states.target, states.source)

    def start(self, index: Array, entering: Array) -> tuple[Array, Array]:
        """The law before the interval, and the logarithm of the mass that the initial laws give the set."""
        states, interval, active = self._at(index)
        initial = self.math.from_plain((states.initial[:, None] & active).astype(float))
        start = jnp.where(interval.is_first, initial, jnp.where(active, entering, self.math.zero))
        if not any(isinstance(count, Law) for count in self.network.model.initial.values()):
            return start, jnp.zeros(self.lanes)

        def by_the_laws() -> tuple[Array, Array]:
            laws = terms.log_initial(self.network, self.parameters, states.states[:, None], interval.covariates)
            return self._weighed(start, jnp.where(start > self.math.zero, laws, -jnp.inf))

        return lax.cond(interval.has_unknown_start, by_the_laws, lambda: (start, jnp.zeros(self.lanes)))

    def given_reading(self, index: Array, arrived: Array) -> tuple[Array, Array]:
        """The law after the interval, and the reading's log predictive density."""
        states, interval, active = self._at(index)
        arguments = states.states[:, None], interval.reading, interval.reading_covariates
        log_reading = jnp.where(active, terms.log_reading(self.network, self.parameters, *arguments), -jnp.inf)
        return self._weighed(jnp.where(active, arrived, self.math.zero), log_reading)

    def handed_on(self, index: Array, end: Array) -> Array:
        """The same law on the next interval's set."""
        if not self.tables.is_chained:
            return end
        onward, count = self._at(index)[0].onward, len(end) + 1
        slots = jnp.where(onward >= 0, onward, len(end))
        if not self.log_space:
            return jax.ops.segment_sum(end, slots, count, mode="promise_in_bounds")[:-1]
        return log_sum_by(end, slots, count)[:-1]

    def given_next(self, index: Array, end: Array, following: Array) -> Array:
        """The part of `end` from which the next interval of the segment begins in the state `following` [lane]."""
        if not self.tables.is_chained:
            return end
        states, interval, _ = self._at(index)
        return jnp.where(interval.is_last | (states.onward[:, None] == following), end, self.math.zero)

    def _weighed(self, mass: Array, log_weight: Array) -> tuple[Array, Array]:
        """The product, normalised, and the logarithm of its sum."""
        if self.log_space:
            mantissa, score = jnp.ones(()), mass + log_weight
        else:
            # The product can lie far below the range of a float. Exponents cost less than logarithms.
            mantissa, exponent = jnp.frexp(mass)
            score = jnp.where(mass > 0, exponent * math.log(2), -jnp.inf) + log_weight
        peak = score.max(axis=0)
        peak = jnp.where(peak == -jnp.inf, 0.0, peak)
        shares = mantissa * jnp.exp(score - peak)
        total = shares.sum(axis=0)
        divisor = jnp.where(total > 0, total, 1.0)
        return score - peak - jnp.log(divisor) if self.log_space else shares / divisor, jnp.log(total) + peak
