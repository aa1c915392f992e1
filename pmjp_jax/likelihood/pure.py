"""`build_likelihood`: the log-likelihood as a pure function with fixed shapes, which knows when it is wrong."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data import Data
from ..errors import PmjpError
from ..model import Model
from ..precision import in_float64
from ..problem.design import spread_out
from ..problem.problem import Problem, paired
from ..progress import shows
from ..solvers.batching import differentiable
from ..truncation.checked import NestedPair, accuracy_for, pair_for
from ..truncation.growth import Grown, grow
from ..truncation.programs import lanes_of, log_factors_by_level, total
from ..truncation.sets import first_sets
from ..warm_up.weights import moments, resampled
from .arguments import as_vector
from .engine import fitted_series, tune

TOLERANCE = 1e-6
_SIZING_TOLERANCE = 1e-7  # so that the sets stay within the tolerance some way from where they were sized
_USES = 1e4  # of the function, by which squaring must repay its compilation
_ALLOWANCE, _LEAST_ALLOWANCE = 300, 2e8  # times the work at the centre, and for a cheap problem, for a far point
_RIDGE_WORK, _RIDGE_POINTS = 3e7, (3, 24)  # sizing points spread over the posterior, as many as are cheap
_SERIES_POINTS, _SERIES_REACH = 5, 5.0  # shared parameter sets, and the sds of each series' own about them
_RADIUS_DROP = 12.0  # the default box reaches to where the log posterior has fallen this far: about 5 sd
# How far a factor may fall below its worst value at the sizing points. Past the first, a route that neither set holds
# may explain the data; past the second, so may a state that underflowed between two steps.
_SURPRISE, _UNDERFLOW_SURPRISE = 25.0, 500.0


class Likelihood:
    """Call it with a dict of the unknowns. It works under `jit`, `vmap` and `grad`, and needs float64."""

    def __init__(self, problem: Problem, pair: NestedPair | None, worst: np.ndarray) -> None:
        """`worst` is the least of each log factor at the parameters for which the `pair` was grown."""
        self._problem, self._pair = problem, pair
        if pair:
            self._least = worst - (_UNDERFLOW_SURPRISE if pair.is_whole else _SURPRISE)
            self._cleared = pair.cleared_leak  # now, and not while tracing
        self._function = differentiable(self._batched, lanes_of(pair.finer.table) if pair else 1)

    def _batched(self, theta: Array) -> tuple[Array, Array]:
        if not (pair := self._pair):
            return jnp.zeros(len(theta)), jnp.zeros(len(theta))
        log_factors, status, leak = (x[1] for x in log_factors_by_level(pair.finer, theta.T, 2, 1, 1))
        inner = total(pair.layout.table, log_factors_by_level(pair.layout, lax.stop_gradient(theta.T), 1, 0, 0)[0][0])
        value = total(pair.finer.table, log_factors)
        is_trusted = (status == 0).all(axis=0) & (self._least <= log_factors[: len(self._least)].T).all(axis=1)
        is_trusted &= jnp.isfinite(value) & ~pair.leaks_anew(leak.T, jnp).any(axis=1)
        return value, lax.stop_gradient(jnp.where(is_trusted, jnp.abs(value - inner), jnp.inf))

    def with_error(self, params: Mapping[str, Any]) -> tuple[Array, Array]:
        """The value on the fixed sets, and an estimate of its error: infinite where no estimate can be trusted."""
        return self._function(as_vector(self._problem.model, params, self._problem.data.series_labels))

    def __call__(self, params: Mapping[str, Any]) -> Array:
        value, error = self.with_error(params)
        return value * jnp.where(error <= TOLERANCE, 1.0, jnp.nan)  # a product, so that the slope is NaN too


@in_float64
@shows("sizing the state sets")
def build_likelihood(
    model: Model, data: Data, at: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None
) -> Likelihood:
    """The log-likelihood of `data` under `model`, as a pure JAX function of a dict of the unknowns.

    It is accurate near the parameter sets in `at`, a list of dicts, or by default all over the posterior. Where its
    estimated error exceeds 1e-6 it returns NaN. A series parameter takes an array in the order of the series.
    """
    model = paired(model, data)
    problem, is_given = Problem(model, data).without_spectators, at is not None or not model.own_unknowns
    if is_given:
        listed = [at] if isinstance(at, Mapping) else [{}] if at is None else at
        bound = [model.bind(params, data.series_labels) for params in listed]
        if not bound or any(changed is not model for changed, _ in bound):
            raise PmjpError("`at` must list at least one parameter set, and may not change a fixed parameter.")
        thetas = np.array([theta for _, theta in bound])
    else:
        thetas = (_around_each_series if model.series_unknowns else _around_posterior)(model, data)
    if not problem.segments:
        return Likelihood(problem, None, np.zeros(0))
    accuracy, required = accuracy_for(_SIZING_TOLERANCE, _USES), thetas if is_given else thetas[:1]
    grown = grow(first_sets(problem, thetas[0]), required, accuracy).required()
    if len(thetas) > len(required):  # the function gives NaN at a far point that fails
        further = grow(
            grown.sets, thetas[1:], accuracy, _ALLOWANCE * grown.solutions[0].work + _LEAST_ALLOWANCE, -np.inf
        )
        grown = Grown(further.sets, grown.solutions + further.solutions, 0.0)
    log_factors = np.array([one.log_factors for one in grown.solutions if not one.error])
    worst = np.where(log_factors > -np.inf, log_factors, 0.0).min(axis=0)
    return Likelihood(problem, pair_for(grown, thetas, _SIZING_TOLERANCE, is_tight=True), worst)


def _around_each_series(model: Model, data: Data) -> np.ndarray:
    estimator, thetas = fitted_series(model, data)
    return estimator.nodes.sizing_points(
        thetas[spread_out(estimator.problem.coordinates(thetas), _SERIES_POINTS) if thetas.size else [0]], _SERIES_REACH
    )


def _around_posterior(model: Model, data: Data) -> np.ndarray:
    """The best pilot point, far points along the principal axes and between them, and points along any ridge."""
    tuning = tune(model, data)
    sample, scores, size = tuning.exploration.sample, tuning.problem.scores, len(model.unknowns)
    centre, highest = sample.scores[tuning.exploration.heights.argmax()], tuning.exploration.heights.max()
    variances, axes = np.linalg.eigh(moments(sample.scores, sample.weights)[1])
    diagonals = (1 - 2 * np.tri(size, k=-1)) / np.sqrt(size) if size > 1 else np.zeros((0, 1))
    directions = np.vstack([np.eye(size), diagonals]) @ (axes * np.sqrt(np.abs(variances))).T
    rays = centre + np.vstack([directions, -directions])[:, None] * np.linspace(1.0, 6.0, 11)[:, None]
    heights = tuning.estimator.log_attained(scores.theta(rays.reshape(-1, size))).reshape(rays.shape[:2])
    reach = np.cumprod(heights + scores.log_prior(rays) > highest - _RADIUS_DROP, axis=1).sum(axis=1)
    cloud = sample.scores[resampled(sample.weights, 2000, np.random.default_rng(0))]
    along = cloud[spread_out(cloud, int(np.clip(_RIDGE_WORK / tuning.estimator.work, *_RIDGE_POINTS)))]
    return scores.theta(np.vstack([centre, along, rays[np.arange(len(rays)), np.minimum(reach, 10)]]))
