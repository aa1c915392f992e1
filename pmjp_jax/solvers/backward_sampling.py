"""Backward sampling (Carter and Kohn, 1994) on the history of a uniformised series.

The series is y(j) = y(j + 1) @ P + w(j) start. The sampler undoes one term at a time, from j = 0: in state s, with j
uniformised steps still to come, the path

    begins here        with weight w(j) start(s),
    stood still        with weight y(j + 1)(s) P(s, s),
    or came from s'    with weight y(j + 1)(s') P(s', s).

So the number of steps needs no pass of its own. Several *walkers* may go back through one solve, each on its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .arithmetic import Arithmetic
from .chunks import Carry, take
from .series import Pair, Series, Term

NO_JUMP = -1


def in_lanes(array: Array, index: Array) -> Array:
    """array[index[..., lane], lane], where an array with one column serves every lane."""
    lanes = array.shape[-1]
    flat = index * lanes + (jnp.arange(lanes, dtype=index.dtype) if lanes > 1 else 0)
    return take(array.reshape(-1), jnp.clip(flat, 0, array.size - 1))


def pick(weights: Array, uniform: Array) -> Array:
    """An index along the first axis, by inversion, so that padding with zeros changes no draw."""
    cumulative = jnp.cumsum(weights, axis=0)
    return ((cumulative >= (1 - uniform) * cumulative[-1]) & (weights > 0)).argmax(axis=0).astype(jnp.int32)


class Run(NamedTuple):
    """For each walker, a run of options in a list that is sorted by where they lead."""

    first: Array
    count: Array  # type: ignore[assignment]
    weight_of: Callable[[Array], Array]  # from places in the list
    arithmetic: Arithmetic

    def _weight(self, number: Array) -> Array:
        is_due = number < self.count
        return jnp.where(is_due, self.weight_of(jnp.where(is_due, self.first + number, 0)), self.arithmetic.zero)

    def total(self) -> Array:
        nothing = jnp.full(self.count.shape, self.arithmetic.zero)
        return lax.fori_loop(0, self.count.max(), lambda k, x: self.arithmetic.add(x, self._weight(k)), nothing)

    def pick(self, total: Array, uniform: Array) -> Array:
        """A place in the list, by inversion."""
        math = self.arithmetic

        def consider(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            chosen, passed = carry
            share = math.to_plain(math.over(self._weight(number), total))
            return jnp.where((passed <= uniform) & (share > 0), self.first + number, chosen), passed + share

        return lax.fori_loop(0, self.count.max(), consider, (0 * self.first, jnp.zeros(uniform.shape)))[0]


class Walkers(NamedTuple):
    """[walker, lane]"""

    state: Array
    is_walking: Array  # the start of the step has not been reached


def walk_back(
    series: Series,
    start: Array,
    walkers: Walkers,
    tape: Pair,
    uniform: Callable[[Array], Array],
    record: Callable[[Array, Walkers, Array, Carry], Carry],
    carry: Carry,
    bursts_into: Callable[[Array], tuple[Array, Array, Array]] | None = None,
) -> tuple[Walkers, Pair, Carry]:
    """From the states at the end of a step to those at its start. The `tape` is that of `Series.replay`.

    `uniform(n)` gives the n-th random numbers. For each term, `record(j, walkers, jump, carry)` sees the walkers after
    it, and the jump that led there: a reaction, the number of reactions plus a burst, or NO_JUMP.
    `bursts_into(states)` gives the first place and the count of their bursts in a list, and that list.
    """
    generator, math, per_jump = series.generator, series.arithmetic, series.per_jump
    reactions = len(generator.rates)

    def one_term(j: Array, w: Array, y_at: Callable[[Array], Array], walkers: Walkers, carry: Carry) -> tuple:
        state, sources = walkers.state, [take(source, walkers.state) for source in generator.source]

        def arrival(source: Array, chance: Array) -> Array:
            weight = math.times(math.from_plain(chance), y_at(source))
            return jnp.where(source < generator.size, weight, math.zero)

        options = [
            math.times(w, in_lanes(start, state)),
            arrival(state, 1 - in_lanes(generator.exits, state) * per_jump),
        ] + [
            arrival(source, in_lanes(rates, source) * scale * per_jump)
            for source, rates, scale in zip(sources, generator.rates, generator.scales)
        ]
        burst: Any = 0
        if bursts_into and (bursts := generator.bursts):
            first, count, order = bursts_into(state)

            def weight_of(place: Array) -> Array:
                burst = take(order, place)
                found = arrival(take(bursts.source, burst), in_lanes(bursts.rates, burst) * per_jump)
                return jnp.where(burst < bursts.count, found, math.zero)

            run = Run(first, count * walkers.is_walking, weight_of, math)
            options.append(run.total())
            burst = take(order, run.pick(options[-1], uniform(2 * j + 1)))
            sources.append(take(bursts.source, burst))
        # By inversion, written out, since so few options would not repay a cumulative sum.
        total = options[0]
        for option in options[1:]:
            total = math.add(total, option)
        passed, drawn, chosen, before = jnp.zeros(state.shape), uniform(2 * j), jnp.zeros_like(state), state
        for number, (option, source) in enumerate(zip(options, [state, state, *sources])):
            share = math.to_plain(math.over(option, total))
            is_chosen = walkers.is_walking & (passed <= drawn) & (share > 0)
            chosen, before = jnp.where(is_chosen, number, chosen), jnp.where(is_chosen, source, before)
            passed += share
        jump = jnp.where(chosen < 2, NO_JUMP, chosen - 2 + jnp.where(chosen == reactions + 2, burst, 0))
        return Walkers(before, chosen > 0), record(j, walkers, jump, carry)

    def visit(even: Term, odd: Term, state: tuple[Walkers, Carry]) -> tuple[Walkers, Carry]:
        def either(is_odd: Array, state: tuple[Walkers, Carry]) -> tuple[Walkers, Carry]:
            def y_at(source: Array) -> Array:
                return jnp.where(is_odd, in_lanes(odd.tape, odd.row + source), in_lanes(even.tape, even.row + source))

            return one_term(even.j + is_odd, jnp.where(is_odd, odd.weight, even.weight), y_at, *state)

        # As a loop, which is compiled once, and is skipped once every walker has reached the start.
        return lax.fori_loop(jnp.int32(0), jnp.where(state[0].is_walking.any(), jnp.int32(2), 0), either, state)

    tape, (walkers, carry) = series.replay(start, tape, visit, (walkers, carry))
    return walkers, tape, carry
