"""The parser of expressions. Text becomes a tree; nothing is ever executed."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import ModelError, suggest
from ..limits import current_limits, refusal
from .expressions import (
    COMPARISONS,
    IS_FIRST_LABEL,
    TIME,
    Expression,
    Name,
    Number,
    Operation,
    evaluate,
    label_code,
    names_in,
    previous_of,
)

COUNTS = ("count", "count_since_report")
_ARITY = dict.fromkeys(("exp", "log", "sqrt", "abs", "sin", "cos", "tan", "tanh", "logistic", "floor", "ceil"), 1)
_ARITY |= {"ifelse": 3}
_VARIADIC = ("min", "max")
FUNCTIONS = (*_ARITY, *_VARIADIC)
_MOST_TERMS = 50_000  # derived names that each use the one before twice can double an expression at every step
_TOKEN = re.compile(
    r"\s*(?:((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|([^\W\d]\w*)|(\*\*|[<>=!]=|[-+*/^(),<>])"
    r"|('[^']*'|\"[^\"]*\"|[‘“][^’”]*[’”])|(\S))"
)
_TYPOGRAPHIC = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "²": "^2", "³": "^3", "≤": "<=", "≥": ">=", "≠": "!="}
)
_LABEL = re.compile(r"('[^']*'|\"[^\"]*\")")
_PRECEDENCE = {**dict.fromkeys(COMPARISONS, 1), "+": 2, "-": 2, "*": 3, "/": 3, "^": 5}
_SIGN_PRECEDENCE = 4  # below the power, so that -X^2 is -(X^2)
ANY_NUMBER = "..."  # of further arguments, in a signature
NESTED = "law"  # an argument that is itself a call


@dataclass(frozen=True)
class Scope:
    """What an expression may use. Parsing notes in `labels` and `numeric` how each covariate is used."""

    names: Collection[str] = ()
    derived: Mapping[str, Expression] = field(default_factory=dict)
    covariates: Collection[str] = ()
    reactions: Collection[str] | None = None  # whose firings may be counted
    barred: Mapping[str, str] = field(default_factory=dict)  # names of the model that may not stand here, and why
    labels: dict[str, set[str]] = field(default_factory=dict)
    numeric: set[str] = field(default_factory=set)
    walkers: Collection[str] = ()  # whose value at the label before may be used

    def only(self, names: Collection[str], reason: str) -> "Scope":
        return replace(self, names=names, barred={**dict.fromkeys(set(self.names) - set(names), reason), **self.barred})


Call = tuple[str, tuple]


def parse_expression(text: str, where: str, scope: Scope | Collection[str]) -> Expression:
    """`where` opens every message."""
    return _Parser(text, where, scope if isinstance(scope, Scope) else Scope(scope)).whole(None)


def parse_call(text: str, where: str, signatures: Mapping[str, tuple[str, ...]], scope: Scope) -> Call:
    """A prior or a law, such as `gamma(1, 10)`: its family and its arguments."""
    return _Parser(text, where, scope).whole(signatures)


class _Parser:
    def __init__(self, text: str, where: str, scope: Scope) -> None:
        self.text, self.where, self.scope, self.names = text, where, scope, scope.names
        self.tokens: list[tuple[str, str]] = []
        parts = [part if index % 2 else part.translate(_TYPOGRAPHIC) for index, part in enumerate(_LABEL.split(text))]
        for match in _TOKEN.finditer("".join(parts).rstrip()):
            kind = ("number", "name", "symbol", "label", "stray")[(match.lastindex or 1) - 1]
            token = match.group().strip()
            if kind == "stray":
                hint = {"=": " Compare with ==.", "&": " For 'and', multiply two comparisons."}.get(token, "")
                raise self.error(f"The character {token!r} has no meaning in an expression.{hint}")
            self.tokens.append((kind, "^" if token == "**" else token))
        self.tokens.reverse()
        self.previous, self.has_branches = "", ("name", "ifelse") in self.tokens
        self.sizes: dict[int, tuple[Expression, int, int]] = {}  # by id: a node, its depth and its terms

    def error(self, problem: str) -> ModelError:
        shown = self.text.strip() if len(self.text) <= 80 else self.text[:77].strip() + "..."
        return ModelError(f"{self.where}, in '{shown}': {problem}")

    def peek(self) -> str:
        return self.tokens[-1][1] if self.tokens else ""

    def take(self) -> tuple[str, str]:
        kind, self.previous = self.tokens.pop() if self.tokens else ("end", "")
        return kind, self.previous

    def expect(self, symbol: str) -> None:
        kind, token = self.take()
        if token == symbol:
            return
        if kind == "end":
            raise self.error(f"A '{symbol}' is missing at the end.")
        hint = " Write a product with '*'." if kind != "symbol" or token == "(" else ""
        raise self.error(f"'{token}' is out of place.{hint}")

    def whole(self, signatures: Mapping[str, tuple[str, ...]] | None) -> Any:
        try:
            parsed = self.expression(1, 0) if signatures is None else self.distribution(signatures, 0)
        except RecursionError:
            raise self.error("The expression is nested more deeply than Python can follow.") from None
        self.expect("")
        return parsed

    def distribution(self, signatures: Mapping[str, tuple[str, ...]], depth: int) -> Call:
        kind, family = self.take()
        if kind != "name" or self.peek() != "(":
            forms = ", ".join(f"{name}({', '.join(signature)})" for name, signature in signatures.items())
            raise self.error(f"Write one of {forms}.")
        if family not in signatures:
            raise self.error(f"'{family}' is not a known distribution.{suggest(family, signatures)}")
        signature = signatures[family]
        form = self.error(f"The form is {family}({', '.join(signature)}).")
        if signature[-1] == NESTED:
            self.expect("(")
            first = self.expression(1, depth + 1)
            if self.take()[1] != ",":
                raise form
            inner = self.distribution({name: x for name, x in signatures.items() if name != family}, depth + 1)
            self.expect(")")
            return family, (first, inner)
        arguments = self.arguments(depth)
        if len(arguments) != len(signature) and signature[-1] != ANY_NUMBER:
            raise form
        return family, tuple(arguments)

    def check_depth(self, depth: int) -> None:
        if depth > current_limits().expression_depth:
            raise refusal("expression_depth", f"{self.where} nests at least {depth} operations or brackets.")

    def expression(self, weakest: int, depth: int) -> Expression:
        self.check_depth(depth)
        left, has_compared = self.operand(depth), False
        while _PRECEDENCE.get(self.peek(), 0) >= weakest:
            operator = self.take()[1]
            if has_compared:
                raise self.error("Comparisons cannot be chained. For a < x < b, write (a < x) * (x < b).")
            binding, has_compared = (
                _SIGN_PRECEDENCE if operator == "^" else _PRECEDENCE[operator] + 1,
                operator in COMPARISONS,
            )
            left = self.operation(operator, left, self.expression(binding, depth + 1))
        return left

    def operand(self, depth: int) -> Expression:
        if labelled := self.label_test():
            return labelled
        kind, token = self.take()
        if kind == "label":
            raise self.error(f"A label can only be compared with a covariate, as in (arm == {token}).")
        if kind == "number":
            return self.finite(float(token))
        if kind == "name":
            return self.call(token, depth) if self.peek() == "(" else self.name(token)
        if token in ("+", "-"):
            inner = self.expression(_SIGN_PRECEDENCE, depth + 1)
            return inner if token == "+" else self.operation("negate", inner)
        if token == "(":
            inner = self.expression(1, depth + 1)
            self.expect(")")
            return inner
        raise self.error(f"A number or a name is missing {f'before {token!r}' if token else 'at the end'}.")

    def label_test(self) -> Expression | None:
        """`covariate == 'label'`, either way round. Nothing may bind to one of its sides."""
        ahead = self.tokens[-3:]
        if len(ahead) < 3 or ahead[1][1] not in ("==", "!=") or {ahead[0][0], ahead[2][0]} != {"name", "label"}:
            return None
        (_, label), (_, name) = sorted(ahead[::2])
        if name not in self.scope.covariates or name not in self.names:
            raise self.error(f"'{name}' is compared with the label {label}, so it must be listed under covariates.")
        del self.tokens[-3:]
        if self.previous not in ("", "(", ",") or self.peek() not in ("", ")", ","):
            raise self.error(f"Put the comparison in brackets: ({name} {ahead[1][1]} {label}).")
        self.scope.labels.setdefault(name, set()).add(label[1:-1].strip())
        return self.operation(ahead[1][1], Name(name), Number(label_code(label[1:-1].strip())))

    def name(self, token: str) -> Expression:
        scope = self.scope
        if token in self.names:
            scope.numeric.add(token)
            return Name(token)
        for name in sorted(names_in(scope.derived[token])) if token in scope.derived else [token]:
            if name in scope.barred:
                through = f", which '{token}' uses," if name != token else ""
                raise self.error(f"'{name}'{through} cannot stand here: {scope.barred[name]}.")
        if token in scope.derived:
            return scope.derived[token]
        if token == "pi":
            return Number(math.pi)
        if token == TIME:
            raise self.error("time cannot stand here.")
        raise self.error(f"The name '{token}' is unknown here.{suggest(token, [*self.names, *scope.derived])}")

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
        if function == "previous":
            return self.value_before(depth)
        if function not in FUNCTIONS:
            hint = " Write a product with '*'." if function in self.names else suggest(function, FUNCTIONS)
            raise self.error(f"'{function}' is not a function.{hint}")
        first, *others = self.arguments(depth)
        if function in _ARITY:
            if 1 + len(others) != _ARITY[function]:
                wanted = "a test and two values" if function == "ifelse" else "one argument"
                raise self.error(f"{function} takes {wanted}.")
            return self.operation(function, first, *others)
        if not others:
            raise self.error(f"{function} takes two or more arguments.")
        for other in others:
            first = self.operation(function, first, other)
        return first

    def value_before(self, depth: int) -> Expression:
        if not self.scope.walkers:
            raise self.error("previous(...) can stand only in a prior under [parameters_by.COLUMN]. Move it there.")
        self.expect("(")
        if (name := self.take()[1]) not in self.scope.walkers:
            raise self.error(
                f"previous takes this entry or one above it in the same table ({', '.join(self.scope.walkers)}), and "
                f"not '{name}'. Correct the name, or move its entry."
            )
        if self.take()[1] != ",":
            raise self.error(f"The form is previous({name}, first), where first stands in at the first label.")
        first = self.expression(1, depth + 1)
        self.expect(")")
        return self.operation("ifelse", Name(IS_FIRST_LABEL), first, Name(previous_of(name)))

    def firings(self, function: str) -> Expression:
        if (reactions := self.scope.reactions) is None:
            raise self.error(f"{function}(...) can stand only under [observations].")
        self.expect("(")
        reaction = self.take()[1]
        if reaction not in reactions:
            raise self.error(f"'{reaction}' is not a reaction.{suggest(reaction, reactions)}")
        self.expect(")")
        return Name(f"{function}({reaction})")

    def operation(self, operator: str, *operands: Expression) -> Expression:
        node = Operation(operator, operands)
        if all(isinstance(operand, Number) for operand in operands):
            value = float(evaluate(node, {}))
            # The branch that ifelse does not take may be undefined.
            return Number(value) if self.has_branches else self.finite(value)
        depth, terms = self.size(node)
        self.check_depth(depth)
        if terms > _MOST_TERMS:
            raise self.error(f"With its derived names written out it has over {_MOST_TERMS:,} terms. Simplify it.")
        return node

    def size(self, node: Expression) -> tuple[int, int]:
        if not isinstance(node, Operation):
            return 0, 1
        if id(node) not in self.sizes:
            depths, terms = zip(*map(self.size, node.operands))
            self.sizes[id(node)] = node, 1 + max(depths), 1 + sum(terms)
        return self.sizes[id(node)][1:]

    def finite(self, value: float) -> Number:
        if not math.isfinite(value):
            raise self.error("Part of it is too large for a number, or undefined.")
        return Number(value)
