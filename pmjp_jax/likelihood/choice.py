"""Which engine suits a model and a table. It goes by counted work, so the choice is the same on every machine."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..errors import LimitError, ModelError
from ..estimator import Surface
from ..limits import current_limits, resource_limits
from ..particles.calibration import rough_work
from ..particles.surface import ParticleSurface
from ..pooling.given import ByParticles, OnSets
from ..pooling.surface import PooledSurface
from ..problem.problem import Problem
from ..truncation.surface import TruncationSurface
from ..warm_up.modes import find_peaks
from ..warm_up.starts import first_possible, starting_points
from ..warm_up.target import Target

TRUNCATION, PARTICLES = "truncation", "particles"
_SMALL_WORK = 3e7  # a likelihood on state sets that costs less is not worth compiling a filter to compare with
_MISLED = 3  # times that, at the peak
_WORK_PER_STATE = 600  # listing states is slow and takes memory, so a limit on work limits them too
# State sets may cost so many times more: trimming makes them cheaper, and the noise of particles costs draws.
_PREFERENCE = 4
FEW_SOLVES_WORK = 3e8  # up to this, an answer without noise is worth the wait where few likelihoods are needed
_AFTER_WORK = 3e10  # for the paths or terms of all draws together
_PAST_LIMITS, _NO_PARTICLES = "its state sets would be past the limits", "particles cannot follow its paths"
_SMALL, _STATIONARY = "its state sets are small", "particles cannot draw a stationary start"
_WORK_PER_SERIES = 3e6  # about what its particle filter costs

Result = TypeVar("Result")
AnySurface = TruncationSurface | ParticleSurface | PooledSurface


class Choice(NamedTuple):
    engine: str
    reason: str
    work: float  # of one likelihood
    surface: AnySurface  # with what was learnt on the way
    most_work: float = np.inf  # where the engines were not compared: past this at a peak, they must be


def surface_on(engine: str, problem: Problem, most_work: float = np.inf) -> AnySurface:
    """State sets are refused if a likelihood costs over `most_work` at the first guess or at a peak."""
    if problem.separate_series:
        return PooledSurface(ByParticles(problem) if engine == PARTICLES else OnSets(problem))
    return ParticleSurface(problem) if engine == PARTICLES else TruncationSurface(problem, most_work)


def engine_behind(estimator: object) -> str:
    return getattr(estimator, "engine", TRUNCATION)


def _for_series(problem: Problem) -> Choice:
    """State sets, unless they are large for each series."""
    sets = OnSets(
        problem, np.inf if problem.model.stationary else _WORK_PER_SERIES * problem.separate_series + _SMALL_WORK
    )
    surface = PooledSurface(sets)
    try:
        first_guess(surface.approximation)
    except LimitError:
        if problem.model.stationary:
            raise
        return Choice(PARTICLES, "its state sets are large", np.inf, surface_on(PARTICLES, problem))
    return Choice(
        TRUNCATION,
        _STATIONARY if problem.model.stationary else _SMALL,
        surface.approximation.work,
        surface,
    )


def _small_sets(problem: Problem, small_work: float) -> TruncationSurface | None:
    sets = TruncationSurface(problem, _MISLED * small_work)
    try:
        with _at_most(small_work):
            first_guess(sets)
    except LimitError:
        return None
    return sets


def choose_engine(problem: Problem, small_work: float = _SMALL_WORK) -> Choice:
    """If the first guess misleads, state sets that were taken for small are refused at the peak. Then compare."""
    if problem.separate_series:
        return _for_series(problem)
    if problem.model.stationary:
        return Choice(TRUNCATION, _STATIONARY, np.inf, TruncationSurface(problem))
    if sets := _small_sets(problem, small_work):
        return Choice(TRUNCATION, _SMALL, sets.work, sets, sets.sets.most_work)
    return compare_engines(problem, small_work)


def compare_engines(problem: Problem, small_work: float = _SMALL_WORK) -> Choice:
    """At the peak of the approximate posterior."""
    particles = ParticleSurface(problem)
    theta = _likely_parameters(particles)
    try:
        work, refused = rough_work(particles.filters, theta[None]), None
    except (LimitError, ModelError) as error:
        work, refused = np.inf, error
    sets = TruncationSurface(problem, max(_PREFERENCE * work, small_work))
    try:
        with _at_most(sets.sets.most_work):
            sets.resolve(theta)
    except ModelError:  # the approximation knows nothing of where the model is undefined, and warm-up does
        if refused:
            return Choice(TRUNCATION, _NO_PARTICLES, np.inf, TruncationSurface(problem))
        return Choice(PARTICLES, "its state sets hold states in which the model is undefined", work, particles)
    except LimitError as error:
        if isinstance(refused, LimitError):
            raise _neither(error, refused) from None
        reason = f"its state sets would cost over {_PREFERENCE} times as much"
        return Choice(
            PARTICLES, reason if _PREFERENCE * work < current_limits().work else _PAST_LIMITS, work, particles
        )
    sets.sets.most_work, reason = np.inf, "particles would save too little"
    return Choice(TRUNCATION, _NO_PARTICLES if refused else reason, sets.work, sets)


def on_either_engine(problem: Problem, job: Callable[[Choice], Result], small_work: float = _SMALL_WORK) -> Result:
    """Do the job on the chosen engine, and on the other if that one meets a limit after all."""
    choice = choose_engine(problem, small_work)
    if choice.most_work < np.inf:
        with suppress(LimitError):
            return job(choice)
        choice = compare_engines(problem, small_work)
    try:
        return job(choice)
    except LimitError as error:
        if problem.model.stationary:
            raise
        first = error
    if choice.engine == TRUNCATION:
        other = Choice(PARTICLES, _PAST_LIMITS, np.inf, surface_on(PARTICLES, problem))
    else:
        other = Choice(TRUNCATION, _NO_PARTICLES, np.inf, surface_on(TRUNCATION, problem))
    try:
        return job(other)
    except LimitError as second:
        raise _neither(*((first, second) if choice.engine == TRUNCATION else (second, first))) from None


def _neither(on_sets: Exception, by_particles: Exception) -> LimitError:
    return LimitError(f"Neither engine can take this problem. Particles: {by_particles} State sets: {on_sets}")


def engine_after(problem: Problem, thetas: np.ndarray, attrs: Mapping[str, Any]) -> str:
    """For paths and terms at the draws of a result with these attributes: state sets wherever they are affordable."""
    if (
        not problem.segments
        or problem.model.stationary
        or attrs.get("engine", TRUNCATION if "model_fingerprint" in attrs else "") == TRUNCATION
    ):
        return TRUNCATION
    affordable = float(np.clip(_AFTER_WORK / len(thetas), _SMALL_WORK, FEW_SOLVES_WORK))
    # A result from elsewhere holds no filters to run again, so only state sets give it exact paths.
    sets = TruncationSurface(problem, affordable if "engine" in attrs else _MISLED * FEW_SOLVES_WORK)
    try:
        with _at_most(sets.sets.most_work):
            sets.resolve(np.median(thetas, axis=0))
    except LimitError:
        return PARTICLES
    return TRUNCATION


def _at_most(work: float) -> AbstractContextManager[None]:
    limits = current_limits()
    return resource_limits(work=min(limits.work, float(work)), states=min(limits.states, float(work) / _WORK_PER_STATE))


def first_guess(surface: Surface) -> None:
    """Leave the surface resolved where warm-up will begin."""
    problem = surface.problem
    if problem.model.unknowns:
        first_possible(Target(surface), starting_points(problem), np.random.default_rng(0))
    else:
        surface.resolve(np.zeros(0))


def _likely_parameters(surface: ParticleSurface) -> np.ndarray:
    """The peak of the approximate posterior, or a guess if there is none."""
    problem = surface.problem
    if not problem.model.unknowns:
        return np.zeros(0)
    target, candidates = Target(surface.approximation), starting_points(problem)
    try:
        first = first_possible(target, candidates, np.random.default_rng(0))
    except ModelError:
        return problem.scores.theta(candidates[0])
    return problem.scores.theta(find_peaks(target, np.vstack([first, candidates[1:]]))[0][0].point)
