"""Draw the hidden paths given the data: backward sampling on the filter's history.

Each interval of each series is a *walker* on its step. Going back through a tile, a walker first picks the state at its
end, in proportion to

    mass(s) * p(reading | s) * (the chance of the link from s to where its next interval begins),

and then goes back through each solve to the state at its start. A series gives every jump on the way, and squaring
only the two ends.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..devices import Spread, batch_rows, lanes_for, worker_count
from ..errors import PmjpError
from ..estimator import is_rejected
from ..limits import current_limits, refusal, require_memory
from ..problem.intervals import Kind
from ..problem.rows import ragged, scrambled
from ..simulation.streams import exponential as exponential_draw
from ..simulation.streams import substream, uniform
from ..solvers.backward_sampling import NO_JUMP, Run, Walkers, in_lanes, pick, walk_back
from ..solvers.chunks import copied, rows_at, take
from ..solvers.generator import Generator
from ..solvers.series import Pair, blank_tape
from ..solvers.squaring import COARSE, exponential, in_least_room
from .filter import Filter, Filtered, Readings, Solver
from .graph import NO_MOVE
from .programs import LANES, cheapest_first
from .rooms import padded, room_for
from .table import Layout, Table
from .tiles import Tile

NO_PATH = "At one of the draws no path that fits the data was found. The result may belong to another model or table."
_LEAST_JUMP_ROOM = 16
_BATCHES_AT_ONCE = 4  # for each worker: their results are large


class Lookup(NamedTuple):
    """A list, sorted by where its rows lead."""

    first: Any  # [destination]
    count: Any
    rows: Any  # [place, ...]


class Walks(NamedTuple):
    interval: Any  # [tile, walker], or the number of intervals where the tile has fewer walkers
    step: Any  # [interval]
    ending: Any  # [interval]: if it ends its segment, the destination of its factor, and otherwise -1
    arrivals: Lookup  # by slot, and then by factor: rows of an emission within its tile, a move and a size
    bursts: Lookup | None  # by slot: each one's place within its tile


def walks_of(layout: Layout) -> Walks:
    table, steps, tiles = layout.table, layout.graph.lattice.steps, layout.tile.max() + 1
    first, count, slots = table.tiles.first[:tiles], table.tiles.count[:tiles, -1], len(table.slots.step)

    def lookup(destination: np.ndarray, rows: np.ndarray, destinations: int) -> Lookup:
        counts, room = np.bincount(destination, minlength=destinations), room_for(len(rows) + 1, slots)
        order = np.argsort(destination, kind="stable")
        return Lookup(
            padded(np.cumsum(counts) - counts, destinations), padded(counts, destinations), padded(rows[order], room)
        )

    (burst_tile, burst), (_, emission), (link_tile, link) = (ragged(count[:, index]) for index in (1, 2, 3))
    onward = np.column_stack([table.onward.source, table.onward.move, table.onward.size.astype(int)])[: len(link)]
    arrivals = lookup(
        np.append(
            first[link_tile + 1, 0] + table.onward.target[: len(link)], slots + table.emissions.factor[: len(emission)]
        ),
        np.vstack([onward, np.column_stack([emission, np.full(len(emission), NO_MOVE), 0 * emission])]),
        slots + len(table.factors.step),
    )
    bursts = (
        lookup(first[burst_tile, 0] + table.bursts.target[: len(burst)], burst, slots)
        if table.shape.burst_room
        else None
    )
    tile, room = layout.tile[steps.of_interval], len(steps.of_interval) + 1
    order, (own, place) = np.argsort(tile, kind="stable"), ragged(np.bincount(tile))
    interval = np.full((tiles, place.max() + 1), len(tile), np.int32)
    interval[own, place] = order
    ending = np.where(steps.intervals.closes, slots + steps.factor_of, -1)
    return Walks(interval, padded(steps.of_interval, room), padded(ending, room), arrivals, bursts)


class Drawn(NamedTuple):
    """Arrays are [interval, lane], or for the jumps [interval, jump, lane], latest first. States are slots."""

    first: Array  # the state at its start
    last: Array
    is_found: Array
    kick: Array  # the move and the size of the kick after it, along the middle axis
    jumps: Array  # their number, which may be more than there is room for
    time: Array  # of each jump, as a share of its interval
    jump: Array  # a reaction, or the number of reactions plus a burst of the tile
    state: Array  # after it


class _Carry(NamedTuple):
    drawn: Drawn
    start: Array
    mass: Array
    tape: Pair
    generator: Generator
    readings: Readings


class _Sampler:
    """With `gaps` [interval, j, lane] the uniformised steps lie on a grid, and otherwise at uniform times."""

    def __init__(self, forward: Filter, filtered: Filtered, walks: Walks, streams: Array, gaps: Array | None) -> None:
        assert filtered.history is not None
        self.forward, self.filtered, self.history, self.table = forward, filtered, filtered.history, forward.table
        self.walks, self.streams, self.gaps, self.math = jax.tree.map(jnp.asarray, walks), streams, gaps, forward.math

    def _ends(
        self, tile: Tile, interval: Array, is_real: Array, stream: Array, mass: Array, readings: Readings, drawn: Drawn
    ) -> Drawn:
        """At a tile's last solve, where each walker ends."""
        arrivals, math, ending = self.walks.arrivals, self.math, take(self.walks.ending, interval)[:, None]
        following = self.table.tiles.first.at[tile.index + 1, 0].get(mode="clip") + drawn.first.at[interval + 1].get(
            mode="clip"
        )
        destination = jnp.where(ending >= 0, ending, following)

        def link_at(place: Array) -> Any:
            emission, move, size = jnp.moveaxis(take(arrivals.rows, place), -1, 0)
            return tile.links(emission, place, move, 1.0 * size, emission < tile.emission_count)

        def weight_of(place: Array) -> Array:
            link = link_at(place)
            log_chance, peak = in_lanes(readings.log_chances, link.emission), in_lanes(readings.peak, link.factor)
            weight = self.forward.weight(in_lanes(mass, link.slot), log_chance, peak)
            if self.table.shape.kicks:
                weight = math.times(weight, math.from_log(tile.log_kick(link)))
            return jnp.where(link.is_active & (weight > math.zero), weight, math.zero)

        is_due = is_real & tile.is_last
        run = Run(take(arrivals.first, destination), take(arrivals.count, destination) * is_due, weight_of, math)
        total = run.total()
        link, rows = link_at(run.pick(total, uniform(stream, 0))), jnp.where(is_due[:, 0], interval, len(drawn.first))
        return drawn._replace(
            first=drawn.first.at[rows].set(link.slot, mode="drop"),
            last=drawn.last.at[rows].set(link.slot, mode="drop"),
            is_found=drawn.is_found.at[rows].set(total > math.zero, mode="drop"),
            kick=drawn.kick.at[rows].set(jnp.stack([link.move, link.size.astype(jnp.int32)], axis=1), mode="drop"),
        )

    def _by_squaring(self, solver: Solver, start: Array, stream: Array, rows: int, state: Array) -> Array:
        matrix = exponential(solver.dense(rows), solver.omega, solver.series.generator.size)
        columns = matrix[jnp.arange(self.forward.lanes), :, jnp.minimum(state, rows - 1)]
        weights = columns * solver.squared_part(start, rows).T
        return jnp.where(solver.is_squared, pick(jnp.moveaxis(weights, -1, 0), uniform(stream, 1)), state)

    def _step(self, countdown: Array, carry: _Carry) -> _Carry:
        solve = self.table.solves.count - 1 - countdown
        forward, tile, lanes = self.forward, self.forward.tile(solve), jnp.arange(self.forward.lanes)
        interval = rows_at(self.walks.interval, tile.index)
        is_real = (interval < len(self.walks.step) - 1)[:, None]
        stream = substream(substream(self.streams, interval[:, None]), tile.number)
        mass = copied(carry.mass, self.history.mass, tile.size * tile.is_last, start=tile.first_slot)
        readings = forward.weighed(tile, mass, carry.readings)[0]
        drawn = self._ends(tile, interval, is_real, stream, mass, readings, carry.drawn)

        start = copied(carry.start, self.history.start, tile.size, start=tile.history_row)
        generator, omega, _ = tile.generator(carry.generator)
        solver = forward.solver(tile, generator, omega, ~is_rejected(rows_at(self.filtered.status, tile.row.series)))
        before, room, clock = take(drawn.jumps, interval), drawn.time.shape[1], substream(stream, 1)

        def record(
            j: Array, walkers: Walkers, jump: Array, carry: tuple[Array, Array, Drawn]
        ) -> tuple[Array, Array, Drawn]:
            """The gaps between uniform times are exponentials, over their sum."""
            if not room:
                return carry
            elapsed, count, drawn = carry
            gap = (
                exponential_draw(clock, j) if self.gaps is None else take(self.gaps.at[:, j].get(mode="clip"), interval)
            )
            elapsed = elapsed + jnp.where(walkers.is_walking, gap, 0.0)
            at = interval[:, None], jnp.where(jump != NO_JUMP, count, room), lanes
            found = (x.at[at].set(new, mode="drop") for x, new in zip(drawn[5:], (elapsed, jump, walkers.state)))
            return elapsed, count + (jump != NO_JUMP), Drawn(*drawn[:5], *found)

        def bursts_into(state: Array) -> tuple[Array, Array, Array]:
            assert self.walks.bursts is not None
            first, count, rows = self.walks.bursts
            return take(first, tile.first_slot + state), take(count, tile.first_slot + state), rows

        walkers = Walkers(take(drawn.first, interval), is_real & (solver.series.omega > 0))
        walkers, tape, (elapsed, count, drawn) = walk_back(
            solver.series, start, walkers, carry.tape, lambda n: uniform(stream, n + 2), record,
            (jnp.zeros(before.shape), before, drawn), bursts_into if generator.bursts else None,
        )  # fmt: skip
        state = walkers.state
        if dense_room := self.table.shape.dense_room:
            squared = functools.partial(self._by_squaring, solver, start[:dense_room], stream)
            state = in_least_room(solver.squared_size, dense_room, COARSE, squared, state)
        drawn = drawn._replace(first=drawn.first.at[interval].set(state), jumps=drawn.jumps.at[interval].set(count))
        if room:
            time, number = take(drawn.time, interval), jnp.arange(room)[:, None]
            share = 1 - time / elapsed[:, None]
            if tile.model.varies_in_time:
                step = take(self.walks.step, interval)
                (begin, length), origin = tile.span(step), tile.edge(step, 0)
                share = ((begin - origin)[:, None] + share * length[:, None]) / take(self.table.steps.duration, step)[
                    :, None, None
                ]
            is_new = (number >= before[:, None]) & (number < count[:, None])
            drawn = drawn._replace(time=drawn.time.at[interval].set(jnp.where(is_new, share, time)))
        return _Carry(drawn, start, mass, tape, generator, readings)


