"""The path update of Rao and Teh (2013): add virtual jumps to the current path, then redraw the states on that grid.

Other parameter sets may be proposed too. If the grid's rate suits all of them alike, the grid favours none, and one
can be chosen by its likelihood on the grid, with the states summed out (after Zhang and Rao, 2021).
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..estimator import is_rejected
from ..problem.intervals import Kind
from ..problem.rows import ragged, reduced_by, selected
from ..problem.steps import Steps
from ..solvers.backward_sampling import NO_JUMP, pick
from . import terms
from .filter import Filter, Filtered, Grid
from .paths import draw, walks_of
from .programs import total
from .sets import Sets, nested_layout
from .states import Lattice, States

# Bits of `Info.overflow`. Bit 0 is for the roulette's levels.
GRID_OVERFLOW, JUMP_OVERFLOW = 2, 4
_GRID_DEPTH = 30.0  # a grid is cut short nowhere, so this only sizes the tape


class Path(NamedTuple):
    """Each interval is scaled to length 1. Unused places hold time 1, no reaction, and the last state."""

    states: Array  # [interval, place]: slots of the interval's tile; place 0 is the start
    times: Array  # [interval, place]: when each state is left
    reactions: Array  # [interval, place]: and by which reaction

    @property
    def dwell(self) -> Array:
        return jnp.diff(self.times, axis=-1, prepend=0.0)

    def padded(self, places: int) -> "Path":
        widths = [(0, 0)] * (self.states.ndim - 1) + [(0, max(places - self.states.shape[-1], 0))]
        return Path(*(jnp.pad(field, widths, mode="edge") for field in self))


class Proposals(NamedTuple):
    """The current parameters come first."""

    theta: Array  # [chain, proposal, unknown]
    log_weight: Array  # [chain, proposal]: the prior over the density that they were drawn from


class Update(NamedTuple):
    theta: Array
    path: Path
    moved: Array  # [segment]
    overflow: Array
    invalid: Array  # the parameter sets at which a rate or a law was undefined


class PathSpace:
    """Nested sets with a tile for every interval, since each has a grid of its own.

    A path holds only the intervals that are no start. A state keeps its slot when levels are added.
    """

    def __init__(self, levels: Sequence[Sets]) -> None:
        shared = levels[0].graph.lattice.steps
        self.network, lattice = shared.network, Lattice(Steps(shared.network, shared.intervals, is_shared=False))

        def unshared(sets: Sets) -> Sets:
            inside = selected(sets.graph.inside, np.argsort(sets.graph.inside.step, kind="stable"))
            sizes = inside.sizes(shared.count)
            step, place = ragged(sizes[shared.of_interval])
            states = States.of(step, inside.counts[(np.cumsum(sizes) - sizes)[shared.of_interval][step] + place])
            return Sets.of(lattice, states, sets.for_jumps().workload.of_steps(shared.of_interval))

        self.layout = nested_layout(
            list(map(unshared, levels)), (_GRID_DEPTH, 0.0), np.inf, is_packed=False, is_tight=True
        )
        self.table, self.walks, self.levels = self.layout.table, walks_of(self.layout), len(levels)
        self.rows = np.flatnonzero(shared.intervals.kind != Kind.START)
        self.intervals, self.segment = selected(shared.intervals, self.rows), shared.intervals.segment[self.rows]
        self.tile, self.segments = self.layout.tile[self.rows], self.segment[-1] + 1
        self.first_slot = self.table.tiles.first[self.tile, 0]
        self.slots = selected(self.table.slots, slice(len(self.layout.graph.inside.key)))
        self.starts = selected(shared.intervals, shared.intervals.kind == Kind.START)
        self._entry_level = self._entry_levels()

    def _entry_levels(self) -> np.ndarray:
        """[slot]: for one in which a segment can begin, the level of those first counts in the set of its start."""
        graph, slot = self.layout.graph, self.layout.slot
        source, target = graph.emissions.state[graph.onward.source], graph.onward.target
        is_entry = (graph.lattice.steps.kind[graph.inside.step[source]] == Kind.START) & (slot[target] >= 0)
        found = np.zeros_like(self.slots.level)
        found[slot[target[is_entry]]] = self.slots.level[slot[source[is_entry]]]
        return found

    def level_of(self, path: Path) -> Array:
        """[..., interval]: the lowest whose sets hold it."""
        return jnp.maximum(
            self.along(self.slots.level, path.states).max(axis=-1), self.along(self._entry_level, path.states)[..., 0]
        )

    def along(self, by_slot: Any, states: Array) -> Array:
        """An array's rows for `states` [..., interval, place]."""
        return jnp.asarray(by_slot)[self.first_slot[:, None] + states]

    def exit_rates(self, theta: Any, xp: ModuleType = jnp) -> Any:
        """[slot, lane] for theta [lane, unknown], times the duration. NaN where a rate is undefined."""
        counts, step, _, enabled, *_ = self.slots
        values = self.network.model.values(theta) | self.network.named(
            counts[:, None], self.table.steps.context[step, None]
        )
        rates = sum(terms.rates(self.network, values, enabled.T[..., None], xp))
        return xp.broadcast_to(rates * self.table.steps.duration[step, None], (len(step), len(theta)))

    def grid_rates(self, exit_rates: Any, level: Any, xp: ModuleType = jnp) -> Any:
        """[lane, interval], on the sets of `level` [lane, segment]. NaN where a rate is undefined.

        It must exceed every exit rate, and paths mix well if it is about twice a typical one.
        """
        every = self.layout.graph.lattice.steps.intervals
        exit_rates = xp.where(self.slots.level[:, None] <= level.T[every.segment[self.slots.step]], exit_rates, 0.0)

        def by_interval(operation: np.ufunc, segmented: Any, values: Any) -> Any:
            if xp is np:
                return reduced_by(operation, self.slots.step, values, len(every.kind), 0.0)
            return segmented(values, self.slots.step, len(every.kind))

        sums, counts = (by_interval(np.add, jax.ops.segment_sum, x) for x in (exit_rates, 1.0 * (exit_rates > 0)))
        highest = by_interval(np.maximum, jax.ops.segment_max, exit_rates)
        return (xp.maximum(1.05 * highest, 2 * sums / xp.maximum(counts, 1)) + 0.1)[self.rows].T

    def _by_tile(self, values: Array) -> Array:
        """[tile, lane], from [lane, interval]."""
        return jnp.zeros((len(self.table.tiles.kind), len(values)), values.dtype).at[self.tile].set(values.T)

    def filter(self, theta: Array, level: Array, rate: Array, steps: Array) -> Filter:
        every = self.layout.graph.lattice.steps.intervals
        by_tile = (
            jnp.zeros((len(self.table.tiles.kind), len(theta)), jnp.int32)
            .at[self.layout.tile]
            .set(level.T[every.segment])
        )
        return Filter(self.table, theta.T, by_tile, Grid(self._by_tile(rate), self._by_tile(steps)))

    def everywhere(self, flags: Array) -> Array:
        """From [chain, interval] to [chain, segment]."""
        return jax.ops.segment_min(flags.T.astype(jnp.int32), self.segment, self.segments).T > 0

    def redrawn(
        self, forward: Filter, filtered: Filtered, keys: Array, path: Path, grid: Array, steps: Array, allowed: Array
    ) -> tuple[Path, Array, Array]:
        """The paths of the `allowed` segments. With those that moved, and whether a path has too many jumps."""
        places, number = path.times.shape[-1], jnp.arange(grid.shape[2] + 1)
        # From the end of each interval back to its start.
        ends = jnp.concatenate([0 * grid[..., :1], grid, 1 + 0 * grid[..., :1]], axis=2)
        later, earlier = (
            jnp.take_along_axis(ends, jnp.maximum(steps[..., None] + side - number, 0), axis=2) for side in (1, 0)
        )
        gaps = (
            jnp.zeros((len(self.walks.step), len(number), len(keys)))
            .at[self.rows]
            .set(jnp.moveaxis(later - earlier, 0, -1))
        )
        streams = jax.vmap(lambda key: jax.random.bits(key, (), jnp.uint64))(keys)
        drawn = draw(forward, filtered, self.walks, streams, (self.layout.tape_rows, places), gaps)
        first, _, is_found, _, jumps, time, jump, state = (jnp.moveaxis(x[self.rows], -1, 0) for x in drawn)

        latest_first = jumps[..., None] - 1 - jnp.arange(places)
        time, jump, state = (
            jnp.take_along_axis(x, jnp.clip(latest_first, 0, places - 1), axis=2) for x in (time, jump, state)
        )
        states = jnp.concatenate(
            [first[..., None], jnp.where(jumps[..., None] > 0, state, first[..., None])[..., :-1]], axis=2
        )
        fresh = Path(states, jnp.where(latest_first >= 0, time, 1.0), jnp.where(latest_first >= 0, jump, NO_JUMP))
        # Whether the filter underflows depends on the grid alone, so keeping the path then is still a valid move.
        moved = self.everywhere(allowed & is_found & ~is_rejected(filtered.status[0])[:, None])
        replaced = moved[:, self.segment]
        path = jax.tree.map(lambda new, old: jnp.where(replaced[..., None], new, old), fresh, path)
        return path, moved, (replaced & (jumps >= places)).any(axis=1)


