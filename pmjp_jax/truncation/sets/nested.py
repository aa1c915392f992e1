"""Nested truncations, one per level, whose union is the whole space."""

from collections.abc import Sequence

import numpy as np

from ...problem.lattice import Box, find
from ...problem.segments import Problem, SegmentGroup
from . import growth
from .box_spaces import BoxSpace, SpaceBuilder, readings_of
from .projection import Projection, Solution
from .state_sets import StateSet, prune, reaches_every_factor

Truncation = list[list[StateSet]]  # per segment group and interval


def count_states(level: Truncation) -> int:
    return sum(len(state_set.states) for state_sets in level for state_set in state_sets)


def is_closed(spaces: Sequence[Sequence[BoxSpace]]) -> bool:
    return not any(space.growing_faces.any() for group in spaces for space in group)


def is_exhaustive(projection: Projection) -> bool:
    """Whether its boxes give the likelihood itself, at any parameters."""
    return is_closed(projection.spaces) and not projection.problem.has_tolerances


class NestedTruncations:
    """Each level is a box per interval. Subclasses say which."""

    limits: np.ndarray | None = None  # a user's largest counts

    def __init__(self, problem: Problem) -> None:
        self.problem, self.builder = problem, SpaceBuilder(problem.network)
        self._spaces: dict[int, list[list[BoxSpace]]] = {}
        self._state_sets: dict[int, Truncation] = {}

    def boxes(self, level: int) -> list[list[Box]]:
        raise NotImplementedError

    def spaces(self, level: int) -> list[list[BoxSpace]]:
        if level not in self._spaces:
            self._spaces[level] = list(map(self.builder.group, self.problem.groups, self.boxes(level)))
        return self._spaces[level]

    def state_sets(self, level: int) -> Truncation:
        if level not in self._state_sets:
            self._state_sets[level] = list(map(prune, self.problem.groups, self.spaces(level)))
        return self._state_sets[level]

    def is_last(self, level: int) -> bool:
        """Whether the level holds every path that fits the data."""
        return is_closed(self.spaces(level))

    @property
    def cuts_paths(self) -> bool:
        """Whether some path that could fit the data is in no level."""
        return False


class TrimmedTruncations(NestedTruncations):
    """Low levels keep the states that the smoother visits; then come the projection's boxes, and ever wider ones.

    `losses` are, for each trimmed level, the expected visits to the states that it drops. If `filled`, such a
    level keeps a whole box around the others, so that it has no holes between the solutions.
    """

    def __init__(
        self, projection: Projection, solutions: Sequence[Solution], losses: Sequence[float], filled: bool = False
    ) -> None:
        super().__init__(projection.problem)
        solved = [list(spaces) for spaces in projection.spaces]
        whole = list(map(prune, self.problem.groups, solved))
        visits, cuts = _mean_visits(solved, solutions), [np.inf] * len(solved)
        for level, loss in enumerate(losses):
            trimmed = _trim(self.problem.groups, solved, visits, loss, cuts, filled)
            if level and is_closed(solved) and count_states(trimmed) > growth.WORTH_TRIMMING * count_states(whole):
                break
            self._state_sets[level] = trimmed
        self.first_box_level = len(self._state_sets)
        self._spaces[self.first_box_level], self._state_sets[self.first_box_level] = solved, whole

    def boxes(self, level: int) -> list[list[Box]]:
        reach = self.problem.network.reach
        return [
            [space.box.widened(space.growing_faces, growth.LEVEL_STEP, reach) for space in spaces]
            for spaces in self.spaces(level - 1)
        ]

    def is_last(self, level: int) -> bool:
        return level >= self.first_box_level and super().is_last(level)


class PaperTruncations(NestedTruncations):
    """The paper's untuned sets: every count from 0 to its largest observed value plus the level."""

    def boxes(self, level: int) -> list[list[Box]]:
        return [[self._box(group, level)] * len(group.intervals) for group in self.problem.groups]

    def _box(self, group: SegmentGroup, level: int) -> Box:
        size = len(self.problem.network.names)
        known = [reading.known for interval in group.intervals for reading in readings_of(interval)]
        known.append((*(count if isinstance(count, int) else 0 for count in group.start), *[0] * size)[:size])
        return Box((0,) * size, tuple(max(count or 0 for count in column) + level for column in zip(*known)))


def _mean_visits(spaces: list[list[BoxSpace]], solutions: Sequence[Solution]) -> list[list[np.ndarray]]:
    visits = [[np.zeros(len(space.states)) for space in group] for group in spaces]
    for solution in solutions:
        for group, totals, seen in zip(spaces, visits, solution.visits):
            for space, total, (states, counts) in zip(group, totals, seen):
                same = states.shape == space.states.shape
                total[slice(None) if same else find(space.states, states)] += counts / len(solutions)
    return visits


def _trim(
    groups: list[SegmentGroup],
    spaces: list[list[BoxSpace]],
    visits: list[list[np.ndarray]],
    loss: float,
    cuts: list[float],
    filled: bool,
) -> Truncation:
    """Drop the least visited states. Each group's cut only ever falls, in `cuts`, so that the levels are nested."""
    ranked = np.sort(np.concatenate([counts for group in visits for counts in group] or [np.zeros(1)]))
    threshold = ranked[min(int(np.searchsorted(np.cumsum(ranked), loss)), len(ranked) - 1)]
    level = []
    for index, (group, group_spaces, counts) in enumerate(zip(groups, spaces, visits)):
        for cut in (min(threshold, cuts[index]) * factor for factor in growth.CUT_RELAXATIONS):
            kept = [count >= cut for count in counts]
            state_sets = prune(group, group_spaces, list(map(_filled, group_spaces, kept)) if filled else kept)
            if reaches_every_factor(state_sets):
                break
        cuts[index] = cut
        level.append(state_sets)
    return level


def _filled(space: BoxSpace, kept: np.ndarray) -> np.ndarray:
    if not kept.any():
        return kept
    states = space.states[kept]
    return Box.around(states, (growth.FILLED_MARGIN * np.ptp(states, axis=0)).astype(int)).face_passed(space.states) < 0
