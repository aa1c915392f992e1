"""Fixed state sets for many parameter sets, checked at every one of them."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..problem.design import spread_out
from ..problem.segments import Problem
from ..solvers.uniformisation import Series
from .filter.batches import evaluate_many
from .filter.plan import Plan, build_plan
from .paths.tables import Tables, build_tables
from .sets.boundary import inner_and_outer
from .sets.growth import SMALL_WORK, TUNING
from .sets.nested import TrimmedTruncations, Truncation, is_closed
from .sets.projection import Projection, needs_log_space

_DESIGN = 7  # parameter sets that are solved for one truncation: the centre, and extremes in a few directions
# Past this work for this many parameter sets, sets are fitted to the bulk, and the outskirts get their own.
_EXPENSIVE, _FEWEST_TO_SPLIT, _BULK = 1e10, 250, 0.85
# Shares of the tolerance for one face, and for trimming. The rest is for parameter sets between the solved ones.
_FACE_SHARE, _TRIM_SHARE = 1 / 30, 1 / 10


class Design:
    """Inner sets that lose well under `tolerance` of the likelihood at the extremes, and outer ones to check them."""

    def __init__(self, problem: Problem, thetas: np.ndarray, tolerance: float) -> None:
        self.problem, self.thetas, self.tolerance = problem, thetas, tolerance
        self.projection = Projection(problem, TUNING._replace(tolerance=tolerance * _FACE_SHARE))
        self.chosen = spread_out(problem.model.position_of(thetas), 1)  # the rows that were solved, a typical one first
        self.solutions = [self.projection.solve(thetas[self.chosen[0]])]
        self.extend(_DESIGN)

    def extend(self, points: int) -> None:
        """Solve more of the extremes, up to `points` in all."""
        first, thetas = self.solutions[0], self.thetas
        vars(self).pop("tables", None)
        if (
            len(self.solutions) == 1
            and is_closed(self.projection.spaces)
            and first.work < SMALL_WORK
            and not any(first.log_space)
        ):
            # One truncation holds every path.
            self.levels = [TrimmedTruncations(self.projection, self.solutions, ()).state_sets(0)]
            return
        splits = len(thetas) >= _FEWEST_TO_SPLIT and first.work * len(thetas) > _EXPENSIVE
        self.chosen = spread_out(self.problem.model.position_of(thetas), points, _BULK if splits else 1.0)
        self.solutions += [self.projection.solve(theta) for theta in thetas[self.chosen[len(self.solutions) :]]]
        self.levels = list(inner_and_outer(self.projection, self.solutions, self.tolerance * _TRIM_SHARE))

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
    log_factors: np.ndarray | None  # [row, factor], if checking gave them

    def plan(self, problem: Problem, state_sets: Truncation | None = None) -> Plan:
        levels = [state_sets or self.state_sets]
        return build_plan(problem, levels, self.typical, Series(), self.log_space, len(self.rows))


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
        typical = thetas[waiting[design.chosen[0]]]
        checked = CheckedTruncation(waiting, design.levels[0], design.log_space, typical, None)
        if len(design.levels) == 1:
            yield checked
            return
        values, suits = np.zeros((len(waiting), problem.factor_count)), np.zeros(len(waiting), bool)
        if len(waiting) > len(design.chosen):
            (narrow, _), (values, status) = (
                evaluate_many(checked.plan(problem, state_sets), thetas[waiting]) for state_sets in design.levels
            )
            with np.errstate(invalid="ignore"):
                errors = np.abs(values - narrow)
            suits = (status == 0) & (np.maximum(errors @ problem.multiplicity, errors.max(axis=1)) < tolerance)
        values[design.chosen], suits[design.chosen] = [solution.log_factors for solution in design.solutions], True
        yield checked._replace(rows=waiting[suits], log_factors=values[suits])
        waiting = waiting[~suits]
