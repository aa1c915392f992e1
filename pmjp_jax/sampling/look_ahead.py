"""The independence sampler at speed: a whole chunk's proposals are weighed first, as one sharded batch.

It gives the draws that stepping the kernel would. The estimator's host call runs the same filter as its pure
function, on lanes that are sorted by level and by cost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..devices import Spread, worker_count
from ..estimator import INVALID, TOO_COSTLY, Estimates
from ..kernels.independence import Independence, Proposed, hold_or_take, proposal_normals
from ..kernels.marginal import MarginalState
from .runners import Span, Trace, step_words

_PROPOSALS = 16384  # the most in one chunk


def choice_program(_: None, task: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    return jax.vmap(hold_or_take)(*task)


class _Window(NamedTuple):
    """The proposals of many steps, which the estimator has seen ahead. They lie flat, chain by chain."""

    first: int
    rows: np.ndarray  # [chain, step, proposal]
    proposed: Proposed
    log_prior: np.ndarray
    estimate: Callable[[np.ndarray], Estimates]


class LookAhead:
    def __init__(self, kernel: Independence) -> None:
        self.kernel, self.estimator, self.tries = kernel, kernel.estimator, kernel.normals_shape[0]
        self._end = 0
        self._window: _Window | None = None

    def grain(self, chains: int) -> int:
        return max(1, self.estimator.together * worker_count() // (chains * self.tries))

    def room(self, chains: int) -> int:
        return self._width(chains) // self.tries

    def _width(self, chains: int) -> int:
        """The proposals of one chain in a chunk."""
        return max(self.tries, _PROPOSALS // chains)

    def start(self, seed: int, theta: np.ndarray) -> MarginalState:
        position = self.kernel.position_of(theta, np)
        level = np.broadcast_to(self.estimator.first_auxiliary(), (len(theta), *self.estimator.shape))
        log_density = self.kernel.tuning.estimate_posterior(position, level)[0]
        return self.kernel.state_at(position, level, log_density, np.zeros((len(theta), 2)), np)

    def compile(self, span: Span, state: MarginalState, steps: int) -> None:
        chains = len(state.position)
        self._end = int(span.first) + steps
        candidates = np.zeros((chains, self._width(chains)))
        Spread(choice_program, is_long=True).compile(None, (np.zeros(chains), candidates, candidates))

    def _weigh(self, span: Span, chains: int) -> tuple[Proposed, np.ndarray, np.ndarray]:
        """The proposals of the span, or as many as the window holds, with their log densities and statuses."""
        first, window = int(span.first), self._window
        if window is None or first >= window.first + window.rows.shape[1]:
            iterations = np.arange(first, min(first + self.room(chains), self._end))
            words = step_words(span.seed, np.arange(chains)[:, None], iterations, np)
            normals = proposal_normals(words, self.kernel.normals_shape, np)
            proposed = self.kernel.proposed(normals.reshape(-1, normals.shape[-1]), np)
            theta, log_prior = self.kernel.tuning.screen(proposed.position)
            rows = np.arange(len(theta)).reshape(normals.shape[:3])
            estimate = self.estimator.estimate_ahead(theta, proposed.level)
            window = self._window = _Window(first, rows, proposed, log_prior, estimate)
        wanted = window.rows[:, first - window.first :][:, : int(span.count)].ravel()
        log_estimate, status = window.estimate(wanted)
        return Proposed(*(field[wanted] for field in window.proposed)), log_estimate + window.log_prior[wanted], status

    def advance(self, span: Span, state: MarginalState) -> tuple[MarginalState, Trace]:
        kernel, chains = self.kernel, len(state.position)
        proposed, log_density, status = self._weigh(span, chains)
        width, tries = self._width(chains), len(proposed.level) // chains
        count = tries // self.tries

        def padded(values: np.ndarray) -> np.ndarray:
            return np.pad(values.reshape(chains, tries), ((0, 0), (0, width - tries)))

        def by_step(values: np.ndarray) -> np.ndarray:
            return values.reshape(chains, -1)[:, :tries].reshape(chains, count, self.tries)

        log_weight = state.log_density - kernel.proposal.log_density(state.position)
        ((held, rates),) = Spread(choice_program, is_long=True)(
            None, [(log_weight, padded(log_density - proposed.log_proposal), padded(proposed.log_uniform))]
        )
        held = by_step(held)[..., -1]

        def along_chains(current: Any, candidates: np.ndarray) -> Any:
            options = np.concatenate([current[:, None], candidates.reshape(chains, tries, *current.shape[1:])], axis=1)
            return options[np.arange(chains)[:, None], held]

        fields = zip(
            (state.position, state.levels, state.log_density), (proposed.position, proposed.level, log_density)
        )
        position, level, lp = (along_chains(*pair) for pair in fields)
        states = kernel.state_at(position, level, lp, state.log_scales[:, None], np)
        stats = {
            "lp": lp,
            "acceptance_rate": by_step(rates).mean(axis=2),
            "accepted": np.diff(held, prepend=0) > 0,
            "level": by_step(self.estimator.level(proposed.level)).max(axis=2),
            "invalid": by_step(status & INVALID != 0).sum(axis=2, dtype=np.int32),
            "too_costly": by_step(status & TOO_COSTLY != 0).sum(axis=2, dtype=np.int32),
        }
        return jax.tree.map(lambda x: x[:, -1], states), Trace(states.params, stats | kernel.recorded(states))
