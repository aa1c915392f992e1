"""Pseudo-marginal independence Metropolis-Hastings, the default sampler.

Proposals do not depend on the chain, so a driver may draw and weigh thousands ahead, in batches, and leave only
`accept` to be done in order.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data import Data
from ..errors import require_count
from ..likelihood.arguments import as_params
from ..model import Model
from ..tuning.warm_up import Tuning, tune
from .base import Info, Kernel, remembered
from .compose import cycle
from .marginal import MarginalKernel, MarginalState, metropolis, normals_to_split, split_normals
from .random_walk import roulette_mh

_POOR_FIT = 0.1  # an importance efficiency below which local moves are needed


class Offer(NamedTuple):
    """The proposals of one step, along the first axis."""

    position: Array
    level: Array
    log_uniform: Array
    log_proposal: Array


class Independence(MarginalKernel):
    name = "independence_mh"
    warmup = 40

    def __init__(self, tuning: Tuning, proposals: int) -> None:
        super().__init__(tuning, tuning.roulette)
        self.proposal, self.proposals = tuning.proposal, proposals

    def offer(self, key: Array) -> Offer:
        normals = jax.random.normal(
            key, (self.proposals, normals_to_split(self.roulette) + self.proposal.normals_needed)
        )
        level, log_uniform, normals = jax.vmap(lambda row: split_normals(self.roulette, row))(normals)
        position = self.proposal.transform(normals, jnp)
        return Offer(position, level, log_uniform, self.proposal.log_density(position, jnp))

    def accept(
        self, state: MarginalState, offer: Offer, log_density: Array, status: Array
    ) -> tuple[MarginalState, Info]:
        def consider(carry: tuple[MarginalState, Array], item: tuple[Offer, Array]) -> tuple:
            (current, log_proposal), (one, value) = carry, item
            log_ratio = (value - one.log_proposal) - (current.log_density - log_proposal)
            proposed = self.state_at(one.position, one.level, value, current.log_scales)
            current, rate, accepted = metropolis(one.log_uniform, log_ratio, proposed, current)
            return (current, jnp.where(accepted, one.log_proposal, log_proposal)), (rate, accepted)

        carry = state, self.proposal.log_density(state.position, jnp)
        (state, _), (rates, accepted) = lax.scan(consider, carry, (offer, log_density))
        return state, Info.of(state.log_density, rates.mean(), accepted.any(), offer.level.max(), status)

    def adaptive_step(self, key: Array, state: MarginalState, gain: Array) -> tuple[MarginalState, Info]:
        offer = self.offer(key)
        state, info = self.accept(state, offer, *jax.vmap(self.log_density)(offer.position, offer.level))
        return state, info._replace(overflow=self.overflow(offer.level).astype(jnp.int32))

    def start_on_host(self, theta: np.ndarray) -> MarginalState:
        """What `init` gives for each row, without compiling it."""
        position, level = self.model.position_of(theta), np.zeros(len(theta), np.int32)
        params = as_params(self.model, self.model.theta_at(position))
        return MarginalState(
            params, position, level, self.roulette.log_posterior_many(position, level)[0], np.zeros((len(theta), 2))
        )


def independence_mh(model: Model, data: Data, proposals: int = 1) -> Kernel:
    """Independence Metropolis-Hastings from a mixture fitted to the posterior, with `proposals` tries a step."""
    tuning, proposals = tune(model, data), require_count("proposals", proposals)
    return remembered(tuning.built, (Independence, proposals), lambda: Independence(tuning, proposals))


def auto(model: Model, data: Data) -> Kernel:
    """The kernel behind `method="auto"`: `independence_mh`, with local moves mixed in where its proposal fits poorly."""
    tuning = tune(model, data)
    if tuning.efficiency >= _POOR_FIT:
        return independence_mh(model, data, math.ceil(0.6 / tuning.efficiency))
    return remembered(
        tuning.built, auto, lambda: cycle(independence_mh(model, data, 8), cycle(roulette_mh(model, data), repeats=8))
    )
