"""A model in JSON's types, as results and checkpoints store it."""

from __future__ import annotations

import datetime
import hashlib
import json
import re
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any

from .functions import UserFunction
from .laws import Law
from .priors import FunctionDistribution

if TYPE_CHECKING:
    from .model import Model


def described(model: Model, digest: Callable[[UserFunction], str], optional: Collection[str]) -> dict[str, Any]:
    """`digest` stands for each JAX function. The `optional` parts are there only where they are used."""
    tables = model.tables
    text: dict[str, Any] = {
        "species": {
            name: tables["species"][name] if isinstance(value, Law) else value for name, value in model.initial.items()
        },
        "parameters": {
            name: entry if _is_formula(model, entry) else model.constants.get(name, entry)
            for name, entry in tables["parameters"].items()
        },
        "reactions": dict(tables["reactions"]),
        "observations": dict(tables["observations"]),
        "start": model.start.isoformat() if isinstance(model.start, datetime.date) else model.start,
        "covariates": list(model.covariates),
    } | {name: part for name, part in tables.items() if name in optional}
    if model.derived:
        text["derived"] = {name: str(entry) for name, entry in tables["derived"].items()}
    for name, prior in model.written_priors.items():
        if isinstance(prior, FunctionDistribution):
            table = text["parameters_by"][model.column_of[name]] if name in model.column_of else text["parameters"]
            table[name] = f"<function {digest(prior.function)}> on ({prior.low}, {prior.high})"
    for reaction in model.reactions:
        if isinstance(reaction.rate, UserFunction):
            equation = text["reactions"][reaction.name][0]
            text["reactions"][reaction.name] = f"{equation} @ <function {digest(reaction.rate)}>"
    for column, law in model.observations.items():
        if isinstance(law.arguments[0], UserFunction):
            text["observations"][column] = f"<function {digest(law.arguments[0])}>"
    return text


def _is_formula(model: Model, entry: Any) -> bool:
    """Of other parameters, which it must follow if they are overridden."""
    words = re.findall(r"(?<![\w.])([^\W\d]\w*)\b(?!\s*\()", entry) if isinstance(entry, str) else []
    return bool(set(words) & {*model.tables["parameters"], *model.derived})


def digest_of(description: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(description).replace(" ", "").encode()).hexdigest()
