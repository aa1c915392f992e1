"""Every series as a run of *intervals*: something happens to the counts, and then something may be read.

A row that reveals the whole state cuts a series into *segments*, which are independent by the Markov property. Each
segment opens with an interval of length 0 that draws its first counts. All series lie end to end, in arrays.
"""

import enum
from typing import NamedTuple

import numpy as np

from ..data import Data
from ..model.expressions import TIME, evaluate
from ..model.laws import Law
from .monotone_sums import monotone_sums
from .network import Network
from .rows import by_pattern, latest, ragged, selected, stacked

UNKNOWN = -1  # in place of a count
_JUST_BEFORE = 1e-13  # of the time: enough to lie on the early side of a switch, after rounding
_DURATION_BITS = 46  # so that 0.3 - 0.2 and 0.2 - 0.1 are one duration, and share a solve


class Kind(enum.IntEnum):
    START = 0  # the first counts are drawn
    STATIONARY = 1  # the process runs for ever
    FLOW = 2  # time passes. The timed reactions do not fire
    KICK = 3  # one timed firing, or a pulse


class Intervals(NamedTuple):
    """Each array begins with an axis of intervals."""

    kind: np.ndarray
    series: np.ndarray
    row: np.ndarray  # of its series: the one that it leads to. A pulse leads to the row after its own
    time: np.ndarray  # at its end
    duration: np.ndarray
    context: np.ndarray  # [name of `Network.context`]: what its rates take from the table, with the time at its start
    kick: np.ndarray  # [move]: in a kick, one of these happens
    counting: np.ndarray  # [counter]: it ticks during the interval
    carried: np.ndarray  # [counter]: it keeps its value into the next
    reading: np.ndarray  # [column], NaN where blank
    reading_context: np.ndarray  # [name]: what the observation laws take from the table
    known: np.ndarray  # [coordinate]: the counts at its end, where they are certain, and otherwise UNKNOWN

    @property
    def segment(self) -> np.ndarray:
        return np.cumsum(self.kind == Kind.START) - 1

    @property
    def closes(self) -> np.ndarray:
        """Marks the last interval of each segment."""
        return np.roll(self.kind == Kind.START, -1)


def rounded_duration(duration: np.ndarray) -> np.ndarray:
    mantissa, exponent = np.frexp(duration)
    return np.ldexp(np.round(np.ldexp(mantissa, _DURATION_BITS)), exponent - _DURATION_BITS)


def intervals_of(network: Network, data: Data) -> Intervals:
    """Up to the last reading of each series. At one time come all timed firings, then all readings, then the pulses."""
    table = _Table(network, data)
    parts = [table.starts(), table.flows(), table.firings(), table.pulses()]
    row = np.concatenate([rows for rows, _ in parts])
    intervals = selected(stacked([part for _, part in parts]), np.argsort(row, kind="stable"))
    intervals = intervals._replace(known=_revealed(network, intervals))
    return _in_segments(network, intervals._replace(known=_with_conserved(network, intervals)))


def cut(network: Network, intervals: Intervals, which: np.ndarray, elapsed: np.ndarray) -> Intervals:
    """With the flows in `which` divided, each at so much `elapsed` time. A flow may be named several times."""
    source = np.append(which, np.arange(len(intervals.kind)))
    ends = np.append(elapsed, intervals.duration)
    order = np.lexsort((ends, source))
    source, ends, is_new = source[order], ends[order], (order < len(which))[:, None]
    parts, begins = selected(intervals, source), np.where(np.diff(source, prepend=-1) == 0, np.roll(ends, 1), 0.0)
    is_clock = network.marks({TIME} if network.model.varies_in_time else set())
    return parts._replace(
        time=parts.time - (parts.duration - ends),
        duration=rounded_duration(ends - begins),
        context=parts.context + is_clock * begins[:, None],
        carried=np.where(is_new, parts.counting, parts.carried),
        reading=np.where(is_new, np.nan, parts.reading),
        reading_context=np.where(is_new, 0.0, parts.reading_context),
        known=np.where(is_new, UNKNOWN, parts.known),
    )


