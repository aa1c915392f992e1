"""Newton's method by finite differences, for objectives that are cheap to evaluate in batches.

The points of a stencil fill the lanes of a program that sampling needs anyway, so no derivative is compiled.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Objective = Callable[[np.ndarray], np.ndarray]
_LONGEST_STEP = 1.5
_STEP_SHARES = np.array([1.5, 1.0, 0.5, 0.15, 0.03])


class Peak(NamedTuple):
    position: np.ndarray
    height: float
    covariance: np.ndarray  # the inverse curvature, made positive and finite


def climb(objective: Objective, starts: np.ndarray, widest: np.ndarray, iterations: int = 40) -> list[Peak]:
    """Climb from each start, all in step. `widest` bounds each coordinate's sd where the objective is flat."""
    count, size = starts.shape
    pairs = list(itertools.combinations(range(size), 2))
    axes = np.eye(size)
    offsets = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
    positions, heights = starts.astype(float), objective(starts)
    covariances = np.tile(np.diag(np.minimum(widest, 0.2) ** 2), (count, 1, 1))
    moving = np.flatnonzero(np.isfinite(heights))
    for _ in range(iterations):
        if not len(moving):
            break
        # A quarter of the conditional sd is wide enough to see past kinks and rounding.
        spacing = np.clip(0.25 / np.sqrt(np.linalg.inv(covariances[moving]).diagonal(axis1=1, axis2=2)), 1e-4, 0.1)
        stencil = positions[moving, None] + np.vstack([offsets, -offsets]) * spacing[:, None]
        rises = objective(stencil.reshape(-1, size)).reshape(len(moving), 2, -1) - heights[moving, None, None]
        trials = []
        for index, (ahead, behind), step in zip(moving, rises, spacing):
            # At the edge of the support, mirror the side that exists.
            ahead, behind = (np.where(np.isfinite(a), a, np.where(np.isfinite(b), -abs(b), -1.0))
                             for a, b in ((ahead, behind), (behind, ahead)))  # fmt: skip
            slope, bends = (ahead - behind)[:size] / (2 * step), ahead + behind
            curvature = np.diag(bends[:size])
            for (i, j), bend in zip(pairs, bends[size:]):
                curvature[i, j] = curvature[j, i] = (bend - bends[i] - bends[j]) / 2
            covariances[index] = _inverse(-curvature / np.outer(step, step), widest)
            newton = covariances[index] @ slope
            newton /= max(1.0, np.abs(newton).max() / _LONGEST_STEP)
            uphill = slope / max(np.abs(slope).max(), 1e-300) * np.array([[0.3], [0.02]])
            trials.append(positions[index] + np.vstack([_STEP_SHARES[:, None] * newton, uphill]))
        reached = objective(np.concatenate(trials)).reshape(len(moving), -1)
        gains = reached.max(axis=1) - heights[moving]
        for index, trial, values, gain in zip(moving, trials, reached, gains):
            if gain > 0:
                positions[index], heights[index] = trial[values.argmax()], values.max()
        # A climber that has caught up with a higher one adds nothing.
        moving = np.array([
            index for index, gain in zip(moving, gains)
            if gain > 0.02 and not any(
                heights[other] > heights[index] and distance(positions[index], positions[other], covariances[other]) < 1
                for other in range(count)
            )
        ], int)  # fmt: skip
    return sorted(map(Peak, positions, heights.tolist(), covariances), key=lambda peak: -peak.height)


def distance(point: np.ndarray, centre: np.ndarray, covariance: np.ndarray) -> float:
    return float(np.sqrt((point - centre) @ np.linalg.solve(covariance, point - centre)))


def _inverse(precision: np.ndarray, widest: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(precision * np.outer(widest, widest))
    return (vectors / np.clip(np.abs(values), 1.0, 1e14)) @ vectors.T * np.outer(widest, widest)
