"""The choice of engine for a model and a table, and its warm-up."""

import functools

from ..cache import CACHE
from ..data import Data
from ..estimator import Surface
from ..limits import current_limits
from ..model import Model
from ..precision import in_float64
from ..problem.segments import Problem, check_pair
from ..truncation.surface import TruncationSurface
from ..warm_up.tuning import Announce, Tuning, warm_up


def new_surface(problem: Problem) -> Surface:
    return TruncationSurface(problem)


@in_float64
def tune(model: Model, data: Data, announce: Announce = lambda _: None) -> Tuning:
    """The result depends on no seed and is remembered, so kernels share it and a second run compiles nothing."""
    check_pair(model, data)
    key = (model.fingerprint, data.fingerprint, current_limits())
    return CACHE.tunings.get(key, lambda: warm_up(functools.partial(new_surface, Problem(model, data)), announce))
