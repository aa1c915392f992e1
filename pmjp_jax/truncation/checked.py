"""Fixed state sets that serve many parameter sets, and are checked at each of them against wider ones.

The check has two parts. The wider sets must add next to nothing to the likelihood. And no more mass may leave them than
did where they were grown, by much, since only there was a leak followed to see where it leads.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..errors import warn
from ..estimator import INVALID, is_rejected
from ..limits import current_limits
from ..problem.design import spread_out
from ..problem.problem import Problem
from ..problem.rows import reduced_by
from .growth import LANES, Accuracy, Grown, grow
from .programs import Evaluated, evaluate
from .sets import Sets, first_sets, nested_layout, pooled
from .states import Lattice
from .table import Layout

# Each level lengthens the sets before it by this share at both ends, or by this many jumps, and deepens their series.
LEVEL_SHARE, LEVEL_JUMPS, LEVEL_DEPTH = 0.12, 2, 5.0
# Sets are not trusted where a tile loses this much, plus so many times what it lost where they were grown.
NEW_LEAK, LEAK_GROWTH = 0.01, 10
# Shares of a tolerance for the edge, and for trimming. The rest is for points between those that were grown for.
_EDGE_SHARE, _TRIM_SHARE = 1 / 30, 1 / 10
_BOUNDING_WORK = 1e6  # the sets are trimmed and checked afterwards, so leaks are followed sooner than bounded
_SQUARING_SAVING = 4e9  # over all the parameter sets, and the passes of their growth
_GROWTH_USES = 200
_LENIENT_ROUNDS = 4  # in which some parameter set could not be solved, before the remaining rows are given up
UNFOLLOWED = (
    "At some parameters, probability leaves the largest state sets that could be solved, and its paths were too long "
    "to follow by simulation. If they could explain the data, the result leaves them out."
)


class Checked(NamedTuple):
    inner: Evaluated
    outer: Evaluated
    leaks_anew: np.ndarray  # [row, series]


class NestedPair:
    """The `inner` sets as level 0, and wider ones as level 1. `solved` holds the parameter sets they were grown for."""

    def __init__(self, inner: Sets, solved: np.ndarray, depth: float, most_work: float, **options: Any) -> None:
        self.inner, self.outer, self.solved = inner, inner.widened(LEVEL_SHARE, LEVEL_JUMPS), solved

        def layout(base: Sets) -> Layout:
            return nested_layout([base, self.outer], (depth, LEVEL_DEPTH), most_work, with_rim=True, **options)

        self.layout = self.finer = layout(inner)
        if inner.graph.lattice.network.needs_substeps:  # the check halves the substeps in time too
            self.finer = layout(inner.changed(substeps=2 * inner.workload.substeps))

    @property
    def is_whole(self) -> bool:
        """Whether the inner sets hold every path that fits the data."""
        return not len(self.inner.graph.rim.key)

    @cached_property
    def work(self) -> float:
        """Of one likelihood on the inner sets, at the first parameter set."""
        return float(evaluate(self.layout, self.solved[:1], 0).work[0])

    @cached_property
    def cleared_leak(self) -> np.ndarray:
        """[tile]"""
        if not len(self.outer.graph.rim.key):
            return np.zeros(self.finer.tile.max() + 1)
        return np.nan_to_num(evaluate(self.finer, self.solved, 1).leak).max(axis=0)

    def leaks_anew(self, leak: Any, xp: ModuleType = np) -> Any:
        """Marks the entries of `leak` [..., tile] that are far above those where the sets were grown."""
        return leak[..., : len(self.cleared_leak)] > NEW_LEAK + LEAK_GROWTH * xp.asarray(self.cleared_leak)

    def checked(
        self, thetas: np.ndarray, combine: Callable[[np.ndarray], np.ndarray] | None = None, floor: float = -np.inf
    ) -> Checked:
        inner = outer = evaluate(self.layout, thetas, 0, combine, floor=floor)
        if self.outer is not self.inner or self.layout.table.shape.has_flow:
            outer = evaluate(self.finer, thetas, 1, combine, floor=floor)
        series = self.finer.table.tiles.series[: outer.leak.shape[1]]
        leaks_anew = reduced_by(np.logical_or, series, self.leaks_anew(outer.leak).T, outer.status.shape[1], False).T
        # A rate that is undefined only beyond the inner sets does not count against them.
        is_lenient = (outer.status & INVALID != 0).any(axis=1) & ~is_rejected(inner.joint_status)
        for field, own in zip(outer[:2], inner):
            field[is_lenient] = own[is_lenient]
        return Checked(inner, outer, leaks_anew)


def accuracy_for(tolerance: float, uses: float) -> Accuracy:
    """For sets that are to lose well under `tolerance` of each of so many likelihoods."""
    return Accuracy(
        _EDGE_SHARE * tolerance, _BOUNDING_WORK, _TRIM_SHARE * tolerance, _SQUARING_SAVING / (uses + _GROWTH_USES)
    )


def pair_for(grown: Grown, thetas: np.ndarray, tolerance: float, **options: Any) -> NestedPair:
    """From the growth for these parameter sets, of which some may have failed."""
    is_solved = np.array([one.visits is not None for one in grown.solutions])
    if any(one.is_unfollowed for one in grown.solutions):
        warn(UNFOLLOWED)
    inner = grown.sets
    if not inner.is_small_and_whole:
        inner = inner.trimmed(pooled([one.visits for one in grown.solutions if one.visits]), _TRIM_SHARE * tolerance)
    depth = inner.depth_for(_TRIM_SHARE * tolerance)
    return NestedPair(inner, thetas[is_solved], depth, current_limits().work, stationary_error=tolerance, **options)


class CheckedSets(NamedTuple):
    rows: np.ndarray  # the parameter sets that they suit
    pair: NestedPair
    values: np.ndarray  # [row, ...]: what `combine` made of their log factors


def checked_sets(
    problem: Problem,
    thetas: np.ndarray,
    tolerance: float,
    combine: Callable[[np.ndarray], np.ndarray] | None = None,
    lattice: Lattice | None = None,
    is_lenient: bool = False,
) -> Iterator[CheckedSets]:
    """Each parameter set gets sets that lose less than `tolerance` of its likelihood, or if `is_lenient` perhaps none.

    The first are grown for the extremes of them all, and each later one for the rows that those before it failed.
    """
    waiting, sets, failures = np.arange(len(thetas)), None, 0
    while len(waiting) and failures < _LENIENT_ROUNDS:
        own = thetas[waiting]
        design = np.array(list(dict.fromkeys(spread_out(problem.coordinates(own), LANES))))
        sets = sets.afresh() if sets else first_sets(problem, own[design[0]], lattice)
        steps = sets.graph.lattice.steps
        grown = grow(sets, own[design], accuracy_for(tolerance, len(own)))
        is_solved = np.array([not one.error for one in (grown if is_lenient else grown.required()).solutions])
        is_done, failures = np.isin(np.arange(len(own)), design[~is_solved]), failures + (not is_solved.all())
        if is_solved.any():
            pair = pair_for(grown, own[design], tolerance)

            def both(log_factors: np.ndarray, steps: Any = steps) -> np.ndarray:
                values = steps.log_likelihood(log_factors)[:, None]
                return np.hstack([values, combine(log_factors)]) if combine else values

            values = both(np.array([one.log_factors for one in grown.solutions if not one.error]))
            found, suits = np.zeros((len(own), values.shape[1])), np.zeros(len(own), bool)
            if len(own) > len(design):
                inner, outer, leaks_anew = pair.checked(own, both)
                with np.errstate(invalid="ignore"):
                    found, suits = outer.values, np.abs(outer.values - inner.values)[:, 0] < tolerance
                suits &= (inner.joint_status | outer.joint_status == 0) & ~leaks_anew.any(axis=1) & ~is_done
            found[design[is_solved]], suits[design[is_solved]] = values, True
            yield CheckedSets(waiting[suits], pair, found[suits, 1:])
            sets, is_done = pair.inner, is_done | suits
        waiting = waiting[~is_done]
