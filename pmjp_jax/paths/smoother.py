"""Draw the jumps of every interval given the data: FFBS over each segment, with parameter sets in lanes.

Within an interval the filter needs only the number of uniformised steps. A *clock* gives that number's law: fixed
by a grid of times in a Rao-Teh update, and Poisson in a draw that starts from no path.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..solvers.chain import Chain
from ..solvers.ffbs import Horner, Skeleton, pick_among_many, relative
from ..solvers.generator import Generator, take
from .layout import Layout
from .stages import Stages

EXTRA_UNIFORMS = 2  # per interval, beyond one a step


class Clock(NamedTuple):
    rate: Array  # [lane]: the uniformisation rate times the duration
    steps: Array  # [lane]: their number, or for a Poisson clock the most that are considered


class Filtered(NamedTuple):
    """Every array ends in lanes, and all but the tape begin with intervals."""

    tape: Array
    clock: Clock
    start: Array  # the law of the state before the interval
    end: Array  # and after it, given its reading
    log_predictive: Array  # of the reading; the sum over intervals is the log-likelihood under the clock


class Smoother:
    """With `log_factorials`, a table that is longer than any series, clocks are Poisson."""

    def __init__(self, stages: Stages, layout: Layout, log_factorials: Array | None = None) -> None:
        self.stages, self.layout, self.log_factorials = stages, jax.tree.map(jnp.asarray, layout), log_factorials

    def _horner(self, index: Array, generator: Generator, clock: Clock, start: Array) -> Horner:
        chain = Chain(generator, clock.rate, self.stages.log_space)

        def weight(j: Array) -> Array:
            if self.log_factorials is None:
                return chain.math.from_plain((j == clock.steps).astype(float))
            log_weight = j * chain.log_rate - clock.rate - take(self.log_factorials, j)
            return chain.math.from_log(jnp.where(j <= clock.steps, log_weight, -jnp.inf))

        return Horner(chain, start, weight, self.stages.size(index), self.stages.tables.chunk)

    def blank_tape(self) -> Array:
        return jnp.full((self.layout.rows, self.stages.lanes), self.stages.math.zero)

    def filter(self, clock_of: Callable[[Array, Generator], Clock], tape: Array, keeps: Any = True) -> Filtered:
        """`tape` is blank, or an earlier filter's. Each clock's steps must be below the layout's room.

        Unless it `keeps` checkpoints, only the likelihood is of use, and neither room nor level is bounded.
        """
        stages, layout = self.stages, self.layout

        def forward(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], tuple]:
            generator, (start, log_mass) = stages.generator(index), stages.start(index, carry[1])
            clock = clock_of(index, generator)
            horner, highest = self._horner(index, generator, clock, start), clock.steps.max()
            address = layout.address(index, horner.size, highest, 2, keeps)
            tape = horner.filter(carry[0], address, jnp.where(layout.repeats[index], -1, highest), 0)
            arrived = lax.dynamic_slice_in_dim(tape, layout.end_row[index], layout.size)
            end, log_predictive = stages.given_reading(index, arrived)
            return (tape, stages.handed_on(index, end)), (clock, start, end, log_mass + log_predictive)

        (tape, _), results = lax.scan(forward, (tape, jnp.zeros((layout.size, stages.lanes))), stages.indices)
        return Filtered(tape, *results)

    def draw(self, filtered: Filtered, uniforms: Array) -> tuple[Skeleton, Array]:
        """Paths, and whether each was found, by interval. `uniforms` is [interval, EXTRA_UNIFORMS + capacity, lane]."""
        stages, layout, window, lanes = self.stages, self.layout, self.layout.window, jnp.arange(self.stages.lanes)

        def backward(carry: tuple[Array, Array], item: tuple) -> tuple[tuple[Array, Array], tuple[Skeleton, Array]]:
            (tape, following), (index, clock, start, end, own) = carry, item
            horner, highest = self._horner(index, stages.generator(index), clock, start), clock.steps.max()
            address = layout.address(index, horner.size, highest, window)
            last = pick_among_many(relative(stages.math, stages.given_next(index, end, following)), own)
            path = Skeleton.ending_in(last, layout.capacity)

            def one_window(inner: tuple[Array, Array, Skeleton]) -> tuple[Array, Array, Skeleton]:
                lowest, tape, path = inner
                top = jnp.minimum(lowest + window - 1, highest)
                tape = horner.filter(tape, address, top, lowest + 1)
                return lowest + window, tape, horner.sample(tape, address, path, own[EXTRA_UNIFORMS:], lowest, top)

            def goes_on(inner: tuple[Array, Array, Skeleton]) -> Array:
                return (inner[0] <= highest) & inner[2].is_open.any()

            if window == 1:
                path = horner.sample(tape, address, path, own[EXTRA_UNIFORMS:], 0, highest)
            else:
                _, tape, path = lax.while_loop(goes_on, one_window, (jnp.int32(0), tape, path))
            return (tape, path.first), (path, start[path.first, lanes] > stages.math.zero)

        items = stages.indices, filtered.clock, filtered.start, filtered.end, uniforms
        paths, begins = lax.scan(backward, (filtered.tape, jnp.zeros(len(lanes), jnp.int32)), items, reverse=True)[1]
        return paths, begins & jnp.isfinite(filtered.log_predictive)
