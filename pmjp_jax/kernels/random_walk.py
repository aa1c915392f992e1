"""Algorithm 1: pseudo-marginal random-walk Metropolis-Hastings."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data import Data
from ..likelihood.roulette import Roulette
from ..model import Model
from ..tuning.warm_up import Tuning, tune
from .base import Info, Kernel, remembered
from .estimator import choose_roulette
from .marginal import MarginalKernel, MarginalState, metropolis, normals_to_split, split_normals


class RandomWalk(MarginalKernel):
    name = "roulette_mh"

    def __init__(self, tuning: Tuning, roulette: Roulette, mcwm: bool = False) -> None:
        super().__init__(tuning, roulette)
        self.exact = not mcwm
        size = len(self.model.unknowns)
        self.factor = 2.38 / math.sqrt(size) * np.linalg.cholesky(tuning.moments[1])
        self.best_rate = 0.234 + 0.21 / size

    def adaptive_step(self, key: Array, state: MarginalState, gain: Array) -> tuple[MarginalState, Info]:
        normals = jax.random.normal(key, (normals_to_split(self.roulette) + len(self.factor),))
        levels, log_uniform, normals = split_normals(self.roulette, normals)
        if not self.exact:
            redrawn = self.roulette.draw_levels(jax.random.fold_in(key, 1))
            state = state._replace(levels=redrawn, log_density=self.log_density(state.position, redrawn)[0])
        overflow = self.overflow(levels, state.levels)
        position = state.position + jnp.exp(state.log_scales[0]) * (self.factor * normals).sum(axis=1)
        log_density, status = self.log_density(position, levels)
        proposed = self.state_at(position, levels, log_density, state.log_scales)
        state, rate, accepted = metropolis(log_uniform, log_density - state.log_density, proposed, state)
        # A noisy estimate rejects at any step size, so the step may shrink only so far.
        log_scale = jnp.clip(state.log_scales[0] + gain * (rate - self.best_rate), -1.2, 0.7)
        state = state._replace(log_scales=state.log_scales.at[0].set(log_scale))
        return state, Info.of(state.log_density, rate, accepted, levels.max(), status, overflow=overflow)


def roulette_mh(
    model: Model, data: Data, stopping: str = "geometric", a: float | None = None, mcwm: bool = False
) -> Kernel:
    """Algorithm 1 of the paper.

    `stopping="paper"` uses its stopping law, with parameter `a` (0.95), on its untuned boxes. `mcwm=True` redraws the
    current estimate at every step (Monte Carlo within Metropolis), which is approximate.
    """
    tuning = tune(model, data)
    roulette = choose_roulette(tuning, stopping, a)
    return remembered(tuning.built, (RandomWalk, roulette, mcwm), lambda: RandomWalk(tuning, roulette, mcwm))
