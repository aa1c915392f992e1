"""The solvers for one parameter set, on states of the caller's choice. All work under `jit` and `vmap`."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import PmjpError
from ..model import Model
from ..precision import require_float64
from ..problem.lattice import find_shifted
from .backward_sampling import Horner, Skeleton, pick
from .chain import Chain
from .generator import Generator, safe_log
from .squaring import square
from .uniformisation import Series, uniformise


def sparse_generator(model: Model, states: Any, params: Mapping[str, Any]) -> Generator:
    """The generator of `model` on `states` [state, species], a concrete array. Jumps to other states lose their mass.

    `params` holds the unknowns and any covariates or `time`, and may be traced.
    """
    require_float64()
    if model.has_bursts:
        raise PmjpError("sparse_generator takes reactions with fixed products. For bursts, use build_likelihood.")
    states = np.asarray(states, np.int64).reshape(-1, len(model.species))
    ordered, order = np.unique(states, axis=0, return_index=True)
    if len(ordered) != len(states):
        raise PmjpError("The states must be distinct.")
    change = np.array([reaction.change for reaction in model.reactions])
    target, source = (np.append(order, -1)[find_shifted(ordered, states, sign * change)] for sign in (1, -1))
    rates = model.rates({**model.constants, **params, **dict(zip(model.species, states.T.astype(float)))}, jnp)
    links = jnp.asarray(target, jnp.int32), jnp.asarray(source, jnp.int32)
    return Generator(rates[:, :, None], jnp.ones((len(rates), 1)), *links)


def dense_generator(generator: Generator) -> Array:
    """The matrix Q [from, to] of a `generator` from `sparse_generator`."""
    return generator.dense()[0]


def propagate(generator: Generator, start: Array, time: Any, dense: bool = False) -> Array:
    """The probabilities of the states of `generator` after some `time`, from those in `start`.

    This is `start @ exp(Q time)`, by uniformisation or, if `dense`, by scaling and squaring. It is differentiable.
    """
    require_float64()
    scaled = generator._replace(scales=generator.scales * time)
    mass = lax.stop_gradient(jnp.sum(start))
    solve = square if dense else functools.partial(uniformise, Series())
    log_end = solve(scaled, scaled.uniformisation_rate(), safe_log(start / mass)[:, None], jnp.arange(len(start)))
    return mass * jnp.exp(log_end[:, 0])


class Draw(NamedTuple):
    states: Array  # [step + 1]: indices among the generator's states
    reactions: Array  # [step]: the one that fired, or -1 for a virtual jump


def ffbs(
    key: Array, generator: Generator, rate: Any, steps: int, start: Array, end: Array, dense: bool = False
) -> Draw:
    """Draw a path of the `generator` by forward filtering and backward sampling, with this random `key`.

    It takes so many `steps` of the chain I + Q / `rate`, where the rate is at least the largest exit rate. `start` and
    `end` weigh its first and last states. With `dense`, the forward scan multiplies by the full matrix.
    """
    require_float64()
    chain = Chain(generator, jnp.reshape(jnp.asarray(rate, float), (1,)))
    start, size, highest = jnp.asarray(start, float), len(start), jnp.int32(steps)
    horner = Horner(chain, start[:, None], lambda j: (j == steps).astype(float)[None], jnp.int32(size), size)

    def address(j: Array) -> Array:
        return j * size

    if dense:
        matrix = jnp.eye(size) + dense_generator(generator) / rate
        history = lax.scan(lambda vector, _: (vector @ matrix, vector), start, length=steps + 1, reverse=True)[1]
        tape = jnp.append(history, jnp.zeros(size))[:, None]
    else:
        tape = horner.filter(jnp.zeros(((steps + 2) * size, 1)), address, highest, 0)
    uniforms = jax.random.uniform(key, (steps + 2, 1))
    last = pick(tape[:size] * jnp.asarray(end)[:, None], uniforms[-1])
    path = horner.sample(tape, address, Skeleton.ending_in(last, steps + 1), uniforms, 0, highest)
    return Draw(path.states[::-1, 0], path.reactions[:steps, 0][::-1])


class PathStatistics(NamedTuple):
    firings: Array  # [reaction]
    exposure: Array  # [reaction]: the integral of its rate over the whole window
    log_density: Array


def path_statistics(rates: Array, reactions: Array, dwell: Array) -> PathStatistics:
    """For paths that stay `dwell` [..., k] in states with `rates` [reaction, ..., k], then fire `reactions` [..., k].

    A reaction of -1 is no jump, as after the last state.
    """
    fired = reactions == jnp.arange(len(rates)).reshape(-1, *[1] * reactions.ndim)
    exposure = jnp.where(dwell > 0, rates * dwell, 0.0).reshape(len(rates), -1).sum(axis=1)
    log_density = jnp.log(jnp.where(fired, rates, 1.0)).sum() - exposure.sum()
    log_density = jnp.where((rates >= 0).all(), log_density, jnp.nan)
    return PathStatistics(fired.reshape(len(rates), -1).sum(axis=1), exposure, log_density)
