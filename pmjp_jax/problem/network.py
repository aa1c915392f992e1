"""The model in the engine's coordinates: the species, then one counter per observed count of firings."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import matrix_rank

from ..model import Model
from ..model.expressions import TIME, Name, Number, Values, evaluate_partly
from ..model.laws import FAMILIES, Law
from ..model.parser import COUNTS
from .clock import Clock


class Counter(NamedTuple):
    name: str  # as laws spell it
    effects: tuple[int, ...]  # those that it counts
    column: int | None  # the column whose reports reset it; None if every row does


class Network:
    """`known` holds the parameters that never vary. Only zeros that follow from them may prune a state.

    The species in `held` stay at their first counts: see `spectators`.
    """

    def __init__(
        self,
        model: Model,
        columns: Sequence[str],
        known: Mapping[str, float],
        censored: Sequence[int] = (),
        since_report: Sequence[str] = (),
        held: Sequence[str] = (),
    ) -> None:
        self.model, self.columns, self.known, self.censored = model, tuple(columns), dict(known), tuple(censored)
        self.since_report, self.held = tuple(since_report), tuple(held)
        codes = {column: f"(censoring {column})" for column in censored}
        self.laws: tuple[Law, ...] = tuple(
            replace(model.law_of(name), censoring=codes.get(column)) for column, name in enumerate(columns)
        )
        self.timed = [column for column, name in enumerate(columns) if name in model.timed]
        if len(self.timed) == 1:  # its firings need a counter only to be told from those of another column
            self.laws = tuple(Law("exact", (Number(0.0),)) if i in self.timed else x for i, x in enumerate(self.laws))
        self.initial_names = frozenset().union(*(x.names for x in model.initial.values() if isinstance(x, Law)))
        self.law_names = frozenset().union(*(law.names for law in self.laws))
        self.rate_names = frozenset().union(*(reaction.names for reaction in model.reactions))
        self.used_names = self.initial_names.union(self.law_names, *(move.names for move in model.moves))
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
        self.species_change = model.effects * ~np.isin(model.species, self.held)
        can_fire = [not np.all(evaluate_partly(move.rate, self.known) == 0) for move in model.moves]
        self.can_fire = np.array(
            can_fire[: len(model.reactions)] + [x for x, move in zip(can_fire, model.moves) if move.size]
        )
        self.full_change = self.change((True,) * len(self.counters))

    def _identity(self) -> tuple:
        return self.model.identity, self.columns, self.censored, self.since_report, self.held

    def __eq__(self, other: object) -> bool:
        """Equal networks share compiled programs."""
        return isinstance(other, Network) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    @cached_property
    def clock(self) -> Clock:
        return Clock(self.model)

    @cached_property
    def spectators(self) -> tuple[str, ...]:
        """Species that only pile up, such as a tally of deaths: nothing uses them, and the others do not settle them.

        The likelihood is the same whatever their counts, so state sets need not hold those.
        """
        model, sized = self.model, self.model.effects[len(self.model.reactions) :]
        is_idle = np.array([name not in self.used_names and isinstance(x, int) for name, x in model.initial.items()])
        is_idle &= ~self.reactants.any(axis=0) & ~sized.any(axis=0) & (not model.stationary)
        change = 1.0 * self.species_change[self.can_fire]
        if not (is_idle.any() and len(change)) or matrix_rank(change * ~is_idle) == matrix_rank(change):
            return ()
        return tuple(name for name, idle in zip(model.species, is_idle) if idle)

    @property
    def has_densities(self) -> bool:
        """Whether a factor of the likelihood may exceed 1."""
        families = [law.family for law in self.laws if law.family != "exact"]
        return bool(self.timed) or not all(name in FAMILIES and FAMILIES[name].counts for name in families)

    @property
    def needs_substeps(self) -> bool:
        """Whether some rate varies smoothly in time."""
        return self.model.varies_in_time and self.clock.needs_substeps

    def marks(self, names: Collection[str]) -> np.ndarray:
        """Which of the `context` are among the names, or give the label for one of them."""
        names = self.model.with_columns(names)
        return np.array([name in names for name in self.context], bool)

    def is_plain(self, column: int, reading: np.ndarray, context: np.ndarray) -> np.ndarray:
        """Marks the rows in which a column is neither blank nor censored."""
        code = self.laws[column].censoring
        return ~np.isnan(reading[:, column]) & (context[:, self.context.index(code)] == 0 if code else True)

    def change(self, counting: Sequence[bool]) -> np.ndarray:
        """[effect, coordinate]. A counter that nobody will read stays at 0."""
        ticks = np.zeros((len(self.species_change), len(self.counters)), int)
        for index, (counter, active) in enumerate(zip(self.counters, counting)):
            ticks[list(counter.effects), index] = active
        return np.hstack([self.species_change, ticks])

    def named(self, counts: Any, context: Any) -> dict[str, Any]:
        """By name, from `counts` [..., coordinate] and `context` [..., name]: what a rate or an initial law may use."""
        species = {name: 1.0 * counts[..., axis] for axis, name in enumerate(self.model.species)}
        return species | self.row_of(context)

    def named_for(self, column: int, counts: Any, context: Any) -> dict[str, Any]:
        """What a column's law may use, which includes its counters."""
        own = {name: 1.0 * counts[..., axis] for name, axis in self.coordinates_of[column].items()}
        return self.named(counts, context) | own

    def row_of(self, context: Any) -> dict[str, Any]:
        """By name, from `context` [..., name]."""
        return {name: context[..., index] for index, name in enumerate(self.context)}

    def parameters_at(self, thetas: np.ndarray, series: np.ndarray, context: np.ndarray) -> dict[str, Any]:
        """From `thetas` [lane, unknown], with the `context` [row, name]. What differs between rows is [row, lane]."""
        model, shared = self.model, len(self.model.unknowns)
        own = np.split(thetas.T[shared:], len(model.series_unknowns)) if model.series_unknowns else []
        values = model.values(thetas[:, :shared], self.row_of(context[:, None]))
        return values | {name: rows[series] for name, rows in zip(model.series_unknowns, own)}

    def values_at(self, thetas: np.ndarray, series: np.ndarray, counts: Any, context: Any) -> dict[str, Any]:
        """All that a rate may use, on the host. It broadcasts to [row of the other arguments, row of `thetas`]."""
        return self.parameters_at(thetas, series, context) | self.named(counts[:, None], context[:, None])

    def mean_rates(self, values: Values) -> np.ndarray:
        """[effect, ...] on the host: the rate of each reaction, and then the mean rate of the units of each burst."""
        with np.errstate(all="ignore"):
            found = list(self.model.rates(values))
            moves = zip(found.copy(), self.model.reactions)
            found += [rate * move.size.moments(values)[0] for rate, move in moves if move.size]
            return np.nan_to_num(np.stack(found), posinf=1e100, neginf=0.0)

    def least_counts(self, reading: np.ndarray, context: np.ndarray) -> np.ndarray:
        """[row, coordinate]: what binomial readings imply, that no fewer were present than were seen."""
        least = np.zeros((len(reading), len(self.names)), np.int64)
        for column, axis in self._counted_by(("binomial", "beta_binomial")):
            seen = np.where(self.is_plain(column, reading, context), reading[:, column], 0)
            least[:, axis] = np.maximum(least[:, axis], seen)
        return least

    def face_values(self, reading: np.ndarray, known: np.ndarray) -> np.ndarray:
        """[row, coordinate]: the counts that readings suggest, with noisy ones taken as they stand. Otherwise NaN."""
        counts = np.full(known.shape, np.nan)
        for column, axis in self._counted_by(FAMILIES.keys() - {"categorical", "one_of", "lognormal"}):
            counts[:, axis] = np.where(np.isnan(reading[:, column]), counts[:, axis], reading[:, column].round())
        return np.where(known >= 0, known, np.maximum(counts, 0))

    def _counted_by(self, families: Collection[str]) -> list[tuple[int, int]]:
        """The columns with a law of these families whose first argument is just a count, each with that coordinate."""
        return [
            (column, coordinates[law.arguments[0].name])
            for column, (law, coordinates) in enumerate(zip(self.laws, self.coordinates_of))
            if law.family in families and isinstance(law.arguments[0], Name) and law.arguments[0].name in coordinates
        ]
