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
from ..data.dates import unit_length
from ..errors import PmjpError
from ..model import Model
from ..model.expressions import TIME
from ..model.laws import Law
from ..model.scores import NormalScores
from .channels import FLOW, Action, Kind
from .monotone_sums import monotone_sums
from .network import Network, Reading, is_censored
from .steps import Conditions, Step, Stepper, rounded_duration

Start = tuple[int | Law, ...]
_MOST_SNAPSHOTS = 200  # times in one chain of intervals; more are solved sooner side by side


@dataclass(eq=False)
class Interval:
    duration: float
    covariates: tuple[float, ...]
    counting: tuple[bool, ...]  # per counter: does it tick during this interval?
    carried: tuple[bool, ...]  # and does it keep its value into the next?
    onward: Reading | None  # the reading on the way to the next interval
    factors: dict[Reading, int] = field(default_factory=dict)
    action: Action = FLOW
    series: int = 0  # whose own parameters it has

    @staticmethod
    def of(conditions: Conditions, onward: Reading | None, series: int) -> "Interval":
        return Interval(*conditions[:4], onward, {}, conditions.action, series)

    @property
    def kind(self) -> Kind:
        return self.action.kind


@dataclass(eq=False)
class SegmentGroup:
    start: Start
    intervals: list[Interval]


class Segment(NamedTuple):
    series: int
    start_time: float
    group: int
    steps: tuple[Step, ...]
    position: int  # of the interval in which it ends

    @property
    def rows(self) -> tuple[int, ...]:
        return tuple(step.row for step in self.steps)

    @property
    def last(self) -> Reading:
        return self.steps[-1].reading


class _Cut(NamedTuple):
    series: int
    start: Start
    time: float
    steps: list[Step]


