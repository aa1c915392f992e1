"""The posterior in normal scores, on a surface that is made right wherever the mass turns out to lie."""

from collections.abc import Callable

import numpy as np

from ..estimator import INVALID, TOO_COSTLY, UNRESOLVED, Estimates, Surface, is_rejected
from ..problem.design import spread_out
from . import budgets
from .weights import normalised

_HOPELESS = 1e3  # nats of prior density below anything resolved, past which a point is not worth a solve


class Target:
    def __init__(self, surface: Surface, effort: float = 1.0) -> None:
        self.surface, self.scores, self.effort = surface, surface.problem.scores, effort
        self.size = len(surface.problem.model.unknowns)
        self.log_prior: Callable[[np.ndarray], np.ndarray] = self.scores.log_prior
        self.doubted: list[np.ndarray] = []  # points at which even resolving left the value in doubt
        self.resolving_work = 0.0  # counted, since the surface last forgot
        self.first_work = 0.0
        self.best = -np.inf  # the log posterior density where it last restarted
        self.floor = -np.inf  # a log-likelihood below this is of no interest. There is none until the peaks are known
        self._least_prior = np.inf

    @property
    def checked_work(self) -> float:
        return self.surface.work * (1 if self.surface.is_complete else budgets.CHECKING)

    @property
    def can_check_rounds(self) -> bool:
        """Whether every point of the smallest round of importance sampling can be checked."""
        least_work = self.size * budgets.POINTS_PER_UNKNOWN[0] * self.checked_work
        return self.surface.is_complete or least_work < budgets.CHECKING * budgets.ROUND_WORK

    @property
    def negligible(self) -> float:
        """The share of the posterior that is not worth resolving."""
        is_cheap = self.can_check_rounds and self.resolving_work < budgets.COSTLY_RESOLVING_WORK * self.effort
        return budgets.NEGLIGIBLE_MASS if is_cheap else budgets.COSTLY_NEGLIGIBLE_MASS

    @property
    def most_resolving(self) -> float:
        """The work that may go into following the posterior."""
        return self.effort * max(budgets.RESOLVING_WORK, budgets.RESOLVINGS_AFFORDED * self.first_work)

    def restart_at(self, point: np.ndarray) -> float:
        """Forget all else, and give the log-likelihood. Errors are the user's to see."""
        self.surface.forget()
        before = self.surface.spent
        value, status = self.surface.resolve(self.scores.theta(point))
        self.first_work, self.resolving_work = self.surface.spent - before, 0.0
        self.best = value + float(self.log_prior(point))
        self._note(point[None], np.array([value]), np.array([status]))
        return value

    def _note(self, points: np.ndarray, values: np.ndarray, status: np.ndarray) -> None:
        self.doubted += list(points[status & UNRESOLVED != 0])
        heights = (self.log_prior(points) + np.minimum(values, 0.0))[~is_rejected(status)]
        self._least_prior = min(self._least_prior, heights.min(initial=np.inf))

    def resolve(self, points: np.ndarray, allowance: float) -> np.ndarray:
        """The log-likelihoods: minus infinity where the model is undefined, and NaN where one cannot be afforded."""
        before = self.surface.spent
        values, status = self.surface.resolve_many(self.scores.theta(points), allowance * self.effort)
        self.resolving_work += self.surface.spent - before
        self._note(points, values, status)
        return np.where(status & TOO_COSTLY, np.nan, values)

    def evaluate(self, points: np.ndarray, check: bool = True) -> Estimates:
        theta = self.scores.theta(points)
        floor = self._least_prior - _HOPELESS if self._least_prior < np.inf else -np.inf
        has_hope = (self.log_prior(points) > floor) & np.isfinite(theta).all(axis=1)
        values, status = np.full(len(points), -np.inf), np.full(len(points), INVALID, np.int32)
        if has_hope.any():
            values[has_hope], status[has_hope] = self.surface.evaluate(theta[has_hope], check, self.floor)
        return values, status

    def height(self, points: np.ndarray) -> np.ndarray:
        """The log posterior density, unchecked: too low away from what has been resolved."""
        return self.evaluate(points, check=False)[0] + self.log_prior(points)

    def evaluate_again(self, points: np.ndarray, estimates: Estimates, rows: np.ndarray) -> None:
        """Update these rows of `estimates` in place, on the surface as it is now."""
        values, status = estimates
        found, status[rows] = self.evaluate(points[rows])
        is_bound = (status[rows] != 0) | (not self.surface.problem.has_tolerances)
        values[rows] = np.where(is_bound, np.maximum(values[rows], found), found)

    def follow(
        self,
        points: np.ndarray,
        estimates: Estimates,
        log_weights_of: Callable[[np.ndarray], np.ndarray],
        most_work: float,
        allowance: float = budgets.POSTERIOR_ALLOWANCE,
        negligible: float = budgets.NEGLIGIBLE_MASS,
    ) -> list[int]:
        """Resolve points, and update `estimates` in place, until those that are left unresolved carry no weight.

        An unresolved value is a lower bound, and a close one next to what has been resolved. So wherever the
        posterior runs out of the resolved region, unresolved points with weight mark the way on. Returns the rows
        that could only be resolved alone: the surface cannot be made right around them, so they mark its edge.
        """
        (values, status), is_tried, stalls, is_stale = estimates, np.zeros(len(points), bool), 0, False
        alone: list[int] = []
        while np.isfinite(log_weights := log_weights_of(values)).any():
            weights = normalised(log_weights)
            waiting = weights * ((status == UNRESOLVED) & ~is_tried)
            if waiting.sum() < negligible or stalls >= budgets.STALLS or self.resolving_work > most_work:
                if not is_stale:
                    break
                self.evaluate_again(points, estimates, np.flatnonzero(status == UNRESOLVED))
                is_stale = False
                continue
            rows = _outermost(points, weights, waiting, self.surface.resolved_together)
            is_tried[rows], found = True, self.resolve(points[rows], allowance)
            if len(rows := rows[~np.isnan(found)]):
                self.evaluate_again(points, estimates, np.flatnonzero(waiting > 1e-3 * negligible))
                alone += rows[status[rows] == UNRESOLVED].tolist()
                values[rows], status[rows], is_stale = found[~np.isnan(found)], 0, True
            is_progress = waiting @ (status != UNRESOLVED) > 0.1 * waiting.sum()
            stalls = 0 if is_progress else stalls + 1
        return alone


def _outermost(points: np.ndarray, weights: np.ndarray, waiting: np.ndarray, count: int) -> np.ndarray:
    """Among the points that hold most of the `waiting` weight, the farthest out, whose sets serve those on the way."""
    order = np.argsort(-waiting, kind="stable")
    heavy = order[: np.searchsorted(np.cumsum(waiting[order]), 0.9 * waiting.sum()) + 1]
    offsets = points - weights @ points
    farthest = heavy[(offsets[heavy] ** 2 / (weights @ offsets**2 + 1e-300)).sum(axis=1).argmax()]
    others = heavy[spread_out(points[heavy], count)]
    return np.append(farthest, others[others != farthest][::-1])[:count]
