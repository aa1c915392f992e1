"""The warm-up of each engine for a model and a table. It depends on no seed and is remembered."""

import functools
from contextlib import suppress

import numpy as np

from ..cache import CACHE
from ..data import Data
from ..errors import LimitError
from ..estimator import UNRESOLVED, EngineSurface
from ..limits import current_limits
from ..model import Model
from ..particles.batches import new_keys
from ..pooling.estimator import PooledEstimator
from ..pooling.surface import PooledSurface
from ..precision import in_float64
from ..problem.segments import Problem, check_pair
from ..warm_up.starts import require_unknowns
from ..warm_up.tuning import Announce, Tuning, warm_up
from ..warm_up.weights import resampled
from .choice import (
    COMMON,
    TRUNCATION,
    Choice,
    choose_engine,
    common_choice,
    engine_behind,
    on_either_engine,
    surface_on,
)

_TERM_VARIANCE = 1e-4  # of one series' log estimate, for its pointwise term
_FITTED_POINTS = 64


def new_surface(problem: Problem) -> EngineSurface:
    return surface_on(TRUNCATION, problem)


def engine_of(tuning: Tuning) -> str:
    return engine_behind(tuning.estimator)


def _key(model: Model, data: Data) -> tuple:
    check_pair(model, data)
    return model.fingerprint, data.fingerprint, current_limits()


@in_float64
def tune(
    model: Model,
    data: Data,
    announce: Announce = lambda _: None,
    engine: str = TRUNCATION,
    surface: EngineSurface | None = None,
) -> Tuning:
    """Kernels share the result, so a second run compiles nothing."""

    def build() -> Tuning:
        new = new_surface if engine == TRUNCATION else functools.partial(surface_on, engine)
        return warm_up(functools.partial(new, Problem(model, data)), announce, surface=surface)

    return CACHE.tunings.get((*_key(model, data), engine), build)


@in_float64
def tune_on(model: Model, data: Data, engine: str, announce: Announce = lambda _: None) -> Tuning:
    """As method `auto` does once it has chosen the engine, so with a common state set where that pays."""

    def kind_of_sets() -> str:
        if choice := common_choice(Problem(model, data)):
            with suppress(LimitError):
                tune(model, data, announce, COMMON, choice.surface)
                return COMMON
        return TRUNCATION

    if engine == TRUNCATION:
        engine = CACHE.engines.get((*_key(model, data), engine), kind_of_sets)
    return tune(model, data, announce, engine)


@in_float64
def tune_cheaper(model: Model, data: Data, announce: Announce = lambda _: None) -> tuple[Tuning, str]:
    """On the engine that costs less, with the reason for it."""

    def choose() -> tuple[str, str]:
        announce("choosing the engine")
        problem = Problem(model, data)
        require_unknowns(problem)

        def tuned(choice: Choice) -> tuple[str, str]:
            announce(f"engine: {choice.shown_engine}, because {choice.reason}")
            tune(model, data, announce, choice.engine, choice.surface)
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


def pooled_alone(model: Model, data: Data, engine: str | None = None) -> PooledEstimator:
    """Where only the series parameters are unknown."""
    problem = Problem(model, data)
    return pooled_at(
        problem, engine or choose_engine(problem).engine, np.zeros((1, 0)), _TERM_VARIANCE * len(data.series)
    )


def fitted_series(model: Model, data: Data) -> tuple[PooledEstimator, np.ndarray]:
    """On state sets, with draws of the shared parameters from near their posterior."""
    if not model.unknowns:
        return pooled_alone(model, data, TRUNCATION), np.zeros((1, 0))
    tuning = tune(model, data)
    assert isinstance(tuning.estimator, PooledEstimator)
    sample = tuning.exploration.sample
    return tuning.estimator, tuning.problem.scores.theta(
        sample.scores[resampled(sample.weights, 500, np.random.default_rng(0))]
    )
