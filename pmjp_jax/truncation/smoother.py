"""The backward pass: the adjoint of the filter, which is also its smoother.

For the sum over factors of weight * log(value), the *future* beta(s) is the slope in the mass of state s. Going back,

    at a reading:    beta(s) = p(reading | s) / value * (weight of the paths that end here + beta after the link)
    over a solve:    beta = exp(Q duration) @ beta.

With the multiplicities for weights, mass * beta is the law of the state given all the data, and the flows give the
expected time in each state and the expected number of each jump. The slope in theta is then that of the model's terms,
weighed by those expectations: Fisher's identity.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..estimator import is_rejected
from ..problem.intervals import Kind
from ..solvers.arithmetic import log_sum_by
from ..solvers.chunks import chunk, copied, filled, is_within, over_chunks, put, rows_at, take
from ..solvers.generator import Flows, Generator
from ..solvers.series_adjoint import AdjointSpace, adjoint
from ..solvers.squaring import COARSE, adjoint_by_squaring, end_by_squaring, in_least_room, paired, with_dense_flows
from .filter import Filter, Filtered, Solver
from .stationary_step import rows_of, stationary_law
from .table import Table
from .tiles import Inputs, Tile, inputs_of


class Smoothed(NamedTuple):
    future: Array  # [slot, lane]: beta at the end of each step, in the filter's arithmetic
    jumps: Array  # [slot, lane]: about the expected number that leave each state


class _SharedMatrix(NamedTuple):
    backwards: Array  # [lane, to, from]: the transpose of exp(Q duration)
    ends: Array  # [lane, from, to]: the sum of alpha(from) beta(to) over the solves that have used it so far


class _Carry(NamedTuple):
    space: AdjointSpace
    shared: _SharedMatrix
    start: Array
    generator: Generator
    later: Array  # [emission of the tile, lane]: the future that follows it
    result: Any  # a `Smoothed`, or the slopes in the `Inputs`


class _Backward:
    def __init__(self, forward: Filter, filtered: Filtered, weights: Array, wants_slopes: bool) -> None:
        assert filtered.history is not None
        self.forward, self.filtered, self.history, self.wants_slopes = forward, filtered, filtered.history, wants_slopes
        self.math, self.table, self.ending = forward.math, forward.table, forward.math.from_plain(weights)

    def _pulled(self, slopes: Inputs, solve: Array, terms: Callable[[Tile], Array], weights: Array) -> Inputs:
        """`slopes`, plus those of the sum of weights * terms."""

        def total(inputs: Inputs) -> Array:
            return jnp.where(weights != 0, weights * terms(self.forward.tile(solve, inputs)), 0.0).sum()

        return jax.tree.map(jnp.add, slopes, jax.grad(total)(self.forward.inputs))

    def _through_reading(self, solve: Array, tile: Tile, carry: _Carry) -> _Carry:
        """From the future at the start of the next solve to that at the end of this one."""
        math, earlier = self.math, carry.space.earlier

        def given_data(slot: Array, factor: Array, log_weight: Array, later: Array) -> tuple[Array, Array]:
            """The future of some paths through a reading, and their probability given all the data."""
            is_possible = (
                (log_weight > -jnp.inf) & (later != math.zero) & (take(self.filtered.log_factors, factor) > -jnp.inf)
            )
            ratio = math.from_log(log_weight - take(self.filtered.log_factors, factor))
            future, mass = (
                jnp.where(is_possible, math.times(ratio, later), math.zero),
                take(self.history.mass, tile.first_slot + slot),
            )
            return future, jnp.where(mass > math.zero, math.to_plain(math.times(mass, future)), 0.0)

        def link(first: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
            (later, result), links = state, tile.onward(first)
            future = jnp.where(links.is_active, take(earlier, links.target), math.zero)
            if self.table.shape.kicks:
                log_kick = tile.log_kick(links)
                future = jnp.where(log_kick > -jnp.inf, math.times(future, math.from_log(log_kick)), math.zero)
            if self.table.shape.kicks and self.wants_slopes:
                emitted = tile.emissions(first)._replace(slot=links.slot, factor=links.factor)
                chance = given_data(links.slot, links.factor, tile.log_emission(emitted), future)[1]
                result = self._pulled(result, solve, lambda tile: tile.log_kick(links, chance != 0), chance)
            return math.add_at(later, links.emission, future), result

        def emission(first: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
            (future, result), emitted = state, tile.emissions(first)
            follows = jnp.where(
                emitted.is_active, math.add(take(self.ending, emitted.factor), chunk(later, first)), math.zero
            )
            own, chance = given_data(emitted.slot, emitted.factor, tile.log_emission(emitted), follows)
            if self.wants_slopes:
                result = self._pulled(result, solve, lambda tile: tile.log_emission(emitted, chance != 0), chance)
            return math.add_at(future, emitted.slot, own), result

        later, result = over_chunks(
            tile.onward_count, link, (filled(carry.later, tile.emission_count, math.zero), carry.result)
        )
        future = copied(filled(carry.space.future, tile.size, math.zero), earlier, tile.size * ~tile.is_last)
        future, result = over_chunks(tile.emission_count, emission, (future, result))
        if not self.wants_slopes:
            result = result._replace(
                future=self._written(
                    result.future, tile, tile.size * tile.is_last, lambda first, _: chunk(future, first)
                )
            )
        return carry._replace(space=carry.space._replace(future=future), later=later, result=result)

    @staticmethod
    def _written(by_slot: Array, tile: Tile, count: Array, new_rows: Callable[[Array, Array], Array]) -> Array:
        """The tile's rows become `new_rows(first, old rows)`. Those of the next tile, in its last chunk, stay."""

        def write(first: Array, by_slot: Array) -> Array:
            old = chunk(by_slot, tile.first_slot + first)
            return put(by_slot, jnp.where(is_within(first, count), new_rows(first, old), old), tile.first_slot + first)

        return over_chunks(count, write, by_slot)

    def _through_solve(
        self, tile: Tile, solver: Solver, start: Array, space: AdjointSpace, shared: _SharedMatrix
    ) -> tuple[AdjointSpace, _SharedMatrix]:
        """The first of the solves that share a matrix is given the flows of them all."""
        generator, room = solver.series.generator, self.table.shape.dense_room
        future, is_first, is_last = space.future[:room], tile.row.use == 0, tile.row.use == tile.row.uses - 1
        space = adjoint(solver.series, start, space)
        space = space._replace(earlier=copied(space.earlier, space.future, tile.size * (solver.series.pairs == 0)))

        def squared(rows: int, carry: tuple[Array, Flows, _SharedMatrix]) -> tuple[Array, Flows, _SharedMatrix]:
            (earlier, flows, shared), block = carry, (slice(None), slice(rows), slice(rows))
            later = solver.squared_part(future, rows)
            ends = jnp.where(is_last, 0.0, shared.ends[block]) + paired(solver.squared_part(start, rows), later)
            backwards, integral = lax.cond(
                is_first | is_last,
                lambda: adjoint_by_squaring(solver.dense(rows), solver.omega, generator.size, ends),
                lambda: (shared.backwards[block], ends),
            )
            return (
                put(earlier, jnp.where(solver.is_squared, end_by_squaring(backwards, later), earlier[:rows]), 0),
                with_dense_flows(flows, generator, jnp.where(is_first, integral, 0.0), solver.is_squared),
                _SharedMatrix(shared.backwards.at[block].set(backwards), shared.ends.at[block].set(ends)),
            )

        if not room:
            return space, shared
        carry = space.earlier, space.flows, shared
        earlier, flows, shared = in_least_room(solver.squared_size, room, COARSE, squared, carry)
        return space._replace(earlier=earlier, flows=flows), shared

    def _through_stationary(
        self, solve: Array, tile: Tile, start: Array, future: Array, result: Any
    ) -> tuple[Array, Any]:
        """The future of a state is the mean of that over the law that it leads to."""
        math, room = self.math, len(start)
        is_due = (jnp.arange(room) < tile.size)[:, None]
        log_mass = jnp.where(
            is_due, math.to_log(lax.dynamic_slice_in_dim(self.history.mass, tile.first_slot, room)), -jnp.inf
        )
        chance = jnp.where(log_mass > -jnp.inf, math.to_plain(math.times(math.from_log(log_mass), future)), 0.0)
        if self.wants_slopes:
            result = self._pulled(result, solve, lambda tile: stationary_law(tile, start, room).log_mass, chance)
        owner = jnp.where(is_due[:, 0], rows_of(tile).owner, 0)
        chances, log_masses = (
            take(x, owner) for x in (jax.ops.segment_sum(chance, owner, room), log_sum_by(log_mass, owner, room))
        )
        return jnp.where(
            chances != 0, math.over(math.from_plain(chances), math.from_log(log_masses)), math.zero
        ), result

    def _with_flows(self, solve: Array, tile: Tile, generator: Generator, space: AdjointSpace, result: Any) -> Any:
        flows, bursts = space.flows, generator.bursts
        if self.wants_slopes:

            def states(first: Array, slopes: Inputs) -> Inputs:
                weights = jnp.where(
                    is_within(first, generator.size), chunk(flows.jumps, first, 1) - chunk(flows.dwell, first), 0.0
                )
                return self._pulled(
                    slopes, solve, lambda tile: jnp.stack(jnp.broadcast_arrays(*tile.rates(first))), weights
                )

            def burst(first: Array, slopes: Inputs) -> Inputs:
                assert flows.bursts is not None
                return self._pulled(slopes, solve, lambda tile: tile.burst_rates(first), chunk(flows.bursts, first))

            result = over_chunks(generator.size, states, result)
            return over_chunks(bursts.count, burst, result) if bursts else result

        # A path that the readings force through more jumps than its rates suggest leaves each state sooner.
        def leaving(first: Array, so_far: Array) -> Array:
            return so_far + chunk(flows.dwell, first) * (chunk(generator.exits, first) + tile.row.least_jumps + 1)

        return result._replace(jumps=self._written(result.jumps, tile, generator.size, leaving))

    def _step(self, countdown: Array, carry: _Carry) -> _Carry:
        solve = self.table.solves.count - 1 - countdown
        tile = self.forward.tile(solve)
        space, shared, start, generator, later, result = self._through_reading(solve, tile, carry)
        start = copied(start, self.history.start, tile.size, start=tile.history_row)
        if self.table.shape.has_flow:
            generator, omega, _ = tile.generator(generator)
            is_wanted = ~is_rejected(rows_at(self.filtered.status, tile.row.series))
            solver = self.forward.solver(tile, generator, omega, is_wanted)
            space, shared = self._through_solve(tile, solver, start, space, shared)
            result = self._with_flows(solve, tile, generator, space, result)
        else:
            space = space._replace(earlier=copied(space.earlier, space.future, tile.size))
        if room := self.table.shape.stationary_room:
            earlier, slopes = lax.cond(
                tile.row.kind == Kind.STATIONARY,
                functools.partial(self._through_stationary, solve, tile, start[:room]),
                lambda *unchanged: unchanged,
                space.earlier[:room],
                result if self.wants_slopes else None,
            )
            space, result = space._replace(earlier=put(space.earlier, earlier, 0)), slopes or result
        return _Carry(space, shared, start, generator, later, result)

    def run(self, tape_rows: int, result: Any) -> Any:
        generator, later = (
            self.forward.blank_generator(),
            jnp.zeros((self.table.shape.emission_room, self.forward.lanes)),
        )
        space = AdjointSpace.blank(generator, tape_rows, self.math.zero, self.wants_slopes)
        shared = _SharedMatrix(self.forward.blank_matrix(), self.forward.blank_matrix())
        carry = _Carry(space, shared, self.forward.blank_vector(), generator, later, result)
        return lax.fori_loop(jnp.int32(0), self.table.solves.count, self._step, carry).result


