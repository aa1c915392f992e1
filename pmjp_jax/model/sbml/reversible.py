"""Splitting a net rate into its two directions: `kf*A - kr*B` is 0 at equilibrium, yet the process still jumps."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..expressions import Expression, Name, Number, Operation, evaluate, names_in
from .formulas import combine


class Directions(NamedTuple):
    forward: list[Expression]  # the terms of each rate
    backward: list[Expression]


def split_law(
    law: Expression, reactants: Mapping[str, int], products: Mapping[str, int], constants: Mapping[str, float]
) -> Directions | None:
    """None if the law may be negative but is not a forward rate less a backward one."""
    orders = {name: max(reactants.get(name, 0), products.get(name, 0)) for name in [*reactants, *products]}
    directions = _split(law, orders)
    if directions is None or not directions.backward:
        return directions
    # Any law is a difference in many ways. The true backward rate stops when a product runs out, and neither
    # rate may be undefined where the other side has run out.
    typical = {name: constants.get(name, 7.3) for name in names_in(law)}
    for terms, used, made in ((directions.forward, reactants, products), (directions.backward, products, reactants)):
        for name in orders if terms else ():
            emptied = evaluate(combine("+", terms), typical | {name: 0.0})
            if name not in used and not np.isfinite(emptied):
                return None
            is_consumed = used.get(name, 0) > made.get(name, 0)
            if terms is directions.backward and is_consumed and emptied != 0 and np.isfinite(emptied):
                return None
    return directions


def _split(expression: Expression, orders: Mapping[str, int]) -> Directions | None:
    if _keeps_its_sign(expression, orders):
        return Directions([expression], [])
    added, subtracted = _terms(expression)
    if added and subtracted:
        return Directions(added, subtracted)
    if len(added) > 1 or subtracted:
        parts = [_split(term, orders) for term in added or subtracted]
        if None in parts:
            return None
        forward, backward = ([term for part in parts if part for term in part[side]] for side in (0, 1))
        return Directions(forward, backward) if added else Directions(backward, forward)
    match expression:
        case Operation("*" | "/" as operator, (left, right)) if _keeps_its_sign(right, orders):
            inner, factor, position = _split(left, orders), right, 1
        case Operation("*" as operator, (left, right)) if _keeps_its_sign(left, orders):
            inner, factor, position = _split(right, orders), left, 0
        case _:
            return None
    if inner is None:
        return None
    scaled = Directions([], [])
    for terms, side in zip(inner, scaled):
        if terms:
            total = combine("+", terms)
            side.append(Operation(operator, (total, factor) if position else (factor, total)))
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
