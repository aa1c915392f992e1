"""Rates that vary in time: the *pieces* into which an interval is cut, and the constant rates that stand for a part.

Over a piece no rate switches or swings. Where time enters only through switches, such as `time < 5` or `floor(time)`,
the rates are constant over a piece, and one solve is exact. Otherwise a piece is cut into equal *substeps* of length h,
and each is two solves, by the commutator-free Magnus method of order 4 (Blanes and Moan, 2006):

    exp(A/2 - 2B) and then exp(A/2 + 2B),   A = integral of Q(t) dt,   B = integral of (t - middle) Q(t) dt / h.
"""

import functools
import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from ..errors import LimitError, ModelError
from ..model import Model
from ..model.enclosures import enclose
from ..model.expressions import COMPARISONS, TIME, Expression, Operation, Values, evaluate, evaluate_where, names_in
from ..model.special import loop_while

GAUSS_NODES = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_GAUSS_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)
MAX_PIECES = 4000  # in one interval
_BITS = 48  # to which the end of a piece is found
_SLIVER, _ROUNDING = 1e-12, 2e-15  # of an interval and of the time itself: a switch so near an edge is at the edge
_SWITCHES = (*COMPARISONS, "floor", "ceil")


def _nodes(expression: Expression) -> Iterator[Operation]:
    if isinstance(expression, Operation) and TIME in names_in(expression):
        yield expression
        for operand in expression.operands:
            yield from _nodes(operand)


