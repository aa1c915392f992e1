"""Laplace's method for each series' integral, by Newton steps that all series take together."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .members import Members
from .nodes import Gaussians

_SPACING, _LONGEST_STEP = 1.4, 4.0  # of a Newton pass, in sds
_BENDS = (0.2, 100.0)  # the curvatures that one pass may find, in units of the last
_DEPTH = 100.0  # nats: a lower value only says to go the other way
_MOST_GAIN = 2.0  # nats that a step is credited with before it is taken
_SETTLED_GAIN, _SETTLED_BENDS = 0.25, (0.4, 3.0)

Likelihoods = Callable[[np.ndarray], np.ndarray]  # from expanded thetas [row, unknown] to [row, series]


class Pass(NamedTuple):
    fitted: Gaussians
    log_integral: np.ndarray  # [row, series], by Laplace's method
    is_settled: np.ndarray


def stencil_of(size: int) -> np.ndarray:
    axes = np.eye(size)
    offsets = np.array([*axes, *(axes[i] + axes[j] for i, j in itertools.combinations(range(size), 2))])
    return _SPACING * np.vstack([np.zeros(size), offsets, -offsets])


def newton_pass(members: Members, likelihoods: Likelihoods, theta: np.ndarray, start: Gaussians) -> Pass:
    """Fit a parabola to each series' log posterior, through points about one sd apart."""
    size, stencil = members.size, stencil_of(members.size)
    expanded, log_prior = members.at(theta[:, None], start.at(stencil[:, None]))
    heights = np.moveaxis(likelihoods(np.concatenate(expanded)).reshape(log_prior.shape) + log_prior, 1, -1)
    top = heights.max(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore"):
        relative = np.where(heights > -np.inf, heights - top, -_DEPTH * (top > -np.inf))
    ahead, behind = np.split(relative[..., 1:] - relative[..., :1], 2, axis=-1)
    slope, bends = (ahead - behind)[..., :size] / (2 * _SPACING), -(ahead + behind) / _SPACING**2
    curvature = bends[..., :size, None] * np.eye(size)
    for place, (i, j) in enumerate(itertools.combinations(range(size), 2), size):
        curvature[..., i, j] = curvature[..., j, i] = (bends[..., place] - bends[..., i] - bends[..., j]) / 2
    found, axes = np.linalg.eigh(curvature)
    root = axes / np.sqrt(np.clip(found, *_BENDS))[..., None, :]
    step = ((axes / np.maximum(found, _BENDS[0])[..., None, :]) @ axes.swapaxes(-1, -2) @ slope[..., None])[..., 0]
    gain = (step * slope).sum(axis=-1) / 2
    step *= _LONGEST_STEP / np.maximum(np.linalg.norm(step, axis=-1, keepdims=True), _LONGEST_STEP)
    step = np.where(heights[..., :1] > -np.inf, step, stencil[heights.argmax(axis=-1)])
    fitted = Gaussians(start.centre + (start.factor @ step[..., None])[..., 0], start.factor @ root)
    log_integral = heights[..., 0] + np.minimum(gain, _MOST_GAIN) + fitted.log_volume() + size / 2 * math.log(math.tau)
    is_settled = (gain < _SETTLED_GAIN) & ((found > _SETTLED_BENDS[0]) & (found < _SETTLED_BENDS[1])).all(axis=-1)
    return Pass(fitted, log_integral, is_settled)
