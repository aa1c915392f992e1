"""Which filter each posterior draw's path comes from.

The path of a fresh filter is not an exact draw. That of the filter whose estimate the chain accepted is (Andrieu,
Doucet and Holenstein, 2010). Where that filter cannot be run again, an independence sampler over fresh ones comes
close, and says how close.
"""

from typing import NamedTuple

import numpy as np

from ..model.special import log_sum
from .batches import Filters, new_keys
from .calibration import calibrate
from .stages import Effort

WANTED_ERROR = 0.003  # the chance that a path is not an exact draw
_SAME_ESTIMATE = 1e-6  # nats
_FEWEST_TRIES, _MOST_TRIES, _TRYING_WORK = 4, 200, 1e11


class Accepted(NamedTuple):
    """What a run recorded of its filters."""

    effort: Effort
    keys: np.ndarray  # [draw, word]
    log_estimates: np.ndarray


class Chosen(NamedTuple):
    effort: Effort
    keys: np.ndarray
    error: float  # an estimate of the chance that a path is not an exact draw


def choose_filters(
    filters: Filters, thetas: np.ndarray, accepted: Accepted | None, generator: np.random.Generator
) -> Chosen:
    keys, is_exact = np.zeros((len(thetas), 2), np.int32), np.zeros(len(thetas), bool)
    if accepted and len(accepted.effort.particles) == filters.count and len(accepted.effort.steps) <= filters.step_room:
        effort, keys = accepted.effort, accepted.keys.copy()
        with np.errstate(invalid="ignore"):
            is_exact = np.abs(filters.estimate(effort, thetas, keys)[0] - accepted.log_estimates) < _SAME_ESTIMATE
        if is_exact.all():
            return Chosen(effort, keys, 0.0)
    fitted = calibrate(filters, generator.permutation(thetas), generator)
    effort, rows = effort if is_exact.any() else fitted.effort, np.flatnonzero(~is_exact)
    most = int(np.clip(_TRYING_WORK / (fitted.work * len(rows)), _FEWEST_TRIES, _MOST_TRIES))
    held, tried, error = np.full(len(rows), -np.inf), list[np.ndarray](), 1.0
    while len(tried) < _FEWEST_TRIES or (len(tried) < most and error > WANTED_ERROR) or held.min() == -np.inf:
        if len(tried) >= 4 * most:
            raise filters.lost(fitted.hardest, effort)
        fresh = new_keys(generator, len(rows))
        tried.append(filters.estimate(effort, thetas[rows], fresh)[0])
        is_taken = tried[-1] + generator.standard_exponential(len(rows)) > held
        keys[rows[is_taken]], held[is_taken] = fresh[is_taken], tried[-1][is_taken]
        error = _never_coupled(np.array(tried))
    return Chosen(effort, keys, error * len(rows) / len(thetas))


def _never_coupled(log_estimates: np.ndarray) -> float:
    """From [try, draw]: the chance that an exact chain beside ours would have rejected every try, and not met it."""
    tries, totals = len(log_estimates), log_sum(log_estimates, axis=0)
    if tries < 2 or totals.min() == -np.inf:
        return 1.0
    # Each estimate against the mean of the others, whose own noise makes the bound a little too high.
    shares = np.minimum(np.exp(log_estimates - totals), 1 - 1e-6)
    weights = np.sort((shares / (1 - shares) * (tries - 1)).ravel())
    weights = weights[weights > 0]
    smaller = np.cumsum(weights) / weights
    rejections = 1 - (smaller + np.arange(len(weights))[::-1]) / shares.size
    return float(np.sort(shares[shares > 0]) @ rejections ** (tries - 1) / shares.sum())
