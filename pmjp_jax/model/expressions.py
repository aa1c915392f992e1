"""Expression trees, evaluated under NumPy on the host or under JAX inside a program."""

from __future__ import annotations

import hashlib
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from .functions import UserFunction
from .special import special_of

Values = Mapping[str, Any]
TIME = "time"
NO_SLOPES = "(no slopes)"  # a key of values that will not be differentiated, and so need not be `shielded`
IS_FIRST_LABEL = "(is the first label)"  # where `previous` has no label before
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    """A species, parameter or covariate, or a count of firings spelled as written: `count(onset)`."""

    name: str


@dataclass(frozen=True)
class Operation:
    operator: str
    operands: tuple[Expression, ...]


Expression = Number | Name | Operation | UserFunction


def _power(xp: ModuleType, base: Any, exponent: Any) -> Any:
    if xp is np:
        return np.power(base, exponent)
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64:
        return base ** int(exponent)
    # The slope of x^h at an empty state is 0 * inf unless the zero is kept out of the power.
    vanishes = (base == 0) & (exponent > 0)
    return xp.where(vanishes, 0.0, xp.where(vanishes, 1.0, base) ** exponent)


def _sqrt(xp: ModuleType, x: Any) -> Any:
    return xp.where(x == 0, 0.0, xp.sqrt(xp.where(x == 0, 1.0, x)))


def _comparison(name: str) -> Callable[..., Any]:
    return lambda xp, a, b: xp.where(xp.isnan(a) | xp.isnan(b), xp.nan, getattr(xp, name)(a, b) * 1.0)


OPERATORS: dict[str, Callable[..., Any]] = {
    "+": lambda xp, a, b: xp.add(a, b),
    "-": lambda xp, a, b: xp.subtract(a, b),
    "*": lambda xp, a, b: xp.multiply(a, b),
    "/": lambda xp, a, b: xp.divide(a, b),
    "^": _power,
    "negate": lambda xp, a: xp.negative(a),
    "exp": lambda xp, a: xp.exp(a),
    "log": lambda xp, a: xp.log(a),
    "sqrt": _sqrt,
    "abs": lambda xp, a: xp.abs(a),
    "min": lambda xp, a, b: xp.minimum(a, b),
    "max": lambda xp, a, b: xp.maximum(a, b),
    **{name: lambda xp, a, name=name: getattr(xp, name)(a) for name in ("sin", "cos", "tan", "tanh", "floor", "ceil")},
    "logistic": lambda xp, a: special_of(xp).expit(1.0 * a),
    **dict(
        zip(COMPARISONS, map(_comparison, ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")))
    ),
    "ifelse": lambda xp, test, a, b: xp.where(xp.isnan(test), xp.nan, xp.where(test != 0, a, b)),
}


def evaluate(expression: Expression, values: Values, xp: ModuleType = np) -> Any:
    """The value, broadcast over the arrays in `values`. `xp` is `numpy` or `jax.numpy`."""
    match expression:
        case Number(value):
            return value
        case Name(name):
            return values[name]
        case Operation("ifelse", (test, *branches)) if xp is not np:
            truth = evaluate(test, values, xp)
            taken = zip(branches, (truth != 0, truth == 0))
            return OPERATORS["ifelse"](xp, truth, *(evaluate_where(x, values, used, xp) for x, used in taken))
        case Operation(operator, operands):
            arguments = [evaluate(operand, values, xp) for operand in operands]
            with np.errstate(all="ignore"):
                return OPERATORS[operator](xp, *arguments)
    return expression(values, xp)


def shielded(values: Values, names: Collection[str], is_used: Any, xp: ModuleType) -> Values:
    """The same values. Where a result is not used it may be undefined, and from there no slope reaches `names`."""
    if xp is np or NO_SLOPES in values:
        return values
    from jax import lax

    traced = [name for name in sorted(names) if not isinstance(values[name], float | np.ndarray)]
    return {**values, **{name: xp.where(is_used, values[name], lax.stop_gradient(values[name])) for name in traced}}


def evaluate_where(expression: Expression, values: Values, is_used: Any, xp: ModuleType) -> Any:
    return evaluate(expression, shielded(values, names_in(expression), is_used, xp), xp)


def evaluate_partly(expression: Expression, known: Values) -> Any:
    """The value where it is the same for every value of the names missing from `known`, and NaN elsewhere."""
    if names_in(expression) <= known.keys():
        return evaluate(expression, known)
    if not isinstance(expression, Operation):
        return np.nan
    arguments = [evaluate_partly(operand, known) for operand in expression.operands]
    with np.errstate(all="ignore"):
        value = OPERATORS[expression.operator](np, *arguments)
    if expression.operator == "*":
        return np.where((arguments[0] == 0) | (arguments[1] == 0), 0.0, value)
    if expression.operator == "/":
        return np.where((arguments[0] == 0) & np.isnan(arguments[1]), 0.0, value)
    return value


def names_in(expression: Expression) -> frozenset[str]:
    match expression:
        case Number():
            return frozenset()
        case Name(name):
            return frozenset([name])
        case Operation(_, operands):
            return frozenset().union(*map(names_in, operands))
    return frozenset(expression.names)


def replaced(expression: Expression, meanings: Mapping[Expression, Expression]) -> Expression:
    if expression in meanings:
        return meanings[expression]
    if isinstance(expression, Operation):
        return Operation(expression.operator, tuple(replaced(operand, meanings) for operand in expression.operands))
    return expression


def previous_of(name: str) -> str:
    """The name of its value at the label before."""
    return f"previous({name})"


def label_code(label: str) -> float:
    """The number that stands for a label of a text covariate. It is the same in every model and table."""
    return float(int.from_bytes(hashlib.sha256(unicodedata.normalize("NFC", label).encode()).digest()[:6]))


def split_factors(expression: Expression, names: Collection[str]) -> tuple[Expression, Expression]:
    """Two factors whose product is the expression. The first uses some of `names` and nothing else."""
    one = Number(1.0)
    used = names_in(expression)
    if used and all(name in names for name in used):
        return expression, one
    if isinstance(expression, Operation) and expression.operator in ("*", "/"):
        left, right = (split_factors(operand, names) for operand in expression.operands)
        first, second = (a if b == one else Operation(expression.operator, (a, b)) for a, b in zip(left, right))
        return first, second
    return one, expression


def is_proportional(expression: Expression, name: str) -> bool:
    """Whether the expression is `name` times something that does not involve it."""
    if not isinstance(expression, Operation) or expression.operator not in ("*", "/", "+", "-"):
        return expression == Name(name)
    left, right = expression.operands
    if expression.operator in "+-":
        return is_proportional(left, name) and is_proportional(right, name)
    if name not in names_in(right):
        return is_proportional(left, name)
    return expression.operator == "*" and name not in names_in(left) and is_proportional(right, name)
