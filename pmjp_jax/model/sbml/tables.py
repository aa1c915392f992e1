"""The tables of a model, from an SBML document and the entries that a TOML file adds to it."""

import contextlib
import math
import re
from typing import Any

from ...errors import ModelError, suggest, warn
from ..entries import parse_parameter
from ..expressions import Expression, evaluate, names_in
from ..imported import Imported
from ..model import TABLES
from ..parser import Scope
from .document import read_document
from .formulas import combine, to_text
from .reversible import Splitter
from .symbols import Symbols

# A name that is neither a function's, nor the exponent of a number, nor a reaction's inside count(...).
_NAME = re.compile(r"(?:count(?:_since_report)?|timed)\s*\([^()]*\)|(?<![\w.])([^\W\d]\w*)\b(?!\s*\()")


def import_sbml(content: str, additions: dict[str, Any] | None) -> tuple[dict[str, Any], Imported]:
    """The arguments of `Model`. `additions` are the tables of the TOML file that names the document, if any."""
    document, marked = read_document(content)
    given = {name: dict((additions or {}).get(name, {})) for name in TABLES}
    by_column = [table for table in given.pop("parameters_by").values() if isinstance(table, dict)]
    given["labelled"] = {name: entry for table in by_column for name, entry in table.items()}
    symbols = Symbols(document.getModel(), given["species"], given["parameters"])
    try:
        network = _Network(symbols, given, marked)
        tables = network.tables(report_rules=additions is None)
        del tables["labelled"]
    except RecursionError:
        raise ModelError("A formula is nested more deeply than Python can follow.") from None
    return (additions or {}) | tables, Imported(network.has_amounts, network.formulas, network.built_in)


