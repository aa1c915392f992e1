"""Newton's method, for objectives that are cheap to evaluate in batches.

The points of a stencil fill the lanes of a batch, so no derivative need be compiled. In d unknowns the slope and the
diagonal of the curvature take 2 d points, and its cross terms d (d - 1); or, given `slopes`, the curvature takes d of
those. So it is measured only once the steps since the last time have cost as much, or have stalled. In between it
follows the change of the slope (BFGS).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Objective = Callable[[np.ndarray], np.ndarray]
# Each step tries these shares of Newton's step cut to the longest, of the uncut one, and of the longest step uphill.
_STEP_SHARES, _UNCUT_SHARES, _UPHILL_SHARES = (
    np.array(x)[:, None] for x in ([1.5, 1, 0.5, 0.15, 0.03], [1, 0.3], [0.2, 0.013])
)
_TRIALS = len(_STEP_SHARES) + len(_UNCUT_SHARES) + len(_UPHILL_SHARES)
_SPACING, _SPACING_RANGE = 0.25, (1e-9, 0.07)  # of the conditional sd, to see past kinks; and of the longest step
_CAUGHT_UP = 0.15  # of the squared distance from a peak, in sds, at which a typical draw lies
_ONE_SIDED = 0.1  # of that spacing, for a difference of slopes
_SLOPES_PER_STEP = 10  # what a step costs, since a batch is mostly padding
# Nats: a step that gains less is the last. A profile is known less well anyway, by Laplace's method.
_LEAST_GAIN, _LEAST_HELD_GAIN = 0.02, 0.3


class Peak(NamedTuple):
    point: np.ndarray
    height: float
    covariance: np.ndarray  # the inverse curvature, made positive and finite


def differences(
    objective: Objective,
    points: np.ndarray,
    heights: np.ndarray,
    spacing: np.ndarray,
    is_crossed: np.ndarray,
    slopes: Objective | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The slope [point, axis] and minus the curvature [point, axis, axis], which is whole where `is_crossed`.

    Elsewhere it is diagonal, or 0 if the `slopes` are given.
    """
    (count, size), axes = points.shape, np.eye(points.shape[1])
    if slopes:
        stencil = points[is_crossed, None] + axes * spacing[is_crossed, None]
        at_points, ahead = np.split(slopes(np.vstack([points, stencil.reshape(-1, size)])), [count])
        falls = np.zeros((count, size, size))
        falls[is_crossed] = (at_points[is_crossed, None] - ahead.reshape(stencil.shape)) / spacing[is_crossed, :, None]
        return at_points, (falls + falls.swapaxes(1, 2)) / 2
    first, second = np.triu_indices(size, 1)
    offsets = np.vstack([axes, axes[first] + axes[second]])
    point, offset = np.nonzero(is_crossed[:, None] | (np.arange(len(offsets)) < size))
    stencil = points[point] + np.multiply.outer([1, -1], offsets[offset] * spacing[point])
    rises = np.zeros((2, count, len(offsets)))
    rises[:, point, offset] = objective(stencil.reshape(-1, size)).reshape(2, -1) - heights[point]
    # At the edge of the support, mirror the side that exists.
    ahead, behind = np.where(np.isfinite(rises), rises, np.where(np.isfinite(rises[::-1]), -abs(rises[::-1]), -1.0))
    bends = ahead + behind
    curvature = bends[:, :size, None] * axes
    cross = (bends[:, size:] - bends[:, first] - bends[:, second]) / 2 * is_crossed[:, None]
    curvature[:, first, second] = curvature[:, second, first] = cross
    return (ahead - behind)[:, :size] / (2 * spacing), -curvature / (spacing[:, None] * spacing[:, :, None])


