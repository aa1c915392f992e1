"""The adjoint of the uniformised series: the slopes of future . (start @ exp(Q)) in the start and in Q.

With y(j) as in `series`, beta(0) the future at the end, and beta(j + 1) = P @ beta(j):

    the future at the start = sum over j of w(j) beta(j),
    the slope in Q(s, t)    = sum over j of y(j + 1)(s) beta(j)(t) / omega.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .chunks import chunk, chunk_length, filled, is_within, over_chunks, put, take
from .generator import Flows, Generator
from .series import Pair, Series, Term, blank_tape


class _Sums(NamedTuple):
    """Over the terms so far. Each term adds from one of these into another: XLA does not vectorise a sum in place."""

    future: Array  # beta(j), for the next term
    earlier: Array
    dwell: Array
    jumps: Any


class AdjointSpace(NamedTuple):
    """What the adjoint reads and writes. It is passed from one solve to the next, so that nothing is allocated."""

    future: Array  # at the end. It is spent, unless the series has no term
    earlier: Array  # the future at the start
    flows: Flows
    spare: _Sums
    tape: Pair

    @staticmethod
    def blank(generator: Generator, tape_rows: int, zero: float, with_jumps: bool = True) -> "AdjointSpace":
        vector, bursts = jnp.full(generator.exits.shape, zero), generator.bursts
        flows = Flows(
            jnp.zeros(vector.shape),
            jnp.zeros((len(generator.rates), *vector.shape)) if with_jumps else None,
            jnp.zeros(bursts.rates.shape) if with_jumps and bursts else None,
        )
        spare = _Sums(vector, vector, flows.dwell, flows.jumps)
        return AdjointSpace(vector, vector, flows, spare, blank_tape(tape_rows, vector.shape[1]))


def adjoint(series: Series, start: Array, space: AdjointSpace) -> AdjointSpace:
    generator, ops, bursts = series.generator, series.arithmetic, series.generator.bursts

    def flow(before: Array, after: Array) -> Array:
        return ops.to_plain(ops.times(before, after)) * series.per_jump

    def with_term(term: Term, sums: _Sums, into: _Sums, by_burst: Any) -> tuple[_Sums, Any]:
        def states(first: Array, into: _Sums) -> _Sums:
            past, future, jumps = chunk(term.tape, term.row + first), chunk(sums.future, first), into.jumps
            if jumps is not None:
                ahead = flow(past, take(sums.future, chunk(generator.target, first, 1)))
                jumps = put(jumps, chunk(sums.jumps, first, 1) + ahead, first, 1)
            return _Sums(
                put(into.future, series.stepped_rows(first, sums.future, backwards=True), first),
                put(into.earlier, ops.add(chunk(sums.earlier, first), ops.times(term.weight, future)), first),
                put(into.dwell, chunk(sums.dwell, first) + flow(past, future), first),
                jumps,
            )

        def burst(first: Array, total: Array) -> Array:
            assert bursts is not None
            past = take(term.tape, series.row_of(chunk(bursts.source, first), term.row))
            found = flow(past, take(sums.future, chunk(bursts.target, first)))
            return put(total, chunk(total, first) + jnp.where(is_within(first, bursts.count), found, 0.0), first)

        if bursts and by_burst is not None:
            by_burst = over_chunks(bursts.count, burst, by_burst)
        into = over_chunks(generator.size, states, into)
        return into._replace(future=series.with_bursts(sums.future, into.future, backwards=True)), by_burst

    def visit(even: Term, odd: Term, carry: tuple[_Sums, _Sums, Any]) -> tuple[_Sums, _Sums, Any]:
        sums, spare, by_burst = carry
        spare, by_burst = with_term(even, sums, spare, by_burst)
        sums, by_burst = with_term(odd, spare, sums, by_burst)
        return sums, spare, by_burst

    (dwell, jumps, by_burst), size = space.flows, generator.size
    if jumps is not None:
        none = jnp.zeros((len(jumps), chunk_length(), len(series.omega)))
        jumps = over_chunks(size, lambda first, jumps: put(jumps, none, first, 1), jumps)
    if bursts and by_burst is not None:
        by_burst = filled(by_burst, bursts.count, 0.0)
    sums = _Sums(space.future, filled(space.earlier, size, ops.zero), filled(dwell, size, 0.0), jumps)
    tape, (sums, spare, by_burst) = series.replay(start, space.tape, visit, (sums, space.spare, by_burst))
    return AdjointSpace(sums.future, sums.earlier, Flows(sums.dwell, sums.jumps, by_burst), spare, tape)
