"""A population Markov jump process, with its priors and observation laws."""

from __future__ import annotations

import datetime
import hashlib
import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import ModuleType
from typing import Any, Literal

import numpy as np

from ..errors import ModelError, suggest
from . import entries
from .dependent_priors import DependentDistribution
from .entries import check_table
from .expressions import TIME, Expression, Name, Values, evaluate, names_in
from .functions import UserFunction
from .imported import Imported
from .laws import Law
from .parser import Scope
from .priors import Distribution, FunctionDistribution
from .reactions import Reaction, no_reaction, parse_pulse, parse_reaction

TABLES = ("species", "parameters", "reactions", "observations", "series_parameters", "derived", "pulses")
SETTINGS = ("start", "covariates", "interval_covariates", "time_unit", "stationary")
# Described only where they are used, so that the fingerprint of any other model stays what results have stored.
_OPTIONAL = (*TABLES[4:], *SETTINGS[2:])


class Model:
    """A model, from the parts of a model file as dicts and lists. `load_model` reads one from a file.

    `species` maps each name to its first count, as in `{"S": 99, "I": "poisson(1)"}`. `parameters` maps each name to a
    prior, which makes it unknown, or to a number. `reactions` maps names to texts such as `"S + I -> 2 I @ beta * S *
    I"`, where the rate follows the `@`. `observations` maps columns to laws, such as `"binomial(I, p)"`. `start` is the
    time of the first counts: by default that of each series' first row.

    `covariates` lists the columns that expressions may use, from their row until the next, and `interval_covariates`
    those that hold since the row before. `series_parameters` holds the priors of parameters that differ between series,
    `derived` names expressions, and `pulses` holds reactions that fire many times at once. `time_unit` is the unit of
    rates, such as "week". With `stationary`, each series starts in equilibrium.

    Here a reaction may also be a pair `("X -> 0", rate)`, a prior a `Prior(log_prior, support)`, and an observation law
    a function `log_density(y, values)`, all written with JAX.
    """

    imported = Imported()

    def __init__(
        self,
        species: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        reactions: Mapping[str, Any] | None = None,
        observations: Mapping[str, Any] | None = None,
        start: float | datetime.date | str | None = None,
        covariates: Sequence[str] = (),
        *,
        series_parameters: Mapping[str, Any] | None = None,
        derived: Mapping[str, Any] | None = None,
        pulses: Mapping[str, Any] | None = None,
        interval_covariates: Sequence[str] = (),
        time_unit: str | None = None,
        stationary: bool = False,
    ) -> None:
        self.covariates = entries.check_columns("covariates", covariates)
        self.interval_covariates = entries.check_columns("interval_covariates", interval_covariates)
        if not isinstance(stationary, bool):
            raise ModelError(f"stationary must be true or false, without quotes, not {stationary!r}.")
        if time_unit is not None and not (isinstance(time_unit, str) and time_unit.strip()):
            raise ModelError(f'time_unit must be a word such as "week", not {time_unit!r}.')
        self.start, self.time_unit, self.stationary = entries.parse_start(start), time_unit, stationary
        given = (species, parameters, reactions, observations, series_parameters, derived, pulses)
        tables = self._tables = {name: check_table(name, x, name == "species") for name, x in zip(TABLES, given)}
        self.species, columns = tuple(tables["species"]), (*self.covariates, *self.interval_covariates)
        self.inputs = (*columns, *tables["pulses"])  # the columns of a table that are given, and not observed
        names = [*self.species, *tables["parameters"], *columns, *tables["series_parameters"]]
        entries.check_names([*names, *tables["derived"], *tables["pulses"]])

        scope = Scope([*names, TIME], covariates=columns)
        self.derived = entries.parse_derived(tables["derived"], scope)
        scope = replace(scope, derived=self.derived)
        self._read_parameters(scope)
        self._read_species(scope)
        self._read_reactions(scope)
        self._read_observations(scope)
        self.labels = {name: tuple(sorted(labels)) for name, labels in scope.labels.items()}  # of text covariates
        for name in sorted(self.labels.keys() & scope.numeric):
            raise ModelError(f"The covariate '{name}' is compared with a label, so it cannot also be used as a number.")

    def _read_parameters(self, scope: Scope) -> None:
        parsed: dict[str, Any] = {}
        for table in ("parameters", "series_parameters"):
            for name, entry in self._tables[table].items():
                parsed[name] = entries.parse_parameter(name, entry, scope, parsed, by_series=table != "parameters")
        self.constants = {name: value for name, value in parsed.items() if isinstance(value, float)}
        self.series_priors: dict[str, DependentDistribution] = {
            name: parsed.pop(name) for name in self._tables["series_parameters"]
        }
        self.priors = {name: value for name, value in parsed.items() if isinstance(value, Distribution)}
        self.unknowns, self.series_unknowns = tuple(self.priors), tuple(self.series_priors)
        self.own_unknowns = self.unknowns + self.series_unknowns  # all that one series depends on

    def _read_species(self, scope: Scope) -> None:
        self.initial: dict[str, int | Literal["data"] | Law] = {}
        for index, (name, entry) in enumerate(self._tables["species"].items()):
            allowed = [other for other in scope.names if other not in self.species[index:]]
            own = scope.only(allowed, "an initial count may use only the species above it")
            count = self.initial[name] = entries.parse_initial(name, entry, own)
            if isinstance(count, Law):
                self._check(count, f"The initial count of '{name}'", "poisson")
            if self.stationary and isinstance(count, str):
                raise ModelError(
                    f"The initial count of '{name}' is \"data\", but the start is stationary, so the first reading is "
                    "a draw like any other. Give a count from which the process begins, such as 0."
                )

    def _read_reactions(self, scope: Scope) -> None:
        reactions = [parse_reaction(name, x, self.species, scope) for name, x in self._tables["reactions"].items()]
        self.reactions: tuple[Reaction, ...] = tuple(reactions or [no_reaction(len(self.species))])
        self.pulses = tuple(
            parse_pulse(name, entry, self.species, replace(scope, names=[*scope.names, name]))
            for name, entry in self._tables["pulses"].items()
        )
        self.moves = self.reactions + self.pulses
        for name in self._tables["pulses"].keys() & self._tables["reactions"].keys():
            raise ModelError(f"'{name}' names both a reaction and a pulse. Rename one.")
        for move in self.moves:
            if move.size:
                self._check(move.size, f"The size of {move.title}", "binomial")
        self.varies_in_time = any(TIME in reaction.names for reaction in self.reactions)
        self.has_bursts = any(reaction.size for reaction in self.reactions)

    def _read_observations(self, scope: Scope) -> None:
        reactions = list(self._tables["reactions"])
        scope = replace(scope, reactions=[*reactions, *self._tables["pulses"]])
        self.observations: dict[str, Law] = {}
        self.timed: dict[str, tuple[int, ...]] = {}  # by column: the reactions whose every firing is in the table
        for column, entry in self._tables["observations"].items():
            where = f"Observation '{column}'"
            if column in entries.RESERVED or column in self.inputs or not column.strip():
                raise ModelError(f"{where} needs another column name: that one is reserved, blank or a covariate.")
            if timed := entries.parse_timed(column, entry, reactions):
                for other in (other for other, own in self.timed.items() if set(own) & set(timed)):
                    raise ModelError(f"{where} times a reaction that '{other}' times too. Give each to one column.")
                self.timed[column], self.observations[column] = timed, Law("exact", (Name(f"timed({column})"),))
            else:
                self.observations[column] = entries.parse_observation(column, entry, scope, self.species)
                self._check(self.observations[column], where, "normal")
        self.timed_reactions = tuple(sorted(index for own in self.timed.values() for index in own))

    def _check(self, law: Law, where: str, noisy: str) -> None:
        if law.family == "exact" and (unknown := names_in(law.arguments[0]) & set(self.own_unknowns)):
            raise ModelError(
                f"{where} is exact but depends on the unknown '{min(unknown)}', so almost no value of it could fit. "
                f"Use a law with noise, such as {noisy}."
            )
        if fault := law.fault(self.constants):
            raise ModelError(f"{where}: {fault}.")

    def __repr__(self) -> str:
        return f"<Model: species {', '.join(self.species)}; unknowns {', '.join(self.unknowns) or 'none'}>"

    @property
    def reported(self) -> dict[str, Expression]:
        """The derived names that are functions of the unknowns alone, and so join the posterior."""
        unknowns = set(self.own_unknowns)
        return {
            name: expression
            for name, expression in self.derived.items()
            if names_in(expression) & unknowns and names_in(expression) <= unknowns | self.constants.keys()
        }

    @cached_property
    def effects(self) -> np.ndarray:
        """[effect, species]: what a firing of each reaction does, and then a unit of each move that has a size."""
        return np.array([move.change for move in self.reactions] + [move.unit for move in self.moves if move.size])

    def unit_effect(self, move: int) -> int:
        return len(self.reactions) + sum(other.size is not None for other in self.moves[:move])

    def firing_effect(self, move: int) -> int:
        """The effect that counts a move's firings."""
        return self.unit_effect(move) if self.moves[move].is_pulse else move

    def law_of(self, column: str) -> Law:
        """A column that is named after a species and has no law of its own is that species' exact count."""
        return self.observations.get(column) or Law("exact", (Name(column),))

    @property
    def tables(self) -> dict[str, Any]:
        """The arguments that build this model again."""
        settings = self.start, list(self.covariates), list(self.interval_covariates), self.time_unit, self.stationary
        parts = {name: dict(table) for name, table in self._tables.items()} | dict(zip(SETTINGS, settings))
        return {name: part for name, part in parts.items() if part or name not in _OPTIONAL}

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
            "parameters": {
                name: entry if self._is_formula(entry) else self.constants.get(name, entry)
                for name, entry in self._tables["parameters"].items()
            },
            "reactions": dict(self._tables["reactions"]),
            "observations": dict(self._tables["observations"]),
            "start": self.start.isoformat() if isinstance(self.start, datetime.date) else self.start,
            "covariates": list(self.covariates),
        } | {name: part for name, part in self.tables.items() if name in _OPTIONAL}
        if self.derived:
            text["derived"] = {name: str(entry) for name, entry in self._tables["derived"].items()}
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
    def has_functions(self) -> bool:
        """Whether a rate or an observation law is a JAX function."""
        parts = [*(move.rate for move in self.reactions), *(law.arguments[0] for law in self.observations.values())]
        return any(isinstance(part, UserFunction) for part in parts)

    def _is_formula(self, entry: Any) -> bool:
        """Of other parameters, which it must follow if they are overridden."""
        words = re.findall(r"(?<![\w.])([^\W\d]\w*)\b(?!\s*\()", entry) if isinstance(entry, str) else []
        return bool(set(words) & {*self._tables["parameters"], *self.derived})

    @cached_property
    def fingerprint(self) -> str:
        """Equal for models that say the same things in the same order, whatever their spacing."""
        spaced = {"labels": [label.encode().hex() for name in sorted(self.labels) for label in self.labels[name]]}
        return _digest_of(self.description | (spaced if self.labels else {}))

    def has_fingerprint(self, stored: str) -> bool:
        """For results and checkpoints, which may be from a release that did not look inside jitted helpers."""
        return stored in (self.fingerprint, _digest_of(self._described(lambda function: function.format_1_fingerprint)))

    def bind(self, params: Mapping[str, Any] | None, series: Sequence[str] | None = None) -> tuple[Model, np.ndarray]:
        """Check a user's values. Returns the model with any fixed parameter overridden, and the unknowns in order.

        With the labels of the `series`, the values of each series parameter follow, in their order.
        """
        if params is not None and (not hasattr(params, "items") or hasattr(params, "groups")):
            raise ModelError(f"Give the parameters as a dict such as {{'k': 0.5}}, not as {type(params).__name__}.")
        given, by_series = {}, {}
        for name, value in ({} if params is None else params).items():
            if name in self.series_unknowns:
                by_series[name] = series_values(name, value, series) if series else []
            elif name in self._tables["parameters"]:
                given[name] = _one_number(name, value)
            else:
                hint = " It is derived, so give what it is made of." if name in self.derived else ""
                known = [*self._tables["parameters"], *self.series_unknowns]
                raise ModelError(f"'{name}' is not a parameter.{hint or suggest(str(name), known)}")
        if missing := [
            name for name in (self.own_unknowns if series else self.unknowns) if name not in given | by_series
        ]:
            raise ModelError(f"No value was given for {', '.join(missing)}. Every unknown parameter needs one.")
        changed = {name: value for name, value in given.items() if value != self.constants.get(name, value)}
        tables: dict[str, Any] = self.tables | {"parameters": self._tables["parameters"] | changed}
        for name in sorted(changed.keys() & self.imported.built_in.keys()):
            raise ModelError(
                f"'{name}' gives {self.imported.built_in[name]}. Set it under [parameters] in a TOML file."
            )
        following = {name: f"({text})" for name, (text, used) in self.imported.formulas.items() if used & {*changed}}
        model = Model(**tables | {"species": tables["species"] | following}) if changed else self
        own = [value for name in self.series_unknowns for value in by_series.get(name, ())]
        return model, np.array([*(given[name] for name in self.unknowns), *own], float)

    def values(self, theta: Any) -> dict[str, Any]:
        """Every parameter by name, given the unknowns along the last axis of `theta`, and then one series' own."""
        return self.constants | {name: theta[..., i] for i, name in enumerate(self.own_unknowns[: theta.shape[-1]])}

    def of_series(self, theta: Any, series: Any, xp: ModuleType = np) -> Any:
        """The unknowns that one series depends on, from a `theta` that holds those of every series."""
        if not self.series_unknowns:
            return theta
        shared = len(self.unknowns)
        own = theta[..., shared:].reshape(*theta.shape[:-1], len(self.series_unknowns), -1)
        return xp.concatenate([theta[..., :shared], own[..., series]], axis=-1)

    def _in_turn(self, columns: Any, xp: ModuleType, are_positions: bool) -> Iterator[tuple[Distribution, Any, Any]]:
        """Each unknown's prior given those before it, its column, and its value."""
        values = dict(self.constants)
        for index, (name, marginal) in enumerate(self.priors.items()):
            prior, column = marginal.given(values, xp), columns[..., index]
            values[name] = prior.value_at(column, xp) if are_positions else column
            yield prior, column, values[name]

    def theta_at(self, position: Any, xp: ModuleType = np) -> Any:
        """The unknowns at a position in unconstrained space, both along the last axis."""
        columns = [value for *_, value in self._in_turn(position, xp, True)]
        return xp.stack(columns, axis=-1) if columns else position

    def position_of(self, theta: Any, xp: ModuleType = np) -> Any:
        columns = [prior.position_of(value, xp) for prior, value, _ in self._in_turn(theta, xp, False)]
        return xp.stack(columns, axis=-1) if columns else theta

    def log_prior_at(self, position: Any, xp: ModuleType = np) -> Any:
        """The log prior density of a position, Jacobian included."""
        return sum(prior.log_density_at(column, xp) for prior, column, _ in self._in_turn(position, xp, True))

    def log_priors(self, theta: Any, xp: ModuleType = np) -> list[Any]:
        """Of each unknown, given those before it."""
        return [prior.log_density(value, xp) for prior, value, _ in self._in_turn(theta, xp, False)]

    def prior_quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Each unknown's, given those before it. Uniform `probabilities` give draws from the prior."""
        values, theta = dict(self.constants), np.empty(probabilities.shape)
        for index, (name, prior) in enumerate(self.priors.items()):
            theta[..., index] = values[name] = prior.given(values).quantile(probabilities[..., index])
        return theta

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

    def rate_error(self, reaction: int, rate: float, counts: Any, time: float | None = None) -> ModelError:
        when = f" near time {time:.6g}" if time is not None and TIME in self.reactions[reaction].names else ""
        remedy = "bound it with min(...)" if when and rate > 0 else "wrap it in max(0, ...)"
        return ModelError(
            f"The rate of reaction '{self.reactions[reaction].name}' is {rate:.6g} in the state "
            f"{self.describe_state(counts)}{when}. A rate must be finite and not negative: "
            f"check the parameter values, or {remedy}."
        )


