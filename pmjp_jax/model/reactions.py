"""Reactions, `reactants -> products @ rate`, and pulses, which have a law in place of the rate."""

import itertools
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

from ..errors import ModelError, suggest
from .expressions import TIME, Expression, Number, Values, evaluate_where, is_proportional, names_in
from .functions import UserFunction
from .laws import Law
from .parser import Scope, parse_call, parse_expression

_ARROW = re.compile(r"[-–—−]{1,2}>|→|⟶")
_REVERSIBLE = re.compile(r"<-+>|<=+>|⇌|↔|⇄")
_TERM = re.compile(r"(?:([0-9]{1,9})\s*\*?\s*)?([^\W\d]\w*)")
_EMPTY_SIDES = ("0", "∅", "Ø", "ø", "⌀", "")
_FORM = "Write it as 'reactants -> products @ rate', for example 'S + I -> 2 I @ beta * S * I'."
_RANDOM_PRODUCT = re.compile(r"(?:^|\+)\s*([^\W\d]\w*\s*\(.*\))\s*\*?\s*([^\W\d]\w*)", re.DOTALL)
_BURSTS = {"geometric": ("mean",), "poisson": ("mean",), "binomial": ("n", "p"), "negative_binomial": ("mean", "k")}
_PULSES = {"exact": ("n",), "binomial": ("n", "p"), "poisson": ("mean",)}


@dataclass(frozen=True)
class Reaction:
    """With a `size`, it also moves the counts by `unit` times a draw from that law."""

    name: str
    reactants: tuple[int, ...]  # per species; a pulse needs them for each of its firings
    change: tuple[int, ...]
    rate: Expression
    size: Law | None = None
    unit: tuple[int, ...] = ()
    is_pulse: bool = False

    @property
    def names(self) -> frozenset[str]:
        return names_in(self.rate) | (self.size.names if self.size else frozenset())

    def rate_where(self, values: Values, is_enabled: Any, xp: ModuleType) -> Any:
        """The rate where the move is enabled, and 0 elsewhere. NaN where it is negative or not finite."""
        rate = xp.where(is_enabled, evaluate_where(self.rate, values, is_enabled, xp), 0.0)
        return xp.where((rate >= 0) & (rate < xp.inf), rate, xp.nan)

    def is_linear_in(self, species: Collection[str]) -> bool:
        """Whether its rate is a constant or is proportional to one count, and its size depends on none."""
        used = names_in(self.rate) & set(species)
        is_first_order = len(used) <= 1 and all(is_proportional(self.rate, name) for name in used)
        has_plain_size = not (self.size and self.size.names & set(species))
        return is_first_order and sum(self.reactants) <= len(used) and has_plain_size

    @property
    def title(self) -> str:
        return f"{'pulse' if self.is_pulse else 'reaction'} '{self.name}'"


def no_reaction(species: int) -> Reaction:
    """It never fires, and spares the engines empty arrays in a model with no reactions."""
    return Reaction("", (0,) * species, (0,) * species, Number(0.0))


def parse_reaction(name: str, entry: Any, species: Sequence[str], scope: Scope | Collection[str]) -> Reaction:
    """`entry` is the reaction's text, or a pair of its text without a rate and the rate as a JAX function."""
    where, scope = f"Reaction '{name}'", scope if isinstance(scope, Scope) else Scope(scope)
    rate: Expression
    if isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[0], str) and callable(entry[1]):
        equation, rate = entry[0], function_in(scope, entry[1], f"The rate of reaction '{name}'")
    elif not isinstance(entry, str):
        raise ModelError(f"{where} must be text, or in Python a pair ('X -> 0', rate_function). {_FORM}")
    elif "@" not in entry or "@" in re.sub(r"'[^']*'|\"[^\"]*\"", "", entry.partition("@")[2]):
        raise ModelError(f"{where} needs one '@' before its rate. {_FORM}")
    else:
        equation, _, rate_text = entry.partition("@")
        rate = parse_expression(rate_text, where, scope)
    left, right = _sides(equation, where)
    if not (random := _RANDOM_PRODUCT.search(right)):
        return _reaction(name, left, right, rate, where, species)
    if _closes_early(random[1]):
        raise ModelError(f"{where} has two random products. Give it one, and pass the other on by a second reaction.")
    family, arguments = parse_call(random[1], where, _BURSTS, scope)
    size = Law("negative_binomial", (*arguments, Number(1.0))) if family == "geometric" else Law(family, arguments)
    others = (right[: random.start()] + right[random.end() :]).strip().removeprefix("+")
    return replace(
        _reaction(name, left, others, rate, where, species), size=size, unit=_parse_side(random[2], where, species)
    )


def parse_pulse(name: str, entry: Any, species: Sequence[str], scope: Scope) -> Reaction:
    where = f"Pulse '{name}'"
    if not isinstance(entry, str) or "@" not in entry:
        raise ModelError(f"{where} must be a reaction and how often it fires, such as 'N -> 0 @ binomial(N, 0.5)'.")
    equation, _, law = entry.partition("@")
    once = _reaction(name, *_sides(equation, where), Number(1.0), where, species)
    if not any(once.change):
        raise ModelError(f"{where} changes no count. Give it different reactants and products, or remove it.")
    size = Law(*parse_call(law, where, _PULSES, scope))
    return replace(once, change=(0,) * len(species), size=size, unit=once.change, is_pulse=True)


def function_in(scope: Scope, function: Callable[..., Any], where: str, first: Sequence[str] = ()) -> UserFunction:
    """A rate gets no time, since nothing could bound it between two moments."""
    derived = {name: x for name, x in scope.derived.items() if first or TIME not in names_in(x)}
    names = [*first, *(name for name in scope.names if name != TIME)]
    return UserFunction(function, names, where, derived, gets_time=bool(first))


def _closes_early(call: str) -> bool:
    depths = itertools.accumulate({"(": 1, ")": -1}[bracket] for bracket in re.findall(r"[()]", call))
    return 0 in list(depths)[:-1]


def _sides(equation: str, where: str) -> tuple[str, str]:
    if _REVERSIBLE.search(equation):
        raise ModelError(f"{where} has a two-way arrow. Write each direction as a reaction with its own rate.")
    sides = _ARROW.split(equation)
    if len(sides) != 2:
        raise ModelError(f"{where} needs one arrow '->'. {_FORM}")
    return sides[0].strip(), sides[1].strip()


def _reaction(name: str, left: str, right: str, rate: Expression, where: str, species: Sequence[str]) -> Reaction:
    reactants, products = (_parse_side(side.strip(), where, species) for side in (left, right))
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
