"""A population Markov jump process, with its priors and observation laws."""

from __future__ import annotations

import datetime
import hashlib
import json
import math
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any, Literal

import numpy as np

from ..errors import ModelError, suggest
from . import laws, priors
from .expressions import Name, Values, evaluate
from .functions import ARGUMENT, UserFunction
from .laws import Law
from .parser import parse_call, parse_expression
from .priors import Distribution, FunctionDistribution, Prior
from .reactions import Reaction, parse_reaction

RESERVED = ("time", "series", "chain", "draw")
FROM_DATA: Literal["data"] = "data"
TABLES = ("species", "parameters", "reactions", "observations")
LARGEST_COUNT = 2**53  # counts pass through float64
_IDENTIFIER = re.compile(r"[^\W\d]\w*")
_LAW_SIGNATURES = {name: tuple(family.arguments) for name, family in laws.FAMILIES.items()}
_PRIOR_SIGNATURES = {name: family.arguments for name, family in priors.FAMILIES.items()}


class Model:
    """The tables of a model file, as dicts.

    Here a reaction may also be a pair `("X -> 0", rate)`, a prior a `Prior(log_prior, support)`, and an
    observation law a function `log_density(y, values)`, all written with JAX.
    """

    def __init__(
        self,
        species: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        reactions: Mapping[str, Any] | None = None,
        observations: Mapping[str, Any] | None = None,
        start: float | datetime.date | str | None = None,
        covariates: Sequence[str] = (),
    ) -> None:
        if isinstance(covariates, str) or not isinstance(covariates, Sequence | None):
            raise ModelError('covariates must be a list of column names, such as ["lockdown"].')
        self.covariates = tuple(covariates or ())
        self.start = _parse_start(start)
        self._tables = {
            "species": check_table("species", species, required=True),
            "parameters": check_table("parameters", parameters),
            "reactions": check_table("reactions", reactions, required=True),
            "observations": check_table("observations", observations),
        }
        self.species = tuple(self._tables["species"])
        names = [*self.species, *self._tables["parameters"], *self.covariates]
        _check_names(names)

        parsed = {name: parse_parameter(name, entry) for name, entry in self._tables["parameters"].items()}
        self.constants = {name: value for name, value in parsed.items() if isinstance(value, float)}
        self.priors = {name: value for name, value in parsed.items() if isinstance(value, Distribution)}
        self.unknowns = tuple(self.priors)
        self.initial = {name: self._parse_initial(name, entry) for name, entry in self._tables["species"].items()}
        self.reactions: tuple[Reaction, ...] = tuple(
            parse_reaction(name, entry, self.species, names) for name, entry in self._tables["reactions"].items()
        )
        self.observations = {
            column: self._parse_observation(column, entry, names)
            for column, entry in self._tables["observations"].items()
        }

    def __repr__(self) -> str:
        return f"<Model: species {', '.join(self.species)}; unknowns {', '.join(self.unknowns) or 'none'}>"

    def _parse_initial(self, name: str, entry: Any) -> int | Literal["data"] | Law:
        where = f"The initial count of '{name}'"
        if isinstance(entry, str) and entry.strip().casefold() == FROM_DATA:
            return FROM_DATA
        if isinstance(entry, str) and "(" in entry:
            signatures = {family: _LAW_SIGNATURES[family] for family in laws.FAMILIES if laws.FAMILIES[family].counts}
            names = [*self._tables["parameters"], *self.covariates]
            return self._checked(Law(*parse_call(entry, where, signatures, names)), where)
        if isinstance(entry, str) and re.fullmatch(r"[0-9]{1,15}", entry.strip()):
            return int(entry)
        if not (_is_number(entry) and 0 <= entry <= LARGEST_COUNT and entry == int(entry)):
            raise ModelError(
                f'{where} is {entry!r}. It must be a whole number, 0 or more; "data"; or a law such as "poisson(3)".'
            )
        return int(entry)

    def _parse_observation(self, column: str, entry: Any, names: list[str]) -> Law:
        where = f"Observation '{column}'"
        if column in RESERVED or column in self.covariates or not column.strip():
            raise ModelError(f"{where} needs another column name: that one is reserved, blank or a covariate.")
        if callable(entry):
            function = UserFunction(lambda values: entry(values[ARGUMENT], values), [ARGUMENT, *names], where)
            return Law(laws.FUNCTION, (function,))
        if not isinstance(entry, str):
            raise ModelError(f'{where} must be a law such as "poisson(X)", not {entry!r}.')
        law = Law(*parse_call(entry, where, _LAW_SIGNATURES, names, list(self._tables["reactions"])))
        if law.family == "exact" and (unknown := law.names & set(self.unknowns)):
            raise ModelError(
                f"{where} is exact but depends on the unknown '{min(unknown)}', so almost no value of it could fit. "
                "Use a law with noise, such as normal."
            )
        return self._checked(law, where)

    def _checked(self, law: Law, where: str) -> Law:
        if fault := law.fault(self.constants):
            raise ModelError(f"{where}: {fault}.")
        return law

    def law_of(self, column: str) -> Law:
        """A column that is named after a species and has no law of its own is that species' exact count."""
        return self.observations.get(column) or Law("exact", (Name(column),))

    @property
    def tables(self) -> dict[str, Any]:
        """The arguments that build this model again."""
        return {name: dict(table) for name, table in self._tables.items()} | {
            "start": self.start,
            "covariates": list(self.covariates),
        }

    @cached_property
    def description(self) -> dict[str, Any]:
        """`tables` in JSON's types. A JAX function appears as `<function DIGEST>`."""
        return self._described(lambda function: function.fingerprint)

    def _described(self, digest: Callable[[UserFunction], str]) -> dict[str, Any]:
        text: dict[str, Any] = {
            "species": {
                name: self._tables["species"][name] if isinstance(value, Law) else value
                for name, value in self.initial.items()
            },
            "parameters": {name: self.constants.get(name, entry) for name, entry in self._tables["parameters"].items()},
            "reactions": dict(self._tables["reactions"]),
            "observations": dict(self._tables["observations"]),
            "start": self.start.isoformat() if isinstance(self.start, datetime.date) else self.start,
            "covariates": list(self.covariates),
        }
        for name, prior in self.priors.items():
            if isinstance(prior, FunctionDistribution):
                text["parameters"][name] = f"<function {digest(prior.function)}> on ({prior.low}, {prior.high})"
        for reaction in self.reactions:
            if isinstance(reaction.rate, UserFunction):
                equation = text["reactions"][reaction.name][0]
                text["reactions"][reaction.name] = f"{equation} @ <function {digest(reaction.rate)}>"
        for column, law in self.observations.items():
            if isinstance(law.arguments[0], UserFunction):
                text["observations"][column] = f"<function {digest(law.arguments[0])}>"
        return text

    @cached_property
    def fingerprint(self) -> str:
        """Equal for models that say the same things in the same order, whatever their spacing."""
        return _digest_of(self.description)

    def has_fingerprint(self, stored: str) -> bool:
        """For results and checkpoints, which may be from a release that did not look inside jitted helpers."""
        return stored in (self.fingerprint, _digest_of(self._described(lambda function: function.format_1_fingerprint)))

    def bind(self, params: Mapping[str, Any] | None) -> tuple[Model, np.ndarray]:
        """Check a user's values. Returns the model with any fixed parameter overridden, and the unknowns in order."""
        given = {}
        for name, value in (params or {}).items():
            if name not in self._tables["parameters"]:
                raise ModelError(f"'{name}' is not a parameter.{suggest(str(name), self._tables['parameters'])}")
            try:
                given[name] = float(value)
            except (TypeError, ValueError):
                raise ModelError(f"The value of '{name}' must be one number, not {value!r}.") from None
            if not math.isfinite(given[name]):
                raise ModelError(f"The value of '{name}' must be finite, not {value}.")
        if missing := [name for name in self.unknowns if name not in given]:
            raise ModelError(f"No value was given for {', '.join(missing)}. Every unknown parameter needs one.")
        changed = {name: value for name, value in given.items() if value != self.constants.get(name, value)}
        tables: dict[str, Any] = self.tables | {"parameters": self._tables["parameters"] | changed}
        model = Model(**tables) if changed else self
        return model, np.array([given[name] for name in self.unknowns], float)

    def values(self, theta: Any) -> dict[str, Any]:
        """Every parameter by name, given the unknowns along the last axis of `theta`."""
        return self.constants | {name: theta[..., index] for index, name in enumerate(self.unknowns)}

    def theta_at(self, position: Any, xp: ModuleType = np) -> Any:
        """The unknowns at a position in unconstrained space, both along the last axis."""
        columns = [prior.value_at(position[..., index], xp) for index, prior in enumerate(self.priors.values())]
        return xp.stack(columns, axis=-1) if columns else position

    def position_of(self, theta: Any, xp: ModuleType = np) -> Any:
        columns = [prior.position_of(theta[..., index], xp) for index, prior in enumerate(self.priors.values())]
        return xp.stack(columns, axis=-1) if columns else theta

    def log_prior_at(self, position: Any, xp: ModuleType = np) -> Any:
        """The log prior density of a position, Jacobian included."""
        return sum(prior.log_density_at(position[..., index], xp) for index, prior in enumerate(self.priors.values()))

    def rates(self, values: Values, xp: ModuleType = np) -> Any:
        """The propensities, reactions first: 0 where reactants are missing, and otherwise unchecked."""
        shape = np.broadcast_shapes(*(np.shape(value) for value in values.values()))
        rows = []
        for reaction in self.reactions:
            rate = xp.broadcast_to(xp.asarray(evaluate(reaction.rate, values, xp), float), shape)
            for name, needed in zip(self.species, reaction.reactants):
                if needed:
                    rate = xp.where(values[name] >= needed, rate, 0.0)
            rows.append(rate)
        return xp.stack(rows)

    def describe_state(self, counts: Any) -> str:
        return ", ".join(f"{name} = {int(count)}" for name, count in zip(self.species, counts))

    def rate_error(self, reaction: int, rate: float, counts: Any) -> ModelError:
        return ModelError(
            f"The rate of reaction '{self.reactions[reaction].name}' is {rate:.6g} in the state "
            f"{self.describe_state(counts)}. A rate must be finite and not negative: "
            "check the parameter values, or wrap it in max(0, ...)."
        )


