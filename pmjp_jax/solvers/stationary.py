"""The stationary law of a finite chain, by the elimination of Grassmann, Taksar and Heyman (1985).

States are eliminated from the last to the first. When state k goes, each route i -> k -> j becomes a jump of its own:

    q(i, j) += q(i, k) q(k, j) / (sum over j < k of q(k, j)).

Then law(k) = (sum over i < k of law(i) q(i, k)) / (sum over j < k of q(k, j)), from the first state to the last.
Nothing is subtracted, so every probability keeps its relative accuracy however slowly the chain mixes. The states are
ordered so that jumps are short, and only a band of the generator is held.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .arithmetic import safe_log

_TINY = 1e-300


def cell_of(source: Array, target: Array, band: tuple[int, int]) -> Array:
    """Where a jump lies in the flat band: in the row of its later state. `band` is how far jumps go down and up."""
    (down, up), move = band, target - source
    return jnp.where(move < 0, source * (down + up) - move - 1, target * (down + up) + down + move - 1)


def log_stationary(cells: Array, down: int, opens: Any) -> tuple[Array, Array]:
    """The log law [state, lane] up to a constant in each closed class, and the lanes in which rates of 0 split a class.

    `cells` [state, band, lane] holds the rates to the `down` states before each one, and then those from the states
    before it. `opens` marks the first state of each class.
    """
    up, lanes = cells.shape[1] - down, cells.shape[2]

    def eliminate(added: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
        """`added[a, b]` is what the later states add to the rate from a places before this one to b places before."""
        leaving, arriving = row[:down] + added[0, 1:], row[down:] + added[1:, 0]
        total = leaving.sum(axis=0)
        passed = added[1:, 1:] + arriving[:, None] * (leaving / jnp.where(total > 0, total, 1.0))
        return jnp.pad(passed, ((0, 1), (0, 1), (0, 0))), (arriving, total)

    def substitute(recent: Array, row: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        """`recent` holds the latest values, on a scale at which they sum to 1. Gives the change of that scale too."""
        arriving, total, opens = row
        # A state that cannot go down takes all the mass from those before it.
        value = jnp.where(opens, 1.0, (recent * arriving).sum(axis=0))
        total = jnp.where(opens, 1.0, jnp.maximum(total, _TINY**0.5))
        window = jnp.concatenate([value[None], jnp.where(opens, 0.0, recent[:-1] * total)])
        size = lax.stop_gradient(jnp.maximum(window.sum(axis=0), _TINY))
        return window / size, (value / size, size / total)

    arriving, total = lax.scan(eliminate, jnp.zeros((up + 1, down + 1, lanes)), cells, reverse=True)[1]
    values, growth = lax.scan(substitute, jnp.zeros((up, lanes)), (arriving, total, opens))[1]
    is_split = ((total == 0) & (values == 0) & ~opens[:, None]).any(axis=0)
    return safe_log(values) + lax.associative_scan(jnp.add, jnp.log(growth)), is_split
