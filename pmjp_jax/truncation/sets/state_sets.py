"""State sets: the states of an interval that lie on some path through the whole segment group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...model.expressions import TIME
from ...problem.channels import Channels, Kind, breadth
from ...problem.network import Network
from ...problem.segments import Interval, Problem, SegmentGroup
from ...solvers.stationary import Classes
from .box_spaces import BoxSpace, reachable, renumbering


@dataclass(eq=False)
class StateSet:
    """Jumps out of a state set still count in the exit rates: the chain loses that mass, it does not reflect."""

    interval: Interval
    states: np.ndarray  # [state, coordinate], in lexical order
    enabled: np.ndarray  # [block of channels, state]
    target: np.ndarray  # [channel, state], or -1
    initial: np.ndarray  # the states in which the segment group may start; empty after its first interval
    onward: np.ndarray  # [state]: the state in which the next state set begins, or -1
    factors: dict[int, np.ndarray]  # the states that could give each factor's reading
    channels: Channels
    substeps: int
    classes: Classes | None  # of a stationary start

    @cached_property
    def load(self) -> float:
        """The work of one step over it."""
        return len(self.states) * breadth(self.channels)

    def typical_covariates(self, network: Network) -> tuple[float, ...]:
        """With the time in the middle of the interval."""
        pairs = zip(network.context, self.interval.covariates)
        return tuple(value + (name == TIME) * self.interval.duration / 2 for name, value in pairs)

    def largest_exit_rate(self, network: Network, parameters: Mapping[str, Any]) -> float:
        """Times the duration: the expected number of uniformised jumps."""
        if self.interval.kind != Kind.FLOW:
            return 0.0
        rates = network.rates(self.states, self.typical_covariates(network), self.enabled, parameters)
        return float(rates.sum(axis=0).max(initial=0.0)) * self.interval.duration

    def edge_weight(self, problem: Problem) -> float:
        """From the mass at a stationary law's edge to the error: in each series, a tail as long as the set."""
        return float(np.ptp(self.states, axis=0).max() + 1) * len(problem.data.series)

    def solves(self, network: Network, parameters: Mapping[str, Any]) -> int:
        """With constant rates."""
        if not (network.model.varies_in_time and self.interval.duration):
            return 1
        values = {**parameters, **dict(zip(network.context, self.interval.covariates))}
        return 2 * self.substeps * (len(network.clock.grid(values, self.interval.duration).edges) - 1)


def prune(
    group: SegmentGroup, spaces: Sequence[BoxSpace], allowed: Sequence[np.ndarray] | None = None
) -> list[StateSet]:
    """Keep, among the allowed states, those that the start can reach and that can reach a factor."""
    keep = [np.ones(len(space.states), bool) for space in spaces] if allowed is None else list(allowed)
    keep[0] = keep[0] | (spaces[0].kind == Kind.STATIONARY)
    links = [
        _link(interval, space, after) for interval, space, after in zip(group.intervals, spaces, [*spaces[1:], None])
    ]
    targets = [_within(space.target, mask) for space, mask in zip(spaces, keep)]
    if allowed is not None:
        seeds = spaces[0].entry
        for index, link in enumerate(links):
            keep[index] = reachable(targets[index], seeds[np.append(keep[index], False)[seeds]])
            seeds = link[keep[index]]

    state_sets: list[StateSet] = []
    renumber = np.full(1, -1, np.int32)
    for index in reversed(range(len(spaces))):
        interval, space = group.intervals[index], spaces[index]
        onward = renumber[links[index]]
        useful = onward >= 0
        for reading in interval.factors:
            useful[space.compatible[reading]] = True
        mask = keep[index] & reachable(targets[index], np.flatnonzero(useful & keep[index]), backwards=True)
        mask |= space.kind == Kind.STATIONARY
        renumber = renumbering(mask)
        factors = {
            factor: _present(renumber[space.compatible[reading]]) for reading, factor in interval.factors.items()
        }
        initial = _present(renumber[space.entry]) if index == 0 else np.zeros(0, np.int32)
        target = renumber[space.target[:, mask]]
        classes = space.classes if space.kind == Kind.STATIONARY and len(space.states) else None
        own = space.states[mask], space.enabled[:, mask], target, initial, onward[mask], factors
        state_sets.append(StateSet(interval, *own, space.channels, space.box.substeps, classes))
    return state_sets[::-1]


def reaches_every_factor(state_sets: Sequence[StateSet]) -> bool:
    return all(len(states) for state_set in state_sets for states in state_set.factors.values())


def _link(interval: Interval, space: BoxSpace, after: BoxSpace | None) -> np.ndarray:
    link = np.full(len(space.states), -1, np.int32)
    if after is not None and interval.onward is not None:
        link[space.compatible[interval.onward]] = after.entry
    return link


def _within(target: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.where(mask & np.append(mask, False)[target], target, -1)


def _present(indices: np.ndarray) -> np.ndarray:
    return indices[indices >= 0]
