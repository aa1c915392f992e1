"""Explore a posterior whose likelihood can only be estimated: search on an approximation, then weigh by estimates.

The approximation only proposes. Wherever it can be afforded, the estimates are tempered from the prior as well.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import LimitError, ModelError
from ..estimator import NoisySurface, Sample
from . import budgets
from .coordinates import Coordinates
from .exploration import explore, first_pilot
from .mixture import Mixture, mixed
from .modes import NOTHING, Survey
from .proposal import efficiency_of, fit_mixture
from .rounds import Exploration, Rounds
from .starts import starting_points
from .target import Target
from .tempering import temper_within
from .weights import effective_size, flattened, normalised, resampled


def explore_noisy(
    surface: Any,
    seed: int,
    effort: float = 1.0,
    announce: Callable[[str], None] = lambda _: None,
    hints: tuple[Sample, ...] = (),
    share: float = 1.0,
    survey: Survey = NOTHING,
) -> Exploration:
    """As `explore`, for a `NoisySurface`."""
    try:
        rough = explore(surface.approximation, seed, effort, announce, hints, share, survey)
    except ModelError:  # it breaks down everywhere, as with very stiff rates
        rough = None
    own = rough.coordinates if rough else Coordinates.before_data(surface.problem.scores)
    target, generator = Target(surface, effort, own), np.random.default_rng([seed, 1])
    clouds = [own.of_scores(hint.scores[resampled(hint.weights, 1000, generator)]) for hint in hints]
    rounds = _NoisyRounds(target, generator, share, rough)
    announce("warm-up: counting particles")
    if clouds or rough:
        rounds.fit_noise(clouds[0] if clouds else rounds.rough_cloud())
    else:
        clouds = [own.of_scores(starting_points(surface.problem))]
        rounds.fit_noise(clouds[0][:1])

    announce("warm-up: fitting a proposal")
    parts = [rough.mixture] if rough else []
    if clouds:
        parts.append(first_pilot([], None, [np.unique(cloud, axis=0) for cloud in clouds]))
    rounds.draw(mixed(parts, [1.0] * len(parts)))
    # Further noise of variance v alone multiplies the efficiency by exp(-v), which is no fault of the approximation.
    usual, most = budgets.EXCUSED_NOISE
    least = budgets.TRUSTED_EFFICIENCY * np.exp(usual - np.clip(surface.noise(), usual, most))
    is_trusted = rough is not None and rounds.efficiency_of(rough.mixture) > least
    ends = rough.ends if rough and is_trusted else []
    most_work = budgets.NOISY_TEMPERING_WORK[not is_trusted and not hints] * effort
    if most_work > budgets.LEAST_STAGES * budgets.MOVES * budgets.LEAST_BATCH * surface.work:
        populations = temper_within(target, budgets.NOISY_POPULATION, most_work, generator)
        floor = max((heights.max() for _, heights in populations), default=0.0) - budgets.NEGLIGIBLE_NATS / 2
        if found := [points[heights > floor] for points, heights in populations if heights.max() > floor]:
            rounds.draw(first_pilot([], None, [np.unique(np.vstack(found), axis=0)]))
            ends = ends or list(map(own.as_scores, found))
    return rounds.finish(ends, is_trusted)._replace(survey=rough.survey if rough else NOTHING)


class _NoisyRounds(Rounds):
    def __init__(self, target: Target, generator: np.random.Generator, share: float, rough: Exploration | None) -> None:
        assert isinstance(target.surface, NoisySurface)
        self.rough, self.noisy = rough, target.surface
        self._begin(target, generator, share, rough.survey.peaks[:1] if rough else [])
        self.is_cheap, self.checks_all, self.negligible = False, True, budgets.COSTLY_NEGLIGIBLE_MASS

    def rough_cloud(self) -> np.ndarray:
        assert self.rough is not None
        rows = resampled(self.rough.sample.weights, budgets.FITTED_POINTS, self.generator)
        return self.target.coordinates.of_scores(self.rough.sample.scores[rows])

    def fit_noise(self, cloud: np.ndarray) -> None:
        surface = self.target.surface
        self.noisy.fit_to(
            self.target.coordinates.theta(cloud[: budgets.FITTED_POINTS]), self.generator, self.target.effort
        )
        batch, most = budgets.NOISY_POINTS
        most = min(most, 2 * batch * self.target.size)
        self.count = batch * int(np.clip(budgets.NOISY_ROUND_WORK / surface.work, batch, most) / batch)
        self.most_resolving = self.target.effort * max(budgets.RESOLVING_WORK, 2 * self.count * surface.work)

    def draw(self, mixture: Mixture) -> None:
        self._draw(self._pilot(mixture))
        self._check()

    def efficiency_of(self, mixture: Mixture) -> float:
        if not np.isfinite(self.values).any():
            return 0.0
        heights, log_weights = self.values + self.log_prior, self._log_weights(self.values)
        found = efficiency_of(mixture, self.points, log_weights, heights, len(heights))
        return min(found, 4 * effective_size(log_weights) / self.count)

    def _best_mixture(self) -> Mixture:
        """The approximation's own has seen far more points, so it stays unless the estimates speak against it."""
        own = fit_mixture(self.points, self._log_weights(self.values), self.values + self.log_prior, self.peaks)
        if self.rough is None:
            return own
        trials = [self.rough.mixture, mixed([self.rough.mixture, own], [1.0, 1.0]), own]
        credit = (1.0, (1 + budgets.OWN_FIT) / 2, budgets.OWN_FIT)
        if effective_size(self._log_weights(self.values)) < budgets.LEAST_EFFECTIVE:
            return mixed([self.rough.mixture, own], [1.0, 3.0])
        return trials[int(np.argmax([share * self.efficiency_of(trial) for trial, share in zip(trials, credit)]))]

    def finish(self, ends: Sequence[np.ndarray], is_trusted: bool) -> Exploration:
        if not np.isfinite(self.values).any():
            raise LimitError(
                "The particle filter lost all its particles at every parameter set that was tried. That does not prove "
                "the data impossible. `estimate_log_likelihood` at likely parameters will name the hardest row."
            )
        least = budgets.NOISY_ENOUGH[not is_trusted]
        enough = self.share**2 * max(least, self._enough_for_a_covariance)
        for _ in range(budgets.NOISY_ROUNDS):
            self.mixture, log_weights = self._best_mixture(), self._log_weights(self.values)
            weights = normalised(flattened(log_weights, budgets.FITTED_POINTS / 4))
            self.fit_noise(self.points[resampled(weights, budgets.FITTED_POINTS, self.generator)])
            if effective_size(log_weights) > enough:
                break
            self.draw(self.mixture)
        weights, heights = normalised(self._log_weights(self.values)), self.values + self.log_prior
        own = self.target.coordinates
        sample, efficiency = (
            Sample(own.as_scores(self.points), self.values, weights),
            min(self.efficiency_of(self.mixture), 1.0),
        )
        efficiency *= 1.0 if is_trusted else budgets.UNTRUSTED_FIT
        return Exploration(
            sample,
            self.mixture,
            own,
            efficiency,
            heights,
            self._unaffordable(weights),
            self.noisy.is_doubted(),
            ends,
            True,
        )