class _Table:
    """The rows of all series, end to end. Each kind of interval comes with the rows that give rise to it."""

    def __init__(self, network: Network, data: Data) -> None:
        self.network, self.model, self.data = network, network.model, data
        model, every = network.model, data.series
        self.times, self.readings, self.inputs = (
            np.concatenate([one.times for one in every]),
            np.concatenate([one.readings for one in every]),
            np.concatenate([one.covariates for one in every]),
        )
        self.series, self.row = ragged(np.array([one.times.size for one in every]))
        self.start, rows = np.array([one.start for one in every], float)[self.series], np.arange(len(self.row))
        self.codes = np.zeros(self.readings.shape)
        if network.censored:
            self.codes = np.concatenate(
                [np.zeros(one.readings.shape) if one.censoring is None else one.censoring for one in every]
            )
        is_first, self.is_last = self.row == 0, np.roll(self.row == 0, -1)
        self.seen = ~np.isnan(self.readings)
        self.seen[:, network.timed] = False
        self.counting, self.carried = self._counter_use()

        # A covariate holds from its row until the next, an interval covariate since the row before, and a pulse never.
        ordinary, first_pulse = len(model.covariates), len(model.inputs) - len(model.pulses)
        self.in_force = self.inputs.copy()
        self.in_force[:, :ordinary], self.in_force[:, first_pulse:] = self.inputs[rows - ~is_first, :ordinary], 0.0

        first_of_tie = latest(is_first | (np.diff(self.times, prepend=0.0) != 0))
        self.fired = np.zeros((len(rows), len(network.timed)), int)
        np.add.at(self.fired, first_of_tie, np.nan_to_num(self.readings[:, network.timed]).astype(int))
        is_informative = self.seen.any(axis=1) | self.fired.any(axis=1) | (bool(network.timed) & self.is_last)
        self.ahead = self._still_to_come(is_informative)  # informative rows, from this one on

        # A pulse comes after the last of the rows at its time, and only if a reading follows.
        self.last_of_tie = len(rows) - 1 - latest(np.roll(first_of_tie == rows, -1)[::-1])[::-1]
        self.is_pulse = (self.inputs[:, first_pulse:] != 0) & (self.ahead > is_informative)[self.last_of_tie, None]
        is_pulsed = np.isin(rows, self.last_of_tie[self.is_pulse.any(axis=1)])

        changes = [self.counting != self.carried, *(x != np.roll(x, -1, 0) for x in (self.counting, self.in_force))]
        self.ends_flow = (self.ahead > 0) & (is_informative | is_pulsed | np.hstack(changes).any(axis=1))

    def _still_to_come(self, marks: np.ndarray) -> np.ndarray:
        """How many rows are marked, from each one to the end of its series."""
        total = np.cumsum(marks)
        return total[self.is_last][self.series] - total + marks

    def _counter_use(self) -> tuple[np.ndarray, np.ndarray]:
        """A counter that nobody will read stays at 0, and one that is read starts again from 0."""
        network = self.network
        counting, read = np.zeros((2, len(self.row), len(network.counters)), bool)
        for index, counter in enumerate(network.counters):
            coordinate = len(self.model.species) + index
            readers = [column for column, used in enumerate(network.coordinates_of) if coordinate in used.values()]
            read[:, index] = self.seen[:, readers].any(axis=1)
            counting[:, index] = read[:, index] if counter.column is None else self._still_to_come(read[:, index]) > 0
        return counting, counting & ~read

    def _context(self, inputs: np.ndarray, times: np.ndarray, codes: np.ndarray, names: frozenset[str]) -> np.ndarray:
        """What is not among the `names` is 0, so that it keeps no two solves apart."""
        network = self.network
        columns = [inputs, *[times] * (TIME in network.context), codes[:, list(network.censored)]]
        return np.where(network.marks(names), np.column_stack(columns), 0.0)

    def _unread(self, kind: Kind, rows: np.ndarray, times: np.ndarray, names: frozenset[str]) -> Intervals:
        """Intervals of length 0 at these times, under the covariates that lead to these rows."""
        network, count = self.network, len(rows)
        context = self._context(self.in_force[rows], times, self.codes[rows], names)
        idle, blank = np.zeros((count, len(network.counters)), bool), np.full((count, len(network.columns)), np.nan)
        return Intervals(
            np.full(count, kind), self.series[rows], self.row[rows], times, np.zeros(count), context,
            np.zeros((count, len(self.model.moves)), bool), idle, idle, blank, 0 * context,
            np.full((count, len(network.names)), UNKNOWN),
        )  # fmt: skip

    def _read(self, intervals: Intervals, rows: np.ndarray, is_read: np.ndarray) -> Intervals:
        """Where `is_read`, with the row's readings. The others hand all their counters on."""
        context = self._context(self.inputs[rows], self.times[rows], self.codes[rows], self.network.law_names)
        return intervals._replace(
            carried=np.where(is_read[:, None], self.carried[rows], intervals.counting),
            reading=np.where(is_read[:, None] & self.seen[rows], self.readings[rows], np.nan),
            reading_context=np.where((is_read & self.seen[rows].any(axis=1))[:, None], context, 0.0),
        )

    def starts(self) -> tuple[np.ndarray, Intervals]:
        network, rows = self.network, np.flatnonzero((self.row == 0) & (self.ahead > 0))
        starts = self._unread(Kind.START, rows, self.start[rows], network.initial_names)
        values = self.model.constants | dict(zip(network.context, starts.context.T))
        for axis, (name, entry) in enumerate(self.model.initial.items()):
            if isinstance(entry, str):
                counts = self._first_reading(name, rows)
            elif not isinstance(entry, Law):
                counts = np.full(len(rows), entry)
            elif entry.family == "exact" and entry.names <= values.keys():
                counts = np.round(np.broadcast_to(evaluate(entry.arguments[0], values), len(rows)))
            else:
                continue
            # A negative count has probability 0, which its law will say.
            starts.known[:, axis], values[name] = np.maximum(counts, UNKNOWN), 1.0 * counts
        starts.known[:, len(self.model.species) :] = 0
        if not self.model.stationary:
            return rows, starts
        settling = self._unread(Kind.STATIONARY, rows, self.start[rows], network.rate_names)
        return np.tile(rows, 2), stacked([starts, settling])

    def _first_reading(self, species: str, rows: np.ndarray) -> np.ndarray:
        counts = np.zeros(len(rows), int)
        for column, law in reversed(list(enumerate(self.network.laws))):
            if species in law.revealed_names:
                is_plain = self.seen[rows, column] & (self.codes[rows, column] == 0)
                counts[is_plain] = law.revealed(self.readings[rows[is_plain], column])[species]
        return counts

    def flows(self) -> tuple[np.ndarray, Intervals]:
        rows = np.flatnonzero(self.ends_flow)
        begins = np.where(np.diff(self.series[rows], prepend=-1) == 0, self.times[np.roll(rows, 1)], self.start[rows])
        flows = self._unread(Kind.FLOW, rows, begins, self.network.rate_names)
        duration = rounded_duration(self.times[rows] - begins)
        flows = flows._replace(
            time=self.times[rows],
            duration=duration,
            context=np.where(duration[:, None] > 0, flows.context, 0.0),
            counting=self.counting[rows],
        )
        return rows, self._read(flows, rows, ~np.any(self.fired[rows], axis=1))

    def firings(self) -> tuple[np.ndarray, Intervals]:
        """One kick each. Firings of several columns may come in any order, and counters then tell them apart."""
        network, model, total = self.network, self.model, self.fired.sum(axis=1)
        rows, place = ragged(total)
        times, fired, is_last = self.times[rows], self.fired[rows], place == total[rows] - 1
        before = np.maximum(times - _JUST_BEFORE * np.maximum(np.abs(times), 1.0), self.start[rows])
        kicks = self._unread(Kind.KICK, rows, before, network.rate_names)
        for index, column in enumerate(network.timed):
            kicks.kick[:, list(model.timed[network.columns[column]])] = fired[:, index, None] > 0
        is_mixed = (fired > 0).sum(axis=1) > 1
        is_timed = np.array([counter.name.startswith("timed(") for counter in network.counters], bool)
        kicks = kicks._replace(time=times, counting=self.counting[rows] | (is_timed & is_mixed[:, None]))
        kicks = self._read(kicks, rows, is_last)
        kicks.reading[np.ix_(is_mixed & is_last, network.timed)] = fired[is_mixed & is_last]
        return rows, kicks

    def pulses(self) -> tuple[np.ndarray, Intervals]:
        pulse, own = np.nonzero(self.is_pulse.T)
        rows, names = self.last_of_tie[own], frozenset().union(*(move.names for move in self.model.pulses))
        kicks = self._unread(Kind.KICK, rows + 1, self.times[rows], names)
        kicks.kick[np.arange(len(rows)), len(self.model.reactions) + pulse] = True
        context = self._context(self.inputs[own], self.times[own], self.codes[own], names)
        return rows, kicks._replace(context=context, counting=self.counting[rows + 1], carried=self.counting[rows + 1])


