"""Tempered sequential Monte Carlo from the prior (Del Moral, Doucet and Jasra, 2006), in independent populations.

Moves are by differential evolution (ter Braak, 2006), which takes its scale and direction from the population.
The likelihood here is a host function whose sets grow as the particles move, so BlackJAX's version cannot run it.
"""

import numpy as np
from scipy.special import ndtri

from ..estimator import UNRESOLVED, Estimates
from ..problem.design import spread_out
from . import budgets
from .target import Target
from .weights import normalised, resampled

_REFRESHED = 0.2  # of the moves redraw one coordinate from the prior, which crosses between a plateau and a peak
_SHORTEST_MOVE = 0.02  # of the difference of two particles; short ones stay on a curved ridge
_RISES = np.append(np.geomspace(1e-12, 1, 49), 1.0)  # in temperature, as shares of what is left


def prior_scores(count: int, size: int, generator: np.random.Generator) -> np.ndarray:
    """A Latin hypercube, so that every stretch of each prior has its share."""
    strata = generator.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return ndtri((strata + generator.uniform(1e-6, 1, strata.shape)) / count)


def next_rise(log_ratio: np.ndarray, left: float) -> float:
    """The largest share of the temperature that is `left` whose weights keep enough of the effective size."""
    weights = np.exp(_RISES[:, None] * left * (log_ratio - log_ratio.max()))
    sizes = weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1)
    return float(_RISES[max(int((sizes >= budgets.KEPT_SHARE * np.isfinite(log_ratio).sum()).sum()) - 1, 0)])


def temper(target: Target, generator: np.random.Generator) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each population's particles, with their log posterior densities. None, if the fewest cannot be afforded."""
    moves, (fewest, most) = budgets.POPULATIONS * budgets.EXPECTED_MOVES, budgets.PARTICLES
    if fewest * moves * target.checked_work > budgets.MOST_TEMPERING_WORK * target.effort:
        return []
    scouts = np.array([prior_scores(fewest, target.size, generator) for _ in range(budgets.POPULATIONS)])
    found, work = _look_far_afield(target, scouts.reshape(-1, target.size))
    count = int(np.clip(budgets.TEMPERING_WORK / (moves * work), fewest, most) * target.effort**0.5)
    populations = (
        _Populations(target, scouts, generator, found) if count == fewest else _drawn(target, count, generator)
    )
    # Populations that run out of work stop part of the way, and are finished by climbing.
    return populations.run(budgets.TEMPERING_WORK * target.effort * budgets.OVERRUN)


