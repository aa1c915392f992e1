"""Draw the jumps of every interval given the data: FFBS over each segment, with parameter sets in lanes.

Within an interval the filter needs only the number of uniformised steps. A *clock* gives that number's law: fixed
by a grid of times in a Rao-Teh update, and Poisson in a draw that starts from no path.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.expressions import evaluate, split_factors
from ..solvers.chain import Chain
from ..solvers.ffbs import (
    Skeleton,
    checkpoint_forward,
    filter_forward,
    pick,
    sample_backward,
    sample_backward_by_window,
)
from ..solvers.generator import Generator
from ..spaces.network import Network
from . import terms
from .tables import Intervals, Sets, Tables


class Clock(NamedTuple):
    rate: Array  # [interval, lane]: the uniformisation rate times the duration
    steps: Array  # [interval, lane]: their number, or for a Poisson clock the most that are considered


class Drawn(NamedTuple):
    path: Skeleton  # with a leading axis of intervals
    steps: Array  # [interval, lane]
    log_chance: Array  # [interval, lane]: of the end state, given the start law; -inf or NaN if no path was found


class Smoother:
    """`level` [interval, lane] masks the states. `parameters` holds one value per lane."""

    def __init__(
        self, network: Network, tables: Tables, parameters: dict[str, Any], level: Array, log_space: bool
    ) -> None:
        self.network, self.parameters, self.level, self.log_space = network, parameters, level, log_space
        self.is_chained, self.segments = tables.is_chained, tables.segments
        self.sets, self.intervals = jax.tree.map(jnp.asarray, (tables.sets, tables.intervals))
        self.is_layered = tables.levels > 1
        self.count, self.lanes = level.shape
        self.size = self.sets.level.shape[1]

    def _at(self, index: Array) -> tuple[Sets, Intervals, Array]:
        interval = jax.tree.map(lambda x: x[index], self.intervals)
        states = jax.tree.map(lambda x: x[interval.set], self.sets)
        return states, interval, states.level[:, None] <= self.level[index]

    def generator(self, index: Array) -> Generator:
        """With rates per interval. A masked state has no outflow and no weight, so mass that enters it is lost."""
        states, interval, active = self._at(index)
        values = terms.rate_values(self.network, self.parameters, states.states[:, None], interval.covariates)
        rates, scales = [], []
        for reaction, enabled in zip(self.network.model.reactions, states.enabled):
            scale, rest = split_factors(reaction.rate, self.parameters.keys())
            rate = jnp.where(enabled[:, None], evaluate(rest, values, jnp) * interval.duration, 0.0)
            rates.append(jnp.where(active, rate, 0.0) if self.is_layered else rate)
            scales.append(jnp.broadcast_to(evaluate(scale, self.parameters, jnp), (self.lanes,)))
        return Generator(jnp.stack(jnp.broadcast_arrays(*rates)), jnp.stack(scales), states.target, states.source)

    def exit_rates(self) -> Array:
        """[interval, state, lane]; infinite where a rate is invalid."""
        return lax.map(lambda index: self.generator(index).exit_rates(checked=True), jnp.arange(self.count))

    def _log_start(self, index: Array, entering: Array) -> Array:
        states, interval, active = self._at(index)
        laws = terms.log_initial(self.network, self.parameters, states.states[:, None], interval.covariates)
        initial = jnp.where(states.initial[:, None], jnp.where(interval.has_unknown_start, laws, 0.0), -jnp.inf)
        log_start = jnp.where(active, jnp.where(interval.is_first, initial, entering), -jnp.inf)
        return log_start - jax.nn.logsumexp(log_start, axis=0)

    def _log_weight(self, index: Array) -> Array:
        states, interval, active = self._at(index)
        arguments = states.states[:, None], interval.reading, interval.reading_covariates
        return jnp.where(active, terms.log_reading(self.network, self.parameters, *arguments), -jnp.inf)

    def draw(self, keys: Array, clock: Clock, capacity: int, poisson: bool, window: int | None = None) -> Drawn:
        """`keys` [lane]. Each lane's steps must be below `capacity`, on which no draw depends.

        With `window`, a divisor of it, only that many vectors are held at once, at the price of one more pass.
        """

        def setting(index: Array) -> tuple[Chain, Callable[[Array], Array], Array]:
            chain = Chain(self.generator(index), clock.rate[index], self.log_space)
            return chain, _step_law(chain, clock.steps[index], poisson), clock.steps[index].max() + 1

        def forward(entering: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
            log_start = self._log_start(index, entering)
            chain, log_weight, count = setting(index)
            log_end = chain.math.to_log(
                filter_forward(chain, chain.math.from_log(log_start), log_weight, count, None)[0]
            )
            onward, weighed = self._at(index)[0].onward, log_end + self._log_weight(index)
            slots = jnp.where(onward >= 0, onward, self.size)
            peak = jax.ops.segment_max(weighed, slots, self.size + 1)
            peak = jnp.where(peak > -jnp.inf, peak, 0.0)
            entering = jnp.log(jax.ops.segment_sum(jnp.exp(weighed - peak[slots]), slots, self.size + 1)) + peak
            return entering[:-1], (log_start, log_end)

        def backward(carry: tuple[Array, Array], item: tuple) -> tuple[tuple[Array, Array], Drawn]:
            (following, history), (index, filtered) = carry, item
            states, interval, _ = self._at(index)
            log_start = self._log_start(index, nothing) if filtered is None else filtered[0]
            chain, log_weight, count = setting(index)
            start = chain.math.from_log(log_start)
            if not window:
                end, history = filter_forward(chain, start, log_weight if filtered is None else None, count, history)
            log_end = chain.math.to_log(end) if filtered is None else filtered[1]
            uniforms = jax.vmap(lambda key: jax.random.uniform(jax.random.fold_in(key, index), (capacity + 2,)))(keys).T
            fits = interval.is_last | (states.onward[:, None] == following)
            weighed = jnp.where(fits, log_end + self._log_weight(index), -jnp.inf)
            last, lanes, steps = pick(weighed, uniforms[0]), jnp.arange(self.lanes), clock.steps[index]
            if window:
                checkpoints, arrived = checkpoint_forward(chain, start, count, last, capacity, window)
            else:
                arrived = history[:, last, lanes]
            if poisson:
                by_steps = log_weight(jnp.arange(capacity)[:, None])
                steps = pick(
                    jnp.where(by_steps > -jnp.inf, by_steps + chain.math.to_log(arrived), -jnp.inf), uniforms[1]
                )
            if window:
                path = sample_backward_by_window(chain, checkpoints, history, steps, last, uniforms[2:])
            else:
                path = sample_backward(chain, history, steps, last, uniforms[2:])
            found = jnp.isfinite(weighed.max(axis=0))
            return (path.first, history), Drawn(path, steps, jnp.where(found, log_end[last, lanes], -jnp.inf))

        nothing, indices = jnp.full((self.size, self.lanes), -jnp.inf), jnp.arange(self.count)
        filtered = lax.scan(forward, nothing, indices)[1] if self.is_chained or window else None
        carry = jnp.zeros(self.lanes, jnp.int32), jnp.zeros((window or capacity, self.size, self.lanes))
        return lax.scan(backward, carry, (indices, filtered), reverse=True)[1]


def _step_law(chain: Chain, steps: Array, poisson: bool) -> Callable[[Array], Array]:
    if poisson:
        return lambda term: jnp.where(term <= steps, chain.log_weight(term.astype(float)), -jnp.inf)
    return lambda term: jnp.where(term == steps, 0.0, -jnp.inf)