def _revealed(network: Network, intervals: Intervals) -> np.ndarray:
    known = intervals.known.copy()
    for column, (law, coordinates) in enumerate(zip(network.laws, network.coordinates_of)):
        rows = np.flatnonzero(network.is_plain(column, intervals.reading, intervals.reading_context))
        for name, counts in law.revealed(intervals.reading[rows, column]).items():
            if name in coordinates:
                known[rows, coordinates[name]] = counts
    return known


def _with_conserved(network: Network, intervals: Intervals) -> np.ndarray:
    """At each reading, the hidden species too if conservation laws settle all of them."""
    known, species = intervals.known.copy(), len(network.model.species)
    conserved = monotone_sums(network.species_change[network.can_fire]).conserved
    is_hidden = known[:, :species] == UNKNOWN
    whole = latest(~is_hidden.any(axis=1))
    is_due = (whole >= 0) & (intervals.series[whole] == intervals.series) & ~np.isnan(intervals.reading).all(axis=1)
    for hidden, rows in by_pattern(is_hidden & is_due[:, None]):
        if 0 < hidden.sum() <= len(conserved) and np.linalg.matrix_rank(conserved[:, hidden]) == hidden.sum():
            owed = (known[whole[rows], :species] - known[rows, :species] * ~hidden) @ conserved.T
            counts = np.round(owed @ np.linalg.pinv(conserved[:, hidden]).T).astype(int)
            fits = (counts >= 0).all(axis=1) & (counts @ conserved[:, hidden].T == owed).all(axis=1)
            known[np.ix_(rows[fits], np.flatnonzero(hidden))] = counts[fits]
    return known


