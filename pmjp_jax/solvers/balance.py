"""The stationary law of one closed class, for many lanes at once. Like `stationary`, it subtracts nothing.

Its two small programs take the rows a chunk at a time, so they serve every model with the same band, at any size.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..devices import run_here

_ROWS, LANES = 128, 32  # in one call
_LEAST_RATE = 1e-200  # a state that is left more slowly takes all the mass from those below it
LOG_FLUSHED = math.log(1e-290)  # smaller chances are dropped, since denormal floats are slow
_LARGEST = 1e150  # of a law that is not yet normalised


def padded_band(band: tuple[int, int]) -> tuple[int, int]:
    down, up = (2 ** math.ceil(math.log2(width)) for width in band)
    return down, up


def _eliminate(down: int, cells: Array, fill: Array) -> tuple[Array, tuple[Array, Array]]:
    def step(fill: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
        leaving, arriving = row[:down] + fill[0, 1:], row[down:] + fill[1:, 0]
        total = sum(leaving[1:], leaving[0]) if down <= 8 else leaving.sum(axis=0)
        passed = fill[1:, 1:] + arriving[:, None] * (leaving / jnp.where(total > 0, total, 1.0))
        return jnp.pad(passed, ((0, 1), (0, 1), (0, 0))), (arriving, jnp.maximum(total, _LEAST_RATE))

    return lax.scan(step, fill, cells, reverse=True)


def _substitute(arriving: Array, total: Array, below: Array) -> tuple[Array, tuple[Array, Array]]:
    """`below` holds the latest values with a sum of 1. Gives each value on that scale, and the log change of scale."""

    def step(below: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        window = jnp.concatenate([(below * row[0]).sum(axis=0, keepdims=True), below[:-1] * row[1]])
        size = jnp.maximum(window.sum(axis=0), _LEAST_RATE)
        return window / size, (window[0] / size, size / row[1])

    scanned = lax.scan(step, below, (arriving, total))
    below, (values, growth) = scanned
    return below, (values, jnp.log(growth))


def rows_needed(states: int) -> int:
    return 1 + _ROWS * math.ceil((states - 1) / _ROWS)


def banded_law(cells: np.ndarray, down: int, states: int) -> tuple[np.ndarray, np.ndarray]:
    """The law [state, lane], and the lanes in which rates of 0 leave it in doubt. It needs float64.

    `cells` [row, band, LANES] holds the rates from each state to those below it, and then from those to it.
    """
    up, chunks = cells.shape[1] - down, cells[1:].reshape(-1, _ROWS, *cells.shape[1:])
    fill, eliminated = np.zeros((up + 1, down + 1, LANES)), []
    for chunk in chunks[::-1]:
        fill, rows = run_here(_eliminate, (down,), chunk, fill)
        eliminated.append(rows)
    below, parts = np.eye(up, 1) * np.ones(LANES), [(np.ones((1, LANES)), np.zeros((1, LANES)))]
    for rows in eliminated[::-1]:
        below, part = run_here(_substitute, (), *rows, below)
        parts.append(part)
    values, log_growth = (np.concatenate(column)[:states] for column in zip(*parts))
    totals = np.concatenate([np.ones((1, LANES)), *(rows[1] for rows in eliminated[::-1])])[:states]
    log_scale = np.cumsum(log_growth, axis=0)
    log_scale -= log_scale.max(axis=0)
    law = np.exp(log_scale, out=np.zeros(values.shape), where=~(log_scale < LOG_FLUSHED))
    law *= values
    law /= law.sum(axis=0)
    return law, ((totals <= _LEAST_RATE) & (values == 0)).any(axis=0)


def skip_free_law(falling: np.ndarray, rising: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """[state, lane], for a count that falls one at a time: across each gap, the flow down equals the flow up.

    `falling` is [state, lane], `rising` [move, state, lane], and `reaches[move, k]` the chance of rising by over k.
    """
    states = len(falling)
    law, flows, backwards = np.ones(falling.shape), rising.copy(), np.ascontiguousarray(reaches[:, ::-1])
    for state in range(1, states):
        value = np.einsum("msl,msl->l", flows[:, :state], backwards[:, states - state :]) / falling[state]
        if not value.max() < _LARGEST:
            scale = np.where(value < _LARGEST, 1.0, value)
            law[:state] /= scale
            flows[:, :state] /= scale
            value /= scale
        law[state] = value
        flows[:, state] *= value
    return law / law.sum(axis=0)
