"""Pseudo-marginal independence Metropolis-Hastings (Tierney, 1994), the default sampler.

Proposals do not depend on the chain, so a driver may draw and weigh thousands ahead, in batches, and leave only
`hold_or_take` to be done in order.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..data import Data
from ..errors import require_count
from ..likelihood.choice import PARTICLES
from ..likelihood.engine import engine_of, tune
from ..model import Model
from ..model.special import special_of
from ..simulation.streams import uniforms_of
from ..warm_up.budgets import POOR_FIT, SEVERAL_UNKNOWNS
from ..warm_up.tuning import Tuning
from .base import Info, Kernel, choose
from .compose import cycle
from .hamiltonian import build_nuts
from .marginal import MarginalKernel, MarginalState, metropolis, normals_to_split, split_normals

_TRIES = 8  # before each trajectory, where a poor proposal is still the way between modes
# Further tries make up for an imperfect fit, up to this efficiency; a higher one where a try costs a run under 2e9.
_WANTED_EFFICIENCY, _CHEAP_EFFICIENCY, _CHEAP_WORK = 0.75, 0.85, 5e5
_AMPLE_EFFICIENCY = 2.0  # with several unknowns, the rare heavy weights gather in the tail of some one of them
# With costly particles: enough for the default run to pass its own checks.
_LEAST_EFFICIENCY, _COSTLY_WORK = 0.45, 2.5e7
_MOST_PARTICLE_TRIES = (16, 4)  # for a draw, with cheap and with costly estimates


class Proposed(NamedTuple):
    position: Any
    level: Any
    log_uniform: Any
    log_proposal: Any


def proposal_normals(words: Any, shape: tuple[int, int], xp: ModuleType = jnp) -> Any:
    """[..., proposal, normal] for the steps whose keys have these `words`, the same on the host and in a program."""
    uniforms = uniforms_of(words, math.prod(shape), xp)
    return special_of(xp).ndtri(uniforms).reshape(*words.shape[:-1], *shape)


def hold_or_take(log_weight: Array, candidates: Array, log_uniform: Array) -> tuple[Array, Array]:
    """Consider proposals in order. After each: which one is held, 0 being the current state, and the chance it had."""

    def consider(held: tuple[Array, Array], proposed: tuple[Array, Array, Array]) -> tuple[tuple, tuple[Array, Array]]:
        held, rate, _ = metropolis(proposed[2], proposed[1] - held[1], proposed[:2], held)
        return held, (held[0], rate)

    numbers = jnp.arange(1, len(candidates) + 1, dtype=jnp.int32)
    return lax.scan(consider, (jnp.int32(0), log_weight), (numbers, candidates, log_uniform))[1]


class Independence(MarginalKernel):
    name = "independence_mh"
    warmup = 40

    def __init__(self, tuning: Tuning, proposals: int) -> None:
        super().__init__(tuning, tuning.estimator)
        self.proposal = tuning.proposal
        self.normals_shape = proposals, normals_to_split(self.estimator) + self.proposal.normals_needed

    @property
    def independent(self) -> "Independence":
        return self

    def proposed(self, normals: Any, xp: ModuleType = jnp) -> Proposed:
        level, log_uniform, normals = split_normals(self.estimator, normals, xp)
        position = self.proposal.transform(normals, xp)
        return Proposed(position, level, log_uniform, self.proposal.log_density(position, xp))

    def adaptive_step(self, key: Array, state: MarginalState, gain: Array) -> tuple[MarginalState, Info]:
        proposed = self.proposed(proposal_normals(jax.random.key_data(key)[-2:], self.normals_shape))
        log_density, status = jax.vmap(self.log_density)(proposed.position, proposed.level)
        log_weight = state.log_density - self.proposal.log_density(state.position, jnp)
        held, rates = hold_or_take(log_weight, log_density - proposed.log_proposal, proposed.log_uniform)
        last = held[-1] - 1
        taken = self.state_at(proposed.position[last], proposed.level[last], log_density[last], state.log_scales)
        state = choose(held[-1] > 0, taken, state)
        level = self.estimator.level(proposed.level).max()
        return state, Info.of(state.log_density, rates.mean(), held[-1] > 0, level, status)


class ParticleIndependence(Independence):
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

    The state's `levels` are the key of the filter whose estimate it holds.
    """

    name = "particle_mh"
    warmup = 24


def independence_mh(model: Model, data: Data, proposals: int = 1) -> Kernel:
    """Metropolis-Hastings for `model` and `data`, whose proposals do not depend on the current draw.

    They come from a mixture that is fitted to the posterior. One step makes so many `proposals` in turn.
    """
    return _build_independence(tune(model, data), require_count("proposals", proposals))


def _build_independence(tuning: Tuning, proposals: int) -> Kernel:
    return tuning.built.get((Independence, proposals), lambda: Independence(tuning, proposals))


def auto(model: Model, data: Data) -> Kernel:
    """The default kernel for `model` and `data`, on state sets.

    It is `independence_mh`, or `nuts` where the proposal fits poorly. With few unknowns it then takes both in turn.
    """
    return build_auto(tune(model, data))


def particle_mh(model: Model, data: Data) -> Kernel:
    """The kernel of `method="particles"` for `model` and `data`: `independence_mh` on a guided particle filter."""
    return build_particle_mh(tune(model, data, engine=PARTICLES))


def build_particle_mh(tuning: Tuning) -> Kernel:
    is_costly = tuning.estimator.work > _COSTLY_WORK
    wanted = _LEAST_EFFICIENCY if is_costly else _WANTED_EFFICIENCY
    tries = min(math.ceil(wanted / max(tuning.efficiency, 1e-3)), _MOST_PARTICLE_TRIES[is_costly])
    return tuning.built.get(particle_mh, lambda: ParticleIndependence(tuning, tries))


def build_auto(tuning: Tuning) -> Kernel:
    if engine_of(tuning) == PARTICLES:
        return build_particle_mh(tuning)
    if tuning.efficiency >= POOR_FIT:
        wanted = _CHEAP_EFFICIENCY if tuning.estimator.work < _CHEAP_WORK else _WANTED_EFFICIENCY
        wanted = _AMPLE_EFFICIENCY if len(tuning.best) >= SEVERAL_UNKNOWNS else wanted
        return _build_independence(tuning, math.ceil(wanted / tuning.efficiency))
    if tuning.exploration.is_annealed:
        return build_nuts(tuning)
    return tuning.built.get(auto, lambda: cycle(_build_independence(tuning, _TRIES), build_nuts(tuning)))