class Clock:
    """It watches the *signals*: the parts of the rates that depend on time and on no count."""

    def __init__(self, model: Model) -> None:
        self.model, species = model, set(model.species)

        def outermost(expression: Expression, switches_only: bool) -> Iterator[Expression]:
            is_wanted = not switches_only or getattr(expression, "operator", "") in _SWITCHES
            if TIME in names_in(expression) and is_wanted and not names_in(expression) & species:
                yield expression
            elif isinstance(expression, Operation):
                for operand in expression.operands:
                    yield from outermost(operand, switches_only)

        def is_smooth(expression: Expression) -> bool:
            if TIME not in names_in(expression) or not isinstance(expression, Operation):
                return TIME in names_in(expression)
            is_switch = expression.operator in _SWITCHES and not names_in(expression) & species
            return not is_switch and any(map(is_smooth, expression.operands))

        parts = [
            (x, move) for move in model.reactions for x in (move.rate, *(move.size.arguments if move.size else ()))
        ]
        self.needs_substeps = any(is_smooth(part) for part, _ in parts)
        self.signals = {x: move.name for part, move in parts for x in outermost(part, not self.needs_substeps)}
        self._names = sorted(frozenset().union(*map(names_in, self.signals)) - {TIME})
        self.follows_unknowns = bool(set(self._names) & set(model.own_unknowns))
        self.unknown_switches = list(
            dict.fromkeys(
                node
                for signal in self.signals
                for node in _nodes(signal)
                if node.operator in _SWITCHES and names_in(node) & set(model.own_unknowns)
            )
        )
        # A switch whose time depends on the counts cannot be an edge for all states.
        self.has_moving_switch = any(
            node.operator in (*_SWITCHES, "min", "max", "abs") and names_in(node) & species
            for part, _ in parts
            for node in _nodes(part)
        )

    def _is_calm(self, values: Values, begin: Any, end: Any, xp: ModuleType) -> Any:
        found = [enclose(signal, values, begin, end, xp) for signal in self.signals]
        calm = (x.is_calm | xp.isnan(x.low + x.high) for x in found)  # an undefined rate is found when it is solved
        return functools.reduce(xp.logical_and, calm, xp.ones(end.shape, bool))

    def _next_edge(self, values: Values, begin: Any, end: Any, sliver: Any, xp: ModuleType) -> Any:
        """The first moment at which the stretch from `begin` is no longer calm, by bisection."""
        first = xp.minimum(begin + sliver, end)
        is_last = (end - first <= sliver) | self._is_calm(values, first, xp.maximum(end - sliver, first), xp)

        def narrow(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            low, width = carry
            middle = low + width / 2 * (end - first)
            return xp.where(self._is_calm(values, first, middle, xp), middle, low), width / 2

        low, width = loop_while(xp, lambda x: (x[1] > 2.0**-_BITS) & ~is_last.all(), narrow, (first, xp.ones(())))
        return xp.where(is_last, end, xp.minimum(low + width * (end - first), end))

    def _ends(self, values: Values, duration: Any, xp: ModuleType) -> tuple[Any, Any, Any]:
        shape = np.broadcast_shapes(*(np.shape(x) for x in (duration, values[TIME], *(values[n] for n in self._names))))
        begin = xp.broadcast_to(xp.asarray(values[TIME], float), shape)
        return begin, begin + duration, _SLIVER * duration + _ROUNDING * (xp.abs(begin) + duration)

    def edges(self, values: Values, duration: np.ndarray) -> np.ndarray:
        """[edge, ...] on the host, from the time in `values`. They end in repeats of each interval's end."""
        begin, end, sliver = self._ends(values, duration, np)
        edges = [begin]
        while len(edges) == 1 or (edges[-1] < end).any():
            if len(edges) > MAX_PIECES:
                place = np.unravel_index((edges[-1] < end).argmax(), end.shape)
                self.require_bounded(values, np.array(edges))
                raise LimitError(
                    f"Between times {begin[place]:g} and {end[place]:g} the rates switch or swing over "
                    f"{MAX_PIECES:,} times, which is too often for state sets to follow."
                )
            edges.append(self._next_edge(values, edges[-1], end, sliver, np))
        return np.array(edges)

    def traced_edges(self, values: Values, duration: Any, pieces: int) -> Any:
        """The first edges, inside a program. One at an unknown change point has the slope of that point."""
        import jax.numpy as jnp
        from jax import lax

        fixed = {name: lax.stop_gradient(jnp.asarray(values[name])) for name in (*self._names, TIME)}
        begin, end, sliver = self._ends(fixed, duration, jnp)

        def one_more(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            count, edges = carry
            return count + 1, edges.at[count + 1].set(self._next_edge(fixed, edges[count], end, sliver, jnp))

        edges = jnp.broadcast_to(end, (pieces + 1, *end.shape)).at[0].set(begin)
        edges = lax.while_loop(lambda x: (x[0] < pieces) & (x[1][x[0]] < end).any(), one_more, (0, edges))[1]
        shift = jnp.zeros_like(edges)
        for switch in self.unknown_switches:
            found = self._shift(switch, values, fixed, edges, sliver)
            shift = jnp.where(found[0] & (edges > begin) & (edges < end), found[1], shift)
        return edges + shift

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

    def is_unbounded(self, signal: Expression, values: Values, edges: Any, xp: ModuleType = np) -> Any:
        """[piece, ...]"""
        low, high, _ = enclose(signal, values, edges[:-1], edges[1:], xp)
        return (xp.isinf(low) | xp.isinf(high)) & (edges[1:] > edges[:-1])

    def require_bounded(self, values: Values, edges: np.ndarray) -> None:
        for signal, reaction in self.signals.items():
            for time in edges[:-1][self.is_unbounded(signal, values, edges)][:1]:
                raise ModelError(
                    f"The rate of reaction '{reaction}' is unbounded near time {time:.6g}. Bound it with min(...), "
                    "or shift the time, as in (time + 0.01)^-0.5."
                )


def magnus_half(at_nodes: Any, is_second: Any, xp: ModuleType = np) -> Any:
    """The rates of one of a substep's two solves, from those at the three Gauss nodes. The two add up to the mean.

    Where a rate rises from 0 the method would make one half negative. That moves to the other, which keeps the total.
    """
    total = sum(weight * rates for weight, rates in zip(_GAUSS_WEIGHTS, at_nodes))
    tilt = _GAUSS_WEIGHTS[0] * (GAUSS_NODES[2] - 0.5) * (at_nodes[2] - at_nodes[0])
    own = total / 2 + xp.where(is_second, 2.0, -2.0) * tilt
    return xp.where(own < 0, 0.0, xp.where(own > total, total, own))
