"""Ladders: nested state sets, one per level, whose union is the whole space."""

from collections.abc import Sequence

import numpy as np

from .blocks import Block, prune, reaches_every_ending
from .lattice import Box, find
from .regions import Region, RegionBuilder, readings_of
from .segments import Problem, Track
from .survey import Sighting, Survey

Level = list[list[Block]]  # per track and stage


def count_states(level: Level) -> int:
    return sum(len(block.states) for blocks in level for block in blocks)


def is_closed(regions: Sequence[Sequence[Region]]) -> bool:
    return not any(region.open_faces.any() for track in regions for region in track)


class BoxLadder:
    """Each level is a box per stage. Subclasses say which."""

    limits: np.ndarray | None = None  # a user's largest counts

    def __init__(self, problem: Problem) -> None:
        self.problem, self.builder = problem, RegionBuilder(problem.network)
        self._regions: dict[int, list[list[Region]]] = {}
        self._blocks: dict[int, Level] = {}

    def boxes(self, level: int) -> list[list[Box]]:
        raise NotImplementedError

    def regions(self, level: int) -> list[list[Region]]:
        if level not in self._regions:
            self._regions[level] = list(map(self.builder.track, self.problem.tracks, self.boxes(level)))
        return self._regions[level]

    def blocks(self, level: int) -> Level:
        if level not in self._blocks:
            self._blocks[level] = list(map(prune, self.problem.tracks, self.regions(level)))
        return self._blocks[level]

    def is_last(self, level: int) -> bool:
        """Whether the level holds every path that fits the data."""
        return is_closed(self.regions(level))

    @property
    def cuts_paths(self) -> bool:
        """Whether some path that could fit the data is in no level."""
        return False


class PosteriorLadder(BoxLadder):
    """Low levels keep the states that the smoother visits; then come the survey's boxes, and ever wider ones.

    `losses` are, for each trimmed level, the expected visits to the states that it drops.
    """

    def __init__(self, survey: Survey, sightings: Sequence[Sighting], losses: Sequence[float]) -> None:
        super().__init__(survey.problem)
        surveyed = [list(regions) for regions in survey.regions]
        whole = list(map(prune, self.problem.tracks, surveyed))
        visits, cuts = _mean_visits(surveyed, sightings), [np.inf] * len(surveyed)
        for level, loss in enumerate(losses):
            trimmed = _trim(self.problem.tracks, surveyed, visits, loss, cuts)
            if level and is_closed(surveyed) and count_states(trimmed) > 0.6 * count_states(whole):
                break
            self._blocks[level] = trimmed
        self.first_box_level = len(self._blocks)
        self._regions[self.first_box_level], self._blocks[self.first_box_level] = surveyed, whole

    def boxes(self, level: int) -> list[list[Box]]:
        reach = self.problem.network.reach
        return [
            [region.box.widened(region.open_faces, 0.25, reach) for region in regions]
            for regions in self.regions(level - 1)
        ]

    def is_last(self, level: int) -> bool:
        return level >= self.first_box_level and super().is_last(level)


class PaperLadder(BoxLadder):
    """The paper's untuned sets: every count from 0 to its largest observed value plus the level."""

    def boxes(self, level: int) -> list[list[Box]]:
        return [[self._box(track, level)] * len(track.stages) for track in self.problem.tracks]

    def _box(self, track: Track, level: int) -> Box:
        size = len(self.problem.network.names)
        known = [reading.known for stage in track.stages for reading in readings_of(stage)]
        known.append((*(count if isinstance(count, int) else 0 for count in track.start), *[0] * size)[:size])
        return Box((0,) * size, tuple(max(count or 0 for count in column) + level for column in zip(*known)))


def _mean_visits(regions: list[list[Region]], sightings: Sequence[Sighting]) -> list[list[np.ndarray]]:
    visits = [[np.zeros(len(region.states)) for region in track] for track in regions]
    for sighting in sightings:
        for track, totals, seen in zip(regions, visits, sighting.visits):
            for region, total, (states, counts) in zip(track, totals, seen):
                same = states.shape == region.states.shape
                total[slice(None) if same else find(region.states, states)] += counts / len(sightings)
    return visits


def _trim(
    tracks: list[Track], regions: list[list[Region]], visits: list[list[np.ndarray]], loss: float, cuts: list[float]
) -> Level:
    """Drop the least visited states. Each track's cut only ever falls, in `cuts`, so that the levels are nested."""
    ranked = np.sort(np.concatenate([counts for track in visits for counts in track] or [np.zeros(1)]))
    threshold = ranked[min(int(np.searchsorted(np.cumsum(ranked), loss)), len(ranked) - 1)]
    level = []
    for index, (track, track_regions, counts) in enumerate(zip(tracks, regions, visits)):
        for cut in (min(threshold, cuts[index]) * factor for factor in (1.0, 1e-3, 1e-8, 0.0)):
            blocks = prune(track, track_regions, [count >= cut for count in counts])
            if reaches_every_ending(blocks):
                break
        cuts[index] = cut
        level.append(blocks)
    return level
