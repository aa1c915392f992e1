"""The linear noise approximation (van Kampen; Fearnhead, Giagos and Sherlock, 2014) of a step, a reading and a start.

It only guides particles and finds the posterior. No value that a user sees is computed from it.
Vectors are [coordinate, lane] and matrices [coordinate, coordinate, lane].
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.expressions import TIME, evaluate
from ..model.laws import FUNCTION, Law
from ..problem.network import Network
from ..simulation.jump_loop import held

# In units of the fastest time scale: a Runge-Kutta step with a relative error near 1e-4, and a Taylor step.
_RUNGE_KUTTA_STEP, _TAYLOR_STEP = 0.4, 0.3
_MOST_SUBSTEPS, _STABLE_STEP = 24, 2.5  # a step that is stiffer than their product gets no approximation
_LATTICE_VARIANCE = 0.1  # a whole number stands for the unit around it
_LARGEST = 1e15  # count
_NEAR_ZERO = 1e-6  # rates such as sqrt(X) have no slope at 0
_LEAST_KEPT, _DEEPEST_KICK = 0.05, 0.01  # of a deviation, and of a count, after a kick

Values = Mapping[str, Any]


def product(left: Any, right: Any) -> Any:
    return sum(left[:, inner, None] * right[None, inner] for inner in range(right.shape[0]))


def applied(matrix: Any, vector: Any) -> Any:
    return sum(matrix[:, inner] * vector[inner] for inner in range(vector.shape[0]))


def dot(left: Any, right: Any) -> Any:
    return sum(a * b for a, b in zip(left, right))


def transposed(matrix: Any) -> Any:
    return matrix.swapaxes(0, 1)


def change_of(network: Network) -> np.ndarray:
    """[effect, coordinate]. A counter that nobody reads may tick, since it is not carried."""
    return network.change((True,) * len(network.counters)).astype(float)


def _with_counts(network: Network, values: Values, state: Array) -> Values:
    return {
        **values,
        **{name: jnp.clip(count, _NEAR_ZERO, _LARGEST) for name, count in zip(network.model.species, state)},
    }


def _smooth_rates(network: Network, values: Values, state: Array) -> list[Array]:
    """Of each reaction, between the whole numbers too."""
    model, rows, values = network.model, [], _with_counts(network, values, state)
    ones = dict.fromkeys(values, 1.0)
    for reaction in model.reactions:
        rate = evaluate(reaction.rate, values, jnp)
        for name, needed in zip(model.species, reaction.reactants):
            with jax.ensure_compile_time_eval():
                vanishes = evaluate(reaction.rate, ones | {name: 0.0}) == 0
            if needed and not vanishes:
                rate = rate * jnp.minimum(values[name] / needed, 1.0)
        rows.append(jnp.broadcast_to(jnp.where(rate > 0, rate, 0.0), state.shape[1:]))
    return rows


def size_moments(network: Network, values: Values, state: Array) -> list[tuple[int, Array, Array]]:
    """For each move that has a size: its number, and the size's mean and variance."""
    found: list[Any] = []
    for index, move in enumerate(network.model.moves):
        if move.size:
            mean, variance = move.size.moments(_with_counts(network, values, state), jnp)
            found.append(
                (index, *(jnp.broadcast_to(jnp.nan_to_num(x), state.shape[1:]) for x in (mean, variance(mean))))
            )
    return found


def _by_effect(network: Network, values: Values, state: Array, firings: list[Array]) -> Array:
    """The mean of each effect, from the firings of each move."""
    return jnp.stack(
        firings[: len(network.model.reactions)]
        + [firings[i] * mean for i, mean, _ in size_moments(network, values, state)]
    )


def _slopes(function: Any, state: Array) -> Array:
    """[coordinate, ..., lane]"""
    directions = jnp.broadcast_to(jnp.eye(len(state))[:, :, None], (len(state), *state.shape))
    return jax.vmap(lambda direction: jax.jvp(function, (state,), (direction,))[1])(directions)


class Flow(NamedTuple):
    end: Array  # of the mean path
    firings: (
        Array  # [effect, lane]: their variance, which for a reaction is their mean. They act in the middle of the step
    )
    half: Array  # the matrix that carries a deviation over half the step
    timed: Any = None  # the log chance or density of what the timed reactions do, and then its slope in each coordinate


