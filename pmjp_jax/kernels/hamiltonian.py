"""The No-U-Turn sampler (Hoffman and Gelman, 2014) on an unbiased estimate of the likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data import Data
from ..estimator import INVALID
from ..likelihood.engine import tune
from ..limits import Limits, current_limits
from ..model import Model
from ..warm_up.budgets import SEVERAL_UNKNOWNS
from ..warm_up.proposal import overall
from ..warm_up.tuning import Tuning
from .base import Info, Kernel, choose
from .marginal import MarginalKernel, MarginalState, metropolis

_BEST_RATE = 0.85  # a little above the usual 0.8, since skewed posteriors diverge otherwise
# A trajectory may cost about so many state updates, times any rise in the limit on work, so that a run on a thin
# ridge ends, with a warning. A step counts as one likelihood and a little more.
_TRAJECTORY_WORK, _STEP_WORK = 8e6, 1e5
_LEAST_DOUBLINGS, _MOST_DOUBLINGS = (4, 6), 10  # the second of the least is for several unknowns
_TURNING_LENGTHS = (3.4, 5.1)  # of a trajectory, in sds, at which its U-turn is sure to show
_LOG_SCALES = (-3.0, 1.0)  # how far warm-up may move the step size
_LEAST_WEIGHT, _HEADROOM = 1e-9, 1.0  # the fence stands this far, in the logarithm, above any such point of warm-up
_PAST_THE_FENCE = -1e30  # finite, so that it counts as a divergence


class Nuts(MarginalKernel):
    """The auxiliary variable is fixed along a trajectory and has a Metropolis step of its own, so both are exact.

    It moves in warm-up's coordinates, whitened by the covariance of the proposal. No trajectory would cross between
    peaks, so that Metropolis step may also leap by the difference of two of them, either way with equal chance.

    A diverging trajectory can fly to rates at which one solve takes minutes. So each has a fence, a slice variable
    (Neal, 2003) that is drawn beyond the current state, and the density that it follows is the one given that fence.
    """

    name = "nuts"
    warmup = 150

    def __init__(self, tuning: Tuning) -> None:
        super().__init__(tuning, tuning.estimator)
        self.coordinates, self.factor = (
            tuning.proposal.coordinates,
            np.linalg.cholesky(overall(tuning.proposal.mixture)[1]),
        )
        self.step_size = len(self.factor) ** -0.25
        affordable = _TRAJECTORY_WORK * current_limits().work / Limits().work / (tuning.estimator.work + _STEP_WORK)
        least = _LEAST_DOUBLINGS[len(self.factor) >= SEVERAL_UNKNOWNS]
        self.doublings = int(np.clip(np.log2(affordable), least, _MOST_DOUBLINGS))
        peaks = np.array([peak.point for peak in tuning.exploration.survey.peaks]).reshape(-1, len(self.factor))
        self.leaps = peaks[1:] - peaks[:1]
        sample = tuning.exploration.sample
        highest = tuning.problem.scores.position(sample.scores[sample.weights > _LEAST_WEIGHT]).max(axis=0)
        self.ceiling = np.where([prior.is_linear for prior in self.model.priors.values()], np.inf, highest + _HEADROOM)

    def excess(self, position: Array) -> Array:
        return jnp.maximum(position - self.ceiling, 0.0).max()

    def _leapt(self, key: Array, position: Array) -> tuple[Array, Array | float]:
        """The position after a leap or none, and the log Jacobian of that move."""
        if not len(self.leaps):
            return position, 0.0
        point, before = self.coordinates.located(position, jnp)
        leap = jax.random.choice(key, jnp.vstack([0 * point, self.leaps, -self.leaps]))
        leapt, after = self.coordinates.placed(point + leap, jnp)
        return leapt, after - before

    def adaptive_step(self, key: Array, state: MarginalState, gain: Array) -> tuple[MarginalState, Info]:
        return self.traced_step(key, state, gain)[:2]

    def traced_step(
        self, key: Array, state: MarginalState, gain: Array
    ) -> tuple[MarginalState, Info, dict[str, Array]]:
        import blackjax  # importing it starts JAX's backend, which users may still want to configure

        level_key, leap_key, accept_key, fence_key, trajectory_key = jax.random.split(key, 5)
        levels, (position, log_stretch) = self.draw_auxiliary(level_key), self._leapt(leap_key, state.position)
        log_density, status = self.log_density(position, levels)
        proposed, log_ratio = (
            self.state_at(position, levels, log_density, state.log_scales),
            log_density - state.log_density,
        )
        state = metropolis(-jax.random.exponential(accept_key), log_ratio + log_stretch, proposed, state)[0]

        fence = self.excess(state.position) + jax.random.exponential(fence_key)
        origin = self.coordinates.located(state.position, jnp)[0]

        def placed(offset: Array) -> tuple[Array, Array]:
            """The position so many sds from the current one, and what the trajectory's density adds to its own."""
            position, log_jacobian = self.coordinates.placed(origin + self.factor @ offset, jnp)
            return position, log_jacobian + self.excess(position)

        @jax.jit
        def target(offset: Array) -> Array:
            position, added = placed(offset)
            is_within = self.excess(position) < fence
            value = self.log_density(jnp.where(is_within, position, state.position), state.levels)[0]
            return jnp.where(is_within, value + added, _PAST_THE_FENCE)

        step_size = self.step_size * jnp.exp(state.log_scales[1])
        step_size = _out_of_resonance(step_size) if len(origin) >= SEVERAL_UNKNOWNS else step_size
        moved, report = blackjax.nuts.build_kernel()(
            trajectory_key,
            blackjax.nuts.init(jnp.zeros_like(origin), target),
            target,
            step_size,
            jnp.ones_like(origin),
            max_num_doublings=self.doublings,
        )
        rate, accepted = report.acceptance_rate, (moved.position != 0).any()
        log_scales = state.log_scales.at[1].set(
            jnp.clip(state.log_scales[1] + gain * (rate - _BEST_RATE), *_LOG_SCALES)
        )
        position, added = placed(moved.position)
        reached = self.state_at(position, state.levels, moved.logdensity - added, log_scales)
        state = choose(accepted, reached, state._replace(log_scales=log_scales))
        # A trajectory ends where the model is undefined, which is no fault of the step size.
        ends = (report.trajectory_leftmost_state, report.trajectory_rightmost_state)
        hit_wall = jnp.isneginf(jnp.array([end.logdensity for end in ends])).any()
        status = jnp.array([status, hit_wall * INVALID])
        diverging = report.is_divergent & ~hit_wall
        info = Info.of(
            state.log_density, rate, accepted, self.estimator.level(levels).max(), status, diverging=diverging
        )
        # By ArviZ's names.
        return state, info, {
            "energy": report.energy, "tree_depth": report.num_trajectory_expansions, "step_size": step_size,
            "n_steps": report.num_integration_steps,
            "reached_max_treedepth": ~(report.is_turning | report.is_divergent),
        }  # fmt: skip


def _out_of_resonance(step_size: Array) -> Array:
    """The longest step up to this with which some tree ends between half an orbit and a whole one.

    Among many whitened unknowns all orbits last about 2 pi. A tree that ends just short of pi, and then doubles to just
    past 2 pi, shows no U-turn, and goes round many times.
    """
    shortest, longest = (x / (2.0 ** np.arange(1, _MOST_DOUBLINGS + 1) - 1) for x in _TURNING_LENGTHS)
    return jnp.minimum(step_size, jnp.where(step_size >= shortest, longest, longest[-1]).max())


def nuts(model: Model, data: Data) -> Kernel:
    """BlackJAX's No-U-Turn sampler for `model` and `data`. It is exact through the roulette estimator."""
    return build_nuts(tune(model, data))


def build_nuts(tuning: Tuning) -> Kernel:
    return tuning.built.get(Nuts, lambda: Nuts(tuning))
