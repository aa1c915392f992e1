"""The roulette estimator that the kernels share, and its public form."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..data import Data
from ..errors import PmjpError
from ..likelihood.arguments import as_vector
from ..likelihood.filter import is_rejected
from ..likelihood.roulette import Roulette
from ..likelihood.stopping import Paper
from ..model import Model
from ..precision import in_float64
from ..spaces.ladders import PaperLadder
from ..tuning.warm_up import Tuning, tune
from .base import Params, remembered


def choose_roulette(tuning: Tuning, stopping: str, a: float | None) -> Roulette:
    if stopping == "geometric" and a is None:
        return tuning.roulette
    if stopping != "paper":
        raise PmjpError(f"stopping must be 'geometric' or 'paper', and only 'paper' takes a; got {stopping!r}.")
    law, tuned = Paper() if a is None else Paper(a), tuning.roulette
    ladder = remembered(tuning.built, PaperLadder, lambda: PaperLadder(tuning.problem))
    return remembered(tuning.built, law, lambda: Roulette(ladder, law, tuned.typical, tuned.log_space))


class Estimator(NamedTuple):
    """exp(log_estimate(params, draw_levels(key))) has the likelihood as its mean. Both functions are pure."""

    draw_levels: Callable[[Array], Array]
    log_estimate: Callable[[Params, Array], Array]  # NaN if a level is past `levels`, or a rate is undefined
    log_survival: Callable[[int], float]  # log P(level >= n)
    levels: int


@in_float64
def roulette_estimator(
    model: Model, data: Data, stopping: str = "geometric", a: float | None = None, levels: int | None = None
) -> Estimator:
    """The unbiased estimator, holding `levels` levels. The default is exceeded about once in 20,000 draws."""
    roulette = choose_roulette(tune(model, data), stopping, a)
    capacity = roulette.capacity(levels)
    function = roulette.function(capacity)

    def log_estimate(params: Params, drawn: Array) -> Array:
        value, status = function(as_vector(model, params), jnp.broadcast_to(drawn, roulette.shape))
        return jnp.where(is_rejected(status) | roulette.overflows(jnp.asarray(drawn), capacity), jnp.nan, value)

    return Estimator(roulette.draw_levels, log_estimate, roulette.law.log_survival, capacity)
