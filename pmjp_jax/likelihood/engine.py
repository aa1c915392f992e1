"""The warm-up of each engine for a model and a table. It depends on no seed and is remembered."""

import functools

from ..cache import CACHE
from ..data import Data
from ..estimator import EngineSurface
from ..limits import current_limits
from ..model import Model
from ..particles.surface import ParticleSurface
from ..precision import in_float64
from ..problem.segments import Problem, check_pair
from ..truncation.surface import TruncationSurface
from ..warm_up.starts import require_unknowns
from ..warm_up.tuning import Announce, Tuning, warm_up
from .choice import PARTICLES, TRUNCATION, Choice, on_either_engine


def new_surface(problem: Problem) -> EngineSurface:
    return TruncationSurface(problem)


def engine_of(tuning: Tuning) -> str:
    return PARTICLES if tuning.exploration.is_noisy else TRUNCATION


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
        new = ParticleSurface if engine == PARTICLES else new_surface
        return warm_up(functools.partial(new, Problem(model, data)), announce, surface=surface)

    return CACHE.tunings.get((*_key(model, data), engine), build)


@in_float64
def tune_cheaper(model: Model, data: Data, announce: Announce = lambda _: None) -> tuple[Tuning, str]:
    """On the engine that costs less, with the reason for it."""

    def choose() -> tuple[str, str]:
        announce("choosing the engine")
        problem = Problem(model, data)
        require_unknowns(problem)

        def tuned(choice: Choice) -> tuple[str, str]:
            announce(f"engine: {choice.engine}, because {choice.reason}")
            tune(model, data, announce, choice.engine, choice.surface)
            return choice.engine, choice.reason

        return on_either_engine(problem, tuned)

    engine, reason = CACHE.engines.get(_key(model, data), choose)
    return tune(model, data, announce, engine), reason
