"""MathML as expression trees, and trees as the text of the model language."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import libsbml

from ...errors import ModelError
from ..expressions import COMPARISONS, TIME, Expression, Name, Number, Operation

Scope = Callable[[str], Expression]  # the meaning of an identifier

_LARGEST_EXPANSION = 50_000  # terms in one formula; nested definitions can double it at each level
_LONGEST_CHAIN = 90  # terms. More are grouped, to stay within the default limit on nesting.
_CONSTANTS = {
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
}
_FOLDS = {
    libsbml.AST_PLUS: ("+", 0.0),
    libsbml.AST_TIMES: ("*", 1.0),
    libsbml.AST_FUNCTION_MIN: ("min", math.nan),
    libsbml.AST_FUNCTION_MAX: ("max", math.nan),
    libsbml.AST_LOGICAL_AND: ("min", 1.0),
    libsbml.AST_LOGICAL_OR: ("max", 0.0),
    libsbml.AST_LOGICAL_XOR: ("!=", 0.0),
}
_FIXED_ARITY = {
    (libsbml.AST_MINUS, 1): "negate",
    (libsbml.AST_MINUS, 2): "-",
    (libsbml.AST_DIVIDE, 2): "/",
    (libsbml.AST_POWER, 2): "^",
    (libsbml.AST_FUNCTION_POWER, 2): "^",
    (libsbml.AST_FUNCTION_EXP, 1): "exp",
    (libsbml.AST_FUNCTION_LN, 1): "log",
    (libsbml.AST_FUNCTION_ABS, 1): "abs",
    (libsbml.AST_FUNCTION_ROOT, 1): "sqrt",
    (libsbml.AST_FUNCTION_SIN, 1): "sin",
    (libsbml.AST_FUNCTION_COS, 1): "cos",
    (libsbml.AST_FUNCTION_TAN, 1): "tan",
    (libsbml.AST_FUNCTION_TANH, 1): "tanh",
    (libsbml.AST_FUNCTION_FLOOR, 1): "floor",
    (libsbml.AST_FUNCTION_CEILING, 1): "ceil",
}
_RELATIONS = {
    getattr(libsbml, f"AST_RELATIONAL_{name}"): symbol
    for name, symbol in zip(("LT", "LEQ", "GT", "GEQ", "EQ", "NEQ"), COMPARISONS)
}
_OTHERS = (libsbml.AST_FUNCTION_LOG, libsbml.AST_FUNCTION_PIECEWISE, libsbml.AST_LOGICAL_NOT)
_SUPPORTED = {*_FOLDS, *(kind for kind, _ in _FIXED_ARITY), *_RELATIONS, *_OTHERS}
_BINDING = {**dict.fromkeys(COMPARISONS, 0), "+": 1, "-": 1, "*": 2, "/": 2, "negate": 3, "^": 4}


class Translator:
    """Translates one formula, expanding function definitions. `where` opens every message."""

    def __init__(self, functions: Mapping[str, Any], where: str) -> None:
        self.functions, self.where, self.terms = functions, where, 0

    def error(self, problem: str) -> ModelError:
        return ModelError(f"{self.where} {problem}")

    def translate(self, node: Any, scope: Scope) -> Expression:
        if node is None:
            raise self.error("lacks a formula.")
        self.terms += 1
        if self.terms > _LARGEST_EXPANSION:
            raise self.error(f"expands to more than {_LARGEST_EXPANSION:,} terms. Simplify its functions and rules.")
        kind = node.getType()
        children = [node.getChild(index) for index in range(node.getNumChildren())]
        # libsbml stores a flat sum or product as pairs within pairs.
        while kind in (libsbml.AST_PLUS, libsbml.AST_TIMES) and children and children[0].getType() == kind:
            children[:1] = [children[0].getChild(index) for index in range(children[0].getNumChildren())]
        if kind in _CONSTANTS:
            return Number(_CONSTANTS[kind])
        if node.isNumber() or kind == libsbml.AST_NAME_AVOGADRO:
            return self.number(node.getValue())
        if kind == libsbml.AST_NAME:
            return scope(node.getName())
        if kind == libsbml.AST_NAME_TIME:
            return Name(TIME)
        if kind == libsbml.AST_FUNCTION:
            return self.call(node.getName(), children, scope)
        if kind not in _SUPPORTED:
            name = node.getName() or node.getOperatorName()
            raise self.error(
                f"uses '{name}', which cannot be represented. Use + - * / ^ exp ln log root abs min max sin cos tan "
                "tanh floor ceiling, comparisons, and piecewise."
            )
        return self.apply(kind, [self.translate(child, scope) for child in children])

    def number(self, value: float) -> Number:
        if not math.isfinite(value):
            raise self.error("holds a number that is not finite.")
        return Number(float(value))

    def apply(self, kind: int, operands: list[Expression]) -> Expression:
        if kind in _FOLDS:
            operator, empty = _FOLDS[kind]
            return combine(operator, operands) if operands else self.number(empty)
        if (kind, len(operands)) in _FIXED_ARITY:
            return Operation(_FIXED_ARITY[kind, len(operands)], tuple(operands))
        if kind in _RELATIONS and len(operands) > 1:
            return combine("*", [Operation(_RELATIONS[kind], pair) for pair in itertools.pairwise(operands)])
        if kind == libsbml.AST_LOGICAL_NOT and len(operands) == 1:
            return Operation("==", (operands[0], Number(0.0)))
        if kind == libsbml.AST_FUNCTION_PIECEWISE and operands:
            # With no `otherwise` it is undefined where no piece applies, which is an error only if that is reached.
            rest = operands[-1] if len(operands) % 2 else Operation("log", (Number(-1.0),))
            for value, test in reversed(list(zip(operands[::2], operands[1::2]))):
                rest = Operation("ifelse", (test, value, rest))
            return rest
        if kind == libsbml.AST_FUNCTION_ROOT and len(operands) == 2:
            degree, radicand = operands
            if degree == Number(2.0):
                return Operation("sqrt", (radicand,))
            return Operation("^", (radicand, Operation("/", (Number(1.0), degree))))
        if kind == libsbml.AST_FUNCTION_LOG and len(operands) in (1, 2):
            base, argument = [Number(10.0), *operands][-2:]
            return Operation("/", (Operation("log", (argument,)), Operation("log", (base,))))
        raise self.error("has an operator with the wrong number of arguments.")

    def call(self, name: str, arguments: list[Any], scope: Scope) -> Expression:
        function = self.functions.get(name)
        if function is None or function.getNumArguments() != len(arguments):
            raise self.error(f"calls '{name}', but no function of {len(arguments)} arguments has that name.")
        bound = {function.getArgument(index).getName(): argument for index, argument in enumerate(arguments)}

        def inner(identifier: str) -> Expression:
            if identifier not in bound:
                raise self.error(f"calls '{name}', which uses '{identifier}' without taking it as an argument.")
            return self.translate(bound[identifier], scope)

        return self.translate(function.getBody(), inner)


def combine(operator: str, operands: list[Expression]) -> Expression:
    if len(operands) > _LONGEST_CHAIN:
        size = math.isqrt(_LONGEST_CHAIN)
        return combine(operator, [combine(operator, operands[at : at + size]) for at in range(0, len(operands), size)])
    return functools.reduce(lambda left, right: Operation(operator, (left, right)), operands)


def to_text(expression: Expression, binding: int = 0) -> str:
    """Text that parses to the same tree. `binding` is how tightly the surrounding operator holds."""
    match expression:
        case Number(value):
            text, own = repr(value).removesuffix(".0"), _BINDING["negate"] if math.copysign(1, value) < 0 else 5
        case Name(name):
            return name
        case Operation("negate", (operand,)):
            text, own = f"-{to_text(operand, 4)}", _BINDING["negate"]
        case Operation("^", (base, exponent)):
            text, own = f"{to_text(base, 5)}^{to_text(exponent, 5)}", _BINDING["^"]
        case Operation(operator, (left, right)) if operator in _BINDING:
            own = _BINDING[operator]
            text = f"{to_text(left, own or 1)} {operator} {to_text(right, own + 1)}"
        case Operation(function, operands):
            return f"{function}({', '.join(map(to_text, operands))})"
    return f"({text})" if own < binding else text
