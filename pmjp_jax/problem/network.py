"""The model in the engine's coordinates: the species, then one counter per observed count of firings."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import ModelError
from ..model import Model
from ..model.expressions import Name, evaluate, evaluate_partly
from ..model.laws import Law
from ..model.parser import COUNTS


class Counter(NamedTuple):
    name: str  # as laws spell it
    reaction: int
    column: int | None  # the column whose reports reset it; None if every row does


class Reading(NamedTuple):
    """One row of the table."""

    values: tuple[float | None, ...]  # per column
    covariates: tuple[float, ...]
    known: tuple[int | None, ...]  # per coordinate, where the row leaves no doubt


class Network:
    """`known` holds the parameters that never vary. Only zeros that follow from them may prune a state."""

    def __init__(self, model: Model, columns: Sequence[str], known: Mapping[str, float]) -> None:
        self.model, self.columns, self.known = model, tuple(columns), dict(known)
        self.laws: tuple[Law, ...] = tuple(model.law_of(column) for column in columns)
        self.counters: list[Counter] = []
        # For each column, the coordinate behind each name in its law.
        self.coordinates_of: list[dict[str, int]] = []
        for column, law in enumerate(self.laws):
            coordinates = {name: index for index, name in enumerate(model.species) if name in law.names}
            for reaction, entry in enumerate(model.reactions):
                for spelling, owner in zip(COUNTS, (None, column)):
                    counter = Counter(f"{spelling}({entry.name})", reaction, owner)
                    if counter.name in law.names:
                        if counter not in self.counters:
                            self.counters.append(counter)
                        coordinates[counter.name] = len(model.species) + self.counters.index(counter)
            self.coordinates_of.append(coordinates)
        self.names = (*model.species, *(counter.name for counter in self.counters))
        self.reactants = np.array([reaction.reactants for reaction in model.reactions])
        self.species_change = np.array([reaction.change for reaction in model.reactions])
        self.can_fire = np.array([not np.all(evaluate_partly(r.rate, self.known) == 0) for r in model.reactions])
        # The farthest that one jump moves each coordinate.
        self.reach = np.maximum(np.abs(self.change((True,) * len(self.counters))).max(axis=0), 1)

    def _identity(self) -> tuple:
        return self.model.fingerprint, self.columns, tuple(self.known.items())

    def __eq__(self, other: object) -> bool:
        """Equal networks share compiled programs."""
        return isinstance(other, Network) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def change(self, counting: Sequence[bool]) -> np.ndarray:
        """[reaction, coordinate]. A counter that nobody will read stays at 0."""
        ticks = np.zeros((len(self.reactants), len(self.counters)), int)
        for index, (counter, active) in enumerate(zip(self.counters, counting)):
            ticks[counter.reaction, index] = active
        return np.hstack([self.species_change, ticks])

    def state_values(self, states: np.ndarray, covariates: Any) -> dict[str, Any]:
        counts = {name: states[..., index].astype(float) for index, name in enumerate(self.model.species)}
        return counts | dict(zip(self.model.covariates, covariates))

    def law_values(self, column: int, states: np.ndarray, covariates: Any) -> dict[str, Any]:
        counts = {name: states[..., index].astype(float) for name, index in self.coordinates_of[column].items()}
        return counts | dict(zip(self.model.covariates, covariates))

    def enabled(self, states: np.ndarray, covariates: Sequence[float]) -> np.ndarray:
        """[reaction, state]: False where the rate is zero for every value of the other parameters."""
        values = self.known | self.state_values(states, covariates)
        enabled = np.empty((len(self.reactants), len(states)), bool)
        for index, reaction in enumerate(self.model.reactions):
            enabled[index] = evaluate_partly(reaction.rate, values) != 0
            for species in np.flatnonzero(self.reactants[index]):
                enabled[index] &= states[:, species] >= self.reactants[index, species]
        return enabled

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
        values = {**parameters, **dict(zip(self.model.covariates, covariates))}
        for index, law in enumerate(start):
            if isinstance(law, Law):
                where = f"The initial count of '{self.names[index]}'"
                total = total + _checked(law, states[..., index].astype(float), values, where, strict)
        return total


def read_off(network: Network, reading: Reading, otherwise: np.ndarray) -> np.ndarray:
    """The state that a reading suggests, taking noisy counts at face value."""
    state = np.array([guess if count is None else count for guess, count in zip(otherwise, reading.known)], float)
    for y, law, coordinates in zip(reading.values, network.laws, network.coordinates_of):
        centre = law.arguments[0]
        if y is not None and isinstance(centre, Name) and centre.name in coordinates:
            axis = coordinates[centre.name]
            state[axis] = max(round(y), 0) if reading.known[axis] is None else state[axis]
    return state


def _checked(law: Law, y: Any, values: Mapping[str, Any], where: str, strict: bool) -> np.ndarray:
    log_density = law.log_density(y, values)
    if strict and np.isnan(log_density).any():
        raise ModelError(f"{where}: {law.fault(values) or 'its function gives NaN or infinity'}.")
    return np.asarray(log_density)
