"""The marginal likelihood, by importance sampling with the unbiased estimator."""

from typing import Any, NamedTuple

import numpy as np

from ..data import Data
from ..errors import require_count, warn
from ..estimator import TOO_COSTLY
from ..likelihood.exact import log_likelihood
from ..likelihood.tuning import Tuning, tune
from ..model import Model
from ..precision import in_float64
from ..results import check_same_data, posterior_draws
from ..solvers.host import log_sum
from ..warm_up.proposal import effective_size

_TARGET_ERROR = 0.015
_MOST_ROUNDS = 10


class Evidence(NamedTuple):
    log_evidence: float
    standard_error: float


@in_float64
def evidence(model: Model, data: Data, idata: Any = None, seed: int = 0) -> Evidence:
    """The log marginal likelihood. The draws in `idata` show whether the proposal covers the posterior."""
    generator = np.random.default_rng(require_count("seed", seed, 0))
    draws = None if idata is None else posterior_draws(model, idata)
    if idata is not None:
        check_same_data(data, idata)
    if not model.unknowns:
        return Evidence(log_likelihood(model, data), 0.0)
    tuning = tune(model, data)
    count = 512 if tuning.estimator.work > 2e7 else 4096
    log_weights, costly = np.zeros(0), 0
    for _ in range(_MOST_ROUNDS):
        fresh, status = _log_weights(tuning, tuning.proposal.draw(generator, count), generator)
        log_weights, costly = np.append(log_weights, fresh), costly + int((status & TOO_COSTLY != 0).sum())
        error = float(np.sqrt(max(1 / effective_size(log_weights) - 1 / len(log_weights), 0.0)))
        if error < _TARGET_ERROR:
            break
    value = float(log_sum(log_weights) - np.log(len(log_weights)))

    heaviest = log_weights.max()
    if draws is not None:
        # A box that the proposal never visits shows up only here, as posterior draws of enormous weight.
        rows = generator.choice(draws.reshape(-1, draws.shape[-1]), count // 8)
        heaviest = max(heaviest, np.quantile(_log_weights(tuning, model.position_of(rows), generator)[0], 0.98))
    if not (error < 0.1 and heaviest - value < np.log(0.03 * len(log_weights))):
        warn(
            "A few importance weights dominate, so neither the evidence nor its standard error can be trusted. The "
            "posterior may have several modes or a long ridge; tighter priors or fewer unknowns would help."
        )
    if costly:
        warn(f"{costly} of {len(log_weights)} points were too costly to evaluate and count as 0 in the evidence.")
    return Evidence(value, error)


def _log_weights(tuning: Tuning, points: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    auxiliary = tuning.estimator.auxiliary(generator.standard_exponential((len(points), *tuning.estimator.shape)))
    log_density, status = tuning.estimate_posterior(points, auxiliary)
    return log_density - tuning.proposal.log_density(points), status
