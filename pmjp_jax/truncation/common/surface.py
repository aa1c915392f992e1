"""Common sets as a `Surface`, which hands over to fitted sets as soon as they are unsuited."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ...errors import LimitError, ModelError
from ...estimator import INVALID, TOO_COSTLY, UNRESOLVED, Estimates, Estimator, Sample
from ...limits import current_limits
from ...problem.segments import Problem
from .. import tuning_rules as rules
from ..regions import Partition
from ..surface import TruncationSurface
from . import costs
from .filter import PARTLY_INVALID, Care, solve
from .roulette import fit_roulette, runs_away
from .schedule import Schedule, Unsuited
from .sizing import Sizing, Undefined
from .space import CommonSpace

Result = TypeVar("Result")
_BOUNDING = 1.5  # times the work of a plain value
_SIZING_WORK = 2e6  # for each solve of a lone row, whose calls no batch shares
_WITHIN_POSTERIOR = 100.0  # an allowance of at least this is for a point that may have mass


def _rival(space: CommonSpace, theta: np.ndarray) -> float:
    return space.fitted_work(theta, costs.FITTED_SIZING) + costs.FITTED_START


class CommonSurface:
    """A row is solved on the set of the nearest resolved point, and if that is not enough on larger ones."""

    def __init__(self, problem: Problem, tolerance: float = costs.PEAK_TOLERANCE) -> None:
        """A first set may cost `tolerance` times its rival."""
        self.problem, self.schedule, self.spent, self.tolerance = problem, Schedule(problem), 0.0, tolerance
        self.forget()
        self._first: tuple[bytes, Sizing, float, int] | None = None  # warm-up repeats the solve that chose the engine

    def forget(self) -> None:
        self.thetas: list[np.ndarray] = []
        self.values: list[float] = []
        self.levels: list[int] = []

    @property
    def is_complete(self) -> bool:
        return not self.space.open_faces.any()

    @property
    def space(self) -> CommonSpace:
        return self.sizing.spaces[self.levels[0]]

    @property
    def is_cheaper(self) -> bool:
        """Than fitted sets, at the first point."""
        return self.work <= _rival(self.space, self.thetas[0])

    def _nearest_levels(self, theta: np.ndarray) -> np.ndarray:
        if min(self.levels) == max(self.levels):
            return np.full(len(theta), self.levels[0])
        anchors = self.problem.scores.of_theta(np.array(self.thetas))
        return Partition(self.problem.scores, anchors, np.array(self.levels), np.ones(theta.shape[1])).region_of(theta)

    def resolve(self, theta: np.ndarray, allowance: float = np.inf) -> tuple[float, int]:
        def spend(space: CommonSpace, work: float) -> None:
            if self.thetas and work > allowance * max(self.work, rules.LEAST_WORK):
                raise Unsuited
            rival = _rival(space, theta)
            most = min(self.tolerance * rival, costs.MOST_WORK)
            most = costs.TAIL_TOLERANCE * min(rival, costs.MOST_WORK) if self.thetas else most
            if work > min(most, current_limits().work):
                raise Unsuited
            self.spent += _BOUNDING * work + _SIZING_WORK * math.sqrt(len(self.schedule.stages))

        if not self.thetas:
            if not self._first or self._first[0] != theta.tobytes():
                sizing = Sizing(self.schedule, theta)
                self._first = theta.tobytes(), sizing, *sizing.fit(theta, 0, costs.SIZING_ERROR, spend)
            _, self.sizing, value, level = self._first
            self.work = self.sizing.spaces[level].work(theta)
        else:
            try:
                value, level = self.sizing.fit(theta, self._nearest_levels(theta[None])[0], costs.SIZING_ERROR, spend)
            except Unsuited as error:
                if isinstance(error, Undefined) and error.status == INVALID:
                    raise ModelError("The model is undefined at these parameters.") from None
                if allowance >= _WITHIN_POSTERIOR or self._could_matter(theta):
                    raise
                raise LimitError("A common state set would cost too much at these parameters.") from None
        self.thetas, self.values, self.levels = [*self.thetas, theta], [*self.values, value], [*self.levels, level]
        return value, 0

    def near(self, theta: np.ndarray, error: float) -> Callable[[np.ndarray], np.ndarray]:
        """The log-likelihood of rows of theta, on one set that is within `error` at this one."""

        def spend(_: CommonSpace, work: float) -> None:
            if work > costs.TAIL_TOLERANCE * max(self.work, costs.FITTED_START):
                raise Unsuited

        space = self.sizing.spaces[self.sizing.fit(theta, self.levels[0], error, spend)[1]]
        return lambda rows: solve(space, rows, Care(is_fine=self.sizing.is_fine)).log_likelihood

    def _could_matter(self, theta: np.ndarray) -> bool:
        """Whether a point that cannot be resolved looks like a rival of the best."""
        value = solve(self.sizing.spaces[max(self.levels)], theta[None], Care(is_fine=self.sizing.is_fine))
        return bool(value.log_likelihood[0] > max(self.values) - rules.VOUCHING_NATS)

    def evaluate(self, theta: np.ndarray, check: bool = True) -> Estimates:
        care = Care(check or self.problem.model.stationary, self.sizing.is_fine)
        values, status = np.full(len(theta), -np.inf), np.zeros(len(theta), np.int32)
        levels, ladder = self._nearest_levels(theta), sorted(set(self.levels))
        for level, above in zip(ladder, [*ladder[1:], None]):
            if not len(rows := np.flatnonzero(levels == level)):
                continue
            space = self.sizing.spaces[level]
            found = solve(space, theta[rows], care)
            if (found.status & PARTLY_INVALID).any():
                raise Unsuited
            self.spent += len(rows) * space.typical_work(self.thetas[0]) * (_BOUNDING if care.bounds else 1.0)
            is_open = ~(found.error < costs.CHECKED_ERROR) | (found.log_likelihood == -np.inf)
            values[rows], status[rows] = (
                found.log_likelihood,
                np.where(found.status & INVALID, INVALID, UNRESOLVED * is_open),
            )
            with np.errstate(invalid="ignore"):
                has_hope = (
                    found.log_likelihood + np.minimum(found.error, costs.HOPELESS_NATS)
                    > max(self.values) - 2 * costs.HOPELESS_NATS
                )
            waiting = rows[is_open & (found.status & (INVALID | TOO_COSTLY) == 0)]
            if above is not None:
                levels[np.intersect1d(waiting, rows[has_hope])] = above
            elif len(waiting := waiting[runs_away(space, theta[waiting])]):
                values[waiting], status[waiting] = -np.inf, INVALID
        return values, status

    def estimator(self, sample: Sample) -> Estimator:
        # The bulk is on the sets of the points around it, so those say what the tails need too.
        rows = np.flatnonzero(sample.weights > rules.LEAST_REGION / len(sample.weights))
        needed = np.zeros(len(sample.weights), int)
        needed[rows] = self._nearest_levels(self.problem.scores.theta(sample.scores[rows]))
        return fit_roulette(self.sizing.spaces, sample, needed, self.sizing.is_fine)


class SharingSurface:
    """A `CommonSurface` or a `TruncationSurface`, whose values are the same.

    It takes the cheaper wherever it starts afresh, and fitted sets for good once a common one has failed in the tails.
    """

    def __init__(
        self, problem: Problem, common: CommonSurface | None = None, fitted: TruncationSurface | None = None
    ) -> None:
        """It begins on `fitted` if that is given."""
        self.problem, self._has_failed, self._is_fresh = problem, False, False
        self._common, self._fitted = common or CommonSurface(problem), fitted or TruncationSurface(problem)
        self.current: CommonSurface | TruncationSurface = fitted or self._common

    @property
    def spent(self) -> float:
        return self._common.spent + self._fitted.spent

    @property
    def work(self) -> float:
        return self.current.work

    @property
    def is_complete(self) -> bool:
        return self.current.is_complete

    def forget(self) -> None:
        self.current.forget()
        self._is_fresh = True

    def _on_either(self, call: Callable[[], Result]) -> Result:
        try:
            return call()
        except Unsuited:
            common, self.current = self._common, self._fitted
        self._has_failed = bool(common.thetas)
        self._fitted.forget()
        for row in np.argsort(common.values)[::-1][: rules.MOST_REGIONS]:
            if common.values[row] > max(common.values) - rules.VOUCHING_NATS:
                self._fitted.resolve(common.thetas[row])
        return call()

    def resolve(self, theta: np.ndarray, allowance: float = np.inf) -> tuple[float, int]:
        if self._is_fresh and not self._has_failed:
            self._common.tolerance = costs.PEAK_TOLERANCE if self.current is self._common else 1.0
            self._common.forget()
            self.current = self._common
        self._is_fresh = False
        return self._on_either(lambda: self.current.resolve(theta, allowance))

    def evaluate(self, theta: np.ndarray, check: bool = True) -> Estimates:
        return self._on_either(lambda: self.current.evaluate(theta, check))

    def estimator(self, sample: Sample) -> Estimator:
        return self.current.estimator(sample)
