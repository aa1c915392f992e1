"""The states of a box that an interval can reach, and the jumps between them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from ...cache import Store
from ...model.expressions import evaluate_partly
from ...model.laws import Law
from ...problem.lattice import Box, find, find_shifted, points_in, satisfies
from ...problem.monotone_sums import monotone_sums
from ...problem.network import Network, Reading
from ...problem.segments import Interval, SegmentGroup, Start

_SHARED_SPACES, _SHARED_VOLUME = 256, 2**16  # together they bound the memory of the spaces kept for sharing


@dataclass(eq=False)
class BoxSpace:
    """States that provably cannot reach the interval's readings are left out, and jumps to them lead nowhere."""

    box: Box
    states: np.ndarray  # [state, coordinate], in lexical order
    enabled: np.ndarray  # [reaction, state]
    target: np.ndarray  # [reaction, state]: the state after the jump, or -1
    escape: np.ndarray  # [reaction, state]: the face through which the jump leaves the box, or -1
    entries: np.ndarray  # [entry, coordinate]: the states in which the interval may begin
    entry: np.ndarray  # [entry]: its index among the states, or -1
    entry_escape: np.ndarray  # [entry]: the face that it lies beyond, or -1
    open_faces: np.ndarray  # [face]: could a path that fits the readings cross it?
    compatible: dict[Reading, np.ndarray]  # the states that could give each reading


class SpaceBuilder:
    """Lists the states of boxes, and remembers those of first intervals, which many segment groups have in common."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._first = Store(_SHARED_SPACES)

    def group(self, group: SegmentGroup, boxes: Sequence[Box]) -> list[BoxSpace]:
        spaces: list[BoxSpace] = []
        for index, box in enumerate(boxes):
            spaces.append(self.interval(group, index, box, spaces[-1] if spaces else None))
        return spaces

    def interval(self, group: SegmentGroup, index: int, box: Box, previous: BoxSpace | None) -> BoxSpace:
        interval = group.intervals[index]
        if previous is not None:
            entries = onward_entries(group.intervals[index - 1], previous)
            return _build(self.network, interval, box, entries, np.zeros(2 * len(box.low), bool))
        key = (group.start, interval.duration > 0, interval.covariates, interval.counting, readings_of(interval), box)

        def build() -> BoxSpace:
            return _build(
                self.network, interval, box, *_initial_entries(self.network, group.start, interval.covariates, box)
            )

        return self._first.get(key, build) if box.volume <= _SHARED_VOLUME else build()


def readings_of(interval: Interval) -> tuple[Reading, ...]:
    return tuple(interval.factors) if interval.onward is None else (interval.onward,)


def onward_entries(interval: Interval, space: BoxSpace) -> np.ndarray:
    """The states that pass the interval's onward reading, with their counters reset."""
    assert interval.onward is not None
    states = space.states[space.compatible[interval.onward]]
    carried = interval.carried
    return states * np.array([True] * (states.shape[1] - len(carried)) + list(carried))


def reachable(target: np.ndarray, seeds: np.ndarray, backwards: bool = False) -> np.ndarray:
    """Mark the states that jumps lead to from the seeds, or from which they lead to the seeds."""
    size = target.shape[1]
    marked = np.zeros(size + 1, bool)
    exists = target >= 0
    if not exists.any():
        marked[seeds] = True
    elif len(seeds):
        tails, heads = np.nonzero(exists)[1], target[exists]
        if backwards:
            tails, heads = heads, tails
        tails, heads = np.append(tails, np.full(len(seeds), size)), np.append(heads, seeds)
        graph = csr_array((np.ones(len(tails)), (tails.astype(np.int32), heads.astype(np.int32))), (size + 1,) * 2)
        marked[breadth_first_order(graph, size, return_predecessors=False)] = True
    return marked[:size]


def renumbering(keep: np.ndarray) -> np.ndarray:
    """Old index to new, with -1 for what is dropped. Its extra last entry maps -1 to itself."""
    return np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1).astype(np.int32)


