"""Tune the roulette's ladder and an importance proposal to one model and table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..data import Data
from ..errors import ModelError
from ..likelihood.batches import is_dear
from ..likelihood.filter import is_rejected
from ..likelihood.roulette import Roulette
from ..likelihood.stopping import Geometric
from ..limits import current_limits
from ..model import Model
from ..precision import in_float64
from ..spaces.flows import log_sum
from ..spaces.ladders import PosteriorLadder, count_states
from ..spaces.segments import Problem, check_pair
from ..spaces.survey import TUNING, Sighting, Survey
from .modes import find_modes, needs_log_space, try_explore
from .proposal import Proposal, around, effective_size, fit_proposal, moments, normalised, spread_out
from .starts import prior_shape, require_unknowns

LOSSES = (0.03, 1e-4)  # expected visits to the states that each trimmed level drops
_PILOT_WORK = 1e9  # in one round
_MOST_PILOTS = 6
_REMEMBERED = 4


@dataclass(eq=False)
class Tuning:
    roulette: Roulette
    proposal: Proposal
    efficiency: float  # of the proposal as an importance sampler
    points: np.ndarray  # the pilot's positions
    log_weights: np.ndarray
    log_posterior: np.ndarray
    built: dict[Any, Any] = field(default_factory=dict)  # kernels and the like, kept with their compiled programs

    @property
    def problem(self) -> Problem:
        return self.roulette.problem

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


_tunings: dict[Any, Tuning] = {}


@in_float64
def tune(model: Model, data: Data, announce: Callable[[str], None] = lambda _: None) -> Tuning:
    """The result depends on no seed and is remembered, so kernels share it and a second run compiles nothing."""
    check_pair(model, data)
    key = (model.fingerprint, data.fingerprint, current_limits())
    if key not in _tunings:
        problem = Problem(model, data)
        require_unknowns(problem)
        if len(_tunings) >= _REMEMBERED:
            del _tunings[next(iter(_tunings))]
        _tunings[key] = _Tuner(problem, announce).run()
    return _tunings[key]


class _Tuner:
    def __init__(self, problem: Problem, announce: Callable[[str], None]) -> None:
        self.problem, self.model, self.announce = problem, problem.model, announce
        self.generator = np.random.default_rng(0)
        self.survey = Survey(problem, TUNING)
        self.sightings: list[Sighting] = []
        self.announce("warm-up: sizing state sets")
        self.modes = find_modes(problem, self.model.log_prior_at, 2 * prior_shape(self.model)[1], announce)
        self.peaks = self.modes.peaks

    def run(self) -> Tuning:
        self.sightings.append(self.survey.explore(self.model.theta_at(self.peaks[0].position)))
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
        self._design(proposal, int(np.clip(_PILOT_WORK / 5 / self.sightings[0].work, 4, 2 * size + 2)))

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
        return Tuning(self.roulette, proposal, efficiency, points, log_weights, log_posterior)

    def _needs_no_trimming(self) -> bool:
        """Sets that are closed and tiny have nothing to gain from it."""
        sizes = [len(region.states) for regions in self.survey.regions for region in regions]
        return self.modes.is_whole and sum(sizes) < 30 * len(sizes)

    def _design(self, proposal: Proposal, count: int) -> None:
        """Build the ladder for the modes and for `count` points that ring the bulk of the posterior."""
        self.announce("warm-up: sizing state sets")
        if not self._needs_no_trimming():
            cloud = proposal.draw(self.generator, 2000)
            cloud = cloud[np.argsort(-proposal.log_density(cloud))]
            bulk, tails = cloud[:1760], cloud[:1990]
            for position in [*(peak.position for peak in self.peaks[1:]), *bulk[spread_out(bulk, count + 1)[1:]]]:
                self._look_at(position)
            # The tails need not lie in the base, but level 1 must hold them, or no run would ever see them.
            for position in tails[spread_out(tails, count + 1)[1:]] if self._is_cheap else ():
                self._look_at(position, 0.01)
        self._build()

    def _look_at(self, position: np.ndarray, say: float = 1.0) -> bool:
        sighting = try_explore(self.survey, self.model.theta_at(position), self.sightings[0].work)
        if sighting is not None:
            self.sightings.append(sighting.discounted(say))
        return sighting is not None

    def _build(self) -> None:
        losses = () if self._needs_no_trimming() else LOSSES[:1] if self.modes.is_whole else LOSSES
        typical = self.model.theta_at(self.peaks[0].position)
        ladder = PosteriorLadder(self.survey, self.sightings, losses)
        self.roulette = Roulette(ladder, Geometric(), typical, needs_log_space(self.sightings))
        self.roulette.hopeless = min(self.peaks[0].height, self.model.log_prior_at(self.peaks[0].position)) - 1000
        if self.modes.is_whole and ladder.is_last(len(losses)):
            self.roulette.reuse(len(losses), self.modes.plan)
        self.announce("compiling")
        self.roulette.compile(0)

    def _log_posterior(self, level: int, positions: np.ndarray) -> np.ndarray:
        theta, log_prior = self.roulette.screen(positions)
        skipped = is_dear(self.roulette.plan(level), theta, self.roulette.typical)
        values, status = self.roulette.totals(level, np.where(skipped[:, None], self.roulette.typical, theta))
        return np.where(is_rejected(status) | skipped, -np.inf, values + log_prior)

    def _widen_base(self, points: np.ndarray, log_base: np.ndarray, log_proposal: np.ndarray, count: int) -> bool:
        """Where level 1 finds much that level 0 misses, the estimate is noisy: add those points' states to the base."""
        if self.roulette.ladder.is_last(0):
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
        before = count_states(self.roulette.ladder.blocks(0))
        if not [row for row in rows[np.argsort(-noise)[:4]] if self._look_at(points[row])]:
            return False
        self._build()
        return count_states(self.roulette.ladder.blocks(0)) != before
