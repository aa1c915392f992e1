"""Bounds on an expression over a stretch of time, by interval arithmetic (Moore, 1966).

Samples can step over a narrow bump, and bounds cannot. They also show whether the expression is *calm* there: no
comparison, `floor`, `min` or the like switches, and no function's argument moves far enough to hide a feature.
"""

import functools
import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .expressions import COMPARISONS, OPERATORS, TIME, Expression, Name, Number, Operation, Values, evaluate, names_in

_EXPONENT_SPAN, _VANISHED = 2.0, 40.0  # an exponent may move so far, and further as its exponential fades to nothing
_ANGLE_SPAN = 1.6  # about a quarter of a period
_POLE_RATIO, _ROOT_RATIO = 4.0, 8.0  # by which a divisor, and the base of a root or a logarithm, may change


class Enclosure(NamedTuple):
    """NaN where the expression is undefined throughout."""

    low: Any
    high: Any
    is_calm: Any = True


def enclose(expression: Expression, values: Values, begin: Any, end: Any, xp: ModuleType = np) -> Enclosure:
    if TIME not in names_in(expression):
        value = xp.asarray(evaluate(expression, values, xp), float)
        return Enclosure(value, value)
    if not isinstance(expression, Operation):
        assert expression == Name(TIME)
        return Enclosure(begin, end)
    operator, parts = expression.operator, [enclose(x, values, begin, end, xp) for x in expression.operands]
    with np.errstate(all="ignore"):
        if operator in ("ifelse", "min", "max"):
            return _either(operator, parts, xp)
        if operator == "^":
            found = _power(parts[0], parts[1], expression.operands[1], xp)
        else:
            found = _of_one(operator, parts[0], xp) if len(parts) == 1 else _of_two(operator, parts[0], parts[1], xp)
    return found._replace(is_calm=functools.reduce(xp.logical_and, [x.is_calm for x in (found, *parts)]))


def _either(operator: str, parts: list[Enclosure], xp: ModuleType) -> Enclosure:
    """Only the branch that is taken need be calm."""
    *tests, a, b = parts
    if tests:
        test = tests[0]
        first, second = (test.low > 0) | (test.high < 0), (test.low == 0) & (test.high == 0)
        both = xp.fmin(a.low, b.low), xp.fmax(a.high, b.high)
        low, high = (xp.where(first, x, xp.where(second, y, either)) for x, y, either in zip(a, b, both))
        return Enclosure(low, high, test.is_calm & ((first & a.is_calm) | (second & b.is_calm)))
    below, above = a.high <= b.low, a.low >= b.high
    first, second = (below, above) if operator == "min" else (above, below)
    apply = functools.partial(OPERATORS[operator], xp)
    return Enclosure(apply(a.low, b.low), apply(a.high, b.high), (first & a.is_calm) | (second & b.is_calm))


def _sizes(x: Enclosure, xp: ModuleType) -> tuple[Any, Any]:
    """The least and the greatest absolute value."""
    return xp.maximum(xp.maximum(x.low, -x.high), 0.0), xp.maximum(-x.low, x.high)


def _has_faded_or_is_short(x: Enclosure, depth: Any) -> Any:
    return (depth > _VANISHED) | ~(x.high - x.low > _EXPONENT_SPAN + depth / 2)


