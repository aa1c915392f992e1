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
from ..problem.segments import Problem
from ..solvers.batching import differentiable
from ..solvers.uniformisation import Series
from ..truncation.filter.batches import lanes_of
from ..truncation.filter.forward import log_factors, total
from ..truncation.filter.plan import Plan, build_plan
from ..truncation.roulette import Roulette
from ..truncation.sets.boundary import inner_and_outer
from ..truncation.sets.growth import EXACT
from ..truncation.sets.nested import TrimmedTruncations, Truncation, is_closed
from ..truncation.sets.projection import Projection, Solution, needs_log_space
from .arguments import as_vector
from .modes import try_solve
from .tuning import tune

TOLERANCE = 1e-6
_WHOLE_WORK = 3e7  # a closed problem below this keeps every state, and is right everywhere
_RADIUS_DROP = 12.0  # the default box reaches to where the log posterior has fallen this far: about 5 sd
# How far a segment may fall below its worst value at the sizing points. Past the first, a route that neither set
# holds may explain the data; past the second, so may a state that underflowed between two intervals.
_SURPRISE, _UNDERFLOW_SURPRISE = 25.0, 500.0


class Likelihood:
    """Call it with a dict of the unknowns. It works under `jit`, `vmap` and `grad`, and needs float64."""

    def __init__(
        self, problem: Problem, projection: Projection, solutions: Sequence[Solution], typical: np.ndarray
    ) -> None:
        self._problem = problem

        def plan_for(level: Truncation) -> Plan:
            return build_plan(problem, [level], typical, Series(), needs_log_space(solutions))

        self._inner: Plan | None = None
        worst = np.min([solution.log_factors for solution in solutions], axis=0)
        if is_closed(projection.spaces) and solutions[0].work < _WHOLE_WORK:
            self._outer = plan_for(TrimmedTruncations(projection, solutions, ()).state_sets(0))
            is_chained = any(len(group.intervals) > 1 for group in problem.groups)
            self._least = worst - (_UNDERFLOW_SURPRISE if is_chained else np.inf)
        else:
            self._inner, self._outer = map(plan_for, inner_and_outer(projection, solutions, 1e-8))
            self._least = worst - _SURPRISE
        self._function = differentiable(self._batched, lanes_of(self._outer))

    def _batched(self, theta: Array) -> tuple[Array, Array]:
        values, status = log_factors(self._outer, theta)
        value = inner = total(values, self._problem.multiplicity, jnp)
        if self._inner is not None:
            inner = total(log_factors(self._inner, lax.stop_gradient(theta))[0], self._problem.multiplicity, jnp)
        is_trusted = (status == 0) & (values >= self._least).all(axis=1) & jnp.isfinite(value)
        return value, lax.stop_gradient(jnp.where(is_trusted, jnp.abs(value - inner), jnp.inf))

    def with_error(self, params: Mapping[str, Any]) -> tuple[Array, Array]:
        """The value on the fixed sets, and an estimate of its error: infinite where no estimate can be trusted."""
        return self._function(as_vector(self._problem.model, params))

    def __call__(self, params: Mapping[str, Any]) -> Array:
        value, error = self.with_error(params)
        return value * jnp.where(error <= TOLERANCE, 1.0, jnp.nan)  # a product, so that the slope is NaN too


@in_float64
def build_likelihood(
    model: Model, data: Data, at: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None
) -> Likelihood:
    """The log-likelihood as a pure JAX function, sized for the parameter sets `at` or else around the posterior.

    Where its estimated error exceeds 1e-6 it returns NaN.
    """
    problem = Problem(model, data)
    projection = Projection(problem, EXACT._replace(bounding_work=1e6))
    if at is None and model.unknowns:
        thetas = _around_posterior(model, data)
        first = projection.solve(thetas[0])
        found = [first, *(try_solve(projection, theta, first.work) for theta in thetas[1:])]
    else:
        bound = [model.bind(params) for params in ([at] if isinstance(at, Mapping) else [{}] if at is None else at)]
        if not bound or any(changed is not model for changed, _ in bound):
            raise PmjpError("`at` must list at least one parameter set, and may not change a fixed parameter.")
        thetas = np.array([theta for _, theta in bound])
        found = [projection.solve(theta) for theta in thetas]
    return Likelihood(problem, projection, [solution for solution in found if solution is not None], thetas[0])


def _around_posterior(model: Model, data: Data) -> np.ndarray:
    """The best pilot point, then far points along the posterior's principal axes and between them."""
    tuning = tune(model, data)
    centre, size = tuning.points[tuning.log_posterior.argmax()], len(model.unknowns)
    variances, axes = np.linalg.eigh(tuning.moments[1])
    diagonals = (1 - 2 * np.tri(size, k=-1)) / np.sqrt(size) if size > 1 else np.zeros((0, 1))
    directions = np.vstack([np.eye(size), diagonals]) @ (axes * np.sqrt(variances)).T
    rays = centre + np.vstack([directions, -directions])[:, None] * np.linspace(1.0, 6.0, 11)[:, None]
    assert isinstance(tuning.estimator, Roulette)
    heights = tuning.estimator.totals(tuning.estimator.capacity(2) - 1, model.theta_at(rays.reshape(-1, size)))
    is_high = (heights[0] + model.log_prior_at(rays).ravel() > tuning.log_posterior.max() - _RADIUS_DROP) & (
        heights[1] == 0
    )
    reach = np.cumprod(is_high.reshape(len(rays), -1), axis=1).sum(axis=1)
    return model.theta_at(np.vstack([centre, rays[np.arange(len(rays)), np.minimum(reach, 10)]]))
