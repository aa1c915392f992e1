"""`build_likelihood`: the log-likelihood as a pure function with fixed shapes, which knows when it is wrong."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data import Data
from ..errors import LimitError, ModelError, PmjpError, warn
from ..limits import current_limits, resource_limits
from ..model import Model
from ..precision import in_float64
from ..problem.design import spread_out
from ..problem.segments import Problem
from ..progress import shows
from ..solvers.batching import differentiable
from ..solvers.uniformisation import Series
from ..truncation.checked import UNFOLLOWED
from ..truncation.filter.batches import lanes_of
from ..truncation.filter.forward import log_factors, total
from ..truncation.filter.pair import NestedPair, leaks_anew
from ..truncation.sets.boundary import inner_and_outer
from ..truncation.sets.growth import EXACT
from ..truncation.sets.nested import TrimmedTruncations, is_exhaustive
from ..truncation.sets.projection import Projection, Solution, needs_log_space
from ..warm_up.weights import moments, resampled
from .arguments import as_vector
from .engine import fitted_series, tune

TOLERANCE = 1e-6
_INNER_LOSS = 1e-8  # so that the sets stay within the tolerance some way from where they were sized
_GRID_LOSS = 1e-7  # and the grid in time
_BOUNDING_WORK = 1e6  # the sets are trimmed and checked afterwards, so leaks are followed sooner than bounded
_ALLOWANCE, _LEAST_ALLOWANCE = 300, 2e8  # times the work at the centre, and for a cheap problem, for a far point
_WHOLE_WORK = 3e7  # a closed problem below this keeps every state, and is right everywhere
_RIDGE_WORK, _RIDGE_POINTS = 3e7, (3, 24)  # sizing points spread over the posterior, as many as are cheap
_SERIES_POINTS, _SERIES_REACH = 5, 5.0  # shared parameter sets, and the sds of each series' own about them
_RADIUS_DROP = 12.0  # the default box reaches to where the log posterior has fallen this far: about 5 sd
# How far a segment may fall below its worst value at the sizing points. Past the first, a route that neither set
# holds may explain the data; past the second, so may a state that underflowed between two intervals.
_SURPRISE, _UNDERFLOW_SURPRISE = 25.0, 500.0


class Likelihood:
    """Call it with a dict of the unknowns. It works under `jit`, `vmap` and `grad`, and needs float64."""

    def __init__(
        self, problem: Problem, projection: Projection, solutions: Sequence[Solution], thetas: np.ndarray
    ) -> None:
        self._problem = problem
        worst = np.min([solution.log_factors for solution in solutions], axis=0)
        if is_exhaustive(projection) and solutions[0].work < _WHOLE_WORK:
            levels = [TrimmedTruncations(projection, solutions, ()).state_sets(0)]
            is_chained = any(len(group.intervals) > 1 for group in problem.groups)
            self._least = worst - (_UNDERFLOW_SURPRISE if is_chained else np.inf)
        else:
            levels = list(inner_and_outer(projection, solutions, _INNER_LOSS))
            self._least = worst - _SURPRISE
        self._pair = NestedPair(problem, levels, thetas, Series(), needs_log_space(solutions))
        self._outer = self._pair.outer.plan
        if not self._pair.is_whole:
            self._inner, self._cleared_leak = (
                self._pair.inner.plan,
                self._pair.cleared_leak,
            )  # now, and not while tracing
        self._function = differentiable(self._batched, lanes_of(self._outer))

    def _batched(self, theta: Array) -> tuple[Array, Array]:
        (values, status), count = log_factors(self._outer, theta), self._problem.factor_count
        values = values[:, :count]
        value = inner = total(values, self._problem.multiplicity, jnp)
        is_trusted = (status == 0) & (values >= self._least).all(axis=1) & jnp.isfinite(value)
        if not self._pair.is_whole:
            found = log_factors(self._inner, lax.stop_gradient(theta))[0]
            factors, survivals = found[:, :count], found[:, count : count + self._inner.survivals]
            inner = total(factors, self._problem.multiplicity, jnp)
            is_trusted &= ~leaks_anew(survivals, self._cleared_leak, jnp)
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
    problem = Problem(model, data)
    projection = Projection(problem, EXACT._replace(bounding_work=_BOUNDING_WORK, in_time=_GRID_LOSS))
    if at is None and model.own_unknowns:
        thetas = (_around_each_series if model.series_unknowns else _around_posterior)(model, data)
        solved = [(thetas[0], projection.solve(thetas[0]))]
        with resource_limits(work=min(current_limits().work, _ALLOWANCE * solved[0][1].work + _LEAST_ALLOWANCE)):
            for theta in thetas[1:]:
                with contextlib.suppress(ModelError, LimitError):  # the function gives NaN there
                    solved.append((theta, projection.solve(theta)))
        solved = [(theta, solution) for theta, solution in solved if solution.log_likelihood(problem) > -np.inf]
    else:
        bound = [
            model.bind(params, data.series_labels)
            for params in ([at] if isinstance(at, Mapping) else [{}] if at is None else at)
        ]
        if not bound or any(changed is not model for changed, _ in bound):
            raise PmjpError("`at` must list at least one parameter set, and may not change a fixed parameter.")
        solved = [(theta, projection.solve(theta)) for _, theta in bound]
    if any(solution.unfollowed for _, solution in solved):
        warn(UNFOLLOWED)
    return Likelihood(
        problem, projection, [solution for _, solution in solved], np.array([theta for theta, _ in solved])
    )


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
