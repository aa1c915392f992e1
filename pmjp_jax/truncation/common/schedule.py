"""The table as arrays. Each segment group is a *chain* of intervals, and a *stage* is one interval of every chain."""

from collections import Counter
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...model import Model
from ...model.laws import Law
from ...problem.channels import Kind
from ...problem.network import Reading, read_off
from ...problem.segments import Interval, Problem, SegmentGroup
from ...problem.steps import blank_reading
from ..sets.feasibility import least_counts
from . import costs


class Unsuited(Exception):
    """A common set cannot vouch for this, or would not pay. Sets that are fitted to each interval take over."""


class Flow:
    """The intervals of one stage that have one generator."""

    def __init__(self, generator: int, chains: list[int], durations: list[float], in_stage: int) -> None:
        self.generator, self.chains, self.durations = generator, np.array(chains), np.array(durations)
        self.is_all = len(chains) == in_stage

    @cached_property
    def by_duration(self) -> list[tuple[float, np.ndarray]]:
        return [(x, self.chains[self.durations == x]) for x in np.unique(self.durations).tolist()]


class Stage(NamedTuple):
    flows: list[Flow]
    factor_chains: np.ndarray  # [factor that ends here]
    factor_readings: np.ndarray
    multiplicity: np.ndarray
    onward: np.ndarray  # the reading of each chain that goes on. Those come first
    resets: list[tuple[int, np.ndarray]]  # a pattern of carried counters, and its chains


def _number(things: dict[Any, int], key: Any) -> int:
    return things.setdefault(key, len(things))


def _listed(pairs: dict[int, list[Any]]) -> list[tuple[int, np.ndarray]]:
    return [(key, np.array(values)) for key, values in pairs.items()]


class Schedule:
    def __init__(self, problem: Problem) -> None:
        model = problem.model
        if not self.could_serve(model) or not problem.segments:
            raise Unsuited
        self.problem, self.network = problem, problem.network
        self.blank = blank_reading(self.network)
        chains = sorted(problem.groups, key=lambda group: -len(group.intervals))
        self._readings: dict[Reading, int] = {}
        self._generators: dict[tuple, int] = {}
        self._patterns: dict[tuple[bool, ...], int] = {}
        keys: dict[tuple, int] = {}
        self.start_of = np.array([_number(keys, self._start_key(group)) for group in chains])
        self.starts = [SegmentGroup(start, [self._alone(kind, *rest)]) for start, kind, *rest in keys]
        self.stages = []
        for position in range(len(chains[0].intervals)):
            while len(chains[-1].intervals) <= position:
                chains.pop()
            self.stages.append(self._stage([group.intervals[position] for group in chains]))
        if len(self._generators) + len(self.starts) * model.stationary > costs.MOST_GENERATORS:
            raise Unsuited
        self.generators = [self._alone(None, *key) for key in self._generators]
        self.patterns = [np.array([True] * len(model.species) + list(carried)) for carried in self._patterns]
        self.readings = list(self._readings)
        self.values = np.array([reading.values for reading in self.readings], float)  # [reading, column]
        self.covariates = np.array([reading.covariates for reading in self.readings], float)
        self.uses = [Counter[float]() for _ in self.generators]  # of each duration
        for flow in (flow for stage in self.stages for flow in stage.flows):
            self.uses[flow.generator].update(flow.durations.tolist())
        self.intervals = sum(len(group.intervals) for group in problem.groups)

    @staticmethod
    def could_serve(model: Model) -> bool:
        return not (model.varies_in_time or model.timed or model.pulses or model.series_unknowns or model.has_functions)

    def _start_key(self, group: SegmentGroup) -> tuple:
        first = group.intervals[0]
        is_settling = first.kind == Kind.STATIONARY
        needs_covariates = is_settling or any(isinstance(count, Law) for count in group.start)
        covariates = first.covariates if needs_covariates else self.blank.covariates
        return group.start, first.action if is_settling else None, covariates, (False,) * len(first.counting)

    def _alone(self, action: Any, covariates: tuple[float, ...], counting: tuple[bool, ...]) -> Interval:
        """An interval that ends in no reading, so that its states serve every other."""
        interval = Interval(1.0, covariates, counting, counting, self.blank)
        interval.action = action or interval.action
        return interval

    def _stage(self, intervals: list[Interval]) -> Stage:
        flowing: dict[int, tuple[list[int], list[float]]] = {}
        resets: dict[int, list[int]] = {}
        factors, onward = [], []
        for chain, interval in enumerate(intervals):
            if interval.duration > 0 and self.network.can_fire.any():
                own = flowing.setdefault(_number(self._generators, (interval.covariates, interval.counting)), ([], []))
                own[0].append(chain)
                own[1].append(interval.duration)
            factors += [(chain, _number(self._readings, seen), factor) for seen, factor in interval.factors.items()]
            if interval.onward is not None:
                onward.append(_number(self._readings, interval.onward))
                if not all(interval.carried):
                    resets.setdefault(_number(self._patterns, interval.carried), []).append(chain)
        chains, readings, factor = np.array(factors, int).reshape(-1, 3).T
        flows = [Flow(generator, *own, len(intervals)) for generator, own in flowing.items()]
        return Stage(flows, chains, readings, self.problem.multiplicity[factor], np.array(onward, int), _listed(resets))

    def counts_read(self, otherwise: np.ndarray) -> np.ndarray:
        """The states that the readings suggest."""
        network = self.network
        rows = {int(row) for column in self.values.T for row in _extremes(column)}
        rows |= {
            int(row) for column in np.array([x.known for x in self.readings], float).T for row in _extremes(column)
        }
        return np.array(
            [
                np.maximum(read_off(network, self.readings[row], otherwise), least_counts(network, self.readings[row]))
                for row in rows
            ],
            np.int64,
        ).reshape(-1, len(otherwise))


def _extremes(values: np.ndarray) -> tuple[Any, ...]:
    return () if np.isnan(values).all() else (np.nanargmin(values), np.nanargmax(values))
