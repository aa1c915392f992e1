"""The marginal likelihood, by importance sampling with the unbiased estimator."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..data import Data
from ..errors import LimitError, require_count, warn
from ..likelihood.choice import PARTICLES, TRUNCATION
from ..likelihood.engine import pooled_alone, tune, tune_cheaper
from ..likelihood.estimate import estimate_log_likelihood
from ..likelihood.exact import log_likelihood
from ..model import Model
from ..model.special import log_sum
from ..precision import in_float64
from ..problem.problem import paired
from ..progress import show, shows
from ..results import checked_draws, group_of
from ..warm_up.audit import Audit, audit, audited
from ..warm_up.budgets import RESTARTS
from ..warm_up.tuning import Tuning
from ..warm_up.weights import effective_size, normalised, resampled

_TARGET_ERROR, _USELESS_ERROR = 0.015, 0.1  # in the log evidence: a Bayes factor within 2%, and one not to be trusted
_NOISY_ERROR = 0.03  # the target with costly particles
_MOST_ROUNDS = 10
_POINTS, _FEW_POINTS, _EXPENSIVE_WORK = 2048, 512, 2e7  # in a round
_HEAVIEST_SHARE = 0.03  # of the total weight, for one point


class Evidence(NamedTuple):
    log_evidence: float
    standard_error: float


@in_float64
@shows("estimating the evidence")
def evidence(model: Model, data: Data, idata: Any = None, seed: int = 0) -> Evidence:
    """The log probability of `data` under `model`, averaged over the priors. Returns it with its standard error.

    The difference between two models is their log Bayes factor. It is audited like a run, and the draws in the result
    `idata`, if given, are a further check. `seed` fixes the random numbers.
    """
    model = paired(model, data)
    generator = np.random.default_rng(require_count("seed", seed, 0))
    draws = None if idata is None else checked_draws(model, data, idata)[1][..., : len(model.unknowns)]
    if not model.unknowns and model.series_unknowns:
        return Evidence(*pooled_alone(model, data).mean_estimate(np.zeros(0), generator))
    if not model.unknowns:
        try:
            return Evidence(log_likelihood(model, data), 0.0)
        except LimitError:
            return Evidence(*estimate_log_likelihood(model, data, error=_NOISY_ERROR, seed=seed))
    attrs = {} if idata is None else group_of(idata, "posterior").attrs
    if attrs.get("engine") not in (PARTICLES, TRUNCATION):
        tuning = tune_cheaper(model, data, show)[0]
    else:
        tuning = tune(model, data, show, attrs["engine"])
    for _ in range(min(int(attrs.get("restarts", 0)), RESTARTS)):
        tuning = tuning.widened()
    log_weights, verdict, tuning = audited(tuning, lambda tuning: _weigh(tuning, generator), True, show)
    value, error, heaviest = (
        float(log_sum(log_weights) - np.log(len(log_weights))),
        _error(log_weights),
        log_weights.max(),
    )
    if draws is not None:
        # A region that the proposal never visits shows up here too, as posterior draws of enormous weight.
        scores, rows = tuning.problem.scores, generator.choice(draws.reshape(-1, draws.shape[-1]), _count(tuning) // 8)
        at_draws = _log_weights(tuning, scores.position(scores.of_draws(rows, generator)), generator)
        heaviest = max(heaviest, np.quantile(at_draws, 0.98, method="lower"))
    if not (error < _USELESS_ERROR and heaviest - value < np.log(_HEAVIEST_SHARE * len(log_weights))):
        warn(
            "A few importance weights dominate, so neither the evidence nor its standard error can be trusted. The "
            "posterior may have several modes or a long ridge; tighter priors or fewer unknowns would help."
        )
    for message in verdict.warnings if verdict else ():
        warn(f"The evidence may be too low. {message}")
    return Evidence(value, error)


def _count(tuning: Tuning) -> int:
    return _FEW_POINTS if tuning.estimator.work > _EXPENSIVE_WORK else _POINTS


def _error(log_weights: np.ndarray) -> float:
    return float(np.sqrt(max(1 / effective_size(log_weights) - 1 / len(log_weights), 0.0)))


def _weigh(tuning: Tuning, generator: np.random.Generator) -> tuple[np.ndarray, Audit]:
    """Log importance weights, and the audit of the posterior that they imply."""
    points, log_weights = np.zeros((0, len(tuning.best))), np.zeros(0)
    target = _NOISY_ERROR if tuning.exploration.is_noisy and _count(tuning) == _FEW_POINTS else _TARGET_ERROR
    for done in range(_MOST_ROUNDS):
        # The error falls as the root of the rounds.
        needed = math.ceil(np.fmin(done * (_error(log_weights) / target) ** 2, _MOST_ROUNDS)) if done else None
        show("estimating the evidence", done, needed)
        fresh = tuning.proposal.draw(generator, _count(tuning))
        points, log_weights = np.vstack([points, fresh]), np.append(log_weights, _log_weights(tuning, fresh, generator))
        if _error(log_weights) < target:
            break
    # Half the effective size leaves the resampled points all but independent.
    rows = resampled(normalised(log_weights), math.ceil(effective_size(log_weights) / 2), generator)
    verdict = audit(tuning, tuning.estimator, tuning.problem.model.theta_at(points[rows])[None], show)
    # So few effective points could be missing anything, though the audit puts that down to chance.
    return log_weights, verdict if _error(log_weights) < _USELESS_ERROR else verdict._replace(missed_mass=1.0)


def _log_weights(tuning: Tuning, points: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    auxiliary = tuning.estimator.auxiliary(generator.standard_exponential((len(points), *tuning.estimator.shape)))
    return tuning.estimate_posterior(points, auxiliary)[0] - tuning.proposal.log_density(points)
