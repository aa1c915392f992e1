"""Tune the roulette's sequence of truncations and an importance proposal to one model and table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from ..cache import CACHE, Store
from ..data import Data
from ..errors import ModelError
from ..estimator import Estimates, Estimator, is_rejected
from ..limits import current_limits
from ..model import Model
from ..precision import in_float64
from ..problem.design import spread_out
from ..problem.segments import Problem, check_pair
from ..solvers.host import log_sum
from ..truncation.filter.batches import is_expensive
from ..truncation.roulette import Roulette
from ..truncation.sets.growth import TUNING
from ..truncation.sets.nested import TrimmedTruncations, count_states
from ..truncation.sets.projection import Projection, Solution, needs_log_space
from ..truncation.stopping import Geometric
from ..warm_up.proposal import Proposal, around, effective_size, fit_proposal, moments, normalised
from ..warm_up.starts import prior_shape, require_unknowns
from .modes import find_modes, try_solve

LOSSES = (0.03, 1e-4)  # expected visits to the states that each trimmed level drops
_PILOT_WORK = 1e9  # in one round
_MOST_PILOTS = 6


@dataclass(eq=False)
class Tuning:
    estimator: Estimator
    proposal: Proposal
    efficiency: float  # of the proposal as an importance sampler
    points: np.ndarray  # the pilot's positions
    log_weights: np.ndarray
    log_posterior: np.ndarray
    typical: np.ndarray  # parameters near the mode
    hopeless: float  # below this log prior density a proposal's chance is exactly 0 in float64
    built: Store = field(default_factory=Store)  # kernels and the like, kept with their compiled programs

    @property
    def problem(self) -> Problem:
        return self.estimator.problem

    def screen(self, position: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """The parameters and the log prior. A hopeless position gets minus infinity, and parameters that are cheap."""
        log_prior = self.problem.model.log_prior_at(position, xp)
        has_hope = log_prior > self.hopeless
        theta = xp.where(has_hope[..., None], self.problem.model.theta_at(position, xp), self.typical)
        return theta, xp.where(has_hope, log_prior, -xp.inf)

    def estimate_posterior(self, position: np.ndarray, auxiliary: np.ndarray) -> Estimates:
        """The log estimate at each position, plus its log prior."""
        theta, log_prior = self.screen(position)
        estimate, status = self.estimator.estimate_ahead(theta, auxiliary)(slice(None))
        return estimate + log_prior, status

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of the position."""
        mean, covariance = moments(self.points, normalised(self.log_weights))
        guard = self.proposal.factors[-1]
        return mean, 0.98 * covariance + 0.02 * guard @ guard.T

    def dispersed(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Positions spread more widely than the posterior, so that chains which have not met show it."""
        model = self.problem.model
        has_value = np.isfinite(model.position_of(model.theta_at(self.points))).all(axis=1)
        chances = normalised(np.where(has_value & (self.log_posterior > self.log_posterior.max() - 12), 0.0, -np.inf))
        return self.points[generator.choice(len(chances), count, p=chances)]


@in_float64
def tune(model: Model, data: Data, announce: Callable[[str], None] = lambda _: None) -> Tuning:
    """The result depends on no seed and is remembered, so kernels share it and a second run compiles nothing."""
    check_pair(model, data)
    key = (model.fingerprint, data.fingerprint, current_limits())

    def build() -> Tuning:
        problem = Problem(model, data)
        require_unknowns(problem)
        return _Tuner(problem, announce).run()

    return CACHE.tunings.get(key, build)


class _Tuner:
    def __init__(self, problem: Problem, announce: Callable[[str], None]) -> None:
        self.problem, self.model, self.announce = problem, problem.model, announce
        self.generator = np.random.default_rng(0)
        self.projection = Projection(problem, TUNING)
        self.solutions: list[Solution] = []
        self.announce("warm-up: sizing state sets")
        self.modes = find_modes(problem, self.model.log_prior_at, 2 * prior_shape(self.model)[1], announce)
        self.peaks = self.modes.peaks

    def run(self) -> Tuning:
        self.solutions.append(self.projection.solve(self.model.theta_at(self.peaks[0].position)))
        size, work = len(self.model.unknowns), float(self.modes.plan.work) / 2
        self._is_cheap = work < 1e6
        count = int(np.clip(_PILOT_WORK / work, 64 * size, min(512 * size, 3072) * (3 if work < 2e5 else 1)))
        pilots = [around([peak.position for peak in self.peaks], [peak.covariance for peak in self.peaks])]
        points = pilots[0].draw(self.generator, count)
        self.announce("warm-up: fitting a proposal")
        log_posterior, log_pilot = self.modes.objective(points), pilots[0].log_density(points)
        if not np.isfinite(log_posterior).any():
            raise ModelError("The posterior is too narrow or too irregular to explore. Check the priors' ranges.")
        proposal = fit_proposal(points, log_posterior - log_pilot, log_posterior, len(self.peaks))
        self._design(proposal, int(np.clip(_PILOT_WORK / 5 / self.solutions[0].work, 4, 2 * size + 2)))

        for rounds in range(2, _MOST_PILOTS + 1):
            self.announce("warm-up: fitting a proposal")
            # Pilots are wider than the fit, and partly much wider, so that they find the tails which it lacks.
            near, far = proposal.widened(1 + 0.9 / (size + 1)), proposal.widened(1.3 + 2.8 / (size + 1))
            pilots.append(near.mixed_with(far, 0.5 if work < 2e5 else 0.15))
            fresh = pilots[-1].draw(self.generator, count)
            points, log_posterior = np.vstack([points, fresh]), np.append(log_posterior, self._log_posterior(0, fresh))
            # Every point counts as a draw from the average of all pilots so far.
            log_pilot = log_sum(np.array([pilot.log_density(points) for pilot in pilots]), axis=0) - np.log(rounds)
            checked = int(np.clip(_PILOT_WORK / work / 16, 64, count))
            if widened := rounds < _MOST_PILOTS and self._widen_base(points, log_posterior, log_pilot, checked):
                log_posterior = np.maximum(log_posterior, self._log_posterior(0, points))
            log_weights = log_posterior - log_pilot
            proposal = fit_proposal(points, log_weights, log_posterior, len(self.peaks))
            if not (widened and self._is_cheap) and effective_size(log_weights) > max(0.25 * len(points), 12 * size**2):
                break
        spread = log_sum(log_weights + log_posterior - proposal.log_density(points)) - 2 * log_sum(log_weights)
        # A mixture fitted to few effective points flatters itself.
        efficiency = min(float(np.exp(-spread)) / len(points), 4 * effective_size(log_weights) / len(points), 1.0)
        return Tuning(
            self.roulette,
            proposal,
            efficiency,
            points,
            log_weights,
            log_posterior,
            self.roulette.typical,
            self.hopeless,
        )

    def _needs_no_trimming(self) -> bool:
        """Sets that are closed and tiny have nothing to gain from it."""
        sizes = [len(space.states) for spaces in self.projection.spaces for space in spaces]
        return self.modes.is_whole and sum(sizes) < 30 * len(sizes)

    def _design(self, proposal: Proposal, count: int) -> None:
        """Build the truncations for the modes and for `count` points that ring the bulk of the posterior."""
        self.announce("warm-up: sizing state sets")
        if not self._needs_no_trimming():
            drawn = proposal.draw(self.generator, 2000)
            drawn = drawn[np.argsort(-proposal.log_density(drawn))]
            bulk, tails = drawn[:1760], drawn[:1990]
            for position in [*(peak.position for peak in self.peaks[1:]), *bulk[spread_out(bulk, count + 1)[1:]]]:
                self._look_at(position)
            # The tails need not lie in the base, but level 1 must hold them, or no run would ever see them.
            for position in tails[spread_out(tails, count + 1)[1:]] if self._is_cheap else ():
                self._look_at(position, 0.01)
        self._build()

    def _look_at(self, position: np.ndarray, weight: float = 1.0) -> bool:
        solution = try_solve(self.projection, self.model.theta_at(position), self.solutions[0].work)
        if solution is not None:
            self.solutions.append(solution.discounted(weight))
        return solution is not None

    def _build(self) -> None:
        losses = () if self._needs_no_trimming() else LOSSES[:1] if self.modes.is_whole else LOSSES
        typical = self.model.theta_at(self.peaks[0].position)
        truncations = TrimmedTruncations(self.projection, self.solutions, losses)
        self.roulette = Roulette(truncations, Geometric(), typical, needs_log_space(self.solutions))
        self.hopeless = min(self.peaks[0].height, self.model.log_prior_at(self.peaks[0].position)) - 1000
        if self.modes.is_whole and truncations.is_last(len(losses)):
            self.roulette.reuse(len(losses), self.modes.plan)
        self.announce("compiling")
        self.roulette.prepare(0)

    def _log_posterior(self, level: int, positions: np.ndarray) -> np.ndarray:
        log_prior = self.model.log_prior_at(positions)
        log_prior[~(log_prior > self.hopeless)] = -np.inf
        theta = np.where(log_prior[:, None] > -np.inf, self.model.theta_at(positions), self.roulette.typical)
        skipped = is_expensive(self.roulette.plan(level), theta, self.roulette.typical)
        values, status = self.roulette.totals(level, np.where(skipped[:, None], self.roulette.typical, theta))
        return np.where(is_rejected(status) | skipped, -np.inf, values + log_prior)

    def _widen_base(self, points: np.ndarray, log_base: np.ndarray, log_proposal: np.ndarray, count: int) -> bool:
        """Where level 1 finds much that level 0 misses, the estimate is noisy: add those points' states to the base."""
        if self.roulette.truncations.is_last(0):
            return False
        rows = np.arange(len(points) - count, len(points))
        log_wider = self._log_posterior(1, points[rows])
        rows, log_wider = rows[log_wider > -np.inf], log_wider[log_wider > -np.inf]
        if not len(rows):
            return False
        missed = -np.expm1(log_base[rows] - log_wider)
        weights = normalised(log_wider - log_proposal[rows])
        noise = weights * missed**2 / Geometric().chance
        if noise.sum() < (0.15 if self._is_cheap else 0.4) and not (self._is_cheap and weights @ (missed > 0.6) > 1e-3):
            return False
        before = count_states(self.roulette.truncations.state_sets(0))
        if not [row for row in rows[np.argsort(-noise)[:4]] if self._look_at(points[row])]:
            return False
        self._build()
        return count_states(self.roulette.truncations.state_sets(0)) != before
