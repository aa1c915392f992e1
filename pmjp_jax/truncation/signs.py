"""What one pass of the smoother shows about the sets: where paths press on their edge, and what leaks out of them.

Errors are measured against the likelihood and not against 1, since an unlikely reading may be explained by the very
paths that left. A leak of mass m, before readings of probability p, changes the likelihood by a share of at most m / p.
"""

import dataclasses
from functools import cached_property

import numpy as np

from ..devices import Spread
from ..problem.intervals import Kind
from ..problem.rows import reduced_by, selected
from ..problem.steps import Steps
from .equilibrium import classes_of
from .landings import with_far_landings
from .look_beyond import Beyond, look_beyond
from .programs import Smoothing, smoother_program
from .sets import Sets
from .states import States, union
from .table import Layout

# A set is lengthened at both ends by a share of its length, or some jumps. Both grow with its *haste*.
FIRST_SHARE, LAST_SHARE, FIRST_JUMPS = 0.2, 1.0, 2.0
CROWDED_EDGE = 0.3  # of the visits to a set: with so many at its edge, it is far too small
LEAPS, WORK_PER_LEAP = (500, 20_000), 1e4  # following a leak may take about as long as the solve did
_HUGE = 50.0  # nats, past which a ratio is only known to be too large


def smoothed(layout: Layout, thetas: np.ndarray, width: int) -> Smoothing:
    """In batches of `width` lanes, and without the padding."""
    program = Spread(smoother_program, layout.history_rows, layout.tape_rows, is_long=True)
    batches = [thetas[first : first + width] for first in range(0, len(thetas), width)]
    parts = program(layout.table, [np.resize(batch, (width, thetas.shape[1])).T for batch in batches])
    factors, slots = len(layout.graph.lattice.steps.factors.step), layout.slot.max() + 1
    used = factors, layout.table.shape.series, None, slots, slots, slots
    joined = (np.concatenate([x[:rows] for x in field], axis=-1) for field, rows in zip(zip(*parts), used))
    return Smoothing(*(field[..., : len(thetas)] for field in joined))


def _shared_with_neighbours(steps: Steps, values: np.ndarray) -> np.ndarray:
    """[step]: the largest value among the steps of a chain that end at the same time, or at the one before or after."""
    moment = np.cumsum(opens := (steps.duration > 0) | (steps.depth == 0)) - 1
    own, is_later = reduced_by(np.maximum, moment, values, moment[-1] + 1, 0.0), steps.depth[opens] > 0
    return np.maximum(own, np.maximum(np.roll(own, 1) * is_later, np.roll(own * is_later, -1)))[moment]


