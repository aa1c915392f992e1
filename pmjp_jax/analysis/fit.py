"""Point estimates: maximum likelihood, or the mode of the posterior."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..data import Data
from ..errors import ModelError, warn
from ..estimator import Surface
from ..likelihood.choice import FEW_SOLVES_WORK, TRUNCATION, Choice, on_either_engine
from ..likelihood.engine import tune
from ..likelihood.estimate import estimate_log_likelihood
from ..limits import current_limits
from ..model import Model
from ..particles.surface import ParticleSurface
from ..pooling.surface import PooledSurface
from ..precision import in_float64
from ..problem.problem import Problem
from ..progress import shows
from ..truncation.checked import accuracy_for
from ..truncation.growth import grow
from ..truncation.programs import evaluate
from ..truncation.sets import Sets
from ..truncation.surface import TruncationSurface
from ..truncation.table import Layout
from ..warm_up.modes import find_peaks
from ..warm_up.newton import Objective, differences
from ..warm_up.starts import first_possible, prior_shape, require_unknowns, starting_points
from ..warm_up.target import Target
from ..warm_up.tempering import temper
from .noisy_peak import find_noisy_peak

_ACCURACY = accuracy_for(1e-6, uses=1e3)
# In standard errors. Differences fill the filter's lanes, and cost less than compiling its adjoint would.
_SLOPE_SPACING, _CURVATURE_SPACING = 1e-3, 1e-2
_MOST_TEMPERED = 12  # unknowns: with more, no draw from the prior is a better start than the first guess
_STEP_SHARES = 0.3 ** np.arange(8)
_SLOPE_TOLERANCE = 1e-5  # per standard error
_LEVEL = 1e-3  # a slope per standard error below which the maximum has been reached
_ITERATIONS = 60
_POLISHES, _SETS_AGREE = 4, 1e-4  # fixed sets are built again until they give the exact value where the search ends
_WIDEST = 1e3  # prior sds; the likelihood alone may be far flatter than the prior
_QUIETER = 100.0  # times than for sampling: more nodes cost little for the variance that they save
_FLAT = 30.0  # a standard error this large in the logarithm means no curvature at all


class _Four(NamedTuple):
    params: dict[str, float]
    standard_errors: dict[str, float]  # from the curvature; infinite where there is none
    log_likelihood: float
    converged: bool


class Fit(_Four):
    """The attributes are 0 unless the fit was by particles, or integrated series parameters out."""

    monte_carlo_error: float = 0.0  # the standard error of `log_likelihood`
    params_monte_carlo_error: Mapping[str, float] = {}  # and of each estimate, from the same noise


class _Top(NamedTuple):
    position: np.ndarray
    factor: np.ndarray  # the units of the slope and the curvature
    slope: np.ndarray
    curvature: np.ndarray
    log_likelihood: float
    converged: bool
    monte_carlo_errors: tuple[float, Any] = (0.0, 0.0)  # of the log-likelihood and of the position


@in_float64
@shows("finding the maximum")
def fit(model: Model, data: Data, prior: bool = False) -> Fit:
    """Find the values of the unknowns of `model` that make `data` most likely, within the priors' supports.

    With `prior`, it finds the mode of the posterior instead. Returns `params` and `standard_errors`, as dicts; the
    `log_likelihood` there; and whether the search `converged`. A parameter by column has a key for each label, as
    `bias[obs3]`.

    A problem that is too large for state sets is fitted by particles, and series parameters are integrated out. The
    result's attributes `monte_carlo_error` and `params_monte_carlo_error` then give the noise from that.
    """
    problem = Problem(model, data)
    model = problem.model
    model.require_fixed_effects()
    if model.series_unknowns and not model.unknowns:
        raise ModelError("fit integrates series parameters out, and this model has no other unknown. Use sample.")
    require_unknowns(problem)

    def log_prior(position: Any, xp: Any = np) -> Any:
        # No Jacobian: the mode is that of the parameters as written.
        total = model.prior.log_densities(model.theta_at(position, xp), xp).sum(axis=-1)
        return total if prior else xp.where(xp.isfinite(total), 0.0, -xp.inf)

    def search(choice: Choice) -> _Top:
        surface = choice.surface
        if isinstance(surface, ParticleSurface | PooledSurface):
            return _by_estimates(surface, choice.engine, log_prior)
        return _on_state_sets(surface, log_prior)

    top = on_either_engine(problem, search, FEW_SOLVES_WORK)
    position, factor, slope, curvature, value, converged, (value_error, position_errors) = top

    bends, axes = np.linalg.eigh(curvature)
    root = factor @ axes / np.sqrt(np.maximum(bends, 1e-12))
    sd = np.linalg.norm(root, axis=1)
    is_flat = sd > _FLAT * np.maximum(1.0, prior_shape(model)[1] / 5)
    if is_flat.any():
        names = ", ".join(name for name, flat in zip(model.unknowns, is_flat) if flat)
        warn(
            f"The best {names} is at the edge of its range or not determined by the data, so it has no standard error."
        )
    # A bound that is itself unknown moves what it bounds.
    jacobian = (
        model.theta_at(position + 1e-6 * np.eye(len(sd))) - model.theta_at(position - 1e-6 * np.eye(len(sd)))
    ).T / 2e-6
    errors = dict(zip(model.unknowns, np.where(is_flat, np.inf, np.linalg.norm(jacobian @ root, axis=1)).tolist()))
    if not converged:
        steepest = model.unknowns[
            int(np.abs(np.linalg.solve(factor.T, slope) * np.sqrt((factor**2).sum(axis=1))).argmax())
        ]
        warn(
            f"fit did not converge: the {'posterior' if prior else 'likelihood'} is not level in {steepest} where the "
            "search stopped. The maximum may lie at a kink or an edge, or along a long ridge, so the standard errors "
            "mean little. Use sample, or fix a parameter that the data do not determine."
        )
    found = Fit(_params_at(model, position), errors, value, converged)
    found.monte_carlo_error = value_error
    found.params_monte_carlo_error = dict(zip(model.unknowns, (position_errors * jacobian.diagonal()).tolist()))
    return found


def _params_at(model: Model, position: np.ndarray) -> dict[str, float]:
    return dict(zip(model.unknowns, model.theta_at(position).tolist()))


def _on_state_sets(surface: TruncationSurface, log_prior: Callable[..., Any]) -> _Top:
    """The sets are grown again where the polish ends, until they were right there all along."""
    problem, model = surface.problem, surface.problem.model
    position, factor = _best_peak(surface, log_prior)

    def solved(sets: Sets) -> tuple[Sets, float]:
        grown = grow(sets, problem.scores.evaluable(model.theta_at(position))[None], _ACCURACY).required()
        return grown.sets, float(problem.steps.log_likelihood(grown.solutions[0].log_factors))

    sets, value = solved(surface.sets.pair.outer)
    for _ in range(_POLISHES):
        layout = sets.layout(sets.depth_for(_ACCURACY.tolerance), current_limits().work)
        position, height, slope, curvature = _polish(functools.partial(_height, layout, log_prior), position, factor)
        sets, value = solved(sets)
        if sets_agree := abs(value - height + float(log_prior(position))) < _SETS_AGREE:
            break
    return _Top(position, factor, slope, curvature, value, bool(sets_agree and np.abs(slope).max() < _LEVEL))


def _by_estimates(surface: ParticleSurface | PooledSurface, engine: str, log_prior: Callable[..., Any]) -> _Top:
    model, data = surface.problem.model, surface.problem.data
    try:
        centre, factor = _best_peak(surface.approximation, log_prior)
    except ModelError:  # the approximation breaks down everywhere
        tuning = tune(model, data, engine=engine)
        centre, factor = tuning.best, np.linalg.cholesky(tuning.moments[1])
    if isinstance(surface, PooledSurface):
        surface.variance /= _QUIETER if engine == TRUNCATION else 1.0
    peak = find_noisy_peak(surface, log_prior, centre, factor)
    if isinstance(surface, PooledSurface):
        surface.resolve(theta := surface.problem.scores.inside(model.theta_at(peak.position)))
        value, error = surface.estimator().mean_estimate(theta, np.random.default_rng(0))
    else:
        value, error = estimate_log_likelihood(model, data, _params_at(model, peak.position))
    way = np.linalg.solve(peak.factor, peak.position - centre)
    return _Top(
        peak.position, peak.factor, way, peak.curvature, value, peak.is_settled, (error, peak.monte_carlo_errors)
    )


def _best_peak(surface: Surface, log_prior: Callable[..., Any]) -> tuple[np.ndarray, np.ndarray]:
    """Its position, and a Cholesky factor of its covariance."""
    problem = surface.problem
    target, generator, scores = Target(surface), np.random.default_rng(0), problem.scores
    candidates = starting_points(problem)
    first = first_possible(target, candidates, generator)
    populations = temper(target, generator) if target.size <= _MOST_TEMPERED else []
    bests = [points[heights.argmax()] for points, heights in populations]
    target.own_prior = log_prior
    starts = np.vstack([first, *bests])
    if bests:
        starts = starts[np.argsort(-target.height(starts), kind="stable")]
        target.restart_at(starts[0])
    peak = find_peaks(target, np.vstack([starts, candidates[1:]]), _WIDEST)[0][0]
    # The polish takes steps of about one standard error, which must be finite where the peak is flat.
    widest, slope = np.maximum(2 * prior_shape(problem.model)[1], 5.0), scores.slope(peak.point)
    variances, axes = np.linalg.eigh(peak.covariance * np.outer(slope / widest, slope / widest))
    covariance = (axes * np.clip(variances, 1e-15, 1.0)) @ axes.T * np.outer(widest, widest)
    return scores.position(peak.point), np.linalg.cholesky(covariance)


def _height(layout: Layout, log_prior: Callable[..., Any], positions: np.ndarray) -> np.ndarray:
    return evaluate(layout, layout.graph.lattice.model.theta_at(positions), 0).values + log_prior(positions)


@functools.cache
def _optimiser() -> tuple[Callable[..., Any], Callable[..., Any]]:
    import optax

    optimiser = optax.lbfgs(linesearch=None, scale_init_precond=False)
    return jax.jit(optimiser.init), jax.jit(optimiser.update)


def _polish(
    height: Objective, centre: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """L-BFGS in units of standard errors. Returns the position, its height, the slope and minus the curvature."""

    def at(offsets: np.ndarray) -> np.ndarray:
        return height(centre + offsets @ factor.T)

    def differenced(spacing: float, is_crossed: bool) -> list[np.ndarray]:
        found = differences(at, offset[None], value[None], np.full((1, len(offset)), spacing), np.array([is_crossed]))
        return [x[0] for x in found]

    offset = np.zeros(len(centre))
    (begin, update), value = _optimiser(), at(offset[None])[0]
    state, slope = begin(offset), differenced(_SLOPE_SPACING, False)[0]
    for _ in range(_ITERATIONS):
        if not np.abs(slope).max() > _SLOPE_TOLERANCE:
            break
        direction, state = update(-slope, state, offset)
        # The lanes of one batch take the place of a line search.
        step = np.asarray(direction) * (-1.0 if np.asarray(direction) @ slope < 0 else 1.0)
        trials = offset + _STEP_SHARES[:, None] * step / max(1.0, np.abs(factor @ step).max())
        values = at(trials)
        if not (is_better := values > value).any():
            break
        offset, value = trials[is_better.argmax()], values[is_better.argmax()]
        slope = differenced(_SLOPE_SPACING, False)[0]
    return centre + factor @ offset, float(value), slope, differenced(_CURVATURE_SPACING, True)[1]