def draw(
    forward: Filter, filtered: Filtered, walks: Walks, streams: Array, rooms: tuple[int, int], gaps: Array | None = None
) -> Drawn:
    """`streams` is [lane]. `rooms` are those for the tape, and for the jumps of one interval, which may be 0."""
    shape, vector = (len(walks.step), forward.lanes), forward.blank_vector()
    zeros, by_jump = jnp.zeros(shape, jnp.int32), (shape[0], rooms[1], shape[1])
    drawn = Drawn(
        zeros, zeros, zeros > 0, jnp.zeros((shape[0], 2, shape[1]), jnp.int32), zeros, jnp.ones(by_jump),
        jnp.full(by_jump, NO_JUMP, jnp.int32), jnp.zeros(by_jump, jnp.int32),
    )  # fmt: skip
    tape = blank_tape(rooms[0], forward.lanes)
    carry = _Carry(drawn, vector, vector, tape, forward.blank_generator(), forward.blank_readings())
    step = _Sampler(forward, filtered, walks, streams, gaps)._step
    drawn = lax.fori_loop(jnp.int32(0), forward.table.solves.count, step, carry).drawn
    return Drawn(*(field[:-1] for field in drawn))


def paths_program(
    history_rows: int, rooms: tuple[int, int], shared: tuple[Table, Walks], task: tuple[Array, Array]
) -> Drawn:
    forward = Filter(shared[0], task[0], jnp.int32(0))
    filtered = forward.run(history_rows)
    drawn = draw(forward, filtered, shared[1], task[1], rooms)
    return drawn._replace(is_found=drawn.is_found & ~is_rejected(filtered.status).any(axis=0))


