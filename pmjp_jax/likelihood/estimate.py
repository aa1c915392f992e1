"""The log-likelihood at one parameter set by particles, to a wanted standard error."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..data import Data
from ..errors import PmjpError, require_count, warn
from ..limits import current_limits, how_to_raise
from ..model import Model
from ..model.special import log_sum
from ..particles import costs
from ..particles.batches import Filters, new_keys
from ..particles.calibration import calibrate
from ..precision import in_float64
from ..problem.problem import Problem, paired
from ..progress import shows

_SEGMENT_VARIANCE = 0.6  # of each filter: the mean of a hundred such has an error that can be trusted
_LIKELIHOODS = 50  # times the limit on work, for all the filters together
_ROUND, _MOST_AT_ONCE = 2 * costs.LANES, 32 * costs.LANES  # filters


class Estimate(NamedTuple):
    log_likelihood: float
    standard_error: float


@in_float64
@shows("running particle filters")
def estimate_log_likelihood(
    model: Model, data: Data, params: Mapping[str, Any] | None = None, error: float = 0.05, seed: int = 0
) -> Estimate:
    """Estimate the log-likelihood of `data` under `model` by particles. Returns it with its standard error.

    It takes problems of any size. `params` maps each unknown to its value, `error` is the standard error that is
    wanted, and `seed` fixes the random numbers. If the limit on work is reached first, it warns.
    """
    generator = np.random.default_rng(require_count("seed", seed, 0))
    if isinstance(error, bool) or not (isinstance(error, int | float | np.number) and 0 < error < np.inf):
        raise PmjpError(f"error must be a positive number, such as 0.05, not {error!r}.")
    model, theta = paired(model, data).bind(params, data.series_labels)
    problem = Problem(model, data)
    if not problem.segments:
        return Estimate(0.0, 0.0)
    filters = Filters(problem)
    # Segments are independent, so each is averaged by itself.
    closes = filters.stages.closes[: filters.count]
    variance = min(_SEGMENT_VARIANCE * problem.segments**0.5, 16 * costs.LANES * error**2)
    fitted = calibrate(filters, theta[None], generator, max(variance, _SEGMENT_VARIANCE / 4))
    if fitted.is_lost:
        raise filters.lost(fitted.hardest, fitted.effort)
    if fitted.unfollowed is not None:
        warn(
            f"{filters.locate(fitted.unfollowed)}: some paths on the way to this row made too many jumps to follow. If "
            "they could explain the data, the estimate is too low."
        )
    found, count = np.zeros((problem.segments, 0)), costs.LANES
    while True:
        filtered = filters.run(fitted.effort, np.tile(theta, (count, 1)), new_keys(generator, count)).filtered
        if filtered.is_invalid.any():
            raise filters.undefined(theta)
        found = np.hstack([found, filtered.record.log_estimate[closes]])
        means = log_sum(found, axis=1) - np.log(found.shape[1])
        if not np.isfinite(means).all():
            raise filters.lost(fitted.hardest, fitted.effort)
        reached = float(np.sqrt(np.exp(found - means[:, None]).var(axis=1, ddof=1).sum() / found.shape[1]))
        affordable = _LIKELIHOODS * current_limits().work / fitted.work - found.shape[1]
        if reached <= error or affordable < 1:
            break
        wanted = min(found.shape[1] * min((reached / error) ** 2 - 1, 2.0), affordable, _MOST_AT_ONCE)
        count = _ROUND * int(np.ceil(wanted / _ROUND))
    if reached > error:
        warn(
            f"The standard error is {reached:.2g}, not {error:.2g}: more would be past the limit on work. The hardest "
            f"row is {filters.locate(fitted.hardest)}. {how_to_raise('work')}"
        )
    return Estimate(float(means.sum()), reached)