def _initial_entries(
    network: Network, start: Start, covariates: Sequence[float], box: Box
) -> tuple[np.ndarray, np.ndarray]:
    """The initial states within the box, and the faces that cut off others."""
    size = len(network.names)
    low, high = [0] * size, [0] * size
    cut_off = np.zeros(2 * size, bool)
    known = network.known | dict(zip(network.model.covariates, covariates))
    for axis, count in enumerate(start):
        if isinstance(count, Law):
            low[axis], high[axis] = box.low[axis], box.high[axis]
            cut_off[axis] = low[axis] > 0
            cut_off[size + axis] = high[axis] < _largest_count(count, known)
        else:
            low[axis] = high[axis] = count
    entries = points_in(Box(tuple(low), tuple(high)), np.zeros((0, size), int), np.zeros(0, int), network.names)
    for axis, count in enumerate(start):
        if isinstance(count, Law):
            entries = entries[~np.broadcast_to(count.rules_out(entries[:, axis].astype(float), known), len(entries))]
    return entries, cut_off


def _largest_count(law: Law, known: dict[str, float]) -> float:
    """The end of an initial law's support: the n of a binomial, or 0 where the mean is 0."""
    first = float(evaluate_partly(law.arguments[0], known))
    return first if first == 0 or (law.family == "binomial" and first > 0) else np.inf


def end_bounds_of(change: np.ndarray, readings: Sequence[Reading]) -> tuple[np.ndarray, np.ndarray]:
    """Bounds that hold all along any path that ends in one of the readings."""
    known = np.array([[-1 if count is None else count for count in reading.known] for reading in readings])
    unknown = known.min(axis=0) < 0
    weights = monotone_sums(change, unknown).never_falling
    return weights, (weights @ np.where(unknown, 0, known).T).max(axis=1)


def _build(network: Network, interval: Interval, box: Box, entries: np.ndarray, cut_off: np.ndarray) -> BoxSpace:
    readings = readings_of(interval)
    change = network.change(interval.counting)
    moves = change[network.can_fire & (interval.duration > 0)]
    end_weights, end_bounds = end_bounds_of(moves, readings)
    entry_escape = np.where(satisfies(entries, end_weights, end_bounds), box.face_passed(entries), -1)
    inside = entries[box.face_passed(entries) < 0]
    if interval.duration == 0 or not len(inside):
        points = inside[satisfies(inside, end_weights, end_bounds)]
        # Entries are distinct and in order, unless counters have been reset.
        points = np.unique(points, axis=0) if network.counters else points
    else:
        start_weights = -monotone_sums(moves).never_falling
        start_bounds = np.array([(inside @ row).max() for row in start_weights], np.int64)
        weights, bounds = np.vstack([start_weights, end_weights]), np.append(start_bounds, end_bounds)
        points = points_in(box, weights, bounds, network.names)
    enabled = network.enabled(points, interval.covariates) & (interval.duration > 0)
    target = np.where(enabled, find_shifted(points, points, change), -1)
    entry = find(points, entries)
    keep = reachable(target, entry[entry >= 0])
    renumber = renumbering(keep)
    states, enabled, target = points[keep], enabled[:, keep], renumber[target[:, keep]]

    escape = np.full(target.shape, -1, np.int16)
    reactions, sources = np.nonzero(enabled & (target < 0))
    outside = states[sources] + change[reactions]
    escape[reactions, sources] = np.where(satisfies(outside, end_weights, end_bounds), box.face_passed(outside), -1)
    open_faces = cut_off.copy()
    open_faces[escape[escape >= 0]] = open_faces[entry_escape[entry_escape >= 0]] = True
    compatible = {reading: network.compatible(states, reading) for reading in readings}
    return BoxSpace(
        box, states, enabled, target, escape, entries, renumber[entry], entry_escape, open_faces, compatible
    )
