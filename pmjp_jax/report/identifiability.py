"""Which unknowns the data hardly inform, and which trade off against each other."""

from itertools import combinations

import numpy as np
from scipy.stats import rankdata

from ..model import Model

_CENTRAL = (0.1, 0.5, 0.9)
_WIDE = 0.75  # of the prior's width
_UNMOVED = 0.25  # likewise
_STRONG_CORRELATION = 0.8
_MOST_PAIRS = 10


def identifiability_notes(model: Model, draws: np.ndarray) -> list[str]:
    """`draws` is [chain, draw, unknown]."""
    theta = np.concatenate(draws)[:, : len(model.unknowns)]
    return [*_hardly_informed(model, theta), *_trade_offs(model, theta)]


def _hardly_informed(model: Model, theta: np.ndarray) -> list[str]:
    notes, by_label = [], dict[str, list[str]]()
    for (name, prior), values in zip(model.priors.items(), theta.T):
        # On the unconstrained scale, a rate that the data scale up tenfold does not look ten times vaguer.
        before, after = prior.position_of(prior.quantile(_CENTRAL)), prior.position_of(np.quantile(values, _CENTRAL))
        with np.errstate(all="ignore"):
            width, shift = np.ptp(after) / np.ptp(before), abs(after[1] - before[1]) / np.ptp(before)
        if not (width > _WIDE and shift < _UNMOVED):
            continue
        if name in model.blocks:
            notes.append(
                f"The data hardly inform {name}: its posterior is {width:.0%} as wide as its prior, and in much the "
                "same place. What you read about it is mostly the prior."
            )
        else:
            by_label.setdefault(name.partition("[")[0], []).append(name)
    return notes + [
        f"The data hardly inform {len(own)} of the {model.blocks[name].size} values of {name}, such as {own[0]}."
        for name, own in by_label.items()
    ]


def _trade_offs(model: Model, theta: np.ndarray) -> list[str]:
    if min(theta.shape) < 2:
        return []
    with np.errstate(all="ignore"):
        correlation = np.corrcoef(rankdata(theta, axis=0).T)
    entry = [name.partition("[")[0] for name in model.unknowns]  # the values of one move together, as a walk's must
    pairs = [pair for pair in combinations(range(theta.shape[1]), 2) if abs(correlation[pair]) > _STRONG_CORRELATION]
    pairs = [(first, second) for first, second in pairs if entry[first] != entry[second]]
    pairs.sort(key=lambda pair: -abs(correlation[pair]))
    notes = [
        f"{model.unknowns[first]} and {model.unknowns[second]} trade off (rank correlation "
        f"{correlation[first, second]:+.2f}): the data fix a combination of the two, such as their "
        f"{'ratio' if correlation[first, second] > 0 else 'product'}, better than either alone."
        for first, second in pairs[:_MOST_PAIRS]
    ]
    return notes + [f"So do {len(pairs) - _MOST_PAIRS} more pairs."] * (len(pairs) > _MOST_PAIRS)