def climb(
    objective: Objective,
    starts: np.ndarray,
    widest: np.ndarray,
    longest: Objective,
    iterations: int = 40,
    held: np.ndarray | None = None,
    slopes: Objective | None = None,
) -> list[Peak]:
    """Where each start leads. `widest` bounds each sd where the objective is flat; `longest` gives safe steps.

    `held` [start] is a coordinate that stays as it is, for a profile.
    """
    count, size = starts.shape
    period = max(round(size * (size - 1) / (2 * size + _TRIALS)), 1)  # in steps, between two whole stencils
    period = size // _SLOPES_PER_STEP + 1 if slopes else period
    positions, heights = starts.astype(float), objective(starts)
    covariances = np.minimum(widest, 2 * _SPACING_RANGE[1] * longest(positions))[:, None] ** 2 * np.eye(size)
    moving, has_stalled = np.flatnonzero(np.isfinite(heights)), np.zeros(count, bool)
    moves, last_slopes = np.zeros((2, count, size))
    for step in range(1, (last := iterations * min(period, 2)) + 1):
        if not len(moving):
            break
        reach, known = longest(positions[moving]), np.linalg.inv(covariances[moving])
        spacing = _SPACING / np.sqrt(np.abs(known.diagonal(axis1=1, axis2=2)))
        spacing = np.clip(spacing, _SPACING_RANGE[0] * reach, _SPACING_RANGE[1] * reach)
        is_crossed = has_stalled[moving] | (step % period == 0) | (step == last) | bool(slopes and step == 1)
        spacing *= _ONE_SIDED if slopes else 1.0
        found, precisions = differences(objective, positions[moving], heights[moving], spacing, is_crossed, slopes)
        trials = np.empty((len(moving), _TRIALS, size))
        for row, (index, slope, precision) in enumerate(zip(moving, found, precisions)):
            if not is_crossed[row]:
                diagonal = np.maximum(np.abs((known[row] if slopes else precision).diagonal()), widest**-2.0)
                precision = _updated(known[row], diagonal, moves[index], last_slopes[index] - slope)
            covariances[index], last_slopes[index] = _inverse(precision, widest), slope
            is_free = np.arange(size) != (-1 if held is None else held[index])
            trials[row] = _trial_steps(slope, precision, is_free, widest, reach[row])
        reached = objective((positions[moving, None] + trials).reshape(-1, size)).reshape(len(moving), -1)
        gains = reached.max(axis=1) - heights[moving]
        moves[moving] = np.where(gains[:, None] > 0, trials[np.arange(len(moving)), reached.argmax(axis=1)], 0.0)
        positions[moving] += moves[moving]
        heights[moving] = np.where(gains > 0, reached.max(axis=1), heights[moving])
        has_stalled[moving] = ~(gains > (_LEAST_GAIN if held is None else _LEAST_HELD_GAIN))
        moving = moving[~(has_stalled[moving] & is_crossed)]
        if held is None:  # a climber that has caught up with a higher one adds nothing
            gaps = positions[moving, None] - positions
            squares = np.einsum("moi,oij,moj->mo", gaps, np.linalg.inv(covariances), gaps)
            moving = moving[
                ~((heights > heights[moving, None]) & (np.abs(squares) < max(_CAUGHT_UP * size, 1))).any(axis=1)
            ]
    return list(map(Peak, positions, heights.tolist(), covariances))


def _updated(precision: np.ndarray, diagonal: np.ndarray, move: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """Scaled to the measured `diagonal`, and then so that it explains the `fall` of the slope over the last move."""
    scale = np.sqrt(diagonal / precision.diagonal())
    precision = precision * np.outer(scale, scale)
    if not move @ fall > 0:
        return precision
    expected = precision @ move
    return precision + np.outer(fall, fall) / (move @ fall) - np.outer(expected, expected) / (move @ expected)


def _trial_steps(
    slope: np.ndarray, precision: np.ndarray, is_free: np.ndarray, widest: np.ndarray, longest: np.ndarray
) -> np.ndarray:
    slope, newton = slope * is_free, np.zeros(len(slope))
    newton[is_free] = _inverse(precision[np.ix_(is_free, is_free)], widest[is_free]) @ slope[is_free]
    cut = newton / max(1.0, np.abs(newton / longest).max())
    uphill = slope * longest**2 / max(np.abs(slope * longest).max(), 1e-300)
    return np.vstack([_STEP_SHARES * cut, _UNCUT_SHARES * newton, _UPHILL_SHARES * uphill])


def distance(points: np.ndarray, centre: np.ndarray, covariance: np.ndarray) -> Any:
    """In standard deviations, of one point or of rows of them."""
    offsets = points - centre
    return np.sqrt(np.abs((offsets * np.linalg.solve(covariance, offsets.T).T).sum(axis=-1)))


def _inverse(precision: np.ndarray, widest: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(precision * np.outer(widest, widest))
    return (vectors / np.clip(np.abs(values), 1.0, 1e13)) @ vectors.T * np.outer(widest, widest)
