"""Draw the jumps of every interval given the data: FFBS over each segment, with parameter sets in lanes.

Within an interval the filter needs only the number of uniformised steps. A *clock* gives that number's law: fixed
by a grid of times in a Rao-Teh update, and Poisson in a draw that starts from no path.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...solvers.backward_sampling import Horner, Skeleton, pick_among_many, relative
from ...solvers.chain import Chain
from ...solvers.generator import Generator, take
from .hmm import HiddenMarkovModel
from .layout import Layout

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


class Drawn(NamedTuple):
    """Every array begins with intervals and ends in lanes."""

    path: Skeleton
    found: Array
    undefined: Array  # an argument of a law was outside its domain


ClockOf = Callable[[Array, Generator], Clock]  # from an interval's index and generator


class Smoother:
    """With `log_factorials`, a table that is longer than any series, clocks are Poisson."""

    def __init__(self, hmm: HiddenMarkovModel, layout: Layout, log_factorials: Array | None = None) -> None:
        self.hmm, self.layout, self.log_factorials = hmm, jax.tree.map(jnp.asarray, layout), log_factorials
        self.size = hmm.tables.size

    def _horner(self, index: Array, generator: Generator, clock: Clock, start: Array) -> Horner:
        chain = Chain(generator, clock.rate, self.hmm.log_space)

        def weight(j: Array) -> Array:
            if self.log_factorials is None:
                return chain.math.from_plain((j == clock.steps).astype(float))
            log_weight = j * chain.log_rate - clock.rate - take(self.log_factorials, j)
            return chain.math.from_log(jnp.where(j <= clock.steps, log_weight, -jnp.inf))

        return Horner(chain, start, weight, self.hmm.size(index), self.hmm.tables.chunk)

    def blank_tape(self) -> Array:
        return jnp.full((self.layout.rows, self.hmm.lanes), self.hmm.math.zero)

    def _forward(self, clock_of: ClockOf, keeps: Any, tape: Array, entering: Array, index: Array) -> Filtered:
        """One interval."""
        hmm, layout = self.hmm, self.layout
        generator, (start, log_mass) = hmm.generator(index), hmm.start(index, entering)
        clock = clock_of(index, generator)
        horner, highest = self._horner(index, generator, clock, start), clock.steps.max()
        address = layout.address(self.size, index, horner.size, highest, 2, keeps)
        tape = horner.filter(tape, address, jnp.where(layout.repeats[index], -1, highest), 0)
        arrived = lax.dynamic_slice_in_dim(tape, layout.end_row[index], self.size)
        end, log_predictive = hmm.given_reading(index, arrived)
        return Filtered(tape, clock, start, end, log_mass + log_predictive)

    def _backward(self, filtered: Filtered, following: Array, index: Array, uniforms: Array) -> tuple[Array, Drawn]:
        """One interval. With the tape, on which windows have been rebuilt."""
        (tape, clock, start, end, log_predictive), hmm, window = filtered, self.hmm, self.layout.window
        horner, highest = self._horner(index, hmm.generator(index), clock, start), clock.steps.max()
        address, by_step = (
            self.layout.address(self.size, index, horner.size, highest, window),
            uniforms[EXTRA_UNIFORMS:],
        )
        last = pick_among_many(relative(hmm.math, hmm.given_next(index, end, following)), uniforms)
        path = Skeleton.ending_in(last, self.layout.capacity)

        def one_window(carry: tuple[Array, Array, Skeleton]) -> tuple[Array, Array, Skeleton]:
            lowest, tape, path = carry
            top = jnp.minimum(lowest + window - 1, highest)
            tape = horner.filter(tape, address, top, lowest + 1)
            return lowest + window, tape, horner.sample(tape, address, path, by_step, lowest, top)

        def goes_on(carry: tuple[Array, Array, Skeleton]) -> Array:
            return (carry[0] <= highest) & carry[2].is_open.any()

        if window == 1:
            path = horner.sample(tape, address, path, by_step, 0, highest)
        else:
            _, tape, path = lax.while_loop(goes_on, one_window, (jnp.int32(0), tape, path))
        begins = start[path.first, jnp.arange(hmm.lanes)] > hmm.math.zero
        return tape, Drawn(path, begins & jnp.isfinite(log_predictive), jnp.isnan(log_predictive))

    def filter(self, clock_of: ClockOf, tape: Array, keeps: Any = True) -> Filtered:
        """`tape` is blank, or an earlier filter's. Each clock's steps must be below the layout's room.

        Unless it `keeps` checkpoints, only the likelihood is of use, and neither room nor level is bounded.
        """

        def forward(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], tuple]:
            filtered = self._forward(clock_of, keeps, *carry, index)
            return (filtered.tape, self.hmm.handed_on(index, filtered.end)), filtered[1:]

        nothing = jnp.zeros((self.size, self.hmm.lanes))
        (tape, _), results = lax.scan(forward, (tape, nothing), self.hmm.indices)
        return Filtered(tape, *results)

    def draw(self, filtered: Filtered, uniforms: Array) -> Drawn:
        """`uniforms` is [interval, EXTRA_UNIFORMS + capacity, lane]."""

        def backward(carry: tuple[Array, Array], item: tuple) -> tuple[tuple[Array, Array], Drawn]:
            tape, drawn = self._backward(Filtered(carry[0], *item[0]), carry[1], *item[1:])
            return (tape, drawn.path.first), drawn

        carry = filtered.tape, jnp.zeros(self.hmm.lanes, jnp.int32)
        return lax.scan(backward, carry, (filtered[1:], self.hmm.indices, uniforms), reverse=True)[1]

    def filter_and_draw(self, clock_of: ClockOf, uniforms: Array) -> Drawn:
        """The same draws as from the two calls, and the only way on a layout that `takes_turns`."""
        if not self.layout.takes_turns:
            return self.draw(self.filter(clock_of, self.blank_tape()), uniforms)
        nothing, lanes = jnp.zeros((self.size, self.hmm.lanes)), self.hmm.lanes

        def both(tape: Array, item: tuple[Array, Array]) -> tuple[Array, Drawn]:
            filtered = self._forward(clock_of, True, tape, nothing, item[0])
            return self._backward(filtered, jnp.zeros(lanes, jnp.int32), *item)

        return lax.scan(both, self.blank_tape(), (self.hmm.indices, uniforms))[1]
