"""Point estimates: maximum likelihood, or the mode of the posterior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ..data import Data
from ..errors import warn
from ..estimator import is_rejected
from ..likelihood.exact import log_likelihood
from ..likelihood.modes import find_modes
from ..model import Model
from ..precision import in_float64
from ..problem.segments import Problem
from ..truncation.checked import checked_truncations
from ..truncation.filter.forward import log_factors, total
from ..warm_up.starts import prior_shape, require_unknowns

_SLOPE_TOLERANCE = 1e-5  # per standard error
_ITERATIONS = 60
_FLAT = 30.0  # a standard error this large in the logarithm means no curvature at all


class Fit(NamedTuple):
    params: dict[str, float]
    standard_errors: dict[str, float]  # from the curvature; infinite where there is none
    log_likelihood: float
    converged: bool


@in_float64
def fit(model: Model, data: Data, prior: bool = False) -> Fit:
    """The maximum of the likelihood within the priors' supports, or with `prior` the mode of the posterior."""
    problem = Problem(model, data)
    require_unknowns(problem)

    def log_prior(position: Any, xp: Any = np) -> Any:
        theta = model.theta_at(position, xp)
        # No Jacobian: the mode is that of the parameters as written.
        terms = [density.log_density(theta[..., index], xp) for index, density in enumerate(model.priors.values())]
        return sum(terms) if prior else xp.where(xp.isfinite(sum(terms)), 0.0, -xp.inf)

    peak = find_modes(problem, log_prior, np.maximum(2 * prior_shape(model)[1], 5.0)).peaks[0]
    position, factor = peak.position, np.linalg.cholesky(peak.covariance)
    for _ in range(4):
        position, on_sets, slope, curvature = _polish(problem, log_prior, position, factor)
        params = dict(zip(model.unknowns, model.theta_at(position).tolist()))
        value = log_likelihood(model, data, params)
        if sets_agree := abs(value - on_sets) < 1e-4:
            break

    bends, axes = np.linalg.eigh(curvature)
    sd = np.sqrt(((factor @ axes) ** 2 / np.maximum(bends, 1e-12)).sum(axis=1))
    is_flat = sd > _FLAT * np.maximum(1.0, prior_shape(model)[1] / 5)
    if is_flat.any():
        names = ", ".join(name for name, flat in zip(model.unknowns, is_flat) if flat)
        warn(
            f"The best {names} is at the edge of its range or not determined by the data, so it has no standard error."
        )
    stretch = (model.theta_at(position + 1e-6) - model.theta_at(position - 1e-6)) / 2e-6
    errors = dict(zip(model.unknowns, np.where(is_flat, np.inf, sd * stretch).tolist()))
    return Fit(params, errors, value, bool(sets_agree and np.abs(slope).max() < 100 * _SLOPE_TOLERANCE))


def _polish(
    problem: Problem, log_prior: Callable[..., Any], centre: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """L-BFGS in units of standard errors. Returns the position, its log-likelihood, the slope and the curvature."""
    model = problem.model
    plan = next(checked_truncations(problem, model.theta_at(centre)[None], 1e-7)).plan(problem)

    def loss(offset: Array) -> Array:
        position = centre + factor @ offset
        values, status = log_factors(plan, model.theta_at(position, jnp)[None])
        value = total(values[0], problem.multiplicity, jnp) + log_prior(position, jnp)
        return jnp.where(is_rejected(status[0]), jnp.inf, -value)

    loss_and_slope = jax.jit(jax.value_and_grad(loss))
    optimiser = optax.lbfgs(linesearch=None, scale_init_precond=False)
    update = jax.jit(optimiser.update)
    offset = np.zeros(len(centre))
    state, (value, slope) = jax.jit(optimiser.init)(offset), jax.device_get(loss_and_slope(offset))
    for _ in range(_ITERATIONS):
        if not np.abs(slope).max() > _SLOPE_TOLERANCE:
            break
        direction, state = update(slope, state, offset)
        # Backtracking on the host reuses the one compiled gradient; a traced line search would compile more.
        step = np.asarray(direction) * (-1.0 if np.asarray(direction) @ slope > 0 else 1.0)
        step /= max(1.0, np.abs(factor @ step).max())
        for share in 0.3 ** np.arange(8):
            trial = jax.device_get(loss_and_slope(offset + share * step))
            if trial[0] <= value + 1e-9:
                offset, (value, slope) = offset + share * step, trial
                break
        else:
            break
    steps = 1e-3 * np.eye(len(centre))
    curvature = (
        np.array([np.subtract(loss_and_slope(offset + s)[1], loss_and_slope(offset - s)[1]) for s in steps]) / 2e-3
    )
    position = centre + factor @ offset
    return position, -float(value) - float(log_prior(position)), slope, np.nan_to_num(curvature + curvature.T) / 2
