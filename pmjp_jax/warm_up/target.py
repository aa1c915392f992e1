"""The posterior in its coordinates, on a surface that is made right wherever the mass turns out to lie."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..devices import Spread, batch_rows
from ..estimator import INVALID, TOO_COSTLY, UNRESOLVED, Estimates, SlopedSurface, Surface, is_rejected
from ..model.scores import NormalScores
from ..problem.design import spread_out
from . import budgets
from .coordinates import Coordinates, Latent
from .weights import normalised

_HOPELESS = 1e3  # nats of prior density below anything resolved, past which a point is not worth a solve
_LANES = 8


class Target:
    """`own_prior` is a function of a position and `xp`. It takes the place of the prior and of its Jacobian."""

    def __init__(
        self,
        surface: Surface,
        effort: float = 1.0,
        coordinates: Coordinates | None = None,
        own_prior: Callable[..., Any] | None = None,
    ) -> None:
        self.surface, self.effort, self.own_prior = surface, effort, own_prior
        self.coordinates = coordinates or Coordinates(surface.problem.scores)
        self.size = len(surface.problem.model.unknowns)
        self.doubted: list[np.ndarray] = []  # points at which even resolving left the value in doubt
        self.resolving_work = 0.0  # counted, since the surface last forgot
        self.first_work = 0.0
        self.best = -np.inf  # the log posterior density where it last restarted
        self.floor = -np.inf  # a log-likelihood below this is of no interest. There is none until the peaks are known
        self._least_prior = np.inf

    def placed(self, points: np.ndarray, is_smooth: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Theta, and the log prior."""
        position, log_prior = self.coordinates.with_prior(points, is_smooth)
        theta = self.coordinates.scores.evaluable(self.coordinates.model.theta_at(position))
        return theta, self.own_prior(position) if self.own_prior else log_prior

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        return self.placed(points)[1]

    def move_to(self, coordinates: Coordinates, point: np.ndarray) -> np.ndarray:
        """Change to other coordinates, and restart at that point. Returns it in the new ones."""
        point = coordinates.of_scores(self.coordinates.as_scores(point))
        self.coordinates, self.doubted, self._least_prior = coordinates, [], np.inf
        self.restart_at(point)
        return point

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
        value, status = self.surface.resolve(self.coordinates.theta(point))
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
        values, status = self.surface.resolve_many(self.coordinates.theta(points), allowance * self.effort)
        self.resolving_work += self.surface.spent - before
        self._note(points, values, status)
        return np.where(status & TOO_COSTLY, np.nan, values)

    def _has_hope(self, theta: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        floor = self._least_prior - _HOPELESS if self._least_prior < np.inf else -np.inf
        return (log_prior > floor) & np.isfinite(theta).all(axis=1)

    def evaluate(self, points: np.ndarray, check: bool = True) -> Estimates:
        return self.evaluate_at(*self.placed(points), check)

    def evaluate_at(self, theta: np.ndarray, log_prior: np.ndarray, check: bool) -> Estimates:
        has_hope = self._has_hope(theta, log_prior)
        values, status = np.full(len(theta), -np.inf), np.full(len(theta), INVALID, np.int32)
        if has_hope.any():
            values[has_hope], status[has_hope] = self.surface.evaluate(theta[has_hope], check, self.floor)
        return values, status

    def height(self, points: np.ndarray) -> np.ndarray:
        """The log posterior density, unchecked: too low away from what has been resolved."""
        theta, log_prior = self.placed(points)
        return self.evaluate_at(theta, log_prior, check=False)[0] + log_prior

    @property
    def has_adjoint(self) -> bool:
        return isinstance(self.surface, SlopedSurface)

    def height_and_slope(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By the adjoint. The slope is 0 where the height is not finite."""
        assert isinstance(self.surface, SlopedSurface)
        (theta, log_prior), own = self.placed(points), self.coordinates
        values, slopes = np.full(len(points), -np.inf), np.zeros(points.shape)
        if (has_hope := self._has_hope(theta, log_prior)).any():
            values[has_hope], slopes[has_hope] = self.surface.slopes(theta[has_hope])
        program = Spread(_chain_rule, own.scores, own.latent, self.own_prior, programs=self.surface.problem.kept)
        parts = program(
            (own.site, own.skew), [(points[rows], slopes[rows]) for rows in batch_rows(len(points), _LANES)]
        )
        slopes = np.concatenate(parts)[: len(points)]
        is_usable = np.isfinite(values + log_prior + slopes.sum(axis=1))
        return np.where(is_usable, values + log_prior, -np.inf), np.where(is_usable[:, None], slopes, 0.0)

    @property
    def slopes(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """For a climb, unless differences cost less."""
        is_costly = self.size**2 * (self.surface.work + budgets.POINT_WORK) > budgets.CURVATURE_WORK
        is_worth_it = self.has_adjoint and is_costly and self.size > 2 * budgets.ADJOINT
        return (lambda points: self.height_and_slope(points)[1]) if is_worth_it else None

    @property
    def curvature_work(self) -> float:
        """Of one step of a climb that measures the whole curvature."""
        size = self.size
        return self.surface.work * (budgets.ADJOINT * size if self.slopes else size * size + size + 9)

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


def _chain_rule(scores: NormalScores, latent: Latent | None, own_prior: Any, fitted: Any, task: Any) -> Any:
    """The slope of the height in the points, from that of the log-likelihood in theta."""
    coordinates, (points, slopes) = Coordinates(scores, latent, *fitted), task

    def linearised(points: Any) -> Any:
        position, log_jacobian = coordinates.placed(points, jnp)
        log_prior = own_prior(position, jnp) if own_prior else scores.model.log_prior_at(position, jnp) + log_jacobian
        return log_prior.sum() + (slopes * scores.model.theta_at(position, jnp)).sum()

    return jax.grad(linearised)(points)


def _outermost(points: np.ndarray, weights: np.ndarray, waiting: np.ndarray, count: int) -> np.ndarray:
    """Among the points that hold most of the `waiting` weight, the farthest out, whose sets serve those on the way."""
    order = np.argsort(-waiting, kind="stable")
    heavy = order[: np.searchsorted(np.cumsum(waiting[order]), 0.9 * waiting.sum()) + 1]
    offsets = points - weights @ points
    farthest = heavy[(offsets[heavy] ** 2 / (weights @ offsets**2 + 1e-300)).sum(axis=1).argmax()]
    others = heavy[spread_out(points[heavy], count)]
    return np.append(farthest, others[others != farthest][::-1])[:count]
