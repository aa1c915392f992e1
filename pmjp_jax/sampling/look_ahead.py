"""The independence sampler at speed: a whole chunk's proposals are weighed first, as one sharded batch.

It gives the draws that stepping the kernel would. Its own two programs do not depend on the model.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..devices import Spread, worker_count
from ..kernels.independence import Independence, Offer, hold_or_take
from ..kernels.marginal import MarginalState
from ..likelihood.batches import lanes_of
from ..likelihood.filter import INVALID, TOO_COSTLY
from .runners import Span, Trace, step_key

_PROPOSALS = 16384  # the most in one chunk


def normals_program(shape: tuple[int, ...], room: int, span: Span, chains: Array) -> Array:
    """[chain, step, proposal, normal]"""

    def draw(chain: Array, iteration: Array) -> Array:
        return jax.random.normal(step_key(span.seed, chain, iteration), shape)

    return jax.vmap(jax.vmap(draw, (None, 0)), (0, None))(chains, span.first + jnp.arange(room))


def choice_program(_: None, task: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    return jax.vmap(hold_or_take)(*task)


_choose = Spread(choice_program)


@functools.lru_cache(maxsize=16)
def _normals(shape: tuple[int, ...], room: int) -> Spread:
    return Spread(functools.partial(normals_program, shape, room))


class _Window(NamedTuple):
    """The offers of many steps, as [chain, step, proposal], with their levels above 0 solved.

    Those levels are rare, so they fill batches only when a long stretch of the run is taken together.
    """

    first: int
    offer: Offer
    upper: tuple[np.ndarray, np.ndarray]


class LookAhead:
    def __init__(self, kernel: Independence) -> None:
        self.kernel, self.roulette, self.tries = kernel, kernel.roulette, kernel.normals_shape[0]
        self._end = 0
        self._window: _Window | None = None

    def grain(self, chains: int) -> int:
        return max(1, lanes_of(self.roulette.plan(0)) * worker_count() // (chains * self.tries))

    def room(self, chains: int) -> int:
        return max(1, _PROPOSALS // (chains * self.tries))

    def start(self, seed: int, theta: np.ndarray) -> MarginalState:
        position, level = self.kernel.model.position_of(theta), np.zeros(len(theta), np.int32)
        log_density = self.roulette.log_posterior_many(position, level)[0]
        return self.kernel.state_at(position, level, log_density, np.zeros((len(theta), 2)), np)

    def compile(self, span: Span, state: MarginalState, steps: int) -> None:
        chains = len(state.position)
        self._end = int(span.first) + steps
        self.roulette.compile(steps * chains * self.tries)
        _normals(self.kernel.normals_shape, self.room(chains)).compile(span, np.zeros(chains, np.int32))
        offered = np.zeros((chains, self.room(chains) * self.tries))
        _choose.compile(None, (np.zeros(chains), offered, offered))

    def _offers(self, span: Span, chains: int) -> tuple[Offer, tuple[np.ndarray, np.ndarray]]:
        """For the steps of the span, or for as many of them as the window holds; flat, chain by chain."""
        first, room = int(span.first), self.room(chains)
        if self._window is None or first >= self._window.first + self._window.offer.level.shape[1]:
            (normals,) = _normals(self.kernel.normals_shape, room)(span, [np.arange(chains, dtype=np.int32)])
            normals = normals[:, : self._end - first]
            offer = self.kernel.offer(normals.reshape(-1, normals.shape[-1]), np)
            upper = self.roulette.upper_levels(self.roulette.screen(offer.position)[0], offer.level)
            shaped = jax.tree.map(lambda x: x.reshape(*normals.shape[:3], *x.shape[1:]), (offer, upper))
            self._window = _Window(first, *shaped)
        steps = slice(first - self._window.first, first - self._window.first + int(span.count))
        return jax.tree.map(lambda x: x[:, steps].reshape(-1, *x.shape[3:]), (self._window.offer, self._window.upper))

    def advance(self, span: Span, state: MarginalState) -> tuple[MarginalState, Trace]:
        kernel, chains = self.kernel, len(state.position)
        offer, upper = self._offers(span, chains)
        room, tries = self.room(chains), len(offer.level) // chains
        count = tries // self.tries
        log_density, status = self.roulette.log_posterior_many(offer.position, offer.level, upper)

        def padded(values: np.ndarray) -> np.ndarray:
            return np.pad(values.reshape(chains, tries), ((0, 0), (0, room * self.tries - tries)))

        def by_step(values: np.ndarray) -> np.ndarray:
            return values.reshape(chains, -1)[:, :tries].reshape(chains, count, self.tries)

        log_weight = state.log_density - kernel.proposal.log_density(state.position)
        ((held, rates),) = _choose(
            None, [(log_weight, padded(log_density - offer.log_proposal), padded(offer.log_uniform))]
        )
        held = by_step(held)[..., -1]

        def along_chains(current: Any, offered: np.ndarray) -> Any:
            options = np.concatenate([current[:, None], offered.reshape(chains, tries, *current.shape[1:])], axis=1)
            return options[np.arange(chains)[:, None], held]

        fields = zip((state.position, state.levels, state.log_density), (offer.position, offer.level, log_density))
        position, level, lp = (along_chains(*pair) for pair in fields)
        states = kernel.state_at(position, level, lp, state.log_scales[:, None], np)
        stats = {
            "lp": lp,
            "acceptance_rate": by_step(rates).mean(axis=2),
            "accepted": np.diff(held, prepend=0) > 0,
            "level": by_step(offer.level).max(axis=2),
            "invalid": by_step(status & INVALID != 0).sum(axis=2, dtype=np.int32),
            "too_costly": by_step(status & TOO_COSTLY != 0).sum(axis=2, dtype=np.int32),
        }
        return jax.tree.map(lambda x: x[:, -1], states), Trace(states.params, stats)
