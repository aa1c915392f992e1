"""The state sets of every interval as padded arrays, ordered so that each level is a prefix."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ...model.expressions import evaluate
from ...model.laws import Law
from ...problem.lattice import find
from ...problem.segments import Problem
from ..sets.nested import Truncation
from ..sets.state_sets import StateSet
from . import costs
from .terms import rate_values

NEVER = np.iinfo(np.int32).max  # the level of padding


def _chunk_for(size: int) -> int:
    """How many states the filter takes at a time."""
    return size if size <= costs.WHOLE_SET else next(chunk for largest, chunk in costs.CHUNKS if size <= largest)


def _padded(size: int) -> int:
    return -(-size // _chunk_for(size)) * _chunk_for(size)


def _filtered_sizes(level: np.ndarray, levels: int) -> np.ndarray:
    counts = np.stack([(level <= top).sum(axis=1) for top in range(levels)], axis=1)
    chunk = _chunk_for(level.shape[1])
    return (-(-np.maximum(counts, 1) // chunk) * chunk).astype(np.int32)


class Sets(NamedTuple):
    """One entry per distinct interval. A state keeps its index when levels are added."""

    states: Any  # [set, state, coordinate]
    level: Any  # [set, state]: the lowest that holds it
    enabled: Any  # [set, reaction, state]
    target: Any
    source: Any
    onward: Any  # [set, state]: the state in which the next interval begins, or -1
    initial: Any  # [set, state]
    at_limit: Any  # [set, state]: a user's limit stops a jump from here, or a start beyond it
    sizes: Any  # [set, level]: its states, rounded up to whole chunks

    def prefix(self, size: int, levels: int) -> "Sets":
        def inside(links: Any) -> Any:
            return np.where(links[..., :size] < size, links[..., :size], -1)

        return Sets(
            self.states[:, :size], self.level[:, :size], self.enabled[..., :size], inside(self.target),
            inside(self.source), inside(self.onward), self.initial[:, :size], self.at_limit[:, :size],
            _filtered_sizes(self.level[:, :size], levels),
        )  # fmt: skip


class Intervals(NamedTuple):
    """One entry per interval of each segment, in order."""

    set: Any
    segment: Any
    is_first: Any
    is_last: Any
    has_unknown_start: Any  # [interval]: the initial laws apply
    duration: Any
    covariates: Any  # [interval, covariate]
    reading: Any  # [interval, column], NaN where blank
    reading_covariates: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tables:
    sets: Sets
    intervals: Intervals
    segments: int = dataclasses.field(metadata={"static": True})
    levels: int = dataclasses.field(metadata={"static": True})

    @property
    def is_chained(self) -> bool:
        return len(self.intervals.set) > self.segments

    @property
    def size(self) -> int:
        return self.sets.level.shape[1]

    @property
    def chunk(self) -> int:
        return _chunk_for(self.size)

    @property
    def first_intervals(self) -> np.ndarray:
        """An interval on each set."""
        return np.unique(self.intervals.set, return_index=True)[1]

    def counts(self, intervals: Any, states: np.ndarray, species: int) -> np.ndarray:
        """The species' counts in those states of the intervals' sets."""
        return self.sets.states[self.intervals.set[intervals], states, :species].astype(np.int64)

    def up_to(self, level: int) -> "Tables":
        sets = self.sets.prefix(_padded(max(1, int((self.sets.level <= level).sum(axis=1).max()))), level + 1)
        # Smaller sets have states of higher levels within the prefix. Those are stilled here, once.
        sets = sets._replace(enabled=sets.enabled & (sets.level <= level)[:, None])
        return dataclasses.replace(self, sets=sets, levels=level + 1)


def build_tables(problem: Problem, levels: Sequence[Truncation], limits: np.ndarray | None = None) -> Tables:
    flat = [[state_set for state_sets in level for state_set in state_sets] for level in levels]
    count, size = len(flat[-1]), _padded(max(1, *(len(state_set.states) for state_set in flat[-1])))
    reactions, coordinates = problem.network.reactants.shape[0], len(problem.network.names)
    sets = Sets(
        np.zeros((count, size, coordinates)),
        np.full((count, size), NEVER, np.int32),
        np.zeros((count, reactions, size), bool),
        np.full((count, reactions, size), -1, np.int32),
        np.full((count, reactions, size), -1, np.int32),
        np.full((count, size), -1, np.int32),
        np.zeros((count, size), bool),
        np.zeros((count, size), bool),
        None,
    )
    following = np.full(1, -1)
    for index in reversed(range(count)):
        following = _write_set(sets, index, [level[index] for level in flat], following)
    if limits is not None:
        after = sets.states[:, None, :, : len(limits)] + problem.network.species_change[None, :, None, :]
        sets.at_limit[:] = (sets.enabled & (after > limits).any(axis=3)).any(axis=1)
        is_drawn = [isinstance(count, Law) for count in problem.model.initial.values()]
        sets.at_limit[:] |= sets.initial & ((sets.states[..., : len(limits)] == limits) & is_drawn).any(axis=2)
    sets = sets._replace(sizes=_filtered_sizes(sets.level, len(levels)))
    return Tables(sets, _intervals(problem), len(problem.segments), len(levels))


def exit_rates(problem: Problem, tables: Tables, theta: np.ndarray, level: int) -> np.ndarray:
    """[set, state], times the duration, on the host: 0 above `level`, and infinite where a rate is invalid."""
    sets, first = tables.sets, tables.first_intervals
    covariates = tables.intervals.covariates[first, None]
    values = rate_values(problem.network, problem.model.values(theta), sets.states, covariates)
    total = np.zeros(sets.level.shape)
    with np.errstate(all="ignore"):
        for reaction, enabled in zip(problem.model.reactions, sets.enabled.swapaxes(0, 1)):
            rate = evaluate(reaction.rate, values) * tables.intervals.duration[first, None]
            total += np.where(enabled & (sets.level <= level), np.where(rate >= 0, rate, np.inf), 0.0)
    return total


def relative_costs(problem: Problem, tables: Tables, thetas: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """For each of `thetas`, about its work at level 0: from the states that are fastest at a `typical` one."""
    fastest = exit_rates(problem, tables, typical, 0)
    sets = np.argsort(-fastest.max(axis=1) * tables.sets.sizes[:, 0])[:64]
    states, first = fastest[sets].argmax(axis=1), tables.first_intervals[sets]
    parameters = problem.model.values(thetas[:, None])
    values = rate_values(
        problem.network, parameters, tables.sets.states[sets, states], tables.intervals.covariates[first]
    )
    with np.errstate(all="ignore"):
        rates = np.broadcast_to(problem.model.rates(values).sum(axis=0), (len(thetas), len(sets)))
        return rates @ (tables.intervals.duration[first] * tables.sets.sizes[sets, 0])


def _write_set(sets: Sets, index: int, nested: list[StateSet], following: np.ndarray) -> np.ndarray:
    """Returns the new index of each of the top state set's states; `following` is that of the next state set."""
    top, size = nested[-1], len(nested[-1].states)
    level = np.full(size, len(nested) - 1)
    for lower in reversed(range(len(nested) - 1)):
        level[find(top.states, nested[lower].states)] = lower
    order = np.argsort(level, kind="stable")
    renumber = np.append(np.argsort(order), -1)
    sets.states[index, :size], sets.level[index, :size] = top.states[order], level[order]
    sets.enabled[index, :, :size] = top.enabled[:, order]
    sets.target[index, :, :size] = target = renumber[top.target[:, order]]
    reaction, state = np.nonzero(target >= 0)
    sets.source[index, reaction, target[reaction, state]] = state
    sets.onward[index, :size] = following[top.onward[order]]
    sets.initial[index, renumber[top.initial]] = True
    return renumber


def _intervals(problem: Problem) -> Intervals:
    first_set = np.cumsum([0, *(len(group.intervals) for group in problem.groups)])
    rows = []
    for number, segment in enumerate(problem.segments):
        group = problem.groups[segment.group]
        for position, interval in enumerate(group.intervals):
            reading = interval.onward or segment.last
            rows.append(Intervals(
                first_set[segment.group] + position, number, position == 0, interval.onward is None,
                position == 0 and any(isinstance(count, Law) for count in group.start),
                interval.duration, interval.covariates,
                [np.nan if y is None else y for y in reading.values], reading.covariates,
            ))  # fmt: skip
    return Intervals(*(np.array(column) for column in zip(*rows)))