class Paths(NamedTuple):
    """For some of the parameter sets: the counts at the end of each interval, and every jump and kick in order."""

    rows: np.ndarray
    counts: np.ndarray  # [row, interval, species]
    row: np.ndarray  # [jump]: an index into `rows`
    interval: np.ndarray
    share: np.ndarray  # of the interval, that had passed
    move: np.ndarray
    size: np.ndarray


def _paths(layout: Layout, rows: np.ndarray, drawn: Drawn) -> Paths:
    table, steps, reactions = layout.table, layout.graph.lattice.steps, len(layout.graph.enabled)
    first, drawn = (
        table.tiles.first[layout.tile[steps.of_interval]],
        Drawn._make(np.moveaxis(np.asarray(x), -1, 0)[: len(rows)] for x in drawn),
    )
    # What a stationary start was reached from is no part of the path.
    if not drawn.is_found[:, np.roll(steps.intervals.kind, -1) != Kind.STATIONARY].all():
        raise PmjpError(NO_PATH)
    counts = table.slots.counts[first[:, 0] + drawn.last, : len(layout.graph.lattice.model.species)].astype(np.int64)
    held, place = ragged(np.ravel(drawn.jumps))
    row, interval = np.divmod(held, len(first))
    at = row, interval, drawn.jumps[row, interval] - 1 - place
    move, size = drawn.jump[at], np.zeros(len(row), np.int64)
    burst = (first[interval, 1] + move - reactions)[move >= reactions]
    size[move >= reactions], move[move >= reactions] = table.bursts.size[burst], table.bursts.move[burst]
    kicked, before = np.nonzero(np.broadcast_to(np.roll(steps.intervals.kind, -1) == Kind.KICK, drawn.jumps.shape))
    kicks = kicked, before + 1, np.ones(len(before)), *drawn.kick[kicked, before].T
    jumps = [np.append(*pair) for pair in zip(list[Any]([row, interval, drawn.time[at], move, size]), kicks)]
    order = np.argsort(jumps[0] * len(first) + jumps[1], kind="stable") if len(before) else slice(None)
    return Paths(rows, counts, *(field[order] for field in jumps))


