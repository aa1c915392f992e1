"""A mixture of Student-t distributions, fitted to weighted points. Its tails are heavier than the posterior's."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from ..solvers.host import log_sum

_FREEDOM = 16  # of the fitted components
# One wide component keeps the weights bounded. Its share and its scale are the pair of these that fits best.
_GUARDS, _GUARD_FREEDOM = ((0.03, 1.3), (0.1, 1.3), (0.2, 1.7)), 4
_MOST_COMPONENTS = 6
_FITTED_POINTS = 4000


class Proposal(NamedTuple):
    shares: np.ndarray  # [component]
    centres: np.ndarray  # [component, unknown]
    factors: np.ndarray  # [component, unknown, unknown]: Cholesky factors of the scale matrices
    freedom: np.ndarray  # [component]

    def widened(self, factor: float) -> "Proposal":
        return self._replace(factors=self.factors * factor)

    def mixed_with(self, other: "Proposal", share: float) -> "Proposal":
        both = Proposal(*(np.concatenate(pair) for pair in zip(self, other)))
        return both._replace(shares=np.append((1 - share) * self.shares, share * other.shares))

    @property
    def normals_needed(self) -> int:
        return self.centres.shape[1] + _FREEDOM + 1

    def transform(self, normals: Any, xp: ModuleType = np) -> Any:
        """Draws, from `normals_needed` standard normals along the last axis."""
        size = self.centres.shape[1]
        component = (normals[..., :1] > ndtri(np.minimum(np.cumsum(self.shares)[:-1], 1.0))).sum(axis=-1)
        freedom = xp.asarray(self.freedom)[component][..., None]
        squares = xp.where(np.arange(_FREEDOM) < freedom, normals[..., size + 1 :] ** 2, 0.0).sum(-1, keepdims=True)
        direction = (xp.asarray(self.factors)[component] * normals[..., None, 1 : size + 1]).sum(axis=-1)
        return xp.asarray(self.centres)[component] + direction * xp.sqrt(freedom / squares)

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self.transform(generator.standard_normal((count, self.normals_needed)))

    def distances(self, points: Any, xp: ModuleType = np) -> Any:
        """Squared, [..., component]."""
        pairs = zip(self.centres, np.linalg.inv(self.factors))
        return xp.stack(
            [(((points - centre) @ whiten.T) ** 2) @ np.ones(len(centre)) for centre, whiten in pairs], axis=-1
        )

    def log_terms(self, distances: Any, xp: ModuleType = np) -> Any:
        size, freedom = self.centres.shape[1], self.freedom
        constant = [
            math.lgamma((f + size) / 2) - math.lgamma(f / 2) - size / 2 * math.log(f * math.pi) for f in freedom
        ]
        constant += np.log(self.shares) - np.log(self.factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return constant - (freedom + size) / 2 * xp.log1p(distances / freedom)

    def log_density(self, points: Any, xp: ModuleType = np) -> Any:
        terms = self.log_terms(self.distances(points, xp), xp)
        peak = terms.max(axis=-1)
        return peak + xp.log(xp.exp(terms - peak[..., None]).sum(axis=-1))


def around(centres: Sequence[np.ndarray], covariances: Sequence[np.ndarray], freedom: int = 6) -> Proposal:
    """Equal components, for a first look at the modes."""
    count = len(centres)
    return Proposal(
        np.full(count, 1 / count), np.array(centres), np.linalg.cholesky(covariances), np.full(count, freedom)
    )


def normalised(log_weights: np.ndarray) -> np.ndarray:
    return np.exp(log_weights - log_sum(log_weights))


def effective_size(log_weights: np.ndarray) -> float:
    return float(1 / (normalised(log_weights) ** 2).sum())


def moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ points / weights.sum()
    return mean, (points - mean).T * weights @ (points - mean) / weights.sum()


def fit_proposal(points: np.ndarray, log_weights: np.ndarray, log_target: np.ndarray, modes: int = 1) -> Proposal:
    """The mixture whose size does best on the half of the points that it was not fitted to."""
    size = points.shape[1]
    # Where a few points carry all the weight, flatten the weights rather than collapse onto those points.
    enough = min(5 * (size + 1), np.isfinite(log_weights).sum() / 3)
    while effective_size(log_weights) < enough:
        log_weights = 0.8 * log_weights
    weights = normalised(log_weights)
    most = int(np.clip(effective_size(log_weights) / (6 * (size + 1) + size**2), modes, max(modes, _MOST_COMPONENTS)))

    def log_spread(trial: Proposal, rows: slice = slice(None)) -> float:
        """The mean weight that posterior draws would have under the trial, up to a constant."""
        return float(log_sum(log_weights[rows] + log_target[rows] - trial.log_density(points[rows])))

    choices = sorted({modes, min(modes + 1, most), most})
    if len(choices) > 1:
        choices.sort(key=lambda count: log_spread(_fit(points[::2], weights[::2], count), slice(1, None, 2)))
    first = _fit(points, weights, choices[0])
    # A chain sticks where the proposal is too thin, so a second fit leans towards those points.
    second = _fit(points, normalised(log_weights + 0.7 * (log_target - first.log_density(points))), choices[0])
    return min((_guarded(trial, *guard) for trial in (first, second) for guard in _GUARDS), key=log_spread)


def _guarded(proposal: Proposal, share: float, scale: float) -> Proposal:
    shares = np.append(proposal.shares[:-1] / proposal.shares[:-1].sum() * (1 - share), share)
    factors = np.concatenate([proposal.factors[:-1], proposal.factors[-1:] * scale / _GUARDS[0][1]])
    return proposal._replace(shares=shares, factors=factors)


def _fit(points: np.ndarray, weights: np.ndarray, components: int) -> Proposal:
    """Expectation-maximisation, with each scale matrix drawn a little towards the pooled one."""
    size = points.shape[1]
    generator = np.random.default_rng(0)
    # Light points are thinned at random, and those that remain stand for the others.
    least = weights.sum() / _FITTED_POINTS
    kept = weights > least * generator.random(len(weights))
    points, weights = points[kept], np.maximum(weights[kept], least) / np.maximum(weights[kept], least).sum()
    mean, overall = moments(points, weights)
    overall += 1e-9 * np.diag(points.var(axis=0) + 1e-12)
    white = np.linalg.solve(np.linalg.cholesky(overall), (points - mean).T).T
    seeds = [int(generator.choice(len(points), p=weights))]
    for _ in range(components - 1):
        chances = weights * (((white[:, None] - white[seeds]) ** 2).sum(axis=2).min(axis=1) + 1e-12)
        seeds.append(int(generator.choice(len(points), p=chances / chances.sum())))
    belongs = np.eye(components)[((white[:, None] - white[seeds]) ** 2).sum(axis=2).argmin(axis=1)]
    closeness, pull = np.ones_like(belongs), (size + 2) * (weights**2).sum()
    for _ in range(15 if components > 1 else 4):
        mass = weights[:, None] * (belongs + 1e-12)
        shares = mass.sum(axis=0)
        centres, spreads = zip(*(moments(points, column) for column in (mass * closeness).T))
        scatter = np.array(spreads) * (mass * closeness).sum(axis=0)[:, None, None]
        scales = (scatter + pull * (scatter.sum(axis=0) + 1e-6 * overall)) / (shares + pull)[:, None, None]
        mixture = Proposal(
            shares / shares.sum(), np.array(centres), np.linalg.cholesky(scales), np.full(components, _FREEDOM)
        )
        distances = mixture.distances(points)
        terms = mixture.log_terms(distances)
        belongs, closeness = np.exp(terms - log_sum(terms, axis=1)[:, None]), (_FREEDOM + size) / (_FREEDOM + distances)
    return Proposal(
        np.append(mixture.shares * (1 - _GUARDS[0][0]), _GUARDS[0][0]),
        np.vstack([mixture.centres, mean]),
        np.concatenate([mixture.factors, _GUARDS[0][1] * np.linalg.cholesky(overall)[None]]),
        np.append(mixture.freedom, _GUARD_FREEDOM),
    )
