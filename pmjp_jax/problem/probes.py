"""A few states that stand for a whole table, from which the cost of a parameter set can be guessed without a solve."""

from typing import NamedTuple

import numpy as np

from ..model.expressions import TIME
from .intervals import Intervals, Kind
from .network import Network
from .rows import latest

_MOST_INTERVALS = 300  # enough for a rough guess


class Probes(NamedTuple):
    counts: np.ndarray  # [probe, coordinate]
    context: np.ndarray  # [probe, name]
    series: np.ndarray  # whose own parameters it has
    duration: np.ndarray

    def cheapest_first(self, network: Network, thetas: np.ndarray) -> np.ndarray:
        """The rows in order of their expected jumps, since a batch takes as long as its busiest lane."""
        rates = network.mean_rates(network.values_at(thetas, self.series, self.counts, self.context))
        total = np.broadcast_to(rates[: len(network.model.reactions)].sum(axis=0), (len(self.counts), len(thetas)))
        return np.argsort(self.duration @ total, kind="stable")


def rough_history(network: Network, intervals: Intervals) -> tuple[Probes, np.ndarray]:
    """A guess at the state in the middle of each interval, and at the firings [reaction] in them all."""
    counts = network.face_values(intervals.reading, intervals.known)[:, : len(network.model.species)]
    counts[intervals.kind == Kind.START] = np.nan_to_num(counts[intervals.kind == Kind.START], nan=1.0)
    after = np.take_along_axis(counts, np.column_stack([latest(~np.isnan(column)) for column in counts.T]), axis=0)
    rows = np.flatnonzero(intervals.kind != Kind.START)
    if len(rows) > _MOST_INTERVALS:
        rows = np.random.default_rng(0).choice(rows, _MOST_INTERVALS, replace=False)
    before, after, durations = after[rows - 1], after[rows], intervals.duration[rows]
    touched = np.abs(network.species_change[: len(network.reactants)])
    changes = (np.abs(after - before).sum(axis=0) * (touched > 0) / np.maximum(touched, 1)).max(axis=1)
    context = intervals.context[rows] + network.marks({TIME}) * durations[:, None] / 2
    middle = np.maximum((before + after) / 2, network.reactants.max(axis=0))
    return Probes(middle, context, intervals.series[rows], durations), np.maximum(changes, len(durations) / 2)