@dataclasses.dataclass
class Signs:
    """Each array ends in an axis of lanes, one for each row of `thetas`."""

    sets: Sets
    thetas: np.ndarray
    tolerance: float  # on the expected visits to the edge, and on the leaks, over all steps
    log_factors: np.ndarray  # [factor]
    work: np.ndarray
    log_mass: np.ndarray  # [state inside]
    log_future: np.ndarray
    visits: np.ndarray
    log_leak: np.ndarray  # [state of the rim]

    def __post_init__(self) -> None:
        self.graph, self.lattice = self.sets.graph, self.sets.graph.lattice
        self.steps = self.lattice.steps

    @staticmethod
    def of(sets: Sets, layout: Layout, thetas: np.ndarray, found: Smoothing, tolerance: float) -> "Signs":
        inside, rim = np.split(layout.slot, [len(sets.graph.inside.key)])
        with np.errstate(all="ignore"):
            log_mass, log_future, log_leak = (
                x if layout.table.shape.in_logs else np.log(x)
                for x in (found.mass[inside], found.future[inside], found.mass[rim])
            )
            visits = np.nan_to_num(np.exp(log_mass + log_future), posinf=0.0)
            visits += sets.shared_evenly(np.nan_to_num(found.jumps[inside], posinf=0.0))
        log_leak, depth = np.where((rim >= 0)[:, None], log_leak, -np.inf), layout.table.depth[0]
        log_leak = with_far_landings(sets.graph, thetas, log_mass, log_leak, found.log_factors, depth)
        return Signs(sets, thetas, tolerance, found.log_factors, found.work, log_mass, log_future, visits, log_leak)

    def by_step(self, operation: np.ufunc, step: np.ndarray, values: np.ndarray, empty: float) -> np.ndarray:
        return reduced_by(operation, step, values, self.steps.count, empty)

    @cached_property
    def is_zero(self) -> np.ndarray:
        """[chain]: it has a reading of probability 0."""
        chain = self.steps.chain[self.steps.factors.step]
        return reduced_by(np.logical_or, chain, self.log_factors == -np.inf, self.steps.chains, False)

    @cached_property
    def log_reading(self) -> np.ndarray:
        """[step]: the log probability of its least likely reading that is possible."""
        log_factors = np.where(self.log_factors > -np.inf, self.log_factors, np.inf)
        return self.by_step(np.minimum, self.steps.factors.step, log_factors, 0.0)

    @cached_property
    def log_later_readings(self) -> np.ndarray:
        """[step]: and of that with all the later ones of its chain."""
        steps, own = self.steps, self.log_reading
        later = np.cumsum(np.where(own < np.inf, own, 0.0)[::-1], axis=0)[::-1]
        after_chain = np.vstack([later, 0 * later[:1]])[np.flatnonzero(steps.is_last)[steps.chain] + 1]
        return np.where(own < np.inf, later - after_chain, np.inf)

    def log_leak_beside(self, log_readings: np.ndarray) -> np.ndarray:
        """[state of the rim], for all the segments that pass it."""
        step = self.graph.rim.step
        return self.log_leak - log_readings[step] + np.log(self.steps.passes[step, None])

    @cached_property
    def relative_leak(self) -> np.ndarray:
        """[step]: beside its own reading."""
        ratios = np.exp(np.minimum(self.log_leak_beside(self.log_reading), _HUGE))
        return self.by_step(np.add, self.graph.rim.step, ratios, 0.0)

    @cached_property
    def leak(self) -> np.ndarray:
        return self.by_step(np.add, self.graph.rim.step, np.exp(self.log_leak), 0.0)

    @cached_property
    def may_hide_a_path(self) -> np.ndarray:
        """[step]: it leaks, and its chain has a reading of probability 0, as when a rate is switched off."""
        leaks = self.by_step(np.logical_or, self.graph.rim.step, self.log_leak > -np.inf, False)
        return self.is_zero[self.steps.chain] & leaks

    def _excessive(self, errors: np.ndarray) -> np.ndarray:
        """[step]: those with more than their share, in the lanes whose errors add up to too much."""
        share = self.tolerance / (4 * np.maximum((errors > 0).sum(axis=0), 1))
        return (errors.sum(axis=0) > self.tolerance) & (errors > share)

    @property
    def leaking(self) -> np.ndarray:
        return self._excessive(self.relative_leak) | self.may_hide_a_path

    @cached_property
    def pressed(self) -> np.ndarray:
        """[step]: given the data, paths visit its edge too often."""
        graph, steps, edge = self.graph, self.steps, np.flatnonzero(self.graph.at_edge)
        at_edge, is_law = self.visits[edge], steps.kind[graph.inside.step[edge]] == Kind.STATIONARY
        if is_law.any():  # the tail beyond may be as long as the set, and must be small beside every reading
            step, (low, high) = graph.inside.step[edge[is_law]], graph.inside.box(steps.count)
            following = self.log_reading[np.minimum(step + 1, steps.count - 1)]
            log_tail = self.log_mass[edge[is_law]] + np.maximum(np.log(steps.passes[step, None]), -following)
            at_edge[is_law] += np.exp(np.minimum(log_tail, _HUGE)) * ((high - low).max(axis=1) + 1)[step, None]
        pressed = self._excessive(self.by_step(np.add, graph.inside.step[edge], at_edge, 0.0))
        return pressed | classes_of(graph).is_torn[:, None] if self.lattice.model.stationary else pressed

    def followed(self, is_wanted: np.ndarray, negligible: float) -> Beyond | None:
        """The leaks of the wanted lanes, unless they are negligible even beside all the later readings."""
        is_followed = ~self.lattice.is_frozen[self.graph.rim.step, None]
        bound = np.exp(np.minimum(self.log_leak_beside(self.log_later_readings), _HUGE)) * is_followed
        if not (is_due := is_wanted & (bound.sum(axis=0) > negligible) & ~self.is_zero.any(axis=0)).any():
            return None
        log_appeal = np.where(is_due & (bound > 0), np.minimum(self.log_leak_beside(self.log_reading), 0.0), -np.inf)
        leaps = int(np.clip(self.work.max() / WORK_PER_LEAP, *LEAPS))
        return look_beyond(self.graph, self.thetas, self.log_leak, log_appeal, self.log_future, self.log_factors, leaps)

    def _seeds(self, pressed: np.ndarray, leaking: np.ndarray, is_growing: np.ndarray) -> States:
        """The states that the pressing lanes visit or leak to."""
        inside, rim, is_due = self.graph.inside, self.graph.rim, pressed | leaking
        least = self.tolerance / np.maximum(inside.sizes(self.steps.count), 1) / max(is_due.any(axis=1).sum(), 1)
        is_visited = self.visits[:, is_due.any(axis=0)].max(axis=1) > least[inside.step]
        is_seed = is_growing[inside.step] & (is_visited | self.lattice.is_frozen[inside.step])
        leaks = np.where(leaking[rim.step], self.log_leak_beside(self.log_reading), -np.inf).max(axis=1)
        is_large = leaks > self.by_step(np.maximum, rim.step, leaks, -np.inf)[rim.step] + np.log(self.tolerance)
        is_unknown = is_due.any(axis=1)[rim.step] & (leaks == -np.inf)
        return union(selected(inside, is_seed), selected(rim, is_large | is_unknown))

    def dilated(self, pressed: np.ndarray, leaking: np.ndarray, haste: np.ndarray) -> States:
        """The sets, lengthened around the seeds of the steps that have a `haste`."""
        graph, steps, step = self.graph, self.steps, self.graph.inside.step
        # The steps on either side must keep up, or they would take the new paths in only one pass later.
        haste = _shared_with_neighbours(steps, haste)
        # Where most paths lie along the edge the seeds are few, and their own length says nothing of the way to go.
        edge, (low, high) = np.flatnonzero(graph.at_edge), graph.inside.box(steps.count)
        along = self.by_step(np.add, step[edge], self.visits[edge], 0.0) * pressed
        is_crowded = (along > CROWDED_EDGE * self.by_step(np.add, step, self.visits, 0.0)).any(axis=1)
        extent = _shared_with_neighbours(steps, is_crowded * np.maximum(high - low, 0).max(axis=1) / 2)
        share = np.minimum(FIRST_SHARE * haste, LAST_SHARE)
        jumps = np.ceil(np.maximum(FIRST_JUMPS * haste, share * extent))
        return union(graph.inside, self.lattice.dilated(self._seeds(pressed, leaking, haste > 0), share, jumps))
