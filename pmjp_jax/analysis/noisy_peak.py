"""The peak of a log-likelihood that can only be estimated: a response surface (Box and Wilson, 1951).

Estimates around the peak are regressed on a quadratic and on the smooth approximation, which carries the skew.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..particles.surface import ParticleSurface
from ..pooling.surface import PooledSurface
from ..warm_up.newton import climb

_POINTS, _WORK = (256, 2048), 4e9  # in a round
_MOST_ROUNDS, _SETTLED_ROUNDS = 10, 2
_SETTLED_GAIN = 0.25  # nats, by which a round may move the peak and still count
_DEPTH = 5.0  # nats, and one more for each unknown: points further down say little about the peak
_REACH = 3.0  # standard errors from a round's centre, within which its regression is believed


class NoisyPeak(NamedTuple):
    position: np.ndarray
    curvature: np.ndarray  # in the units of `factor`
    factor: np.ndarray
    monte_carlo_errors: np.ndarray  # of the position
    is_settled: bool


def find_noisy_peak(
    surface: ParticleSurface | PooledSurface, log_prior: Callable[..., Any], centre: np.ndarray, factor: np.ndarray
) -> NoisyPeak:
    """From a position near it, and a Cholesky factor of about its covariance."""
    model, scores, size = surface.problem.model, surface.problem.scores, len(centre)
    generator, settled = np.random.default_rng(0), 0
    positions, heights = np.zeros((0, size)), np.zeros(0)

    def theta_at(position: np.ndarray) -> np.ndarray:
        return scores.inside(model.theta_at(position))

    def rough(offsets: np.ndarray) -> np.ndarray:
        position = centre + offsets @ factor.T
        return surface.approximation.evaluate(theta_at(position))[0] + log_prior(position)

    for _ in range(_MOST_ROUNDS):
        offsets = generator.standard_normal((_POINTS[1], size))
        surface.fit_to(theta_at(centre + offsets[: _POINTS[0]] @ factor.T / 2), generator)
        fresh = centre + offsets[: int(np.clip(_WORK / surface.work, *_POINTS))] @ factor.T
        found = surface.evaluate(theta_at(fresh))[0] + log_prior(fresh)
        positions, heights = np.vstack([positions, fresh]), np.append(heights, found)
        offsets = np.linalg.solve(factor, (positions - centre).T).T
        offset, gain, curvature, slope_covariance = _regressed(offsets, heights, rough)
        inverse = np.linalg.inv(_at_least(curvature, 1 / _REACH**2))
        errors = np.sqrt(np.diag(factor @ inverse @ slope_covariance @ inverse @ factor.T))
        settled = settled + 1 if gain < _SETTLED_GAIN else 0
        best = NoisyPeak(centre + factor @ offset, curvature, factor, errors, settled > 0)
        if settled >= _SETTLED_ROUNDS:
            break
        centre, factor = best.position, factor @ np.linalg.cholesky(np.linalg.inv(_at_least(curvature, 0.7)))
    return best


def _at_least(curvature: np.ndarray, least: float) -> np.ndarray:
    bends, axes = np.linalg.eigh(curvature)
    return axes * np.maximum(bends, least) @ axes.T


def _regressed(
    offsets: np.ndarray, heights: np.ndarray, rough: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """The peak, its gain over the centre, its curvature, and the Monte Carlo covariance of the slope."""
    size = offsets.shape[1]
    pairs = np.array(list(itertools.combinations_with_replacement(range(size), 2))).T
    is_near = (offsets**2).sum(axis=1) < size + _REACH**2
    floor = min(
        np.quantile(heights[is_near], 0.9, method="higher") - _DEPTH - size,
        np.quantile(heights[is_near], 0.7, method="lower"),
    )
    offsets, heights = (x[is_near & (heights > floor)] for x in (offsets, heights))
    uses_rough = np.isfinite(rough(np.vstack([offsets, np.zeros(size)]))).all()

    def features(points: np.ndarray) -> np.ndarray:
        columns = [np.ones(len(points)), points, points[:, pairs[0]] * points[:, pairs[1]]]
        return np.column_stack([*columns, rough(points)] if uses_rough else columns)

    design = features(offsets)
    coefficients = np.linalg.lstsq(design, heights)[0]

    def fitted(points: np.ndarray) -> np.ndarray:
        values = features(points) @ coefficients
        return np.where(np.isfinite(values), values, -np.inf)

    def believed(points: np.ndarray) -> np.ndarray:
        return np.where((points**2).sum(axis=1) < _REACH**2, fitted(points), -np.inf)

    top = climb(believed, np.zeros((1, size)), np.full(size, _REACH), lambda points: np.full(points.shape, 2.0))[0]
    steps = 0.1 * np.eye(size)
    corners = np.array(
        [a * one + b * other for a, b in ((1, 1), (1, -1), (-1, 1), (-1, -1)) for one in steps for other in steps]
    )
    curvature = -np.nan_to_num([1, -1, -1, 1] @ fitted(top.point + corners).reshape(4, -1)).reshape(size, size) / 0.04
    slopes = (features(top.point + steps) - features(top.point - steps)) / 0.2
    noise = np.var(heights - design @ coefficients) * np.linalg.pinv(design.T @ design)
    gain = top.height - float(fitted(np.zeros((1, size)))[0])
    return top.point, gain, curvature, np.nan_to_num(slopes @ noise @ slopes.T)
