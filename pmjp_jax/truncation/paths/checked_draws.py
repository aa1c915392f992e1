"""Batches of paths on fixed sets, each with a check.

A path is drawn on the inner sets with a finite series. The same program first computes the likelihood on the outer
sets with a longer one. A series stops where its Poisson tail is below exp(-depth).
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln

from ...devices import Spread, lanes_for, worker_count
from ...errors import PmjpError
from ...limits import current_limits, refusal, require_memory
from ...problem.segments import Problem
from ...solvers.costs import terms_for_tail
from ...solvers.generator import Generator
from . import costs
from .hmm import HiddenMarkovModel, Setting
from .layout import Layout, lay_out
from .smoother import EXTRA_UNIFORMS, Clock, Filtered, Smoother
from .tables import Tables, exit_rates

_DEPTH_OF_CHECK = 1.6  # times that of the draw


class Prepared(NamedTuple):
    tables: Tables
    layout: Layout
    depth: Any
    log_factorials: Any


class Checked(NamedTuple):
    """Every array ends in lanes."""

    first: Any  # [interval]
    last: Any  # [interval]
    steps: Any  # [interval]
    reactions: Any  # [interval, step from the end]
    log_likelihood: Any  # of the check, then of the draw; NaN where a rate is invalid or the steps have no room
    found: Any


def _draw(setting: Setting, shared: Prepared, task: tuple[Array, Array]) -> Checked:
    (tables, layout, depth, log_factorials), (theta, uniforms) = shared, task

    def smoother(level: Array | int) -> Smoother:
        hmm = HiddenMarkovModel(setting, tables, theta, jnp.full((len(layout.room), 1), level, jnp.int32), lenient=True)
        return Smoother(hmm, layout, log_factorials)

    @jax.jit
    def run(is_draw: Array, tape: Array) -> Filtered:
        def clock_of(index: Array, generator: Generator) -> Clock:
            rate = generator.uniformisation_rate()
            steps = terms_for_tail(rate, depth * jnp.where(is_draw, 1.0, _DEPTH_OF_CHECK), jnp)
            has_room = steps < jnp.where(is_draw, layout.room[index], len(log_factorials))
            return Clock(jnp.where(has_room, rate, jnp.nan), jnp.where(has_room, steps, 0).astype(jnp.int32))

        return smoother(jnp.where(is_draw, 0, tables.levels - 1)).filter(clock_of, tape, is_draw)

    def check_then_draw(turn: Array, carry: tuple[Filtered, Array]) -> tuple[Filtered, Array]:
        filtered = run(turn == 1, carry[0].tape)
        total = jnp.where(jnp.isnan(filtered.clock.rate), jnp.nan, filtered.log_predictive).sum(axis=0)
        return filtered, carry[1].at[turn].set(total)

    tape = smoother(0).blank_tape()
    blank = jax.tree.map(jnp.zeros_like, run.eval_shape(jnp.bool_(True), tape))._replace(tape=tape)
    filtered, log_likelihood = lax.fori_loop(0, 2, check_then_draw, (blank, jnp.zeros((2, len(theta)))))
    path, found, _ = smoother(0).draw(filtered, jnp.moveaxis(uniforms, 0, -1))
    narrow = np.min_scalar_type(-1 - len(setting.network.model.reactions))
    reactions = path.reactions.astype(narrow)
    return Checked(path.first, path.states[:, 0], path.steps, reactions, log_likelihood, found.all(axis=0))


def stream_of(seed: int, draw: int, purpose: int = 0) -> np.random.Generator:
    """Each draw has its own, so that its path does not depend on how the draws are shared out."""
    return np.random.default_rng([seed, draw, purpose])


def prepare(problem: Problem, tables: Tables, thetas: np.ndarray, design: np.ndarray, depth: float) -> Prepared:
    """With room for the solved draws, and for those that are extreme in one parameter."""
    fastest = [exit_rates(problem, tables, theta, 0).max(axis=1) for theta in design]
    if not np.isfinite(fastest).all():
        raise PmjpError("At one of the draws a rate is negative or not finite, so it has no path.")
    for row in {*thetas.argmin(axis=0), *thetas.argmax(axis=0)} if thetas.size else ():
        fastest.append(np.nan_to_num(exit_rates(problem, tables, thetas[row], 0).max(axis=1), posinf=0.0))
    room = terms_for_tail(costs.RATE_HEADROOM * np.max(fastest, axis=0) + 1e-3, depth) + 1
    if room.max() > current_limits().jumps:
        raise refusal("jumps", f"One interval of a path needs {room.max():.3g} jumps, virtual ones included.")
    # The check keeps nothing, so its table only stops a draw that is far more expensive than those solved.
    outer = [exit_rates(problem, tables, theta, tables.levels - 1) for theta in design]
    longest = terms_for_tail(max(room.max(), *(x[x < np.inf].max() for x in outer)), _DEPTH_OF_CHECK * depth)
    log_factorials = gammaln(np.arange(1, 4 * longest))
    return Prepared(tables, lay_out(tables, room, 0, shared=True), np.float64(depth), log_factorials)


def draw_batches(
    setting: Setting, shared: Prepared, thetas: np.ndarray, rows: np.ndarray, seed: int
) -> Iterator[tuple[np.ndarray, Checked]]:
    layout = shared.layout
    shape = len(layout.room), EXTRA_UNIFORMS + layout.capacity
    floats = layout.rows + shape[0] * (2 * shape[1] + 4 * shared.tables.size)
    require_memory(floats, "The filter of one path", "ask for fewer series")
    fitting = int(np.clip(costs.SMALL_BATCH / floats, costs.LANES, costs.MOST_LANES)) // costs.LANES * costs.LANES
    preferred = costs.LANES if shared.tables.size > costs.SMALL_SET else fitting
    lanes = min(lanes_for(16 * floats, preferred), 2 ** math.ceil(math.log2(len(rows))))
    lanes = lanes if lanes >= costs.VECTOR_LANES else min(lanes, 2)
    pending = int(np.clip(costs.PENDING_UNIFORMS // (lanes * math.prod(shape)), 1, 8))

    def task(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        uniforms = np.zeros((lanes, *shape))
        for row, own in zip(batch, uniforms):
            stream_of(seed, row).random(out=own)
        return thetas[np.resize(batch, lanes)], uniforms

    return in_batches(Spread(_draw, setting), shared, task, rows, lanes, pending)


def in_batches(
    program: Spread, shared: Any, task: Callable[[np.ndarray], Any], rows: np.ndarray, lanes: int, pending: int
) -> Iterator[tuple[np.ndarray, Any]]:
    """Each batch of `lanes` rows with its result. Tasks are large, so a worker has only `pending` of them at a time."""
    batches, span = [rows[first : first + lanes] for first in range(0, len(rows), lanes)], pending * worker_count()
    for some in (batches[first : first + span] for first in range(0, len(batches), span)):
        yield from zip(some, program(shared, list(map(task, some))))
