"""The states of a box that an interval can reach, and the jumps between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from ...cache import Store
from ...errors import ModelError
from ...limits import current_limits, refusal
from ...model.expressions import evaluate
from ...model.laws import Law
from ...problem.channels import Block, Channels, Kind
from ...problem.lattice import Box, describe_widest, find, find_shifted, points_in, satisfies, too_many_states
from ...problem.monotone_sums import monotone_sums
from ...problem.network import Network, Reading
from ...problem.segments import Interval, SegmentGroup, Start
from ...solvers.stationary import Classes, find_classes

_SHARED_SPACES, _SHARED_VOLUME = 256, 2**16  # together they bound the memory of the spaces kept for sharing
_LINKS_PER_STATE = 10  # of the limit on states, for the jumps of all sizes


@dataclass(eq=False)
class BoxSpace:
    """States that provably cannot reach the interval's readings are left out, and jumps to them lead nowhere."""

    box: Box
    states: np.ndarray  # [state, coordinate], in lexical order
    channels: Channels
    enabled: np.ndarray  # [block of channels, state]
    target: np.ndarray  # [channel, state]: the state after the jump, or -1
    escape: np.ndarray  # [channel, state]: the face through which the jump leaves the box, or -1
    entries: np.ndarray  # [entry, coordinate]: the states in which the interval may begin
    entry: np.ndarray  # [entry]: its index among the states, or -1
    entry_escape: np.ndarray  # [entry]: the face that it lies beyond, or -1
    open_faces: np.ndarray  # [face]: could a path that fits the readings cross it?
    compatible: dict[Reading, np.ndarray]  # the states that could give each reading
    kind: Kind

    @cached_property
    def classes(self) -> Classes:
        return find_classes(self.states, self.target, self.escape.max(axis=0) >= 0)

    @property
    def growing_faces(self) -> np.ndarray:
        """Those that move from one level to the next. A stationary law on a smaller set is no lower bound."""
        return self.open_faces & (self.kind != Kind.STATIONARY)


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
            return build_space(self.network, interval, box, entries, np.zeros(2 * len(box.low), bool))
        key = (
            group.start,
            interval.duration > 0,
            interval.covariates,
            interval.counting,
            interval.action,
            readings_of(interval),
            box,
        )

        def build() -> BoxSpace:
            return build_space(
                self.network, interval, box, *initial_entries(self.network, group.start, interval.covariates, box)
            )

        return self._first.get(key, build) if box.volume <= _SHARED_VOLUME else build()


def readings_of(interval: Interval) -> tuple[Reading, ...]:
    return tuple(interval.factors | ({} if interval.onward is None else {interval.onward: -1}))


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


def initial_entries(
    network: Network, start: Start, covariates: Sequence[float], box: Box
) -> tuple[np.ndarray, np.ndarray]:
    """The initial states within the box, and the faces that cut off others."""
    size = len(network.names)
    cut_off = np.zeros(2 * size, bool)
    entries = np.array([[count if isinstance(count, int) else 0 for count in start] + [0] * len(network.counters)])
    for axis, law in enumerate(start):
        if isinstance(law, Law) and len(entries):
            known = network.known | network.state_values(entries, covariates)
            if law.family != "exact":
                cut_off[[axis, size + axis]] = box.low[axis] > 0, box.high[axis] < law.support(known)[1].max()
            entries = with_counts(network, entries, axis, law, known, box)
    return entries, cut_off


def with_counts(network: Network, entries: np.ndarray, axis: int, law: Law, known: dict, box: Box) -> np.ndarray:
    """Each entry with each count of one more species: those in the box, or the one that follows from the others."""
    if law.family == "exact":
        counts = np.broadcast_to(evaluate(law.arguments[0], known), len(entries))
        if (np.abs(counts - np.round(counts)) > 1e-9).any():
            raise ModelError(
                f"The initial count of '{network.names[axis]}' is not always whole. Round it with floor(...)."
            )
        rows = np.flatnonzero(counts > -0.5)
        counts = np.round(counts[rows])
    else:
        counts = np.arange(box.low[axis], box.high[axis] + 1.0)
        if len(entries) * len(counts) > current_limits().states:
            raise too_many_states(box, len(entries) * len(counts), network.names)
        is_out = np.broadcast_to(law.rules_out(counts[:, None], known), (len(counts), len(entries)))
        rows, columns = np.nonzero(~is_out.T)
        counts = counts[columns]
    entries = entries[rows]
    entries[:, axis] = counts
    return entries


def end_bounds_of(change: np.ndarray, readings: Sequence[Reading]) -> tuple[np.ndarray, np.ndarray]:
    """Bounds that hold all along any path that ends in one of the readings."""
    known = np.array([[-1 if count is None else count for count in reading.known] for reading in readings])
    unknown = known.min(axis=0) < 0
    weights = monotone_sums(change, unknown).never_falling
    return weights, (weights @ np.where(unknown, 0, known).T).max(axis=1)


