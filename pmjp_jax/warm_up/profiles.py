"""Walk out from a peak along each parameter's profile: hold it a step further on, and climb in the others.

That follows a ridge to its end however thin or curved it is, where importance sampling would only creep along it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..estimator import UNRESOLVED
from . import budgets
from .mixture import Mixture, around
from .newton import Peak, climb
from .target import Target

_FIRST_STEP, _LONGEST_STEP = 2.5, 0.5  # in sds of the peak, and in scores
_END = 10.0  # nats of marginal density below the best, at which a walk ends
_GROWTH, _SHRINKAGE = 1.5, 0.7
_OFF_RIDGE = 10.0  # nats that the climb had to make up: the step was too long for the bend
_MOST_STEPS, _CLIMBING_STEPS, _MOST_RESOLVINGS = 40, 6, 3
_SHORT = 2  # a walk of no more steps says nothing that the peak's curvature does not


class Ridges(NamedTuple):
    mixture: Mixture  # a component for each step along them
    resolved: np.ndarray  # the points on the way at which the surface had to be resolved


@dataclass
class _Walk:
    axis: int
    origin: float
    point: np.ndarray
    tangent: np.ndarray  # the change of the point for a unit change along the axis
    step: float
    fall: float  # of the marginal density: expected at the next point
    parts: list[tuple[np.ndarray, np.ndarray, float]] = field(default_factory=list)  # centre, covariance, log mass


def _slice(peak: Peak, axis: int) -> tuple[np.ndarray, float]:
    """The covariance of the others, given this coordinate, and the log marginal density by Laplace's method."""
    free, covariance = np.arange(len(peak.point)) != axis, np.zeros_like(peak.covariance)
    precision = np.linalg.inv(peak.covariance)[np.ix_(free, free)]
    covariance[np.ix_(free, free)] = np.linalg.inv(precision)
    return covariance, peak.height - np.linalg.slogdet(precision)[1] / 2


def walk_profiles(target: Target, peaks: list[Peak]) -> Ridges | None:
    """None if the curvature at the peaks tells all, or if there are so many unknowns that trajectories must."""
    if target.slopes:
        return None
    size, walks, resolved = target.size, [], [np.zeros((0, target.size))]
    per_walk = target.curvature_work * 3 * _SHORT
    affordable = budgets.PROFILE_WORK * target.effort / (2 * per_walk)
    ways = [(peak, axis) for peak in peaks for axis in np.argsort(-peak.covariance.diagonal()).tolist()]
    for peak, axis in ways[: int(max(affordable, affordable > 1 / budgets.LONE_PROFILE))]:
        variance = peak.covariance[axis, axis]
        step, tangent = min(_FIRST_STEP * variance**0.5, _LONGEST_STEP), peak.covariance[axis] / variance
        walks += [
            _Walk(axis, peak.point[axis], peak.point, tangent, sign * step, step**2 / variance / 2) for sign in (1, -1)
        ]
    best = [max(_slice(peak, axis)[1] for peak in peaks) for axis in range(size)]

    going = walks
    for _ in range(_MOST_STEPS):
        if not going:
            break
        starts = np.array([walk.point + walk.step * walk.tangent for walk in going])
        held, is_hopeful = (
            np.array([walk.axis for walk in going]),
            np.array([walk.fall for walk in going]) < -np.log(target.negligible),
        )
        points = starts
        for attempt in range(_MOST_RESOLVINGS):  # a climb may lead out of what is resolved, or be held back by its edge
            due = points[is_hopeful][target.evaluate(points[is_hopeful])[1] == UNRESOLVED]
            if len(due) and target.resolving_work < target.most_resolving:
                resolved.append(due[~np.isnan(target.resolve(due, budgets.POSTERIOR_ALLOWANCE))])
            elif attempt:
                break
            tops = climb(target.height, points, np.ones(size), target.coordinates.longest_step, _CLIMBING_STEPS, held)
            points = np.array([top.point for top in tops])
        going = [
            walk for walk, top, height in zip(going, tops, target.height(starts)) if _advance(walk, top, height, best)
        ]

    parts = [part for walk in walks if len(walk.parts) > _SHORT for part in walk.parts]
    if not parts:
        return None
    centres, covariances, log_masses = map(np.array, zip(*parts))
    # By the root of the mass, since the ends are least well known.
    shares = np.exp(np.maximum(log_masses - log_masses.max(), -10 * _END) / 2)
    return Ridges(around(centres, covariances)._replace(shares=shares / shares.sum()), np.vstack(resolved))


def _advance(walk: _Walk, top: Peak, first_height: float, best: list[float]) -> bool:
    """Record a step, and say whether the walk goes on."""
    if top.height == -np.inf:
        return False
    rest, density = _slice(top, walk.axis)
    move, best[walk.axis] = top.point - walk.point, max(best[walk.axis], density)
    walk.parts.append((top.point - move / 2, 2 * rest + np.outer(move, move) / 4, density + np.log(abs(walk.step))))
    fall, along = best[walk.axis] - density, top.covariance[walk.axis] / top.covariance[walk.axis, walk.axis]
    # The curvature gives the direction here, and the last step vouches for it.
    secant = move / walk.step
    walk.tangent = along if np.abs(along - secant).max() < 0.5 * np.abs(secant).max() else secant
    factor = _SHRINKAGE if top.height - first_height > _OFF_RIDGE else _GROWTH
    walk.point, walk.step = top.point, float(np.clip(factor * walk.step, -_LONGEST_STEP, _LONGEST_STEP))
    walk.fall = fall * (1 + walk.step / (top.point[walk.axis] - walk.origin)) ** 2
    return bool(fall < _END)
