"""The sparse solver: uniformisation (Jensen, 1953), with its adjoint.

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

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arithmetic import Arithmetic
from .chunks import Carry, after, chunk, chunk_length, copied, filled, is_within, over_chunks, put, take
from .generator import Flows, Generator

Weights = Callable[[Array], Array]  # from j to w(j) and w(j + 1), as [2, lane]
Pair = tuple[Array, Array]  # two vectors [state, lane]: a step reads one and writes the other
_LOG_FACTORIALS = np.array([math.lgamma(j + 1) for j in range(256)])  # past these, Stirling's series is exact to 1e-15

TERM_WORK = 48.0  # state updates that a term costs whatever its size: its weight, and the rest of its last chunk


def terms_for(mean: Any, depth: Any, xp: ModuleType = np) -> Any:
    """A count k that a Poisson variable exceeds with a chance below exp(-depth).

    Chernoff's bound asks for k log(k / mean) - k + mean >= depth. Newton's method nears that from Bernstein's bound.
    """
    mean = xp.maximum(mean, 1e-30)
    count = mean + depth / 3 + xp.sqrt(depth**2 / 9 + 2 * mean * depth)
    return xp.ceil((count - mean + depth) / xp.log1p((count - mean) / mean))


def _two_terms(j: Array, like: Array) -> Array:
    """j and j + 1 in every lane, so that all the arithmetic on them is one pass."""
    return j + lax.broadcasted_iota(float, (2, len(like)), 0)


def poisson_weights(omega: Array, last: Array, arithmetic: Arithmetic) -> Weights:
    """Each lane's series ends at its own `last` term, so that its value does not depend on its neighbours."""
    log_omega = jnp.log(jnp.maximum(omega, 1e-300))

    def weights(j: Array) -> Array:
        j = _two_terms(j, omega)
        log_factorial = jnp.where(
            j < len(_LOG_FACTORIALS),
            take(jnp.asarray(_LOG_FACTORIALS), jnp.minimum(j, len(_LOG_FACTORIALS) - 1).astype(jnp.int32)),
            (j + 0.5) * jnp.log(j) - j + 0.5 * math.log(math.tau) + (1 / 12 - 1 / (360 * j * j)) / j,
        )
        return arithmetic.from_log(jnp.where(j <= last, j * log_omega - omega - log_factorial, -jnp.inf))

    return weights