def _grid(path: Path, idle_rate: Array, exponentials: Array) -> tuple[Array, Array]:
    """One interval's jump times merged with virtual ones, which arrive at `idle_rate` [place] along the path."""
    capacity, places = len(exponentials), jnp.arange(len(path.times))
    # On the clock of accumulated idle rate, virtual jumps are a unit Poisson process.
    elapsed, arrivals = jnp.cumsum(idle_rate * path.dwell), jnp.cumsum(exponentials)
    is_virtual, is_real = arrivals < elapsed[-1], path.reactions != NO_JUMP
    place = jnp.minimum(jnp.searchsorted(elapsed, arrivals), len(places) - 1)
    virtual_times = path.times[place] - (elapsed[place] - arrivals) / idle_rate[place]
    grid = jnp.ones(capacity)
    grid = grid.at[jnp.where(is_virtual, jnp.arange(capacity) + place, capacity)].set(virtual_times, mode="drop")
    real = jnp.where(is_real, places + jnp.searchsorted(arrivals, elapsed), capacity)
    return grid.at[real].set(path.times, mode="drop"), (is_virtual.sum() + is_real.sum()).astype(jnp.int32)


def _within_room(steps: Array, allowed: Array, capacity: int) -> tuple[Array, Array, Array]:
    """The steps of the intervals that are still allowed, those intervals, and whether a chain's grid is too long."""
    too_long = (allowed & (steps >= capacity)).any(axis=1)
    return jnp.where(allowed & ~too_long[:, None], steps, 0), allowed & ~too_long[:, None], too_long


