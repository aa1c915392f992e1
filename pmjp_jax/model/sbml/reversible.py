"""Splitting a net rate into its two directions: `kf*A - kr*B` is 0 at equilibrium, yet the process still jumps."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..expressions import Expression, Name, Number, Operation, evaluate, names_in
from .formulas import combine

_TRIAL_COUNTS = (0, 0, 1, 2, 3, 10, 100, 1e4, 1e7)  # beyond those that the reaction takes
_TRIALS = 2000


class Directions(NamedTuple):
    forward: list[Expression]  # the terms of each rate
    backward: list[Expression]


class Splitter:
    """For one reaction. `sizes` are those of the compartments."""

    def __init__(
        self,
        reactants: Mapping[str, int],
        products: Mapping[str, int],
        constants: Mapping[str, float],
        sizes: Mapping[str, float],
    ) -> None:
        self.reactants, self.products, self.constants, self.sizes = reactants, products, constants, sizes
        self.orders = {name: max(reactants.get(name, 0), products.get(name, 0)) for name in [*reactants, *products]}

    def split(self, law: Expression, is_marked: bool) -> tuple[Directions | None, bool]:
        """None if the law may be negative but is not a forward rate less a backward one; and whether it is a judgement.

        A factor such as `N - I` is taken for the room that is left, unless a reaction that `is_marked` as reversible
        would then have no backward rate.
        """
        if not _keeps_its_sign(law, self.orders) and self._is_never_negative(law, self.reactants):
            return Directions([law], []), False
        cautious, full = (self._valid(self._split(law, keeps_room)) for keeps_room in (True, False))
        if cautious is None or full is None or cautious == full:
            added, subtracted = _terms(law)
            outermost = self._valid(Directions(added, subtracted)) if added and subtracted else None
            return cautious or full or outermost, is_marked and cautious is not None and not (full or cautious.backward)
        return full if is_marked and not cautious.backward else cautious, True

    def _valid(self, directions: Directions | None) -> Directions | None:
        """Any law is a difference in many ways. The true backward rate stops when a product runs out, and neither
        rate may be undefined where the other side has run out."""
        if directions is None or not directions.backward:
            return directions
        for terms, used, made in zip(directions, (self.reactants, self.products), (self.products, self.reactants)):
            for name in self.orders if terms else ():
                emptied = self._without(name, terms)
                if name not in used and not np.isfinite(emptied):
                    return None
                is_consumed = used.get(name, 0) > made.get(name, 0)
                if terms is directions.backward and is_consumed and emptied != 0 and np.isfinite(emptied):
                    return None
        return directions

    def _without(self, species: str, terms: list[Expression]) -> float:
        total = combine("+", terms)
        return float(
            evaluate(total, {name: self.constants.get(name, 7.3) for name in names_in(total)} | {species: 0.0})
        )

    def _is_never_negative(self, expression: Expression, least: Mapping[str, int]) -> bool:
        """By trial, over counts from `least` and all positive parameters: a true net rate is negative in many."""
        rng, values = np.random.default_rng(0), {}
        for name in sorted(names_in(expression)):
            counts, others = least.get(name, 0) + rng.choice(_TRIAL_COUNTS, _TRIALS), 10 ** rng.uniform(-4, 4, _TRIALS)
            values[name] = counts if name in self.orders else self.sizes.get(name, others)
        return bool(names_in(expression) & self.orders.keys()) and not (evaluate(expression, values) < 0).any()

    def _is_room(self, factor: Expression, cofactor: Expression) -> bool:
        """Whether it has the form of `N - I` or `1 - X / K`."""
        added, subtracted = _terms(factor)
        if not (added and subtracted) or any(names_in(term) & self.orders.keys() for term in added):
            return False
        if not all(np.isfinite(self._without(name, subtracted)) for name in self.orders):
            return False
        if all(isinstance(term, Number) for term in added):
            return True
        counted = [names_in(term) - self.sizes.keys() for term in subtracted if names_in(term) & self.orders.keys()]
        return bool(counted and (names_in(cofactor) & self.orders.keys() or any(len(names) == 1 for names in counted)))

    def _split(self, expression: Expression, keeps_room: bool) -> Directions | None:
        if _keeps_its_sign(expression, self.orders) or self._is_never_negative(expression, self.orders):
            return Directions([expression], [])
        added, subtracted = _terms(expression)
        if len(added) > 1 or subtracted:
            total = Directions([], [])
            for terms, sides in ((added, total), (subtracted, total[::-1])):
                for term in terms:
                    part = self._split(term, keeps_room)
                    if part is None and not (added and subtracted):
                        return None
                    for side, own in zip(sides, part or ([term], [])):
                        side += own
            return total
        if not (isinstance(expression, Operation) and expression.operator in ("*", "/")):
            return None
        operator, operands = expression.operator, expression.operands
        parts = [
            Directions([x], []) if keeps_room and self._is_room(x, other) else self._split(x, keeps_room)
            for x, other in (operands, operands[::-1])
        ]
        is_signed = [part is None or bool(part.backward) for part in parts]
        position = is_signed[1]
        if all(is_signed) or (position and operator == "/") or (inner := parts[position]) is None:
            return None
        scaled = Directions([], [])
        for terms, side in zip(inner, scaled):
            if terms:
                pair = (operands[0], combine("+", terms)) if position else (combine("+", terms), operands[1])
                side.append(Operation(operator, pair))
        return scaled


def _terms(expression: Expression) -> tuple[list[Expression], list[Expression]]:
    """The added and the subtracted terms of a sum."""
    match expression:
        case Operation("+" | "-" as operator, (left, right)):
            first, second = _terms(left), _terms(right)[:: 1 if operator == "+" else -1]
            return first[0] + second[0], first[1] + second[1]
        case Operation("negate", (operand,)):
            return _terms(operand)[::-1]
        case Number(value) if value < 0:
            return [], [Number(-value)]
    return [expression], []


def _keeps_its_sign(expression: Expression, orders: Mapping[str, int]) -> bool:
    """Whether it is never negative where the reaction can fire, given that parameters are not."""
    match expression:
        case Number(value):
            return value >= 0
        case Operation("-", (Name(name), Number(value))):
            return 0 <= value < orders.get(name, 0)  # the X - 1 of a dimerisation
        case Operation("exp" | "abs" | "sqrt" | "<" | "<=" | ">" | ">=" | "==" | "!=", _):
            return True
        case Operation("ifelse", (_, *branches)):
            return all(_keeps_its_sign(branch, orders) for branch in branches)
        case Operation("+", (Number(value), Operation("sin" | "cos" | "tanh", _))) if value >= 1:
            return True
        case Operation("^", (base, exponent)):
            return (isinstance(exponent, Number) and exponent.value % 2 == 0) or _keeps_its_sign(base, orders)
        case Operation("max", operands):
            return any(_keeps_its_sign(operand, orders) for operand in operands)
        case Operation(operator, operands):
            return operator in ("+", "*", "/", "min", "floor", "ceil", "tanh") and all(
                _keeps_its_sign(part, orders) for part in operands
            )
    return True
