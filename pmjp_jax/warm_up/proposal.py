"""A proposal for the posterior: a Student-t mixture in its coordinates, with as many components as its shape needs.

Many small components follow a curved ridge. They are fitted to weighted points by expectation-maximisation, as in
population Monte Carlo (Cappé et al., 2008).
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..model.special import log_sum
from . import budgets
from .coordinates import Coordinates
from .mixture import FREEDOM, Mixture, around, mixed
from .newton import Peak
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
_MOST_TAILS, _LEAST_SKEW, _TAIL_REACH, _TAIL_SHARE = 20, 0.2, 2.5, 0.012  # the reach is in sds
_LEAN = 0.7  # the power of its weight by which a second fit favours a point


class Proposal(NamedTuple):
    """Of positions."""

    mixture: Mixture
    coordinates: Coordinates

    @property
    def normals_needed(self) -> int:
        return self.mixture.normals_needed

    def transform(self, normals: Any, xp: ModuleType = np) -> Any:
        """Draws, from `normals_needed` standard normals along the last axis."""
        return self.coordinates.position(self.mixture.transform(normals, xp), xp)

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self.coordinates.position(self.mixture.draw(generator, count))

    def log_density(self, position: Any, xp: ModuleType = np) -> Any:
        points, log_jacobian = self.coordinates.located(position, xp)
        return self.mixture.log_density(points, xp) - log_jacobian


def efficiency_of(
    mixture: Mixture, points: np.ndarray, log_weights: np.ndarray, log_target: np.ndarray, count: float
) -> float:
    """As an importance sampler. The weights are those of `count` draws."""
    log_spread = log_sum(log_weights + log_target - mixture.log_density(points)) - 2 * log_sum(log_weights)
    return float(np.exp(min(-log_spread, np.log(count) + 1))) / count


def fit_mixture(
    points: np.ndarray,
    log_weights: np.ndarray,
    log_target: np.ndarray,
    peaks: Sequence[Peak] = (),
    for_chains: bool = False,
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

    components, start = max(1, min(len(peaks), int(effective_size(log_weights) / (2 * (size + 1))))), None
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
    if components == len(peaks) == 1 and size >= budgets.SEVERAL_UNKNOWNS:
        enough = effective_size(log_weights)
        first, second = _guided(first, peaks[0], enough), _guided(second, peaks[0], enough / 4)
    has_few_points = for_chains and effective_size(log_weights) < _FEW_POINTS * size
    guards = _GUARDS[-1:] if has_few_points else _GUARDS
    trials = [_guarded(trial, *guard) for trial in (first, second) for guard in guards]
    return max(trials, key=lambda trial: efficiency_of(trial, points, log_weights, log_target, count))


def _guided(fitted: Mixture, peak: Peak, effective: float) -> Mixture:
    """One component, drawn towards the peak's Gaussian. From n points alone it would lose a factor exp(-d^2 / 2 n)."""
    size, own = len(peak.point), fitted.factors[0] @ fitted.factors[0].T
    of_moments, of_correlations = effective / (effective + size), effective / (effective + size**2 / 2)
    covariance = of_correlations * own + (1 - of_correlations) * peak.covariance
    scale = np.sqrt((of_moments * own + (1 - of_moments) * peak.covariance).diagonal() / covariance.diagonal())
    centre = of_moments * fitted.centres[0] + (1 - of_moments) * peak.point
    return around([centre], [covariance * np.outer(scale, scale)], FREEDOM)


def around_peaks(peaks: Sequence[Peak]) -> Mixture:
    """With heavy tails, unless there are so many unknowns that hardly a draw would then be of a typical length."""
    points, _, covariances = zip(*peaks)
    return (
        around(points, covariances, FREEDOM)
        if len(points[0]) >= budgets.SEVERAL_UNKNOWNS
        else around(points, covariances)
    )


def overall(mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the scale matrix of all the components together."""
    mean, between = moments(mixture.centres, mixture.shares)
    return mean, between + np.einsum("k,kij,klj->il", mixture.shares, mixture.factors, mixture.factors)


def with_long_tails(mixture: Mixture, skew: np.ndarray) -> Mixture:
    """With a component far out on the long side of each skewed unknown, where the likelihood may level off.

    Among many unknowns, a component that is wide in all of them at once hardly ever goes there.
    """
    axes = np.argsort(-np.abs(skew))[:_MOST_TAILS]
    if not len(axes := axes[np.abs(skew[axes]) > _LEAST_SKEW]):
        return mixture
    mean, covariance = overall(mixture)
    ways = -np.sign(skew[axes, None]) * _TAIL_REACH * covariance[axes] / np.sqrt(covariance.diagonal()[axes, None])
    tails = around(mean + ways, covariance + ways[:, None] * ways[..., None], FREEDOM)
    return mixed([mixture, tails], [1.0, _TAIL_SHARE * len(axes)])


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


class _Products:
    """Of each point with itself. Stored, they make the sums for many components one matrix product."""

    def __init__(self, points: np.ndarray, components: int) -> None:
        self.points, is_worth_storing = points, 4 * components > points.shape[1]
        self.stored = (points[:, :, None] * points[:, None]).reshape(len(points), -1) if is_worth_storing else None

    def summed(self, weights: np.ndarray) -> np.ndarray:
        """[component, unknown, unknown], for `weights` [component, point]."""
        if self.stored is None:
            return self.points.T * weights[:, None] @ self.points
        return (weights @ self.stored).reshape(len(weights), self.points.shape[1], -1)

    def forms(self, matrices: np.ndarray) -> np.ndarray:
        """[point, component]: x' M x."""
        if self.stored is None:
            return (self.points @ matrices * self.points).sum(axis=2).T
        return self.stored @ matrices.reshape(len(matrices), -1).T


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
    products = _Products(white, components)
    if start is None:
        belongs = np.eye(components)[_first_clusters(white, weights, components, generator)]
    else:
        belongs = np.eye(components)[start.log_terms(start.distances(points)).argmax(axis=1)]
    closeness = np.ones_like(belongs)
    for _ in range(_ITERATIONS if components > 1 else 4):
        mass = weights[:, None] * (belongs + 1e-12)
        shares, pulls = mass.sum(axis=0), (mass * closeness).T
        centres = pulls @ white / pulls.sum(axis=1, keepdims=True)
        scatter = products.summed(pulls) - pulls.sum(axis=1)[:, None, None] * centres[:, :, None] * centres[:, None]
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
        distances = np.maximum(products.forms(precision) - 2 * white @ pulled.T + (pulled * centres).sum(axis=1), 0.0)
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
