"""Find, for each stage, a box that holds the paths which explain the data.

Two signs make a box grow. Mass that leaks through a face is compared with the likelihood, and not with 1, since an
unlikely reading may be explained by the very paths that leaked; where leaks are small the error is bounded. Where
that would take too many states, as when a population would grow without end but for the data, the sign is the
mass that the smoother puts next to a face.
"""

import math
from typing import NamedTuple

import numpy as np

from ..errors import PmjpError
from ..limits import current_limits, refusal
from .feasibility import NoPath, connect, first_box, impossible_data, initial_guess
from .lattice import Box, describe_widest
from .regions import Region, RegionBuilder, onward_entries
from .scale import along_the_drift, check_noisy_moves
from .segments import Problem, Track
from .sweep import Filtered, Precision, Underflow, check_no_mass_was_lost, filter_stage


class Care(NamedTuple):
    tolerance: float  # on the mass at, or through, any one face
    bounding_work: float  # up to this work for a stage, leaks decide
    deep_work: float  # and up to this, they are set against the likelihood of all later rows too
    depth: float


EXACT = Care(tolerance=1e-10, bounding_work=6e7, deep_work=3e5, depth=0.0)
TUNING = Care(tolerance=1e-6, bounding_work=2e5, deep_work=0.0, depth=1e-20)


class Sighting(NamedTuple):
    """What one parameter set showed."""

    log_endings: np.ndarray
    visits: list[list[tuple[np.ndarray, np.ndarray]]]  # per track and stage: states, and their visits given the data
    work: float
    bounded: bool  # whether all leaks were small
    log_space: list[bool]  # per track: whether plain floats underflowed

    def discounted(self, factor: float) -> "Sighting":
        """With less say in which states a trimmed level keeps."""
        return self._replace(visits=[[(states, factor * seen) for states, seen in track] for track in self.visits])

    def log_likelihood(self, problem: Problem) -> float:
        used = problem.multiplicity > 0
        return float(problem.multiplicity[used] @ self.log_endings[used])


