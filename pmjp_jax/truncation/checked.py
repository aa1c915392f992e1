"""Fixed state sets for many parameter sets, checked at every one of them."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import warn
from ..problem.design import central, spread_out
from ..problem.segments import Problem
from ..solvers.uniformisation import Series
from .filter.pair import NestedPair
from .paths.tables import Tables, build_tables
from .sets.boundary import inner_and_outer
from .sets.growth import SMALL_WORK, TUNING
from .sets.nested import TrimmedTruncations, Truncation, is_exhaustive
from .sets.projection import Projection, Solution, needs_log_space

_DESIGN = 7  # parameter sets that are solved for one truncation: the centre, and extremes in a few directions
# Past this work for this many parameter sets, sets are fitted to the bulk, and the outskirts get their own.
_EXPENSIVE, _FEWEST_TO_SPLIT, _BULK = 1e10, 250, 0.85
# Shares of the tolerance for one face, and for trimming. The rest is for parameter sets between the solved ones.
_FACE_SHARE, _TRIM_SHARE = 1 / 30, 1 / 10
UNFOLLOWED = (
    "At some parameters, probability leaves the largest state sets that could be solved, and its paths were too long "
    "to follow by simulation. If they could explain the data, the result leaves them out."
)


class Design:
    """Inner sets that lose well under `tolerance` of the likelihood at the extremes, and outer ones to check them."""

    def __init__(self, problem: Problem, thetas: np.ndarray, tolerance: float) -> None:
        self.problem, self.thetas, self.tolerance = problem, thetas, tolerance
        self._scores = problem.coordinates(thetas)
        self.projection = Projection(
            problem, TUNING._replace(tolerance=tolerance * _FACE_SHARE, in_time=tolerance * _TRIM_SHARE)
        )
        self.chosen = spread_out(self._scores, 1)  # the rows that were solved, a typical one first
        self.solutions = [self._solve(thetas[self.chosen[0]])]
        self.outskirts = np.zeros(
            len(thetas), bool
        )  # rows that lie beyond all that were solved, and need another design
        self.extend(_DESIGN)

    def extend(self, points: int) -> None:
        """Solve more of the extremes, up to `points` in all."""
        first, thetas = self.solutions[0], self.thetas
        vars(self).pop("tables", None)
        if (
            len(self.solutions) == 1
            and is_exhaustive(self.projection)
            and first.work < SMALL_WORK
            and not any(first.log_space)
        ):
            # One truncation holds every path.
            self.levels = [TrimmedTruncations(self.projection, self.solutions, ()).state_sets(0)]
            return
        splits = len(thetas) >= _FEWEST_TO_SPLIT and first.work * len(thetas) > _EXPENSIVE
        self.chosen = spread_out(self._scores, points, _BULK if splits else 1.0)
        self.outskirts = ~central(self._scores, _BULK if splits else 1.0)
        self.solutions += [self._solve(theta) for theta in thetas[self.chosen[len(self.solutions) :]]]
        self.levels = list(inner_and_outer(self.projection, self.solutions, self.tolerance * _TRIM_SHARE))

    def _solve(self, theta: np.ndarray) -> Solution:
        solution = self.projection.solve(theta)
        if solution.unfollowed:
            warn(UNFOLLOWED)
        return solution

    @property
    def log_space(self) -> list[bool]:
        return needs_log_space(self.solutions)

    @cached_property
    def tables(self) -> Tables:
        return build_tables(self.problem, self.levels)


class CheckedTruncation(NamedTuple):
    rows: np.ndarray  # the parameter sets that it suits
    state_sets: Truncation
    log_space: list[bool]
    typical: np.ndarray
    log_factors: np.ndarray  # [row, factor]


def checked_truncations(
    problem: Problem, thetas: np.ndarray, tolerance: float, first: Design | None = None
) -> Iterator[CheckedTruncation]:
    """Each parameter set gets one truncation, whose states lose less than `tolerance` of its likelihood.

    The first is built for the extremes of them all, and each later one for the rows that those before it failed.
    `first` is the design for all the rows, if that has been made.
    """
    waiting = np.arange(len(thetas))
    while len(waiting):
        design, first = first or Design(problem, thetas[waiting], tolerance), None
        rows, values = np.flatnonzero(~design.outskirts), np.zeros((len(waiting), problem.factor_count))
        suits, solved = np.zeros(len(waiting), bool), thetas[waiting[design.chosen]]
        if len(rows) > len(design.chosen):
            pair = NestedPair(problem, design.levels, solved, Series(), design.log_space, len(rows))
            for truncation in (pair.inner, pair.outer):
                truncation.expect(len(rows))
            found, errors = pair.solve(thetas[waiting[rows]])
            values[rows], suits[rows] = found.log_factors, (found.status == 0) & (errors < tolerance)
        values[design.chosen], suits[design.chosen] = [solution.log_factors for solution in design.solutions], True
        yield CheckedTruncation(waiting[suits], design.levels[0], design.log_space, solved[0], values[suits])
        waiting = waiting[~suits]
