"""The path update of Rao and Teh: add virtual jumps to the current path, then redraw the states on that grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..solvers.ffbs import VIRTUAL, Skeleton
from .smoother import Clock, Smoother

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


class Update(NamedTuple):
    path: Path
    moved: Array  # [segment]
    overflow: Array
    invalid: Array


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
    place = jnp.where(is_real, jnp.cumsum(is_real) - 1, slots)
    states = jnp.full(slots, skeleton.states[-1]).at[0].set(skeleton.first)
    return Path(
        states.at[place + 1].set(skeleton.states, mode="drop"),
        jnp.ones(slots).at[place].set(grid, mode="drop"),
        jnp.full(slots, VIRTUAL, jnp.int32).at[place].set(skeleton.reactions, mode="drop"),
    ), is_real.sum()


def _redraw(
    smoother: Smoother, keys: Array, path: Path, clock: Clock, grid: Array, allowed: Array, invalid: Array
) -> Update:
    """Replace the paths of those segments in which every interval is `allowed` [lane, interval]."""
    capacity, slots, segment = grid.shape[-1], path.times.shape[-1], smoother.intervals.segment
    count = smoother.segments

    def everywhere(flags: Array) -> Array:
        return jax.ops.segment_min(flags.T.astype(jnp.int32), segment, count).T > 0

    allowed = everywhere(allowed & ~invalid[:, None])[:, segment]
    too_long = (allowed & (capacity <= clock.steps.T)).any(axis=1)
    steps = jnp.where(allowed & ~too_long[:, None], clock.steps.T, 0).T
    drawn = smoother.draw(keys, Clock(clock.rate, steps), capacity, poisson=False)
    skeleton = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), drawn.path)
    fresh, jumps = jax.vmap(jax.vmap(lambda bones, times: _drop_virtual(bones, times, slots)))(skeleton, grid)
    # Whether the filter underflows depends on the grid alone, so keeping the path then is still a valid move.
    moved = everywhere(allowed & jnp.isfinite(drawn.log_chance.T)) & ~too_long[:, None]
    replaced = moved[:, segment]
    overflow = GRID_OVERFLOW * too_long + JUMP_OVERFLOW * (replaced & (jumps >= slots)).any(axis=1)
    path = jax.tree.map(lambda new, old: jnp.where(replaced[..., None], new, old), fresh, path)
    return Update(path, moved, overflow.astype(jnp.int32), invalid)


def _grid_rate(smoother: Smoother) -> tuple[Array, Array, Array]:
    exit_rates = smoother.exit_rates()
    invalid = ~jnp.isfinite(exit_rates).all(axis=(0, 1))
    exit_rates = jnp.where(invalid, 0.0, exit_rates)
    # The rate must exceed every exit rate, and paths mix well if it is about twice a typical one.
    typical = exit_rates.sum(axis=1) / jnp.maximum((exit_rates > 0).sum(axis=1), 1)
    return exit_rates, jnp.maximum(1.05 * exit_rates.max(axis=1), 2 * typical) + 0.1, invalid


def update_paths(smoother: Smoother, keys: Array, path: Path, level_needed: Array, capacity: int) -> Update:
    """One update per lane. A segment whose path needs a higher level than the smoother's keeps its path."""
    exit_rates, rate, invalid = _grid_rate(smoother)
    along_path = jnp.take_along_axis(jnp.moveaxis(exit_rates, -1, 0), path.states, axis=2, mode="clip")
    grid_keys, state_keys = jax.vmap(jax.random.split, out_axes=1)(keys)
    # Steps first: a longer buffer then extends each interval's stream and changes none of it.
    exponentials = jax.vmap(lambda key: jax.random.exponential(key, (capacity, smoother.count)).T)(grid_keys)
    grid, steps = jax.vmap(jax.vmap(_grid))(path, rate.T[..., None] - along_path, exponentials)
    return _redraw(smoother, state_keys, path, Clock(rate, steps.T), grid, level_needed <= smoother.level.T, invalid)


def first_paths(smoother: Smoother, keys: Array, path: Path, extra_steps: Array, capacity: int) -> Update:
    """Paths that fit the data, from an even grid of the expected length plus `extra_steps` [lane]."""
    _, rate, invalid = _grid_rate(smoother)
    steps = jnp.where(smoother.intervals.duration[:, None] > 0, jnp.minimum(rate, 1e9) + extra_steps, 0).astype(
        jnp.int32
    )
    grid = jnp.minimum((jnp.arange(capacity) + 1.0) / (steps.T[..., None] + 1), 1.0)
    return _redraw(smoother, keys, path, Clock(rate, steps), grid, jnp.ones(steps.T.shape, bool), invalid)
