"""The dense solver, for small stiff sets: scaling and squaring (Moler and Van Loan, 2003), with its adjoint.

exp(Q) = exp(Q h)^(2^s) with h = 2^-s, and exp(Q h) = exp(-omega h) exp((Q + omega I) h) is a short Taylor series with
no negative term. So its time grows only with the logarithm of the rates, and small entries keep their accuracy.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .chunks import chunk, over_chunks, put
from .generator import Flows, Generator

TAYLOR_ORDER = 12  # with at most 1/4 jump in a time h, the remainder is below 1e-17
MAX_SQUARINGS = 32  # each doubles the rounding error, and this many leave it below 1e-6
MAX_STATES = 512  # a larger matrix takes too much memory in every lane
_MULTIPLY_ADDS_PER_UPDATE, _PRODUCT_OVERHEAD = 6.0, 600.0  # a matrix product, in updates of the sparse solver


def squarings_for(states: Any, omega: Any, xp: ModuleType = np) -> Any:
    """Entries that are many jumps apart need that many substeps, however slow the chain."""
    return xp.ceil(xp.log2(4.0 * xp.maximum(xp.maximum(omega, states), 1.0)))


def squaring_work(states: Any, omega: Any, xp: ModuleType = np) -> Any:
    """In state updates; infinite where squaring cannot be used."""
    squarings = squarings_for(states, omega, xp)
    work = ((1.0 * states) ** 3 / _MULTIPLY_ADDS_PER_UPDATE + _PRODUCT_OVERHEAD) * (squarings + TAYLOR_ORDER)
    return xp.where((squarings <= MAX_SQUARINGS) & (states <= MAX_STATES), work, xp.inf)


def exponential(matrix: Array, omega: Array, size: Any) -> Array:
    """exp(matrix) for each lane, [lane, from, to]. Only the first `size` states have rates."""
    omega, identity = omega[:, None, None], jnp.eye(matrix.shape[1])
    squarings = squarings_for(size, omega, jnp)
    step = (matrix + omega * identity) * 2.0**-squarings
    power = lax.fori_loop(
        1, TAYLOR_ORDER, lambda k, power: identity + step @ power / (TAYLOR_ORDER - k), identity + step / TAYLOR_ORDER
    )
    return lax.fori_loop(
        jnp.int32(0),
        squarings.max().astype(jnp.int32),
        lambda done, power: jnp.where(done < squarings, power @ power, power),
        power * jnp.exp(-omega * 2.0**-squarings),
    )


def end_by_squaring(matrix: Array, start: Array) -> Array:
    """start @ matrix in each lane, as [state, lane]."""
    return (start.T[:, :, None] * matrix).sum(axis=1).T


def adjoint_by_squaring(matrix: Array, omega: Array, size: Array, start: Array, future: Array) -> tuple[Array, Array]:
    """The future at the start [state, lane], and the integral of alpha(from) beta(to), [lane, from, to].

    The second is the derivative of exp at the transpose of Q, in the direction of the outer product of the two ends.
    """
    direction = start.T[:, :, None] * future.T[:, None]
    power, integral = jax.jvp(lambda x: exponential(x, omega, size), (matrix.swapaxes(1, 2),), (direction,))
    return end_by_squaring(power, future), integral


def with_dense_flows(flows: Flows, generator: Generator, integral: Array, is_used: Array) -> Flows:
    """`flows`, with those of the lanes in `is_used` read from the `integral`."""
    room, by_pair = integral.shape[1], jnp.moveaxis(integral, 0, -1)
    states = jnp.arange(room)

    def at(source: Array, target: Array) -> Array:
        return by_pair.at[source, target].get(mode="fill", fill_value=0.0)

    def burst(first: Array, total: Array) -> Array:
        assert generator.bursts is not None
        found = at(chunk(generator.bursts.source, first), chunk(generator.bursts.target, first))
        return put(total, jnp.where(is_used, found, chunk(total, first)), first)

    dwell, jumps, bursts = flows
    if jumps is not None:
        jumps = put(jumps, jnp.where(is_used, at(states, generator.target[:, :room]), jumps[:, :room]), 0, 1)
    if generator.bursts and bursts is not None:
        bursts = over_chunks(generator.bursts.count * is_used.any(), burst, bursts)
    return Flows(put(dwell, jnp.where(is_used, at(states, states), dwell[:room]), 0), jumps, bursts)