def _digest_of(description: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(description).replace(" ", "").encode()).hexdigest()


def _is_number(entry: Any) -> bool:
    return isinstance(entry, numbers.Real) and not isinstance(entry, bool) and bool(abs(entry) <= 1e308)  # type: ignore[operator]


def check_table(name: str, table: Any, required: bool = False) -> dict[str, Any]:
    if table is not None and not (isinstance(table, Mapping) and all(isinstance(key, str) for key in table)):
        raise ModelError(f"[{name}] must be a table of 'name = value' entries.")
    if required and not table:
        raise ModelError(f"The model needs at least one entry under [{name}].")
    return dict(table or {})


def _check_names(names: list[str]) -> None:
    seen = set()
    for name in names:
        if not (isinstance(name, str) and _IDENTIFIER.fullmatch(name)):
            raise ModelError(f"{name!r} is not a valid name. Use letters, digits and '_', and start with a letter.")
        if name in RESERVED:
            raise ModelError(f"The name '{name}' is reserved, as are {', '.join(RESERVED)}. Choose another.")
        if name in seen:
            raise ModelError(f"The name '{name}' is used twice among the species, parameters and covariates.")
        seen.add(name)


def _parse_start(start: Any) -> float | datetime.datetime | None:
    if start is None or isinstance(start, datetime.datetime):
        return start
    if _is_number(start) or (isinstance(start, str) and re.fullmatch(r"-?[0-9]{1,7}(\.[0-9]+)?", start)):
        return float(start)
    try:
        return datetime.datetime.fromisoformat(str(start))
    except ValueError:
        raise ModelError(f"start must be a number or a date such as 2020-03-01, not {start!r}.") from None


def parse_parameter(name: str, entry: Any) -> float | Distribution:
    where = f"Parameter '{name}'"
    if _is_number(entry):
        return float(entry)
    if isinstance(entry, tuple | list) and len(entry) == 2 and callable(entry[0]):
        return FunctionDistribution(Prior(*entry), where)
    if callable(entry):
        raise ModelError(f"{where}: give the function with its support, as pmjp.Prior(log_prior, (low, high)).")
    if not isinstance(entry, str):
        raise ModelError(f'{where} must be a finite number or a prior such as "gamma(1, 10)", not {entry!r}.')
    if not re.match(r"\s*(?!(?:exp|log|sqrt|abs|min|max)\b)[^\W\d]", entry):
        return float(evaluate(parse_expression(entry, where, ()), {}))
    family, arguments = parse_call(entry, where, _PRIOR_SIGNATURES, ())
    return Distribution(family, tuple(float(evaluate(argument, {})) for argument in arguments), where)
