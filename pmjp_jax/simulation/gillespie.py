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


class Schedule(NamedTuple):
    theta: Any  # [unknown, lane]
    stops: Any  # [window, lane]
    covariates: Any  # [covariate, window, lane]
    available: Any  # [lane], how many of the window's stops are real


class Steps(NamedTuple):
    slot: Any  # [step, lane]: passed * reactions + reaction, or NO_JUMP
    time: Any  # [step, lane]


Program = Callable[[Lanes, Schedule, Any, Any, Any], tuple[Lanes, Steps]]


def changes_of(model: Model) -> np.ndarray:
    """[reaction, species]"""
    return np.array([reaction.change for reaction in model.reactions], np.int64)


def _step(model: Model, schedule: Schedule, lanes: Lanes, noise: tuple[Any, Any]) -> tuple[Lanes, Steps]:
    """One jump, or a move to the next stop. Waiting times are memoryless, so the clock may restart there."""
    exponential, uniform = noise
    window, width = schedule.stops.shape
    place = jnp.minimum(lanes.passed, window - 1) * width + jnp.arange(width, dtype=jnp.int32)

    def current(table: Any) -> Any:
        return table.reshape(-1).at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)

    values = (
        model.constants
        | dict(zip(model.unknowns, schedule.theta))
        | dict(zip(model.species, lanes.counts))
        | {name: current(table) for name, table in zip(model.covariates, schedule.covariates)}
    )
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
    for count, changes in zip(lanes.counts, changes_of(model).T):
        for index in np.flatnonzero(changes).tolist():
            count = count + jnp.where(jumps & (reaction == index), float(changes[index]), 0.0)
        counts.append(count)
    time = jnp.where(jumps, arrival, jnp.where(moves, stop, lanes.time))
    slot = jnp.where(jumps, lanes.passed * len(rates) + reaction, NO_JUMP)
    return Lanes(jnp.stack(counts), time, lanes.passed + (moves & ~jumps).astype(jnp.int32)), Steps(slot, time)


def _advance(
    model: Model, lanes: Lanes, schedule: Schedule, exponentials: Any, uniforms: Any, count: Any
) -> tuple[Lanes, Steps]:
    def one_step(index: Any, carry: tuple[Lanes, Steps]) -> tuple[Lanes, Steps]:
        lanes, step = _step(model, schedule, carry[0], (exponentials[index], uniforms[index]))
        return lanes, jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0), carry[1], step
        )

    blank = Steps(jnp.zeros(uniforms.shape, jnp.int32), jnp.zeros(uniforms.shape))
    return lax.fori_loop(jnp.int32(0), count, one_step, (lanes, blank))


def program_for(model: Model, block: Block) -> Program:
    """The compiled program. Call it in float64."""

    def array(*leading: int, dtype: type = np.float64) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*leading, block.lanes), dtype)

    def build() -> Program:
        index, noise = array(dtype=np.int32), array(block.steps)
        lanes = Lanes(array(len(model.species)), array(), index)
        schedule = Schedule(
            array(len(model.unknowns)), array(block.window), array(len(model.covariates), block.window), index
        )
        return jax.jit(partial(_advance, model)).lower(lanes, schedule, noise, noise, np.int32(0)).compile()

    return CACHE.programs.get((_advance, model.fingerprint, block), build)
