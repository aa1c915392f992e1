"""Rates that vary in time: the grid on which they are solved, and the rates of each step.

An interval is cut into *pieces* over which every rate is calm, and each piece into equal *substeps*. A substep is two
solves with constant rates, by the commutator-free Magnus method of order 4 (Blanes and Moan, 2006).
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..errors import LimitError, ModelError
from ..model import Model
from ..model.enclosures import enclose
from ..model.expressions import (
    COMPARISONS,
    TIME,
    Expression,
    Name,
    Operation,
    Values,
    evaluate,
    evaluate_where,
    names_in,
    replaced,
    split_factors,
)
from ..model.special import loop_while

GAUSS_NODES = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_GAUSS_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)
_MOST_PIECES = 4000  # in one interval
_BITS = 48  # to which the end of a piece is found
_SLIVER, _ROUNDING = 1e-12, 2e-15  # of an interval and of the time itself: a switch so near an edge is at the edge
_JUMPS = (*COMPARISONS, "floor", "ceil")


class Grid(NamedTuple):
    edges: Any  # [edge, ...], ending in repeats of the interval's end
    is_unbounded: Any  # [...]: a rate has no bound in the interval
    is_complete: Any


def _nodes(expression: Expression) -> Iterator[Operation]:
    if isinstance(expression, Operation) and TIME in names_in(expression):
        yield expression
        for operand in expression.operands:
            yield from _nodes(operand)


class Clock:
    """The *signals* are the largest parts of the rates that depend on time and on no count."""

    def __init__(self, model: Model) -> None:
        self.model, species = model, set(model.species)

        def signals(expression: Expression) -> Iterator[Expression]:
            if TIME in names_in(expression) and not names_in(expression) & species:
                yield expression
            elif isinstance(expression, Operation):
                for operand in expression.operands:
                    yield from signals(operand)

        parts = [x for move in model.reactions for x in (move.rate, *(move.size.arguments if move.size else ()))]
        self.signals = {f"(signal {i})": x for i, x in enumerate(dict.fromkeys(s for x in parts for s in signals(x)))}
        by_name: dict[Expression, Expression] = {signal: Name(name) for name, signal in self.signals.items()}
        # The reactions with names in place of the signals, which are then computed once for all states.
        self.reactions = tuple(
            replace(
                move,
                rate=replaced(move.rate, by_name),
                size=move.size
                and replace(move.size, arguments=tuple(replaced(x, by_name) for x in move.size.arguments)),
            )
            for move in model.reactions
        )
        # Most rates are a factor without counts times one without time or unknowns. Then lanes share the second.
        others = {*self.signals, *model.own_unknowns, *model.constants, *model.inputs}
        self.factors = tuple(split_factors(move.rate, others) for move in self.reactions)
        is_mixed = any(names_in(rest) & {*self.signals, *model.own_unknowns} for _, rest in self.factors)
        self.is_separable = not (is_mixed or model.has_bursts)
        # A switch whose time depends on the counts cannot be an edge for all states.
        self.has_moving_switch = any(
            node.operator in (*_JUMPS, "min", "max", "abs") and names_in(node) & species
            for x in parts
            for node in _nodes(x)
        )
        self._unknown_switches = [
            node
            for signal in self.signals.values()
            for node in _nodes(signal)
            if node.operator in _JUMPS and names_in(node) & set(model.own_unknowns)
        ]
        self._names = sorted(frozenset().union(*map(names_in, self.signals.values())) - {TIME})

    def _is_calm(self, values: Values, begin: Any, end: Any, xp: ModuleType) -> Any:
        found = [enclose(signal, values, begin, end, xp) for signal in self.signals.values()]
        calm = (x.is_calm | xp.isnan(x.low + x.high) for x in found)  # an undefined rate is found when it is solved
        return functools.reduce(xp.logical_and, calm, xp.ones(end.shape, bool))

    def _next_edge(self, values: Values, begin: Any, end: Any, sliver: Any, xp: ModuleType) -> Any:
        """The first moment at which the stretch from `begin` is no longer calm."""
        sections = 16 if xp is np else 2
        shares = (np.arange(1, sections) / sections).reshape(-1, *[1] * begin.ndim)
        first = xp.minimum(begin + sliver, end)
        is_last = (end - first <= sliver) | self._is_calm(values, first, xp.maximum(end - sliver, first), xp)

        def narrow(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            low, width = carry
            calm = self._is_calm(values, first, low + shares * width * (end - first), xp).sum(axis=0)
            return low + calm * width / sections * (end - first), width / sections

        low, width = loop_while(xp, lambda x: (x[1] > 2.0**-_BITS) & ~is_last.all(), narrow, (first, xp.ones(())))
        return xp.where(is_last, end, xp.minimum(low + width * (end - first), end))

    def _is_unbounded(self, values: Values, edges: Any, xp: ModuleType) -> Any:
        found = [enclose(signal, values, edges[:-1], edges[1:], xp) for signal in self.signals.values()]
        flags = ((xp.isinf(x.low) | xp.isinf(x.high)) & (edges[1:] > edges[:-1]) for x in found)
        return functools.reduce(xp.logical_or, flags).any(axis=0)

    def _ends(self, values: Values, duration: Any, xp: ModuleType) -> tuple[Any, Any, Any]:
        shape = np.broadcast_shapes(*(np.shape(x) for x in (duration, values[TIME], *(values[n] for n in self._names))))
        begin = xp.broadcast_to(xp.asarray(values[TIME], float), shape)
        return begin, begin + duration, _SLIVER * duration + _ROUNDING * (xp.abs(begin) + duration)

    def grid(self, values: Values, duration: float) -> Grid:
        """On the host, from the time in `values`."""
        begin, end, sliver = self._ends(values, duration, np)
        edges = [begin]
        while (edges[-1] < end).any() and len(edges) <= _MOST_PIECES:
            edges.append(self._next_edge(values, edges[-1], end, sliver, np))
        return Grid(np.array(edges), self._is_unbounded(values, np.array(edges), np), edges[-1] == end)

    def traced_grid(self, values: Values, duration: Any, room: int) -> Grid:
        """With room for so many pieces. An edge at an unknown change point has the slope of that point."""
        import jax.numpy as jnp
        from jax import lax

        fixed = {name: lax.stop_gradient(jnp.asarray(values[name])) for name in (*self._names, TIME)}
        begin, end, sliver = self._ends(fixed, duration, jnp)

        def one_more(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            count, edges = carry
            return count + 1, edges.at[count + 1].set(self._next_edge(fixed, edges[count], end, sliver, jnp))

        edges = jnp.broadcast_to(end, (room + 1, *end.shape)).at[0].set(begin)
        edges = lax.while_loop(lambda x: (x[0] < room) & (x[1][x[0]] < end).any(), one_more, (0, edges))[1]
        shift = jnp.zeros_like(edges)
        for switch in self._unknown_switches:
            found = self._shift(switch, values, fixed, edges, sliver)
            shift = jnp.where(found[0] & (edges > begin) & (edges < end), found[1], shift)
        return Grid(edges + shift, self._is_unbounded(fixed, edges, jnp), edges[-1] == end)

    def _shift(self, switch: Operation, values: Values, fixed: Values, edges: Any, sliver: Any) -> tuple[Any, Any]:
        """Where the switch is thrown, and there a zero whose slope is that of its time."""
        import jax
        import jax.numpy as jnp

        gap = Operation("-", switch.operands) if switch.operator in COMPARISONS else switch.operands[0]
        before, after = (evaluate(switch, {**fixed, TIME: edges + side * sliver}, jnp) for side in (-1, 1))
        speed = jax.jvp(lambda time: evaluate(gap, {**fixed, TIME: time}, jnp), (edges,), (jnp.ones_like(edges),))[1]
        is_thrown = (before != after) & (jnp.abs(speed) > 0)
        change = evaluate_where(gap, {**values, TIME: edges}, is_thrown, jnp)
        return is_thrown, -(change - jax.lax.stop_gradient(change)) / jnp.where(is_thrown, speed, 1.0)

    def checked_edges(self, values: Values, duration: float) -> np.ndarray:
        """For one parameter set."""
        grid = self.grid(values, duration)
        if grid.is_unbounded.any():
            raise self._unbounded(values, grid.edges)
        if not grid.is_complete.all():
            raise LimitError(
                f"Between times {values[TIME]:g} and {values[TIME] + duration:g} the rates switch or swing over "
                f"{_MOST_PIECES:,} times, which is too often for state sets to follow."
            )
        return grid.edges

    def _unbounded(self, values: Values, edges: np.ndarray) -> ModelError:
        for name, signal in self.signals.items():
            low, high, _ = enclose(signal, values, edges[:-1], edges[1:])
            for time in edges[:-1][np.isinf(low) | np.isinf(high)]:
                reaction = next(move.name for move in self.reactions if name in move.names)
                return ModelError(
                    f"The rate of reaction '{reaction}' is unbounded near time {time:.6g}. Bound it with min(...), "
                    "or shift the time, as in (time + 0.01)^-0.5."
                )
        raise AssertionError


def halves(at_nodes: Any, length: Any, xp: ModuleType = np) -> tuple[Any, Any]:
    """The rates of a substep's two solves, times its length, from those at the Gauss nodes along the first axis.

    Where a rate rises from 0 the method would make one half negative. That moves to the other, which keeps the total.
    """
    total = length * sum(weight * rates for weight, rates in zip(_GAUSS_WEIGHTS, at_nodes))
    tilt = length * _GAUSS_WEIGHTS[0] * (GAUSS_NODES[2] - 0.5) * (at_nodes[2] - at_nodes[0])
    first = xp.where(2 * tilt > total / 2, 0.0, xp.where(2 * tilt < -total / 2, total, total / 2 - 2 * tilt))
    is_valid = (at_nodes[0] >= 0) & (at_nodes[1] >= 0) & (at_nodes[2] >= 0)
    return xp.where(is_valid, first, xp.nan), total - first


def substeps_of(edges: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the lengths, [substep, ...]."""
    lengths = np.repeat(np.diff(edges, axis=0) / count, count, axis=0)
    within = np.tile(np.arange(count), len(edges) - 1).reshape(-1, *[1] * (edges.ndim - 1))
    return np.repeat(edges[:-1], count, axis=0) + within * lengths, lengths