def _channels(
    network: Network, interval: Interval, box: Box, points: np.ndarray
) -> tuple[Channels, np.ndarray, np.ndarray]:
    """With every size that can stay in the box. Also which moves, and which channels, are possible at each point."""
    model, moves = network.model, interval.action.moves_of(network.model)
    enabled = network.enabled(points, interval.covariates, moves) & (
        interval.duration > 0 or interval.kind != Kind.FLOW
    )
    if not any(model.moves[move].size for move in moves):
        return tuple(map(Block, moves)), enabled, enabled
    known, change = network.known | network.state_values(points, interval.covariates), network.change(interval.counting)
    known, blocks, possible = network.timeless(known) if interval.kind == Kind.FLOW else known, [], []
    for index, is_on in zip(moves, enabled):
        move = model.moves[index]
        if move.size is None or network.is_blocked(interval.action, index) or not is_on.any():
            blocks.append(Block(index))
            possible.append(is_on[None])
            continue
        least, most = (np.broadcast_to(x, len(points)) for x in move.size.support(known))
        if (np.abs(least - np.round(least))[is_on] > 1e-9).any() or (least[is_on] < 0).any():
            raise ModelError(
                f"The size of {move.title} must be a whole number, 0 or more. Check its law and its column."
            )
        unit, room = np.abs(change[model.unit_effect(index)]), np.subtract(box.high, box.low) + network.reach
        first = round(least[is_on].min())
        last = max(round(min((room[unit > 0] // unit[unit > 0]).min(), most[is_on].max())), first - 1)
        if (last - first) * len(points) > _LINKS_PER_STATE * current_limits().states:
            raise refusal(
                "states",
                f"One interval has {len(points):,} states, with {describe_widest(box, network.names)}, and from each "
                f"{move.title} can take {last - first:,} sizes.",
            )
        blocks.append(Block(index, range(first, last + 1)))
        sizes = blocks[-1].amounts[:, None]
        can = is_on & ~np.broadcast_to(move.size.rules_out(1.0 * sizes, known), (len(sizes), len(points)))
        can[-1] = is_on & (most > last)
        for axis in np.flatnonzero(move.reactants) if move.is_pulse else ():
            can &= points[:, axis] >= sizes * move.reactants[axis]
        possible.append(can)
    return tuple(blocks), enabled, np.vstack(possible)


def _kicked(network: Network, interval: Interval, box: Box, entries: np.ndarray) -> np.ndarray:
    """The entries, and where in the box a kick can take them."""
    channels, _, possible = _channels(network, interval, box, entries)
    rows, sources = np.nonzero(possible)
    after = entries[sources] + network.channel_change(channels, interval.counting)[rows]
    return np.unique(np.vstack([entries, after[box.face_passed(after) < 0]]), axis=0)


def build_space(network: Network, interval: Interval, box: Box, entries: np.ndarray, cut_off: np.ndarray) -> BoxSpace:
    readings, kind = readings_of(interval), interval.kind
    moves = network.change(interval.counting)[network.effects_in(interval.action, interval.duration)]
    end_weights, end_bounds = end_bounds_of(moves, readings)
    if kind == Kind.STATIONARY:  # every state has a part in the balance
        end_weights, end_bounds = end_weights[:0], end_bounds[:0]
    entry_escape = np.where(satisfies(entries, end_weights, end_bounds), box.face_passed(entries), -1)
    inside = entries[box.face_passed(entries) < 0]
    if kind == Kind.KICK and len(inside):
        points = _kicked(network, interval, box, inside)
        points = points[satisfies(points, end_weights, end_bounds)]
    elif (interval.duration == 0 and kind == Kind.FLOW) or not len(inside):
        points = inside[satisfies(inside, end_weights, end_bounds)]
        # Entries are distinct and in order, unless counters have been reset.
        points = np.unique(points, axis=0) if network.counters else points
    else:
        start_weights = -monotone_sums(moves).never_falling
        start_bounds = np.array([(inside @ row).max() for row in start_weights], np.int64)
        weights, bounds = np.vstack([start_weights, end_weights]), np.append(start_bounds, end_bounds)
        points = points_in(box, weights, bounds, network.names)
    channels, enabled, possible = _channels(network, interval, box, points)
    change, entry = network.channel_change(channels, interval.counting), find(points, entries)
    if kind == Kind.KICK:
        is_entry = np.isin(np.arange(len(points)), entry)
        enabled, possible = enabled & is_entry, possible & is_entry
    if network.model.timed:
        is_free = [
            not network.is_blocked(interval.action, block.move) for block in channels for _ in range(block.width)
        ]
        possible = possible & np.array(is_free)[:, None]
    target = np.where(possible, find_shifted(points, points, change), -1)
    keep = reachable(target, entry[entry >= 0])
    renumber = renumbering(keep)
    states, enabled, possible, target = points[keep], enabled[:, keep], possible[:, keep], renumber[target[:, keep]]

    escape = np.full(target.shape, -1, np.int16)
    rows, sources = np.nonzero(possible & (target < 0))
    outside = states[sources] + change[rows]
    escape[rows, sources] = np.where(satisfies(outside, end_weights, end_bounds), box.face_passed(outside), -1)
    open_faces = cut_off.copy()
    open_faces[escape[escape >= 0]] = open_faces[entry_escape[entry_escape >= 0]] = True
    space = BoxSpace(
        box, states, channels, enabled, target, escape, entries, renumber[entry], entry_escape, open_faces, {}, kind
    )
    if kind == Kind.FLOW:
        space.compatible = {reading: network.compatible(states, reading) for reading in readings}
    else:
        ends = np.unique(target[target >= 0] if kind == Kind.KICK or not len(states) else space.classes.order)
        space.compatible = {reading: ends[network.compatible(states[ends], reading)] for reading in readings}
    return space
