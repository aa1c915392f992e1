"""Importance weights."""

import numpy as np

from ..model.special import log_sum


def normalised(log_weights: np.ndarray) -> np.ndarray:
    return np.exp(log_weights - log_sum(log_weights))


def effective_size(log_weights: np.ndarray) -> float:
    return float(1 / (normalised(log_weights) ** 2).sum())


def flattened(log_weights: np.ndarray, enough: float) -> np.ndarray:
    """Where a few points carry all the weight, a power of the weights that leaves enough of them to fit to."""
    while effective_size(log_weights) < min(enough, np.isfinite(log_weights).sum() / 3):
        log_weights = 0.8 * log_weights
    return log_weights


def moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ points / weights.sum()
    return mean, (points - mean).T * weights @ (points - mean) / weights.sum()


def resampled(weights: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Rows by systematic resampling (Kitagawa, 1996), in random order."""
    cumulative = np.cumsum(weights)
    return generator.permutation(
        np.searchsorted(cumulative, (np.arange(count) + generator.random()) / count * cumulative[-1])
    )
