"""The sampler that an expert would write for one model: a random walk on a fixed truncation, compiled with numba.

It serves a table of exact counts, and a model in which each reaction has a rate constant of its own. It gets every
advantage: the smallest boxes that are nearly right at the posterior mean, without the states that cannot lie between
two rows; an optimally scaled proposal; and no charge for set-up or compiling. It is not exact.
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

import pmjp_jax as pmjp
from pmjp_jax.likelihood.engine import tune_cheaper
from pmjp_jax.results.adapter import mixing_of

from .cases import case
from .harness import seconds_per_call

_ERROR, _AMPLE_MARGIN = 1e-3, 32  # of the whole log-likelihood; and a margin that counts as exact
_BEST_SCALE = 2.38  # Gelman, Roberts and Gilks (1996)


class _Bridge(NamedTuple):
    """The states between two rows. Rates are those for constants of 1, times the interval's length."""

    feeders: np.ndarray  # [state, reaction]: the state from which that reaction leads here
    arriving: np.ndarray  # [state, reaction]: its rate there
    leaving: np.ndarray  # [state, reaction]
    ends: np.ndarray  # the first state and the last


def _bridge(model: pmjp.Model, before: np.ndarray, after: np.ndarray, duration: float, margin: int) -> _Bridge:
    low = np.maximum(np.minimum(before, after) - margin, 0)
    shape = tuple(np.maximum(before, after) + margin + 1 - low)
    states = np.indices(shape).reshape(len(shape), -1).T
    values = model.constants | dict.fromkeys(model.unknowns, duration) | dict(zip(model.species, (states + low).T))
    rates = np.asarray(model.rates(values, np)).T
    origins = states[:, None] - np.array([reaction.change for reaction in model.reactions])
    feeders = np.ravel_multi_index(tuple(np.moveaxis(origins, 2, 0)), shape, mode="clip")
    arriving = np.take_along_axis(rates, feeders, 0) * ((origins >= 0) & (origins < shape)).all(axis=2)
    graph = csr_array((arriving[arriving > 0], (feeders[arriving > 0], np.nonzero(arriving)[0])), (len(states),) * 2)
    first, last = (np.ravel_multi_index(tuple(row - low), shape) for row in (before, after))
    kept = np.intersect1d(breadth_first_order(graph, first)[0], breadth_first_order(graph.T, last)[0])
    is_kept = np.isin(feeders[kept], kept)
    renumbered = (np.searchsorted(kept, feeders[kept]) * is_kept).astype(np.uint32)
    return _Bridge(renumbered, arriving[kept] * is_kept, rates[kept], np.searchsorted(kept, [first, last]))


def _log_chance(feeders: Any, arriving: Any, leaving: Any, ends: Any, constants: Any) -> float:
    """By uniformisation."""
    exits = (leaving * constants).sum(axis=1)
    jumps = exits.max()
    holding, moving = 1 - exits / jumps, arriving * (constants / jumps)
    mass, following, log_weight, chance = np.zeros(len(exits)), np.zeros(len(exits)), -jumps, 0.0
    mass[ends[0]] = 1.0
    for step in range(1, int(jumps + 5 * jumps**0.5 + 10)):
        chance += np.exp(log_weight) * mass[ends[1]]
        for state in range(len(mass)):
            total = holding[state] * mass[state]
            for reaction in range(moving.shape[1]):
                total += moving[state, reaction] * mass[feeders[state, reaction]]
            following[state] = total
        mass, following, log_weight = following, mass, log_weight + np.log(jumps / step)
    return np.log(chance)


def _efficiency(unknowns: int, steps: int = 200_000) -> float:
    """Effective draws a step on a Gaussian posterior. The ESS of a run that is short enough to time is too noisy."""
    generator, draws = np.random.default_rng(0), np.zeros((steps, unknowns))
    moves = _BEST_SCALE / unknowns**0.5 * generator.standard_normal(draws.shape)
    for step, slack in enumerate(generator.standard_exponential(steps - 1)):
        here, there = draws[step], draws[step] + moves[step]
        draws[step + 1] = there if there @ there - here @ here < 2 * slack else here
    return float(np.mean([mixing_of(column[None])[0] for column in draws.T])) / steps


@cache
def walk_ess_per_second(name: str) -> Callable[[], float]:
    import numba

    model, data = case(name)
    log_chance, series = numba.njit(fastmath=True)(_log_chance), data.series[0]
    theta = model.theta_at(tune_cheaper(model, data)[0].moments[0])
    rows, bridges = series.readings[:, [data.columns.index(x) for x in model.species]].astype(int), []
    for (before, after), duration in zip(itertools.pairwise(rows), np.diff(series.times)):
        enough = log_chance(*_bridge(model, before, after, duration, _AMPLE_MARGIN), theta) - _ERROR / len(rows)
        tried = (_bridge(model, before, after, duration, margin) for margin in itertools.count(1))
        bridges.append(next(bridge for bridge in tried if log_chance(*bridge, theta) > enough))

    def log_likelihood() -> float:
        return sum(log_chance(*bridge, theta) for bridge in bridges)

    if abs(log_likelihood() - pmjp.log_likelihood(model, data, dict(zip(model.unknowns, theta)))) > 2 * _ERROR:
        raise RuntimeError("The two likelihoods differ.")
    efficiency = _efficiency(len(theta))
    return lambda: efficiency / seconds_per_call(log_likelihood, 1.5)
