"""Pointwise terms by particles, with their standard errors."""

from typing import NamedTuple

import numpy as np

from . import costs
from .batches import Filters, new_keys
from .calibration import calibrate

_WANTED_ERROR = 0.05  # of a term, which adds its square to that term's share of the effective number of parameters
_WORK = 1.5e11  # for all the draws together
_MOST_TRIES = 20  # for a draw whose filter loses all its particles


class Terms(NamedTuple):
    values: np.ndarray  # [draw, term]
    errors: np.ndarray  # [term]


def estimate_terms(filters: Filters, thetas: np.ndarray, owners: np.ndarray, by_row: bool) -> Terms:
    """`owners` [stage] says to which term each stage belongs.

    A row's term is its density given the rows before it, so the guide must not heed later ones.
    """
    generator, count = np.random.default_rng(0), owners.max() + 1
    checked = generator.permutation(np.resize(np.arange(len(thetas)), max(len(thetas), costs.LANES)))[: costs.LANES]
    most_work = min(_WORK / (len(thetas) + len(checked)), costs.MOST_WORK)
    fitted = calibrate(filters, thetas[checked], generator, count * _WANTED_ERROR**2, not by_row, most_work)
    rows, opens = np.append(np.arange(len(thetas)), checked), filters.stages.opens[: filters.count, None]
    values = np.full((len(rows), count), np.nan)
    for _ in range(_MOST_TRIES):
        waiting = np.flatnonzero(np.isnan(values).any(axis=1))
        for some in np.array_split(waiting, 1 + len(waiting) // (8 * costs.LANES)) if len(waiting) else ():
            record = filters.run(fitted.effort, thetas[rows[some]], new_keys(generator, len(some))).filtered.record
            so_far = np.where(record.log_estimate > -np.inf, record.log_estimate, np.nan)
            found = np.zeros((count, len(some)))
            np.add.at(found, owners, so_far - np.where(opens, 0.0, np.roll(so_far, 1, axis=0)))
            values[some] = found.T
    if np.isnan(values).any():
        raise filters.lost(fitted.hardest, fitted.effort)
    again, values = values[len(thetas) :], values[: len(thetas)]
    return Terms(values, np.sqrt(((again - values[checked]) ** 2).mean(axis=0) / 2))
