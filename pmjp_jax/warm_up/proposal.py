"""A proposal for the posterior: a Student-t mixture in normal scores, with as many components as its shape needs.

Many small components follow a curved ridge. They are fitted to weighted points by expectation-maximisation, as in
population Monte Carlo (Cappé et al., 2008).
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..model.scores import NormalScores
from ..model.special import log_sum
from .mixture import FREEDOM, Mixture, around, mixed
from .weights import effective_size, flattened, moments, normalised

# A wide part with heavy tails keeps the weights bounded. Its share and its scale are the pair of these that fits best.
_GUARDS, _GUARD_FREEDOM = ((0.03, 1.3), (0.1, 1.3), (0.2, 1.7)), 4
# Fewer effective points for each unknown cannot show the tails, so chains then get the widest guard. On a funnel that
# cut the runs with a tail ESS under 400 from 6 in 40 to 1. On a normal posterior it costs an eighth of the ESS.
_FEW_POINTS = 100
FEW_COMPONENTS, _OWN_SHARE, _OWN_STRETCH = 3, 0.08, 1.5  # past so many, each component has a guard of its own too
_MOST_COMPONENTS = 48
_FITTED_POINTS = 2500
_ITERATIONS = 20
_WORTH_MORE = 0.03  # the fall in log mean weight for which the components are doubled
_GOOD_ENOUGH = 0.85  # an efficiency past which they are not
_LEAN = 0.7  # the power of its weight by which a second fit favours a point


class Proposal(NamedTuple):
    """Of positions."""

    mixture: Mixture
    scores: NormalScores

    @property
    def normals_needed(self) -> int:
        return self.mixture.normals_needed

    def transform(self, normals: Any, xp: ModuleType = np) -> Any:
        """Draws, from `normals_needed` standard normals along the last axis."""
        return self.scores.position(self.mixture.transform(normals, xp), xp)

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self.scores.position(self.mixture.draw(generator, count))

    def log_density(self, position: Any, xp: ModuleType = np) -> Any:
        points = self.scores.of_position(position, xp)
        return self.mixture.log_density(points, xp) - xp.log(self.scores.slope(points, xp)).sum(axis=-1)


def efficiency_of(
    mixture: Mixture, points: np.ndarray, log_weights: np.ndarray, log_target: np.ndarray, count: float
) -> float:
    """As an importance sampler. The weights are those of `count` draws."""
    log_spread = log_sum(log_weights + log_target - mixture.log_density(points)) - 2 * log_sum(log_weights)
    return float(np.exp(min(-log_spread, np.log(count) + 1))) / count


def fit_mixture(
    points: np.ndarray, log_weights: np.ndarray, log_target: np.ndarray, peaks: int = 1, for_chains: bool = False
) -> Mixture:
    """The mixture whose size does best on the half of the points that it was not fitted to."""
    size, count = points.shape[1], len(points)
    kept = (
        log_weights > log_weights.max() - 25 if effective_size(log_weights) > 5 * (size + 1) else log_weights > -np.inf
    )
    points, log_target, log_weights = points[kept], log_target[kept], flattened(log_weights[kept], 5 * (size + 1))
    weights = normalised(log_weights)
    most = int(np.clip(effective_size(log_weights) / (6 * (size + 1) + size**2), 1, _MOST_COMPONENTS))

    def held_out(components: int) -> tuple[float, Mixture]:
        trial = fit_components(points[::2], weights[::2], components)
        return efficiency_of(
            _guarded(trial, *_GUARDS[0]), points[1::2], log_weights[1::2], log_target[1::2], count / 2
        ), trial

    components, start = max(1, min(peaks, int(effective_size(log_weights) / (2 * (size + 1))))), None
    if most > components:
        (best, start), tried, misses = held_out(components), components, 0
        while tried < most and misses < 2 and best < _GOOD_ENOUGH:
            tried, misses = min(2 * tried, most), misses + 1
            found, trial = held_out(tried)
            if found > best * (1 + _WORTH_MORE):
                best, start, components, misses = found, trial, tried, 0
    # Each fit goes on from the one before, since fresh seeds might merge two modes that it had told apart.
    first = fit_components(points, weights, components, start)
    # A chain sticks where the proposal is too thin, so a second fit leans towards those points.
    leaning = log_weights + _LEAN * (log_target - _guarded(first, *_GUARDS[0]).log_density(points))
    second = fit_components(points, normalised(flattened(leaning, effective_size(log_weights) / 4)), components, first)
    has_few_points = for_chains and effective_size(log_weights) < _FEW_POINTS * size
    guards = _GUARDS[-1:] if has_few_points else _GUARDS
    trials = [_guarded(trial, *guard) for trial in (first, second) for guard in guards]
    return max(trials, key=lambda trial: efficiency_of(trial, points, log_weights, log_target, count))


def overall(mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the scale matrix of all the components together."""
    mean, between = moments(mixture.centres, mixture.shares)
    return mean, between + np.einsum("k,kij,klj->il", mixture.shares, mixture.factors, mixture.factors)


