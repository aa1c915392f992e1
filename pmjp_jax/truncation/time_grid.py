"""Where rates vary smoothly in time, divide each step until halving its substeps changes the likelihood too little."""

from typing import NamedTuple

import numpy as np

from ..estimator import TOO_COSTLY
from ..limits import current_limits, refusal
from ..problem.rows import reduced_by
from .programs import Evaluated, evaluate
from .sets import Sets

MAGNUS_ORDER = 4  # the error falls with this power of the substep
SAFETY, MAX_REFINEMENT = 1.15, 8  # times the substeps that the order calls for, and the most in one go
MAX_SUBSTEPS = 20_000


class Refined(NamedTuple):
    sets: Sets
    log_factors: np.ndarray  # [row of thetas, factor], on the grid that is twice as fine
    spent: float


def _on_grid(sets: Sets, substeps: np.ndarray, thetas: np.ndarray, depth: float, lanes: int) -> Evaluated:
    if substeps.max() <= MAX_SUBSTEPS:
        layout = sets.changed(substeps=substeps).layout(depth, current_limits().work)
        found = evaluate(layout, thetas, 0, lambda log_factors: log_factors, lanes)
        if not (found.joint_status & TOO_COSTLY).any():
            return found
    raise refusal("work", f"Following the rates through time takes over {substeps.max():,} steps between two rows.")


def refined(sets: Sets, thetas: np.ndarray, tolerance: float, depth: float, lanes: int) -> Refined:
    """The `tolerance` on the log-likelihood is shared out among the chains by their readings."""
    steps, spent = sets.graph.lattice.steps, 0.0
    chain, weights = steps.chain[steps.factors.step], steps.factors.multiplicity[:, None]
    allowed = tolerance * np.bincount(chain, weights[:, 0]) / weights.sum()
    while True:
        substeps, change = sets.workload.substeps, np.zeros(steps.chains)
        # Where a switch lies within substeps, two grids can agree by chance.
        for look in (3, 1) if steps.network.clock.has_moving_switch else (1,):
            coarse, fine = (_on_grid(sets, times * look * substeps, thetas, depth, lanes) for times in (1, 2))
            gaps, spent = (coarse.values - fine.values).T, spent + coarse.work.sum() + fine.work.sum()
            bias, spread = (reduced_by(np.add, chain, weights * x, steps.chains, 0.0) for x in (gaps, gaps**2))
            change = np.maximum(change, np.nan_to_num(np.abs(bias) + np.sqrt(spread), nan=np.inf).max(axis=1))
        if (change <= allowed).all():
            return Refined(sets, fine.values, spent)
        factor = np.where(change > allowed, SAFETY * (change / allowed) ** (1 / MAGNUS_ORDER), 1.0)
        sets = sets.changed(substeps=np.ceil(substeps * np.minimum(factor, MAX_REFINEMENT)[steps.chain]).astype(int))
