"""Finite state projection (Munsky and Khammash, 2006): grow each interval's box until it explains the data.

Two signs make a box grow. Mass that leaks through a face is compared with the likelihood, and not with 1, since an
unlikely reading may be explained by the very paths that leaked; where leaks are small the error is bounded. Where
that would take too many states, as when a population would grow without end but for the data, the sign is the
mass that the smoother puts next to a face. A leak that is left without a bound is followed by simulation.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import PmjpError
from ...limits import current_limits, refusal, resource_limits
from ...problem.lattice import Box, describe_widest
from ...problem.segments import Problem, SegmentGroup
from ...solvers.host import SquaringSolve, log_sum
from . import growth
from .box_spaces import BoxSpace, SpaceBuilder, onward_entries
from .feasibility import NoPath, connect, first_box, impossible_data, initial_guess
from .growth import Accuracy
from .host_filter import Filtered, Precision, Underflow, check_no_mass_was_lost, filter_interval
from .look_beyond import look_beyond
from .scale import along_the_drift, check_noisy_moves


class Solution(NamedTuple):
    """What one parameter set showed."""

    log_factors: np.ndarray
    visits: list[list[tuple[np.ndarray, np.ndarray]]]  # [group][interval]: states, and their visits given the data
    work: float
    unbounded_leak: float  # the most that leaves an interval, of leaks that are not small beside their own reading
    unfollowed: bool  # whether such a leak could not be followed by simulation either
    log_space: list[bool]  # per segment group: whether plain floats underflowed

    def discounted(self, factor: float) -> "Solution":
        """With less weight in which states a trimmed level keeps."""
        return self._replace(visits=[[(states, factor * seen) for states, seen in group] for group in self.visits])

    def log_likelihood(self, problem: Problem) -> float:
        used = problem.multiplicity > 0
        return float(problem.multiplicity[used] @ self.log_factors[used])


def needs_log_space(solutions: Sequence[Solution]) -> list[bool]:
    return [any(flags) for flags in zip(*(solution.log_space for solution in solutions))]


class Projection:
    """Boxes only ever grow, so after several calls of `solve` they suit all those parameter sets."""

    def __init__(self, problem: Problem, accuracy: Accuracy) -> None:
        self.problem, self.network, self.accuracy = problem, problem.network, accuracy
        self.builder = SpaceBuilder(self.network)
        self.boxes: list[list[Box]] = [[] for _ in problem.groups]
        self.spaces: list[list[BoxSpace]] = [[] for _ in problem.groups]
        self._tried: list[set[Box]] = [set() for _ in problem.groups]
        # Errors add up over segments, so many segments each get a smaller share.
        self.tolerance = accuracy.tolerance / max(1.0, len(problem.segments) / growth.SEGMENTS_PER_TOLERANCE)
        self.spent = 0.0  # counted work
        self.log_space_share = 1.0  # of the limit on work, for a solve in logarithms

    def copy(self) -> "Projection":
        """One that can grow by itself."""
        twin = copy.copy(self)
        twin.boxes, twin.spaces = [list(boxes) for boxes in self.boxes], [list(spaces) for spaces in self.spaces]
        twin._tried, twin.spent = list(self._tried), 0.0
        return twin

    def joined(self, others: Sequence["Projection"]) -> "Projection":
        """One whose boxes hold those of all."""
        union = self.copy()
        for other in others:
            union.boxes = [list(map(Box.joined, *pair)) for pair in zip(union.boxes, other.boxes)]
        union.spaces = list(map(self.builder.group, self.problem.groups, union.boxes))
        return union

    def solve(self, theta: np.ndarray) -> Solution:
        """If this fails, the boxes stay as they were."""
        before = [list(boxes) for boxes in self.boxes], [list(spaces) for spaces in self.spaces]
        try:
            return self._solve(self._parameters(theta))
        except PmjpError:
            self.boxes, self.spaces = before
            raise

    def _solve(self, parameters: dict[str, float]) -> Solution:
        if not any(self.boxes):
            check_noisy_moves(self.problem, parameters)
        log_factors = np.full(self.problem.factor_count, -np.inf)
        visits, work, leak, unfollowed, log_space = [], 0.0, 0.0, False, []
        for index in range(len(self.problem.groups)):
            try:
                filtered, seen, is_lost = self._settle_and_look(index, parameters, log_space=False)
                log_space.append(False)
            except Underflow:
                with resource_limits(work=self.log_space_share * current_limits().work):
                    filtered, seen, is_lost = self._settle_and_look(index, parameters, log_space=True)
                log_space.append(all(min(step.log_predictive.values()) > -np.inf for step in filtered))
            _record(log_factors, filtered)
            visits.append([(step.space.states[mass > 0], mass[mass > 0]) for step, mass in zip(filtered, seen)])
            leaky = [step for step in filtered if self._leaking(step, math.log(growth.BOUND_SLACK)).any()]
            leak = max([leak, *(math.exp(log_sum(step.log_leak[step.space.open_faces])) for step in leaky)])
            unfollowed |= is_lost and bool(leaky)
            work += sum(step.work for step in filtered)
            if work > current_limits().work:
                widest = describe_widest(filtered[-1].space.box, self.network.names)
                raise refusal("work", f"One likelihood needs over {work:.3g} state updates, with {widest}.")
        return Solution(log_factors, visits, work, leak, unfollowed, log_space)

    def log_factors_in(self, spaces: list[list[BoxSpace]], theta: np.ndarray) -> np.ndarray:
        """The likelihood of each factor within the given boxes, which do not grow."""
        parameters = self._parameters(theta)
        log_factors = np.full(self.problem.factor_count, -np.inf)

        def run(group: SegmentGroup, group_spaces: list[BoxSpace], log_space: bool) -> list[Filtered]:
            filtered: list[Filtered] = []
            for index, space in enumerate(group_spaces):
                entering = filtered[-1].log_onward if filtered else None
                precision = Precision(1e-12, 0.0, log_space)
                filtered.append(filter_interval(self.network, group, index, space, entering, parameters, precision))
            check_no_mass_was_lost(filtered)
            return filtered

        for group, group_spaces in zip(self.problem.groups, spaces):
            try:
                _record(log_factors, run(group, group_spaces, False))
            except Underflow:
                _record(log_factors, run(group, group_spaces, True))
        return log_factors

    def _parameters(self, theta: np.ndarray) -> dict[str, float]:
        return {name: float(value) for name, value in self.problem.model.values(theta).items()}

    def _settle_and_look(
        self, index: int, parameters: dict[str, float], log_space: bool
    ) -> tuple[list[Filtered], list[np.ndarray], bool]:
        """Settle, and take in any route that the leaks show. Also says whether a leak was left unfollowed."""
        group, filtered = self.problem.groups[index], list[Filtered]()
        for look in range(1, growth.MOST_LOOKS + 1):
            visits, boxes = self._settle(index, filtered, parameters, log_space), self.boxes[index]
            if self._is_bounded(filtered):
                return filtered, visits, False
            beyond = look_beyond(self.network, group, filtered, parameters)
            self.spent += growth.HOST_LEAP * beyond.steps + growth.HOST_INTERVAL * len(filtered)
            wider = {}
            if beyond.missed > growth.ROUTE_SLACK * self.tolerance:
                wider = {position: boxes[position].joined(box) for position, box in beyond.boxes.items()}
            for position in beyond.unfollowed:
                if (step := filtered[position]).work < growth.UNFOLLOWED_WORK:
                    faces = self._leaking(step, math.log(growth.ROUTE_SLACK))
                    wider[position] = wider.get(position, boxes[position]).widened(
                        faces, growth.STEP, self.network.reach
                    )
            wider = {position: box for position, box in wider.items() if box != boxes[position]}
            if not wider or look == growth.MOST_LOOKS:
                break
            boxes[:] = [wider.get(position, box) for position, box in enumerate(boxes)]
            del filtered[min(wider) :], self.spaces[index][min(wider) :]
        return filtered, visits, bool(wider or beyond.unfollowed)

    def _is_bounded(self, filtered: list[Filtered]) -> bool:
        """Whether the leaks would be negligible even if every later reading suited them perfectly."""
        log_futures = np.cumsum([step.least_log_predictive for step in reversed(filtered)])[::-1]
        if log_futures[0] == -np.inf:
            return True  # there is no likelihood to compare with
        log_leaks = np.array([log_sum(step.log_leak[step.space.open_faces]) for step in filtered])
        return bool(log_sum(log_leaks - log_futures) < math.log(growth.BOUND_SLACK * self.tolerance))

    def _settle(
        self, index: int, filtered: list[Filtered], parameters: dict[str, float], log_space: bool
    ) -> list[np.ndarray]:
        """Filter and smooth a segment group until no box needs to grow. Extends `filtered`, and gives the visits."""
        while True:
            self._filter(index, filtered, parameters, log_space)
            visits: list[np.ndarray] = []
            entry_mass, log_future, earliest = None, 0.0, len(filtered)
            for position in reversed(range(len(filtered))):
                step = filtered[position]
                factors = step.interval.factors
                shares = {reading: max(1.0, self.problem.multiplicity[factor]) for reading, factor in factors.items()}
                seen, entry_mass = step.smooth(shares, entry_mass)
                visits.append(seen)
                faces = self._pressed(step, seen)
                if step.work < self.accuracy.deep_work and log_future > -np.inf:
                    faces |= self._leaking(step, log_future)
                if faces.any():
                    self._widen(index, position, step, faces)
                    earliest = position
                log_future += step.least_log_predictive
            if earliest == len(filtered):
                check_no_mass_was_lost(filtered)
                self._tried[index] = set(self.boxes[index])
                return visits[::-1]
            del filtered[earliest:], self.spaces[index][earliest:]

    def _filter(self, index: int, filtered: list[Filtered], parameters: dict[str, float], log_space: bool) -> None:
        """Extend the forward pass to the end of the segment group, widening each box as far as its own reading asks."""
        group, boxes, spaces = self.problem.groups[index], self.boxes[index], self.spaces[index]
        precision = Precision(self.tolerance * growth.SERIES_SHARE, self.accuracy.depth, log_space)
        while (position := len(filtered)) < len(group.intervals):
            entering = filtered[-1].log_onward if filtered else None
            self._cover_entries(index, position, entering, parameters)
            if position == len(spaces):
                spaces.append(self.builder.interval(group, position, boxes[position], spaces[-1] if spaces else None))
                try:
                    if connect(self.builder, group, boxes, spaces):
                        filtered[:] = [step for step, space in zip(filtered, spaces) if step.space is space]
                        continue
                except NoPath as proof:
                    raise impossible_data(self.problem, index, position, proof.reading) from None
            step = filter_interval(self.network, group, position, spaces[position], entering, parameters, precision)
            faces = self._leaking(step)
            size = len(step.space.states)
            work = step.work * (growth.LOG_SPACE_SLOWDOWN if log_space else 1)
            self.spent += growth.HOST_INTERVAL + growth.HOST_STATE * size + growth.HOST_UPDATE * work
            is_small = isinstance(step.solve, SquaringSolve) and size <= growth.SMALL_DENSE
            is_bounding = step.work <= self.accuracy.bounding_work or is_small
            if step.underflows:
                # A box that loses all its mass is too small, which is found far sooner without logarithms.
                faces &= is_bounding & (step.log_leak > math.log(growth.LARGE_LEAK))
                if not faces.any():
                    raise Underflow
            elif faces.any() and not is_bounding:
                # A box that suited other parameters can wait for the backward pass, which saves a solve.
                is_tried = boxes[position] in self._tried[index]
                faces &= not is_tried and self._pressed(step, step.smooth(dict.fromkeys(step.log_predictive, 1.0))[0])
            if faces.any():
                self._widen(index, position, step, faces)
                if step.work > growth.DRIFT_WORK and step.log_leak.max() > math.log(growth.DRIFT_LEAK):
                    boxes[position] = boxes[position].joined(along_the_drift(self.network, step, parameters))
                del spaces[position:]
            else:
                filtered.append(step)

    def _cover_entries(
        self, index: int, position: int, entering: np.ndarray | None, parameters: dict[str, float]
    ) -> None:
        group, boxes, spaces = self.problem.groups[index], self.boxes[index], self.spaces[index]
        if position < len(boxes):
            return
        if entering is None:
            likely = initial_guess(self.network, group, parameters)
        else:
            entries = onward_entries(group.intervals[position - 1], spaces[position - 1])
            likely = entries[entering >= entering.max() + math.log(self.tolerance)]
        boxes.append(first_box(self.network, group.intervals[position], likely))

    def _leaking(self, step: Filtered, log_factor: float = 0.0) -> np.ndarray:
        threshold = math.log(self.tolerance) + step.least_log_predictive + log_factor
        return step.space.open_faces & (step.log_leak > threshold)

    def _pressed(self, step: Filtered, visits: np.ndarray) -> np.ndarray:
        space = step.space
        if not space.open_faces.any():
            return space.open_faces.copy()
        return space.open_faces & (visits @ space.box.near_faces(space.states, self.network.reach) > self.tolerance)

    def _widen(self, index: int, position: int, step: Filtered, faces: np.ndarray) -> None:
        share = np.where(step.log_leak > math.log(growth.LARGE_LEAK), growth.LONG_STEP, growth.STEP)
        self.boxes[index][position] = step.space.box.widened(faces, share, self.network.reach)


def _record(log_factors: np.ndarray, filtered: list[Filtered]) -> None:
    for step in filtered:
        for reading, factor in step.interval.factors.items():
            log_factors[factor] = step.log_scale + step.log_predictive[reading]
