"""Rounds of importance sampling, until nothing is new.

All rounds are weighed together, as in adaptive multiple importance sampling (Cornuet et al., 2012).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..errors import ModelError
from ..estimator import UNRESOLVED, Sample
from ..model.special import log_sum
from ..problem.design import spread_out, thinned
from . import budgets
from .coordinates import Coordinates
from .mixture import FREEDOM, Mixture, around, mixed
from .modes import NOTHING, Survey
from .newton import Peak
from .proposal import FEW_COMPONENTS, efficiency_of, fit_mixture, overall
from .target import Target
from .weights import effective_size, normalised, resampled

_FREED = 10  # unknowns that one round draws from their priors, one at a time. The next round takes others
_RING_CLOUD = 1000  # points among which the extremes are chosen


class Exploration(NamedTuple):
    sample: Sample
    mixture: Mixture  # fitted to it, in the `coordinates`
    coordinates: Coordinates
    efficiency: float  # of that, as an importance sampler
    heights: np.ndarray  # [point]: the log posterior density, in those too
    unaffordable: np.ndarray  # [point]: the further mass, beside the sample's 1, that could not be resolved there
    is_doubted: bool = False  # whether the surface was left in doubt somewhere within the posterior
    ends: Sequence[np.ndarray] = ()  # for each independent search that reached the posterior: its scores there
    is_noisy: bool = False  # its log-likelihoods are those of unbiased estimates
    survey: Survey = NOTHING
    is_annealed: bool = False  # its points are draws from the posterior, and not from a known mixture


def can_anneal(target: Target) -> bool:
    """With few unknowns, a poor fit comes from a shape that further rounds follow better."""
    return target.has_adjoint and target.size >= budgets.SEVERAL_UNKNOWNS


class Rounds:
    def __init__(self, target: Target, generator: np.random.Generator, share: float, peaks: list[Peak]) -> None:
        self._begin(target, generator, share, peaks)
        target.floor = target.best - budgets.HOPELESS_NATS
        self.is_cheap = target.surface.work < budgets.CHEAP_WORK
        self.checks_all, self.negligible = target.can_check_rounds, target.negligible
        self.count = self._count(target.checked_work if self.checks_all else target.surface.work)
        self.most_resolving = target.most_resolving

    def _begin(self, target: Target, generator: np.random.Generator, share: float, peaks: list[Peak]) -> None:
        self.target, self.generator, self.peaks, self.share = target, generator, peaks, share
        self.pilots: list[tuple[int, Mixture]] = []  # with the number of draws from each
        self.points, self.values, self.status = np.zeros((0, target.size)), np.zeros(0), np.zeros(0, np.int32)
        self.log_prior, self.log_pilots = np.zeros(0), np.zeros(0)
        self.resolved_alone: list[int] = []

    def _count(self, work: float) -> int:
        least, most = (self.target.size * points for points in budgets.POINTS_PER_UNKNOWN)
        least = min(max(least, len(self.peaks) * budgets.POINTS_PER_PEAK), budgets.MOST_POINTS)
        count = np.clip(budgets.ROUND_WORK / max(work, 1.0), least, max(min(most, budgets.MOST_POINTS), least))
        return int(count * self.share * self.target.effort**0.5)

    def _log_weights(self, values: np.ndarray) -> np.ndarray:
        return values + self.log_prior - self.log_pilots + np.log(len(values))

    def run(self, mixture: Mixture) -> None:
        rounds, spent, first = budgets.ROUNDS, 0.0, mixture
        if not self.checks_all:
            self._ring(mixture.draw(self.generator, _RING_CLOUD))  # first, so that nothing is evaluated twice
        for number in range(1, rounds + 1):
            self._draw(self._pilot(mixture))
            if not np.isfinite(self.values).any():
                raise ModelError("The posterior is too narrow or too irregular to explore. Check the priors' ranges.")
            if number == 1 and self.checks_all:
                self._ring(
                    self.points[resampled(normalised(self._log_weights(self.values)), _RING_CLOUD, self.generator)]
                )
                self._evaluate_again(np.flatnonzero((self.status == UNRESOLVED) & (self.values > -np.inf)))
            spent += self.count * self.work
            is_last = number == rounds or (number >= budgets.LEAST_ROUNDS and spent > budgets.ROUNDS_WORK * self.share)
            is_last |= (
                self.target.size >= budgets.SEVERAL_UNKNOWNS and len(self.values) > budgets.ROUNDS_POINTS * self.share
            )
            is_checked = self.checks_all or number == 1 or is_last or self._has_settled(mixture)
            if is_checked:
                self._check()
            is_done = is_checked and number > 1 and self._has_settled(mixture)
            log_weights, heights = self._log_weights(self.values), self.values + self.log_prior
            is_tried = len(log_weights) > budgets.HOPELESS_POINTS * self.share
            is_hopeless = is_tried and effective_size(log_weights) < budgets.HOPELESS_SHARE * len(log_weights)
            is_last |= is_done or (is_hopeless and can_anneal(self.target))
            mixture = self.mixture = fit_mixture(self.points, log_weights, heights, self.peaks, for_chains=is_last)
            if is_last:
                break
            if len(self.peaks) > 1 and effective_size(log_weights) < budgets.ENOUGH_PER_COMPONENT * len(self.peaks):
                mixture = mixed([mixture, first], [1.0, 1.0])  # so few points may leave a peak out of the fit
            # The sets may have grown. Only their cost can make a round smaller, and then only by half.
            self.count = min(self.count, max(self._count(self.work), self.pilots[0][0] // 2))
            if number >= budgets.LEAST_ROUNDS // 2 and self._is_intricate(log_weights, spent):
                self.count = max(self.count, min(2 * self.count, int(budgets.MOST_POINTS * self.share)))

    def _is_intricate(self, log_weights: np.ndarray, spent: float) -> bool:
        """Whether so few points count that a better proposal would save the chains more than a larger round costs."""
        is_affordable = spent + 2 * self.count * self.work < budgets.ROUNDS_WORK * self.share
        return is_affordable and effective_size(log_weights) < budgets.INTRICATE_SHARE * len(log_weights)

    @property
    def _enough_for_a_covariance(self) -> float:
        size = self.target.size
        return size * min(budgets.ENOUGH_PER_COVARIANCE * size, budgets.ENOUGH_PER_UNKNOWN)

    def _has_settled(self, mixture: Mixture) -> bool:
        """Whether there are enough points, and the last round found nothing that the `mixture` before it lacked."""
        log_weights = self._log_weights(self.values)
        weights, log_evidence = normalised(log_weights), log_sum(log_weights) - np.log(len(log_weights))
        log_ratios = self.values + self.log_prior - log_evidence - mixture.log_density(self.points)
        surprise = weights @ (log_ratios > np.log(budgets.SURPRISING_RATIO))
        enough = max(budgets.ENOUGH_SHARE * self.count, self._enough_for_a_covariance * self.share**2)
        enough = max(enough, budgets.ENOUGH_PER_COMPONENT * self.share * len(mixture.shares))
        is_even = weights.max() * self.count < budgets.HEAVIEST_POINT
        # With more effective points than a round has, what is left of the surprise is the mixture's misfit.
        is_strict = self.is_cheap and effective_size(log_weights) < self.count
        return bool(
            is_even and surprise < budgets.SURPRISING_MASS[not is_strict] and effective_size(log_weights) > enough
        )

    def _pilot(self, mixture: Mixture) -> Mixture:
        """Wider than the fit, and partly much wider, so that it finds the tails and the plateaus that the fit lacks."""
        size, (mean, covariance) = self.target.size, overall(mixture)
        near, far = mixture.widened(1 + 0.9 / (size + 1)), mixture.widened(1.3 + 2.8 / (size + 1))
        freed = np.eye(size, dtype=bool)[
            (len(self.pilots) * _FREED + np.arange(_FREED)) % size if size > _FREED else ...
        ]
        partly_prior = around(
            [np.where(axis, 0.0, mean) for axis in freed],
            [2 * covariance * np.outer(~axis, ~axis) + np.diag(axis) for axis in freed],
            FREEDOM,
        )
        prior = around([np.zeros(size)], [np.eye(size)], FREEDOM)
        return mixed(
            [near, far, near.lengthened(budgets.RIDGE_STRETCH), partly_prior, prior],
            budgets.CHEAP_LAYERS if self.is_cheap else budgets.LAYERS,
        )

    def _draw(self, pilot: Mixture) -> None:
        target, fresh = self.target, pilot.draw(self.generator, self.count)
        before = target.surface.spent
        # The draws are weighed by the exact Jacobian, which the searches take smoothed.
        theta, log_prior = target.placed(fresh, is_smooth=False)
        values, status = target.evaluate_at(theta, log_prior, self.checks_all)
        self.work = (target.surface.spent - before) / len(fresh)
        self.pilots.append((len(fresh), pilot))
        log_pilots = log_sum(np.array([np.log(count) + one.log_density(fresh) for count, one in self.pilots]), axis=0)
        self.log_pilots = np.append(
            np.logaddexp(self.log_pilots, np.log(len(fresh)) + pilot.log_density(self.points)), log_pilots
        )
        self.points, self.log_prior = np.vstack([self.points, fresh]), np.append(self.log_prior, log_prior)
        self.values, self.status = np.append(self.values, values), np.append(self.status, status)

    def _ring(self, cloud: np.ndarray) -> None:
        """Resolve points around the edge of the posterior: only resolving follows the leaks."""
        count = max(self.target.surface.resolved_together, int(4 * self.share))
        points = np.unique(cloud[spread_out(cloud, count + 1, budgets.RING_SHARE)[1:]], axis=0)
        self.target.resolve(points, budgets.POSTERIOR_ALLOWANCE)

    def _evaluate_again(self, rows: np.ndarray) -> None:
        self.target.evaluate_again(self.points, (self.values, self.status), rows)

    def _check(self) -> None:
        if not self.checks_all:
            weights = normalised(self._log_weights(self.values)) * (
                np.arange(len(self.values)) >= len(self.values) - self.count
            )
            self._evaluate_again(thinned(weights, budgets.CHECKED_POINTS, self.generator)[0])
        self.resolved_alone += self.target.follow(
            self.points, (self.values, self.status), self._log_weights, self.most_resolving, negligible=self.negligible
        )

    @property
    def efficiency(self) -> float:
        """Of the last mixture. One that is fitted to few effective points flatters itself."""
        log_weights, heights = self._log_weights(self.values), self.values + self.log_prior
        found = efficiency_of(self.mixture, self.points, log_weights, heights, len(heights))
        credit = budgets.INTRICATE_FIT if len(self.mixture.shares) > FEW_COMPONENTS + 1 else 1.0
        return credit * min(found, 4 * effective_size(log_weights) / self.count, 1.0)

    def result(self) -> Exploration:
        weights, own = normalised(self._log_weights(self.values)), self.target.coordinates
        sample, heights = Sample(own.as_scores(self.points), self.values, weights), self.values + self.log_prior
        return Exploration(sample, self.mixture, own, self.efficiency, heights, self._unaffordable(weights))

    def _unaffordable(self, weights: np.ndarray) -> np.ndarray:
        """Past the edge of what could be afforded, the likelihood is taken to stay as it is at the nearest point."""
        is_open, has_value = self.status == UNRESOLVED, self.values > -np.inf
        at_edge, extra = float(weights @ is_open + weights[self.resolved_alone].sum()), np.zeros(len(weights))
        beyond, known = np.flatnonzero(is_open & ~has_value), np.flatnonzero(has_value)
        distances, nearest = KDTree(self.points[known]).query(self.points[beyond])
        if self._is_walled(beyond[np.argsort(distances)], known[nearest[np.argsort(distances)]], weights):
            at_edge = np.inf
        if at_edge < self.negligible:
            return extra
        guessed = self.values.copy()
        guessed[beyond] = self.values[known[nearest]]
        log_total = log_sum(self._log_weights(self.values))
        extra[beyond] = np.exp(np.minimum(self._log_weights(guessed)[beyond] - log_total, 50.0))
        extra *= min(1.0, budgets.MOST_EXTRAPOLATION * at_edge / max(extra.sum(), 1e-300))
        # What was seen at the edge is a lower bound, and as much again may be missing from it.
        return extra + weights * is_open

    def _is_walled(self, beyond: np.ndarray, nearest: np.ndarray, weights: np.ndarray) -> bool:
        """Whether the bulk of the posterior runs right up to points that are refused, with no doubtful ones between.

        The rows `beyond` have no value, and are in order of their distance from the `nearest` that have one.
        """
        is_abrupt = weights[nearest] > budgets.WALL_WEIGHT / effective_size(self._log_weights(self.values))
        closest = self.points[beyond[is_abrupt][:1]]
        return bool(len(closest) and np.isnan(self.target.resolve(closest, budgets.POSTERIOR_ALLOWANCE)).all())
