"""The auxiliary particle filter (Pitt and Shephard, 1999), with a number of particles for each stage.

Particles are resampled by their weight times the guide's h, and carry on with their weight over the chance that they
had. So the sum of the weights after any reading is an unbiased estimate of the density of the readings so far.
Each lane is a filter of its own. Particles go a few at a time, in loops whose lengths are data.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..problem.network import Network
from ..simulation.streams import stream_of, substream, uniform, vector_log
from .guide import Gaussian, Guide, Steering, build_guide, row, with_row
from .linear_noise import applied, dot, held
from .moves import defensive_share, draw_initial, log_reading, move
from .stages import Effort, Stages

SUMMED = 16  # particles whose weights are summed at once; a capacity is a multiple of it
LINEAGES = 12  # paths that are drawn from each filter; where they merge shows which stages are short of particles
_DEFENCE, _LEAST_DEFENCE = (0.1, 0.4), 0.01  # shares of the resampling that all but ignore h
_TELLING = 0.02  # of the best particle's promise: the jumps of such a one should be allowed for
_TINY = 1e-300
_WEIGHT, _TWIST, _JUMPS = -3, -2, -1  # rows of a particle, after its state


class Shape(NamedTuple):
    """Of a program. No estimate depends on it."""

    capacity: int  # particles in a stage
    group: int  # particles that move together
    ancestry: int  # room for the particles of all stages, and a group more


class Record(NamedTuple):
    """[stage, lane]"""

    log_estimate: Array  # for the readings of its segment so far
    unevenness: Array  # the relative variance of weight times h
    jumps: Array  # of the mean particle
    telling_jumps: Array  # the most among the particles that matter
    cut: Array  # the share that lost at roulette
    is_invalid: Array


class Filtered(NamedTuple):
    log_estimate: Array  # [lane]
    is_invalid: Array
    record: Record
    lineage: Any  # [stage, path, lane]: the particles along paths that are drawn by weight


class _Cloud(NamedTuple):
    """What resampling needs to know of a stage's particles, [lane]."""

    size: Array
    top: Array  # [3]: of log weight plus log h, of log weight, and of log h
    totals: Array  # [2]: of the two promises


def _promises(particle: Array, top: Array, strength: Array) -> Array:
    """Weight times h, and the same with far heavier tails than a Gaussian's, in case that is wrong.

    A weakened guide has no part in the second: even a slight error in h would compound into rare, huge weights.
    """
    log_weight, twist = particle[_WEIGHT], particle[_TWIST]
    tail = jnp.where(strength < 1, 1.0, (1 + top[2] - twist) ** 2)
    both = jnp.stack([jnp.exp(log_weight + twist - top[0]), jnp.exp(log_weight - top[1]) / tail])
    return jnp.where(log_weight > -jnp.inf, both, 0.0)


def _twist(future: Gaussian, state: Array, strength: Array) -> Array:
    deviation = state - future.centre[:, None]
    log_h = dot(future.slope[:, None] - applied(future.bend[:, :, None], deviation) / 2, deviation)
    return jnp.where(jnp.abs(log_h) < 1e100, strength * log_h, 0.0)


def stream_in(stream: Array, stage: Array, particle: Array) -> Array:
    return substream(substream(stream, stage), particle)