def _of_one(operator: str, x: Enclosure, xp: ModuleType) -> Enclosure:
    apply, (least, most) = functools.partial(OPERATORS[operator], xp), _sizes(x, xp)
    match operator:
        case "negate":
            return Enclosure(-x.high, -x.low)
        case "abs":
            return Enclosure(least, most, (x.low >= 0) | (x.high <= 0))
        case "floor" | "ceil":
            return Enclosure(apply(x.low), apply(x.high), apply(x.low) == apply(x.high))
        case "exp":
            return Enclosure(apply(x.low), apply(x.high), _has_faded_or_is_short(x, xp.maximum(-x.high, 0.0)))
        case "tanh" | "logistic":
            return Enclosure(apply(x.low), apply(x.high), _has_faded_or_is_short(x, least))
        case "log" | "sqrt":
            return Enclosure(apply(xp.maximum(x.low, 0.0)), apply(x.high), (most <= _ROOT_RATIO * least) | (x.high < 0))
        case "tan":
            has_pole = xp.floor(x.low / math.pi + 0.5) != xp.floor(x.high / math.pi + 0.5)
            low, high = xp.where(has_pole, -xp.inf, apply(x.low)), xp.where(has_pole, xp.inf, apply(x.high))
            return Enclosure(
                low, high, high - low <= 1 + xp.minimum(_POLE_RATIO * xp.minimum(abs(low), abs(high)), 1e300)
            )

    def passes(angle: float) -> Any:
        shift = angle + math.pi / 2 * (operator == "sin")
        return xp.floor((x.low - shift) / math.tau) != xp.floor((x.high - shift) / math.tau)

    ends = apply(x.low), apply(x.high)
    low, high = xp.where(passes(math.pi), -1.0, xp.minimum(*ends)), xp.where(passes(0.0), 1.0, xp.maximum(*ends))
    return Enclosure(low, high, x.high - x.low <= _ANGLE_SPAN)


def _product(a: Enclosure, b: Enclosure, xp: ModuleType) -> Enclosure:
    corners = [xp.where(((x == 0) & xp.isinf(y)) | ((y == 0) & xp.isinf(x)), 0.0, x * y) for x in a[:2] for y in b[:2]]
    return Enclosure(functools.reduce(xp.minimum, corners), functools.reduce(xp.maximum, corners))


def _reciprocal(x: Enclosure, xp: ModuleType) -> Enclosure:
    least, most = _sizes(x, xp)
    low = xp.where((x.low < 0) & (x.high >= 0), -xp.inf, xp.divide(1.0, x.high))
    high = xp.where((x.low <= 0) & (x.high > 0), xp.inf, xp.divide(1.0, x.low))
    return Enclosure(low, high, ~(most > _POLE_RATIO * least))


def _of_two(operator: str, a: Enclosure, b: Enclosure, xp: ModuleType) -> Enclosure:
    if operator in COMPARISONS:
        apply = functools.partial(OPERATORS[operator], xp)
        ends = apply(a.low, b.high), apply(a.high, b.low)
        is_decided = ends[0] == ends[1]
        if operator in ("==", "!="):
            is_decided = (a.low > b.high) | (a.high < b.low) | ((a.low == a.high) & (b.low == b.high))
        return Enclosure(xp.where(is_decided, ends[0], 0.0), xp.where(is_decided, ends[0], 1.0), is_decided)
    match operator:
        case "+":
            return Enclosure(a.low + b.low, a.high + b.high)
        case "-":
            return Enclosure(a.low - b.high, a.high - b.low)
        case "*":
            return _product(a, b, xp)
    inverse = _reciprocal(b, xp)
    return _product(a, inverse, xp)._replace(is_calm=inverse.is_calm)


def _power(base: Enclosure, exponent: Enclosure, written: Expression, xp: ModuleType) -> Enclosure:
    if TIME in names_in(written):
        logarithm = _of_one("log", base, xp)
        found = _of_one("exp", _product(logarithm, exponent, xp), xp)
        return found._replace(is_calm=found.is_calm & logarithm.is_calm)
    (least, most), power = _sizes(base, xp), written.value if isinstance(written, Number) else exponent.low
    is_whole = power == xp.round(power)
    ends = [xp.power(x, power) for x in (xp.where(is_whole, base.low, xp.maximum(base.low, 0.0)), base.high)]
    at_zero = xp.where(least == 0, xp.power(least, power), ends[1])
    low, high = xp.minimum(xp.minimum(*ends), at_zero), xp.maximum(xp.maximum(*ends), at_zero)
    is_calm = (is_whole & (power >= 0)) | ~(most > xp.where(power > 0, _ROOT_RATIO, _POLE_RATIO) * least)
    return Enclosure(xp.where((power < 0) & (base.low < 0) & (least == 0), -xp.inf, low), high, is_calm)
