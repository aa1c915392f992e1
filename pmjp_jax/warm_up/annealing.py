"""From a rough mixture q to the posterior p, where there are too many unknowns for importance sampling to get there.

A population passes through the densities q^(1 - t) p^t, by resampling and Hamiltonian moves (Neal, 2001). The
likelihood is a host function whose sets grow as the points move, so BlackJAX's version cannot run it.
"""

import numpy as np

from ..estimator import UNRESOLVED, Sample
from ..problem.design import spread_out
from . import budgets
from .mixture import FREEDOM, Mixture, around
from .newton import Peak
from .proposal import around_peaks
from .rounds import Exploration
from .target import Target
from .tempering import next_rise
from .weights import normalised, resampled

_LENGTH = 1.5  # of a trajectory, in sds: a quarter of an orbit makes a Gaussian forget where it began
_MOST_LEAPS, _WANTED_RATE = 12, 0.75
_REGULARISER = 0.2  # draws the metric towards the last one, in directions that few points have shown


class _Population:
    def __init__(self, target: Target, start: Mixture, count: int, generator: np.random.Generator) -> None:
        self.target, self.start, self.generator = target, start, generator
        self.points, self.temperature = start.draw(generator, count), 0.0
        self.factor, self.step = start.factors[start.shares.argmax()], target.size**-0.25

    def resolve(self) -> None:
        """The sets follow the population's outermost points."""
        target, is_typical = self.target, lambda values: np.where(values > -np.inf, 0.0, -np.inf)
        self.estimates = target.evaluate(self.points)
        target.follow(
            self.points, self.estimates, is_typical if self.temperature else self._first_weights, target.most_resolving
        )
        self.heights, self.slopes = target.height_and_slope(self.points)

    def _first_weights(self, values: np.ndarray) -> np.ndarray:
        return (values + self.target.log_prior(self.points) - self.start.log_density(self.points)) / 4

    def heat(self, is_last: bool) -> None:
        log_ratio, left = self.heights - self.start.log_density(self.points), 1 - self.temperature
        share = 1.0 if is_last else next_rise(log_ratio, left)
        kept = resampled(normalised(share * left * log_ratio), len(log_ratio), self.generator)
        self.points, self.heights, self.slopes = self.points[kept], self.heights[kept], self.slopes[kept]
        self.temperature = 1 - left * (1 - share)

    def _tempered(self, points: np.ndarray, heights: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own, rest = self.temperature, 1 - self.temperature
        return own * heights + rest * self.start.log_density(points), own * slopes + rest * self.start.slope(points)

    def move(self) -> None:
        generator, count = self.generator, len(self.points)
        momentum = generator.standard_normal(self.points.shape)
        step, points = self.step * generator.uniform(0.6, 1.2, (count, 1)), self.points
        density, force = self._tempered(points, self.heights, self.slopes)
        before = density - (momentum**2).sum(axis=1) / 2
        with np.errstate(all="ignore"):
            for _ in range(min(int(np.ceil(_LENGTH / self.step)), _MOST_LEAPS)):
                momentum = momentum + step / 2 * force @ self.factor
                points = np.clip(np.nan_to_num(points + step * momentum @ self.factor.T), -1e3, 1e3)
                heights, slopes = self.target.height_and_slope(points)
                density, force = self._tempered(points, heights, slopes)
                momentum = momentum + step / 2 * force @ self.factor
            is_taken = -generator.standard_exponential(count) < density - (momentum**2).sum(axis=1) / 2 - before
        self.points = np.where(is_taken[:, None], points, self.points)
        self.heights[is_taken], self.slopes[is_taken] = heights[is_taken], slopes[is_taken]
        self.step *= np.exp(is_taken.mean() - _WANTED_RATE)


def _metric(factor: np.ndarray, points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The covariance S with S G S = C, for the covariances C of the points and G of their slopes.

    For a Gaussian that is exact from as few points as there are unknowns, where C alone would be far off. It is found
    in the units of an earlier `factor`.
    """

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, axes = np.linalg.eigh(matrix)
        return (axes * values**exponent) @ axes.T

    white = np.linalg.solve(factor, points.T), (slopes @ factor).T
    of_points, of_slopes = (np.cov(x) + _REGULARISER * np.eye(len(factor)) for x in white)
    root, inverse = power(of_slopes, 0.5), power(of_slopes, -0.5)
    return factor @ inverse @ power(root @ of_points @ root, 0.5) @ inverse @ factor.T


def anneal(target: Target, peaks: list[Peak], generator: np.random.Generator, share: float) -> Exploration:
    """`share` scales the population. The mixture is one component, whose covariance suits Hamiltonian moves."""
    start = around_peaks(peaks)
    population = _Population(target, start, int(budgets.ANNEALED_POINTS * share * target.effort**0.5), generator)
    population.resolve()
    for later_stages in reversed(range(budgets.MOST_ANNEALING_STAGES)):
        population.heat(is_last=not later_stages)
        population.move()
        if population.temperature == 1:
            break
    visited = []
    for move in range(budgets.SETTLING_MOVES + budgets.KEPT_MOVES):
        if move < budgets.SETTLING_MOVES:
            population.resolve()
        population.move()
        visited.append((population.points, population.slopes.copy()))
        if move == budgets.SETTLING_MOVES - 1:
            population.factor = np.linalg.cholesky(_metric(population.factor, *map(np.vstack, zip(*visited))))
    points, slopes = map(np.vstack, zip(*visited[-budgets.KEPT_MOVES :]))
    # Only resolving follows the leaks, so some points are resolved whatever their check says.
    ring = spread_out(points, target.surface.resolved_together)
    target.resolve(points[ring], budgets.POSTERIOR_ALLOWANCE)
    estimates = target.evaluate(points)
    target.follow(points, estimates, lambda values: np.where(values > -np.inf, 0.0, -np.inf), target.most_resolving)
    (values, status), own, weights = estimates, target.coordinates, np.full(len(points), 1 / len(points))
    mixture = around([points.mean(axis=0)], [_metric(population.factor, points, slopes)], FREEDOM)
    # What is still unresolved is a lower bound, and as much again may be missing from it.
    sample, unaffordable = Sample(own.as_scores(points), values, weights), weights * (status == UNRESOLVED)
    return Exploration(sample, mixture, own, 0.0, values + target.log_prior(points), unaffordable, is_annealed=True)
