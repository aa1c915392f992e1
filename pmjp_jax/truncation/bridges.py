"""Paths between the first and the last reading, for many parameter sets, each on sets that are checked there.

The share of the likelihood that the sets and the series miss is the chance that a path drawn on them is wrong.
"""

from collections.abc import Iterator

import numpy as np

from ..limits import current_limits
from ..problem.intervals import Intervals, cut
from ..problem.problem import Problem
from ..problem.rows import ragged
from ..problem.steps import Steps
from .checked import checked_sets
from .paths import Paths, draw_paths
from .sets import exit_rates, first_sets
from .states import Lattice

TOLERANCE = 1e-5  # on that chance
# Past so many uniformised steps in an interval, the counts at the wanted times are drawn without the jumps between.
MAX_WALKED_STEPS = 1000.0
# Jumps are timed as if the rates were constant over each half of a substep. With at least this many in a piece, a time
# is off by about a thousandth of the piece, or by up to a hundredth where a rate rises from 0.
TIMING_SUBSTEPS = 16


class Bridges:
    """With `times`, the paths need only be right at those. They have their jumps if that is wanted, or is quicker."""

    def __init__(self, problem: Problem, thetas: np.ndarray, times: np.ndarray | None, wants_jumps: bool) -> None:
        self.thetas, self.is_timed, self.has_jumps = thetas, times is None, wants_jumps
        is_smooth, lattice = problem.network.needs_substeps, None
        if not (wants_jumps or is_smooth):
            sets = first_sets(problem.without_spectators, np.median(thetas, axis=0))
            self.has_jumps, lattice = bool(exit_rates(sets.graph, thetas).max() < MAX_WALKED_STEPS), sets.graph.lattice
        # Only its jumps would give a spectator's counts.
        self.problem = problem = problem.without_spectators if self.has_jumps else problem
        steps = problem.steps
        if times is not None and (is_smooth or not self.has_jumps):
            steps = Steps(problem.network, cut(problem.network, problem.intervals, *_within(problem.intervals, times)))
        self.lattice = lattice if lattice and lattice.steps is steps else Lattice(steps)

    @property
    def intervals(self) -> Intervals:
        return self.lattice.steps.intervals

    def drawn(self, seed: int) -> Iterator[Paths]:
        for checked in checked_sets(self.problem, self.thetas, TOLERANCE, lattice=self.lattice):
            sets, layout = checked.pair.inner, checked.pair.layout
            if self.has_jumps:
                least = TIMING_SUBSTEPS if self.is_timed and self.problem.network.needs_substeps else 1
                sets = sets.for_jumps().changed(substeps=np.maximum(sets.workload.substeps, least))
            layout = sets.layout(float(layout.table.depth[0]), current_limits().work, is_tight=True)
            yield from draw_paths(layout, self.thetas, checked.rows, seed, self.has_jumps)


def _within(intervals: Intervals, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each interval with each of the sorted `times` that lie strictly within it, as the time since its start."""
    begins = np.where(intervals.duration > 0, np.roll(intervals.time, 1), intervals.time)
    first = np.searchsorted(times, begins, side="right")
    which, place = ragged(np.maximum(np.searchsorted(times, intervals.time) - first, 0))
    return which, np.minimum(times[first[which] + place] - begins[which], intervals.duration[which])
