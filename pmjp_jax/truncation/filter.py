"""The forward filter: the one program behind every likelihood on state sets.

For each step of a chain, with alpha the law of the state given the readings so far,

    predict:     mass = alpha @ exp(Q duration)                     (or the stationary law that alpha leads to)
    weigh:       value(factor) = sum over states s of mass(s) p(reading | s)
    condition:   alpha = mass * p(reading | s) / value, with the counters reset and any kick applied.

A chain's first step has a mass of 1 in every state, and the initial laws for its reading. On finite sets, and with a
finite series, the product of a chain's values is the probability of its readings *and* of staying in the sets: a lower
bound that rises with the level.

Vectors are [slot of the tile, lane], and theta is [unknown, lane].
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..estimator import INVALID, TOO_COSTLY, UNSETTLED, is_rejected
from ..problem.intervals import Kind
from ..solvers.chunks import UNCHECKED, after, chunk, copied, filled, is_within, over_chunks, put, rows_at, take
from ..solvers.generator import Bursts, Generator
from ..solvers.series import TERM_WORK, Pair, Series, fixed_weights, poisson_weights, terms_for
from ..solvers.squaring import (
    COARSE,
    FINE,
    end_by_squaring,
    exponential,
    if_due,
    in_least_room,
    least_room,
    squaring_work,
)
from .stationary_step import stationary_law, stationary_work
from .table import Table
from .tiles import Inputs, Tile, inputs_of

# What else a solve costs, in state updates: for each state or link, each emission, each update of a burst, and in all.
STATE_WORK, EMISSION_WORK, BURST_WORK, SOLVE_WORK = 12.0, 30.0, 3.0, 2000.0
LOG_SLOWDOWN = 40.0


class History(NamedTuple):
    """What the smoother and the backward sampler read, in the filter's arithmetic."""

    start: Array  # [row, lane]: alpha before each solve
    mass: Array  # [slot, lane]: at the end of each step, before its reading. On the rim it is what has leaked


class Filtered(NamedTuple):
    log_factors: Array  # [factor, lane]
    status: Array  # [series, lane]. Where it is rejected, the factors mean nothing
    leak: Array  # [tile, lane]: the mass that reached the rim
    work: Array  # [series, lane], in state updates
    history: History | None


class Grid(NamedTuple):
    """[tile, lane]. In place of the Poisson law of the uniformised steps, their number, as in a Rao-Teh update."""

    omega: Array
    steps: Array


class Solver(NamedTuple):
    """How each lane is solved. It follows from that lane's rates alone."""

    series: Series
    is_squared: Array  # [lane]
    omega: Array  # [lane], of the lanes that are squared
    work: Array  # [lane]

    @property
    def squared_size(self) -> Array:
        """0 if no lane is squared."""
        return self.series.generator.size * self.is_squared.any()

    def dense(self, rows: int) -> Array:
        """Q [lane, from, to], which is 0 in the lanes that are not squared."""
        return jnp.where(self.is_squared[:, None, None], self.series.generator.dense(rows), 0.0)

    def squared_part(self, vector: Array, rows: int) -> Array:
        is_held = jnp.arange(rows)[:, None] < self.series.generator.size
        return jnp.where(is_held & self.is_squared, vector[:rows], 0.0)


class Readings(NamedTuple):
    """An emission's weight is mass(state) p(reading | state) / exp(peak), and a factor's value exp(peak) * total."""

    log_chances: Array  # [emission of the tile, lane]: log p(reading | state), or minus infinity where there is no mass
    peak: Array  # [factor, lane]: the largest of those
    total: Array  # [factor, lane]: the sum of the weights


class _Carry(NamedTuple):
    start: Array
    vectors: Pair
    matrix: Array  # [lane, from, to]: the latest that was squared
    generator: Generator
    readings: Readings
    status: Array
    leak: Array
    work: Array
    bound: Array  # [lane]: the sum of the log of one factor from each tile so far
    history: History | None


