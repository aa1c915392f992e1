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

from ..model.expressions import evaluate
from ..model.laws import FUNCTION, Law
from ..problem.network import Network
from ..simulation.jump_loop import held

# In units of the fastest time scale: a Runge-Kutta step with a relative error near 1e-4, and a Taylor step.
_RUNGE_KUTTA_STEP, _TAYLOR_STEP = 0.4, 0.3
_MOST_SUBSTEPS, _STABLE_STEP = 24, 2.5  # a step that is stiffer than their product gets no approximation
_LATTICE_VARIANCE = 0.1  # a whole number stands for the unit around it
_LARGEST = 1e15  # count
_NEAR_ZERO = 1e-6  # rates such as sqrt(X) have no slope at 0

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
    """[reaction, coordinate]. A counter that nobody reads may tick, since it is not carried."""
    return network.change((True,) * len(network.counters)).astype(float)


def _smooth_rates(network: Network, values: Values, state: Array) -> Array:
    """[reaction, lane], between the whole numbers too."""
    model, rows = network.model, []
    counts = {name: jnp.clip(count, _NEAR_ZERO, _LARGEST) for name, count in zip(model.species, state)}
    ones = dict.fromkeys([*values, *counts], 1.0)
    for reaction in model.reactions:
        rate = evaluate(reaction.rate, {**values, **counts}, jnp)
        for name, needed in zip(model.species, reaction.reactants):
            with jax.ensure_compile_time_eval():
                vanishes = evaluate(reaction.rate, ones | {name: 0.0}) == 0
            if needed and not vanishes:
                rate = rate * jnp.minimum(counts[name] / needed, 1.0)
        rows.append(jnp.broadcast_to(jnp.where(rate > 0, rate, 0.0), state.shape[1:]))
    return jnp.stack(rows)


def _slopes(function: Any, state: Array) -> Array:
    """[coordinate, ..., lane]"""
    directions = jnp.broadcast_to(jnp.eye(len(state))[:, :, None], (len(state), *state.shape))
    return jax.vmap(lambda direction: jax.jvp(function, (state,), (direction,))[1])(directions)


class Flow(NamedTuple):
    end: Array  # of the mean path
    firings: Array  # [reaction, lane]: their mean, and so their variance. They act in the middle of the step
    half: Array  # the matrix that carries a deviation over half the step


def flow(network: Network, values: Values, state: Array, length: Array) -> Flow:
    """NaN where the step is too stiff."""
    change = change_of(network).T[:, :, None]

    def rates(at: Array) -> Array:
        return _smooth_rates(network, values, at)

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
            slope = held(rates(held(state + applied(change, fired + ahead * size * slope))))
            total += weight * slope
        return fired + size * total

    firings = lax.fori_loop(0, substeps.max().astype(int), runge_kutta, jnp.zeros((change.shape[1], state.shape[1])))
    end = held(jnp.where(is_stable, jnp.clip(state + applied(change, firings), 0.0, _LARGEST), jnp.nan))
    matrix, speed = jacobian((state + end) / 2)
    return Flow(end, firings, _exponential(matrix / 2, jnp.where(is_stable, speed / 2, 0.0)))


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
    return Sighting(direction, y - mean, variance, -jnp.log(2 * np.pi * variance) / 2)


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
            mean, variance = law.moments(values, jnp)
            means[axis] = jnp.where(jnp.isnan(start[axis]), mean, means[axis])
            variances[axis] = jnp.where(jnp.isnan(start[axis]), variance(mean), variances[axis])
    return jnp.stack(means), jnp.stack(variances)
