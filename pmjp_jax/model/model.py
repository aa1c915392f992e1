"""A population Markov jump process, with its priors and observation laws."""

from __future__ import annotations

import copy
import datetime
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import ModuleType
from typing import Any, Literal

import numpy as np

from ..errors import ModelError
from . import entries
from .blocks import Block, JointPrior, Labels
from .dependent_priors import DependentDistribution
from .description import described, digest_of
from .entries import check_table
from .expressions import TIME, Expression, Name, Values, evaluate, names_in
from .functions import UserFunction
from .given import given_values
from .imported import Imported
from .laws import Law
from .parser import Scope
from .priors import Distribution
from .reactions import Reaction, no_reaction, parse_pulse, parse_reaction

TABLES = (
    "species",
    "parameters",
    "reactions",
    "observations",
    "series_parameters",
    "derived",
    "pulses",
    "parameters_by",
)
SETTINGS = ("start", "covariates", "interval_covariates", "time_unit", "stationary")
# Described only where they are used, so that the fingerprint of any other model stays what results have stored.
_OPTIONAL = (*TABLES[4:], *SETTINGS[2:])
ROW_TIME = "time of row"  # the interval covariate behind [parameters_by.time]. No name of a user's has a space


class Model:
    """A model, from the parts of a model file as dicts and lists. `load_model` reads one from a file.

    `species` maps each name to its first count, as in `{"S": 99, "I": "poisson(1)"}`. `parameters` maps each name to a
    prior, which makes it unknown, or to a number. `reactions` maps names to texts such as `"S + I -> 2 I @ beta * S *
    I"`, where the rate follows the `@`. `observations` maps columns to laws, such as `"binomial(I, p)"`. `start` is the
    time of the first counts: by default that of each series' first row.

    `covariates` lists the columns that expressions may use, from their row until the next, and `interval_covariates`
    those that hold since the row before. `series_parameters` holds the priors of parameters that differ between series,
    `derived` names expressions, and `pulses` holds reactions that fire many times at once. `time_unit` is the unit of
    rates, such as "week". With `stationary`, each series starts in equilibrium. `parameters_by` maps a covariate, or
    "time", to the priors of parameters that have a value for each of its labels.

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
        parameters_by: Mapping[str, Mapping[str, Any]] | None = None,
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
        by_column = tables["parameters_by"] = entries.check_labelled_tables(parameters_by, columns)
        self.column_of = {name: column for column, table in by_column.items() for name in table}
        self.given_columns = (*columns, *tables["pulses"])  # of a table: they are given, and not observed
        self.inputs = (*columns, *[ROW_TIME] * (TIME in by_column), *tables["pulses"])
        labelled = [name for table in by_column.values() for name in table]
        names = [*self.species, *tables["parameters"], *columns, *tables["series_parameters"], *labelled]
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
        self.numeric = scope.numeric & set(columns)

    def _read_parameters(self, scope: Scope) -> None:
        parsed: dict[str, Any] = {}
        for name, entry in self._tables["parameters"].items():
            parsed[name] = entries.parse_parameter(name, entry, scope, parsed)
        for column, table in self._tables["parameters_by"].items():
            for count, (name, entry) in enumerate(table.items(), 1):
                own = replace(scope, walkers=list(table)[:count])
                parsed[name] = entries.parse_labelled(name, entry, column, own, parsed)
        for name, entry in self._tables["series_parameters"].items():
            parsed[name] = entries.parse_parameter(name, entry, scope, parsed, by_series=True)
        self.constants = {name: value for name, value in parsed.items() if isinstance(value, float)}
        self.series_priors: dict[str, DependentDistribution] = {
            name: parsed.pop(name) for name in self._tables["series_parameters"]
        }
        self.written_priors = {name: value for name, value in parsed.items() if isinstance(value, Distribution)}
        self.series_unknowns = tuple(self.series_priors)
        self.own_unknowns = (*self.written_priors, *self.series_unknowns)  # as expressions name them
        self._lay_out({})

    def _lay_out(self, labels: Mapping[str, Labels]) -> None:
        """Until a table gives the labels, theta has no place for the parameters by column."""
        self.labels_by, self.blocks, size = dict(labels), dict[str, Block](), 0
        for name, prior in self.written_priors.items():
            if (column := self.column_of.get(name)) is None or column in labels:
                self.blocks[name] = Block(name, prior, size, column, labels.get(column or ""))
                size += self.blocks[name].size
        self.unknowns = tuple(name for block in self.blocks.values() for name in block.unknowns)
        self.own_size = size + len(self.series_unknowns)  # of all that one series depends on
        self.prior = JointPrior(list(self.blocks.values()), self.constants)

    def with_labels(self, labels: Mapping[str, Labels]) -> Model:
        """The same model, with an unknown for each label of each entry under [parameters_by]."""
        labels = {column: labels[column] for column in self._tables["parameters_by"]}
        if labels == self.labels_by:
            return self
        model = copy.copy(self)
        vars(model).pop("priors", None)
        model._lay_out(labels)
        return model

    @cached_property
    def priors(self) -> dict[str, Distribution]:
        """Of each unknown by itself."""
        return dict(zip(self.unknowns, self.prior.marginals()))

    @property
    def identity(self) -> tuple:
        """Models that have the same one can share compiled programs."""
        return self.fingerprint, *self.labels_by.values()

    def require_fixed_effects(self) -> None:
        for name, column in self.column_of.items():
            if isinstance(self.written_priors[name], DependentDistribution):
                raise ModelError(
                    f"fit cannot take '{name}' under [parameters_by.{column}], since its prior uses other unknowns: a "
                    "maximum over random effects would collapse their spread. Use sample, or give it a prior with "
                    "fixed arguments."
                )

    def input_of(self, column: str) -> str:
        return ROW_TIME if column == TIME else column

    def with_columns(self, names: Collection[str]) -> set[str]:
        """The names, and the inputs that say which label is in force for those that are by column."""
        return {*names, *(self.input_of(column) for name, column in self.column_of.items() if name in names)}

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
        return f"<Model: species {', '.join(self.species)}; unknowns {', '.join(self.written_priors) or 'none'}>"

    @property
    def reported(self) -> dict[str, Expression]:
        """The derived names that are functions of the unknowns alone, along one axis at most: the result's."""
        unknowns = set(self.own_unknowns)
        return {
            name: expression
            for name, expression in self.derived.items()
            if names_in(expression) & unknowns and names_in(expression) <= unknowns | self.constants.keys()
            if len(self.axes_of(names_in(expression))) <= 1
        }

    def axes_of(self, names: Collection[str]) -> set[str]:
        """The columns by which some of these vary, and "series" if that is one."""
        axes = self.column_of | dict.fromkeys(self.series_unknowns, "series")
        return {axes[name] for name in names if name in axes}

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
        parts["parameters_by"] = {column: dict(table) for column, table in self._tables["parameters_by"].items()}
        return {name: part for name, part in parts.items() if part or name not in _OPTIONAL}

    @cached_property
    def description(self) -> dict[str, Any]:
        """`tables` in JSON's types. A JAX function appears as `<function DIGEST>`."""
        return described(self, lambda function: function.fingerprint, _OPTIONAL)

    @cached_property
    def has_functions(self) -> bool:
        """Whether a rate or an observation law is a JAX function."""
        parts = [*(move.rate for move in self.reactions), *(law.arguments[0] for law in self.observations.values())]
        return any(isinstance(part, UserFunction) for part in parts)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for models that say the same things in the same order, whatever their spacing."""
        spaced = {"labels": [label.encode().hex() for name in sorted(self.labels) for label in self.labels[name]]}
        return digest_of(self.description | (spaced if self.labels else {}))

    def has_fingerprint(self, stored: str) -> bool:
        """For results and checkpoints, which may be from a release that did not look inside jitted helpers."""
        return stored in (
            self.fingerprint,
            digest_of(described(self, lambda function: function.format_1_fingerprint, _OPTIONAL)),
        )

    def bind(
        self, params: Mapping[str, Any] | None, series: Sequence[str] | None = None, may_draw: bool = False
    ) -> tuple[Model, np.ndarray]:
        """Check a user's values. Returns the model with any fixed parameter overridden, and the unknowns in order.

        With the labels of the `series`, the values of each series parameter follow, in their order. If the caller
        `may_draw` them, parameters by column may be left out, and are then NaN.
        """
        given, listed = given_values(self, params, series)
        listed = {name: [math.nan] * self.blocks[name].size for name in self.column_of if may_draw} | listed
        if missing := [name for name in (self.own_unknowns if series else self.blocks) if name not in given | listed]:
            raise ModelError(f"No value was given for {', '.join(missing)}. Every unknown parameter needs one.")
        changed = {name: value for name, value in given.items() if value != self.constants.get(name, value)}
        tables: dict[str, Any] = self.tables | {"parameters": self._tables["parameters"] | changed}
        for name in sorted(changed.keys() & self.imported.built_in.keys()):
            raise ModelError(
                f"'{name}' gives {self.imported.built_in[name]}. Set it under [parameters] in a TOML file."
            )
        following = {name: f"({text})" for name, (text, used) in self.imported.formulas.items() if used & {*changed}}
        model = self
        if changed:
            model = Model(**tables | {"species": tables["species"] | following}).with_labels(self.labels_by)
        listed |= {name: [value] for name, value in given.items()}
        return model, np.array([x for name in self.own_unknowns for x in listed.get(name, ())], float)

    def by_name(self, theta: Any) -> dict[str, Any]:
        """The shared unknowns. Those by column end in an axis of labels."""
        return {name: theta[..., x.places if x.labels else x.first] for name, x in self.blocks.items()}

    def joined(self, by_name: Mapping[str, Any], xp: ModuleType = np) -> Any:
        """The inverse of `by_name`."""
        parts = [xp.asarray(by_name[name], float)[..., *[None] * (not x.labels)] for name, x in self.blocks.items()]
        return xp.concatenate(parts, axis=-1) if parts else xp.zeros(0)

    def values(self, theta: Any, row: Values | None = None, xp: ModuleType = np) -> dict[str, Any]:
        """Every parameter by name, given the unknowns along the last axis of `theta`, and then one series' own.

        A `row` holds the inputs and perhaps more, and is added. Only with one are the parameters by column there.
        """
        values = {name: theta[..., x.first] for name, x in self.blocks.items() if not x.labels}
        shared = len(self.unknowns)
        values |= {name: theta[..., i] for i, name in zip(range(shared, theta.shape[-1]), self.series_unknowns)}
        return self.constants | values | ({} if row is None else {**row, **self.labelled_values(theta, row, xp)})

    def labelled_values(self, theta: Any, row: Values, xp: ModuleType = np) -> dict[str, Any]:
        """Each parameter by column, at the labels in the `row`."""
        return {
            name: self.blocks[name].at_labels(theta, row[self.input_of(column)], xp)
            for name, column in self.column_of.items()
        }

    def of_series(self, theta: Any, series: Any, xp: ModuleType = np) -> Any:
        """The unknowns that one series depends on, from a `theta` that holds those of every series."""
        if not self.series_unknowns:
            return theta
        shared = len(self.unknowns)
        own = theta[..., shared:].reshape(*theta.shape[:-1], len(self.series_unknowns), -1)
        return xp.concatenate([theta[..., :shared], own[..., series]], axis=-1)

    def theta_at(self, position: Any, xp: ModuleType = np) -> Any:
        """The unknowns at a position in unconstrained space, both along the last axis."""
        return self.prior.theta_at(position, xp)

    def position_of(self, theta: Any, xp: ModuleType = np) -> Any:
        return self.prior.position_of(theta, xp)

    def log_prior_at(self, position: Any, xp: ModuleType = np) -> Any:
        """The log prior density of a position, Jacobian included."""
        return self.prior.log_density_at(position, xp)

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


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be a model from pmjp.load_model, not {type(model).__name__}.")
