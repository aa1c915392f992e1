"""Tiles: state sets written into padded arrays, with whatever does not depend on the unknowns computed once."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.expressions import Expression, evaluate, names_in
from ...model.laws import Law
from ...problem.network import Network, Reading
from ...problem.segments import Problem, Start
from ..sets.state_sets import StateSet
from .actions import Actions, needs_actions
from .packing import Packing, rounded

READING = "(reading)"  # where a term's inputs hold the observed value


class Term(NamedTuple):
    """The inputs of an expression that needs the unknowns. Idle slots repeat an active one, to keep slopes finite."""

    active: Any  # [tile, slot]
    inputs: dict[str, Any]  # each [tile, slot]


class Emissions(NamedTuple):
    """Each emission weighs one solved state by a reading and adds it to a destination."""

    wanted: Any  # [tile, emission]: an index into the tile's wanted states
    destination: Any  # [tile, emission]; None if each emission is a factor of its own
    log_weight: Any  # [tile, emission]: from the columns whose laws have no unknowns; -inf for padding
    terms: dict[int, Term]  # the other columns


class Tiles(NamedTuple):
    level: Any  # [tile, state set]; padding has a level that is never drawn
    group: Any  # [tile, state set]
    used: Any  # [tile]: its slots are filled from the first on
    weight: Any  # [tile, reaction, slot]: duration times the known factor of the rate; 0 where it cannot fire
    rate_terms: dict[int, Term]
    target: Any  # [tile, reaction, slot]
    source: Any
    state_set: Any  # [tile, slot]
    parent: Any  # [tile, state set]: its group's set in the tile before; -1 at the start; -2 for padding
    log_initial: Any  # [tile, slot]
    initial_terms: dict[int, Term]
    wanted: Any  # [tile, wanted]: slots
    factor_state_set: Any  # [tile, factor]; -1 for padding
    factors: Emissions  # to the tile's factors
    onward: Emissions | None  # to the slots of the next tile
    series: Any = None  # [tile]: whose parameters it has, where each series has its own
    actions: Actions | None = None


@dataclasses.dataclass(frozen=True)
class Formulas:
    """The expressions that need the unknowns. Equal formulas and shapes share a compiled program."""

    unknowns: tuple[str, ...]
    series_unknowns: tuple[str, ...]
    constants: tuple[tuple[str, float], ...]
    scales: tuple[Expression, ...]  # per reaction: the factor that depends on parameters alone
    rests: tuple[Expression, ...]
    laws: tuple[Law, ...]
    initial: tuple[Law | None, ...]


class Placed(NamedTuple):
    level: int
    group: int
    start: Start
    state_sets: Sequence[StateSet]


class _Rows:
    """Ragged rows, one per tile, that end as a padded array."""

    def __init__(self, tiles: int) -> None:
        self.parts: list[list[tuple[int, np.ndarray]]] = [[] for _ in range(tiles)]

    def put(self, tile: int, offset: int, values: Any) -> None:
        self.parts[tile].append((offset, np.asarray(values)))

    def padded(self, length: int, fill: Any, dtype: Any, lead: tuple[int, ...] = ()) -> np.ndarray:
        array = np.full((len(self.parts), *lead, length), fill, dtype)
        for tile, parts in enumerate(self.parts):
            for offset, values in parts:
                array[tile, ..., offset : offset + values.shape[-1]] = values
        return array


class _TermWriter:
    def __init__(self, tiles: int, names: frozenset[str]) -> None:
        self.names, self.active, self.inputs = names, _Rows(tiles), dict[str, _Rows]()

    def put(self, tile: int, offset: int, active: np.ndarray, values: dict[str, Any]) -> None:
        self.active.put(tile, offset, active)
        for name in sorted(values.keys() & (self.names | {READING})):
            rows = self.inputs.setdefault(name, _Rows(len(self.active.parts)))
            rows.put(tile, offset, np.broadcast_to(values[name], active.shape))

    def finish(self, length: int) -> Term | None:
        active = self.active.padded(length, False, bool)
        if not active.any():
            return None
        inputs = {name: rows.padded(length, 0.0, float) for name, rows in self.inputs.items()}
        return Term(active, {name: np.where(active, x, x.flat[active.argmax()]) for name, x in inputs.items()})


def _finish_terms(writers: dict[int, _TermWriter], length: int) -> dict[int, Term]:
    return {key: term for key, writer in writers.items() if (term := writer.finish(length)) is not None}


class _EmissionWriter:
    def __init__(self, network: Network, tiles: int) -> None:
        self.network, self.count = network, [0] * tiles
        self.wanted, self.destination, self.log_weight = _Rows(tiles), _Rows(tiles), _Rows(tiles)
        unknowns = set(network.model.own_unknowns)
        self.terms = {i: _TermWriter(tiles, law.names) for i, law in enumerate(network.laws) if law.names & unknowns}
        self.settled = [column for column in range(len(network.laws)) if column not in self.terms]

    def put(self, tile: int, wanted: np.ndarray, destination: Any, states: np.ndarray, reading: Reading) -> None:
        network, offset = self.network, self.count[tile]
        self.count[tile] += len(states)
        self.wanted.put(tile, offset, wanted)
        self.destination.put(tile, offset, np.broadcast_to(destination, len(states)))
        self.log_weight.put(tile, offset, network.log_weights(states, reading, network.model.constants, self.settled))
        for column, term in self.terms.items():
            if (y := reading.values[column]) is not None:
                values = network.law_values(column, states, reading.covariates) | {READING: y}
                term.put(tile, offset, np.ones(len(states), bool), values)

    def finish(self) -> Emissions:
        length = rounded(max(self.count))
        return Emissions(
            self.wanted.padded(length, 0, np.uint32),
            self.destination.padded(length, 0, np.int32),
            self.log_weight.padded(length, -np.inf, float),
            _finish_terms(self.terms, length),
        )


class TileWriter:
    def __init__(
        self, problem: Problem, formulas: Formulas, packing: Packing, groups: Sequence[Placed], keeps_all: bool
    ) -> None:
        self.keeps_all = keeps_all
        self.problem, self.network, self.formulas, self.size = problem, problem.network, formulas, packing.tile_size
        count = len(packing.jumps)
        unknowns = set(problem.model.own_unknowns)
        fields = (
            "level",
            "group",
            "weight",
            "target",
            "state_set",
            "parent",
            "log_initial",
            "wanted",
            "factor_state_set",
            "factor",
        )
        self.rows = {name: _Rows(count) for name in fields}
        self.used = {name: [0] * count for name in ("slots", "state_sets", "wanted", "factors")}
        self.rate_terms = {
            i: _TermWriter(count, names_in(rest)) for i, rest in enumerate(formulas.rests) if names_in(rest) & unknowns
        }
        self.initial_terms = {i: _TermWriter(count, law.names) for i, law in enumerate(formulas.initial) if law}
        self.factors, self.onward = _EmissionWriter(self.network, count), _EmissionWriter(self.network, count)
        self.sets: list[list[StateSet]] = [[] for _ in range(count)]
        for group, first in zip(groups, packing.first_tile):
            parent = -1
            for tile, state_set in enumerate(group.state_sets, first):
                parent = self._put(tile, group, state_set, parent)

    def _claim(self, name: str, tile: int, amount: int) -> int:
        self.used[name][tile] += amount
        return self.used[name][tile] - amount

    def _put(self, tile: int, group: Placed, state_set: StateSet, parent: int) -> int:
        size, rows = len(state_set.states), self.rows
        offset, index = self._claim("slots", tile, size), self._claim("state_sets", tile, 1)
        rows["level"].put(tile, index, [group.level])
        rows["group"].put(tile, index, [group.group])
        rows["state_set"].put(tile, offset, np.full(size, index))
        rows["parent"].put(tile, index, [parent])
        self.sets[tile].append(state_set)
        if not needs_actions(self.network, state_set):
            rows["target"].put(tile, offset, np.where(state_set.target >= 0, state_set.target + offset, -1))
            self._put_rates(tile, offset, state_set)
        if parent < 0:
            self._put_initial(tile, offset, state_set, group.start)

        passing = np.flatnonzero(state_set.onward >= 0)
        wanted = np.unique(np.concatenate([passing, *state_set.factors.values()]))
        wanted = np.arange(size) if self.keeps_all else wanted
        first = self._claim("wanted", tile, len(wanted))
        rows["wanted"].put(tile, first, wanted + offset)
        for reading, factor in state_set.interval.factors.items():
            if len(states := state_set.factors[factor]):
                local = self._claim("factors", tile, 1)
                rows["factor"].put(tile, local, [group.level * self.problem.factor_count + factor])
                rows["factor_state_set"].put(tile, local, [index])
                self.factors.put(
                    tile, first + np.searchsorted(wanted, states), local, state_set.states[states], reading
                )
        if len(passing) and state_set.interval.onward is not None:
            slots = state_set.onward[passing] + self.used["slots"][tile + 1]
            emissions = first + np.searchsorted(wanted, passing)
            self.onward.put(tile, emissions, slots, state_set.states[passing], state_set.interval.onward)
        return index

    def _put_rates(self, tile: int, offset: int, state_set: StateSet) -> None:
        interval = state_set.interval
        values = self.network.state_values(state_set.states, interval.covariates)
        weight = state_set.enabled * interval.duration
        for reaction, rest in enumerate(self.formulas.rests):
            if reaction in self.rate_terms:
                self.rate_terms[reaction].put(tile, offset, state_set.enabled[reaction], values)
            else:
                factor = evaluate(rest, self.network.model.constants | values)
                weight[reaction] *= np.where(state_set.enabled[reaction], factor, 0.0)
        self.rows["weight"].put(tile, offset, weight)

    def _put_initial(self, tile: int, offset: int, state_set: StateSet, start: Start) -> None:
        is_initial = np.zeros(len(state_set.states), bool)
        is_initial[state_set.initial] = True
        self.rows["log_initial"].put(tile, offset, np.where(is_initial, 0.0, -np.inf))
        covariates = self.network.state_values(state_set.states, state_set.interval.covariates)
        for species, count in enumerate(start):
            if isinstance(count, Law):
                values = covariates | {READING: state_set.states[:, species]}
                self.initial_terms[species].put(tile, offset, is_initial, values)

    def finish(self) -> tuple[Tiles, np.ndarray]:
        rows, size, lead = self.rows, self.size, (len(self.formulas.rests),)
        most = {name: rounded(max(counts)) for name, counts in self.used.items()}
        target = rows["target"].padded(size, -1, np.int32, lead)
        source = np.full(target.shape, -1, np.int32)
        tile, reaction, slot = np.nonzero(target >= 0)
        source[tile, reaction, target[tile, reaction, slot]] = slot
        wanted = rows["wanted"].padded(most["wanted"], -1, np.int32)
        factors = self.factors.finish()
        tiles = Tiles(
            rows["level"].padded(most["state_sets"], np.iinfo(np.int32).max, np.int32),
            rows["group"].padded(most["state_sets"], 0, np.int32),
            np.array(self.used["slots"], np.int32),
            rows["weight"].padded(size, 0.0, float, lead),
            _finish_terms(self.rate_terms, size),
            target,
            source,
            rows["state_set"].padded(size, 0, np.int32),
            rows["parent"].padded(most["state_sets"], -2, np.int32),
            rows["log_initial"].padded(size, -np.inf, float),
            _finish_terms(self.initial_terms, size),
            np.where(wanted >= 0, wanted, wanted[:, :1]).astype(np.uint32),
            rows["factor_state_set"].padded(most["factors"], -1, np.int32),
            factors._replace(destination=None) if self.factors.count == self.used["factors"] else factors,
            self.onward.finish() if any(self.onward.count) else None,
            np.array([sets[0].interval.series for sets in self.sets], np.int32)
            if self.formulas.series_unknowns
            else None,
        )
        return tiles, rows["factor"].padded(most["factors"], -1, int)