def _overflow(too_long: Array, too_many: Array) -> Array:
    return (GRID_OVERFLOW * too_long + JUMP_OVERFLOW * too_many).astype(jnp.int32)


def update_paths(
    space: PathSpace, capacity: int, ceiling: Any, keys: Array, proposals: Proposals, path: Path, level: Array
) -> Update:
    """One update per chain, on the sets of `level` [chain, segment]. A segment that lies outside them keeps its path.

    A proposal competes if the whole path is inside, and if neither it nor the current parameters need a grid rate above
    `ceiling` [interval]. Those conditions read the same from whichever parameters are chosen.
    """
    chains, count, unknowns = proposals.theta.shape
    grid_keys, choice_keys, state_keys = jax.vmap(lambda key: jax.random.split(key, 3), out_axes=1)(keys)
    thetas = proposals.theta.reshape(chains * count, unknowns)
    each: Callable[[Array], Array] = lambda x: jnp.repeat(x, count, axis=0)  # noqa: E731
    exit_rates = space.exit_rates(thetas)
    needed = space.grid_rates(exit_rates, each(level)).reshape(chains, count, -1)
    invalid, is_inside = ~jnp.isfinite(needed).all(axis=2), space.level_of(path) <= level[:, space.segment]
    allowed, rate = space.everywhere(is_inside & ~invalid[:, :1])[:, space.segment], needed[:, 0]
    if count > 1:
        competes = (needed <= ceiling).all(axis=2) & jnp.isfinite(proposals.log_weight)
        competes &= competes[:, :1] & allowed.all(axis=1, keepdims=True)
        rate = jnp.maximum(rate, jnp.where(competes[..., None], needed, 0.0).max(axis=1))
    rate = jnp.where(allowed & (space.intervals.duration > 0), rate, 0.0)

    # Steps come first in the draw: a longer buffer extends each interval's stream, and changes none of it.
    exponentials = jax.vmap(lambda key: jax.random.exponential(key, (capacity, len(space.rows))).T)(grid_keys)
    idle_rate = rate[..., None] - jax.vmap(space.along, (1, 0))(exit_rates[:, ::count], path.states)
    grid, steps = jax.vmap(jax.vmap(_grid))(path, idle_rate, exponentials)
    steps, allowed, too_long = _within_room(steps, allowed, capacity)
    forward = space.filter(thetas, each(level), each(rate), each(steps))
    filtered, theta = forward.run(space.layout.history_rows), proposals.theta[:, 0]
    is_undefined = is_rejected(filtered.status[0]).reshape(chains, count)
    if count > 1:
        log_likelihood = total(forward.table, filtered.log_factors).reshape(chains, count)
        invalid, is_possible = invalid | (competes & is_undefined), jnp.isfinite(log_likelihood) & ~is_undefined
        competes &= is_possible & is_possible[:, :1]
        chances = jax.nn.softmax(proposals.log_weight + log_likelihood, axis=1, where=competes)
        chosen = jnp.where(competes[:, 0], pick(chances.T, jax.vmap(jax.random.uniform)(choice_keys)), 0)
        theta, lanes = proposals.theta[jnp.arange(chains), chosen], jnp.arange(chains) * count + chosen
        forward, filtered = space.filter(theta, level, rate, steps), jax.tree.map(lambda x: x[..., lanes], filtered)
    path, moved, too_many = space.redrawn(forward, filtered, state_keys, path, grid, steps, allowed)
    invalid = invalid.at[:, 0].max(is_undefined[:, 0])
    return Update(theta, path, moved, _overflow(too_long, too_many), invalid.sum(axis=1, dtype=jnp.int32))


def first_paths(
    space: PathSpace, capacity: int, level: int, keys: Array, theta: Array, path: Path, extra_steps: Array
) -> Update:
    """Paths that fit the data, from an even grid of the expected length plus `extra_steps` [chain]."""
    levels = jnp.full((len(theta), space.segments), level, jnp.int32)
    rate = space.grid_rates(space.exit_rates(theta), levels)
    is_valid, moves = jnp.isfinite(rate).all(axis=1, keepdims=True), space.intervals.duration > 0
    steps = jnp.where(is_valid & moves, jnp.minimum(rate, 1e9) + extra_steps[:, None], 0).astype(jnp.int32)
    steps, allowed, too_long = _within_room(steps, jnp.broadcast_to(is_valid, rate.shape), capacity)
    grid = jnp.minimum((jnp.arange(capacity) + 1.0) / (steps[..., None] + 1), 1.0)
    forward = space.filter(theta, levels, jnp.where(allowed & moves, rate, 0.0), steps)
    path, moved, too_many = space.redrawn(
        forward, forward.run(space.layout.history_rows), keys, path, grid, steps, allowed
    )
    return Update(theta, path, moved, _overflow(too_long, too_many), (~is_valid[:, 0]).astype(jnp.int32))
