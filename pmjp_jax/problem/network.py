"""The model in the engine's coordinates: the species, then one counter per observed count of firings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..errors import ModelError
from ..model import Model
from ..model.expressions import TIME, Name, Number, evaluate, evaluate_partly
from ..model.laws import Law
from ..model.parser import COUNTS
from .channels import Action, Channels, Kind, channel_rates, rows_of
from .clock import Clock


class Counter(NamedTuple):
    name: str  # as laws spell it
    effects: tuple[int, ...]  # those that it counts
    column: int | None  # the column whose reports reset it; None if every row does


class Reading(NamedTuple):
    """One row of the table."""

    values: tuple[float | None, ...]  # per column
    covariates: tuple[float, ...]  # the values of the network's `context`
    known: tuple[int | None, ...]  # per coordinate, where the row leaves no doubt


class Network:
    """`known` holds the parameters that never vary. Only zeros that follow from them may prune a state."""

    def __init__(
        self,
        model: Model,
        columns: Sequence[str],
        known: Mapping[str, float],
        censored: Sequence[int] = (),
        since_report: Sequence[str] = (),
    ) -> None:
        self.model, self.columns, self.known, self.censored = model, tuple(columns), dict(known), tuple(censored)
        self.since_report = tuple(since_report)
        codes = {column: f"(censoring {column})" for column in censored}
        self.laws: tuple[Law, ...] = tuple(
            replace(model.law_of(name), censoring=codes.get(column)) for column, name in enumerate(columns)
        )
        self.timed = [column for column, name in enumerate(columns) if name in model.timed]
        if len(self.timed) == 1:  # its firings need a counter only to be told from those of another column
            self.laws = tuple(Law("exact", (Number(0.0),)) if i in self.timed else x for i, x in enumerate(self.laws))
        self.initial_names = frozenset().union(*(x.names for x in model.initial.values() if isinstance(x, Law)))
        self.used_names = self.initial_names.union(*(x.names for x in self.laws), *(x.names for x in model.moves))
        # All that a rate or a law may take from a row, besides its readings.
        self.context = (*model.inputs, *[TIME] * (TIME in self.used_names), *codes.values())
        self.counters: list[Counter] = []
        # For each column, the coordinate behind each name in its law.
        self.coordinates_of: list[dict[str, int]] = []
        for column, law in enumerate(self.laws):
            coordinates = {name: index for index, name in enumerate(model.species) if name in law.names}
            counters = [
                Counter(f"{spelling}({move.name})", (model.firing_effect(index),), owner)
                for index, move in enumerate(model.moves)
                for spelling, owner in zip(COUNTS, (column if columns[column] in since_report else None, column))
            ]
            counters += [Counter(f"timed({name})", own, None) for name, own in model.timed.items()]
            for counter in (counter for counter in counters if counter.name in law.names):
                if counter not in self.counters:
                    self.counters.append(counter)
                coordinates[counter.name] = len(model.species) + self.counters.index(counter)
            self.coordinates_of.append(coordinates)
        self.names = (*model.species, *(counter.name for counter in self.counters))
        self.reactants = np.array([reaction.reactants for reaction in model.reactions])
        self.species_change = model.effects
        can_fire = [not np.all(evaluate_partly(move.rate, self.known) == 0) for move in model.moves]
        self.can_fire = np.array(
            can_fire[: len(model.reactions)] + [x for x, move in zip(can_fire, model.moves) if move.size]
        )
        # The farthest that one jump moves each coordinate.
        self.reach = np.maximum(np.abs(self.change((True,) * len(self.counters))).max(axis=0), 1)

    def _identity(self) -> tuple:
        return self.model.fingerprint, self.columns, tuple(self.known.items()), self.censored, self.since_report

    def __eq__(self, other: object) -> bool:
        """Equal networks share compiled programs."""
        return isinstance(other, Network) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    @cached_property
    def clock(self) -> Clock:
        return Clock(self.model)

    @property
    def has_plain_flows(self) -> bool:
        """Whether each reaction is one channel with a constant rate."""
        return not (self.model.varies_in_time or self.model.has_bursts)

    def change(self, counting: Sequence[bool]) -> np.ndarray:
        """[effect, coordinate]. A counter that nobody will read stays at 0."""
        ticks = np.zeros((len(self.species_change), len(self.counters)), int)
        for index, (counter, active) in enumerate(zip(self.counters, counting)):
            ticks[list(counter.effects), index] = active
        return np.hstack([self.species_change, ticks])

    def is_blocked(self, action: Action, move: int) -> bool:
        """A timed reaction takes probability away between the rows, and leads nowhere."""
        return action.kind == Kind.FLOW and move in self.model.timed_reactions

    def effects_in(self, action: Action, duration: float) -> np.ndarray:
        """Marks the effects that can move the counts."""
        model, marks = self.model, np.zeros(len(self.can_fire), bool)
        for move in action.moves_of(model) if duration > 0 or action.kind != Kind.FLOW else ():
            if not self.is_blocked(action, move):
                marks[[model.firing_effect(move), *([model.unit_effect(move)] if model.moves[move].size else [])]] = (
                    True
                )
        return marks & self.can_fire

    def channel_change(self, channels: Channels, counting: Sequence[bool]) -> np.ndarray:
        """[channel, coordinate]. The channel of all larger sizes has the least of them."""
        model, change, rows = self.model, self.change(counting), []
        for block in channels:
            fixed = 0 * change[:1] if model.moves[block.move].is_pulse else change[block.move][None]
            rows.append(
                fixed if block.sizes is None else fixed + block.amounts[:, None] * change[model.unit_effect(block.move)]
            )
        return np.vstack(rows)

    def parameters(self, theta: Any, series: int = 0) -> dict[str, Any]:
        """By name, for one series."""
        return self.model.values(self.model.of_series(theta, series))

    def state_values(self, states: np.ndarray, covariates: Any) -> dict[str, Any]:
        counts = {name: states[..., index].astype(float) for index, name in enumerate(self.model.species)}
        return counts | dict(zip(self.context, covariates))

    def law_values(self, column: int, states: np.ndarray, covariates: Any) -> dict[str, Any]:
        counts = {name: states[..., index].astype(float) for name, index in self.coordinates_of[column].items()}
        return counts | dict(zip(self.context, covariates))

    def enabled(self, states: np.ndarray, covariates: Sequence[float], moves: Sequence[int]) -> np.ndarray:
        """[move, state]: False where the rate is zero at all times and for every value of the other parameters."""
        values = self.timeless(self.known | self.state_values(states, covariates))
        enabled = np.empty((len(moves), len(states)), bool)
        for index, move in enumerate(self.model.moves[move] for move in moves):
            enabled[index] = evaluate_partly(move.rate, values) != 0
            for species in () if move.is_pulse else np.flatnonzero(move.reactants):
                enabled[index] &= states[:, species] >= move.reactants[species]
        return enabled

    @staticmethod
    def timeless(values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in values.items() if name != TIME}

    def checked_rates(
        self,
        channels: Channels,
        states: np.ndarray,
        enabled: np.ndarray,
        values: Mapping[str, Any],
        in_logs: bool = False,
    ) -> np.ndarray:
        """[channel, ..., state], at one parameter set."""
        rates = channel_rates(self.model, channels, values, enabled, in_logs=in_logs, sums_tails=True)
        for channel, *place in np.argwhere(np.isnan(rates))[:1]:
            index = next(block.move for block, rows in zip(channels, rows_of(channels)) if channel < rows.stop)
            own = {name: np.broadcast_to(x, rates.shape[1:])[*place] for name, x in values.items()}
            move = self.model.moves[index]
            if move.size and (fault := move.size.fault(own)):
                raise ModelError(
                    f"The size of {move.title}: {fault}, with {self.model.describe_state(states[place[-1]])}."
                )
            raise self.model.rate_error(index, float(evaluate(move.rate, own)), states[place[-1]], own.get(TIME))
        return rates

    def rates(
        self, states: np.ndarray, covariates: Sequence[float], enabled: np.ndarray, parameters: Mapping[str, Any]
    ) -> np.ndarray:
        """[reaction, state], checked."""
        values = {**parameters, **self.state_values(states, covariates)}
        rates = np.empty(enabled.shape)
        for index, reaction in enumerate(self.model.reactions):
            rates[index] = np.where(enabled[index], evaluate(reaction.rate, values), 0.0)
        valid = (rates >= 0) & (rates < np.inf)
        if not valid.all():
            reaction_index, state = np.argwhere(~valid)[0]
            raise self.model.rate_error(reaction_index, rates[reaction_index, state], states[state])
        return rates

    def compatible(self, states: np.ndarray, reading: Reading) -> np.ndarray:
        """The indices of the states that could give this reading."""
        possible = np.ones(len(states), bool)
        for column, y in enumerate(reading.values):
            if y is not None:
                values = self.known | self.law_values(column, states, reading.covariates)
                possible &= ~np.asarray(self.laws[column].rules_out(y, values))
        return np.flatnonzero(possible)

    def log_weights(
        self,
        states: np.ndarray,
        reading: Reading,
        parameters: Mapping[str, Any],
        columns: Sequence[int] | None = None,
        strict: bool = True,
    ) -> np.ndarray:
        """The log density of a reading, or of some of its columns, in each state.

        Where a law is undefined it is an error if `strict`, and otherwise NaN.
        """
        total = np.zeros(states.shape[:-1])
        for column in range(len(self.columns)) if columns is None else columns:
            if (y := reading.values[column]) is not None:
                values = {**parameters, **self.law_values(column, states, reading.covariates)}
                total = total + _checked(self.laws[column], y, values, f"Observation '{self.columns[column]}'", strict)
        return total

    def log_initial(
        self,
        start: Sequence[int | Law],
        states: np.ndarray,
        covariates: Sequence[float],
        parameters: Mapping[str, Any],
        strict: bool = True,
    ) -> np.ndarray:
        """The log probability of starting in each of `states`, which agree with the fixed counts."""
        total = np.zeros(states.shape[:-1])
        values = {**parameters, **self.state_values(states, covariates)}
        for index, law in enumerate(start):
            if isinstance(law, Law):
                where = f"The initial count of '{self.names[index]}'"
                total = total + _checked(law, states[..., index].astype(float), values, where, strict)
        return total


def is_censored(network: Network, reading: Reading, column: int) -> bool:
    name = network.laws[column].censoring
    return bool(name and reading.covariates[network.context.index(name)])


def read_off(network: Network, reading: Reading, otherwise: np.ndarray) -> np.ndarray:
    """The state that a reading suggests, taking noisy counts at face value."""
    state = np.array([guess if count is None else count for guess, count in zip(otherwise, reading.known)], float)
    for y, law, coordinates in zip(reading.values, network.laws, network.coordinates_of):
        centre = law.arguments[0]
        if (
            y is not None
            and law.family not in ("categorical", "one_of", "lognormal")
            and isinstance(centre, Name)
            and centre.name in coordinates
        ):
            axis = coordinates[centre.name]
            state[axis] = max(round(y), 0) if reading.known[axis] is None else state[axis]
    return state


def _checked(law: Law, y: Any, values: Mapping[str, Any], where: str, strict: bool) -> np.ndarray:
    log_density = law.log_density(y, values)
    if strict and np.isnan(log_density).any():
        raise ModelError(f"{where}: {law.fault(values) or 'its function gives NaN or infinity'}.")
    return np.asarray(log_density)