def flow(network: Network, values: Values, state: Array, length: Array) -> Flow:
    """NaN where the step is too stiff."""
    model, change = network.model, change_of(network).T[:, :, None]

    def values_at(share: Any) -> Values:
        return {**values, TIME: values[TIME] + share * length} if model.varies_in_time else values

    def rates(at: Array, share: Any = 0.5) -> Array:
        own = _smooth_rates(network, values_at(share), at)
        free = [0 * rate if index in model.timed_reactions else rate for index, rate in enumerate(own)]
        return _by_effect(network, values_at(share), at, free + [0 * own[0]] * len(model.pulses))

    def jacobian(at: Array) -> tuple[Array, Array]:
        """Over the whole step, and a bound on its size that no change of units alters."""
        slopes = held(_slopes(rates, jnp.maximum(at, 2 * _NEAR_ZERO)))
        matrix = held(length * product(change, transposed(slopes)))
        return matrix, jnp.sqrt(jnp.abs(matrix * transposed(matrix)).sum(axis=(0, 1)))

    speed = jacobian(state)[1]
    is_stable = speed < _MOST_SUBSTEPS * _STABLE_STEP
    substeps = jnp.where(is_stable, jnp.clip(jnp.ceil(speed / _RUNGE_KUTTA_STEP), 1, _MOST_SUBSTEPS), 1)

    def runge_kutta(index: Array, fired: Array) -> Array:
        size = jnp.where(index < substeps, length / substeps, 0.0)
        slope = total = jnp.zeros_like(fired)
        for ahead, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
            slope = held(rates(held(state + applied(change, fired + ahead * size * slope)), (index + ahead) / substeps))
            total += weight * slope
        return fired + size * total

    firings = lax.fori_loop(0, substeps.max().astype(int), runge_kutta, jnp.zeros((change.shape[1], state.shape[1])))
    end = held(jnp.where(is_stable, jnp.clip(state + applied(change, firings), 0.0, _LARGEST), jnp.nan))
    matrix, speed = jacobian((state + end) / 2)
    for index, mean, variance in size_moments(network, values_at(0.5), (state + end) / 2):
        if index < len(model.reactions):
            firings = firings.at[model.unit_effect(index)].set(firings[index] * (variance + mean**2))

    def log_survival(at: Array) -> Array:
        return -length * jnp.stack(_smooth_rates(network, values_at(0.5), at))[np.array(model.timed_reactions)].sum(
            axis=0
        )

    timed = _with_slopes(log_survival, (state + end) / 2) if model.timed else None
    return Flow(end, firings, _exponential(matrix / 2, jnp.where(is_stable, speed / 2, 0.0)), timed)


def _with_slopes(function: Any, state: Array) -> Array:
    return jnp.concatenate([function(state)[None], _slopes(function, jnp.maximum(state, 2 * _NEAR_ZERO))])


def kick(network: Network, values: Values, state: Array, moves: Array) -> Flow:
    """One of the marked `moves`, as a step."""
    model, change = network.model, change_of(network).T[:, :, None]

    def weights(at: Array) -> Array:
        own = [rate + _NEAR_ZERO**2 for rate in _smooth_rates(network, values, at)] + [jnp.ones(at.shape[1:])] * len(
            model.pulses
        )
        return jnp.where(moves[:, None], jnp.stack(own), 0.0)

    shares = list(weights(state) / weights(state).sum(axis=0))

    def shift(at: Array) -> Array:
        return applied(change, _by_effect(network, values, at, shares))

    # The matrix has rank 1, so its root is a multiple of it. Noise acts between the two halves, which shrink it.
    matrix = transposed(_slopes(shift, jnp.maximum(state, 2 * _NEAR_ZERO)))
    kept = jnp.maximum(1 + jnp.einsum("iil->l", matrix), _LEAST_KEPT)
    variances = [share * (1 - share) for share in shares[: len(model.reactions)]]
    variances += [shares[index] * variance / kept for index, _, variance in size_moments(network, values, state)]
    timed = (
        _with_slopes(lambda at: jnp.log(weights(at).sum(axis=0)), jnp.maximum(state, _LEAST_KEPT))
        if model.timed
        else None
    )
    half = jnp.eye(len(state))[:, :, None] + matrix / (1 + jnp.sqrt(kept))
    return Flow(jnp.maximum(state + shift(state), _DEEPEST_KICK * state), jnp.stack(variances), half, timed)


