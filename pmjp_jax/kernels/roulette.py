"""The roulette as users choose and call it: its stopping laws, and its public form."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..data import Data
from ..errors import PmjpError
from ..estimator import OVERFLOW, Estimator, is_rejected
from ..likelihood.arguments import as_vector
from ..likelihood.engine import tune
from ..limits import current_limits
from ..model import Model
from ..precision import in_float64
from ..truncation.roulette import PaperLevels, Roulette
from ..truncation.stopping import Paper
from ..warm_up.tuning import Tuning
from .base import Params


def choose_estimator(tuning: Tuning, stopping: str, a: float | None) -> Estimator:
    return tuning.estimator if stopping == "geometric" and a is None else choose_roulette(tuning, stopping, a)


def choose_roulette(tuning: Tuning, stopping: str = "geometric", a: float | None = None) -> Roulette:
    model = tuning.problem.model
    if model.varies_in_time or model.stationary or model.series_unknowns:
        raise PmjpError(
            "The paper's untuned sets cannot take time in a rate, a stationary start or series parameters. Leave "
            "`stopping` and `a` out."
        )
    tuned = tuning.estimator
    assert isinstance(tuned, Roulette)
    if stopping == "geometric" and a is None:
        return tuned
    if stopping != "paper":
        raise PmjpError(f"stopping must be 'geometric' or 'paper', and only 'paper' takes a; got {stopping!r}.")
    law = Paper() if a is None else Paper(a)
    levels = tuning.built.get(PaperLevels, lambda: PaperLevels(tuned.levels.up_to(1)[1]))
    return tuning.built.get(law, lambda: Roulette(tuning.problem, levels, law, tuned.typical, current_limits().work))


class RouletteEstimator(NamedTuple):
    """exp(log_estimate(params, draw_levels(key))) has the likelihood as its mean. Both functions are pure."""

    draw_levels: Callable[[Array], Array]
    log_estimate: Callable[[Params, Array], Array]  # NaN if a level is past `levels`, or a rate is undefined
    log_survival: Callable[[int], float]  # log P(level >= n)
    levels: int


@in_float64
def roulette_estimator(
    model: Model, data: Data, stopping: str = "geometric", a: float | None = None, levels: int | None = None
) -> RouletteEstimator:
    """An unbiased estimator of the likelihood of `data` under `model`.

    It has `draw_levels(key)` and the differentiable `log_estimate(params, levels)`. `stopping` and `a` are as for
    `roulette_mh`. It holds so many `levels` of state sets: the default is exceeded about once in 20,000 draws.
    """
    roulette = choose_estimator(tune(model, data), stopping, a)
    if not isinstance(roulette, Roulette):
        raise PmjpError("roulette_estimator cannot take series parameters. Use build_likelihood, which is given them.")
    capacity = roulette.capacity(levels)

    def log_estimate(params: Params, drawn: Array) -> Array:
        value, status = roulette.log_estimate(
            as_vector(model, params), jnp.broadcast_to(drawn, roulette.shape), capacity
        )
        return jnp.where(is_rejected(status) | (status & OVERFLOW != 0), jnp.nan, value)

    def draw_levels(key: Array) -> Array:
        return roulette.auxiliary(jax.random.exponential(key, roulette.shape), jnp)

    return RouletteEstimator(draw_levels, log_estimate, roulette.law.log_survival, capacity)
