"""The path update of Rao and Teh (2013): add virtual jumps to the current path, then redraw the states on that grid.

Other parameter sets may be proposed too. If the grid's rate suits all of them alike, the grid favours none, and one
can be chosen by its likelihood on the grid, with the states summed out (after Zhang and Rao, 2021).
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...solvers.backward_sampling import VIRTUAL, Skeleton, pick
from .smoother import EXTRA_UNIFORMS, Clock, ClockOf, Drawn, Smoother

# Bits of `Info.overflow`. Bit 0 is for the roulette's levels.
GRID_OVERFLOW, JUMP_OVERFLOW = 2, 4


class Path(NamedTuple):
    """Each interval is scaled to length 1. Unused slots hold time 1, no reaction, and the last state."""

    states: Array  # [interval, slot]: indices into the interval's set; slot 0 is the start
    times: Array  # [interval, slot]: when each state is left
    reactions: Array  # [interval, slot]: and by which reaction

    @property
    def dwell(self) -> Array:
        return jnp.diff(self.times, axis=-1, prepend=0.0)

    def padded(self, slots: int) -> "Path":
        widths = [(0, 0)] * (self.states.ndim - 1) + [(0, max(slots - self.states.shape[-1], 0))]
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


SmootherFor = Callable[[Array, int], Smoother]  # from theta [lane, unknown] and the number of lanes to a chain


def grid_rate(exit_rates: Any, xp: ModuleType = jnp) -> Any:
    """From [state, ...]. It must exceed every exit rate, and paths mix well if it is about twice a typical one."""
    typical = exit_rates.sum(axis=0) / xp.maximum((exit_rates > 0).sum(axis=0), 1)
    return xp.maximum(1.05 * exit_rates.max(axis=0), 2 * typical) + 0.1


def _grid(path: Path, idle_rate: Array, exponentials: Array) -> tuple[Array, Array]:
    """One interval's jump times merged with virtual ones, which arrive at `idle_rate` [slot] along the path."""
    capacity, slots = len(exponentials), jnp.arange(len(path.times))
    # On the clock of accumulated idle rate, virtual jumps are a unit Poisson process.
    elapsed, arrivals = jnp.cumsum(idle_rate * path.dwell), jnp.cumsum(exponentials)
    is_virtual, is_real = arrivals < elapsed[-1], path.reactions != VIRTUAL
    slot = jnp.minimum(jnp.searchsorted(elapsed, arrivals), len(slots) - 1)
    virtual_times = path.times[slot] - (elapsed[slot] - arrivals) / idle_rate[slot]
    grid = jnp.ones(capacity)
    grid = grid.at[jnp.where(is_virtual, jnp.arange(capacity) + slot, capacity)].set(virtual_times, mode="drop")
    places = jnp.where(is_real, slots + jnp.searchsorted(arrivals, elapsed), capacity)
    return grid.at[places].set(path.times, mode="drop"), (is_virtual.sum() + is_real.sum()).astype(jnp.int32)


def _drop_virtual(skeleton: Skeleton, grid: Array, slots: int) -> tuple[Path, Array]:
    """One interval's path, and its number of jumps, which may be more than it can hold."""
    is_real = skeleton.reactions != VIRTUAL
    jumps, times = is_real.sum(), grid[skeleton.steps - 1 - jnp.arange(len(grid))]
    place = jnp.where(is_real, jumps - jnp.cumsum(is_real), slots)
    states = jnp.full(slots, skeleton.states[0]).at[0].set(skeleton.first)
    return Path(
        states.at[place + 1].set(skeleton.states, mode="drop"),
        jnp.ones(slots).at[place].set(times, mode="drop"),
        jnp.full(slots, VIRTUAL, jnp.int32).at[place].set(skeleton.reactions, mode="drop"),
    ), jumps


def _by_steps(sampler: Callable[..., Array], keys: Array, steps: int, intervals: int) -> Array:
    """[chain, step, interval]. Steps first: a longer buffer extends each interval's stream and changes none of it."""
    return jax.vmap(lambda key: sampler(key, (steps, intervals)))(keys)


def _everywhere(smoother: Smoother, flags: Array) -> Array:
    """From [chain, interval] to [chain, segment]."""
    tables = smoother.hmm.tables
    return jax.ops.segment_min(flags.T.astype(jnp.int32), tables.intervals.segment, tables.segments).T > 0


