"""The filter as its callers meet it: in batches from the host, and as a pure function with a slope."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..devices import Spread, batch_rows, lanes_for, worker_count
from ..estimator import UNSETTLED, is_rejected
from ..problem.rows import selected, stacked
from .filter import Filter
from .graph import Graph
from .smoother import slopes, smooth
from .table import Layout, Table

LANES = 16  # on a CPU: two vector registers a state, which is the fastest for sets that fit in its cache
_VECTORS_PER_LANE = 12  # that the filter holds, about
_BATCHES_AT_ONCE = 64  # for each worker, before their factors are summed


class Evaluated(NamedTuple):
    """Each array begins with an axis of parameter sets."""

    values: np.ndarray  # the log-likelihood, or what else was made of the log factors
    status: np.ndarray  # [series]
    leak: np.ndarray  # [tile]
    work: np.ndarray

    @property
    def joint_status(self) -> np.ndarray:
        return np.bitwise_or.reduce(self.status, axis=1)


def total(table: Table, log_factors: Array) -> Array:
    """The log-likelihood, from factors [..., factor, lane]."""
    multiplicity = table.factors.multiplicity[:, None]
    return (jnp.where(multiplicity > 0, log_factors, 0.0) * multiplicity).sum(axis=-2)


def _usable(table: Table, log_factors: Array, status: Array) -> Array:
    """Minus infinity in a series that is rejected."""
    series = jnp.asarray(table.steps.series)[table.factors.step] if len(status) > 1 else slice(1)
    return jnp.where(is_rejected(status)[series], -jnp.inf, log_factors)


def filter_program(shared: tuple[Table, Array, Any], theta: Array) -> tuple[Array, ...]:
    table, level, floor = shared
    filtered = Filter(table, theta, level, floor=floor).run()
    log_factors = _usable(table, filtered.log_factors, filtered.status)
    return log_factors, total(table, log_factors), filtered.status, filtered.leak, filtered.work.sum(axis=0)


def lanes_of(table: Table) -> int:
    shape = table.shape
    rows = _VECTORS_PER_LANE * shape.tile_room + shape.emission_room + shape.burst_room + 4 * shape.dense_room**2
    return lanes_for(8.0 * (rows + shape.stationary_room * (shape.stationary_band[0] + 8)), LANES)


def cheapest_first(graph: Graph, thetas: np.ndarray) -> np.ndarray:
    """An order of the rows, by their rates in a few of the states."""
    return graph.probes.cheapest_first(graph.lattice.network, thetas)


def evaluate(
    layout: Layout,
    thetas: np.ndarray,
    level: int,
    combine: Callable[[np.ndarray], np.ndarray] | None = None,
    lanes: int = 0,
    floor: float = -np.inf,
) -> Evaluated:
    """On the sets of one level. `combine` takes log factors [row, factor]; by default they give the log-likelihood."""
    narrowest, *wider = layout.by_width
    found = _evaluated(narrowest, thetas, level, combine, lanes, floor)
    for table in wider:
        if len(rows := np.flatnonzero(found.joint_status & UNSETTLED)):
            again = _evaluated(table, thetas[rows], level, combine, lanes, floor)
            for field, own in zip(found, again._replace(work=again.work + found.work[rows])):
                field[rows] = own
    return found


def compile_filter(layout: Layout, unknowns: int) -> None:
    theta = np.zeros((unknowns, lanes_of(layout.table)))
    Spread(filter_program, is_long=True).compile((layout.table, np.int32(0), np.float64(0)), theta)


def _evaluated(layout: Layout, thetas: np.ndarray, level: int, combine: Any, lanes: int, floor: float) -> Evaluated:
    lanes, steps = lanes or lanes_of(layout.table), layout.graph.lattice.steps
    order = cheapest_first(layout.graph, thetas) if len(thetas) > lanes else np.arange(len(thetas))
    batches, program, parts = order[batch_rows(len(order), lanes)], Spread(filter_program, is_long=True), []
    for some in np.array_split(batches, -(-len(batches) // (_BATCHES_AT_ONCE * worker_count()))):
        found = program((layout.on_device, np.int32(level), np.float64(floor)), [thetas[rows].T for rows in some])
        log_factors, values, status, leak, work = zip(*found)
        if combine:
            values = tuple(combine(x[: len(steps.factors.step)].T) for x in log_factors)
        by_lane = values, [x.T for x in status], [x[: layout.tile.max() + 1].T for x in leak], work
        parts.append(Evaluated(*map(np.concatenate, by_lane)))
    return selected(stacked(parts), np.argsort(order))


class Smoothing(NamedTuple):
    """Each array ends in lanes. The masses and futures are logarithms if the table is."""

    log_factors: Any
    status: Any
    work: Any
    mass: Any  # [slot]
    future: Any
    jumps: Any


def smoother_program(history_rows: int, tape_rows: int, table: Table, theta: Array) -> Smoothing:
    forward = Filter(table, theta, table.top)
    filtered = forward.run(history_rows)
    assert filtered.history is not None
    smoothed = smooth(forward, filtered, table.factors.multiplicity[:, None], tape_rows)
    return Smoothing(filtered.log_factors, filtered.status, filtered.work.sum(axis=0), filtered.history.mass, *smoothed)


def slopes_program(history_rows: int, tape_rows: int, table: Table, theta: Array) -> tuple[Array, Array]:
    forward = Filter(table, theta, 0)
    filtered = forward.run(history_rows)
    log_factors = _usable(table, filtered.log_factors, filtered.status)
    weights = jnp.where(log_factors > -jnp.inf, table.factors.multiplicity[:, None], 0.0)
    return total(table, log_factors), slopes(forward, filtered, weights, tape_rows).T


def evaluate_slopes(layout: Layout, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihoods on the sets of level 0, and their slopes [row, unknown]."""
    program = Spread(slopes_program, layout.history_rows, layout.tape_rows, is_long=True)
    order = cheapest_first(layout.graph, thetas)
    batches = order[batch_rows(len(order), max(lanes_of(layout.table) // 2, 1))]
    values, found = map(np.concatenate, zip(*program(layout.on_device, [thetas[rows].T for rows in batches])))
    return values[np.argsort(order)], found[np.argsort(order)]


def log_factors_by_level(
    layout: Layout, theta: Array, levels: int, lowest: Any, highest: Any
) -> tuple[Array, Array, Array]:
    """Pure, with a slope in theta [unknown, lane]. The log factors, the status and the leak, each [level, ..., lane].

    Of the first so many `levels`, only those from `lowest` to `highest` are solved. The others hold zeros.
    """
    narrowest, *wider = layout.by_width
    found = _by_level(narrowest, theta, levels, lowest, highest)
    for table in wider:
        is_due = (found[1] & UNSETTLED).any(axis=(0, 1))
        again = _by_level(table, theta, levels, lowest, jnp.where(is_due.any(), highest, -1))
        found = jax.tree.map(functools.partial(jnp.where, is_due), again, found)
    return found


def _by_level(layout: Layout, theta: Array, levels: int, lowest: Any, highest: Any) -> tuple[Array, Array, Array]:
    table, lanes = layout.table, theta.shape[1]

    def solved(theta: Array, lowest: Array, highest: Array) -> tuple[Array, Array, Array]:
        def one_level(level: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
            log_factors, _, status, leak, _ = filter_program((table, level, None), theta)
            return tuple(x.at[level].set(new) for x, new in zip(found, (log_factors, status, leak)))

        rows = (len(table.factors.step), float), (table.shape.series, jnp.int32), (len(table.tiles.kind), float)
        blank = tuple(jnp.zeros((levels, count, lanes), kind) for count, kind in rows)
        return lax.fori_loop(lowest, highest + 1, one_level, blank)

    def pulled_back(arguments: tuple[Array, Array, Array], weights: tuple[Array, Any, Any]) -> tuple[Array, None, None]:
        theta, lowest, highest = arguments

        def one_level(level: Array, so_far: Array) -> Array:
            forward = Filter(table, theta, level)
            filtered = forward.run(layout.history_rows)
            is_used = _usable(table, filtered.log_factors, filtered.status) > -jnp.inf
            return so_far + slopes(forward, filtered, jnp.where(is_used, weights[0][level], 0.0), layout.tape_rows)

        return lax.fori_loop(lowest, highest + 1, one_level, jnp.zeros_like(theta)), None, None

    function = jax.custom_vjp(solved)
    function.defvjp(lambda *arguments: (solved(*arguments), arguments), pulled_back)
    return function(theta, *map(functools.partial(jnp.asarray, dtype=jnp.int32), (lowest, highest)))
