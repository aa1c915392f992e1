"""A series as a list of *steps*: what happens to the counts, and then what is read."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..data import Series
from ..model.expressions import TIME
from .channels import FLOW, Action, Kind
from .network import Network, Reading

_JUST_BEFORE = 1e-13  # of the time: enough to lie on the early side of a switch, after rounding


class Conditions(NamedTuple):
    """What intervals must have in common to share a solve."""

    duration: float
    covariates: tuple[float, ...]
    counting: tuple[bool, ...]
    carried: tuple[bool, ...]
    action: Action


class Step(NamedTuple):
    conditions: Conditions
    reading: Reading
    row: int  # the one that it leads to. A pulse leads to the row after its own
    time: float  # at its end


def rounded_duration(duration: float) -> float:
    """Differences such as 0.3 - 0.2 and 0.2 - 0.1 are one duration, and so one solve."""
    return float(f"{duration:.14g}")


def blank_reading(network: Network) -> Reading:
    return Reading((None,) * len(network.columns), (0.0,) * len(network.context), (None,) * len(network.names))


class Stepper:
    """At one time come all timed firings, then all readings, then the pulses."""

    def __init__(self, network: Network) -> None:
        self.network, self.model, self.blank = network, network.model, blank_reading(network)
        self._timed_counters = np.array([counter.name.startswith("timed(") for counter in network.counters], bool)
        self._read = self._marks(frozenset().union(*(law.names for law in network.laws)))
        self._uses: dict[tuple[Action, bool], np.ndarray] = {}

    def _marks(self, names: frozenset[str]) -> np.ndarray:
        return np.array([name in names for name in self.network.context], bool)

    def _context(self, inputs: np.ndarray, times: np.ndarray, codes: np.ndarray | None = None) -> np.ndarray:
        """[row, name]"""
        network = self.network
        codes = np.zeros((len(times), len(network.censored))) if codes is None else codes[:, list(network.censored)]
        return np.column_stack([inputs, *[times] * (TIME in network.context), codes])

    def _conditions(
        self,
        action: Action,
        duration: float,
        context: np.ndarray,
        counting: np.ndarray,
        carried: np.ndarray,
        is_first: bool,
    ) -> Conditions:
        """What the step does not use is 0, so that it keeps no two solves apart."""
        if (action, is_first) not in self._uses:
            names = frozenset().union(*(self.model.moves[move].names for move in action.moves_of(self.model)))
            self._uses[action, is_first] = self._marks(
                names | (self.network.initial_names if is_first else frozenset())
            )
        used = np.where(self._uses[action, is_first], context, 0.0)
        return Conditions(duration, tuple(used.tolist()), tuple(counting.tolist()), tuple(carried.tolist()), action)

    def steps(self, series: Series) -> Iterator[Step]:
        """Up to the last reading. A blank row that changes nothing ends none."""
        network, model, times = self.network, self.model, series.times
        rows, seen = np.arange(len(times)), ~np.isnan(series.readings)
        seen[:, network.timed] = False
        counting, carried = self._counter_use(seen)
        in_force, at_rows = series.in_force(model, rows), self._context(series.covariates, times, series.censoring)
        during, first_of_tie = self._context(in_force, times), np.searchsorted(times, times)
        firings = np.zeros((len(times), len(network.timed)), int)
        np.add.at(firings, first_of_tie, np.nan_to_num(series.readings[:, network.timed]).astype(int))
        informative = seen.any(axis=1) | firings.any(axis=1) | (bool(network.timed) & (rows == rows[-1]))
        last, time, is_first = int(np.flatnonzero(informative).max(initial=-1)), series.start, True
        is_clock, has_pulse = (
            self._marks(frozenset([TIME])),
            series.covariates[:, len(model.inputs) - len(model.pulses) :] != 0,
        )

        if model.stationary and last >= 0:
            idle = np.zeros(len(network.counters), bool)
            conditions = self._conditions(
                Action(Kind.STATIONARY), 0.0, np.where(is_clock, time, during[0]), idle, idle, True
            )
            is_read, is_first = times[0] == time and not firings[0].any(), False
            yield Step(conditions, self._reading(series, 0, seen, at_rows) if is_read else self.blank, 0, time)
        for row in range(last + 1):
            tie = range(first_of_tie[row], row + 1)
            is_pulsed = bool(model.pulses) and row < last and times[row + 1] > times[row] and has_pulse[tie].any()
            is_idle = not informative[row] and not is_pulsed and self._changes_nothing(row, counting, carried, in_force)
            if is_idle and not (is_first and times[row] == time and network.initial_names & set(network.context)):
                continue
            count, reading = firings[row].sum(), self._reading(series, row, seen, at_rows)
            if row or not model.stationary or not is_read:
                flow = rounded_duration(times[row] - time), np.where(is_clock, time, during[row])
                conditions = self._conditions(
                    FLOW, *flow, counting[row], (counting if count else carried)[row], is_first
                )
                yield Step(conditions, self.blank if count else reading, row, times[row])
            time, is_first = times[row], False
            if count:
                before = np.where(is_clock, max(time - _JUST_BEFORE * max(abs(time), 1.0), series.start), during[row])
                yield from self._firings(
                    firings[row], before, counting[row], carried[row], Step(conditions, reading, row, time)
                )
            for pulse, own in np.argwhere(has_pulse[tie].T) if is_pulsed else ():
                action, ticking = Action(Kind.KICK, (len(model.reactions) + int(pulse),)), counting[row + 1]
                yield Step(
                    self._conditions(action, 0.0, at_rows[tie[own]], ticking, ticking, False), self.blank, row + 1, time
                )

    @staticmethod
    def _changes_nothing(row: int, counting: np.ndarray, carried: np.ndarray, in_force: np.ndarray) -> bool:
        same_counters = (counting[row] == carried[row]).all() and (counting[row] == counting[row + 1]).all()
        return bool(same_counters and (in_force[row] == in_force[row + 1]).all())

    def _firings(
        self, counts: np.ndarray, context: np.ndarray, counting: np.ndarray, carried: np.ndarray, last: Step
    ) -> Iterator[Step]:
        """One kick each. Firings of several columns may come in any order, and counters then tell them apart."""
        network, columns = self.network, np.array(self.network.timed)[counts > 0]
        action = Action(
            Kind.KICK, tuple(sorted(move for i in columns for move in self.model.timed[network.columns[i]]))
        )
        if len(columns) > 1:
            counting, values = counting | self._timed_counters, list(last.reading.values)
            for column, count in zip(network.timed, counts.tolist()):
                values[column] = float(count)
            last = last._replace(reading=last.reading._replace(values=tuple(values)))
        for _ in range(counts.sum() - 1):
            yield last._replace(
                conditions=self._conditions(action, 0.0, context, counting, counting, False), reading=self.blank
            )
        yield last._replace(conditions=self._conditions(action, 0.0, context, counting, carried, False))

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

    def _reading(self, series: Series, row: int, seen: np.ndarray, context: np.ndarray) -> Reading:
        network = self.network
        values = tuple(y if is_seen else None for y, is_seen in zip(series.readings[row].tolist(), seen[row].tolist()))
        known: list[int | None] = [None] * len(network.names)
        for column, (y, law, coordinates) in enumerate(zip(values, network.laws, network.coordinates_of)):
            for name, count in () if y is None or series.code(row, column) else law.revealed(y).items():
                if name in coordinates:
                    known[coordinates[name]] = int(count)
        return Reading(values, tuple(np.where(self._read, context[row], 0.0).tolist()), tuple(known))