def _exponential(matrix: Array, size: Array) -> Array:
    most = np.ceil(np.log2(_MOST_SUBSTEPS * _STABLE_STEP / _TAYLOR_STEP))
    squarings = sum(1.0 * (size > _TAYLOR_STEP * 2**power) for power in range(int(most)))
    small, identity = held(matrix * jnp.exp2(-squarings)), jnp.eye(len(matrix))[:, :, None]
    result = identity + product(small, held(identity + product(small, identity / 2 + small / 6)))
    return lax.fori_loop(
        0, jnp.max(squarings).astype(int), lambda index, x: jnp.where(index < squarings, product(x, x), x), result
    )


class Sighting(NamedTuple):
    """A reading as a Gaussian in one direction: its log density is `level - residual**2 / variance / 2`.

    A deviation of the state takes its product with `direction` from the residual. Fields begin with [column].
    """

    direction: Array
    residual: Array
    variance: Array
    level: Array


def sightings(network: Network, values: Values, state: Array, readings: Array) -> Sighting:
    """A blank reading, or one whose law is undefined at the state, says nothing."""
    columns = []
    for law, coordinates, y in zip(network.laws, network.coordinates_of, readings):

        def values_at(at: Array, coordinates: dict[str, int] = coordinates) -> Values:
            return {**values, **{name: at[axis] for name, axis in coordinates.items()}}

        approximate = _by_curvature if law.family == FUNCTION else _by_moments
        found = approximate(law, y, values_at, jnp.maximum(state, _NEAR_ZERO))
        is_sound = jnp.isfinite(y + found.residual + found.variance + found.level + sum(found.direction))
        unsound: tuple[Any, ...] = (0.0, 0.0, 1.0, jnp.where(jnp.isnan(y), 0.0, jnp.nan))
        columns.append(Sighting(*(jnp.where(is_sound, field, other) for field, other in zip(found, unsound))))
    return held(Sighting(*map(jnp.stack, zip(*columns))))


def _by_moments(law: Law, y: Array, values_at: Any, state: Array) -> Sighting:
    def mean_at(at: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(law.moments(values_at(at), jnp)[0], float), state.shape[1:])

    mean, direction = mean_at(state), _slopes(mean_at, state)
    # Half way to the reading, so that a mean near 0 is not taken for a certainty.
    variance = jnp.maximum(law.moments(values_at(state), jnp)[1]((mean + y) / 2), 0.0)
    lattice = _LATTICE_VARIANCE * jnp.maximum(
        (direction**2).max(axis=0), 1.0 * (law.is_discrete and law.family != "exact")
    )
    variance = jnp.maximum(variance + lattice, 1e-100)
    found = Sighting(direction, y - mean, variance, -jnp.log(2 * np.pi * variance) / 2)
    if not law.censoring:
        return found
    # A censored reading says next to nothing while the mean is within its range, and otherwise pulls it to the limit.
    code = values_at(state)[law.censoring]
    says_nothing = code * (mean - y) > 0
    level = jnp.where(code != 0, jnp.log(0.5), found.level)
    return Sighting(
        jnp.where(says_nothing, 0.0, direction), jnp.where(says_nothing, 0.0, found.residual), variance, level
    )


def _by_curvature(law: Law, y: Array, values_at: Any, state: Array) -> Sighting:
    """For a function: the parabola along its steepest direction, bent enough that its top is near."""

    def log_density(at: Array) -> Array:
        return jnp.broadcast_to(law.log_density(y, values_at(at), jnp), state.shape[1:])

    value, gradient = log_density(state), _slopes(log_density, state)
    slope = jnp.sqrt(dot(gradient, gradient)) + 1e-100
    direction = gradient / slope
    bend = -jax.jvp(lambda at: jax.jvp(log_density, (at,), (direction,))[1], (state,), (direction,))[1]
    variance = 1 / jnp.maximum(bend, slope / (1 + dot(jnp.abs(direction), state)))
    return Sighting(direction, slope * variance, variance, value + slope**2 * variance / 2)


def initial_moments(network: Network, values: Values, start: Array, lanes: int) -> tuple[Array, Array]:
    """The means and variances of a segment's first counts."""
    means, variances = [jnp.full(lanes, count) for count in start], [jnp.zeros(lanes)] * len(start)
    for axis, law in enumerate(network.model.initial.values()):
        if isinstance(law, Law):
            mean, variance = law.moments({**values, **dict(zip(network.model.species, means))}, jnp)
            means[axis] = jnp.where(jnp.isnan(start[axis]), jnp.maximum(mean, 0.0), means[axis])
            variances[axis] = jnp.where(jnp.isnan(start[axis]), variance(mean), variances[axis])
    return jnp.stack(means), jnp.stack(variances)
