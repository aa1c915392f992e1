"""What warm-up hands to the samplers: an estimator and a proposal that are fitted to one model and table."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from ..cache import Store
from ..estimator import EngineSurface, Estimates, Estimator, NoisySurface, Sample
from ..limits import Limits, current_limits
from ..problem.problem import Problem
from . import budgets
from .exploration import explore
from .noisy import explore_noisy
from .proposal import Proposal
from .rounds import Exploration
from .starts import require_unknowns
from .weights import flattened, moments, normalised

Announce = Callable[[str], None]
_DISPERSED_NATS = 12.0  # below the best density: starts are spread evenly over the pilot's points above that
_HOPELESS_NATS = 1000.0  # a proposal this far down has a chance of exactly 0 in float64
_PROBING_WORK, _PROBES, _THIN_SPOTS = 1e10, (256, 8192), 3
_MOST_EFFORT = 30.0  # from raising the limit on work; an infinite limit must not mean an endless warm-up


@dataclass(frozen=True, eq=False)
class Tuning:
    """It depends on no seed of the user's. `attempt` counts the audits that earlier tunings have failed."""

    new_surface: Callable[[], EngineSurface]
    attempt: int
    exploration: Exploration
    estimator: Estimator
    proposal: Proposal
    efficiency: float  # of the proposal as an importance sampler
    built: Store = field(default_factory=Store)  # kernels and the like, kept with their compiled programs

    @property
    def problem(self) -> Problem:
        return self.estimator.problem

    @cached_property
    def best(self) -> np.ndarray:
        """The position of the highest density that was seen."""
        return self.problem.scores.position(self.exploration.sample.scores[self.exploration.heights.argmax()])

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of the position."""
        sample = self.exploration.sample
        kept = sample.weights > 0
        weights = normalised(flattened(np.log(sample.weights[kept]), 5 * (len(self.best) + 1)))
        mean, covariance = moments(self.problem.scores.position(sample.scores[kept]), weights)
        return mean, covariance + 1e-9 * np.diag(covariance.diagonal() + 1e-20)

    def screen(self, position: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """The parameters and the log prior. A hopeless position gets minus infinity, and parameters that are cheap."""
        model, log_likelihood = self.problem.model, self.exploration.sample.log_likelihood
        hopeless = (
            model.log_prior_at(self.best) + min(log_likelihood[self.exploration.heights.argmax()], 0.0) - _HOPELESS_NATS
        )
        log_prior = model.log_prior_at(position, xp)
        has_hope = (log_prior > hopeless) & xp.isfinite(model.theta_at(position, xp)).all(axis=-1)
        theta = model.theta_at(xp.where(has_hope[..., None], position, self.best), xp)
        return self.problem.scores.evaluable(theta, xp), xp.where(has_hope, log_prior, -xp.inf)

    def estimate_posterior(self, position: np.ndarray, auxiliary: np.ndarray) -> Estimates:
        """The log estimate at each position, plus its log prior."""
        theta, log_prior = self.screen(position)
        estimate, status = self.estimator.estimate_ahead(theta, auxiliary)(slice(None))
        return estimate + log_prior, status

    def dispersed(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Parameters spread more widely than the posterior."""
        heights, scores = self.exploration.heights, self.problem.scores
        rows = generator.choice(np.flatnonzero(heights > heights.max() - max(_DISPERSED_NATS, len(self.best))), count)
        return scores.inside(scores.theta(self.exploration.sample.scores[rows]))

    def starts(self, seed: int, chains: int) -> np.ndarray:
        """Each chain starts where another search ended, so that R-hat can show what one of them missed."""
        ends, scores, starts = self.exploration.ends, self.problem.scores, []
        for chain in range(chains):
            generator = np.random.default_rng([seed, chain])
            if (search := chain % budgets.POPULATIONS) < len(ends):
                starts.append(scores.inside(scores.theta(generator.choice(ends[search]))))
            else:
                starts.append(self.dispersed(generator, 1)[0])
        return np.array(starts)

    def reference(self, announce: Announce = lambda _: None) -> Exploration:
        """A second exploration for the audit, with its own random numbers, surface and proposal."""

        def build() -> Exploration:
            given = {"hints": (self.exploration.sample,), "survey": self.exploration.survey}
            seed, effort = 2 * self.attempt + 1, _effort(self.attempt)
            return _explore(self.new_surface(), seed, effort, share=budgets.AUDIT_SHARE, **given)

        announce("auditing")
        return self.built.get(Exploration, build)

    def widened(self, announce: Announce = lambda _: None) -> "Tuning":
        """The next attempt, which spends more and starts from all that this one and its audit found."""

        def build() -> Tuning:
            hints = self.reference().sample, self.exploration.sample, *self._thin_spots()
            return warm_up(self.new_surface, announce, self.attempt + 1, hints)

        return self.built.get(Tuning, build)

    def _thin_spots(self) -> list[Sample]:
        """The heaviest of a run's worth of proposals, one to a sample. A chain sticks at such, often a further peak."""
        if self.exploration.is_noisy or self.exploration.is_annealed:
            return []
        count, scores = int(np.clip(_PROBING_WORK / self.estimator.work, *_PROBES)), self.problem.scores
        position = self.proposal.draw(np.random.default_rng(self.attempt), count)
        auxiliary = np.broadcast_to(self.estimator.first_auxiliary(), (count, *self.estimator.shape))
        log_density = self.estimate_posterior(position, auxiliary)[0]
        rows = np.argsort(self.proposal.log_density(position) - log_density)[:_THIN_SPOTS, None]
        log_likelihood = log_density[rows] - self.problem.model.log_prior_at(position[rows])
        return [Sample(scores.of_position(position[row]), x, np.ones(1)) for row, x in zip(rows, log_likelihood)]


def _explore(surface: EngineSurface, *arguments: Any, **options: Any) -> Exploration:
    explorer: Callable[..., Exploration] = explore_noisy if isinstance(surface, NoisySurface) else explore
    return explorer(surface, *arguments, **options)


def _effort(attempt: int) -> float:
    return (
        budgets.RESTART_EFFORT**attempt
        * float(np.clip(current_limits().work / Limits().work, 1.0, _MOST_EFFORT)) ** 0.5
    )


def warm_up(
    new_surface: Callable[[], EngineSurface],
    announce: Announce = lambda _: None,
    attempt: int = 0,
    hints: tuple[Sample, ...] = (),
) -> Tuning:
    """A function of the problem, the limits and the attempt alone."""
    surface = new_surface()
    require_unknowns(surface.problem)
    exploration = _explore(surface, 2 * attempt, _effort(attempt), announce, hints)
    announce("warm-up: fitting the estimator")
    estimator, proposal = surface.estimator(exploration.sample), Proposal(exploration.mixture, exploration.coordinates)
    return Tuning(new_surface, attempt, exploration, estimator, proposal, exploration.efficiency)
