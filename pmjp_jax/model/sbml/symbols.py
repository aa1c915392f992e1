"""What each identifier of an SBML model means, as an expression of counts and parameters."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from ...errors import ModelError
from ..entries import RESERVED
from ..expressions import TIME, Expression, Name, Number, Operation, replaced
from .formulas import Translator


class Symbols:
    """`species` and `parameters` hold the entries of a TOML file, which take the place of the document's values."""

    def __init__(self, model: Any, species: Mapping[str, Any], parameters: Mapping[str, Any]) -> None:
        self.given_species, self.given_parameters = species, parameters
        self.species = {element.getId(): element for element in model.getListOfSpecies()}
        self.compartments = {element.getId(): element for element in model.getListOfCompartments()}
        self.parameters = {element.getId(): element for element in model.getListOfParameters()}
        self.reactions = {element.getId(): element for element in model.getListOfReactions()}
        self.functions = {element.getId(): element for element in model.getListOfFunctionDefinitions()}
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules()}
        self.initial = {entry.getSymbol(): entry.getMath() for entry in model.getListOfInitialAssignments()}
        sides = [side for x in self.reactions.values() for side in (x.getListOfReactants(), x.getListOfProducts())]
        self.references = {entry.getId(): entry for side in sides for entry in side if entry.getId()}
        converted = [element for element in [model, *self.species.values()] if element.isSetConversionFactor()]
        self.conversion_factors = [element.getConversionFactor() for element in converted]
        identifiers = [*self.species, *self.compartments, *self.parameters]
        self._taken = {*identifiers, *RESERVED}
        self.names = {key: self._fresh(key) if key in RESERVED else key for key in identifiers}
        self.local_names: dict[str, dict[str, str]] = {}
        self.values = {self.names[key]: _value(element) for key, element in self.parameters.items()}
        self.values |= {self.names[key]: _size(element) for key, element in self.compartments.items()}
        for key in self.rules.keys() | self.initial.keys():
            self.values.pop(self.names.get(key, key), None)
        for key, reaction in self.reactions.items():
            law = reaction.getKineticLaw()
            self.local_names[key] = {}
            for local in [law.getParameter(index) for index in range(law.getNumParameters())] if law else ():
                name = self.local_names[key][local.getId()] = self._fresh(f"{key}_{local.getId()}")
                self.values[name] = _value(local)

    def _fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def rate(self, reaction: str) -> Expression:
        return self._expand(f"The kinetic law of reaction '{reaction}'", lambda t: self._rate(t, reaction, False))

    def ruled_value(self, key: str) -> Expression:
        """What an assignment rule gives: for a species, its amount."""
        meaning = self._amount if key in self.species else self._meaning
        return self._expand(f"The rule for '{key}'", lambda t: meaning(t, key, False))

    def initial_amount(self, key: str) -> Expression:
        return self._expand(f"The initial amount of '{key}'", lambda t: self._amount(t, key, True))

    def stoichiometry(self, reference: Any) -> Expression:
        return self._expand(
            f"The stoichiometry of '{reference.getSpecies()}'", lambda t: self._coefficient(t, reference)
        )

    def _coefficient(self, translator: Translator, reference: Any) -> Expression:
        if reference.isSetStoichiometryMath():
            return self._formula(translator, reference.getStoichiometryMath().getMath(), False)
        if (key := reference.getId()) in self.rules or key in self.initial:
            return self._formula(translator, (self.initial | self.rules)[key], key not in self.rules)
        return Number(reference.getStoichiometry() / (reference.getDenominator() or 1))

    def _expand(self, where: str, build: Callable[[Translator], Expression]) -> Expression:
        try:
            return build(Translator(self.functions, where))
        except RecursionError:
            raise ModelError(f"{where} has rules or functions that refer to themselves, or nest too deeply.") from None

    def _formula(self, translator: Translator, node: Any, at_start: bool) -> Expression:
        formula = translator.translate(node, lambda key: self._meaning(translator, key, at_start))
        return replaced(formula, {Name(TIME): Number(0.0)}) if at_start else formula

    def _rate(self, translator: Translator, reaction: str, at_start: bool) -> Expression:
        law, local = self.reactions[reaction].getKineticLaw(), self.local_names[reaction]
        if law is None:
            raise translator.error("is missing. Add one, or give the reaction under [reactions] in a TOML file.")
        return translator.translate(
            law.getMath(), lambda key: Name(local[key]) if key in local else self._meaning(translator, key, at_start)
        )

    def _meaning(self, translator: Translator, key: str, at_start: bool) -> Expression:
        if key in self.rules:
            return self._formula(translator, self.rules[key], at_start)
        if key in self.reactions:
            return self._rate(translator, key, at_start)
        if key in self.species:
            amount = self._amount(translator, key, at_start)
            if not self._is_concentration(key):
                return amount
            return Operation("/", (amount, self._meaning(translator, self.species[key].getCompartment(), at_start)))
        if key in self.references and key not in self.names:
            return self._coefficient(translator, self.references[key])
        if key not in self.names:
            raise translator.error(f"uses '{key}', which is not a species, parameter or compartment.")
        if key in self.initial and self.names[key] not in self.given_parameters:
            return self._formula(translator, self.initial[key], True)
        return Name(self.names[key])

    def _is_concentration(self, key: str) -> bool:
        compartment = self.compartments.get(self.species[key].getCompartment())
        is_point = compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
        return not (self.species[key].getHasOnlySubstanceUnits() or is_point)

    def _amount(self, translator: Translator, key: str, at_start: bool) -> Expression:
        species, name = self.species[key], self.names[key]
        is_concentration = self._is_concentration(key)
        if key in self.rules:
            value = self._formula(translator, self.rules[key], at_start)
        elif not at_start or name in self.given_parameters:
            return Name(name)
        elif name in self.given_species:
            if not isinstance(self.given_species[name], int | float):
                raise translator.error(f"depends on the initial count of '{name}', which must then be a number.")
            return translator.number(self.given_species[name])
        elif key in self.initial:
            value = self._formula(translator, self.initial[key], True)
        elif species.isSetInitialAmount():
            return translator.number(species.getInitialAmount())
        elif species.isSetInitialConcentration():
            value, is_concentration = translator.number(species.getInitialConcentration()), True
        else:
            raise ModelError(f"'{key}' has no initial amount. Give it one, here or under [species] in a TOML file.")
        if not is_concentration or value == Number(0.0):
            return value
        return Operation("*", (value, self._meaning(translator, species.getCompartment(), at_start)))


def _value(parameter: Any) -> float:
    return float(parameter.getValue()) if parameter.isSetValue() else math.nan


def _size(compartment: Any) -> float:
    return float(compartment.getSize()) if compartment.isSetSize() or compartment.getLevel() == 1 else math.nan
