"""The marginal likelihood, by importance sampling with the unbiased estimator, or else by bridge sampling."""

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
from ..warm_up.budgets import KEPT_MOVES, RESTARTS
from ..warm_up.tuning import Tuning
from ..warm_up.weights import effective_size, normalised, resampled
from .bridge_sampling import bridged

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
    if tuning.exploration.is_annealed:
        return _by_bridge(tuning, draws, generator)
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


def _by_bridge(tuning: Tuning, draws: np.ndarray | None, generator: np.random.Generator) -> Evidence:
    """The posterior's draws are the result's, or else the audit's. The proposal was fitted to neither."""
    scores, reference = tuning.problem.scores, tuning.reference(show).sample

    def log_weights(position: np.ndarray) -> np.ndarray:
        theta, log_prior = tuning.screen(position)
        return tuning.estimator.log_attained(theta) + log_prior - tuning.proposal.log_density(position)

    if draws is None:
        by_chain = reference.scores.reshape(KEPT_MOVES, -1, len(tuning.best)).swapaxes(0, 1)
    else:
        by_chain = scores.of_draws(draws[:, :: -(-draws[..., 0].size // _POINTS)], generator)
    at_posterior = log_weights(scores.position(np.concatenate(by_chain))).reshape(by_chain.shape[:2])
    value, error = bridged(at_posterior, log_weights(tuning.proposal.draw(generator, 2 * _POINTS)))
    if not error < _USELESS_ERROR:
        remedy = "Give `evidence` the result of `sample`." if draws is None else "Sample with more draws."
        warn(f"With so many unknowns the log evidence is known only to about {error:.2g}, or worse. {remedy}")
    own = scores.theta(tuning.exploration.sample.scores)[None] if draws is None else draws
    for message in audit(tuning, tuning.estimator, own, show).warnings:
        warn(f"The evidence may be too low. {message}")
    return Evidence(value, error)


def _count(tuning: Tuning) -> int:
    return _FEW_POINTS if tuning.estimator.work > _EXPENSIVE_WORK else _POINTS


def _error(log_weights: np.ndarray) -> float:
    return float(np.sqrt(max(1 / effective_size(log_weights) - 1 / len(log_weights), 0.0)))


def _weigh(tuning: Tuning, generator: np.random.Generator) -> tuple[np.ndarray, Audit | None]:
    """Log importance weights, and the audit of the posterior that they imply. Neither, if no proposal fits."""
    if tuning.exploration.is_annealed:
        return np.zeros(0), None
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
