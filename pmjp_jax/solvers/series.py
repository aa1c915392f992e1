"""The sparse solver: uniformisation (Jensen, 1953).

With a rate omega that no state's exit rate exceeds, P = I + Q / omega has no negative entry, and

    start @ exp(Q) = sum over j of w(j) start @ P^j,   w(j) = Poisson(j; omega).

Horner's rule sums it from the last term down: y(j) = y(j + 1) @ P + w(j) start, and the result is y(0). No term is
negative, so small entries keep their relative accuracy, and a series that is cut short is a lower bound.

The adjoint and backward sampling both meet y(1), y(2), ... in the opposite order. `replay` gives them that.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arithmetic import Arithmetic
from .chunks import Carry, chunk, chunk_length, copied, filled, over_chunks, put, take
from .generator import Generator

Weights = Callable[[Array], Array]  # from j [term, 1] to w(j) [term, lane]
Pair = tuple[Array, Array]  # two vectors [state, lane]: a step reads one and writes the other
_LOG_FACTORIALS = np.array([math.lgamma(j + 1) for j in range(256)])  # past these, Stirling's series is exact to 1e-15

TERM_WORK = 40.0  # state updates that a term costs whatever its size: its loop, and the rest of its last chunk
_BLOCK_PAIRS = 16  # the weights of so many pairs of terms are computed together


def terms_for(mean: Any, depth: Any, xp: ModuleType = np) -> Any:
    """A count k that a Poisson variable exceeds with a chance below exp(-depth).

    Chernoff's bound asks for k log(k / mean) - k + mean >= depth. Newton's method nears that from Bernstein's bound.
    """
    mean = xp.maximum(mean, 1e-30)
    count = mean + depth / 3 + xp.sqrt(depth**2 / 9 + 2 * mean * depth)
    return xp.ceil((count - mean + depth) / xp.log1p((count - mean) / mean))


def poisson_weights(omega: Array, last: Array, arithmetic: Arithmetic) -> Weights:
    """Each lane's series ends at its own `last` term, so that its value does not depend on its neighbours."""
    log_omega = jnp.log(jnp.maximum(omega, 1e-300))

    def weights(j: Array) -> Array:
        log_factorial = jnp.where(
            j < len(_LOG_FACTORIALS),
            take(jnp.asarray(_LOG_FACTORIALS), jnp.minimum(j, len(_LOG_FACTORIALS) - 1).astype(jnp.int32)),
            (j + 0.5) * jnp.log(j) - j + 0.5 * math.log(math.tau) + (1 / 12 - 1 / (360 * j * j)) / j,
        )
        return arithmetic.from_log(jnp.where(j <= last, j * log_omega - omega - log_factorial, -jnp.inf))

    return weights


def fixed_weights(steps: Array, arithmetic: Arithmetic) -> Weights:
    """For exactly so many uniformised steps in each lane."""
    return lambda j: jnp.where(j == steps, arithmetic.one, arithmetic.zero)


class Term(NamedTuple):
    j: Array
    weight: Array  # [lane]: w(j)
    tape: Array  # holds y(j + 1),
    row: Array  # from this row on