def _digest_of(description: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(description).replace(" ", "").encode()).hexdigest()


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be a model from pmjp.load_model, not {type(model).__name__}.")


def _one_number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise ModelError(f"The value of '{name}' must be one number, not {value!r}.") from None
    if not math.isfinite(number):
        raise ModelError(f"The value of '{name}' must be finite, not {value}.")
    return number


def series_values(name: str, given: Any, labels: Sequence[str]) -> list[float]:
    """From a dict by label, a list in the order of the series, or one number for all."""
    if hasattr(given, "to_series"):
        given = given.to_series()
    if not hasattr(given, "items"):
        listed = list(given) if np.ndim(given) else [given] * len(labels)
        if len(listed) != len(labels):
            raise ModelError(f"'{name}' needs a value for each of the {len(labels)} series. Give a dict by label.")
        return [_one_number(name, value) for value in listed]
    by_label = {str(label): value for label, value in given.items()}
    for label in sorted(by_label.keys() - set(labels))[:1]:
        raise ModelError(f"'{name}' has a value for '{label}', which is not a series.{suggest(label, labels)}")
    for label in (label for label in labels if label not in by_label):
        raise ModelError(f"No value of '{name}' was given for the series '{label}'. Every series needs one.")
    return [_one_number(f"{name}[{label}]", by_label[label]) for label in labels]
