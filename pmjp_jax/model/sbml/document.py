"""Reading an SBML document, and refusing by name what a jump process cannot represent."""

import re
from typing import Any
from xml.parsers import expat

import libsbml

from ...errors import ModelError, warn
from ...limits import current_limits, refusal

_ELEMENTS_AROUND_MATH = 10


def read_document(content: str) -> Any:
    """The libsbml document. Its model lives only as long as it does."""
    # The text is decoded already, whatever its declaration says. Blank lines keep libsbml's line numbers true.
    content = re.sub(r"\A\s*<\?xml[^>]*\?>", lambda match: "\n" * match[0].count("\n"), content)
    _check_xml(content)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{content}')
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        if error.isError() or error.isFatal():
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())[:200]
            raise ModelError(f"Line {error.getLine()} is not valid SBML: {error.getShortMessage()}. {detail}")
    if document.getModel() is None:
        raise ModelError("The SBML document holds no model.")
    _check_features(document.getModel())
    _warn_of_moles(document.getModel())
    return document


def _check_xml(content: str) -> None:
    """libsbml recurses over the elements, so their depth is checked before it sees them."""
    depth = 0

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > current_limits().expression_depth + _ELEMENTS_AROUND_MATH:
            raise refusal("expression_depth", f"Line {parser.CurrentLineNumber} nests at least {depth} elements.")
        if depth > 1:
            return
        if name.rpartition(":")[2] != "sbml":
            raise ModelError(f"This is XML, but not SBML: it opens with <{name[:40]}>.")
        for attribute, value in attributes.items():
            if attribute.endswith(":required") and value in ("true", "1"):
                raise ModelError(
                    f"The model needs the SBML package '{attribute.partition(':')[0]}', which is not supported. "
                    "Export it as flat, core SBML."
                )

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse_entity(*_: Any) -> None:
        raise ModelError("The file declares XML entities, which SBML does not use. Remove its DOCTYPE.")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = enter, leave, refuse_entity
    try:
        parser.Parse(content, True)
    except expat.ExpatError as error:
        raise ModelError(f"This is not an SBML file, or a damaged one: its XML has an error ({error}).") from None


def _check_features(model: Any) -> None:
    for number, event in enumerate(model.getListOfEvents(), 1):
        raise ModelError(
            f"The event '{event.getId() or event.getName() or number}' cannot be represented: counts change only by "
            "reactions. Remove it. A rate that changes at a known time can use a covariate."
        )
    for rule in model.getListOfRules():
        if rule.isRate():
            raise ModelError(
                f"The rate rule for '{rule.getVariable()}' cannot be represented: it is a differential equation. "
                "Write the change as reactions."
            )
        if rule.isAlgebraic():
            raise ModelError(
                f"The algebraic rule on line {rule.getLine()} cannot be represented. Write it as an assignment rule."
            )
    for element in [model, *model.getListOfSpecies()]:
        if element.isSetConversionFactor():
            raise ModelError(
                f"The conversion factor '{element.getConversionFactor()}' cannot be represented. "
                "Put it into the stoichiometries."
            )
    groups = (
        model.getListOfCompartments(),
        model.getListOfSpecies(),
        model.getListOfParameters(),
        model.getListOfReactions(),
        model.getListOfFunctionDefinitions(),
    )
    seen = set()
    for element in (element for group in groups for element in group):
        if element.getId() in seen:
            raise ModelError(f"Line {element.getLine()} is not valid SBML: the id '{element.getId()}' is used twice.")
        seen.add(element.getId())


def _warn_of_moles(model: Any) -> None:
    for species in model.getListOfSpecies():
        name = species.getSubstanceUnits() or model.getSubstanceUnits() or "substance"
        definition = model.getUnitDefinition(name)
        if name == "mole" or (definition is not None and any(unit.isMole() for unit in definition.getListOfUnits())):
            warn(
                f"The SBML model measures '{species.getId()}' in moles or a fraction of them. Units are not "
                "converted: an amount of 1 is read as one individual, and a kinetic law as firings per unit of time."
            )
            return