class Series(NamedTuple):
    """Terms are taken in `pairs`, one from each vector of a `Pair` into the other."""

    generator: Generator
    omega: Array  # [lane]
    weights: Weights
    pairs: Array
    arithmetic: Arithmetic

    @property
    def per_jump(self) -> Array:
        """1 / omega, or 0 in a lane where nothing happens."""
        return jnp.where(self.omega > 0, 1 / self.omega, 0.0)

    @property
    def shares(self) -> Array:
        """[reaction, lane]: from the generator's rates to the chances in P."""
        return self.generator.scales * self.per_jump

    def _over_pairs(
        self, low: Any, high: Array, body: Callable[[Array, Array, Carry], Carry], carry: Carry, descending: bool
    ) -> Carry:
        """Calls `body(p, [w(2 p), w(2 p + 1)], carry)` for each pair p from `low` to `high` - 1."""

        def block(number: Array, carry: Carry) -> Carry:
            count = jnp.minimum(high - low - number * _BLOCK_PAIRS, _BLOCK_PAIRS)
            first = high - number * _BLOCK_PAIRS - count if descending else low + number * _BLOCK_PAIRS
            weights = self.weights(2 * first + lax.broadcasted_iota(float, (2 * _BLOCK_PAIRS, 1), 0))

            def pair(turn: Array, carry: Carry) -> Carry:
                place = count - 1 - turn if descending else turn
                own = lax.dynamic_slice_in_dim(weights, 2 * place, 2, allow_negative_indices=False)
                return body(first + place, own, carry)

            return lax.fori_loop(jnp.int32(0), count, pair, carry)

        return lax.fori_loop(jnp.int32(0), -(-(high - low) // _BLOCK_PAIRS), block, carry)

    def stepped_rows(self, first: Array, vector: Array, at: Any = None, backwards: bool = False) -> Array:
        """A chunk of vector @ P, or `backwards` of P @ vector, without the bursts. The vector begins `at` that row."""
        generator, ops, shares = self.generator, self.arithmetic, self.shares
        neighbours, flows = (generator.target, generator.rates) if backwards else (generator.source, generator.inflows)
        if generator.rates.shape[2] == 1:  # adding these takes less time than fetching their sum in every lane
            leaving: Any = sum(rate * share for rate, share in zip(chunk(generator.rates, first, 1), shares))
        else:
            leaving = chunk(generator.exits, first) * self.per_jump
        total = ops.times(ops.from_plain(1 - leaving), chunk(vector, first if at is None else at + first))
        for rate, share, other in zip(chunk(flows, first, 1), shares, chunk(neighbours, first, 1)):
            total = ops.add(total, ops.times(ops.from_plain(rate * share), take(vector, self.row_of(other, at))))
        return total

    def row_of(self, state: Array, at: Any) -> Array:
        """A vector on a tape has no row for nowhere. Any other serves, since the rate from nowhere is 0."""
        return state if at is None else at + jnp.where(state < self.generator.size, state, 0)

    def with_bursts(self, vector: Array, into: Array, at: Any = None, to: Any = None, backwards: bool = False) -> Array:
        """`into`, plus what `stepped_rows` leaves out."""
        if not (bursts := self.generator.bursts):
            return into

        def burst(first: Array, into: Array) -> Array:
            ends, ops = [chunk(bursts.source, first), chunk(bursts.target, first)], self.arithmetic
            chance = ops.from_plain(chunk(bursts.rates, first) * self.per_jump)
            terms = ops.times(chance, take(vector, self.row_of(ends[backwards], at)))
            return ops.add_at(into, self.row_of(ends[not backwards], to), terms)

        return over_chunks(bursts.count, burst, into)

    def _descend(self, start: Array, vectors: Pair, low: Any, high: Array, base: Any = None, stride: Any = 0) -> Pair:
        """From y(2 high) to y(2 low). On a tape, y(2 p) and y(2 p + 1) begin at the row base + (p - low) * stride."""
        ops = self.arithmetic

        def term(weight: Array, vector: Array, at: Any, into: Array, to: Any) -> Array:
            def states(first: Array, into: Array) -> Array:
                rows = ops.add(self.stepped_rows(first, vector, at), ops.times(weight, chunk(start, first)))
                return put(into, rows, first if to is None else to + first)

            return self.with_bursts(vector, over_chunks(self.generator.size, states, into), at, to)

        def two_terms(pair: Array, weights: Array, vectors: Pair) -> Pair:
            row, above = (None if base is None else base + (pair + ahead - low) * stride for ahead in (0, 1))
            odd = term(weights[1], vectors[0], above, vectors[1], row)
            return term(weights[0], odd, row, vectors[0], row), odd

        return self._over_pairs(low, high, two_terms, vectors, descending=True)

    def end(self, start: Array, vectors: Pair) -> Pair:
        """y(0), as the first of the vectors."""
        zero = filled(vectors[0], self.generator.size, self.arithmetic.zero)
        return self._descend(start, (zero, vectors[1]), 0, self.pairs)

    def replay(self, start: Array, tape: Pair, visit: Callable[[Term, Term, Carry], Carry], carry: Carry) -> tuple:
        """Calls `visit(term j, term j + 1, carry)` for j = 0, 2, ..., and returns the tape and the carry.

        The tape's two halves hold the even and the odd y. They have *slots* for a window of consecutive pairs, and
        then for checkpoints, from which each window is computed again. So memory does not grow with the series.
        """
        size, pairs = self.generator.size, self.pairs
        stride = jnp.maximum(-(-size // chunk_length()), 1) * chunk_length()
        slots = len(tape[0]) // stride
        window = jnp.maximum(jnp.where(pairs + 2 <= slots, pairs, slots // 2), 1)
        windows = -(-pairs // window)
        spacing = window * jnp.maximum(-(-windows // jnp.maximum(slots - window - 1, 1)), 1)
        checkpoints = -(-pairs // spacing)  # number c, from 1, holds y(2 min(c * spacing, pairs)) in slot window + c

        def one_window(number: Array, state: tuple[Pair, Carry]) -> tuple[Pair, Carry]:
            low, high = number * window, jnp.minimum((number + 1) * window, pairs)
            nearest = -(-high // spacing)

            def one_leg(checkpoint: Array, tape: Pair) -> Pair:
                """From a checkpoint to the one below, or from the nearest to the window, or else through the window."""
                is_taped, is_nearest = checkpoint < nearest, checkpoint == nearest
                top = jnp.where(is_taped, high, jnp.minimum(checkpoint * spacing, pairs))
                bottom = jnp.where(is_taped, low, jnp.where(is_nearest, high, (checkpoint - 1) * spacing))
                row = stride * jnp.where(is_taped, 0, jnp.where(is_nearest, high - low, window + checkpoint - 1))
                # By way of the other half, since XLA would copy all of an array to move a part of it.
                odd = copied(tape[1], tape[0], size * ~is_taped, to=row, start=(window + checkpoint) * stride)
                even = copied(tape[0], odd, size * ~is_taped, to=row, start=row)
                return self._descend(start, (even, odd), bottom, top, row, stride * is_taped)

            highest = jnp.where(number == 0, checkpoints, nearest)
            tape = lax.fori_loop(
                jnp.int32(0), highest - nearest + 2, lambda done, x: one_leg(highest - done, x), state[0]
            )

            def visited(pair: Array, weights: Array, carry: Carry) -> Carry:
                row = (pair - low) * stride
                even, odd = (
                    Term(2 * pair, weights[0], tape[1], row),
                    Term(2 * pair + 1, weights[1], tape[0], row + stride),
                )
                return visit(even, odd, carry)

            return tape, self._over_pairs(low, high, visited, state[1], descending=False)

        even = filled(tape[0], size * (pairs > 0), self.arithmetic.zero, to=(window + checkpoints) * stride)
        return lax.fori_loop(jnp.int32(0), windows, one_window, ((even, tape[1]), carry))


def blank_tape(rows: int, lanes: int) -> Pair:
    """`rows` is for both halves, and must hold at least 6 vectors."""
    return jnp.zeros((rows // 2, lanes)), jnp.zeros((rows // 2, lanes))
