"""Normal scores: coordinates in which the prior is standard normal, so that plateaus are short and steps have no units.

The map is piecewise linear through the prior's quantiles. It need only be close, since its Jacobian is exact.
"""

import math
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .model import Model
from .priors import Distribution

_REACH, _KNOTS_PER_UNIT = 7, 32  # quantiles are lost in rounding further out, and there the map goes on straight
_GRID = np.linspace(-_REACH, _REACH, 2 * _REACH * _KNOTS_PER_UNIT + 1)
LONGEST_STEP = 1.5  # of a search, in the logarithm of a rate: a longer one may cost far more to evaluate
SMALLEST_VALUE = 1e-300


class NormalScores:
    """Points have the unknowns along their last axis."""

    def __init__(self, model: Model) -> None:
        self.model, self._priors = model, list(model.priors.values())
        knots = {prior: _knots_of(prior) for prior in dict.fromkeys(self._priors)}
        self._knots = np.array([knots[prior] for prior in self._priors])
        self._slopes = np.diff(self._knots) * _KNOTS_PER_UNIT
        self._log_slopes = np.log(self._slopes)
        self._axes = np.arange(len(self._priors))
        self._least = np.array([SMALLEST_VALUE if prior.low == 0 else -np.inf for prior in self._priors])

    def _piece(self, scores: Any, xp: ModuleType) -> Any:
        return xp.clip(xp.nan_to_num(xp.floor((scores + _REACH) * _KNOTS_PER_UNIT)), 0, len(_GRID) - 2).astype(int)

    def position(self, scores: Any, xp: ModuleType = np) -> Any:
        piece = self._piece(scores, xp)
        knot, slope = (xp.asarray(table)[self._axes, piece] for table in (self._knots, self._slopes))
        return knot + (scores + _REACH - piece / _KNOTS_PER_UNIT) * slope

    def of_position(self, position: Any, xp: ModuleType = np) -> Any:
        if xp is np:
            found = [np.searchsorted(knots[1:-1], position[..., axis]) for axis, knots in enumerate(self._knots)]
            piece = np.stack(found, axis=-1)
        else:
            piece = (position[..., None] > self._knots[:, 1:-1]).sum(axis=-1)
        knot, slope = (xp.asarray(table)[self._axes, piece] for table in (self._knots, self._slopes))
        return (position - knot) / slope + piece / _KNOTS_PER_UNIT - _REACH

    def slope(self, scores: Any, xp: ModuleType = np) -> Any:
        """Of each position in its score."""
        return xp.asarray(self._slopes)[self._axes, self._piece(scores, xp)]

    def smooth_log_slope(self, scores: Any, xp: ModuleType = np) -> Any:
        """Interpolated between the middles of the pieces, for searches that take differences or derivatives."""
        place = xp.clip(xp.nan_to_num((scores + _REACH) * _KNOTS_PER_UNIT - 0.5), 0, len(_GRID) - 2)
        piece = xp.minimum(place.astype(int), len(_GRID) - 3)
        low, high = (xp.asarray(self._log_slopes)[self._axes, piece + side] for side in (0, 1))
        return low + (place - piece) * (high - low)

    def log_prior(self, scores: np.ndarray) -> np.ndarray:
        """With the Jacobian smoothed."""
        value = self.model.log_prior_at(self.position(scores)) + self.smooth_log_slope(scores).sum(axis=-1)
        return np.nan_to_num(value, nan=-np.inf, neginf=-np.inf)

    def evaluable(self, theta: Any, xp: ModuleType = np) -> Any:
        """A positive value that underflowed is not truly 0, at which a law such as normal(X, 0) would be undefined."""
        return xp.maximum(theta, self._least)

    def theta(self, scores: np.ndarray) -> np.ndarray:
        return self.evaluable(self.model.theta_at(self.position(scores)))

    def inside(self, theta: Any, xp: ModuleType = np) -> Any:
        """The nearest parameters that are not on an edge of their support, and so have a finite position."""
        low, high = np.array([(prior.low, prior.high) for prior in self._priors]).T
        with np.errstate(invalid="ignore"):
            gaps = [np.nan_to_num(np.maximum(4 * np.abs(np.spacing(edge)), SMALLEST_VALUE)) for edge in (low, high)]
        return xp.clip(theta, low + gaps[0], high - gaps[1])

    def of_theta(self, theta: Any, xp: ModuleType = np) -> Any:
        return self.of_position(self.model.position_of(self.inside(theta, xp), xp), xp)

    def of_draws(self, theta: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """A value that has rounded to an edge stands for the whole tail of the prior beyond, and is spread over it."""
        scores, side = self.of_theta(theta), np.sign(self.inside(theta) - theta)
        tail = side * ndtri(ndtr(side * scores) * (1 - generator.random(theta.shape)) * (side != 0) + (side == 0) / 2)
        return np.where((side != 0) & np.isfinite(tail), tail, scores)

    def longest_step(self, scores: np.ndarray) -> np.ndarray:
        """In scores. A parameter in its own units has no natural step but the prior's width."""
        is_linear = np.array([prior.is_linear for prior in self._priors])
        stretch = [
            math.log(p.high / p.low) / 4 if p.family == "loguniform" and p.low > 0 else 1.0 for p in self._priors
        ]
        by_logarithm = 1 / (self.slope(scores) * np.maximum(stretch, 1.0))
        return LONGEST_STEP * np.where(is_linear, np.maximum(np.abs(scores), 1.0), by_logarithm)


def _knots_of(prior: Distribution) -> np.ndarray:
    """Strictly rising, and continued straight where the quantiles are not."""
    knots = np.nan_to_num(prior.position_at_score(_GRID), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    rises = knots > np.append(-np.inf, np.maximum.accumulate(knots)[:-1] + 1e-13 * np.abs(np.nan_to_num(knots[1:])))
    scores, knots = _GRID[rises], knots[rises]
    if len(knots) < 2:
        return knots.sum() + _GRID * 1e-9 * max(abs(knots.sum()), 1.0)
    first, last = (np.diff(knots) / np.diff(scores))[[0, -1]]
    beyond = first * np.minimum(_GRID - scores[0], 0.0) + last * np.maximum(_GRID - scores[-1], 0.0)
    return np.interp(_GRID, scores, knots) + beyond
