"""The distinct work behind the intervals: *steps*, which lie in *chains*, and the *factors* of the likelihood.

Segments that differ at most in their last reading share one chain of steps, and so one solve. A factor is a step with
one of its readings. Its value is the probability of that reading given the earlier ones of the chain, and

    log-likelihood = sum over factors of multiplicity * log(value).
"""

from typing import NamedTuple

import numpy as np

from .intervals import UNKNOWN, Intervals, Kind, cut
from .network import Network
from .rows import distinct, ragged, reduced_by, scrambled, selected

# Cells that are each read once, at up to this many different times, share one chain. More are solved side by side.
# So are fewer, if their readings reveal all the counts: each then needs only the states on its own way.
MAX_SNAPSHOT_TIMES, MAX_REVEALING_TIMES = 200, 20


class Factors(NamedTuple):
    """Each array begins with an axis of factors, which are in the order of their steps."""

    step: np.ndarray
    reading: np.ndarray  # [column], NaN where blank
    context: np.ndarray  # [name]: for its observation laws, or for the initial laws of a start
    known: np.ndarray  # [coordinate]
    multiplicity: np.ndarray  # the intervals that it stands for


class Steps:
    """Each array begins with an axis of steps. Those of one chain are consecutive, and the first is its start."""

    def __init__(self, network: Network, intervals: Intervals, is_shared: bool = True) -> None:
        self.network, model = network, network.model
        if is_shared and (model.varies_in_time or model.stationary):
            intervals, is_snapshot = _snapshots_aligned(network, intervals)
        else:
            is_snapshot = np.zeros(len(intervals.kind), bool)
        self.intervals, segment = intervals, intervals.segment
        firsts, lengths = np.flatnonzero(intervals.kind == Kind.START), np.bincount(segment)
        chain = _chains(network, intervals, is_snapshot) if is_shared else np.arange(len(firsts))
        order = np.lexsort((-lengths, chain))
        longest = order[np.diff(chain[order], prepend=-1) != 0]
        self.chain, self.depth = ragged(lengths[longest])
        self.example = firsts[longest][self.chain] + self.depth  # an interval that the step stands for
        self.of_interval = np.flatnonzero(self.depth == 0)[chain[segment]] + np.arange(len(segment)) - firsts[segment]

        own = selected(intervals, self.example)
        self.kind, self.duration, self.context, self.kick = own.kind, own.duration, own.context, own.kick
        self.counting, self.carried, self.start = own.counting, own.carried, own.known
        self.series = own.series * bool(model.series_unknowns)  # whose own parameters it has
        self.count, self.chains, self.is_last = len(own.kind), len(longest), own.closes

        context = np.where((intervals.kind == Kind.START)[:, None], intervals.context, intervals.reading_context)
        first, self.factor_of = distinct(self.of_interval, intervals.reading, context)
        self.factors = Factors(
            self.of_interval[first],
            intervals.reading[first],
            context[first],
            intervals.known[first],
            np.bincount(self.factor_of, minlength=len(first)),
        )
        self.onward = np.where(self.is_last, -1, self.factor_of[self.example])  # the factor on the way to the next
        self.factor_counts = np.bincount(self.factors.step, minlength=self.count)
        self.first_factor = np.cumsum(self.factor_counts) - self.factor_counts
        self.passes = np.bincount(self.of_interval, minlength=self.count)  # the segments that go through it

    @property
    def moves(self) -> np.ndarray:
        """Marks the steps in which reactions fire at their rates."""
        return (self.duration > 0) | (self.kind == Kind.STATIONARY)

    @property
    def is_drawn(self) -> np.ndarray:
        """Marks the starts at which some count is random."""
        return (self.kind == Kind.START) & (self.start == UNKNOWN).any(axis=1)

    def log_likelihood(self, log_factors: np.ndarray) -> np.ndarray:
        """From the logarithms of the factors, along the last axis."""
        return (log_factors * self.factors.multiplicity).sum(axis=-1)

    def summed_by(self, owner: np.ndarray, log_factors: np.ndarray) -> np.ndarray:
        """[row, owner], from `log_factors` [row, factor]: the log probability of each owner's intervals."""
        pairs, which = distinct(owner, self.factor_of)
        terms = log_factors.T[self.factor_of[pairs]] * np.bincount(which)[:, None]
        return reduced_by(np.add, owner[pairs], terms, owner.max(initial=-1) + 1, 0.0).T


def _conditions(network: Network, intervals: Intervals) -> list[np.ndarray]:
    """What intervals must have in common to share a step, their durations apart."""
    start = np.where((intervals.kind == Kind.START)[:, None], intervals.known, 0)
    owner = intervals.series * bool(network.model.series_unknowns)
    return [owner, start, intervals.kind, intervals.context, intervals.kick, intervals.counting, intervals.carried]


def segment_kinds(intervals: Intervals, kind: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """Numbers the segments so that two are equal if their counted intervals are of the same kinds, in order."""
    firsts = np.flatnonzero(intervals.kind == Kind.START)
    depth = np.arange(len(kind)) - firsts[intervals.segment]
    digests = reduced_by(np.add, intervals.segment, scrambled(kind * len(kind) + depth) * is_counted, len(firsts), 0)
    return np.unique(digests, return_inverse=True)[1]


def _chains(network: Network, intervals: Intervals, is_snapshot: np.ndarray) -> np.ndarray:
    """The chain of each segment. Snapshots share one however early they end, so only their first flow counts."""
    is_open = (intervals.closes | is_snapshot)[:, None]
    reading, context = (np.where(is_open, 0.0, x) for x in (intervals.reading, intervals.reading_context))
    duration = np.where(is_snapshot, -1.0, intervals.duration)
    kind = distinct(*_conditions(network, intervals), duration, reading, context)[1]
    return segment_kinds(intervals, kind, ~(is_snapshot & np.roll(is_snapshot, 1)))


def _snapshots_aligned(network: Network, intervals: Intervals) -> tuple[Intervals, np.ndarray]:
    """Cut the one flow of each cell that is read once, at the times at which like cells are read. Marks the parts."""
    is_lone = intervals.closes & (intervals.kind == Kind.FLOW) & (np.roll(intervals.kind, 1) < Kind.FLOW)
    rows = np.flatnonzero(is_lone & (intervals.duration > 0) & ~intervals.counting.any(axis=1))
    kind = distinct(*_conditions(network, intervals))[1]
    family = segment_kinds(intervals, kind, np.ones(len(kind), bool))[intervals.segment[rows]]
    first, rank = distinct(family, intervals.duration[rows])
    times, counts = intervals.duration[rows[first]], np.bincount(family[first], minlength=len(kind))
    is_hidden = (intervals.known[rows, : len(network.model.species)] == UNKNOWN).any(axis=1) | network.model.stationary
    most = np.where(np.isin(family, family[is_hidden]), MAX_SNAPSHOT_TIMES, MAX_REVEALING_TIMES)
    is_joined, earliest = counts[family] <= most, (np.cumsum(counts) - counts)[family]
    which, earlier = ragged((rank - earliest) * is_joined)
    aligned = cut(network, intervals, rows[which], times[earliest[which] + earlier])
    return aligned, np.isin(aligned.segment, intervals.segment[rows[is_joined]]) & (aligned.kind == Kind.FLOW)
