"""Cut each series into independent segments, and let equal segments share their solves.

An *interval* runs from one row to the next. A *segment* is the run of intervals between two rows that reveal the whole
state. A *segment group* stands for all segments that differ at most in their last reading, and each distinct last
reading is a *factor*: the unit for which the engine gives a likelihood.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data import Data, Series, initial_counts
from ..errors import PmjpError
from ..model import Model
from ..model.laws import Law
from ..model.scores import NormalScores
from .monotone_sums import monotone_sums
from .network import Network, Reading

Start = tuple[int | Law, ...]


@dataclass(eq=False)
class Interval:
    duration: float
    covariates: tuple[float, ...]
    counting: tuple[bool, ...]  # per counter: does it tick during this interval?
    carried: tuple[bool, ...]  # and does it keep its value into the next?
    onward: Reading | None  # the reading on the way to the next interval
    factors: dict[Reading, int] = field(default_factory=dict)


@dataclass(eq=False)
class SegmentGroup:
    start: Start
    intervals: list[Interval]


class Segment(NamedTuple):
    series: int
    start_time: float
    group: int
    rows: tuple[int, ...]  # the row at which each interval ends
    last: Reading


class _Conditions(NamedTuple):
    """What intervals must have in common to share a solve."""

    duration: float
    covariates: tuple[float, ...]
    counting: tuple[bool, ...]
    carried: tuple[bool, ...]


class _Step(NamedTuple):
    conditions: _Conditions
    reading: Reading
    row: int


class Problem:
    """With `every_row`, each interval is a factor too, which gives the likelihood of each prefix of a segment."""

    def __init__(
        self, model: Model, data: Data, known: Mapping[str, float] | None = None, every_row: bool = False
    ) -> None:
        check_pair(model, data)
        self.model, self.data = model, data
        self.network = Network(model, data.columns, model.constants if known is None else known)
        self._conserved = monotone_sums(self.network.species_change[self.network.can_fire]).conserved
        self.groups: list[SegmentGroup] = []
        self.segments: list[Segment] = []
        self.factor_count = 0
        shared: dict[tuple, int] = {}
        for index, series in enumerate(data.series):
            for start, time, steps in self._cut(series):
                key = (start, tuple(step.conditions for step in steps), tuple(step.reading for step in steps[:-1]))
                if key not in shared:
                    shared[key] = len(self.groups)
                    intervals = [Interval(*step.conditions, step.reading) for step in steps[:-1]]
                    self.groups.append(SegmentGroup(start, [*intervals, Interval(*steps[-1].conditions, None)]))
                for interval, step in zip(self.groups[shared[key]].intervals, steps):
                    if (every_row or interval.onward is None) and step.reading not in interval.factors:
                        interval.factors[step.reading] = self.factor_count
                        self.factor_count += 1
                rows = tuple(step.row for step in steps)
                self.segments.append(Segment(index, time, shared[key], rows, steps[-1].reading))
        self.segment_factors = np.array([self.factor_of(segment) for segment in self.segments], int)
        self.multiplicity = np.bincount(self.segment_factors, minlength=self.factor_count)

    @cached_property
    def scores(self) -> NormalScores:
        return NormalScores(self.model)

    def factor_of(self, segment: Segment, interval: int = -1) -> int:
        at = self.groups[segment.group].intervals[interval]
        return at.factors[segment.last if at.onward is None else at.onward]

    def _cut(self, series: Series) -> Iterator[tuple[Start, float, list[_Step]]]:
        start: Start = tuple(initial_counts(self.model, self.data, series)[name] for name in self.model.species)
        time = series.start
        steps: list[_Step] = []
        for interval, row in self._intervals(series):
            reading = self._reading(series, row, start)
            counts = reading.known[: len(start)]
            if not steps and interval.duration == 0 and self._repeats(start, reading):
                continue
            steps.append(_Step(interval, reading, row))
            if None not in counts and not any(interval.carried):
                yield start, time, steps
                start, time, steps = tuple(count or 0 for count in counts), float(series.times[row]), []
        if steps:
            yield start, time, steps

    def _repeats(self, start: Start, reading: Reading) -> bool:
        """Whether a reading, taken at the start, says only what is already certain."""
        if any(isinstance(count, Law) and count.names & set(self.model.covariates) for count in start):
            return False  # the first interval must keep the first row's covariates
        state = (*start, *[0] * len(self.network.counters))
        return all(
            y is None or (law.exact_name is not None and state[coordinates.get(law.exact_name, 0)] == y and coordinates)
            for y, law, coordinates in zip(reading.values, self.network.laws, self.network.coordinates_of)
        )

    def _intervals(self, series: Series) -> Iterator[tuple[_Conditions, int]]:
        """The stretches between rows, up to the last reading. A blank row that changes nothing ends none."""
        seen = ~np.isnan(series.readings)
        counting, carried = self._counter_use(seen)
        in_force = series.covariates[np.maximum(np.arange(len(seen)) - 1, 0)]
        informative = seen.sum(axis=1) > 0
        time = series.start
        for row in range(int(np.flatnonzero(informative).max(initial=-1)) + 1):
            if not informative[row]:
                same_counters = (counting[row] == carried[row]).all() and (counting[row] == counting[row + 1]).all()
                if same_counters and (in_force[row] == in_force[row + 1]).all():
                    continue
            fields = (tuple(array[row].tolist()) for array in (in_force, counting, carried))
            # Differences such as 0.3 - 0.2 and 0.2 - 0.1 are one duration, and so one solve.
            yield _Conditions(float(f"{series.times[row] - time:.14g}"), *fields), row
            time = series.times[row]

    def _counter_use(self, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        network = self.network
        counting = np.zeros((len(seen), len(network.counters)), bool)
        carried = counting.copy()
        for index, counter in enumerate(network.counters):
            coordinate = len(self.model.species) + index
            readers = [column for column, used in enumerate(network.coordinates_of) if coordinate in used.values()]
            read = seen[:, readers].sum(axis=1) > 0
            counting[:, index] = read if counter.column is None else np.cumsum(read[::-1])[::-1] > 0
            carried[:, index] = counting[:, index] & ~read
        return counting, carried

    def _reading(self, series: Series, row: int, start: Start) -> Reading:
        values = tuple(None if y != y else y for y in series.readings[row].tolist())
        known: list[int | None] = [None] * len(self.network.names)
        for y, law, coordinates in zip(values, self.network.laws, self.network.coordinates_of):
            if y is not None and law.exact_name in coordinates:
                known[coordinates[law.exact_name]] = int(y)
        self._complete(known, start)
        return Reading(values, tuple(series.covariates[row].tolist()), tuple(known))

    def _complete(self, known: list[int | None], start: Start) -> None:
        """Fill in the hidden species, if conservation laws settle all of them."""
        hidden = [index for index in range(len(start)) if known[index] is None]
        if not 0 < len(hidden) <= len(self._conserved) or any(isinstance(count, Law) for count in start):
            return
        owed = self._conserved @ (np.array(start) - [count or 0 for count in known[: len(start)]])
        solution, _, rank, _ = np.linalg.lstsq(self._conserved[:, hidden], owed)
        counts = np.round(solution).astype(int)
        if rank == len(hidden) and (counts >= 0).all() and (self._conserved[:, hidden] @ counts == owed).all():
            for index, count in zip(hidden, counts.tolist()):
                known[index] = count


def check_pair(model: Model, data: Data) -> None:
    if not isinstance(model, Model) or not isinstance(data, Data):
        raise PmjpError("Give a Model and then a Data: pmjp.load_model(path) and pmjp.load_data(path, model).")
    readable = {*model.species, *model.observations}
    if not set(model.observations) <= set(data.columns) <= readable or data.covariates != model.covariates:
        raise PmjpError("This table was loaded for another model. Load it again with pmjp.load_data(path, model).")
