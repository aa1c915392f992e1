"""What the pseudo-marginal kernels share: a state of parameters and an auxiliary variable, and its density.

The chain's target is prior(theta) P(auxiliary) estimate(theta, auxiliary). The estimate is unbiased, so the marginal
of theta is the exact posterior (Andrieu and Roberts, 2009).
"""

import copy
import math
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..estimator import Estimator
from ..likelihood.arguments import as_vector
from ..precision import require_float64
from ..results import KEY_STATS
from ..warm_up.tuning import Tuning
from .base import Info, Kernel, Params, Tree, choose


class MarginalState(NamedTuple):
    params: dict[str, Array]
    position: Array  # the parameters, mapped to the whole real line
    levels: Array  # the estimator's auxiliary variable
    log_density: Array  # of the position: the prior's, plus the log estimate
    log_scales: Array  # factors on the random walk's and the leapfrog's step, tuned in warm-up


class MarginalKernel(Kernel):
    estimator: Estimator
    is_long = True

    def __init__(self, tuning: Tuning, estimator: Estimator) -> None:
        self.tuning, self.estimator, self.model = tuning, estimator, tuning.problem.model
        self.state_space = estimator
        self.capacity = estimator.capacity()

    def log_density(self, position: Array, levels: Array) -> tuple[Array, Array]:
        """With the status of the solve."""
        theta, log_prior = self.tuning.screen(position, jnp)
        estimate, status = self.estimator.log_estimate(theta, levels, self.capacity)
        value = log_prior + estimate
        return jnp.where(jnp.isnan(value), -jnp.inf, value), status

    def state_at(
        self, position: Any, levels: Any, log_density: Any, scales: Any, xp: ModuleType = jnp
    ) -> MarginalState:
        params = self.model.by_name(self.model.theta_at(position, xp))
        return MarginalState(params, position, levels, log_density, scales)

    def position_of(self, theta: Any, xp: ModuleType = jnp) -> Any:
        return self.model.position_of(self.tuning.problem.scores.inside(theta, xp), xp)

    def init(self, key: Array, params: Params) -> MarginalState:
        position = self.position_of(as_vector(self.model, params))
        levels = jnp.asarray(self.estimator.first_auxiliary())
        log_density = self.log_density(position, levels)[0]
        return self.state_at(position, levels, log_density, jnp.zeros(2))

    def step(self, key: Array, state: MarginalState) -> tuple[MarginalState, Info]:
        require_float64()
        return self.adaptive_step(key, state, jnp.zeros(()))

    def refresh(self, state: MarginalState) -> MarginalState:
        # A value that has rounded to 0 no longer shows its position, so an unchanged one keeps the old.
        theta = as_vector(self.model, state.params)
        moved = self.model.position_of(theta, jnp)
        position = jnp.where(theta == self.model.theta_at(state.position, jnp), state.position, moved)
        return state._replace(position=position, log_density=self.log_density(position, state.levels)[0])

    def enlarged(self, overflow: int) -> Self:
        larger = copy.copy(self)
        larger.capacity = self.estimator.capacity(self.capacity + max(1, self.capacity // 5))
        return larger

    def recorded(self, state: MarginalState) -> dict[str, Any]:
        """The key of an estimate that can be run again, for its path or its series' parameters."""
        is_keyed = hasattr(self.estimator, "engine")
        return {name: state.levels[..., word] for word, name in enumerate(KEY_STATS) if is_keyed}

    def draw_auxiliary(self, key: Array) -> Array:
        return self.estimator.auxiliary(jax.random.exponential(key, self.estimator.shape), jnp)


def metropolis(log_uniform: Array, log_ratio: Array, proposed: Tree, current: Tree) -> tuple[Tree, Array, Array]:
    """The next state, the chance that the proposal had, and whether it was taken."""
    log_ratio = jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio)
    accepted = log_uniform < log_ratio
    return choose(accepted, proposed, current), jnp.exp(jnp.minimum(log_ratio, 0.0)), accepted


def split_normals(estimator: Estimator, normals: Any, xp: ModuleType = jnp) -> tuple[Any, Any, Any]:
    """The auxiliary variable, a log uniform and the normals that are left. One draw is cheaper than three."""
    count = normals_to_split(estimator) // 2
    exponentials = (normals[..., :count] ** 2 + normals[..., count : 2 * count] ** 2) / 2
    levels = estimator.auxiliary(exponentials[..., 1:], xp).reshape(normals.shape[:-1] + estimator.shape)
    return levels, -exponentials[..., 0], normals[..., 2 * count :]


def normals_to_split(estimator: Estimator) -> int:
    return 2 + 2 * math.prod(estimator.shape)
