"""Tune the roulette's ladder and an importance proposal to one model and table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..data import Data
from ..errors import ModelError
from ..likelihood.filter import is_rejected
from ..likelihood.roulette import Roulette
from ..likelihood.stopping import Geometric
from ..limits import current_limits
from ..model import Model
from ..precision import in_float64
from ..spaces.flows import log_sum
from ..spaces.ladders import PosteriorLadder, count_states, is_closed
from ..spaces.segments import Problem, check_pair
from ..spaces.survey import TUNING, Sighting, Survey
from .modes import SMALL_WORK, find_modes, needs_log_space, try_explore
from .newton import Peak
from .proposal import Proposal, around, effective_size, fit_proposal, moments, normalised
from .starts import prior_shape, require_unknowns

LOSSES = (0.04, 1e-4)  # expected visits to the states that each trimmed level drops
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
        chances = normalised(np.where(self.log_posterior > self.log_posterior.max() - 20, 0.0, -np.inf))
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
        self.peaks = find_modes(problem, self.model.log_prior_at, 2 * prior_shape(self.model)[1], announce)

    def run(self) -> Tuning:
        self.announce("warm-up: sizing state sets")
        self.sightings.append(self.survey.explore(self.model.theta_at(self.peaks[0].position)))
        if not self._needs_no_trimming():
            for peak in self.peaks:
                self._look_around(peak)
        self._build()
        size, work = len(self.model.unknowns), float(self.roulette.plan(0).work)
        count = int(np.clip(_PILOT_WORK / work, 64 * size, np.clip(512 * size, 1024, 3072)))
        checked = int(np.clip(_PILOT_WORK / work / 16, 32, count))
        # Pilots are wider than the fit, so that they find the tails which it lacks.
        width = 1 + 0.9 / (size + 1)
        pilots = [around([peak.position for peak in self.peaks], [peak.covariance for peak in self.peaks])]
        points, log_posterior, rebuilds = np.zeros((0, size)), np.zeros(0), 0
        while True:
            self.announce("warm-up: fitting a proposal")
            fresh = pilots[-1].draw(self.generator, count)
            points, log_posterior = np.vstack([points, fresh]), np.append(log_posterior, self._log_posterior(0, fresh))
            # Every point counts as a draw from the average of all pilots so far.
            log_pilot = log_sum(np.array([pilot.log_density(points) for pilot in pilots]), axis=0) - np.log(len(pilots))
            if rebuilds < 3 and self._widen_base(points, log_posterior, log_pilot, checked):
                log_posterior, rebuilds = self._log_posterior(0, points), rebuilds + 1
            if not np.isfinite(log_posterior).any():
                raise ModelError("The posterior is too narrow or too irregular to explore. Check the priors' ranges.")
            log_weights = log_posterior - log_pilot
            proposal = fit_proposal(points, log_weights, log_posterior, len(self.peaks))
            if len(pilots) >= _MOST_PILOTS or (len(pilots) > 1 and effective_size(log_weights) > 0.3 * len(points)):
                break
            pilots.append(proposal.widened(width))
        spread = log_sum(log_weights + log_posterior - proposal.log_density(points)) - 2 * log_sum(log_weights)
        # A mixture fitted to few effective points flatters itself.
        efficiency = min(float(np.exp(-spread)) / len(points), 4 * effective_size(log_weights) / len(points), 1.0)
        return Tuning(self.roulette, proposal, efficiency, points, log_weights, log_posterior)

    def _needs_no_trimming(self) -> bool:
        """Sets that are closed and tiny have nothing to gain from it."""
        sizes = [len(region.states) for regions in self.survey.regions for region in regions]
        return is_closed(self.survey.regions) and self.sightings[0].work < SMALL_WORK and sum(sizes) < 30 * len(sizes)

    def _look_around(self, peak: Peak) -> None:
        variances, axes = np.linalg.eigh(peak.covariance)
        steps = (axes * np.minimum(2 * np.sqrt(variances), 2.0)).T
        for step in np.vstack([steps, -steps]):
            self._look_at(peak.position + step)

    def _look_at(self, position: np.ndarray) -> bool:
        sighting = try_explore(self.survey, self.model.theta_at(position), self.sightings[0].work)
        if sighting is not None:
            self.sightings.append(sighting)
        return sighting is not None

    def _build(self) -> None:
        ladder = PosteriorLadder(self.survey, self.sightings, () if self._needs_no_trimming() else LOSSES)
        typical = self.model.theta_at(self.peaks[0].position)
        self.roulette = Roulette(ladder, Geometric(), typical, needs_log_space(self.sightings))
        self.announce("compiling")
        self.roulette.compile(0)

    def _log_posterior(self, level: int, positions: np.ndarray) -> np.ndarray:
        values, status = self.roulette.totals(level, self.model.theta_at(positions))
        values = values + self.model.log_prior_at(positions)
        return np.where(is_rejected(status) | np.isnan(values), -np.inf, values)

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
        noise = normalised(log_wider - log_proposal[rows]) * missed**2 / Geometric().chance
        if noise.sum() < 0.15:
            return False
        before = count_states(self.roulette.ladder.blocks(0))
        if not [row for row in rows[np.argsort(-noise)[:4]] if self._look_at(points[row])]:
            return False
        self._build()
        return count_states(self.roulette.ladder.blocks(0)) != before
