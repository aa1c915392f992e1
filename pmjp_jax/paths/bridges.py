"""Exact draws of the paths between the first and the last reading, for many parameter sets."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..devices import Spread, lanes_for, worker_count
from ..errors import PmjpError
from ..limits import current_limits, refusal
from ..solvers.ffbs import VIRTUAL
from ..spaces.network import Network
from ..spaces.segments import Problem
from ..tuning.cover import Cover, covers
from .smoother import Clock, Drawn, Smoother
from .tables import Tables, build_tables, largest_exit_rates

TOLERANCE = 1e-5  # on the chance that a true path would have left the state sets
_FIRST_MARGIN = 8.5  # in Poisson sds; doubled where the series proves too short
_LONG_HISTORY = 5e5  # floats a lane; a longer one is held a window at a time
_LOG_TOLERANCE = math.log(1e-8)


class Bridges(NamedTuple):
    """For some of the parameter sets: where each interval starts, and every jump in order of draw and interval."""

    draws: np.ndarray
    first: np.ndarray  # [draw, interval, species]
    draw: np.ndarray  # [jump]: an index into `draws`
    interval: np.ndarray
    fraction: np.ndarray  # of its interval
    reaction: np.ndarray


def _steps_for(rate: Array | float, margin: Array | float) -> Array | float:
    return rate + margin * rate**0.5 + margin**2 / 4


def _draw(
    network: Network, log_space: bool, capacity: int, window: int | None, tables: Tables, task: tuple
) -> tuple[Drawn, Array, Array]:
    """With, per lane, the capacity that it needs and whether its series were long enough."""
    seed, numbers, theta, margin = task
    level = jnp.zeros((len(tables.intervals.set), len(theta)), jnp.int32)
    smoother = Smoother(network, tables, network.model.values(theta), level, log_space)
    rate = jnp.maximum(smoother.exit_rates().max(axis=1), 1e-3)
    steps = jnp.ceil(_steps_for(rate, margin))
    keys = jax.vmap(lambda number: jax.random.fold_in(jax.random.key(seed), number))(numbers)
    clock = Clock(rate, jnp.where(steps < capacity, steps, 0).astype(jnp.int32))
    drawn = smoother.draw(keys, clock, capacity, poisson=True, window=window)
    log_tail = steps - rate + steps * jnp.log(rate / steps)  # Chernoff's bound
    return drawn, steps.max(axis=0) + 1, (log_tail < _LOG_TOLERANCE + drawn.log_chance).all(axis=0)


@functools.lru_cache(maxsize=8)
def _program(network: Network, log_space: bool, capacity: int, window: int | None) -> Spread:
    return Spread(functools.partial(_draw, network, log_space, capacity, window))


def draw_bridges(problem: Problem, thetas: np.ndarray, generator: np.random.Generator) -> Iterator[Bridges]:
    """A path for each row of `thetas`, a few at a time and in no particular order."""
    for cover in covers(problem, thetas, TOLERANCE):
        yield from _draw_within(problem, cover, thetas, generator)


def _draw_within(
    problem: Problem, sets: Cover, thetas: np.ndarray, generator: np.random.Generator
) -> Iterator[Bridges]:
    tables, log_space = build_tables(problem, [sets.blocks]), any(sets.log_space)
    seed, margins = np.int64(generator.integers(2**62)), np.full(len(thetas), _FIRST_MARGIN)
    needed = float(_steps_for(1.1 * largest_exit_rates(problem, sets.blocks, sets.design), _FIRST_MARGIN + 2))
    # Lanes of like speed go together, since a batch runs as long as its slowest.
    waiting = sets.rows[np.argsort(problem.model.position_of(thetas[sets.rows]).sum(axis=1))]
    while len(waiting):
        if needed > current_limits().jumps:
            raise refusal("jumps", f"One interval of a path needs {needed:.3g} jumps, virtual ones included.")
        size, intervals = tables.sets.level.shape[1], len(tables.intervals.set)
        window = 2 * math.ceil(math.sqrt(needed) / 2) if needed * size > _LONG_HISTORY else None
        capacity = math.ceil(needed / (window or 16)) * (window or 16)
        floats = (2 * window if window else capacity) * size + 2 * intervals * (capacity + size)
        lanes = lanes_for(16 * floats)
        lanes = lanes if min(lanes, 2 * len(waiting)) >= 16 else 1  # fewer lanes than that do not vectorise
        program, again = _program(problem.network, log_space, capacity, window), []
        for first in range(0, len(waiting), span := lanes * worker_count() * max(1, min(8, 2**19 // floats))):
            rows = [waiting[start : start + lanes] for start in range(first, min(first + span, len(waiting)), lanes)]
            tasks = [(seed, full, thetas[full], margins[full]) for full in (np.resize(row, lanes) for row in rows)]
            for row, (drawn, wanted, is_complete) in zip(rows, program(tables, tasks)):
                if not np.isfinite(wanted).all():
                    raise PmjpError("At one of the draws a rate is negative or not finite, so it has no path.")
                fits, is_complete = wanted[: len(row)] <= capacity, is_complete[: len(row)]
                margins[row[fits & ~is_complete]] *= 2
                needed = max(needed, 1.3 * wanted.max()) if not fits.all() else needed
                again.append(row[~(fits & is_complete)])
                yield _jumps(problem, tables, drawn, row, np.flatnonzero(fits & is_complete), generator)
        waiting = np.concatenate(again)
        if len(waiting) and margins.max() > 4096:
            raise PmjpError("At one of the draws no path fits the data. Is this result from this model and table?")


def _jumps(
    problem: Problem, tables: Tables, drawn: Any, rows: np.ndarray, lanes: np.ndarray, generator: np.random.Generator
) -> Bridges:
    reactions, steps = np.moveaxis(drawn.path.reactions[..., lanes], -1, 0), drawn.steps.T[lanes]
    draw, interval, step = np.nonzero(reactions != VIRTUAL)
    # The steps fall at sorted uniform times. Sums of Gamma gaps give those of the real jumps alone.
    group = draw * steps.shape[1] + interval
    opens = np.diff(group, prepend=-1) != 0
    gaps = generator.standard_gamma(np.where(opens, step + 1, np.diff(step, prepend=0)))
    elapsed, member = np.cumsum(gaps), np.cumsum(opens) - 1
    elapsed -= (elapsed - gaps)[opens][member]
    closes = np.diff(group, append=-1) != 0
    whole = elapsed[closes] + generator.standard_gamma(steps[draw, interval][closes] - step[closes])
    first = tables.sets.states[tables.intervals.set, drawn.path.first.T[lanes], : len(problem.model.species)]
    return Bridges(
        rows[lanes], first.astype(np.int64), draw, interval, elapsed / whole[member], reactions[draw, interval, step]
    )
