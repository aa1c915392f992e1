"""Which steps are solved together: side by side in one tile, or one after another with one matrix exponential."""

import numpy as np

from ..problem.intervals import Kind
from ..problem.rows import latest, reduced_by, scrambled
from ..solvers.series import terms_for
from .graph import Graph
from .states import key_of
from .table import TYPICAL_DEPTH, Workload

# Chains are packed until a tile costs this many state updates, beside which the fixed cost of a solve is small.
PACKED_WORK, PACKED_STATES = 2e4, 1000  # or holds this many states, which keeps it in the cache
PACKED_STIFF_STATES = 10  # the same for squaring. The last chain may add half as much, which the least room still holds


def tile_of(graph: Graph, workload: Workload, is_packed: bool) -> np.ndarray:
    """[step]. Chains that are alike in cost are packed together, since a tile runs as long as its fastest block."""
    steps = graph.lattice.steps

    def highest(values: np.ndarray) -> np.ndarray:
        return reduced_by(np.maximum, steps.chain, values, steps.chains, 0)

    terms = terms_for(np.hypot(workload.rate, workload.least_jumps), TYPICAL_DEPTH)
    is_stiff, lengths = highest(workload.is_stiff), np.bincount(steps.chain)
    share = np.where(
        is_stiff,
        highest(workload.size) / PACKED_STIFF_STATES,
        highest(workload.size * np.maximum(terms, PACKED_WORK / PACKED_STATES)) / PACKED_WORK,
    )
    apart = [highest(x) for x in (steps.series, steps.kind == Kind.STATIONARY, workload.pieces * workload.substeps)]
    family = highest(np.where(workload.shares_matrix, graph.lattice.family + 1, 0))
    order = np.lexsort((highest(terms), lengths > 2, family, is_stiff, *apart))
    share = np.where(is_packed & (share < 0.5) & (family == 0), share, 1.0)[order]
    kinds = np.column_stack([*apart, is_stiff])[order]
    opens = (np.diff(kinds, axis=0, prepend=-1) != 0).any(axis=1) | (share == 1) | np.roll(share == 1, 1)
    pack = np.empty(steps.chains, int)
    pack[order] = np.cumsum(opens | (np.diff(np.floor(np.cumsum(share)), prepend=0) > 0)) - 1
    depths = reduced_by(np.maximum, pack, lengths, pack.max() + 1, 0)
    return (np.cumsum(depths) - depths)[pack[steps.chain]] + steps.depth


def matrix_runs(graph: Graph, level: np.ndarray, tile: np.ndarray, workload: Workload) -> np.ndarray:
    """[tile]: numbers them so that stiff ones in a row are equal if they have the same states, levels and rates."""
    (_, step, counts), tiles = graph.states, tile.max() + 1
    if not workload.shares_matrix.any():
        return np.arange(tiles)
    family = np.where(workload.shares_matrix, graph.lattice.family, -1 - np.arange(len(tile)))
    digests = reduced_by(
        np.add, tile[step], scrambled(scrambled(key_of(family[step], counts)) + scrambled(level)), tiles, 0
    )
    stiff, run = np.unique(tile[workload.is_stiff]), np.arange(tiles)
    run[stiff] = stiff[latest(np.append(True, digests[stiff[1:]] != digests[stiff[:-1]]))]
    return run
