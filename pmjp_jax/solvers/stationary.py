"""The stationary law of a finite chain, by the elimination of Grassmann, Taksar and Heyman (1985).

States are eliminated from the first to the last. When state k goes, each route i -> k -> j becomes a jump of its own:

    q(i, j) += q(i, k) q(k, j) / (sum over j > k of q(k, j)).

Then law(k) = (sum over i > k of law(i) q(i, k)) / (sum over j > k of q(k, j)), from the last state to the first.
Nothing is subtracted, so every probability keeps its relative accuracy however slowly the chain mixes.

The states are ordered so that a jump goes at most `down` places back. Only the rows of the next `down` states are held
at a time, and only the rates q(i, k) are kept. So bursts, which go far up, need no memory.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .arithmetic import safe_log
from .chunks import put, rows_at, take

_TINY = 1e-300


def log_stationary(
    row_of: Callable[[Array], Array], band: tuple[int, int], is_last: Array, count: Any, lanes: int
) -> tuple[Array, Array]:
    """The log law [state, lane], up to a constant in each closed class, and the lanes in which there is none.

    `band` is how far jumps go down and up. `row_of(k)` gives the rates [down + 1 + up, lane] from state k to the states
    k - down, ..., k + up, and zeros for a k that is no state. `is_last` marks the last state of each class. Only the
    first `count` states are solved, and a slope needs that to be a Python number.
    """
    down, width, room = band[0], sum(band) + 1, len(is_last)
    # The window's entry (a, b) is the rate from state k + a to state k + b. One state on, it was (a + 1, b + 1).
    a, b = np.divmod(np.arange((down + 1) * width, dtype=np.int32), width)
    next_a, next_b = np.minimum(a + 1, down), np.minimum(b + 1, width - 1)
    is_new, is_kept = (a == down)[:, None], ((a < down) & (b < width - 1))[:, None]

    def eliminate(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (window, arriving, totals), state = carry, turn - down - 1
        total, column = window[1:width].sum(axis=0), window[::width]
        shares = column / jnp.where(total > 0, total, 1.0)
        passed = take(window, next_a * width + next_b) + take(shares, next_a) * take(window, next_b)
        window = jnp.where(is_new, take(row_of(turn), b), jnp.where(is_kept, passed, 0.0))
        state = jnp.maximum(state, 0)  # the first turns only fill the window
        return window, put(arriving, column[None, 1:], state), put(totals, total[None], state)

    blank = jnp.zeros((len(a), lanes)), jnp.zeros((room, down, lanes)), jnp.zeros((room, lanes))
    _, arriving, totals = lax.fori_loop(np.int32(0), np.int32(down + 1) + count, eliminate, blank)

    def substitute(countdown: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """`recent` holds the law of the next states, on a scale at which they sum to 1."""
        (recent, log_scale, log_law, is_faulty), state = carry, count - 1 - countdown
        is_first, total = rows_at(is_last, state), rows_at(totals, state)
        value = jnp.where(is_first, 1.0, (recent * rows_at(arriving, state)).sum(axis=0))
        is_faulty |= jnp.isnan(value + total) | ((total == 0) & (value == 0))
        # A state that cannot go up takes all the mass from those after it.
        total = jnp.where(is_first, 1.0, jnp.maximum(total, _TINY**0.5))
        recent = jnp.concatenate([value[None], jnp.where(is_first, 0.0, recent[:-1] * total)])
        size = lax.stop_gradient(jnp.maximum(recent.sum(axis=0), _TINY))
        log_scale = jnp.where(is_first, 0.0, log_scale) + jnp.log(size / total)
        return recent / size, log_scale, put(log_law, (safe_log(value / size) + log_scale)[None], state), is_faulty

    start = jnp.zeros((down, lanes)), jnp.zeros(lanes), jnp.full((room, lanes), -jnp.inf), jnp.zeros(lanes, bool)
    *_, log_law, is_faulty = lax.fori_loop(np.int32(0), np.int32(0) + count, substitute, start)
    return jnp.where(is_faulty, -jnp.inf, log_law), is_faulty
