"""Finite state projection (Munsky and Khammash, 2006): grow each interval's box until it explains the data.

Two signs make a box grow. Mass that leaks through a face is compared with the likelihood, and not with 1, since an
unlikely reading may be explained by the very paths that leaked; where leaks are small the error is bounded. Where
that would take too many states, as when a population would grow without end but for the data, the sign is the
mass that the smoother puts next to a face. A leak that is left without a bound is followed by simulation.
"""

import copy
import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import PmjpError
from ...limits import current_limits, refusal, resource_limits
from ...problem.channels import Kind
from ...problem.lattice import Box, describe_widest
from ...problem.segments import Problem, SegmentGroup
from ...solvers.host import SquaringSolve, log_sum
from . import growth
from .box_spaces import BoxSpace, SpaceBuilder, onward_entries
from .equilibrium import far_reach, probe_for_other_laws
from .feasibility import NoPath, connect, first_box, impossible_data, initial_guess
from .growth import Accuracy
from .host_filter import UNDERFLOW, Filtered, Precision, Underflow, check_no_mass_was_lost, filter_interval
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
            return self._solve(theta)
        except PmjpError:
            self.boxes, self.spaces = before
            raise

    def _solve(self, theta: np.ndarray) -> Solution:
        if not any(self.boxes):
            check_noisy_moves(self.problem, theta)
        log_factors = np.full(self.problem.factor_count, -np.inf)
        visits, work, leak, unfollowed, log_space = [], 0.0, 0.0, False, []
        for index, group in enumerate(self.problem.groups):
            parameters = self._parameters(theta, group)
            try:
                filtered, seen, is_lost = self._settle_and_look(index, parameters, log_space=False)
                log_space.append(False)
            except Underflow:
                with resource_limits(work=self.log_space_share * current_limits().work):
                    filtered, seen, is_lost = self._settle_and_look(index, parameters, log_space=True)
                log_space.append(all(min(step.log_predictive.values()) > -np.inf for step in filtered))
            _record(log_factors, filtered)
            if self.problem.model.varies_in_time and any(interval.duration for interval in group.intervals):
                work += self._refine(index, parameters, log_space[-1], log_factors) - sum(
                    step.work for step in filtered
                )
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
        log_factors = np.full(self.problem.factor_count, -np.inf)
        for group, own in zip(self.problem.groups, spaces):
            parameters = self._parameters(theta, group)
            try:
                _record(log_factors, self._pass(group, own, parameters, Precision(1e-12, 0.0, False, False)))
            except Underflow:
                _record(log_factors, self._pass(group, own, parameters, Precision(1e-12, 0.0, True, False)))
        return log_factors

    def _pass(
        self, group: SegmentGroup, spaces: list[BoxSpace], parameters: dict[str, float], precision: Precision
    ) -> list[Filtered]:
        filtered: list[Filtered] = []
        for index, space in enumerate(spaces):
            entering = filtered[-1].log_onward if filtered else None
            filtered.append(filter_interval(self.network, group, index, space, entering, parameters, precision))
        if not self.problem.model.varies_in_time:  # such a pass keeps too little to go back through
            check_no_mass_was_lost(filtered)
        elif not precision.log_space and any(step.underflows for step in filtered):
            raise Underflow
        return filtered

    def _refine(self, index: int, parameters: dict[str, float], log_space: bool, log_factors: np.ndarray) -> float:
        """Divide the grid in time until halving it changes too little. Records the finer values, and gives the work."""
        group, problem = self.problem.groups[index], self.problem
        own = [factor for interval in group.intervals for factor in interval.factors.values()]
        own = [factor for factor in own if log_factors[factor] > -np.inf]
        counts, precision = (
            np.maximum(problem.multiplicity[own], 1),
            Precision(self.tolerance * growth.SERIES_SHARE, self.accuracy.depth, log_space, False),
        )
        allowed = self.accuracy.in_time * counts.sum() / np.maximum(problem.multiplicity, 1).sum()
        substeps = max(box.substeps for box in self.boxes[index])
        found = {substeps: (log_factors[own], 0.0)} if substeps <= growth.SIZING_SUBSTEPS else {}

        def on_grid(count: int) -> list[BoxSpace]:
            return [dataclasses.replace(space, box=space.box._replace(substeps=count)) for space in self.spaces[index]]

        def at(count: int) -> np.ndarray:
            if count not in found:
                try:
                    filtered = self._pass(group, on_grid(count), parameters, precision)
                except Underflow:
                    filtered = self._pass(group, on_grid(count), parameters, precision._replace(log_space=True))
                _record(log_factors, filtered)
                found[count] = log_factors[own], sum(step.work for step in filtered)
                self.spent += growth.HOST_INTERVAL * len(filtered) * count / 2 + growth.HOST_UPDATE * found[count][1]
            return found[count][0]

        def change(count: int) -> float:
            gaps = at(count) - at(2 * count)
            return float(abs(counts @ gaps) + math.sqrt(counts @ gaps**2))

        # Where a switch lies within substeps, two grids can agree by chance.
        looks = (1, 3) if self.network.clock.has_moving_switch else (1,)
        while not (excess := max(change(look * substeps) for look in looks) / allowed if own else 0.0) <= 1:
            substeps = math.ceil(
                substeps
                * min(1.15 * np.nan_to_num(excess, nan=np.inf) ** (1 / growth.ORDER), growth.LONGEST_REFINEMENT)
            )
        log_factors[own] = at(2 * substeps)
        self.spaces[index] = on_grid(substeps)
        self.boxes[index] = [space.box for space in self.spaces[index]]
        return found[2 * substeps][1] / 2

    def _parameters(self, theta: np.ndarray, group: SegmentGroup) -> dict[str, float]:
        return {name: float(value) for name, value in self.network.parameters(theta, group.intervals[0].series).items()}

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
        later = itertools.accumulate(reversed(filtered), lambda future, step: step.log_future(future), initial=0.0)
        log_futures = np.array(list(later))[:0:-1]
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
                is_deep = step.work < self.accuracy.deep_work or step.interval.kind == Kind.STATIONARY
                if is_deep and log_future > -np.inf:
                    faces |= self._leaking(step, later=log_future)
                if faces.any():
                    self._widen(index, position, step, faces)
                    earliest = position
                log_future = step.log_future(log_future)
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
                # A process with no stationary law has no path to any reading, and must be told that first.
                if spaces[-1].kind != Kind.STATIONARY and self._connects(index, filtered):
                    continue
            step = filter_interval(self.network, group, position, spaces[position], entering, parameters, precision)
            faces = self._leaking(step)
            size = len(step.space.states)
            work = step.work * (growth.LOG_SPACE_SLOWDOWN if log_space else 1)
            self.spent += growth.HOST_INTERVAL + growth.HOST_STATE * size + growth.HOST_UPDATE * work
            is_small = isinstance(step.solve, SquaringSolve) and size <= growth.SMALL_DENSE
            is_bounding = step.work <= self.accuracy.bounding_work or is_small
            if step.interval.kind == Kind.STATIONARY:
                if self._reaches_further(index, step, faces, parameters) or (
                    not faces.any() and self._connects(index, filtered)
                ):
                    continue
            elif step.underflows:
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
                if (
                    self.problem.is_plain
                    and step.work > growth.DRIFT_WORK
                    and step.log_leak.max() > math.log(growth.DRIFT_LEAK)
                ):
                    boxes[position] = boxes[position].joined(along_the_drift(self.network, step, parameters))
                del spaces[position:]
            else:
                filtered.append(step)

    def _connects(self, index: int, filtered: list[Filtered]) -> bool:
        """Whether boxes had to grow to hold a path to the last space's readings."""
        spaces = self.spaces[index]
        try:
            has_grown = connect(self.builder, self.problem.groups[index], self.boxes[index], spaces)
        except NoPath as proof:
            raise impossible_data(self.problem, index, len(spaces) - 1, proof.reading) from None
        filtered[:] = [step for step, space in zip(filtered, spaces) if step.space is space] if has_grown else filtered
        return has_grown

    def _reaches_further(self, index: int, step: Filtered, leaks: np.ndarray, parameters: dict[str, float]) -> bool:
        """Stretch a stationary box, if the drift beyond it asks for that."""
        space = step.space
        values = parameters | dict(zip(self.network.context, step.interval.covariates))
        if not self._tried[index] and not leaks.any():
            probe_for_other_laws(self.builder, self.problem.groups[index], space)
        box = space.box.joined(far_reach(self.network, space, step.solve.log_end[: len(space.states)], values, leaks))
        if box != space.box:
            self.boxes[index][0] = box
            del self.spaces[index][:]
        return box != space.box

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

    def _leaking(self, step: Filtered, log_slack: float = 0.0, later: float = 0.0) -> np.ndarray:
        share = growth.STATIONARY_SHARE if step.interval.kind == Kind.STATIONARY else 1.0
        threshold = math.log(share * self.tolerance) + step.log_future(later) + log_slack
        if threshold == -np.inf and step.interval.kind != Kind.FLOW:
            threshold = UNDERFLOW  # a reading that no rate here can give must not make the box grow for ever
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
