"""What one particle does in one stage, and the weight that makes up for the guide. Arrays end in [particle, lane].

Whatever the guide says, the weighted particle has the law of the process itself.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..model import Model
from ..model.laws import Law
from ..problem.network import Network
from ..simulation import jump_loop, thinning
from ..simulation.jump_loop import Stretch, moved
from ..simulation.streams import exponential, substream, uniform, vector_log
from .guide import Guide, Steering, row, values_after, values_in
from .linear_noise import change_of, held, initial_moments
from .stages import Effort, Stages

_FACTORS = (0.02, 1e4)  # the least and the most by which a rate is multiplied; 0 would lose paths
_KNEE = 0.5  # below this factor the guide's straight line gives way to an exponential
_ROULETTE_POWER = 3  # a particle outlives x times its allowance with probability x ** -3
_LEAST_SCALE, _SCALE_PER_SD = 0.15, 0.75  # of the Student-t that proposes an initial count
_UNGUIDED, _ENOUGH_TO_SPARE = (0.1, 0.25), 20  # shares of the particles, where there are at least so many
_STEERED_COUNTS = 0.9  # the share of them that follow a guide of full strength
_FOR_GUIDANCE, _FOR_ROULETTE, _FOR_COUNTS = range(3)  # places in a particle's stream
_FOR_KICKS = 2**20  # a substream that no step has


def defensive_share(particles: Array, strength: Array, most: tuple[float, float] = _UNGUIDED) -> Array:
    """Of the particles that ignore the guide. They bound the weights, and find routes that the guide does not.

    `most` is for a guide of full strength, and for one that was weakened because it is partly wrong.
    """
    return jnp.where(strength < 1, most[1], most[0]) * jnp.minimum((particles - 1) / _ENOUGH_TO_SPARE, 1.0)


def is_guided(stream: Array, particles: Array, strength: Array) -> Array:
    return uniform(stream, _FOR_GUIDANCE) >= defensive_share(particles, strength)


def draw_initial(
    network: Network, stage: Stages, theta: Array, mean: Array, variance: Array, stream: Array, strength: Array
) -> tuple[Array, Array]:
    """A segment's first counts and their log weight. `mean` and `variance` are the guide's.

    An unknown count is proposed from rounded Student-t laws with two degrees of freedom: one about the guide, and
    one about the count's own law. Their tails are heavier than any law's, so the weights are bounded.
    """
    values = values_in(network, theta, stage)
    prior_mean, prior_variance = initial_moments(network, values, stage.start, theta.shape[1])
    is_sound = jnp.isfinite(mean + variance)
    centres = prior_mean, jnp.where(is_sound, mean, prior_mean)
    scales = [
        jnp.maximum(_SCALE_PER_SD * jnp.sqrt(one), _LEAST_SCALE)
        for one in (prior_variance, jnp.where(is_sound, variance, prior_variance))
    ]
    counts, log_weight = [jnp.full(stream.shape, count) for count in stage.start], jnp.zeros(stream.shape)
    share = _STEERED_COUNTS * jnp.clip(strength, 0.0, 1.0)
    for axis, law in enumerate(network.model.initial.values()):
        if not isinstance(law, Law):
            continue
        values |= dict(zip(network.model.species, counts))
        if law.family == "exact":
            count = jnp.broadcast_to(law.moments(values, jnp)[0], stream.shape)
            log_ratio = jnp.where(
                count > -0.5, jnp.where(jnp.abs(count - jnp.round(count)) < 1e-9, 0.0, jnp.nan), -jnp.inf
            )
            count = jnp.maximum(jnp.round(count), 0.0)
        else:
            follows, level = (uniform(stream, _FOR_COUNTS + 2 * axis + place) for place in range(2))
            centre, scale = (jnp.where(follows < share, x[1][axis], x[0][axis]) for x in (centres, scales))
            count = jnp.maximum(jnp.round(centre + scale * (2 * level - 1) / jnp.sqrt(2 * level * (1 - level))), 0.0)
            plain, guided = (_rounded_chance(count, c[axis], s[axis]) for c, s in zip(centres, scales))
            log_ratio = law.log_density(count, values, jnp) - jnp.log((1 - share) * plain + share * guided)
        is_drawn = jnp.isnan(stage.start[axis])
        counts[axis] = jnp.where(is_drawn, count, counts[axis])
        log_weight += jnp.where(is_drawn & (log_weight > -jnp.inf), log_ratio, 0.0)
    return jnp.stack(counts), log_weight


def _rounded_chance(count: Array, centre: Array, scale: Array) -> Array:
    def beyond(z: Array) -> Array:
        root = jnp.sqrt(2 + z**2)
        tail = 1 / (root * (root + jnp.abs(z)))
        return jnp.where(z > 0, tail, 1 - tail)

    distance = jnp.abs(count - centre)
    between = beyond((distance - 0.5) / scale) - beyond((distance + 0.5) / scale)
    return jnp.where(count == 0, beyond((centre - 0.5) / scale), between)


def loop_of(model: Model) -> Any:
    """The module whose `start` and `step` move the particles."""
    return thinning if thinning.is_needed(model) else jump_loop


class Kicked(NamedTuple):
    move: Array
    size: Array
    effects: Array  # [effect, ...]
    log_weight: Array  # NaN where a rate or a law is undefined


def draw_kick(
    network: Network, stage: Stages, values: Mapping[str, Any], state: Array, is_alive: Array, stream: Array
) -> Kicked:
    """A timed firing is chosen by its rate, and weighs the total. A pulse that cannot happen weighs 0."""
    model, own = network.model, substream(stream, _FOR_KICKS)
    values = {**values, **dict(zip(model.species, state))}
    enabled = [is_alive & is_due for is_due in stage.kicks]
    for index, move in enumerate(model.reactions):
        for count, needed in zip(state, move.reactants):
            enabled[index] &= count >= needed
    rates = jnp.stack([move.rate_where(values, is_on, jnp) for move, is_on in zip(model.moves, enabled)])
    levels = jnp.cumsum(rates, axis=0)
    chosen, size, log_weight = (
        (levels[:-1] <= uniform(own, 0) * levels[-1]).sum(axis=0),
        jnp.zeros(own.shape),
        jnp.log(levels[-1]),
    )
    for index, move in enumerate(model.moves):
        if move.size:
            is_due = (chosen == index) & (levels[-1] > 0)
            size += thinning.draw_size(move.size, values, uniform(own, 1), is_due)
            for count, needed in zip(state, move.reactants) if move.is_pulse else ():
                log_weight = jnp.where(is_due & (count < needed * size), -jnp.inf, log_weight)
    happens = [(chosen == index) & (log_weight > -jnp.inf) for index in range(len(model.moves))]
    effects = [1.0 * x for x in happens[: len(model.reactions)]] + [
        jnp.where(x, size, 0.0) for x, move in zip(happens, model.moves) if move.size
    ]
    return Kicked(chosen, size, jnp.stack(effects), jnp.where(jnp.isnan(size), jnp.nan, log_weight))


def factors_of(network: Network, steering: Steering, state: Array, strength: Array) -> Array:
    """[reaction, particle, lane]. The linear form is exact for a Poisson process that must reach a given count."""
    wanted = 1 + strength * Steering(*(x[..., None, :] for x in steering)).at(state)[: len(network.reactants)]
    factors = jnp.where(wanted < _KNEE, _KNEE * jnp.exp(wanted / _KNEE - 1), wanted)
    return jnp.where(jnp.isnan(wanted), 1.0, jnp.clip(factors, *_FACTORS))


def _flat(x: Array) -> Array:
    return x.reshape(*x.shape[:-2], -1)


def stretch_of(
    network: Network, values: Mapping[str, Any], state: Array, factors: Array, guided: Array, stream: Array
) -> Stretch:
    """With particles and lanes on one axis."""
    spread = {name: _flat(jnp.broadcast_to(x, stream.shape)) if jnp.ndim(x) else x for name, x in values.items()}
    counts, drawn = state[: len(network.model.species)], jnp.where(guided, factors, 1.0)
    return Stretch(_flat(counts), spread, _flat(drawn), _flat(factors - 1), _flat(stream))


class Moved(NamedTuple):
    state: Array
    log_weight: Array  # minus infinity for one that lost at roulette
    jumps: Array
    is_cut: Array  # by the roulette
    is_faulty: Array


def move(
    network: Network,
    stage: Stages,
    index: Array,
    effort: Effort,
    guide: Guide,
    theta: Array,
    state: Array,
    is_alive: Array,
    stream: Array,
) -> Moved:
    """Through the stage's steps, with each rate multiplied by a factor that is held for the step."""
    values, change = values_in(network, theta, stage), change_of(network)
    model, loop = network.model, loop_of(network.model)
    guided, first = is_guided(stream, effort.particles[index], effort.strength), effort.first_step[index]
    # An exploding path must not hold up the rest, and cutting it off would be a bias: so survivors count for more.
    most_jumps = effort.allowance[index] * jnp.exp(exponential(stream, _FOR_ROULETTE) / _ROULETTE_POWER)

    def one_step(step: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        state, log_ratio, jumps, is_faulty, log_timed = carry
        factors, own = (
            held(factors_of(network, row(guide.steering, step), state, effort.strength)),
            values_after(network, values, effort, index, step + 1),
        )
        stretch = stretch_of(network, own, state, factors, guided, substream(stream, step - first))
        duration = jnp.where(is_alive & ~is_faulty & (jumps <= most_jumps), effort.steps[step], 0.0)
        progress = jump_loop.run(
            model, stretch, loop.start(model, _flat(duration)), _flat(most_jumps - jumps), loop.step
        )
        firings = proposals = progress.firings.reshape(-1, *jumps.shape)
        if progress.ledger is not None:
            proposals, log_timed = (
                progress.ledger.proposals.reshape(factors.shape),
                log_timed + progress.ledger.log_survival.reshape(jumps.shape),
            )
        log_ratio += sum(proposals * vector_log(factors)) - progress.exposure.reshape(jumps.shape)
        is_faulty |= progress.is_faulty.reshape(jumps.shape)
        return (
            jnp.stack(moved(state, firings, change)),
            log_ratio,
            jumps + progress.jumps.reshape(jumps.shape),
            is_faulty,
            log_timed,
        )

    def kicked(state: Array, log_timed: Array) -> tuple[Array, Array]:
        found = draw_kick(network, stage, values, state, is_alive, stream)
        return jnp.stack(moved(state, found.effects, change)), found.log_weight

    zeros = jnp.zeros(stream.shape)
    state, log_ratio, jumps, is_faulty, log_timed = lax.fori_loop(
        first, effort.first_step[index + 1], one_step, (state, zeros, zeros, zeros > 0, zeros)
    )
    if model.timed or model.pulses:
        state, log_timed = lax.cond(stage.kicks.any(), kicked, lambda *same: same, state, log_timed)
        is_faulty |= jnp.isnan(log_timed)
    share, is_cut = defensive_share(effort.particles[index], effort.strength), jumps > most_jumps
    # `log_ratio` is that of the guided law to the plain one, and the particle came from their mixture.
    plain, steered = jnp.log(share), jnp.log1p(-share) + log_ratio
    log_mixture = jnp.maximum(plain, steered) + vector_log(1 + jnp.exp(-jnp.abs(plain - steered)))
    log_weight = (
        _ROULETTE_POWER * vector_log(jnp.maximum(jumps / effort.allowance[index], 1.0)) - log_mixture + log_timed
    )
    jumps = jnp.minimum(jumps, most_jumps)  # how far a cut particle went on depends on its batch
    return Moved(state, jnp.where(is_cut, -jnp.inf, log_weight), jumps, is_cut, is_faulty & ~is_cut)


def log_reading(network: Network, stage: Stages, theta: Array, state: Array) -> Array:
    """NaN where a law is undefined."""
    values, total = values_in(network, theta, stage, True), jnp.zeros(state.shape[1:])
    for law, coordinates, y in zip(network.laws, network.coordinates_of, stage.readings):
        counts = {name: state[axis] for name, axis in coordinates.items()}
        total += jnp.where(jnp.isnan(y), 0.0, law.log_density(y, {**values, **counts}, jnp))
    return total
