"""Whether any path fits the data, and if provably none does, which row is to blame."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import ImpossibleDataError, LimitError
from ...model.expressions import Name
from ...model.laws import Law
from ...problem.channels import Kind
from ...problem.lattice import Box
from ...problem.network import Network, Reading, is_censored
from ...problem.segments import Interval, Problem, SegmentGroup
from . import growth
from .box_spaces import BoxSpace, SpaceBuilder, end_bounds_of, onward_entries, readings_of


class NoPath(Exception):
    """Proved: no path of the segment group gives this reading."""

    def __init__(self, reading: Reading) -> None:
        self.reading = reading


def first_box(network: Network, interval: Interval, entries: np.ndarray) -> Box:
    """Around the entries and whatever the readings reveal."""
    points = [entries.min(axis=0), entries.max(axis=0)]
    for reading in readings_of(interval):
        least = np.maximum(points[0], least_counts(network, reading))
        points.append(np.array([low if count is None else count for low, count in zip(least, reading.known)]))
    return Box.around(
        np.array(points), np.maximum(growth.FIRST_MARGIN, _closing_margin(network, interval, points[0], points[1]))
    )


def _closing_margin(network: Network, interval: Interval, low: np.ndarray, high: np.ndarray) -> np.ndarray | int:
    """Where the readings allow only a few jumps, a margin that holds them all, so that nothing is ever cut off."""
    moves = network.change(interval.counting)[network.effects_in(interval.action, 1.0)]
    weights, bounds = end_bounds_of(moves, readings_of(interval))
    progress = weights.sum(axis=0)
    if interval.kind != Kind.FLOW or not len(moves) or (moves @ progress).min() <= 0 or (low != high).any():
        return 0
    jumps = max(int(bounds.sum() - progress @ low), 0) // int((moves @ progress).min())
    return jumps * np.abs(moves).max(axis=0) if (jumps / len(moves) + 1) ** len(moves) <= growth.CLOSING_STATES else 0


def initial_guess(network: Network, group: SegmentGroup, parameters: dict[str, float]) -> np.ndarray:
    """Two states that span the likely initial counts."""
    span = np.zeros((2, len(network.names)), np.int64)
    values: dict[str, Any] = parameters | dict(zip(network.context, group.intervals[0].covariates))
    for axis, count in enumerate(group.start):
        draws = np.full(64, count if isinstance(count, int) else 0.0)
        if isinstance(count, Law) and count.names <= values.keys():
            draws = np.maximum(np.nan_to_num(count.draw(np.random.default_rng(0), values, (64,))), 0.0)
        span[:, axis], values[network.names[axis]] = (draws.min(), draws.max()), draws
    return span


def least_counts(network: Network, reading: Reading) -> np.ndarray:
    """What a binomial reading implies: no fewer were present than were seen."""
    least = np.zeros(len(network.names), np.int64)
    for column, (y, law, coordinates) in enumerate(zip(reading.values, network.laws, network.coordinates_of)):
        size, is_thinned = law.arguments[0], law.family in ("binomial", "beta_binomial")
        if y is None or is_censored(network, reading, column):
            continue
        if is_thinned and isinstance(size, Name) and size.name in coordinates:
            least[coordinates[size.name]] = max(least[coordinates[size.name]], int(y))
    return least


def connect(builder: SpaceBuilder, group: SegmentGroup, boxes: list[Box], spaces: list[BoxSpace]) -> bool:
    """Widen boxes, in place, until the last of `spaces` holds a path to each of its readings.

    Returns whether any was widened. Raises NoPath on a proof, and LimitError when the search outgrows the limit.
    """
    network, last = builder.network, len(spaces) - 1
    attempts = 0
    while missed := [reading for reading, states in spaces[-1].compatible.items() if not len(states)]:
        opened = [index for index, space in enumerate(spaces) if space.open_faces.any()]
        if not opened or (attempts == 0 and not _firings_can_balance(network, group, last, missed[0])):
            raise NoPath(missed[0])
        # The fault is usually in the last box; every attempt reaches twice as far back.
        widened = opened[-(2 ** min(attempts, 30)) :]
        for index in widened:
            boxes[index] = boxes[index].widened(spaces[index].open_faces, growth.SEARCH_STEP, network.reach)
        try:
            for index in range(widened[0], last + 1):
                if index and len(entries := onward_entries(group.intervals[index - 1], spaces[index - 1])):
                    boxes[index] = boxes[index].joined(Box.around(entries))
                spaces[index] = builder.interval(group, index, boxes[index], spaces[index - 1] if index else None)
        except LimitError as error:
            raise LimitError(f"No path that fits the data was found, nor a proof that none does. {error}") from None
        attempts += 1
    return attempts > 0


def _firings_can_balance(network: Network, group: SegmentGroup, last: int, reading: Reading) -> bool:
    """False only if no whole numbers of firings lead through the known counts: an integer programme."""
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    species, size, reactions = len(group.start), len(network.names), len(network.can_fire)
    # The variables are the start, then for each interval its firings and its end.
    low = [0 if isinstance(count, Law) else count for count in group.start] + [0] * (size - species)
    high: list[float] = [np.inf if isinstance(count, Law) else count for count in group.start] + [0] * (size - species)
    balance = sparse.lil_array(((last + 1) * size, size + (last + 1) * (reactions + size)))
    kept = np.ones(size)
    for index, interval in enumerate(group.intervals[: last + 1]):
        seen = reading if index == last or interval.onward is None else interval.onward
        first = index * (reactions + size)
        row = np.hstack([np.diag(kept), network.change(interval.counting).T, -np.eye(size)])
        balance[index * size : (index + 1) * size, first : first + row.shape[1]] = row
        kept = np.append(np.ones(species), interval.carried)
        least = least_counts(network, seen)
        low += [0] * reactions + [max(floor, count or 0) for floor, count in zip(least, seen.known)]
        high += np.where(network.effects_in(interval.action, interval.duration), np.inf, 0).tolist()
        high += [np.inf if count is None else count for count in seen.known]
    if any(a > b for a, b in zip(low, high)):
        return False
    outcome = milp(
        np.zeros(len(low)),
        constraints=LinearConstraint(balance.tocsr(), 0, 0),
        integrality=np.ones(len(low)),
        bounds=Bounds(low, high),
        options={"node_limit": 1000, "time_limit": 5},
    )
    return outcome.status != 2


def connected_spaces(builder: SpaceBuilder, group: SegmentGroup, parameters: dict[str, float]) -> list[BoxSpace]:
    """Small boxes that hold a path to every factor, found from the structure alone."""
    boxes: list[Box] = []
    spaces: list[BoxSpace] = []
    for index, interval in enumerate(group.intervals):
        if spaces:
            entries = onward_entries(group.intervals[index - 1], spaces[-1])
        else:
            entries = initial_guess(builder.network, group, parameters)
        boxes.append(first_box(builder.network, interval, entries))
        spaces.append(builder.interval(group, index, boxes[-1], spaces[-1] if spaces else None))
        connect(builder, group, boxes, spaces)
    return spaces


def impossible_data(problem: Problem, group_index: int, interval: int, reading: Reading) -> ImpossibleDataError:
    """The error for a proved failure, with the columns that suffice for the proof."""
    group, network = problem.groups[group_index], problem.network
    members = [segment for segment in problem.segments if segment.group == group_index and segment.position >= interval]
    segment = next((x for x in members if x.position == interval and x.last == reading), members[0])
    step = segment.steps[min(interval, len(segment.steps) - 1)]
    seen = [column for column, y in enumerate(reading.values) if y is not None]
    guilty = [column for column in seen if _is_impossible(network, group, interval, _only(network, reading, [column]))]
    values = [f"{network.columns[column]} = {reading.values[column]:g}" for column in guilty[:1] or seen]
    moves = [network.model.moves[move] for move in step.conditions.action.moves]
    if moves and not guilty:
        values[:0] = [
            f"the {moves[0].title}" if moves[0].is_pulse else f"a firing of {' or '.join(x.name for x in moves)}"
        ]
    where = problem.data.locate(problem.data.series[segment.series], step.row - (bool(moves) and moves[0].is_pulse))
    values = values or ["its initial counts"]
    return ImpossibleDataError(
        f"{where}: the model cannot produce {' together with '.join(values)} after the rows before it, whatever its "
        "unknown parameters. Check the value, add a reaction that explains it, or give the column a law with noise."
    )


def _only(network: Network, reading: Reading, columns: Sequence[int]) -> Reading:
    revealed = {network.coordinates_of[i].get(name) for i in columns for name in network.laws[i].revealed_names}
    return Reading(
        tuple(y if column in columns else None for column, y in enumerate(reading.values)),
        reading.covariates,
        tuple(count if axis in revealed else None for axis, count in enumerate(reading.known)),
    )


def _is_impossible(network: Network, group: SegmentGroup, interval: int, reading: Reading) -> bool:
    last = dataclasses.replace(group.intervals[interval], onward=None, factors={reading: 0})
    try:
        connected_spaces(
            SpaceBuilder(network), SegmentGroup(group.start, [*group.intervals[:interval], last]), network.known
        )
    except NoPath:
        return True
    except LimitError:
        pass
    return False
