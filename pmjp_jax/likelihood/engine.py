"""The warm-up of each engine for a model and a table. It depends on no seed and is remembered."""

import dataclasses
import functools

import numpy as np

from ..cache import CACHE
from ..data import Data
from ..estimator import UNRESOLVED
from ..limits import current_limits, require_within
from ..model import Model
from ..particles.batches import new_keys
from ..pooling.estimator import PooledEstimator
from ..pooling.surface import PooledSurface
from ..precision import in_float64
from ..problem.problem import Problem, paired
from ..warm_up.starts import require_unknowns
from ..warm_up.tuning import Announce, Tuning, warm_up
from ..warm_up.weights import resampled
from .choice import TRUNCATION, Choice, choose_engine, engine_behind, on_either_engine, surface_on

_TERM_VARIANCE = 1e-4  # of one series' log estimate, for its pointwise term
_FITTED_POINTS = 64


def engine_of(tuning: Tuning) -> str:
    return engine_behind(tuning.estimator)


def _key(model: Model, data: Data) -> tuple:
    paired(model, data)
    return model.fingerprint, data.fingerprint, current_limits()


@in_float64
def tune(
    model: Model, data: Data, announce: Announce = lambda _: None, engine: str = TRUNCATION, most_work: float = np.inf
) -> Tuning:
    """Kernels share the result, so a second run compiles nothing.

    It is refused if state sets cost over `most_work` at a peak, whether that is found now or was found before.
    """

    def build() -> Tuning:
        problem = Problem(model, data)
        tuning = warm_up(functools.partial(surface_on, engine, problem, most_work), announce)
        return dataclasses.replace(tuning, new_surface=functools.partial(surface_on, engine, problem))

    tuning = CACHE.tunings.get((*_key(model, data), engine), build)
    require_within(getattr(tuning.estimator, "peak_work", 0.0), most_work)
    return tuning


@in_float64
def tune_cheaper(model: Model, data: Data, announce: Announce = lambda _: None) -> tuple[Tuning, str]:
    """On the engine that costs less, with the reason for it."""

    def choose() -> tuple[str, str]:
        announce("choosing the engine")
        problem = Problem(model, data)
        require_unknowns(problem)

        def tuned(choice: Choice) -> tuple[str, str]:
            announce(f"engine: {choice.engine}, because {choice.reason}")
            tune(model, data, announce, choice.engine, choice.most_work)
            return choice.engine, choice.reason

        return on_either_engine(problem, tuned)

    engine, reason = CACHE.engines.get(_key(model, data), choose)
    return tune(model, data, announce, engine), reason


def pooled_at(problem: Problem, engine: str, theta: np.ndarray, variance: float) -> PooledEstimator:
    """For a model with series parameters: an estimator that is fitted to these shared ones, and checked at some."""
    surface, generator = surface_on(engine, problem), np.random.default_rng(0)
    assert isinstance(surface, PooledSurface)
    surface.variance, theta = variance, generator.permutation(theta)[:_FITTED_POINTS]
    surface.fit_to(theta, generator)
    for point in theta[surface.evaluate(theta)[1] == UNRESOLVED]:
        surface.resolve(point)
    return surface.estimator()


def integrated_terms(problem: Problem, engine: str, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' log-likelihood with its own parameters integrated out, [row, series], and their standard errors."""
    estimator, generator = (
        pooled_at(problem, engine, theta, _TERM_VARIANCE * problem.separate_series),
        np.random.default_rng(0),
    )
    rows = np.append(np.arange(len(theta)), generator.integers(len(theta), size=_FITTED_POINTS))
    values = estimator.by_series(theta[rows], new_keys(generator, len(rows)))[0]
    return values[: len(theta)], np.sqrt(((values[len(theta) :] - values[rows[len(theta) :]]) ** 2).mean(axis=0) / 2)


def pooled_alone(
    model: Model, data: Data, engine: str | None = None, variance: float = _TERM_VARIANCE
) -> PooledEstimator:
    """Where only the series parameters are unknown. The `variance` is that of each series' log estimate."""
    problem = Problem(model, data)
    return pooled_at(problem, engine or choose_engine(problem).engine, np.zeros((1, 0)), variance * len(data.series))


def fitted_series(model: Model, data: Data) -> tuple[PooledEstimator, np.ndarray]:
    """On state sets, with draws of the shared parameters from near their posterior."""
    if not model.written_priors:
        return pooled_alone(model, data, TRUNCATION), np.zeros((1, 0))
    tuning = tune(model, data)
    assert isinstance(tuning.estimator, PooledEstimator)
    sample = tuning.exploration.sample
    return tuning.estimator, tuning.problem.scores.theta(
        sample.scores[resampled(sample.weights, 500, np.random.default_rng(0))]
    )
