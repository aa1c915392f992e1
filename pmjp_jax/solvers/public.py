"""The solvers for one parameter set, on states of the caller's choice. All work under `jit` and `vmap`."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import PmjpError
from ..model import Model
from ..precision import require_float64
from ..problem.rows import distinct
from .arithmetic import PLAIN
from .backward_sampling import NO_JUMP, Walkers, pick, walk_back
from .chunks import chunk_length
from .generator import Generator
from .series import Series, blank_tape, fixed_weights, poisson_weights, terms_for
from .series_adjoint import AdjointSpace, adjoint
from .squaring import adjoint_by_squaring, end_by_squaring, exponential, paired, squaring_work, with_dense_flows

_DEPTH = 45.0  # the series leaves out less than exp(-45), or 3e-20, of the mass
_TAPE_VECTORS = 64


class SparseGenerator(NamedTuple):
    rates: Array  # [reaction, state]
    source: Array  # [reaction, state]: the state before the jump, or -1
    target: Array  # [reaction, state]: the state after it, or -1 where it leaves the set

    @property
    def states(self) -> int:
        return self.rates.shape[1]

    def padded(self, vector: Array) -> Array:
        """As a column, with the room that the solvers need."""
        return jnp.pad(vector, (0, (self.states // chunk_length() + 2) * chunk_length() - self.states))[:, None]

    def for_solvers(self) -> Generator:
        rates = jax.vmap(self.padded)(self.rates)
        source, target = (jax.vmap(self.padded)(x + 1)[..., 0] - 1 for x in (self.source, self.target))
        source, target = (jnp.where(x < 0, rates.shape[1] - 1, x) for x in (source, target))
        inflows = jnp.take_along_axis(rates, source[..., None], axis=1)
        return Generator(
            rates, inflows, jnp.ones((len(rates), 1)), rates.sum(axis=0), source, target, jnp.int32(self.states)
        )


def sparse_generator(model: Model, states: Any, params: Mapping[str, Any]) -> SparseGenerator:
    """The generator of `model` on `states` [state, species], a concrete array. Jumps to other states lose their mass.

    `params` holds the unknowns and any covariates or `time`, and may be traced.
    """
    require_float64()
    if model.has_bursts:
        raise PmjpError("sparse_generator takes reactions with fixed products. For bursts, use build_likelihood.")
    states = np.asarray(states, np.int64).reshape(-1, len(model.species))
    if len(distinct(states)[0]) != len(states):
        raise PmjpError("The states must be distinct.")
    change = np.array([reaction.change for reaction in model.reactions])[:, None]
    first, kind = distinct(np.concatenate([states, *(states - change), *(states + change)]))
    neighbours = np.where(first < len(states), first, -1)[kind[len(states) :]].reshape(2, len(change), -1)
    rates = model.rates({**model.constants, **params, **dict(zip(model.species, states.T.astype(float)))}, jnp)
    return SparseGenerator(rates, *jnp.asarray(neighbours, jnp.int32))


def dense_generator(generator: SparseGenerator) -> Array:
    """The matrix Q [from, to] of a `generator` from `sparse_generator`."""
    return generator.for_solvers().dense(generator.states)[0]


def _series(sparse: SparseGenerator, is_wanted: bool) -> Series:
    generator = sparse.for_solvers()
    omega = generator.exits.max(axis=0) * (1 + 1e-12) + 1e-3
    is_valid = (sparse.rates >= 0).all() & jnp.isfinite(omega) & (is_wanted | (squaring_work(1, omega, jnp) < jnp.inf))
    # With a term for each state, even the farthest has its leading one.
    last = jnp.where(is_valid & is_wanted, terms_for(omega, _DEPTH, jnp) + sparse.states, -1.0)
    omega = jnp.where(is_valid, omega, jnp.nan)
    return Series(generator, omega, poisson_weights(omega, last, PLAIN), (last[0] // 2 + 1).astype(jnp.int32), PLAIN)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _propagated(dense: bool, sparse: SparseGenerator, start: Array) -> Array:
    series, states = _series(sparse, not dense), sparse.states
    if dense:
        matrix = exponential(series.generator.dense(states), jnp.nan_to_num(series.omega), states)
        end = end_by_squaring(matrix, start[:, None])
    else:
        end = series.end(sparse.padded(start), (sparse.padded(0 * start),) * 2)[0][:states]
    return jnp.where(jnp.isnan(series.omega), jnp.nan, end[:, 0])


def _pulled_back(dense: bool, arguments: tuple[SparseGenerator, Array], future: Array) -> tuple[Any, Array]:
    sparse, start = arguments
    series, states = _series(sparse, not dense), sparse.states
    generator = series.generator
    space = AdjointSpace.blank(generator, _TAPE_VECTORS * len(generator.exits), 0.0)
    if dense:
        ends, omega = paired(start[:, None], future[:, None]), jnp.nan_to_num(series.omega)
        backwards, integral = adjoint_by_squaring(generator.dense(states), omega, generator.size, ends)
        earlier = end_by_squaring(backwards, future[:, None])
        flows = with_dense_flows(space.flows, generator, integral, jnp.ones(1, bool))
    else:
        _, earlier, flows, *_ = adjoint(series, sparse.padded(start), space._replace(future=sparse.padded(future)))
    slopes: Any = (flows.jumps - flows.dwell)[:, :states, 0], None, None
    return SparseGenerator(*slopes), earlier[:states, 0]


_propagated.defvjp(lambda dense, *arguments: (_propagated(dense, *arguments), arguments), _pulled_back)


def propagate(generator: SparseGenerator, start: Array, time: Any, dense: bool = False) -> Array:
    """The probabilities of the states of `generator` after some `time`, from those in `start`.

    This is `start @ exp(Q time)`, by uniformisation or, if `dense`, by scaling and squaring. It is differentiable.
    """
    require_float64()
    return _propagated(dense, generator._replace(rates=generator.rates * time), jnp.asarray(start, float))


class Draw(NamedTuple):
    states: Array  # [step + 1]: indices among the generator's states
    reactions: Array  # [step]: the one that fired, or -1 for a virtual jump


def ffbs(
    key: Array, generator: SparseGenerator, rate: Any, steps: int, start: Array, end: Array, dense: bool = False
) -> Draw:
    """Draw a path of the `generator` by forward filtering and backward sampling, with this random `key`.

    It takes so many `steps` of the chain I + Q / `rate`, where the rate is at least the largest exit rate. `start` and
    `end` weigh its first and last states. The draw is the same with `dense` as without.
    """
    require_float64()
    omega, start = jnp.reshape(jnp.asarray(rate, float), (1,)), generator.padded(jnp.asarray(start, float))
    series = Series(
        generator.for_solvers(), omega, fixed_weights(jnp.full(1, steps), PLAIN), jnp.int32(steps // 2 + 1), PLAIN
    )
    vectors, uniforms = series.end(start, (0 * start,) * 2), jax.random.uniform(key, (2 * steps + 5, 1, 1))
    last = pick(vectors[0] * generator.padded(jnp.asarray(end, float)), uniforms[-1, 0])

    def record(j: Array, walkers: Walkers, jump: Array, draw: Draw) -> Draw:
        return Draw(*(lax.dynamic_update_slice(x, new[0], (j,)) for x, new in zip(draw, (walkers.state, jump))))

    tape = blank_tape(max(4 * math.isqrt(steps), _TAPE_VECTORS) * len(start), 1)
    blank, walkers = jnp.full(steps + 2, NO_JUMP, jnp.int32), Walkers(last[None], jnp.ones((1, 1), bool))
    draw = walk_back(series, start, walkers, tape, lambda n: uniforms[n], record, Draw(blank, blank))[2]
    return Draw(draw.states[: steps + 1][::-1], draw.reactions[:steps][::-1])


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