def fixed_weights(steps: Array, arithmetic: Arithmetic) -> Weights:
    """For exactly so many uniformised steps in each lane."""
    return lambda j: jnp.where(_two_terms(j, steps) == steps, arithmetic.one, arithmetic.zero)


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

    def _stepper(self, backwards: bool) -> Callable[..., Array]:
        """A function that writes vector @ P + weight * extra `into` another vector, or `backwards` P @ vector."""
        generator, ops, per_jump = self.generator, self.arithmetic, self.per_jump
        shares = generator.scales * per_jump
        neighbours, flows = (generator.target, generator.rates) if backwards else (generator.source, generator.inflows)

        def step(
            vector: Array,
            into: Array,
            weight: tuple[Array, int] | None = None,
            extra: Any = None,
            waits_for: tuple = (),
        ) -> Array:
            def states(first: Array, into: Array) -> Array:
                if generator.rates.shape[2] == 1:  # adding these takes less time than fetching their sum in every lane
                    leaving: Any = sum(rate * share for rate, share in zip(chunk(generator.rates, first, 1), shares))
                else:
                    leaving = chunk(generator.exits, first) * per_jump
                total = ops.times(ops.from_plain(1 - leaving), chunk(vector, first))
                if weight is not None:
                    total = ops.add(total, ops.times(weight[0][weight[1]], chunk(extra, first)))
                for rate, share, other in zip(chunk(flows, first, 1), shares, chunk(neighbours, first, 1)):
                    total = ops.add(total, ops.times(ops.from_plain(rate * share), take(vector, other)))
                return put(into, total, first)

            into = over_chunks(after(generator.size, *waits_for), states, into)
            if not (bursts := generator.bursts):
                return into

            def burst(first: Array, into: Array) -> Array:
                ends = [chunk(bursts.source, first), chunk(bursts.target, first)]
                chance = ops.from_plain(chunk(bursts.rates, first) * per_jump)
                return ops.add_at(into, ends[not backwards], ops.times(chance, take(vector, ends[backwards])))

            return over_chunks(bursts.count, burst, into)

        return step

    def end(self, start: Array, vectors: Pair) -> Pair:
        """y(0), as the first of the vectors."""
        step, size = self._stepper(False), self.generator.size

        def two_terms(countdown: Array, vectors: Pair) -> Pair:
            weights = self.weights(2 * (self.pairs - 1 - countdown))
            odd = step(*vectors, (weights, 1), start)
            return step(odd, vectors[0], (weights, 0), start), odd

        vectors = filled(vectors[0], size, self.arithmetic.zero), vectors[1]
        return lax.fori_loop(jnp.int32(0), self.pairs, two_terms, vectors)

    def replay(
        self, start: Array, vectors: Pair, tape: Array, visit: Callable[..., Carry], carry: Carry
    ) -> tuple[Pair, Array, Carry]:
        """Calls `visit(j, tape, row, stride, carry)` for j = 0, 2, ...: y(j + 1) is at `row`, y(j + 2) a `stride` on.

        The tape holds a *window* of consecutive vectors, and checkpoints from which the later windows are computed
        again. So memory does not grow with the length of the series.
        """
        step, size, pairs = self._stepper(False), self.generator.size, self.pairs
        stride = jnp.maximum(-(-size // chunk_length()), 1) * chunk_length()
        vectors_held = len(tape) // stride
        window = jnp.maximum(jnp.where(2 * pairs <= vectors_held, pairs, vectors_held // 4), 1)
        windows = -(-pairs // window)
        spacing = window * jnp.maximum(-(-windows // jnp.maximum(vectors_held - 2 * window, 1)), 1)

        def one_window(number: Array, state: tuple[Pair, Array, Carry]) -> tuple[Pair, Array, Carry]:
            vectors, tape, carry = state
            low, high = number * window, jnp.minimum((number + 1) * window, pairs)
            checkpoint = -(-high // spacing)
            is_stored = (number > 0) & (checkpoint * spacing < pairs)
            top = jnp.where(is_stored, checkpoint * spacing, pairs)
            first = filled(vectors[0], size, self.arithmetic.zero)
            first = copied(first, tape, size * is_stored, start=(2 * window + checkpoint - 1) * stride)

            def two_terms(countdown: Array, state: tuple[Pair, Array]) -> tuple[Pair, Array]:
                (even, odd), tape = state
                pair, weights = top - 1 - countdown, self.weights(2 * (top - 1 - countdown))
                is_inside, is_checkpoint = pair < high, (number == 0) & ((pair + 1) % spacing == 0)
                place = jnp.where(is_inside, 2 * (pair - low) + 1, 2 * window + pair // spacing) * stride
                tape = copied(tape, even, size * (is_inside | is_checkpoint), to=place)
                odd = step(even, odd, (weights, 1), start, (tape,))
                tape = copied(tape, odd, size * is_inside, to=place - stride)
                return (step(odd, even, (weights, 0), start, (tape,)), odd), tape

            vectors, tape = lax.fori_loop(jnp.int32(0), top - low, two_terms, ((first, vectors[1]), tape))
            carry = lax.fori_loop(
                low, high, lambda pair, carry: visit(2 * pair, tape, 2 * (pair - low) * stride, stride, carry), carry
            )
            return vectors, tape, carry

        return lax.fori_loop(jnp.int32(0), windows, one_window, (vectors, tape, carry))

    def adjoint(self, start: Array, space: "AdjointSpace") -> "AdjointSpace":
        """From beta(0), the future at the end, with beta(j + 1) = P @ beta(j):

        the future at the start is the sum of w(j) beta(j), and the flows are sums of y(j + 1) beta(j) / omega.
        """
        generator, ops, per_jump = self.generator, self.arithmetic, self.per_jump
        step, size, bursts = self._stepper(True), generator.size, generator.bursts
        burst_count = bursts.count if bursts else 0

        def visit(j: Array, tape: Array, row: Array, stride: Array, carry: tuple) -> tuple:
            (even, odd), earlier, flows = carry
            odd, weights = step(even, odd), self.weights(j)

            def both(here: Callable[[Array], Array], there: Callable[[Array], Array]) -> Array:
                terms = (ops.times(here(at), there(future)) for at, future in ((row, even), (row + stride, odd)))
                return sum(map(ops.to_plain, terms)) * per_jump

            def states(first: Array, carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
                earlier, jumps, dwell = carry
                terms = [ops.times(weight, chunk(future, first)) for weight, future in zip(weights, (even, odd))]
                still = both(lambda at: chunk(tape, at + first), lambda future: chunk(future, first))
                if jumps is not None:
                    targets = chunk(generator.target, first, 1)
                    ahead = both(lambda at: chunk(tape, at + first), lambda future: take(future, targets))
                    jumps = put(jumps, chunk(jumps, first, 1) + ahead, first, 1)
                earlier = put(earlier, ops.add(chunk(earlier, first), ops.add(*terms)), first)
                return earlier, jumps, put(dwell, chunk(dwell, first) + still, first)

            def burst(first: Array, total: Array) -> Array:
                assert bursts is not None
                source = jnp.minimum(chunk(bursts.source, first), stride - 1)
                found = both(
                    lambda at: take(tape, at + source), lambda future: take(future, chunk(bursts.target, first))
                )
                return put(total, chunk(total, first) + jnp.where(is_within(first, bursts.count), found, 0.0), first)

            earlier, jumps, dwell = over_chunks(size, states, (earlier, flows.jumps, flows.dwell))
            flows = Flows(dwell, jumps, None if flows.bursts is None else over_chunks(burst_count, burst, flows.bursts))
            return (step(odd, even, waits_for=(earlier, *jax.tree.leaves(flows))), odd), earlier, flows

        none = jnp.zeros((len(generator.rates), chunk_length(), len(self.omega)))
        dwell, jumps, by_burst = space.flows
        flows = Flows(
            filled(dwell, size, 0.0),
            None if jumps is None else over_chunks(size, lambda first, jumps: put(jumps, none, first, 1), jumps),
            None if by_burst is None else filled(by_burst, burst_count, 0.0),
        )
        carry = space.futures, filled(space.earlier, size, ops.zero), flows
        vectors, tape, carry = self.replay(start, space.vectors, space.tape, visit, carry)
        return AdjointSpace(*carry, vectors, tape)


class AdjointSpace(NamedTuple):
    """What the adjoint reads and writes. It is passed from one solve to the next, so that nothing is allocated."""

    futures: Pair  # the first holds the future at the end, and both are spent
    earlier: Array  # the future at the start
    flows: Flows
    vectors: Pair
    tape: Array

    @staticmethod
    def blank(generator: Generator, tape_rows: int, zero: float, with_jumps: bool = True) -> "AdjointSpace":
        vector, bursts = jnp.full(generator.exits.shape, zero), generator.bursts
        flows = Flows(
            jnp.zeros(vector.shape),
            jnp.zeros((len(generator.rates), *vector.shape)) if with_jumps else None,
            jnp.zeros(bursts.rates.shape) if with_jumps and bursts else None,
        )
        return AdjointSpace((vector, vector), vector, flows, (vector, vector), jnp.zeros((tape_rows, vector.shape[1])))
