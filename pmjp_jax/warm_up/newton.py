"""Newton's method by finite differences, for objectives that are cheap to evaluate in batches.

The points of a stencil fill the lanes of a batch, so no derivative is compiled.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Objective = Callable[[np.ndarray], np.ndarray]
# Each step tries these shares of Newton's step cut to the longest, of the uncut one, and of the longest step uphill.
_STEP_SHARES, _UNCUT_SHARES, _UPHILL_SHARES = (
    np.array(x)[:, None] for x in ([1.5, 1, 0.5, 0.15, 0.03], [1, 0.3], [0.2, 0.013])
)
_SPACING, _SPACING_RANGE = 0.25, (1e-9, 0.07)  # of the conditional sd, to see past kinks; and of the longest step
_LEAST_GAIN = 0.02  # nats


class Peak(NamedTuple):
    point: np.ndarray
    height: float
    covariance: np.ndarray  # the inverse curvature, made positive and finite


def climb(
    objective: Objective,
    starts: np.ndarray,
    widest: np.ndarray,
    longest: Objective,
    iterations: int = 40,
    held: np.ndarray | None = None,
) -> list[Peak]:
    """Where each start leads. `widest` bounds each sd where the objective is flat; `longest` gives safe steps.

    `held` [start] is a coordinate that stays as it is, for a profile.
    """
    count, size = starts.shape
    pairs = list(itertools.combinations(range(size), 2))
    axes = np.eye(size)
    offsets = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
    positions, heights = starts.astype(float), objective(starts)
    covariances = np.minimum(widest, 2 * _SPACING_RANGE[1] * longest(positions))[:, None] ** 2 * axes
    moving = np.flatnonzero(np.isfinite(heights))
    for _ in range(iterations):
        if not len(moving):
            break
        reach = longest(positions[moving])
        spacing = _SPACING / np.sqrt(np.abs(np.linalg.inv(covariances[moving]).diagonal(axis1=1, axis2=2)))
        spacing = np.clip(spacing, _SPACING_RANGE[0] * reach, _SPACING_RANGE[1] * reach)
        stencil = positions[moving, None] + np.vstack([offsets, -offsets]) * spacing[:, None]
        rises = objective(stencil.reshape(-1, size)).reshape(len(moving), 2, -1) - heights[moving, None, None]
        trials = []
        for index, (ahead, behind), step, safe in zip(moving, rises, spacing, reach):
            # At the edge of the support, mirror the side that exists.
            ahead, behind = (np.where(np.isfinite(a), a, np.where(np.isfinite(b), -abs(b), -1.0))
                             for a, b in ((ahead, behind), (behind, ahead)))  # fmt: skip
            slope, bends = (ahead - behind)[:size] / (2 * step), ahead + behind
            curvature = np.diag(bends[:size])
            for (i, j), bend in zip(pairs, bends[size:]):
                curvature[i, j] = curvature[j, i] = (bend - bends[i] - bends[j]) / 2
            covariances[index] = _inverse(-curvature / np.outer(step, step), widest)
            free = np.arange(size) != (-1 if held is None else held[index])
            slope, newton = slope * free, np.zeros(size)
            rest = np.ix_(free, free)
            newton[free] = _inverse((-curvature / np.outer(step, step))[rest], widest[free]) @ slope[free]
            cut = newton / max(1.0, np.abs(newton / safe).max())
            uphill = slope * safe**2 / max(np.abs(slope * safe).max(), 1e-300)
            trials.append(
                positions[index] + np.vstack([_STEP_SHARES * cut, _UNCUT_SHARES * newton, _UPHILL_SHARES * uphill])
            )
        reached = objective(np.concatenate(trials)).reshape(len(moving), -1)
        gains = reached.max(axis=1) - heights[moving]
        for index, trial, values, gain in zip(moving, trials, reached, gains):
            if gain > 0:
                positions[index], heights[index] = trial[values.argmax()], values.max()
        # A climber that has caught up with a higher one adds nothing.
        moving = np.array([
            index for index, gain in zip(moving, gains)
            if gain > _LEAST_GAIN and not any(
                held is None and
                heights[other] > heights[index] and distance(positions[index], positions[other], covariances[other]) < 1
                for other in range(count)
            )
        ], int)  # fmt: skip
    return list(map(Peak, positions, heights.tolist(), covariances))


def distance(point: np.ndarray, centre: np.ndarray, covariance: np.ndarray) -> float:
    return float(np.sqrt(abs((point - centre) @ np.linalg.solve(covariance, point - centre))))


def _inverse(precision: np.ndarray, widest: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(precision * np.outer(widest, widest))
    return (vectors / np.clip(np.abs(values), 1.0, 1e13)) @ vectors.T * np.outer(widest, widest)