class Filter:
    """`level` is one for all lanes, or [tile, lane].

    Where no factor can exceed 1, some of them bound the likelihood. A lane is given up once its log is below `floor`.
    """

    def __init__(self, table: Table, theta: Array, level: Any, grid: Grid | None = None, floor: Any = None) -> None:
        self.floor = floor
        self.table, self.level, self.grid, self.lanes = jax.tree.map(jnp.asarray, table), level, grid, theta.shape[1]
        self.theta, self.inputs = theta, inputs_of(self.table, theta)
        self.math = self.tile(jnp.int32(0)).math

    def tile(self, solve: Array, inputs: Inputs | None = None) -> Tile:
        """On other `inputs`, for the slopes in them."""
        return Tile(self.table, inputs or self.inputs, self.level, solve, has_slopes=inputs is not None)

    def blank_vector(self) -> Array:
        return jnp.full((self.table.shape.tile_room, self.lanes), self.math.zero)

    def blank_matrix(self) -> Array:
        return jnp.zeros((self.lanes, self.table.shape.dense_room, self.table.shape.dense_room))

    def blank_generator(self) -> Generator:
        shape, reactions = self.table.shape, self.table.slots.source.shape[1]
        rates = jnp.zeros((reactions, shape.tile_room, 1 if self.tile(jnp.int32(0)).lanes_share_rates else self.lanes))
        links, ends = jnp.zeros(rates.shape[:2], jnp.int32), jnp.zeros(shape.burst_room, jnp.int32)
        bursts = (
            Bursts(ends, ends, jnp.zeros((shape.burst_room, self.lanes)), jnp.int32(0)) if shape.burst_room else None
        )
        exits = jnp.zeros((shape.tile_room, self.lanes))
        return Generator(rates, rates, jnp.zeros((reactions, self.lanes)), exits, links, links, jnp.int32(0), bursts)

    def solver(self, tile: Tile, generator: Generator, omega: Array, is_wanted: Array, budget: Any = jnp.inf) -> Solver:
        """The series, or squaring where that costs less. A lane that is not wanted, or is past its budget, is idle."""
        shape, row = self.table.shape, tile.row
        if self.grid:
            omega, last = (rows_at(x, tile.index) * is_wanted for x in self.grid)
            pairs = (last.max() // 2 + 1).astype(jnp.int32) * (generator.size > 0)
            series = Series(generator, omega, fixed_weights(last, self.math), pairs, self.math)
            return Solver(series, jnp.zeros(self.lanes, bool), omega, 0 * omega)
        depth = self.table.depth[0] + tile.level * self.table.depth[1] + row.surprise
        last = jnp.where(omega > 0, terms_for(jnp.hypot(omega, row.least_jumps / row.substeps), depth, jnp), 0.0)
        per_term = TERM_WORK + generator.size + (BURST_WORK * generator.bursts.count if generator.bursts else 0)
        work, by_squaring = last * per_term * (LOG_SLOWDOWN if shape.in_logs else 1), jnp.array(jnp.inf)
        if shape.dense_room:
            fits = row.may_square & (generator.size <= shape.dense_room)
            rows = least_room(generator.size, shape.dense_room)
            by_squaring = jnp.where(fits, squaring_work(rows, omega, jnp, row.uses), jnp.inf)
        is_squared, work = by_squaring < work, jnp.minimum(work, by_squaring)
        is_wanted &= work <= budget
        is_summed = is_wanted & ~is_squared
        last, summed = jnp.where(is_summed, last, 0.0), jnp.where(is_summed, omega, 0.0)
        pairs = (last.max() // 2 + 1).astype(jnp.int32) * (last.max() > 0)
        series = Series(generator, summed, poisson_weights(summed, last, self.math), pairs, self.math)
        return Solver(series, is_wanted & is_squared, jnp.where(is_wanted & is_squared, omega, 0.0), work)

    def _flowed(
        self, tile: Tile, start: Array, status: Array, budget: Array, carry: _Carry
    ) -> tuple[_Carry, Array, Array]:
        """The carry, with the mass at the end of the solve as the first of its vectors; the status; and the work."""
        generator, omega, own = tile.generator(carry.generator)
        solver, room = (
            self.solver(tile, generator, omega, ~is_rejected(status | own), budget),
            self.table.shape.dense_room,
        )
        end, spare = solver.series.end(start, carry.vectors)
        end, matrix = copied(end, start, tile.size * (solver.series.pairs == 0)), carry.matrix

        def squared(rows: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            end, matrix = carry
            matrix = if_due(
                tile.row.use == 0,
                lambda old: old.at[:, :rows, :rows].set(exponential(solver.dense(rows), solver.omega, generator.size)),
                matrix,
            )
            found = end_by_squaring(matrix[:, :rows, :rows], solver.squared_part(start, rows))
            return put(end, jnp.where(solver.is_squared, found, end[:rows]), 0), matrix

        if room:
            shares = COARSE if carry.history else FINE
            end, matrix = in_least_room(solver.squared_size, room, shares, squared, (end, matrix))
        return carry._replace(vectors=(end, spare), matrix=matrix, generator=generator), status | own, solver.work

    def _settled(self, tile: Tile, mass: Array, status: Array, budget: Array) -> tuple[Array, Array, Array]:
        """If the tile is a stationary step: the law that the `mass` leads to, with the status and the work."""
        shape, is_due = self.table.shape, tile.row.kind == Kind.STATIONARY
        work = stationary_work(tile.size, shape.stationary_band) * is_due

        def settled(start: Array) -> tuple[Array, Array]:
            law = stationary_law(tile, start, tile.size)
            own = INVALID * law.is_invalid | UNSETTLED * (law.error > self.table.stationary_error)
            return self.math.from_log(law.log_mass), status | own.astype(jnp.int32)

        is_due &= (work <= budget).any()
        found, status = lax.cond(is_due, settled, lambda start: (start, status), mass[: shape.stationary_room])
        return put(mass, found, 0), status, work

    def blank_readings(self) -> Readings:
        by_factor = len(self.table.factors.step), self.lanes
        log_chances = jnp.zeros((self.table.shape.emission_room, self.lanes))
        return Readings(log_chances, jnp.full(by_factor, -jnp.inf), jnp.full(by_factor, self.math.zero))

    def weight(self, mass: Array, log_chance: Array, peak: Array) -> Array:
        return self.math.times(mass, self.math.from_log(jnp.where(log_chance > -jnp.inf, log_chance - peak, -jnp.inf)))

    def weighed(self, tile: Tile, mass: Array, readings: Readings) -> tuple[Readings, Array]:
        """With this tile's emissions and factors filled in; and the lanes in which a reading's law is undefined."""

        def score(first: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            log_chances, peak, is_invalid = carry
            emitted = tile.emissions(first)
            is_held = emitted.is_active & (take(mass, emitted.slot) > self.math.zero)
            log_chances = put(log_chances, jnp.where(is_held, tile.log_emission(emitted), -jnp.inf), first)
            found = chunk(log_chances, first)
            peak = peak.at[emitted.factor].max(jnp.where(jnp.isnan(found), -jnp.inf, found), **UNCHECKED)
            return log_chances, peak, is_invalid | jnp.isnan(found).any(axis=0)

        def add(first: Array, total: Array) -> Array:
            slot, factor, _ = tile.emissions(first)
            weights = self.weight(take(mass, slot), chunk(log_chances, first), take(peak, factor))
            return self.math.add_at(total, factor, weights)

        carry = readings.log_chances, readings.peak, jnp.zeros(self.lanes, bool)
        log_chances, peak, is_invalid = over_chunks(tile.emission_count, score, carry)
        return Readings(log_chances, peak, over_chunks(tile.emission_count, add, readings.total)), is_invalid

    def _conditioned(self, tile: Tile, start: Array, mass: Array, readings: Readings) -> tuple[Array, Array]:
        """alpha for the next tile, and the lanes in which a kick is undefined."""
        math, (log_chances, peak, total) = self.math, readings

        def hand_on(first: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (start, is_invalid), links = carry, tile.onward(first)
            weight = self.weight(take(mass, links.slot), take(log_chances, links.emission), take(peak, links.factor))
            is_held = links.is_active & (weight > math.zero)
            share = math.over(weight, take(total, links.factor))
            if self.table.shape.kicks:
                log_kick = tile.log_kick(links)
                is_invalid |= (is_held & jnp.isnan(log_kick)).any(axis=0)
                share, is_held = math.times(share, math.from_log(log_kick)), is_held & ~jnp.isnan(log_kick)
            return math.add_at(start, links.target, jnp.where(is_held, share, math.zero)), is_invalid

        start = filled(start, tile.next_size, math.zero)
        return over_chunks(tile.onward_count, hand_on, (start, jnp.zeros(self.lanes, bool)))

    def _step(self, solve: Array, carry: _Carry) -> _Carry:
        tile, math, history = self.tile(solve), self.math, carry.history
        series = tile.row.series
        start = filled(carry.start, tile.size * (tile.row.kind == Kind.START), math.one)

        status, spent, work = rows_at(carry.status, series), rows_at(carry.work, series), jnp.zeros(self.lanes)
        budget = self.table.most_work - spent
        if self.table.shape.has_flow:
            carry, status, work = self._flowed(tile, start, status, budget, carry)
        mass = carry.vectors[0] if self.table.shape.has_flow else copied(carry.vectors[0], start, tile.size)
        if self.table.shape.stationary_room:
            mass, status, settling = self._settled(tile, mass, status, budget)
            work += settling
        status |= jnp.where(~is_rejected(status) & ~(work <= budget), TOO_COSTLY, 0).astype(jnp.int32)
        spent += jnp.where(is_rejected(status), 0.0, work)
        spent += SOLVE_WORK + STATE_WORK * (tile.size + tile.onward_count + tile.burst_count)
        spent += EMISSION_WORK * tile.emission_count
        if history:
            history = History(
                copied(history.start, start, tile.size, to=tile.history_row),
                copied(history.mass, mass, tile.size * tile.is_last, to=tile.first_slot),
            )

        def add_leak(first: Array, leak: Array) -> Array:
            on_rim = math.to_plain(chunk(mass, tile.row.inside + first))
            return leak + jnp.where(is_within(first, tile.size - tile.row.inside), on_rim, 0.0).sum(axis=0)

        leak = over_chunks((tile.size - tile.row.inside) * tile.is_last, add_leak, jnp.zeros(self.lanes))
        readings, bad_reading = self.weighed(tile, mass, carry.readings)
        start = copied(start, mass, after(tile.size * ~tile.is_last, *history or ()))
        start, bad_kick = self._conditioned(tile, start, mass, readings)
        status |= (INVALID * (bad_reading | bad_kick)).astype(jnp.int32)
        if self.floor is not None:
            factor = rows_at(self.table.emissions.factor, tile.first_emission)
            log_factor = math.to_log(rows_at(readings.total, factor)) + rows_at(readings.peak, factor)
            carry = carry._replace(bound=carry.bound + jnp.where(tile.emission_count > 0, log_factor, 0.0))
            status |= (TOO_COSTLY * (carry.bound < self.floor)).astype(jnp.int32)
        return carry._replace(
            start=start,
            vectors=(mass, carry.vectors[1]),
            readings=readings,
            status=put(carry.status, status[None], series),
            leak=put(carry.leak, leak[None], tile.index),
            work=put(carry.work, spent[None], series),
            history=history,
        )

    def run(self, history_rows: int = 0) -> Filtered:
        """With room for a history, it keeps one."""
        table, math = self.table, self.math
        full = functools.partial(lambda rows, value: jnp.full((rows, self.lanes), value))
        slots = min(history_rows, len(table.slots.step))
        history = History(full(history_rows, math.zero), full(slots, math.zero)) if history_rows else None
        vector = self.blank_vector()
        carry = _Carry(
            vector, (vector, vector), self.blank_matrix(), self.blank_generator(), self.blank_readings(),
            full(table.shape.series, jnp.int32(0)), full(len(table.tiles.kind), 0.0), full(table.shape.series, 0.0),
            jnp.zeros(self.lanes), history,
        )  # fmt: skip
        carry = lax.fori_loop(jnp.int32(0), table.solves.count, self._step, carry)
        log_factors, status = math.to_log(carry.readings.total) + carry.readings.peak, carry.status
        if table.shape.stationary_room:  # no level makes up for random first counts that such a set lacks
            lost = jnp.where(
                table.factors.cells[:, None] > 0, -jnp.expm1(log_factors) * table.factors.cells[:, None], 0.0
            )
            is_unsettled = UNSETTLED * (lost > table.stationary_error).astype(jnp.int32)
            status |= jnp.zeros_like(status).at[table.steps.series[table.factors.step]].max(is_unsettled)
        return Filtered(log_factors, status, carry.leak, carry.work, carry.history)
