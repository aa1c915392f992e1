"""Reactions: `reactants -> products @ rate`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import ModelError, suggest
from .expressions import Expression
from .functions import UserFunction
from .parser import parse_expression

_ARROW = re.compile(r"[-–—−]{1,2}>|→|⟶")
_REVERSIBLE = re.compile(r"<-+>|<=+>|⇌|↔|⇄")
_TERM = re.compile(r"(?:([0-9]{1,9})\s*\*?\s*)?([^\W\d]\w*)")
_EMPTY_SIDES = ("0", "∅", "Ø", "ø", "⌀", "")
_FORM = "Write it as 'reactants -> products @ rate', for example 'S + I -> 2 I @ beta * S * I'."


@dataclass(frozen=True)
class Reaction:
    name: str
    reactants: tuple[int, ...]  # per species
    change: tuple[int, ...]
    rate: Expression


def parse_reaction(name: str, entry: Any, species: Sequence[str], names: Sequence[str]) -> Reaction:
    """`entry` is the reaction's text, or a pair of its text without a rate and the rate as a JAX function."""
    where = f"Reaction '{name}'"
    rate: Expression
    if isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[0], str) and callable(entry[1]):
        equation, rate = entry[0], UserFunction(entry[1], names, f"The rate of reaction '{name}'")
    elif not isinstance(entry, str):
        raise ModelError(f"{where} must be text, or in Python a pair ('X -> 0', rate_function). {_FORM}")
    elif entry.count("@") != 1:
        raise ModelError(f"{where} needs one '@' before its rate. {_FORM}")
    else:
        equation, rate_text = entry.split("@")
        rate = parse_expression(rate_text, where, names)
    if _REVERSIBLE.search(equation):
        raise ModelError(f"{where} has a two-way arrow. Write each direction as a reaction with its own rate.")
    sides = _ARROW.split(equation)
    if len(sides) != 2:
        raise ModelError(f"{where} needs one arrow '->'. {_FORM}")
    reactants, products = (_parse_side(side.strip(), where, species) for side in sides)
    return Reaction(name, reactants, tuple(made - used for used, made in zip(reactants, products)), rate)


def _parse_side(side: str, where: str, species: Sequence[str]) -> tuple[int, ...]:
    counts = dict.fromkeys(species, 0)
    if side in counts or side not in _EMPTY_SIDES:
        for term in map(str.strip, side.split("+")):
            match = _TERM.fullmatch(term)
            if match is None:
                raise ModelError(f"{where}: '{term[:40]}' is not a species with a whole number before it. {_FORM}")
            if match[2] not in counts:
                raise ModelError(f"{where}: '{match[2]}' is not under [species].{suggest(match[2], species)}")
            counts[match[2]] += int(match[1] or 1)
    return tuple(counts.values())
