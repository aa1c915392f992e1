"""Two nested truncations, whose difference shows where the inner one is too small."""

from collections.abc import Sequence
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from ...estimator import UNSETTLED, is_rejected
from ...problem.segments import Problem
from ...solvers.uniformisation import Series
from ..sets import growth
from ..sets.nested import Truncation
from .fixed import FixedTruncation
from .stepwise import Solved

_ROUNDING = 1e-12  # a smaller leak cannot be seen in a sum of probabilities


def leaks_anew(log_survival: Any, cleared_leak: np.ndarray, xp: ModuleType = np) -> Any:
    """Both sets may miss a route that leads far away, but then far more mass leaves than was ever cleared."""
    return xp.any(-log_survival > growth.NEW_LEAK + growth.LEAK_GROWTH * cleared_leak, axis=-1)


class NestedPair:
    """`solved` holds the parameter sets for which the sets were grown, a typical one first."""

    def __init__(
        self,
        problem: Problem,
        levels: Sequence[Truncation],
        solved: np.ndarray,
        series: Series,
        log_space: Sequence[bool],
        uses: float = 300,
        vouching_nats: float = np.inf,
    ) -> None:
        """With one level alone, that holds every path.

        A solved point more than `vouching_nats` below the best loses nearly all its mass, and clears no leak.
        """
        self.vouching_nats = vouching_nats
        self.problem, self.solved, self.is_whole = problem, solved, len(levels) == 1
        self.inner = FixedTruncation(problem, levels[0], solved[0], series, log_space, uses, not self.is_whole)
        self.outer = (
            self.inner if self.is_whole else FixedTruncation(problem, levels[1], solved[0], series, log_space, uses)
        )

    def also_solved(self, theta: np.ndarray) -> "NestedPair":
        """The same sets, and whatever has been compiled for them, once they have proved to suit one more theta."""
        self.solved = np.vstack([self.solved, theta])
        vars(self).pop("cleared_leak", None)
        return self

    @cached_property
    def cleared_leak(self) -> np.ndarray:
        """Per group: the most that the inner sets lose where the projection has bounded or followed the leaks."""
        solved = self.inner.solve(self.solved, np.inf, lenient=True, learns=False)
        values = self.inner.totals(solved)
        return -solved.log_survival[values >= values.max() - self.vouching_nats].min(axis=0)

    def _bound(self, inner: Solved) -> np.ndarray:
        """On the relative error, as if all that leaked gave the readings. It needs lone intervals of counts."""
        problem = self.problem
        is_simple = self.inner.intervals == len(problem.groups) and all(law.is_discrete for law in problem.network.laws)
        if not is_simple or problem.has_tolerances or problem.model.timed:
            return np.full(len(inner.status), np.inf)
        rows = np.unique(problem.segment_factors, return_index=True)[1]
        groups, factors = [problem.segments[row].group for row in rows], problem.segment_factors[rows]
        with np.errstate(all="ignore"):
            return (
                (np.abs(inner.log_survival[:, groups]) + _ROUNDING) * np.exp(-inner.log_factors[:, factors])
            ) @ problem.multiplicity[factors]

    def solve(self, theta: np.ndarray, most_work: float | None = None, bound: float = 0.0) -> tuple[Solved, np.ndarray]:
        """The outer values, and the estimated error of the inner ones: infinite where there is no estimate.

        Where the leaks prove an error below `bound`, the outer sets are not solved.
        """
        inner = self.inner.solve(theta, most_work)
        errors = np.where(is_rejected(inner.status) | (inner.status & UNSETTLED != 0), np.inf, 0.0)
        if self.is_whole or not len(rows := np.flatnonzero((errors == 0) & ~(self._bound(inner) < bound))):
            return inner, errors
        # The outer states only check the others, so a rate that is invalid there alone is no fault of the model.
        outer = self.outer.solve(theta[rows], most_work and growth.OUTER_COST * most_work, lenient=True)
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(np.abs(outer.log_factors - inner.log_factors[rows]), nan=np.inf, posinf=np.inf)
            total = gaps @ self.problem.multiplicity
            if self.problem.model.varies_in_time:  # the errors of a grid have either sign, and mostly cancel
                signed = (outer.log_factors - inner.log_factors[rows]) @ self.problem.multiplicity
                total = np.abs(signed) + np.sqrt(gaps**2 @ self.problem.multiplicity)
            errors[rows] = np.maximum(gaps.max(axis=1), np.nan_to_num(total, nan=np.inf, posinf=np.inf))
        if (inner.log_survival < -growth.NEW_LEAK).any():
            errors[leaks_anew(inner.log_survival, self.cleared_leak)] = np.inf
        is_better = ~is_rejected(outer.status)[:, None] & self.problem.has_tolerances
        inner.log_factors[rows] = np.where(
            is_better, outer.log_factors, np.maximum(inner.log_factors[rows], outer.log_factors)
        )
        return inner, errors