def temper_within(
    target: Target, count: int, most_work: float, generator: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """`temper` with `count` particles in each population, for a surface that needs no resolving far afield."""
    return _drawn(target, count, generator).run(most_work)


def _drawn(target: Target, count: int, generator: np.random.Generator) -> "_Populations":
    points = np.array([prior_scores(count, target.size, generator) for _ in range(budgets.POPULATIONS)])
    return _Populations(target, points, generator, target.evaluate(points.reshape(-1, target.size)))


def _look_far_afield(target: Target, scouts: np.ndarray) -> tuple[Estimates, float]:
    """A mode that needs quite other state sets has no weight until some are built near it. Gives a draw's cost too."""
    before = target.surface.spent
    found = target.evaluate(scouts)
    work, waiting = target.surface.spent - before, np.flatnonzero(found[1] == UNRESOLVED)
    if len(waiting) and target.resolving_work + target.first_work <= budgets.PRIOR_RESOLVING_WORK * target.effort:
        target.resolve(scouts[waiting[spread_out(scouts[waiting], budgets.PRIOR_POINTS, 0.9)]], budgets.PRIOR_ALLOWANCE)
        before = target.surface.spent
        target.evaluate_again(scouts, found, waiting)
        work = max(work, target.surface.spent - before)
    return found, max(work / len(scouts), target.checked_work)


class _Populations:
    """At temperature t the density is the standard normal's, times the posterior's ratio to it to the power t."""

    def __init__(self, target: Target, points: np.ndarray, generator: np.random.Generator, found: Estimates) -> None:
        """`points` [population, particle, unknown] are draws from the prior, at which the target has `found` that."""
        self.target, self.generator, self.shape = target, generator, points.shape[:2]
        self.points, (self.values, self.status) = points.reshape(-1, target.size), found
        self.rows = np.arange(len(self.points)).reshape(self.shape)
        self.temperatures = np.zeros(budgets.POPULATIONS)
        self.most_resolving = target.resolving_work + budgets.PRIOR_RESOLVING_WORK * target.effort

    def _log_ratio(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values + self.target.log_prior(points) + (points**2).sum(axis=1) / 2

    def run(self, most_work: float) -> list[tuple[np.ndarray, np.ndarray]]:
        surface = self.target.surface
        deadline = surface.spent + most_work
        # A batch costs as much for its padding, which the count of work leaves out.
        least_work = budgets.MOVES * budgets.LEAST_BATCH * self.target.checked_work
        for later_stages in reversed(range(int(np.clip(most_work / least_work, 1, budgets.MOST_STAGES)))):
            self._heat()
            for _ in range(budgets.MOVES):
                self._move(check=later_stages > 0)  # only a later stage could act on a doubt
            if (self.temperatures == 1).all() or surface.spent > deadline:
                break
        heights = self.values + self.target.log_prior(self.points)
        return [(self.points[rows], heights[rows]) for rows in self.rows if np.isfinite(heights[rows]).any()]

    def _heat(self) -> None:
        if self.temperatures.min() > 0:
            # The particles follow the tempered density already, so each has the same weight.
            self.target.follow(
                self.points,
                (self.values, self.status),
                lambda values: np.where(values > -np.inf, 0.0, -np.inf) if self.temperatures.min() > 0.1 else values,
                self.most_resolving,
                budgets.PRIOR_ALLOWANCE,
            )
        log_ratio = self._log_ratio(self.points, self.values)
        for index, rows in enumerate(self.rows):
            if not np.isfinite(log_ratio[rows]).any():
                self.temperatures[index] = 1.0
                continue
            if (left := 1 - self.temperatures[index]) == 0:
                continue
            share = next_rise(log_ratio[rows], left)
            self.temperatures[index] = 1 - left * (1 - share)
            kept = rows[resampled(normalised(share * left * log_ratio[rows]), len(rows), self.generator)]
            self.points[rows], self.values[rows], self.status[rows] = (
                self.points[kept],
                self.values[kept],
                self.status[kept],
            )

    def _move(self, check: bool) -> None:
        generator, (total, size) = self.generator, self.points.shape
        first, second = (self.points[generator.permuted(self.rows, axis=1).ravel()] for _ in range(2))
        # Resampling leaves copies, whose difference is 0, so a little of the population's spread is added.
        spread = np.repeat(self.points[self.rows].std(axis=1), self.shape[1], axis=0) + 1e-3 * _SHORTEST_MOVE
        difference = first - second + _SHORTEST_MOVE * spread * generator.standard_normal((total, size))
        proposed = self.points + _SHORTEST_MOVE ** generator.random((total, 1)) ** 2 * difference
        refreshed = generator.random(total) < _REFRESHED
        redrawn = np.where(
            np.eye(size, dtype=bool)[generator.integers(size, size=total)],
            generator.standard_normal((total, size)),
            self.points,
        )
        proposed[refreshed] = redrawn[refreshed]
        values, status = self.target.evaluate(proposed, check)
        with np.errstate(invalid="ignore"):
            gain = self._log_ratio(proposed, values) - self._log_ratio(self.points, self.values)
            gain = np.repeat(self.temperatures, self.shape[1]) * gain
            gain += np.where(refreshed, 0.0, (self.points**2 - proposed**2).sum(axis=1) / 2)
            moves = -generator.standard_exponential(total) < gain
        self.points[moves], self.values[moves], self.status[moves] = proposed[moves], values[moves], status[moves]
