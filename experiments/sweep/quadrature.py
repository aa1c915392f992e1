"""The posterior of two parameters, on cells that are split wherever there may be mass."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

_SPLIT = 3  # odd, so that a cell's middle stays a middle
_NEGLIGIBLE = 1e-8  # of the mass, in a cell and its neighbours
_SETTLED = 0.002  # change in any marginal CDF from one more split
_MOST_CELLS = 5e7
# Steps of about 12% where rates and counts lie, and coarser ones where a likelihood has long been flat or zero.
_LOG_EDGES = np.concatenate([np.geomspace(1e-14, 1e-4, 24), np.geomspace(1e-4, 1e7, 210)])


class Prior(NamedTuple):
    text: str
    law: Any  # from scipy.stats
    edges: Sequence[float] = ()  # further ones, where the data put a parameter that is no rate


class Marginal(NamedTuple):
    cuts: np.ndarray
    below: np.ndarray  # the posterior mass below each


def _edges(prior: Prior) -> np.ndarray:
    low, high = prior.law.support()
    least, most = low if low > -np.inf else prior.law.ppf(1e-10), high if high < np.inf else prior.law.isf(1e-10)
    quantiles = prior.law.ppf(np.linspace(0, 1, 61)[1:-1])
    edges = [*quantiles[np.abs(quantiles) > _LOG_EDGES[0]], *prior.edges]
    if low >= 0:
        edges += [*_LOG_EDGES, *(high * (1 - np.geomspace(1e-6, 0.5, 30)) if high < np.inf else ())]
    return np.unique(np.clip([least, *edges, most], least, most))


def _finer(edges: np.ndarray) -> np.ndarray:
    return np.interp(np.arange(_SPLIT * (len(edges) - 1) + 1) / _SPLIT, np.arange(len(edges)), edges)


def _prior_masses(prior: Prior, edges: np.ndarray) -> np.ndarray:
    below = prior.law.cdf(edges)
    return np.where(below[1:] < 0.5, np.diff(below), -np.diff(prior.law.sf(edges)))


def marginals(priors: Sequence[Prior], log_likelihood: Callable[..., np.ndarray]) -> list[Marginal]:
    """`log_likelihood` takes a flat array for each parameter. Raises if the cells cannot be made fine enough."""
    edges, before = [_edges(prior) for prior in priors], None
    is_live = np.ones([len(axis) - 1 for axis in edges], bool)
    while is_live.size < _MOST_CELLS:
        cells = np.nonzero(is_live)
        with np.errstate(all="ignore"):
            log_mass = np.nan_to_num(
                log_likelihood(*(((axis[1:] + axis[:-1]) / 2)[cell] for axis, cell in zip(edges, cells))), nan=-np.inf
            )
            for prior, axis, cell in zip(priors, edges, cells):
                log_mass += np.log(_prior_masses(prior, axis))[cell]
        mass = np.zeros(is_live.shape)
        mass[cells] = np.exp(log_mass - log_mass.max())
        mass /= mass.sum()
        found = [Marginal(axis[1:], np.cumsum(mass.sum(axis=1 - index))) for index, axis in enumerate(edges)]
        if before and all(
            np.abs(new.below[_SPLIT - 1 :: _SPLIT] - old.below).max() < _SETTLED for new, old in zip(found, before)
        ):
            return found
        is_live = ndimage.binary_dilation(mass > _NEGLIGIBLE, np.ones((3, 3)), iterations=2)
        is_live, edges, before = np.kron(is_live, np.ones((_SPLIT, _SPLIT), bool)), list(map(_finer, edges)), found
    raise ArithmeticError("The quadrature did not settle.")
