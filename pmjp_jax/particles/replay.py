"""Run one particle of each filter again, stage by stage along its lineage, to see its jumps or its counts on the way.

Its random numbers depend only on the filter's key and the particle's place, so it takes the very same path.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..devices import Spread, batch_rows
from ..model.expressions import TIME
from ..problem.network import Network
from ..simulation import jump_loop
from ..simulation.jump_loop import BLOCK, Progress
from ..simulation.streams import stream_of, substream
from . import costs
from .batches import Filters
from .filter import stream_in
from .guide import Steering, values_in
from .linear_noise import change_of
from .moves import Kicked, draw_initial, draw_kick, factors_of, is_guided, loop_of, stretch_of
from .stages import Effort, Stages

_RECORDED = 32 * BLOCK  # steps in one call, when the jumps are wanted


class _Place(NamedTuple):
    stage: Stages  # its row
    index: Any
    particles: Any
    strength: Any


class _Particle(NamedTuple):
    """Arrays end in [lane]."""

    theta: Any
    keys: Any
    number: Any

    def stream(self, place: _Place) -> Array:
        return stream_in(stream_of(self.keys.T), place.index, self.number[None])


def _start(network: Network, place: _Place, task: tuple[_Particle, Array, Array]) -> Array:
    particle, mean, variance = task
    counts = draw_initial(network, place.stage, particle.theta, mean, variance, particle.stream(place), place.strength)
    return counts[0][:, 0]


def _kick(network: Network, place: _Place, task: tuple[_Particle, Array]) -> Kicked:
    particle, state = task
    stream, values = particle.stream(place), values_in(network, particle.theta, place.stage)
    return jax.tree.map(
        lambda x: x[..., 0, :],
        draw_kick(network, place.stage, values, state[:, None], jnp.ones(stream.shape, bool), stream),
    )


def _go_on(
    network: Network,
    room: int,
    shared: tuple[_Place, Array, Array, Array],
    task: tuple[_Particle, Steering, Array, Progress],
) -> tuple[Progress, Array, Array]:
    """Within one step, up to the pause or until `room` jumps are recorded.

    Gives the progress, whether each lane may have more to do, and the record: reactions from 1, time left, and sizes.
    """
    (place, step, elapsed, pause), (particle, steering, state, progress) = shared, task
    stream, state, loop = particle.stream(place), state[:, None], loop_of(network.model)
    values = values_in(network, particle.theta, place.stage)
    values |= {TIME: values[TIME] + elapsed} if network.model.varies_in_time else {}
    factors = factors_of(network, steering, state, place.strength)
    stretch = stretch_of(
        network, values, state, factors, is_guided(stream, place.particles, place.strength), substream(stream, step)
    )

    def block(carry: tuple) -> tuple:
        progress, _, record, done = carry
        before = progress.jumps
        waits, choices = jump_loop.draws(stretch.stream, before + jnp.arange(BLOCK)[:, None])

        def one(index: Array, carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
            progress, record = carry
            # A lane that has paused must not try the next numbers.
            until = jnp.where(progress.jumps == before + index, pause, jnp.inf)
            progress, event = loop.step(network.model, stretch, progress, waits[index], choices[index], until)
            if room:
                size = 0 * progress.left if progress.ledger is None else progress.ledger.size
                record = record.at[:, done + index].set(jnp.stack([event, progress.left, size]))
            return progress, record

        progress, record = lax.fori_loop(0, BLOCK, one, (progress, record))
        return progress, progress.jumps == before + BLOCK, record, done + BLOCK

    lanes = len(progress.left)
    start = progress, jnp.ones(lanes, bool), jnp.zeros((3, room, lanes)), 0
    progress, is_busy, record, _ = lax.while_loop(lambda x: x[1].any() & ((room == 0) | (x[3] < room)), block, start)
    return progress, is_busy, record


def _in_lanes(program: Spread, shared: Any, task: Any) -> Any:
    count = len(task[0].number)
    rows = batch_rows(count, costs.LANES)
    results = program(shared, [jax.tree.map(lambda x, batch=batch: x[..., batch], task) for batch in rows])
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :count], *results)


class Counts(NamedTuple):
    """At the start or the end of a stage."""

    stage: int
    counts: np.ndarray  # [lane, species]
    is_start: bool


class Firings(NamedTuple):
    """Since the last such record."""

    stage: int
    time: float
    firings: np.ndarray  # [lane, effect]


class Jumps(NamedTuple):
    stage: int
    lane: np.ndarray
    time: np.ndarray
    reaction: np.ndarray  # or a pulse
    size: np.ndarray


def replay(
    filters: Filters,
    effort: Effort,
    theta: np.ndarray,
    keys: np.ndarray,
    path_keys: np.ndarray,
    stages: Sequence[int],
    times: np.ndarray | None,
) -> Iterator[Counts | Firings | Jumps]:
    """A path from each filter, through whole segments' `stages`: its firings up to each of `times`, or every jump."""
    network, places, species = filters.network, filters.places, len(filters.problem.model.species)
    outcome, change = filters.run(effort, theta, keys, path_keys), change_of(network)
    assert outcome.guidance is not None
    steering, means, variances = outcome.guidance
    go_on, state = Spread(_go_on, network, _RECORDED * (times is None)), np.zeros((change.shape[1], len(theta)))
    for index in stages:
        stage = Stages(np.int64(0), *(field[index] for field in filters.stages[1:]))
        place = _Place(stage, np.int64(index), effort.particles[index], effort.strength)
        particle = _Particle(theta.T, keys.T, outcome.filtered.lineage[index, 0])
        if stage.opens:
            state = _in_lanes(Spread(_start, network), place, (particle, means[index], variances[index]))
            yield Counts(index, state[:species].T.astype(np.int64), True)
        begin, end, first = places.begin[index], places.end[index], effort.first_step[index]
        lengths = effort.steps[first : effort.first_step[index + 1] - stage.kicks.any()]
        ends = end - (np.cumsum(lengths[::-1])[::-1] - lengths)
        stops = np.zeros(0) if times is None else times[(begin < times) & (times < end)]
        owners, pending = np.searchsorted(ends, stops), np.zeros((len(change), len(theta)))
        for step, length in enumerate(lengths):
            progress = jax.tree.map(
                np.asarray, loop_of(network.model).start(network.model, np.full(len(theta), length))
            )
            effects = len(progress.firings)
            guidance = jax.tree.map(lambda x, at=first + step: x[at], steering)
            for stop in [*stops[owners == step], None]:
                pause = np.float64(-np.inf if stop is None else ends[step] - stop)
                shared, is_busy = (place, np.int64(step), lengths[: step + 1].sum(), pause), True
                while np.any(is_busy):
                    before = progress
                    progress, is_busy, (events, left, sizes) = _in_lanes(
                        go_on, shared, (particle, guidance, state, progress)
                    )
                    pending[:effects] += progress.firings - before.firings
                    if times is None:
                        lane, at = np.nonzero(events.T)
                        time = np.clip(ends[step] - left[at, lane], np.nextafter(begin, np.inf), end)
                        yield Jumps(
                            index, lane, time, events[at, lane].astype(int) - 1, sizes[at, lane].astype(np.int64)
                        )
                if stop is not None:
                    yield Firings(index, stop, pending.T.astype(np.int64))
                    pending = np.zeros_like(pending)
            state = state + change[:effects].T @ progress.firings
        if stage.kicks.any():
            kicked = _in_lanes(Spread(_kick, network), place, (particle, state))
            state, pending = state + change.T @ kicked.effects, kicked.effects
            # A pulse comes after the readings at its time.
            end = np.nextafter(end, np.inf) if stage.kicks[len(network.reactants) :].any() else end
            if times is None:
                yield Jumps(
                    index, np.arange(len(theta)), np.full(len(theta), end), kicked.move, kicked.size.astype(np.int64)
                )
        if times is not None:
            yield Firings(index, end, pending.T.astype(np.int64))
        yield Counts(index, state[:species].T.astype(np.int64), False)
        state = state * stage.carried[:, None]