def _ending_at(table: Table, weights: Array) -> Array:
    """The weight of each factor less those of the factors that follow it: that of the paths which end there."""
    return weights - jax.ops.segment_sum(weights, table.factors.parent, len(weights))


def smooth(forward: Filter, filtered: Filtered, multiplicity: Array, tape_rows: int) -> Smoothed:
    """`multiplicity` is [factor, 1], and 0 in the padding."""
    assert filtered.history is not None
    blank = Smoothed(jnp.full_like(filtered.history.mass, forward.math.zero), jnp.zeros_like(filtered.history.mass))
    return _Backward(forward, filtered, _ending_at(forward.table, multiplicity), False).run(tape_rows, blank)


def slopes(forward: Filter, filtered: Filtered, weights: Array, tape_rows: int) -> Array:
    """Of the sum of `weights` [factor, lane] times the log factors, in theta [unknown, lane]."""

    def pulled(ending: Array) -> Inputs:
        return _Backward(forward, filtered, ending, True).run(tape_rows, jax.tree.map(jnp.zeros_like, forward.inputs))

    ending = _ending_at(forward.table, weights)
    if forward.table.shape.in_logs:  # logarithms carry no sign
        found = jax.tree.map(lambda x: x[0] - x[1], lax.map(pulled, jnp.maximum(jnp.stack([ending, -ending]), 0.0)))
    else:
        found = pulled(ending)
    return jax.vjp(functools.partial(inputs_of, forward.table), forward.theta)[1](found)[0]