class Survey:
    """Boxes only ever grow, so after several calls of `explore` they suit all those parameter sets."""

    def __init__(self, problem: Problem, care: Care) -> None:
        self.problem, self.network, self.care = problem, problem.network, care
        self.builder = RegionBuilder(self.network)
        self.boxes: list[list[Box]] = [[] for _ in problem.tracks]
        self.regions: list[list[Region]] = [[] for _ in problem.tracks]
        self._tried: list[set[Box]] = [set() for _ in problem.tracks]
        # Errors add up over segments, so many segments each get a smaller share.
        self.tolerance = care.tolerance / max(1.0, len(problem.segments) / 30)

    def explore(self, theta: np.ndarray) -> Sighting:
        """If this fails, the boxes stay as they were."""
        before = [list(boxes) for boxes in self.boxes], [list(regions) for regions in self.regions]
        try:
            return self._explore(self._parameters(theta))
        except PmjpError:
            self.boxes, self.regions = before
            raise

    def _explore(self, parameters: dict[str, float]) -> Sighting:
        if not any(self.boxes):
            check_noisy_moves(self.problem, parameters)
        log_endings = np.full(self.problem.ending_count, -np.inf)
        visits, work, bounded, log_space = [], 0.0, True, []
        for index in range(len(self.problem.tracks)):
            try:
                sweep, seen = self._settle(index, parameters, log_space=False)
                log_space.append(False)
            except Underflow:
                sweep, seen = self._settle(index, parameters, log_space=True)
                log_space.append(all(min(stage.log_predictive.values()) > -np.inf for stage in sweep))
            _record(log_endings, sweep)
            visits.append([(stage.region.states[mass > 0], mass[mass > 0]) for stage, mass in zip(sweep, seen)])
            bounded &= not any(self._leaking(stage, math.log(1e3)).any() for stage in sweep)
            work += sum(stage.work for stage in sweep)
            if work > current_limits().work:
                widest = describe_widest(sweep[-1].region.box, self.network.names)
                raise refusal("work", f"One likelihood needs over {work:.3g} state updates, with {widest}.")
        return Sighting(log_endings, visits, work, bounded, log_space)

    def log_endings_in(self, regions: list[list[Region]], theta: np.ndarray) -> np.ndarray:
        """The likelihood of each ending within the given regions, which do not grow."""
        parameters = self._parameters(theta)
        log_endings = np.full(self.problem.ending_count, -np.inf)

        def run(track: Track, track_regions: list[Region], log_space: bool) -> list[Filtered]:
            sweep: list[Filtered] = []
            for index, region in enumerate(track_regions):
                entering = sweep[-1].log_onward if sweep else None
                precision = Precision(1e-12, 0.0, log_space)
                sweep.append(filter_stage(self.network, track, index, region, entering, parameters, precision))
            check_no_mass_was_lost(sweep)
            return sweep

        for track, track_regions in zip(self.problem.tracks, regions):
            try:
                _record(log_endings, run(track, track_regions, False))
            except Underflow:
                _record(log_endings, run(track, track_regions, True))
        return log_endings

    def _parameters(self, theta: np.ndarray) -> dict[str, float]:
        return {name: float(value) for name, value in self.problem.model.values(theta).items()}

    def _settle(
        self, index: int, parameters: dict[str, float], log_space: bool
    ) -> tuple[list[Filtered], list[np.ndarray]]:
        """Filter and smooth a track until no box needs to grow."""
        sweep: list[Filtered] = []
        while True:
            self._filter(index, sweep, parameters, log_space)
            visits: list[np.ndarray] = []
            entry_mass, log_future, earliest = None, 0.0, len(sweep)
            for position in reversed(range(len(sweep))):
                stage = sweep[position]
                endings = stage.stage.endings
                shares = {reading: max(1.0, self.problem.multiplicity[ending]) for reading, ending in endings.items()}
                seen, entry_mass = stage.smooth(shares, entry_mass)
                visits.append(seen)
                faces = self._pressed(stage, seen)
                if stage.work < self.care.deep_work and log_future > -np.inf:
                    faces |= self._leaking(stage, log_future)
                if faces.any():
                    self._widen(index, position, stage, faces)
                    earliest = position
                log_future += stage.least_log_predictive
            if earliest == len(sweep):
                check_no_mass_was_lost(sweep)
                self._tried[index] = set(self.boxes[index])
                return sweep, visits[::-1]
            del sweep[earliest:], self.regions[index][earliest:]

    def _filter(self, index: int, sweep: list[Filtered], parameters: dict[str, float], log_space: bool) -> None:
        """Extend the sweep to the end of the track, widening each box as far as its own reading asks."""
        track, boxes, regions = self.problem.tracks[index], self.boxes[index], self.regions[index]
        precision = Precision(self.tolerance / 100, self.care.depth, log_space)
        while (position := len(sweep)) < len(track.stages):
            entering = sweep[-1].log_onward if sweep else None
            self._cover_entries(index, position, entering, parameters)
            if position == len(regions):
                regions.append(self.builder.stage(track, position, boxes[position], regions[-1] if regions else None))
                try:
                    if connect(self.builder, track, boxes, regions):
                        sweep[:] = [stage for stage, region in zip(sweep, regions) if stage.region is region]
                        continue
                except NoPath as proof:
                    raise impossible_data(self.problem, index, position, proof.reading) from None
            stage = filter_stage(self.network, track, position, regions[position], entering, parameters, precision)
            faces = self._leaking(stage)
            if faces.any() and stage.work > self.care.bounding_work:
                # A box that suited other parameters can wait for the backward pass, which saves a solve.
                is_tried = boxes[position] in self._tried[index]
                faces &= not is_tried and self._pressed(
                    stage, stage.smooth(dict.fromkeys(stage.log_predictive, 1.0))[0]
                )
            if faces.any():
                self._widen(index, position, stage, faces)
                if stage.work > 1e6 and stage.log_leak.max() > math.log(0.5):
                    boxes[position] = boxes[position].joined(along_the_drift(self.network, stage, parameters))
                del regions[position:]
            else:
                sweep.append(stage)

    def _cover_entries(
        self, index: int, position: int, entering: np.ndarray | None, parameters: dict[str, float]
    ) -> None:
        track, boxes, regions = self.problem.tracks[index], self.boxes[index], self.regions[index]
        if position < len(boxes):
            return
        if entering is None:
            likely = initial_guess(self.network, track, parameters)
        else:
            entries = onward_entries(track.stages[position - 1], regions[position - 1])
            likely = entries[entering >= entering.max() + math.log(self.tolerance)]
        boxes.append(first_box(self.network, track.stages[position], likely))

    def _leaking(self, stage: Filtered, log_factor: float = 0.0) -> np.ndarray:
        threshold = math.log(self.tolerance) + stage.least_log_predictive + log_factor
        return stage.region.open_faces & (stage.log_leak > threshold)

    def _pressed(self, stage: Filtered, visits: np.ndarray) -> np.ndarray:
        region = stage.region
        if not region.open_faces.any():
            return region.open_faces.copy()
        return region.open_faces & (visits @ region.box.near_faces(region.states, self.network.reach) > self.tolerance)

    def _widen(self, index: int, position: int, stage: Filtered, faces: np.ndarray) -> None:
        share = np.where(stage.log_leak > math.log(0.02), 0.6, 0.3)
        self.boxes[index][position] = stage.region.box.widened(faces, share, self.network.reach)


def _record(log_endings: np.ndarray, sweep: list[Filtered]) -> None:
    for stage in sweep:
        for reading, ending in stage.stage.endings.items():
            log_endings[ending] = stage.log_scale + stage.log_predictive[reading]
