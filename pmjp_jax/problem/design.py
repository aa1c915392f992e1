"""Space-filling designs: a few points that stand for many."""

import numpy as np

_ALIKE = 0.75  # sds by which the means and the spreads of two clouds may differ


def _whitened(points: np.ndarray) -> np.ndarray:
    points = np.nan_to_num(points, nan=0.0, posinf=1e3, neginf=-1e3)
    axes, spreads, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return axes * (spreads > 1e-12 * np.abs(points).max(initial=0.0))


def central(points: np.ndarray, share: float) -> np.ndarray:
    """Marks that share of the points which lie nearest their mean."""
    distances = (_whitened(points) ** 2).sum(axis=1)
    return distances <= np.quantile(distances, share)


def spread_out(points: np.ndarray, count: int, share: float = 1.0) -> list[int]:
    """The most central point, then in turn the one farthest from all before it, among that `share` of central ones."""
    white = _whitened(points)
    distances = (white**2).sum(axis=1)
    chosen, gaps = [int(distances.argmin())], np.where(central(points, share), np.inf, -1.0)
    for _ in range(min(count, len(points)) - 1):
        gaps = np.minimum(gaps, ((white - white[chosen[-1]]) ** 2).sum(axis=1))
        gaps[chosen] = -1.0
        chosen.append(int(gaps.argmax()))
    return chosen


def are_alike(points: np.ndarray, others: np.ndarray) -> bool:
    gaps = np.abs([points.mean(axis=0) - others.mean(axis=0), points.std(axis=0) - others.std(axis=0)])
    return bool((gaps <= _ALIKE * points.std(axis=0)).all())


def thinned(weights: np.ndarray, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """About `count` rows, and weights with which they stand for all. Light rows get more than their share."""
    appeal, kept = np.sqrt(weights), weights > 0
    if kept.sum() > count:
        chances = np.minimum(count * appeal / appeal.sum(), 1.0)
        kept = generator.random(len(weights)) < chances
        weights = weights / np.where(kept, chances, 1.0)
    return np.flatnonzero(kept), weights[kept] / weights[kept].sum()
