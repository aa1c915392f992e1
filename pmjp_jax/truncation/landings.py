"""Random first counts, and jumps of a random size, can land beyond the rim, where the filter does not see them.

The mass that a step then lacks, 1 - sum(mass), bounds that leak. But a step also lacks the paths that its reading rules
out, however large its set. So once the set is long beside the mean jump, and the rim lies in the falling tail of the
jumps' law, the leak is taken to be at most the rim's mass times the length of the set.
"""

import numpy as np

from ..problem.intervals import Kind
from ..problem.rows import reduced_by
from .graph import Graph

LONG_SET = 3.0  # mean jumps
ROUNDING = 1e-12


def _mean_jump(graph: Graph, thetas: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """[step, lane]: the largest mean size among the step's moves, averaged over its states."""
    lattice, (_, step, counts) = graph.lattice, graph.inside
    network, steps, largest = lattice.network, lattice.steps, np.zeros_like(mass)
    values = network.values_at(thetas, steps.series[step], counts, steps.context[step])
    for index, move in enumerate(network.model.moves):
        if move.size:
            happens = lattice.effects[step, network.model.unit_effect(index), None]
            largest = np.fmax(largest, np.where(happens, move.size.moments(values)[0], 0.0))
    return reduced_by(np.add, step, mass * largest, steps.count, 0.0) / reduced_by(np.add, step, mass, steps.count, 0.0)


def with_far_landings(
    graph: Graph, thetas: np.ndarray, log_mass: np.ndarray, log_leak: np.ndarray, log_factors: np.ndarray, depth: float
) -> np.ndarray:
    """`log_leak` [state of the rim, lane], raised by an even share of what may have landed beyond it."""
    lattice, steps, rim = graph.lattice, graph.lattice.steps, graph.rim
    is_sized = lattice.effects[:, len(lattice.model.reactions) :].any(axis=1) & (steps.kind != Kind.STATIONARY)
    is_sized &= ~steps.kick[:, : len(graph.enabled)].any(axis=1)  # the mass after a timed firing is a density
    if not (is_due := (is_sized | steps.is_drawn)[rim.step]).any():
        return log_leak
    with np.errstate(all="ignore"):
        held = np.zeros((steps.count, len(thetas)))
        is_long, length = np.zeros(held.shape, bool), np.zeros((steps.count, 1))
        if is_sized.any():
            mass, (low, high) = np.exp(log_mass), graph.inside.box(steps.count)
            held = reduced_by(np.add, graph.inside.step, mass, steps.count, 0.0)
            length = (high - low).max(axis=1, keepdims=True) + 1
            is_long = is_sized[:, None] & (length > LONG_SET * _mean_jump(graph, thetas, mass))
        held[steps.is_drawn] = np.exp(log_factors[steps.first_factor[steps.is_drawn]])
        lacking = np.where(1 - held > 10 * np.exp(-depth) + ROUNDING, 1 - held, 0.0)  # less may be the series' tail
        on_rim = reduced_by(np.add, rim.step, np.exp(log_leak), steps.count, 0.0)
        lacking = np.where(is_long, np.minimum(lacking, length * on_rim), lacking)
        log_share = np.log(lacking / np.maximum(rim.sizes(steps.count), 1)[:, None])
    return np.where(is_due[:, None], np.maximum(log_leak, log_share[rim.step]), log_leak)
