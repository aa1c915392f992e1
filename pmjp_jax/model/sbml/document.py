"""Reading an SBML document, and refusing by name what a jump process cannot represent."""

import math
import re
from typing import Any
from xml.parsers import expat

import libsbml

from ...errors import ModelError, warn
from ...limits import current_limits, refusal
from .leniency import mended

_ELEMENTS_AROUND_MATH = 10


def read_document(content: str) -> tuple[Any, set[str]]:
    """The libsbml document, whose model lives only as long as it does; and the reactions marked as reversible."""
    # The text is decoded already, whatever its declaration says. Blank lines keep libsbml's line numbers true.
    content = re.sub(r"\A\s*<\?xml[^>]*\?>", lambda match: "\n" * match[0].count("\n"), content)
    _check_xml(content)
    content, marked = mended(content)
    document = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{content}')
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        if error.isError() or error.isFatal():
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())[:200]
            raise ModelError(f"Line {error.getLine()} is not valid SBML: {error.getShortMessage()}. {detail}")
    if document.getModel() is None:
        raise ModelError("The SBML document holds no model.")
    _check_features(document.getModel())
    _warn_of_units(document.getModel())
    _warn_of_delays(document.getModel())
    return document, marked


def _check_xml(content: str) -> None:
    """libsbml recurses over the elements, so their depth is checked before it sees them."""
    depth = 0

    def enter(name: str, _: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > current_limits().expression_depth + _ELEMENTS_AROUND_MATH:
            raise refusal("expression_depth", f"Line {parser.CurrentLineNumber} nests at least {depth} elements.")
        if depth > 1:
            return
        if name.rpartition(":")[2] != "sbml":
            raise ModelError(f"This is XML, but not SBML: it opens with <{name[:40]}>.")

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


def _warn_of_units(model: Any) -> None:
    named = {
        x.getId(): x.getSubstanceUnits() or model.getSubstanceUnits() or "substance" for x in model.getListOfSpecies()
    }
    for what, name in [*((f"'{key}'", name) for key, name in named.items()), ("its reactions", model.getExtentUnits())]:
        definition = model.getUnitDefinition(name)
        units = [] if definition is None else list(definition.getListOfUnits())
        kinds = {name, *(libsbml.UnitKind_toString(unit.getKind()) for unit in units)}
        factor = math.prod(unit.getMultiplier() * 10.0 ** min(unit.getScale(), 300) for unit in units)
        if "mole" in kinds:
            measure = "moles or a fraction of them"
        elif kinds & {"gram", "kilogram", "avogadro"} or not (math.isnan(factor) or math.isclose(factor, 1)):
            measure = f"the unit '{name}', which is not one individual"
        else:
            continue
        warn(
            f"The SBML model measures {what} in {measure}. Units are not converted: an amount of 1 is read as one "
            "individual, and a kinetic law as firings per unit of time."
        )
        return


def _warn_of_delays(model: Any) -> None:
    """Some simulators keep a reaction's delay in an annotation, which the standard lets a reader pass over."""
    for element in [*model.getListOfReactions(), model]:
        text = element.getAnnotationString() if element is model else element.toSBML()
        for annotation in re.findall(r"<annotation.*?</annotation>", text, re.DOTALL):
            if re.search(r"""<[\w:.-]*delay|delay\w*=|=["']\w*delay\w*["']""", annotation, re.IGNORECASE):
                warn(
                    f"An annotation of '{element.getId() or 'the model'}' gives a delay, which is left out: every "
                    "reaction takes effect at once. To model a delay, add a chain of intermediate species."
                )
                return