def _guarded(mixture: Mixture, share: float, scale: float) -> Mixture:
    mean, covariance = overall(mixture)
    guard = around([mean], [covariance], _GUARD_FREEDOM).widened(scale)
    if len(mixture.shares) <= FEW_COMPONENTS:
        return mixed([mixture, guard], [1 - share, share])
    # One wide component is far too thin near a ridge or a narrow mode, so each also gets its own.
    # Light components lie at the ends, which few points have shown, so they get more than their share.
    own = mixture.widened(scale).lengthened(_OWN_STRETCH)
    own = own._replace(shares=normalised(np.log(own.shares) / 2), freedom=np.full(len(own.shares), _GUARD_FREEDOM))
    return mixed([mixture, own, guard], [1 - share - _OWN_SHARE, 0.7 * share + _OWN_SHARE, 0.3 * share])


def fit_components(points: np.ndarray, weights: np.ndarray, components: int, start: Mixture | None = None) -> Mixture:
    size, generator = points.shape[1], np.random.default_rng(0)
    # Light points are thinned at random, and those that remain stand for the others.
    least = weights.sum() / _FITTED_POINTS
    kept = weights > least * generator.random(len(weights))
    floor = 1e-9 * points.var(axis=0) + 1e-20 * (1 + points.mean(axis=0) ** 2)
    points, weights = points[kept], np.maximum(weights[kept], least) / np.maximum(weights[kept], least).sum()
    mean, covariance = moments(points, weights)
    unwhiten = np.linalg.cholesky(covariance + np.diag(floor + 1e-10 * covariance.diagonal()))
    white = np.linalg.solve(unwhiten, (points - mean).T).T
    # With these, all the components' moments are one matrix product, and so are all the distances.
    features = np.column_stack(
        [np.ones(len(white)), white, (white[:, :, None] * white[:, None]).reshape(len(white), -1)]
    )
    if start is None:
        belongs = np.eye(components)[_first_clusters(white, weights, components, generator)]
    else:
        belongs = np.eye(components)[start.log_terms(start.distances(points)).argmax(axis=1)]
    closeness = np.ones_like(belongs)
    for _ in range(_ITERATIONS if components > 1 else 4):
        mass = weights[:, None] * (belongs + 1e-12)
        shares, sums = mass.sum(axis=0), (mass * closeness).T @ features
        centres = sums[:, 1 : size + 1] / sums[:, :1]
        scatter = (
            sums[:, size + 1 :].reshape(-1, size, size) - sums[:, :1, None] * centres[:, :, None] * centres[:, None]
        )
        # A component of few points is widened, and one of very few borrows the shape of the others.
        doubt = ((size + 2) * (mass**2).sum(axis=0) / shares**2)[:, None, None]
        borrowed = np.minimum(doubt, 1.0) * np.exp(-1 / (2 * doubt)) + 1e-8
        scales = scatter / shares[:, None, None] * (1 + np.minimum(doubt, 1.0)) + borrowed * scatter.sum(axis=0)
        scales = (scales + scales.swapaxes(1, 2)) / 2 + 1e-11 * (1 + (centres**2).sum(axis=1))[:, None, None] * np.eye(
            size
        )
        mixture = Mixture(shares / shares.sum(), centres, np.linalg.cholesky(scales), np.full(components, FREEDOM))
        precision = np.linalg.inv(scales)
        pulled = np.einsum("kij,kj->ki", precision, centres)
        coefficients = np.column_stack([(pulled * centres).sum(axis=1), -2 * pulled, precision.reshape(components, -1)])
        distances = np.maximum(features @ coefficients.T, 0.0)
        terms = mixture.log_terms(distances)
        belongs = np.exp(terms - terms.max(axis=1, keepdims=True))
        belongs, closeness = belongs / belongs.sum(axis=1, keepdims=True), (FREEDOM + size) / (FREEDOM + distances)
    return mixture._replace(centres=mean + centres @ unwhiten.T, factors=unwhiten @ mixture.factors)


def _first_clusters(white: np.ndarray, weights: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """By k-means++ seeding (Arthur and Vassilvitskii, 2007), with the best of a few candidates for each seed."""
    gaps, nearest = np.full(len(white), 1e6), np.zeros(len(white), int)
    for cluster in range(count):
        chances = weights * (gaps + 1e-12)
        candidates = white[generator.choice(len(white), 3, p=chances / chances.sum())]
        distances = ((white - candidates[:, None]) ** 2).sum(axis=2)
        best = distances[(np.minimum(distances, gaps) @ weights).argmin()]
        nearest, gaps = np.where(best < gaps, cluster, nearest), np.minimum(gaps, best)
    return nearest
