"""The particle engine as warm-up sees it: a smooth approximation to search on, and noisy estimates to correct it."""

import zlib

import numpy as np

from ..estimator import INVALID, UNRESOLVED, Estimates, Estimator, ResolvesInTurn, Sample, Surface
from ..limits import current_limits
from ..problem.design import are_alike
from ..problem.problem import Problem
from . import costs
from .batches import KEY_RANGE, Filters, estimates_of
from .calibration import Calibration, calibrate
from .estimator import ParticleEstimator


class GaussianSurface(ResolvesInTurn):
    """The guide's own log-likelihood. It is approximate, so it only shows where to look."""

    is_complete = True

    def __init__(self, filters: Filters) -> None:
        self.filters, self.problem, self.spent = filters, filters.problem, 0.0
        self.work = costs.guide_work(filters.network, filters.guide_only)

    def evaluate(self, theta: np.ndarray, check: bool = True, floor: float = -np.inf) -> Estimates:
        self.spent += self.work * len(theta)
        values = self.filters.approximate(theta)
        return np.where(np.isfinite(values), values, -np.inf), (INVALID * ~np.isfinite(values)).astype(np.int32)

    def resolve(self, theta: np.ndarray, allowance: float = np.inf) -> tuple[float, int]:
        return float(self.evaluate(theta[None])[0][0]), 0

    def forget(self) -> None:
        pass


class ParticleSurface(ResolvesInTurn):
    """A `NoisySurface`."""

    is_complete = True

    def __init__(self, problem: Problem) -> None:
        self.problem, self.filters, self.spent = problem, Filters(problem), 0.0
        self.approximation: Surface = GaussianSurface(self.filters)
        self._salt, self._least_allowance = 0, np.zeros(self.filters.count)
        self._fitted_to: np.ndarray | None = None
        self.calibration: Calibration

    @property
    def work(self) -> float:
        return self.calibration.work

    def noise(self) -> float:
        return self.calibration.variance

    def is_doubted(self) -> bool:
        return self.calibration.unfollowed is not None

    def fit_to(self, theta: np.ndarray, generator: np.random.Generator, effort: float = 1.0) -> None:
        scores, before = self.problem.scores.of_theta(theta), self._fitted_to
        if before is not None and are_alike(scores, before):
            return
        variance, is_first = costs.SAMPLING_VARIANCE / effort, not hasattr(self, "calibration")
        self.calibration = calibrate(
            self.filters, theta, generator, variance, most_work=costs.FIRST_WORK if is_first else costs.MOST_WORK
        )
        if self.calibration.is_lost and is_first and self.work > costs.FIRST_WORK / 2:
            return self.fit_to(theta, generator, effort)
        if self.calibration.is_lost:
            raise self.filters.lost(self.calibration.hardest, self.calibration.effort)
        is_provisional = is_first and self.calibration.variance > costs.SETTLED_GROWTH * variance
        self._fitted_to, self._salt = None if is_provisional else scores, int(generator.integers(KEY_RANGE))
        self._allow(self._least_allowance)

    def _allow(self, jumps: np.ndarray) -> None:
        effort, self._least_allowance = self.calibration.effort, np.maximum(self._least_allowance, jumps)
        allowance = np.maximum(effort.allowance, jumps)
        self.calibration = self.calibration._replace(effort=effort._replace(allowance=allowance))

    def _run(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Estimates, their statuses, and [stage, row] the jumps that should be allowed for where those are too few."""
        effort = self.calibration.effort
        # A point keeps its key, so that a second look at it is no second chance.
        keys = np.array([(zlib.crc32(row.tobytes()) % KEY_RANGE, self._salt) for row in theta])
        outcome = self.filters.run(effort, theta, keys)
        # A batch takes as long as its busiest lane, however few of the lanes are used.
        busiest = costs.particle_work(
            self.filters.network, outcome.filtered.record.jumps.max(axis=1), np.diff(effort.first_step)
        )
        self.spent += max(self.work, effort.particles @ busiest / 2) * max(len(theta), costs.LANES)
        values, status = estimates_of(outcome.filtered.log_estimate, outcome.filtered.is_invalid)
        record, allowance = outcome.filtered.record, effort.allowance[:, None]
        expected = np.nan_to_num(outcome.firings.sum(axis=1), posinf=1e300)
        is_short = (record.jumps > allowance) & (record.telling_jumps > allowance) | (record.cut > costs.MOSTLY_CUT)
        needed = costs.ALLOWANCE_MARGIN * np.maximum(expected, np.maximum(record.telling_jumps, allowance)) * is_short
        return values, np.where(is_short.any(axis=0) & (status == 0), UNRESOLVED, status), needed

    def evaluate(self, theta: np.ndarray, check: bool = True, floor: float = -np.inf) -> Estimates:
        """Unresolved where the roulette on jumps has a large part in the estimate."""
        return self._run(theta)[:2]

    def resolve(self, theta: np.ndarray, allowance: float = np.inf) -> tuple[float, int]:
        effort, network = self.calibration.effort, self.filters.network
        values, status, needed = self._run(theta[None])
        while status[0] == UNRESOLVED:
            jumps = np.maximum(needed[:, 0], self._least_allowance)
            work = effort.particles @ costs.particle_work(network, jumps, 1)
            if work > min(allowance * self.work, costs.MOST_WORK) or jumps.max() > current_limits().jumps:
                raise self.filters.too_many_jumps(int(jumps.argmax()), f"about {jumps.max():.2g}")
            self._allow(jumps)
            values, status, needed = self._run(theta[None])
        return float(values[0]), 0

    def forget(self) -> None:
        pass

    def estimator(self, sample: Sample) -> Estimator:
        return ParticleEstimator(self.filters, self.calibration)