def _in_segments(network: Network, intervals: Intervals) -> Intervals:
    """With a fresh start after each interval that leaves nothing hidden."""
    species = len(network.model.species)
    is_whole = (intervals.known[:, :species] != UNKNOWN).all(axis=1) & ~intervals.carried.any(axis=1)
    source, is_copy = ragged(1 + (is_whole & (intervals.kind != Kind.START)))
    intervals, is_copy = selected(intervals, source), is_copy > 0
    intervals.kind[is_copy], intervals.reading[is_copy] = Kind.START, np.nan
    intervals.known[is_copy, species:] = 0
    for field in (intervals.duration, intervals.context, intervals.kick, intervals.counting, intervals.reading_context):
        field[is_copy] = 0

    # A reading at the very start of a segment may say only what is already certain.
    before = np.roll(intervals.known, 1, axis=0)
    repeats = (np.roll(intervals.kind, 1) == Kind.START) & (intervals.kind == Kind.FLOW) & (intervals.duration == 0)
    repeats &= ((intervals.known == UNKNOWN) | (intervals.known == before)).all(axis=1)
    for column, (law, coordinates) in enumerate(zip(network.laws, network.coordinates_of)):
        is_plain = network.is_plain(column, intervals.reading, intervals.reading_context)
        is_certain = is_plain & any(name in coordinates for name in law.revealed_names)
        for name, counts in law.revealed(intervals.reading[:, column]).items():
            is_certain &= before[:, coordinates[name]] == counts if name in coordinates else True
        repeats &= is_certain | np.isnan(intervals.reading[:, column])
    intervals = selected(intervals, ~repeats)
    return selected(intervals, ~((intervals.kind == Kind.START) & intervals.closes))
