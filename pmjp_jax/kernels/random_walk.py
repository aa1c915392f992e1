"""Algorithm 1: pseudo-marginal random-walk Metropolis-Hastings."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data import Data
from ..estimator import OVERFLOW, Estimator
from ..likelihood.engine import tune
from ..model import Model
from ..warm_up.tuning import Tuning
from .base import Info, Kernel
from .marginal import MarginalKernel, MarginalState, metropolis, normals_to_split, split_normals
from .roulette import choose_estimator

_LOG_SCALES = (-1.2, 0.7)  # a noisy estimate rejects at any step size, so warm-up may move the step only so far


class RandomWalk(MarginalKernel):
    name = "roulette_mh"

    def __init__(self, tuning: Tuning, estimator: Estimator, mcwm: bool = False) -> None:
        super().__init__(tuning, estimator)
        self.exact = not mcwm
        size = len(self.model.unknowns)
        # The optimal scale and acceptance rate of Gelman, Roberts and Gilks (1996).
        self.factor = 2.38 / math.sqrt(size) * np.linalg.cholesky(tuning.moments[1])
        self.best_rate = 0.234 + 0.21 / size

    def adaptive_step(self, key: Array, state: MarginalState, gain: Array) -> tuple[MarginalState, Info]:
        key, redraw_key = jax.random.split(key)
        normals = jax.random.normal(key, (normals_to_split(self.estimator) + len(self.factor),))
        levels, log_uniform, normals = split_normals(self.estimator, normals)
        overflow = jnp.int32(0)
        if not self.exact:
            redrawn = self.draw_auxiliary(redraw_key)
            log_density, overflow = self.log_density(state.position, redrawn)
            state = state._replace(levels=redrawn, log_density=log_density)
        position = state.position + jnp.exp(state.log_scales[0]) * (self.factor * normals).sum(axis=1)
        log_density, status = self.log_density(position, levels)
        proposed = self.state_at(position, levels, log_density, state.log_scales)
        state, rate, accepted = metropolis(log_uniform, log_density - state.log_density, proposed, state)
        log_scale = jnp.clip(state.log_scales[0] + gain * (rate - self.best_rate), *_LOG_SCALES)
        state = state._replace(log_scales=state.log_scales.at[0].set(log_scale))
        level = self.estimator.level(levels)
        return state, Info.of(state.log_density, rate, accepted, level, status | overflow & OVERFLOW)


def roulette_mh(
    model: Model, data: Data, stopping: str = "geometric", a: float | None = None, mcwm: bool = False
) -> Kernel:
    """A random walk for `model` and `data` on the roulette estimate: Algorithm 1 of the paper.

    `stopping="paper"` uses its stopping law, with parameter `a` (0.95), on its untuned boxes. `mcwm=True` redraws the
    current estimate at every step (Monte Carlo within Metropolis), which is approximate.
    """
    return build_roulette_mh(tune(model, data), stopping, a, mcwm)


def build_roulette_mh(
    tuning: Tuning, stopping: str = "geometric", a: float | None = None, mcwm: bool = False
) -> Kernel:
    estimator = choose_estimator(tuning, stopping, a)
    return tuning.built.get((RandomWalk, estimator, mcwm), lambda: RandomWalk(tuning, estimator, mcwm))
