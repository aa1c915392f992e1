"""Space-filling designs: a few points that stand for many."""

import numpy as np


def spread_out(points: np.ndarray, count: int, share: float = 1.0) -> list[int]:
    """The most central point, then in turn the one farthest from all before it, among that `share` of central ones."""
    points = np.nan_to_num(points, nan=0.0, posinf=1e3, neginf=-1e3)
    white = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0]
    distances = (white**2).sum(axis=1)
    chosen, gaps = [int(distances.argmin())], np.where(distances <= np.quantile(distances, share), np.inf, -1.0)
    for _ in range(min(count, len(points)) - 1):
        gaps = np.minimum(gaps, ((white - white[chosen[-1]]) ** 2).sum(axis=1))
        gaps[chosen] = -1.0
        chosen.append(int(gaps.argmax()))
    return chosen
