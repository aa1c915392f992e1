"""The model on one tile of the table, inside a program: its generator, its emissions and its links to the next tile.

Methods that take `first` give one chunk of the tile's list, from that row on.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..estimator import INVALID, UNSETTLED
from ..model.expressions import NO_SLOPES, TIME, evaluate, names_in, shielded, split_factors
from ..problem.clock import GAUSS_NODES, magnus_half
from ..problem.intervals import Kind
from ..solvers.arithmetic import LOGS, PLAIN
from ..solvers.chunks import chunk, chunk_length, is_within, over_chunks, put, rows_at, take
from ..solvers.generator import Bursts, Generator
from . import terms
from .graph import NO_MOVE
from .table import Table


class Inputs(NamedTuple):
    """All that differs between lanes."""

    theta: Array  # [unknown, lane]
    edges: Any  # [step, edge, lane]: of the pieces of each step, or None if they do not depend on the unknowns


def parameters_of(table: Table, theta: Array, series: Array) -> dict[str, Any]:
    """By name, but for those by column. Those that each series has for itself have the shape of `series`, and lanes."""
    model = table.shape.formulas.network.model
    plain = {name: theta[block.first] for name, block in model.blocks.items() if not block.labels}
    own = jnp.split(theta[len(model.unknowns) :], len(model.series_unknowns)) if model.series_unknowns else []
    values = dict(zip(model.constants, table.constants)) | plain
    return values | {name: take(rows, series) for name, rows in zip(model.series_unknowns, own)}


def labelled_of(table: Table, theta: Array, context: Array) -> dict[str, Any]:
    """The parameters by column [..., lane], at the labels in `context` [..., 1 or lane, name]."""
    network = table.shape.formulas.network
    return network.model.labelled_values(theta.T, network.row_of(context), jnp)


def inputs_of(table: Table, theta: Array) -> Inputs:
    network, steps = table.shape.formulas.network, table.steps
    if not (network.model.varies_in_time and network.clock.follows_unknowns):
        return Inputs(theta, None)
    values = parameters_of(table, theta, steps.series) | network.row_of(steps.context[:, None])
    values |= labelled_of(table, theta, steps.context[:, None])
    edges = network.clock.traced_edges(values, steps.duration[:, None], steps.edges.shape[1] - 1)
    return Inputs(theta, edges.swapaxes(0, 1))


class Emitted(NamedTuple):
    slot: Array
    factor: Array
    is_active: Array  # [row, lane or 1]


class Onward(NamedTuple):
    emission: Array
    slot: Array  # of that emission
    factor: Array
    target: Array  # in the next tile
    move: Array
    size: Array
    is_active: Array


class Tile:
    """For one solve. The emissions and onward links count as none until the tile's last solve."""

    def __init__(self, table: Table, inputs: Inputs, level: Any, solve: Array, has_slopes: bool) -> None:
        self.table, self.inputs, self.network = table, inputs, table.shape.formulas.network
        self.model, self.math = self.network.model, LOGS if table.shape.in_logs else PLAIN
        self.index, self.number, self.is_last, self.history_row = (rows_at(x, solve) for x in table.solves[1:])
        self.row = jax.tree.map(lambda x: rows_at(x, self.index), table.tiles)
        self.is_masked = jnp.ndim(level) > 0  # lanes have levels of their own
        self.level = rows_at(level, self.index) if self.is_masked else level
        held = jnp.minimum(self.level.max() if self.is_masked else level, table.top)
        self.first_slot, self.first_burst, self.first_emission, self.first_onward = self.row.first
        self.size, self.burst_count, emissions, onward = rows_at(self.row.count, held)
        self.emission_count, self.onward_count = emissions * self.is_last, onward * self.is_last
        self.next_size = table.tiles.count.at[self.index + 1, held, 0].get(mode="clip") * self.is_last
        self.parameters = parameters_of(table, inputs.theta, self.row.series) | ({} if has_slopes else {NO_SLOPES: 1.0})

    @functools.cached_property
    def _factored(self) -> list[tuple[Any, Any]]:
        """Each rate as a function of the parameters times the rest."""
        return [split_factors(reaction.rate, self.parameters.keys()) for reaction in self.model.reactions]

    @property
    def lanes_share_rates(self) -> bool:
        rests = frozenset().union(*(names_in(rest) for _, rest in self._factored))
        return not (rests & {TIME, *self.model.own_unknowns} or self.model.varies_in_time or self.is_masked)

    def named(self, slot: Array, is_used: Any = True) -> tuple[dict[str, Any], Array]:
        """For slots of the tile [row]: all that a rate may use, as [row, 1] or [lane], and their steps."""
        counts, step = (take(x, self.first_slot + slot) for x in (self.table.slots.counts, self.table.slots.step))
        context = take(self.table.steps.context, step)[:, None]
        return self.used_where(is_used, context) | self.network.named(counts[:, None], context), step

    def used_where(self, is_used: Any, context: Array) -> dict[str, Any]:
        """The parameters. Where a result is not used it may be undefined, and from there no slope reaches them."""
        values = self.parameters | labelled_of(self.table, self.inputs.theta, context)
        return values if is_used is True else dict(shielded(values, self.model.own_unknowns, is_used, jnp))

    def _holds(self, slot: Array) -> Any:
        return take(self.table.slots.level, self.first_slot + slot)[:, None] <= self.level if self.is_masked else True

    def edge(self, step: Array, number: Any) -> Array:
        """[..., lane or 1]: the time at which that piece of each of these steps begins."""
        edges = self.table.steps.edges[..., None] if self.inputs.edges is None else self.inputs.edges
        return take(edges.reshape(-1, edges.shape[2]), step * edges.shape[1] + number)

    def span(self, step: Array) -> tuple[Array, Array]:
        """When this solve begins in each of these steps, and how long it lasts, where rates vary in time."""
        halves = 1 + self.network.clock.needs_substeps
        piece, part = jnp.divmod(self.number, halves * self.row.substeps)
        begin, end = self.edge(step, piece), self.edge(step, piece + 1)
        length = (end - begin) / (halves * self.row.substeps)
        return begin + part * length, length

    def _integrated(self, rates_at: Any, values: dict[str, Any], step: Array) -> list[Array]:
        """Each of `rates_at(values)`, times the length of the solve."""
        if not self.model.varies_in_time:
            return [rate * take(self.table.steps.duration, step)[:, None] for rate in rates_at(values)]
        begin, length = self.span(step)
        if not self.network.clock.needs_substeps:
            return [rate * length for rate in rates_at(values | {TIME: begin + length / 2})]
        is_second = self.number % 2 == 1
        times = begin + length * (2 * GAUSS_NODES[:, None, None] - is_second)
        at_nodes = jax.vmap(lambda time: rates_at(values | {TIME: time}))(times)
        return [magnus_half(rate, is_second, jnp) * 2 * length for rate in at_nodes]

    def _slots(self, first: Array) -> tuple[Array, Array]:
        """A chunk of slots, and [reaction, row, lane or 1] where each reaction can fire."""
        slot = first + jnp.arange(chunk_length(), dtype=jnp.int32)
        enabled = chunk(self.table.slots.enabled, self.first_slot + first).T[..., None]
        return slot, enabled & is_within(first, self.size) & self._holds(slot)

    def rates(self, first: Array) -> list[Array]:
        """For each reaction [row, lane or 1], times the length of the solve. NaN where one is undefined."""
        slot, enabled = self._slots(first)
        return self._integrated(lambda values: terms.rates(self.network, values, enabled, jnp), *self.named(slot))

    def burst_rates(self, first: Array) -> Array:
        """[row, lane or 1], as `rates`."""
        source, _, move, size = (chunk(x, self.first_burst + first) for x in self.table.bursts)
        is_active = is_within(first, self.burst_count) & self._holds(source)
        moves = [index for index, reaction in enumerate(self.model.reactions) if reaction.size]

        def rates_at(values: dict[str, Any]) -> list[Array]:
            made = jnp.where(is_active, move[:, None], NO_MOVE)
            log_rate = terms.log_jump(self.network, moves, values, made, size[:, None], jnp)
            return [jnp.where(is_active, jnp.exp(log_rate), 0.0)]

        return self._integrated(rates_at, *self.named(source))[0]

    def generator(self, room: Generator) -> tuple[Generator, Array, Array]:
        """Written into the arrays of another. With the uniformisation rate and the status of each lane."""
        lanes, nowhere = room.exits.shape[1], room.nowhere
        size, scales = self.size * (self.row.kind == Kind.FLOW), jnp.ones(room.scales.shape)
        if self.lanes_share_rates:
            scales = jnp.stack([jnp.broadcast_to(evaluate(x, self.parameters, jnp), lanes) for x, _ in self._factored])

        def shared_rates(first: Array) -> Array:
            slot, enabled = self._slots(first)
            values, step = self.named(slot)
            rests = [jnp.where(is_on, evaluate(x, values, jnp), 0.0) for (_, x), is_on in zip(self._factored, enabled)]
            return jnp.stack(rests) * take(self.table.steps.duration, step)[:, None]

        def states(first: Array, carry: tuple[Generator, Array, Array]) -> tuple[Generator, Array, Array]:
            generator, omega, status = carry
            # XLA computes a stack one entry at a time, so rates that differ between lanes are written one by one.
            blocks = [shared_rates(first)] if self.lanes_share_rates else [rate[None] for rate in self.rates(first)]
            rates = generator.rates
            for reaction, found in enumerate(blocks):
                found = jnp.where(jnp.isfinite(found), found, -1.0)  # as invalid, and it spreads no NaN
                found = jnp.broadcast_to(found, (len(found), chunk_length(), rates.shape[2]))
                corner = np.int32(reaction), first, np.int32(0)
                rates = lax.dynamic_update_slice(rates, found, corner, allow_negative_indices=False)
            found = chunk(rates, first, 1)
            full = [jnp.where(rate == 0, 0.0, rate * scale) for rate, scale in zip(found, scales)]
            exits = functools.reduce(jnp.add, [jnp.where(rate >= 0, rate, jnp.inf) for rate in full])
            neighbours = (chunk(x, self.first_slot + first) for x in (self.table.slots.source, self.table.slots.target))
            source, target = (
                jnp.where(is_within(first, size) & (x >= 0) & (x < size), x, nowhere).T for x in neighbours
            )
            generator = generator._replace(
                rates=rates,
                exits=put(generator.exits, jnp.where(exits < jnp.inf, exits, 0.0), first),
                source=put(generator.source, source, first, 1),
                target=put(generator.target, target, first, 1),
            )
            if self.model.varies_in_time and self.network.clock.follows_unknowns:
                step = chunk(self.table.slots.step, self.first_slot + first)
                end = self.edge(step, 0) + take(self.table.steps.duration, step)[:, None]
                is_short = self.edge(step, self.row.pieces) < end
                status |= UNSETTLED * (is_short & is_within(first, size)).any(axis=0).astype(jnp.int32)
            return generator, jnp.maximum(omega, exits.max(axis=0)), status

        generator, omega, status = over_chunks(size, states, (room, jnp.zeros(lanes), jnp.zeros(lanes, jnp.int32)))

        def inflows(first: Array, so_far: Array) -> Array:
            source = (
                chunk(generator.source, first, 1) + len(room.exits) * jnp.arange(len(scales), dtype=jnp.int32)[:, None]
            )
            return put(so_far, take(generator.rates.reshape(-1, so_far.shape[2]), source), first, 1)

        generator = generator._replace(inflows=over_chunks(size, inflows, generator.inflows))
        is_invalid, bursts = ~(omega < jnp.inf), room.bursts
        if bursts:
            count = self.burst_count * (size > 0)

            def burst(first: Array, carry: tuple[Bursts, Array]) -> tuple[Bursts, Array]:
                (bursts, is_invalid), is_due = carry, is_within(first, count)[:, 0]
                rates = jnp.broadcast_to(self.burst_rates(first), (chunk_length(), lanes))
                ends = (jnp.where(is_due, chunk(x, self.first_burst + first), nowhere) for x in self.table.bursts[:2])
                parts = (*ends, jnp.where(rates < jnp.inf, rates, 0.0))
                return Bursts._make([*map(put, bursts, parts, [first] * 3), count]), is_invalid | ~(
                    rates < jnp.inf
                ).all(axis=0)

            bursts, is_invalid = over_chunks(count, burst, (bursts._replace(count=count), is_invalid))
        generator = generator._replace(scales=jnp.where(jnp.isfinite(scales), scales, 0.0), size=size, bursts=bursts)
        # A little above the largest exit rate, so that rounding leaves no chance of standing still below 0.
        omega = jnp.where(is_invalid, 0.0, omega * (1 + 1e-14))
        return generator, omega, status | INVALID * is_invalid.astype(jnp.int32)

    def emissions(self, first: Array) -> Emitted:
        slot, factor = (chunk(x, self.first_emission + first) for x in self.table.emissions)
        is_due = is_within(first, self.emission_count)
        slot = jnp.where(is_due[:, 0], slot, 0)
        return Emitted(slot, factor, is_due & self._holds(slot))

    def log_emission(self, emitted: Emitted, is_used: Any = True) -> Array:
        """[row, lane]: log p(reading | state), or for a start the log probability of the state."""
        factors = self.table.factors
        counts = take(self.table.slots.counts, self.first_slot + emitted.slot)[:, None]
        reading, context, step = (take(x, emitted.factor) for x in (factors.reading, factors.context, factors.step))
        parameters = self.used_where(is_used, context[:, None])
        start, shape = take(self.table.steps.start, step), (chunk_length(), self.inputs.theta.shape[1])

        def weigh(law: Any, given: Array) -> Array:
            return jnp.broadcast_to(law(self.network, parameters, counts, given[:, None], context[:, None], jnp), shape)

        is_start = self.row.kind == Kind.START
        return lax.cond(is_start, lambda: weigh(terms.log_initial, start), lambda: weigh(terms.log_reading, reading))

    def onward(self, first: Array) -> Onward:
        is_due = is_within(first, self.onward_count)
        rows = (chunk(x, self.first_onward + first) for x in self.table.onward)
        emission, target, move, size = (jnp.where(is_due[:, 0], x, 0) for x in rows)
        return self.links(emission, target, move, size, is_due)

    def links(self, emission: Array, target: Array, move: Array, size: Array, is_active: Array) -> Onward:
        slot, factor = (take(x, self.first_emission + emission) for x in self.table.emissions)
        return Onward(emission, slot, factor, target, move, size, is_active)

    def log_kick(self, links: Onward, is_used: Any = True) -> Array:
        """The log rate of a timed firing, or the log probability of a pulse; 0 for a link that is no kick."""
        slot, (move, size) = self.first_slot + links.slot, (links.move, links.size)
        counts, step = take(self.table.slots.counts, slot), take(self.table.slots.step, slot)
        context = self.table.steps.context.at[step + 1].get(mode="clip")
        if slot.ndim == 1:  # the same links in every lane
            counts, context, move, size = (x[:, None] for x in (counts, context, move, size))
        values = self.used_where(is_used, context) | self.network.named(counts, context)
        return terms.log_jump(self.network, self.table.shape.kicks, values, move, size, jnp)