class Problem:
    """With `every_row`, each interval is a factor too, which gives the likelihood of each prefix of a segment.

    With `chains_snapshots`, cells that are each read once, at different times, share one chain of intervals.
    Otherwise a segment's steps are its group's intervals, one for one.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        known: Mapping[str, float] | None = None,
        every_row: bool = False,
        chains_snapshots: bool = True,
    ) -> None:
        check_pair(model, data)
        self.model, self.data = model, data
        self.network = Network(
            model, data.columns, model.constants if known is None else known, data.censored, data.since_report
        )
        self._stepper = Stepper(self.network)
        self._conserved = monotone_sums(self.network.species_change[self.network.can_fire]).conserved
        self.groups: list[SegmentGroup] = []
        self.segments: list[Segment] = []
        self.factor_count = 0
        cuts = [_Cut(index, *cut) for index, series in enumerate(data.series) for cut in self._cut(series)]
        chains = self._chains(cuts) if chains_snapshots and self.has_tolerances and not every_row else {}
        shared: dict[tuple, int] = {}
        for cut in cuts:
            steps, owner, (key, time) = cut.steps, self._owner(cut), self._snapshot(cut) if chains else ((), 0.0)
            if key in chains:
                conditions, times = chains[key]
                onward, position = [self._stepper.blank] * (len(times) - 1), times.index(time)
            else:
                conditions, onward = [step.conditions for step in steps], [step.reading for step in steps[:-1]]
                key, position = (owner, cut.start, tuple(conditions), tuple(onward)), len(steps) - 1
            if key not in shared:
                shared[key] = len(self.groups)
                intervals = [Interval.of(*pair, owner) for pair in zip(conditions, [*onward, None])]
                self.groups.append(SegmentGroup(cut.start, intervals))
            for index, step in enumerate(steps) if every_row else [(position, steps[-1])]:
                if step.reading not in (factors := self.groups[shared[key]].intervals[index].factors):
                    factors[step.reading] = self.factor_count
                    self.factor_count += 1
            self.segments.append(Segment(cut.series, cut.time, shared[key], tuple(steps), position))
        self.segment_factors = np.array([self.factor_of(segment) for segment in self.segments], int)
        self.multiplicity = np.bincount(self.segment_factors, minlength=self.factor_count)

    @cached_property
    def scores(self) -> NormalScores:
        return NormalScores(self.model)

    def coordinates(self, thetas: np.ndarray) -> np.ndarray:
        """In which to spread parameter sets out."""
        shared = len(self.model.unknowns)
        own = thetas[:, shared:]
        with np.errstate(all="ignore"):
            own = np.where((own > 0).all(axis=0), np.log(own), own)
        return np.hstack([self.scores.of_theta(thetas[:, :shared]), own]) if shared else own

    @property
    def has_tolerances(self) -> bool:
        """Whether a value on fixed sets has an error of either sign: that of a grid in time, or of a stationary law."""
        return self.model.varies_in_time or self.model.stationary

    @property
    def is_plain(self) -> bool:
        """Whether its paths are those of a chain with constant rates and fixed jumps, from the start."""
        model = self.model
        return self.network.has_plain_flows and not (model.stationary or model.timed or model.pulses)

    @property
    def separate_series(self) -> int:
        """How many have parameters of their own."""
        return len(self.data.series) if self.model.series_unknowns else 0

    @cached_property
    def factor_series(self) -> np.ndarray:
        """[factor], where each series has parameters of its own."""
        owners = np.zeros(self.factor_count, int)
        owners[self.segment_factors] = [segment.series for segment in self.segments]
        return owners

    def factor_of(self, segment: Segment, step: int | None = None) -> int:
        interval = self.groups[segment.group].intervals[segment.position if step is None else step]
        return interval.factors[segment.steps[-1 if step is None else step].reading]

    def _owner(self, cut: _Cut) -> int:
        return cut.series if self.model.series_unknowns else 0

    def _snapshot(self, cut: _Cut) -> tuple[tuple, float]:
        """What a cell that is read once must share to join a chain, and how long after its start it is read."""
        *settling, last = cut.steps
        if last.conditions.action.kind == Kind.STATIONARY:
            return (self._owner(cut), cut.start, (last.conditions,), last.conditions.covariates), 0.0
        is_lone = all(
            x.conditions.action.kind == Kind.STATIONARY and x.reading == self._stepper.blank for x in settling
        )
        if not is_lone or last.conditions.action != FLOW or any(last.conditions.counting):
            return (), 0.0
        before = tuple(step.conditions for step in settling)
        return (self._owner(cut), cut.start, before, last.conditions.covariates), last.conditions.duration

    def _chains(self, cuts: list[_Cut]) -> dict[tuple, tuple[list[Conditions], list[float]]]:
        """The intervals of each chain, and the time at which each ends."""
        found: dict[tuple, set[float]] = {}
        for key, time in map(self._snapshot, cuts):
            found.setdefault(key, set()).add(time)
        chains, idle = {}, (False,) * len(self.network.counters)
        is_clock = np.array([name == TIME and self.model.varies_in_time for name in self.network.context], bool)
        for key, times in found.items():
            if key and 1 < len(times) <= _MOST_SNAPSHOTS:
                _, _, settling, covariates = key
                ends = sorted(times - {0.0} if settling else times)
                flows = [
                    Conditions(
                        rounded_duration(end - begin), tuple((covariates + is_clock * begin).tolist()), idle, idle, FLOW
                    )
                    for begin, end in zip([0.0, *ends], ends)
                ]
                chains[key] = [*settling, *flows], [0.0] * len(settling) + ends
        return chains

    def _cut(self, series: Series) -> Iterator[tuple[Start, float, list[Step]]]:
        start: Start = tuple(initial_counts(self.model, self.data, series).values())
        time = series.start
        steps: list[Step] = []
        for step in self._stepper.steps(series):
            if (
                not steps
                and step.conditions.duration == 0
                and step.conditions.action == FLOW
                and self._repeats(start, step)
            ):
                continue
            known = list(step.reading.known)
            if any(y is not None for y in step.reading.values):
                self._complete(known, start)
            steps.append(step._replace(reading=step.reading._replace(known=tuple(known))))
            if None not in (counts := known[: len(start)]) and not any(step.conditions.carried):
                yield start, time, steps
                start, time, steps = tuple(count or 0 for count in counts), float(step.time), []
        if steps:
            yield start, time, steps

    def _repeats(self, start: Start, step: Step) -> bool:
        """Whether a reading, taken at the start, says only what is already certain."""
        network = self.network
        if any(isinstance(count, Law) and count.names & set(network.context) for count in start):
            return False  # the first interval must keep the first row's covariates
        state = (*start, *[0] * len(network.counters))
        for column, (y, law, coordinates) in enumerate(zip(step.reading.values, network.laws, network.coordinates_of)):
            if y is not None:
                told = [
                    state[coordinates[name]] == count for name, count in law.revealed(y).items() if name in coordinates
                ]
                if not told or not all(told) or is_censored(network, step.reading, column):
                    return False
        return True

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
    is_alike = data.covariates == model.inputs and data.labels.keys() == model.labels.keys()
    is_alike &= data.origin is None or data.unit == unit_length(model.time_unit)
    if not set(model.observations) <= set(data.columns) <= readable or not is_alike:
        raise PmjpError("This table was loaded for another model. Load it again with pmjp.load_data(path, model).")
