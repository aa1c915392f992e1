"""The states at chosen times without the jumps between them: FFBS on transition matrices, for small stiff sets."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..devices import Spread, lanes_for
from ..errors import PmjpError
from ..problem.segments import Problem
from ..solvers.backward_sampling import pick
from ..solvers.costs import dense_work, series_length
from ..solvers.squaring import exponential
from .paths import costs
from .paths.checked_draws import in_batches, stream_of
from .paths.hmm import HiddenMarkovModel, Setting
from .paths.on_host import NO_PATH
from .paths.tables import Tables, exit_rates


class Pieces(NamedTuple):
    """The intervals, cut at the chosen times. Pieces of one set and length share a matrix."""

    interval: Any  # [piece]
    opens: Any  # [piece]: it is the first of its interval
    closes: Any
    matrix: Any  # [piece]
    example: Any  # [matrix]: an interval on its set
    share: Any  # [matrix]: of that interval's duration


class Snapshots(NamedTuple):
    draws: np.ndarray
    before: np.ndarray  # [draw, piece, species]
    after: np.ndarray


def cut(tables: Tables, interval: np.ndarray, fraction: np.ndarray) -> Pieces:
    """Pieces that end at each `fraction` of an `interval`, in order. Each interval's last fraction is 1."""
    opens, closes = np.diff(interval, prepend=-1) != 0, np.diff(interval, append=-1) != 0
    share = np.where(opens, fraction, np.diff(fraction, prepend=0.0))
    # Even times give gaps that differ by rounding alone.
    kinds = np.column_stack([tables.intervals.set[interval], np.round(np.log(np.maximum(share, 1e-300)), 11)])
    _, first, matrix = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
    return Pieces(interval, opens, closes, matrix.ravel(), interval[first], share[first])


def matrices_pay(problem: Problem, tables: Tables, pieces: Pieces, theta: np.ndarray) -> bool:
    """Against drawing every uniformised step."""
    jumps = exit_rates(problem, tables, theta, 0).max(axis=1)[tables.intervals.set]
    by_steps = float((tables.sets.sizes[tables.intervals.set, 0] + costs.STEP_OVERHEAD) @ series_length(jumps))
    by_matrices = dense_work(tables.size, jumps.max()) * len(pieces.share) + tables.size**2 * len(pieces.interval)
    return by_matrices < costs.STEP_PASSES * by_steps and _floats(tables, pieces) < costs.LARGEST_MATRICES


def _floats(tables: Tables, pieces: Pieces) -> int:
    return (len(pieces.share) + 6) * tables.size**2 + 2 * len(pieces.interval) * tables.size


def _draw(setting: Setting, shared: tuple[Tables, Pieces], task: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """The states before and after each piece [piece, lane], and whether each lane found a path."""
    (tables, pieces), (theta, uniforms) = shared, task
    hmm = HiddenMarkovModel(setting, tables, theta, jnp.zeros((len(tables.intervals.set), 1), jnp.int32))
    lanes, items = jnp.arange(len(theta)), (pieces.interval, pieces.opens, pieces.closes, pieces.matrix)

    def transition(item: tuple[Array, Array]) -> Array:
        generator = hmm.generator(item[0])
        generator = generator._replace(scales=generator.scales * item[1])
        return exponential(generator, generator.uniformisation_rate())

    matrices = lax.map(transition, (pieces.example, pieces.share))

    def forward(entering: Array, item: tuple) -> tuple[Array, tuple[Array, Array]]:
        index, opens, closes, matrix = item
        start = jnp.where(opens, hmm.start(index, entering)[0], entering)
        arrived = (start.T[:, :, None] * matrices[matrix]).sum(axis=1).T
        end = hmm.given_reading(index, arrived)[0]
        return jnp.where(closes, hmm.handed_on(index, end), arrived), (start, end)

    def backward(following: Array, item: tuple) -> tuple[Array, tuple[Array, Array, Array]]:
        (index, _, closes, matrix), (start, end), own = item
        ends = hmm.given_next(index, end, following)
        after = jnp.where(closes, pick(ends, own[0]), following)
        weights = start * matrices[matrix, lanes, :, after].T
        before = pick(weights, own[1])
        return before, (before, after, (weights.sum(axis=0) > 0) & (~closes | (ends.sum(axis=0) > 0)))

    filtered = lax.scan(forward, jnp.zeros((tables.size, len(theta))), items)[1]
    last = jnp.zeros(len(theta), jnp.int32)
    before, after, found = lax.scan(backward, last, (items, filtered, uniforms), reverse=True)[1]
    return before, after, found.all(axis=0)


def draw_snapshots(
    problem: Problem,
    tables: Tables,
    pieces: Pieces,
    thetas: np.ndarray,
    rows: np.ndarray,
    seed: int,
) -> Iterator[Snapshots]:
    """For those `rows` of `thetas`, on sets of one level that have been checked at each."""
    lanes, species = lanes_for(16 * _floats(tables, pieces), costs.MATRIX_LANES), len(problem.model.species)
    program = Spread(_draw, Setting(problem.network, False))

    def task(batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        full = np.resize(batch, lanes)
        return thetas[full], np.stack([stream_of(seed, row).random((len(pieces.interval), 2)) for row in full], axis=-1)

    for batch, (*ends, found) in in_batches(program, (tables, pieces), task, rows, lanes, costs.MATRIX_BATCHES):
        if not found.all():
            raise PmjpError(NO_PATH)
        yield Snapshots(batch, *(tables.counts(pieces.interval, x.T[: len(batch)], species) for x in ends))
