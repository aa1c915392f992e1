"""The direct method of Gillespie (1977) for a block of steps, as one JAX program with the runs on the last axis."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..cache import CACHE
from ..model import Model
from ..model.expressions import TIME
from .jump_loop import moved
from .thinning import attempt, effects_of

NO_JUMP = -1


class Block(NamedTuple):
    """The shapes of one program. They depend on no argument of the user's, so a model compiles once."""

    lanes: int
    steps: int  # at most
    window: int  # how many of its next stops a lane is shown


class Lanes(NamedTuple):
    counts: Any  # [species, lane]
    time: Any
    passed: Any  # stops of the window that are behind
    reach: Any = None  # where jumps are thinned: the time over which the rates are bounded, or NaN after a fault


class Schedule(NamedTuple):
    theta: Any  # [unknown, lane]
    stops: Any  # [window, lane]
    covariates: Any  # [covariate, window, lane]
    available: Any  # [lane], how many of the window's stops are real


class Steps(NamedTuple):
    slot: Any  # [step, lane]: passed * reactions + reaction, or NO_JUMP
    time: Any  # [step, lane]
    size: Any = None


Program = Callable[[Lanes, Schedule, Any, Any, Any], tuple[Lanes, Steps]]


def is_thinned(model: Model) -> bool:
    return model.varies_in_time or model.has_bursts


def _step(model: Model, schedule: Schedule, lanes: Lanes, noise: tuple[Any, Any]) -> tuple[Lanes, Steps]:
    """One jump, or a move to the next stop. Waiting times are memoryless, so the clock may restart there."""
    exponential, uniform = noise
    window, width = schedule.stops.shape
    place = jnp.minimum(lanes.passed, window - 1) * width + jnp.arange(width, dtype=jnp.int32)

    def current(table: Any) -> Any:
        return table.reshape(-1).at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)

    values = (
        model.constants
        | dict(zip(model.own_unknowns, schedule.theta))
        | dict(zip(model.species, lanes.counts))
        | {name: current(table) for name, table in zip(model.inputs, schedule.covariates)}
    )
    if is_thinned(model):
        return _thinned_step(model, values, current(schedule.stops), lanes.passed < schedule.available, lanes, noise)
    rates = list(model.rates(values, jnp))
    cumulative, valid = [rates[0]], rates[0] >= 0
    for rate in rates[1:]:
        cumulative.append(cumulative[-1] + rate)
        valid &= rate >= 0
    total, stop = cumulative[-1], current(schedule.stops)

    # A lane with a faulty rate stands still, and the host names the fault.
    moves = (lanes.passed < schedule.available) & ((valid & (total < jnp.inf)) | (lanes.time == stop))
    arrival = lanes.time + exponential / jnp.abs(total)  # a total of -0.0 never fires
    jumps = moves & (arrival < stop) & (lanes.time < stop)
    reaction = jnp.zeros(width, jnp.int32)
    for level in cumulative[:-1]:
        reaction += ((level <= uniform * total) & (level < total)).astype(jnp.int32)

    counts = []
    for count, changes in zip(lanes.counts, model.effects[: len(rates)].T):
        for index in np.flatnonzero(changes).tolist():
            count = count + jnp.where(jumps & (reaction == index), float(changes[index]), 0.0)
        counts.append(count)
    time = jnp.where(jumps, arrival, jnp.where(moves, stop, lanes.time))
    slot = jnp.where(jumps, lanes.passed * len(rates) + reaction, NO_JUMP)
    return Lanes(jnp.stack(counts), time, lanes.passed + (moves & ~jumps).astype(jnp.int32)), Steps(slot, time)


def _thinned_step(
    model: Model, values: dict, stop: Any, is_due: Any, lanes: Lanes, noise: tuple[Any, Any]
) -> tuple[Lanes, Steps]:
    is_due &= ~jnp.isnan(lanes.reach)
    left = jnp.where(is_due, stop - lanes.time, 0.0)
    found = attempt(
        model, values | {TIME: lanes.time}, left, lanes.reach, [1.0] * len(model.reactions), (), (noise[0], *noise[1])
    )
    arrives = is_due & ~found.is_faulty & (found.elapsed >= left)
    time = jnp.where(arrives, stop, jnp.minimum(lanes.time + found.elapsed, jnp.where(is_due, stop, jnp.inf)))
    reach = jnp.where(
        found.is_faulty, jnp.nan, jnp.where(arrives, jnp.inf, jnp.where(is_due, found.window, lanes.reach))
    )
    slot = jnp.where(found.has_fired, lanes.passed * len(model.reactions) + found.proposed - 1, NO_JUMP).astype(
        jnp.int32
    )
    counts = jnp.stack(moved(lanes.counts, effects_of(model, found), model.effects))
    return Lanes(counts, time, lanes.passed + arrives.astype(jnp.int32), reach), Steps(slot, time, found.size)


def _advance(
    model: Model, lanes: Lanes, schedule: Schedule, exponentials: Any, uniforms: Any, count: Any
) -> tuple[Lanes, Steps]:
    def one_step(index: Any, carry: tuple[Lanes, Steps]) -> tuple[Lanes, Steps]:
        lanes, step = _step(model, schedule, carry[0], (exponentials[index], uniforms[index]))
        return lanes, jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0), carry[1], step
        )

    zeros = jnp.zeros(exponentials.shape)
    blank = Steps(zeros.astype(jnp.int32), zeros, zeros if is_thinned(model) else None)
    return lax.fori_loop(jnp.int32(0), count, one_step, (lanes, blank))


def program_for(model: Model, block: Block) -> Program:
    """The compiled program. Call it in float64."""

    def array(*leading: int, dtype: type = np.float64) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*leading, block.lanes), dtype)

    def build() -> Program:
        index, noise = array(dtype=np.int32), array(block.steps)
        lanes = Lanes(array(len(model.species)), array(), index, array() if is_thinned(model) else None)
        uniforms = array(block.steps, 2) if is_thinned(model) else noise
        schedule = Schedule(
            array(len(model.own_unknowns)), array(block.window), array(len(model.inputs), block.window), index
        )
        return jax.jit(partial(_advance, model)).lower(lanes, schedule, noise, uniforms, np.int32(0)).compile()

    return CACHE.programs.get((_advance, model.fingerprint, block), build)