class _Network:
    def __init__(self, symbols: Symbols, given: dict[str, dict[str, Any]], marked: set[str]) -> None:
        self.symbols, self.given, self.marked_reversible = symbols, given, marked
        self.ruled = {symbols.names[key]: key for key in symbols.rules if key in symbols.names}
        self.constants = {name: value for name, value in symbols.values.items() if math.isfinite(value)}
        self.has_amounts = False
        self.formulas: dict[str, tuple[str, frozenset[str]]] = {}
        self.built_in: dict[str, str] = {}
        earlier: dict[str, Any] = {}
        for name in [*given["parameters"], *given["series_parameters"], *given["labelled"], *given["derived"]]:
            self.constants.pop(name, None)
        for name, entry in given["parameters"].items():
            known = self.constants | earlier
            with contextlib.suppress(ModelError):  # the model names the fault, once it knows all its names
                earlier[name] = parse_parameter(name, entry, Scope(known), known)
        self.constants |= {name: value for name, value in earlier.items() if isinstance(value, float)}

    def tables(self, report_rules: bool) -> dict[str, Any]:
        symbols, given = self.symbols, self.given
        self._check_given_names()
        self._check_conversion_factors()
        parameters: dict[str, Any] = {name: value for name, value in symbols.values.items() if math.isfinite(value)}
        species: dict[str, Any] = {}
        observations: dict[str, Any] = {}
        for key in symbols.species:
            name = symbols.names[key]
            if name in given["species"]:
                species[name] = given["species"][name]
            elif key in symbols.rules:
                if report_rules:
                    observations[name] = f"exact({to_text(symbols.ruled_value(key))})"
            elif not (name in given["parameters"] and self._is_held(key)):
                amount = self._initial_amount(key)
                (species if isinstance(amount, int) else parameters)[name] = amount
        reactions: dict[str, Any] = {}
        for key in symbols.reactions:
            if key not in given["reactions"]:
                reactions |= self._reactions(key)
        tables = {"species": species, "parameters": parameters, "reactions": reactions, "observations": observations}
        for table, entries in given.items():
            tables.setdefault(table, {}).update({name: self._with_rules(entry) for name, entry in entries.items()})
        redefined = {*given["series_parameters"], *given["labelled"], *given["derived"]}
        tables["parameters"] = {
            name: entry for name, entry in parameters.items() if name not in redefined - given["parameters"].keys()
        }
        for name in sorted(_names_used(tables) & symbols.values.keys() - parameters.keys() - redefined):
            raise ModelError(f"'{name}' has no value. Give it one, here or under [parameters] in a TOML file.")
        return tables

    def _check_given_names(self) -> None:
        """A misspelt name would add an idle entry, and leave the intended one at the document's value."""
        used = _names_used(self.given)
        species = [self.symbols.names[key] for key in self.symbols.species]
        held = [self.symbols.names[key] for key in self.symbols.species if self._is_held(key)]
        others = [name for name in self.symbols.names.values() if name not in species]
        for table, known in (("species", species), ("parameters", [*self.symbols.values, *others, *held])):
            for name in self.given[table]:
                if name in self.ruled:
                    raise ModelError(f"'{name}' is set by an assignment rule, so it cannot stand under [{table}].")
                if name not in known and name not in used:
                    local = [names[name] for names in self.symbols.local_names.values() if name in names]
                    hint = f" The local parameter is called '{local[0]}'." if local else suggest(name, known)
                    raise ModelError(f"'{name}' under [{table}] is not in the SBML model, and nothing uses it.{hint}")

    def _sources(self, expression: Expression) -> frozenset[str]:
        """Its names, and those in the formulas that the TOML file gives for them."""
        names = set(names_in(expression))
        for name, entry in reversed(self.given["parameters"].items()):
            names |= _names_used({"": {name: entry}}) if name in names else set()
        return frozenset(names)

    def _constant(self, expression: Expression, what: str) -> float | None:
        if names_in(expression) - self.constants.keys():
            return None
        self.built_in |= dict.fromkeys(self._sources(expression), what)
        return float(evaluate(expression, self.constants))

    def _check_conversion_factors(self) -> None:
        for key in self.symbols.conversion_factors:
            if self._constant(self.symbols.ruled_value(key), "a conversion factor") != 1:
                raise ModelError(
                    f"The conversion factor '{key}' cannot be represented. Put it into the stoichiometries."
                )

    def _is_held(self, key: str) -> bool:
        """Whether reactions leave the species unchanged."""
        species = self.symbols.species[key]
        return bool(species.getBoundaryCondition() or species.getConstant() or key in self.symbols.rules)

    def _initial_amount(self, key: str) -> int | float:
        """A count, or a float for a held species whose amount is not whole and so becomes a parameter."""
        expression = self.symbols.initial_amount(key)
        for name in sorted(names_in(expression) - self.constants.keys()):
            raise ModelError(
                f"The initial amount of '{key}' depends on '{name}', which has no fixed value. "
                "Give it one, or give the count under [species] in a TOML file."
            )
        amount = float(evaluate(expression, self.constants))
        if 0 <= amount < 2**53 and math.isclose(amount, round(amount), rel_tol=1e-9):
            self.has_amounts = True
            self.formulas[self.symbols.names[key]] = to_text(expression), self._sources(expression)
            return round(amount)
        if self._is_held(key) and math.isfinite(amount):
            self.built_in |= dict.fromkeys(self._sources(expression), f"the amount of '{key}'")
            return amount
        raise ModelError(
            f"The initial amount of '{key}' is {amount:.10g}, but a count is a whole number, 0 or more. "
            "Convert the model to numbers of individuals, or give the count under [species] in a TOML file."
        )

    def _side(self, reaction: str, references: Any) -> dict[str, int]:
        side: dict[str, int] = {}
        for reference in references:
            key, where = reference.getSpecies(), f"Reaction '{reaction}'"
            if key not in self.symbols.species:
                raise ModelError(f"{where} uses '{key}', which is not a species.")
            if self._is_held(key):
                continue
            count = self._constant(self.symbols.stoichiometry(reference), f"a stoichiometry of '{reaction}'")
            if count is None:
                raise ModelError(f"{where} has a formula for the stoichiometry of '{key}'. Give a whole number.")
            if not (count >= 0 and count.is_integer()):
                shown = "not set" if math.isnan(count) else f"{count:g}"
                raise ModelError(f"{where}: the stoichiometry of '{key}' is {shown}. Give a whole number, 0 or more.")
            if count:
                side[self.symbols.names[key]] = side.get(self.symbols.names[key], 0) + int(count)
        return side

    def _reactions(self, key: str) -> dict[str, str]:
        reaction = self.symbols.reactions[key]
        if reaction.isSetFast() and reaction.getFast():
            raise ModelError(f"Reaction '{key}' is marked fast, which cannot be represented. Give it a finite rate.")
        reactants = self._side(key, reaction.getListOfReactants())
        products = self._side(key, reaction.getListOfProducts())
        law = self.symbols.rate(key)
        if not reaction.getReversible():
            return {key: _reaction_text(reactants, products, law)}
        compartments = map(self.symbols.names.__getitem__, self.symbols.compartments)
        sizes = {name: self.constants[name] for name in compartments if name in self.constants}
        splitter = Splitter(reactants, products, self.constants, sizes)
        directions, is_a_judgement = splitter.split(law, key in self.marked_reversible)
        if directions and is_a_judgement:
            forward, backward = (to_text(combine("+", terms))[:80] if terms else "0" for terms in directions)
            warn(
                f"The law of the reversible reaction '{key}' holds a difference that could be a net rate, or the room "
                f"that is left, as N - I is. It is read as running forward at {forward} and backward at {backward}. "
                'To settle it, mark the reaction reversible="false", or write it as two reactions.'
            )
        if directions is None:
            raise ModelError(
                f"Reaction '{key}' is reversible, but its law {to_text(law)[:80]} cannot be split into a forward "
                'less a backward rate. Write it as two reactions, or mark it reversible="false" if it runs one way.'
            )
        if not directions.backward:
            return {key: _reaction_text(reactants, products, law)}
        texts = {}
        for suffix, terms, sides in (
            ("forward", directions.forward, (reactants, products)),
            ("backward", directions.backward, (products, reactants)),
        ):
            name = f"{key}_{suffix}"
            while name in self.symbols.reactions:
                name += "_"
            if terms:
                texts[name] = _reaction_text(*sides, combine("+", terms))
        return texts

    def _with_rules(self, entry: Any) -> Any:
        """A TOML entry, with the formula in place of each name that a rule or an initial assignment defines."""
        assigned = {key for key in self.symbols.initial if key in self.symbols.names} - self.symbols.species.keys()
        defined = self.ruled | {key: key for key in assigned - self.given["parameters"].keys()}

        def expand(match: re.Match[str]) -> str:
            return f"({to_text(self.symbols.ruled_value(defined[match[1]]))})" if match[1] in defined else match[0]

        return _NAME.sub(expand, entry) if isinstance(entry, str) and re.search(r"[@(]", entry) else entry


def _reaction_text(reactants: dict[str, int], products: dict[str, int], rate: Expression) -> str:
    left, right = (
        " + ".join(name if count == 1 else f"{count} {name}" for name, count in side.items()) or "0"
        for side in (reactants, products)
    )
    return f"{left} -> {right} @ {to_text(rate)}"


def _names_used(tables: dict[str, dict[str, Any]]) -> set[str]:
    texts = [entry for table in tables.values() for entry in table.values() if isinstance(entry, str)]
    return {name for text in texts for name in _NAME.findall(re.sub(r"(?<![\w.])[0-9]+(?=[^\W\deE])", " ", text))}