def draw_paths(layout: Layout, thetas: np.ndarray, rows: np.ndarray, seed: int, with_jumps: bool) -> Iterator[Paths]:
    """At level 0, for those `rows` of `thetas`: a few at a time, and in no order.

    Each row has its own random numbers, so its path does not depend on how the rows are shared out.
    """
    walks, rows = walks_of(layout), rows[cheapest_first(layout.graph, thetas[rows])]
    streams, table = scrambled(scrambled(seed) + np.arange(len(thetas), dtype=np.uint64)), layout.table
    # Most uniformised steps are virtual. A room that turns out too small costs only a compilation.
    room = room_for(layout.typical_terms / 2, _LEAST_JUMP_ROOM, 2) * with_jumps
    while len(rows):
        if room > current_limits().jumps:
            raise refusal("jumps", f"One interval of a path needs over {room // 2:.3g} jumps.")
        floats = layout.history_rows + layout.tape_rows + len(table.slots.step) + 2 * len(walks.step) * room
        require_memory(floats, "The filter of one path", "ask for fewer series")
        lanes = lanes_for(16.0 * floats, LANES if len(rows) > 1 else 1)
        batches = rows[batch_rows(len(rows), lanes)[: _BATCHES_AT_ONCE * worker_count()]]
        program = Spread(paths_program, layout.history_rows, (layout.tape_rows, room), is_long=True)
        found = program((layout.on_device, walks), [(thetas[batch].T, streams[batch]) for batch in batches])
        if (most := max(drawn.jumps.max() for drawn in found)) > room:
            room = room_for(1.25 * most, room, 2)
            continue
        for drawn in found:
            yield _paths(layout, rows[:lanes], drawn)
            rows = rows[lanes:]