def _search(cumulative: Array, offset: Array, size: Array, target: Array) -> Array:
    """The first particle whose cumulative promise passes the target. `cumulative` is [row, lane]."""
    lanes = cumulative.shape[1]
    flat, base = cumulative.reshape(-1), offset * lanes + jnp.arange(lanes)

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        low, span = carry
        found = flat.at[base + (low + span // 2 - 1) * lanes].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(found <= target, low + span // 2, low), span - span // 2

    return lax.while_loop(lambda carry: carry[1] > 1, halve, (jnp.zeros(target.shape, int), size))[0]


def run_filter(
    network: Network, shape: Shape, stages: Stages, effort: Effort, guide: Guide, theta: Array, keys: Array
) -> Filtered:
    """`theta` is [unknown, lane], and `keys` [lane, word]: two words for the filter, and two to draw its path."""
    size, lanes, stream = len(network.names), theta.shape[1], stream_of(keys[:, :2])
    rows, every_lane = size + 3, jnp.arange(lanes)

    def one_stage(index: Array, carry: tuple) -> tuple:
        particles, cumulative, before, ancestry, result = carry
        stage, count = row(stages._replace(count=None), index), effort.particles[index]
        future = held(row(guide.future, index))
        # The stages take turns in the two halves of one buffer.
        here, there = index % 2 * shape.capacity, (1 - index % 2) * shape.capacity
        defence = jnp.maximum(defensive_share(count, effort.strength, _DEFENCE), _LEAST_DEFENCE)
        offset = uniform(substream(stream, index))

        def drawn(number: Array, own: Array, particles: Array) -> tuple[Array, Array, Array]:
            mean, variance = row((guide.first_mean, guide.first_variance), index)
            return *draw_initial(network, stage, theta, mean, variance, own, effort.strength), jnp.zeros(own.shape, int)

        def resampled(number: Array, own: Array, particles: Array) -> tuple[Array, Array, Array]:
            """Systematically, from a mixture of the two promises."""
            place = (number + offset) / count
            defends = place < defence
            target = jnp.where(
                defends, place / defence * before.totals[1], (place - defence) / (1 - defence) * before.totals[0]
            )
            ancestor = _search(cumulative, defends * shape.capacity, before.size, target)
            cells = ((there + ancestor) * rows + jnp.arange(rows)[:, None, None]) * lanes + every_lane
            parent = held(particles.reshape(-1).at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False))
            shares = _promises(parent, before.top, effort.strength) / before.totals[:, None]
            chance = (1 - defence) * shares[0] + defence * shares[1]
            return parent[:size], jnp.where(chance > _TINY, parent[_WEIGHT] - vector_log(chance), -jnp.inf), ancestor

        def one_group(group: Array, carry: tuple) -> tuple:
            particles, ancestry, top, tallies = carry
            number = group * shape.group + jnp.arange(shape.group)[:, None]
            own = stream_in(stream, index, number)
            state, log_weight, ancestor = lax.cond(stage.opens, drawn, resampled, number, own, particles)
            is_alive = (number < count) & (log_weight > -jnp.inf)
            moved = move(network, stage, index, effort, guide, theta, state, is_alive, own)
            log_density = log_reading(network, stage, theta, moved.state)
            is_invalid = (
                jnp.isnan(log_weight)
                | moved.is_faulty
                | (is_alive & (moved.log_weight > -jnp.inf) & jnp.isnan(log_density))
            )
            log_weight += moved.log_weight + log_density - jnp.log(count)
            log_weight = held(jnp.where(is_alive & ~jnp.isnan(log_weight), log_weight, -jnp.inf))
            twist = held(_twist(future, moved.state, effort.strength))
            new = jnp.concatenate(
                [moved.state * stage.carried[:, None, None], jnp.stack([log_weight, twist, moved.jumps])]
            )
            particles = lax.dynamic_update_slice(particles, new.swapaxes(0, 1), (here + number[0, 0], 0, 0))
            ancestry = lax.dynamic_update_slice(ancestry, ancestor.astype(jnp.int32), (first + number[0, 0], 0))
            peaks = jnp.stack([log_weight + twist, log_weight, jnp.where(log_weight > -jnp.inf, twist, -jnp.inf)])
            counted = jnp.stack([moved.jumps, moved.is_cut, is_invalid & (number < count)])
            return particles, ancestry, jnp.maximum(top, peaks), tallies + counted

        first, nothing = first_particle[index], jnp.zeros((3, shape.group, lanes))
        particles, ancestry, top, tallies = lax.fori_loop(
            0, -(-count // shape.group), one_group, (particles, ancestry, nothing - jnp.inf, nothing)
        )
        top, (jumps, cut, invalid) = top.max(axis=1), tallies.sum(axis=1)
        cumulative, totals, total, squares, telling = _sums(particles, here, count, top, cumulative, effort.strength)
        log_estimate = jnp.where(total > 0, top[1] + jnp.log(total), -jnp.inf)
        record = Record(
            log_estimate, count * squares / totals[0] ** 2 - 1, jumps / count, telling, cut / count, invalid > 0
        )
        # h is 1 where a segment closes, so there this draws last particles by weight.
        levels = uniform(substream(stream_of(keys[:, 2:]), index), jnp.arange(LINEAGES)[:, None])
        last = _search(cumulative, jnp.int64(0), jnp.where(stage.closes, count, 1), levels * totals[0])
        result = Filtered(
            result.log_estimate + jnp.where(stage.closes, log_estimate, 0.0),
            result.is_invalid | (invalid > 0),
            with_row(result.record, index, record),
            with_row(result.lineage, index, last),
        )
        return particles, cumulative, _Cloud(count, top, totals), ancestry, result

    first_particle, blank = jnp.cumsum(effort.particles) - effort.particles, jnp.zeros((len(stages.opens), lanes))
    start = (
        jnp.zeros((2 * shape.capacity, rows, lanes)),
        jnp.zeros((2 * shape.capacity, lanes)),
        _Cloud(jnp.int64(1), jnp.zeros((3, lanes)), jnp.ones((2, lanes))),
        jnp.zeros((shape.ancestry, lanes), jnp.int32),
        Filtered(
            blank[0],
            blank[0] > 0,
            Record(*[blank] * len(Record._fields)),
            jnp.zeros((len(blank), LINEAGES, lanes), int),
        ),
    )
    filtered = jnp.where(effort.particles[0] > 0, stages.count, 0)
    *_, ancestry, result = lax.fori_loop(0, filtered, one_stage, start)

    def trace_back(done: Array, lineage: Array) -> Array:
        index = stages.count - 2 - done
        ancestor = ancestry[first_particle[index + 1] + lineage[index + 1], every_lane]
        return lineage.at[index].set(jnp.where(stages.closes[index], lineage[index], ancestor))

    return result._replace(lineage=lax.fori_loop(0, filtered - 1, trace_back, result.lineage))


def _sums(
    particles: Array, first: Array, count: Array, top: Array, cumulative: Array, strength: Array
) -> tuple[Array, ...]:
    """The cumulative promises and their totals; the total weight; the first promise's squares; the telling jumps."""
    (rows, lanes), capacity = particles.shape[1:], len(cumulative) // 2

    def add(block: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        cumulative, totals, total, squares, telling = carry
        at = block * SUMMED
        some = lax.dynamic_slice(particles, (first + at, rows - 3, 0), (SUMMED, 3, lanes)).swapaxes(0, 1)
        is_real = (at + jnp.arange(SUMMED)[:, None] < count) & (some[_WEIGHT] > -jnp.inf)
        promises = held(jnp.where(is_real, _promises(some, top, strength), 0.0))
        totals, running = lax.scan(lambda so_far, one: (so_far + one,) * 2, totals, promises.swapaxes(0, 1))
        for kind in range(2):
            cumulative = lax.dynamic_update_slice(cumulative, running[:, kind], (kind * capacity + at, 0))
        total += jnp.where(is_real, jnp.exp(some[_WEIGHT] - top[1]), 0.0).sum(axis=0)
        telling = jnp.maximum(telling, jnp.where(promises[0] > _TELLING, some[_JUMPS], 0.0).max(axis=0))
        return cumulative, totals, total, squares + (promises[0] ** 2).sum(axis=0), telling

    zeros = jnp.zeros(lanes)
    return lax.fori_loop(0, -(-count // SUMMED), add, (cumulative, jnp.zeros((2, lanes)), zeros, zeros, zeros))


class Outcome(NamedTuple):
    """Arrays end in [lane]."""

    filtered: Filtered
    approximation: Array  # [stage]: terms of the guide's own log-likelihood
    firings: Array  # [stage, reaction], along the guide's path
    noise_share: Array  # [stage]
    guidance: tuple[Steering, Array, Array] | None  # with the first counts' moments: all that replays a particle


def filter_program(network: Network, shape: Shape, shared: tuple[Stages, Effort], task: tuple[Array, Array]) -> Outcome:
    """The task is theta [lane, unknown] and keys [lane, word]. With no particles, only the guide is built."""
    theta, keys = task[0].T, task[1]
    guide = build_guide(network, *shared, theta)
    filtered = run_filter(network, shape, *shared, guide, theta, keys)
    guidance = guide.steering, guide.first_mean, guide.first_variance
    return Outcome(
        filtered, guide.log_likelihood, guide.firings[:, : len(network.reactants)], guide.noise_share, guidance
    )
