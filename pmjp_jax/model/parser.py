"""The parser of expressions. Text becomes a tree; nothing is ever executed."""

import math
import re
from collections.abc import Collection

from ..errors import ModelError, suggest
from ..limits import current_limits, refusal
from .expressions import Expression, Name, Number, Operation, evaluate

COUNTS = ("count", "count_since_report")
_UNARY = ("exp", "log", "sqrt", "abs")
_VARIADIC = ("min", "max")
_TOKEN = re.compile(r"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|([^\W\d]\w*)|(\*\*|[-+*/^(),])|(\S))")
_TYPOGRAPHIC = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "²": "^2", "³": "^3"})
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 4}
_SIGN_PRECEDENCE = 3  # below the power, so that -X^2 is -(X^2)


def parse_expression(text: str, where: str, names: Collection[str]) -> Expression:
    """`where` opens every message; `names` are those that the expression may use."""
    parser = _Parser(text, where, names, None)
    return parser.whole(call=False)[0]


def parse_call(
    text: str,
    where: str,
    signatures: dict[str, tuple[str, ...]],
    names: Collection[str],
    reactions: Collection[str] | None = None,
) -> tuple[str, tuple[Expression, ...]]:
    """A prior or a law, such as `gamma(1, 10)`. With `reactions`, arguments may count their firings."""
    parser = _Parser(text, where, names, reactions)
    kind, family = parser.take()
    if kind != "name" or parser.peek() != "(":
        forms = ", ".join(f"{name}({', '.join(signature)})" for name, signature in signatures.items())
        raise parser.error(f"Write one of {forms}.")
    if family not in signatures:
        raise parser.error(f"'{family}' is not a known distribution.{suggest(family, signatures)}")
    arguments = parser.whole(call=True)
    if len(arguments) != len(signatures[family]):
        raise parser.error(f"The form is {family}({', '.join(signatures[family])}).")
    return family, tuple(arguments)


class _Parser:
    def __init__(self, text: str, where: str, names: Collection[str], reactions: Collection[str] | None) -> None:
        self.text, self.where, self.names, self.reactions = text, where, names, reactions
        self.tokens: list[tuple[str, str]] = []
        for match in _TOKEN.finditer(text.translate(_TYPOGRAPHIC).rstrip()):
            kind = ("number", "name", "symbol", "stray")[(match.lastindex or 1) - 1]
            token = match.group().strip()
            if kind == "stray":
                raise self.error(f"The character {token!r} has no meaning in an expression.")
            self.tokens.append((kind, "^" if token == "**" else token))
        self.tokens.reverse()
        self.depths: dict[int, int] = {}

    def error(self, problem: str) -> ModelError:
        shown = self.text.strip() if len(self.text) <= 80 else self.text[:77].strip() + "..."
        return ModelError(f"{self.where}, in '{shown}': {problem}")

    def peek(self) -> str:
        return self.tokens[-1][1] if self.tokens else ""

    def take(self) -> tuple[str, str]:
        return self.tokens.pop() if self.tokens else ("end", "")

    def expect(self, symbol: str) -> None:
        kind, token = self.take()
        if token == symbol:
            return
        if kind == "end":
            raise self.error(f"A '{symbol}' is missing at the end.")
        hint = " Write a product with '*'." if kind != "symbol" or token == "(" else ""
        raise self.error(f"'{token}' is out of place.{hint}")

    def whole(self, call: bool) -> list[Expression]:
        try:
            parsed = self.arguments(0) if call else [self.expression(1, 0)]
        except RecursionError:
            raise self.error("The expression is nested more deeply than Python can follow.") from None
        self.expect("")
        return parsed

    def check_depth(self, depth: int) -> None:
        if depth > current_limits().expression_depth:
            raise refusal("expression_depth", f"{self.where} nests at least {depth} operations or brackets.")

    def expression(self, weakest: int, depth: int) -> Expression:
        self.check_depth(depth)
        left = self.operand(depth)
        while _PRECEDENCE.get(self.peek(), 0) >= weakest:
            operator = self.take()[1]
            binding = _SIGN_PRECEDENCE if operator == "^" else _PRECEDENCE[operator] + 1
            left = self.operation(operator, left, self.expression(binding, depth + 1))
        return left

    def operand(self, depth: int) -> Expression:
        kind, token = self.take()
        if kind == "number":
            return self.finite(float(token))
        if kind == "name":
            if self.peek() == "(":
                return self.call(token, depth)
            if token not in self.names:
                raise self.error(f"The name '{token}' is unknown here.{suggest(token, self.names)}")
            return Name(token)
        if token in ("+", "-"):
            inner = self.expression(_SIGN_PRECEDENCE, depth + 1)
            return inner if token == "+" else self.operation("negate", inner)
        if token == "(":
            inner = self.expression(1, depth + 1)
            self.expect(")")
            return inner
        raise self.error(f"A number or a name is missing {f'before {token!r}' if token else 'at the end'}.")

    def arguments(self, depth: int) -> list[Expression]:
        self.expect("(")
        found = [self.expression(1, depth + 1)]
        while self.peek() == ",":
            self.take()
            found.append(self.expression(1, depth + 1))
        self.expect(")")
        return found

    def call(self, function: str, depth: int) -> Expression:
        if function in COUNTS:
            return self.firings(function)
        if function not in _UNARY + _VARIADIC:
            hint = " Write a product with '*'." if function in self.names else suggest(function, _UNARY + _VARIADIC)
            raise self.error(f"'{function}' is not a function.{hint}")
        first, *others = self.arguments(depth)
        if bool(others) == (function in _UNARY):
            raise self.error(f"{function} takes {'one argument' if others else 'two or more arguments'}.")
        if not others:
            return self.operation(function, first)
        for other in others:
            first = self.operation(function, first, other)
        return first

    def firings(self, function: str) -> Expression:
        if self.reactions is None:
            raise self.error(f"{function}(...) can stand only under [observations].")
        self.expect("(")
        reaction = self.take()[1]
        if reaction not in self.reactions:
            raise self.error(f"'{reaction}' is not a reaction.{suggest(reaction, self.reactions)}")
        self.expect(")")
        return Name(f"{function}({reaction})")

    def operation(self, operator: str, *operands: Expression) -> Expression:
        node = Operation(operator, operands)
        if all(isinstance(operand, Number) for operand in operands):
            return self.finite(float(evaluate(node, {})))
        depth = 1 + max(self.depths[id(operand)] if isinstance(operand, Operation) else 0 for operand in operands)
        self.check_depth(depth)
        self.depths[id(node)] = depth
        return node

    def finite(self, value: float) -> Number:
        if not math.isfinite(value):
            raise self.error("Part of it is too large for a number, or undefined.")
        return Number(value)
