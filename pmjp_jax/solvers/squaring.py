"""The dense solver, for small stiff sets: scaling and squaring (Moler and Van Loan, 2003), with its adjoint.

exp(Q) = exp(Q h)^(2^s) with h = 2^-s, and exp(Q h) = exp(-omega h) exp((Q + omega I) h) is a short Taylor series with
no negative term. So its time grows only with the logarithm of the rates, and small entries keep their accuracy.
"""

import functools
import itertools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .chunks import chunk, over_chunks, put
from .generator import Flows, Generator

Carry = TypeVar("Carry")
# The Taylor series has 4 blocks of 3 terms, which take 5 products (Paterson and Stockmeyer, 1973). With at most 1/4
# jump in a time h, the remainder is about 1e-16.
TAYLOR_BLOCKS, TAYLOR_PRODUCTS = 4, 5
MAX_SQUARINGS = 32  # each doubles the rounding error, and this many leave it below 1e-6
MAX_RATE = 2.0 ** (MAX_SQUARINGS - 2)  # times the duration: what so many reach
MAX_STATES = 512  # a larger matrix takes too much memory in every lane
# In state updates, a product of n by n matrices costs n^3 / 12 + n^2 + 400, and one with a vector n^2 / 2.
_MULTIPLY_ADDS_PER_UPDATE, _PRODUCT_OVERHEAD, _ENTRIES_PER_UPDATE = 12.0, 400.0, 2.0
_SMALLEST_ROOM = 16
# Shares of the room for a matrix, each of which is compiled. The coarse ones are for programs that are run less.
FINE, COARSE = (0.25, 0.375, 0.5, 0.75, 1.0), (0.25, 0.5, 1.0)


def squarings_for(states: Any, omega: Any, xp: ModuleType = np) -> Any:
    """Entries that are many jumps apart need that many substeps, however slow the chain."""
    return xp.ceil(xp.log2(4.0 * xp.maximum(xp.maximum(omega, states), 1.0)))


def squaring_work(states: Any, omega: Any, xp: ModuleType = np, uses: Any = 1) -> Any:
    """In state updates, for each of the `uses` of one matrix. Infinite where squaring cannot be used."""
    squarings = squarings_for(states, omega, xp)
    entries = (1.0 * states) ** 2
    product = entries * (states / _MULTIPLY_ADDS_PER_UPDATE + 1) + _PRODUCT_OVERHEAD
    work = product * (squarings + TAYLOR_PRODUCTS) / uses + entries / _ENTRIES_PER_UPDATE
    return xp.where((squarings <= MAX_SQUARINGS) & (states <= MAX_STATES), work, xp.inf)


def if_due(is_due: Array, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """A loop of one turn or none, which works in place where a conditional would copy the carry."""
    return lax.while_loop(lambda x: x[0], lambda x: (jnp.bool_(False), body(x[1])), (is_due, carry))[1]


def _rooms(room: int, shares: tuple[float, ...]) -> list[int]:
    return sorted({max(int(share * room), _SMALLEST_ROOM) for share in shares})


def least_room(size: Array, room: int) -> Array:
    """The rows in which a matrix of this size is squared, and for which it must pay."""
    return functools.reduce(lambda found, rows: jnp.where(size <= rows, rows, found), _rooms(room, FINE)[::-1], size)


def in_least_room(
    size: Array, room: int, shares: tuple[float, ...], body: Callable[[int, Carry], Carry], carry: Carry
) -> Carry:
    """`body(rows, carry)`, with the least of these `shares` of the room that holds `size` rows. For 0, nothing."""
    for fewer, rows in itertools.pairwise([0, *_rooms(room, shares)]):
        carry = if_due((fewer < size) & (size <= rows), functools.partial(body, rows), carry)
    return carry


def exponential(matrix: Array, omega: Array, size: Any) -> Array:
    """exp(matrix) for each lane, [lane, from, to]. Only the first `size` states have rates."""
    omega, identity = omega[:, None, None], jnp.eye(matrix.shape[1])
    squarings = squarings_for(size, omega, jnp)
    step = (matrix + omega * identity) * 2.0**-squarings
    square, weights = step @ step, jnp.array([1 / math.factorial(k) for k in range(3 * TAYLOR_BLOCKS)]).reshape(-1, 3)
    cube = square @ step

    def block(number: Any) -> Array:
        return weights[number, 0] * identity + weights[number, 1] * step + weights[number, 2] * square

    last = TAYLOR_BLOCKS - 1
    power = lax.fori_loop(1, TAYLOR_BLOCKS, lambda done, power: block(last - done) + cube @ power, block(last))
    return lax.fori_loop(
        jnp.int32(0),
        squarings.max().astype(jnp.int32),
        lambda done, power: jnp.where(done < squarings, power @ power, power),
        power * jnp.exp(-omega * 2.0**-squarings),
    )


def end_by_squaring(matrix: Array, start: Array) -> Array:
    """start @ matrix in each lane, as [state, lane]."""
    return (start.T[:, :, None] * matrix).sum(axis=1).T


def paired(start: Array, future: Array) -> Array:
    """Their outer product, [lane, from, to]."""
    return start.T[:, :, None] * future.T[:, None]


def adjoint_by_squaring(matrix: Array, omega: Array, size: Array, ends: Array) -> tuple[Array, Array]:
    """The transpose of exp(matrix), and the integral of alpha(from) beta(to) over the solve, [lane, from, to].

    The second is the derivative of exp at the transpose of Q, in the direction of the `paired` ends. It is linear in
    them, so one call serves the sum over all the solves that share a matrix.
    """
    return jax.jvp(lambda x: exponential(x, omega, size), (matrix.swapaxes(1, 2),), (ends,))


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
