"""A block of steps of forward simulation, as one JAX program with the runs on the last axis.

`jump_loop` or `thinning` draws each jump. This takes the runs from stop to stop, and records their jumps.
"""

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
from .jump_loop import moved, next_event
from .thinning import Attempt, attempt, effects_of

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
    is_faulty: Any  # the lane stands still, and the host names the fault
    reach: Any = None  # where jumps are thinned: the time over which the rates are bounded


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


def _next_jump(model: Model, values: dict[str, Any], left: Any, reach: Any, noise: tuple[Any, Any]) -> Attempt:
    """At the model's own rates. Timed reactions fire like any other, since there is no table to follow."""
    exponential, uniform = noise
    factors = [1.0] * len(model.reactions)
    if is_thinned(model):
        return attempt(model, values, left, reach, factors, (), (exponential, *uniform))
    elapsed, event = next_event(list(model.rates(values, jnp)), factors, left, exponential, uniform)
    is_faulty = event > len(model.reactions)
    return Attempt(jnp.where(is_faulty, 0.0, elapsed), event, (event > 0) & ~is_faulty, is_faulty)


def _step(model: Model, schedule: Schedule, lanes: Lanes, noise: tuple[Any, Any]) -> tuple[Lanes, Steps]:
    """One jump, or a move to the next stop. Waiting times are memoryless, so the clock may restart there."""
    window, width = schedule.stops.shape
    place = jnp.minimum(lanes.passed, window - 1) * width + jnp.arange(width, dtype=jnp.int32)

    def current(table: Any) -> Any:
        return table.reshape(-1).at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)

    row = {name: current(table) for name, table in zip(model.inputs, schedule.covariates)}
    values = model.values(schedule.theta.T, row, jnp) | dict(zip(model.species, lanes.counts)) | {TIME: lanes.time}
    stop, is_due = current(schedule.stops), (lanes.passed < schedule.available) & ~lanes.is_faulty
    left = jnp.where(is_due, stop - lanes.time, 0.0)
    found = _next_jump(model, values, left, lanes.reach, noise)
    arrives = is_due & ~found.is_faulty & (found.elapsed >= left)
    # The clock counts up, so that the times of early jumps keep their digits however far off the stop is.
    time = jnp.where(arrives, stop, jnp.where(is_due, jnp.minimum(lanes.time + found.elapsed, stop), lanes.time))
    reach = jnp.where(arrives, jnp.inf, jnp.where(is_due, found.window, lanes.reach)) if is_thinned(model) else None
    counts = jnp.stack(moved(lanes.counts, effects_of(model, found), model.effects))
    slot = jnp.where(found.has_fired, lanes.passed * len(model.reactions) + found.proposed - 1, NO_JUMP)
    moved_on = Lanes(counts, time, lanes.passed + arrives, lanes.is_faulty | found.is_faulty, reach)
    return moved_on, Steps(slot.astype(jnp.int32), time, found.size)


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
        reach = array() if is_thinned(model) else None
        lanes = Lanes(array(len(model.species)), array(), index, array(dtype=bool), reach)
        uniforms = array(block.steps, 2) if is_thinned(model) else noise
        schedule = Schedule(array(model.own_size), array(block.window), array(len(model.inputs), block.window), index)
        return jax.jit(partial(_advance, model)).lower(lanes, schedule, noise, uniforms, np.int32(0)).compile()

    return CACHE.programs.get((_advance, model.identity, block), build)