def _rates(smoother: Smoother, states: Array) -> tuple[Array, Array]:
    """The grid rate that each lane needs [lane, interval], and each chain's exit rates in `states` of its path."""

    def one_interval(item: tuple[Array, Array]) -> tuple[Array, Array]:
        exit_rates = smoother.hmm.generator(item[0]).exit_rates(checked=True)
        current = exit_rates[:, :: smoother.hmm.lanes // len(states)]
        return grid_rate(exit_rates), jnp.take_along_axis(current.T, item[1], axis=1, mode="clip")

    needed, along_path = lax.map(one_interval, (smoother.hmm.indices, states.swapaxes(0, 1)))
    return needed.T, along_path.swapaxes(0, 1)


def _clocks(smoother: Smoother, rate: Array, steps: Array, allowed: Array) -> tuple[ClockOf, Array]:
    """For arguments [chain, interval]. With whether each chain's grid was too long."""
    too_long = (allowed & (steps >= smoother.layout.room)).any(axis=1)
    steps = jnp.where(allowed & ~too_long[:, None], steps, 0)
    rate, steps = (jnp.repeat(x.T, smoother.hmm.lanes // len(x), axis=1) for x in (rate, steps))
    return lambda index, _: Clock(rate[index], steps[index]), too_long


def _uniforms(keys: Array, grid: Array) -> Array:
    return _by_steps(jax.random.uniform, keys, EXTRA_UNIFORMS + grid.shape[2], grid.shape[1]).T


def _replace(smoother: Smoother, drawn: Drawn, path: Path, grid: Array, allowed: Array) -> tuple[Path, Array, Array]:
    """The paths of the `allowed` segments. With those that moved, and whether a path has too many jumps."""
    slots, segment = path.times.shape[-1], smoother.hmm.tables.intervals.segment
    skeleton, found, _ = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), drawn)
    fresh, jumps = jax.vmap(jax.vmap(lambda bones, times: _drop_virtual(bones, times, slots)))(skeleton, grid)
    # Whether the filter underflows depends on the grid alone, so keeping the path then is still a valid move.
    moved = _everywhere(smoother, allowed & found)
    replaced = moved[:, segment]
    path = jax.tree.map(lambda new, old: jnp.where(replaced[..., None], new, old), fresh, path)
    return path, moved, (replaced & (jumps >= slots)).any(axis=1)


def _overflow(too_long: Array, too_many: Array) -> Array:
    return (GRID_OVERFLOW * too_long + JUMP_OVERFLOW * too_many).astype(jnp.int32)


def update_paths(
    smoother_for: SmootherFor, keys: Array, proposals: Proposals, path: Path, is_inside: Array, ceiling: Any
) -> Update:
    """One update per chain. A segment keeps its path unless that `is_inside` the sets, in every interval.

    A proposal competes if the whole path is inside, and if neither it nor the current parameters need a grid rate above
    `ceiling` [interval]. Those conditions read the same from whichever parameters are chosen.
    """
    (chains, count, unknowns), intervals = proposals.theta.shape, is_inside.shape[1]
    smoother = smoother_for(proposals.theta.reshape(chains * count, unknowns), count)
    grid_keys, choice_keys, state_keys = jax.vmap(lambda key: jax.random.split(key, 3), out_axes=1)(keys)
    needed, along_path = _rates(smoother, path.states)
    needed = needed.reshape(chains, count, intervals)
    invalid = ~jnp.isfinite(needed).all(axis=2)
    allowed = _everywhere(smoother, is_inside & ~invalid[:, :1])[:, smoother.hmm.tables.intervals.segment]
    rate = needed[:, 0]
    if count > 1:
        competes = (needed <= ceiling).all(axis=2) & jnp.isfinite(proposals.log_weight)
        competes &= competes[:, :1] & allowed.all(axis=1, keepdims=True)
        rate = jnp.maximum(rate, jnp.where(competes[..., None], needed, 0.0).max(axis=1))

    exponentials = _by_steps(jax.random.exponential, grid_keys, smoother.layout.capacity, intervals).swapaxes(1, 2)
    grid, steps = jax.vmap(jax.vmap(_grid))(path, rate[..., None] - along_path, exponentials)
    (clock_of, too_long), uniforms = _clocks(smoother, rate, steps, allowed), _uniforms(state_keys, grid)
    if count == 1:
        theta, drawn = proposals.theta[:, 0], smoother.filter_and_draw(clock_of, uniforms)
    else:
        filtered = smoother.filter(clock_of, smoother.blank_tape())
        log_likelihood = filtered.log_predictive.sum(axis=0).reshape(chains, count)
        invalid |= competes & jnp.isnan(log_likelihood)
        competes &= jnp.isfinite(log_likelihood) & jnp.isfinite(log_likelihood[:, :1])
        chances = jax.nn.softmax(proposals.log_weight + log_likelihood, axis=1, where=competes)
        chosen = jnp.where(competes[:, 0], pick(chances.T, jax.vmap(jax.random.uniform)(choice_keys)), 0)
        theta, lanes = proposals.theta[jnp.arange(chains), chosen], jnp.arange(chains) * count + chosen
        drawn = smoother_for(theta, 1).draw(jax.tree.map(lambda x: x[..., lanes], filtered), uniforms)
    invalid = invalid.at[:, 0].max((allowed & drawn.undefined.T).any(axis=1))
    path, moved, too_many = _replace(smoother, drawn, path, grid, allowed & ~too_long[:, None])
    return Update(theta, path, moved, _overflow(too_long, too_many), invalid.sum(axis=1, dtype=jnp.int32))


def first_paths(smoother_for: SmootherFor, keys: Array, theta: Array, path: Path, extra_steps: Array) -> Update:
    """Paths that fit the data, from an even grid of the expected length plus `extra_steps` [chain]."""
    smoother = smoother_for(theta, 1)
    rate = _rates(smoother, path.states)[0]
    allowed = jnp.broadcast_to(jnp.isfinite(rate).all(axis=1, keepdims=True), rate.shape)
    steps = jnp.minimum(rate, 1e9) + extra_steps[:, None]
    steps = jnp.where(allowed & (smoother.hmm.tables.intervals.duration > 0), steps, 0).astype(jnp.int32)
    grid = jnp.minimum((jnp.arange(smoother.layout.capacity) + 1.0) / (steps[..., None] + 1), 1.0)
    clock_of, too_long = _clocks(smoother, rate, steps, allowed)
    drawn = smoother.filter_and_draw(clock_of, _uniforms(keys, grid))
    path, moved, too_many = _replace(smoother, drawn, path, grid, allowed & ~too_long[:, None])
    return Update(theta, path, moved, _overflow(too_long, too_many), (~allowed[:, 0]).astype(jnp.int32))
