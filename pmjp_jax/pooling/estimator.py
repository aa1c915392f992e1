"""An unbiased estimator of the likelihood of the shared parameters. Its auxiliary variable is the key of its shifts.

A node that is picked by its weight from an accepted estimate is an exact draw of that series' own parameters.
"""

import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..estimator import INVALID, TOO_COSTLY, UNSETTLED, Estimates, Missed
from ..model.special import log_sum
from ..particles.batches import KEY_RANGE, new_keys
from ..particles.estimator import KeyedEstimator
from ..problem.problem import Problem
from ..problem.rows import distinct, selected, stacked
from ..simulation.streams import uniforms_of
from ..solvers.batching import differentiable, from_lanes
from .coverage import from_prior, left_out, rows_for, scanned_nodes, surveyed
from .given import FixedFilters, FixedSets, Found
from .nodes import Nodes

_FLOATS = 2e6  # in the values of one batch
_REMEMBERED = 2e7  # floats of picked nodes, which spare solving the accepted estimates again
_AVERAGED = 128
_AUDIT_WORK, _AUDITED_ROWS = 4e9, (8, 64)
_ATTAINED_WEIGHT = 30.0  # a node that would be so many times a usual estimate is met too seldom, and holds a chain
_TRIES = 4  # of an independence sampler for each series, where no accepted estimate is known


def node_keys(keys: Any, count: int, xp: ModuleType = np) -> Any:
    """[row * node, word], for particle filters."""
    return xp.floor(uniforms_of(keys[:, ::-1], 2 * count, xp) * KEY_RANGE).astype(np.int32).reshape(-1, 2)


def batches_of(problem: Problem, nodes: Nodes, rows: int) -> Iterator[slice]:
    size = max(int(_FLOATS / (nodes.number * (len(problem.steps.factors.step) + problem.separate_series))), 1)
    return (slice(first, first + size) for first in range(0, rows, size))


def status_of(log_terms: Any, found: Found, xp: ModuleType = np) -> Any:
    """A row is rejected only where a series has no usable node."""
    status, is_lost = found.status.reshape(log_terms.shape), (log_terms == -xp.inf).all(axis=1, keepdims=True)
    is_invalid, is_costly = (
        (is_lost & (status & bits != 0)).any(axis=(1, 2)) for bits in (INVALID, TOO_COSTLY | UNSETTLED)
    )
    return xp.where(is_invalid, INVALID, TOO_COSTLY * is_costly).astype(np.int32)


class BySeries(NamedTuple):
    totals: np.ndarray  # [row, series]: log estimates
    status: np.ndarray
    picked: np.ndarray  # [row, parameter, series]
    has_invalid_node: np.ndarray  # [row]: the model was undefined at one


class PooledEstimator(KeyedEstimator):
    def __init__(self, problem: Problem, given: FixedSets | FixedFilters, nodes: Nodes) -> None:
        self.problem, self.given, self.nodes, self.engine = problem, given, nodes, given.engine
        self.work = given.work * nodes.number
        self._seen: list[tuple[np.ndarray, BySeries]] = []  # the latest estimates, each with its theta and key

    def log_estimate(self, theta: Array, auxiliary: Array, capacity: int) -> tuple[Array, Array]:
        return self._pure(theta, auxiliary)

    @functools.cached_property
    def _pure(self) -> Callable[..., tuple[Array, Array]]:
        def batched(theta: Array, keys: Array) -> tuple[Array, Array]:
            expanded, log_weights, *_ = self.nodes.drawn(theta, keys, jnp)
            found = self.given.pure(expanded.reshape(-1, expanded.shape[-1]), node_keys(keys, self.nodes.number, jnp))
            log_terms = log_weights + found.values.reshape(log_weights.shape)
            return jax.nn.logsumexp(log_terms, axis=1).sum(axis=1), status_of(log_terms, found, jnp)

        lanes = max(2 * self.given.lanes // self.nodes.number, 2)
        return (from_lanes if self.given.is_noisy else differentiable)(batched, lanes)

    @property
    def together(self) -> int:
        return 16  # each has many nodes, so a few fill the batches

    def by_series(self, theta: np.ndarray, keys: np.ndarray) -> BySeries:
        parts, members = [], self.nodes.members
        for rows in batches_of(self.problem, self.nodes, len(theta)):
            expanded, log_weights, levels, _ = self.nodes.drawn(theta[rows], keys[rows])
            found = self.given.evaluate(np.concatenate(expanded), node_keys(keys[rows], self.nodes.number))
            log_terms = log_weights + found.values.reshape(log_weights.shape)
            totals = log_sum(log_terms, axis=1)
            with np.errstate(invalid="ignore"):
                cumulative = np.exp(log_terms - totals[:, None]).cumsum(axis=1)
            picked = (cumulative[:, :-1] <= levels[:, None] * cumulative[:, -1:]).sum(axis=1)
            own = expanded[..., theta.shape[1] :].reshape(*expanded.shape[:2], members.size, members.count)
            own = np.take_along_axis(own, picked[:, None, None], axis=1)[:, 0]
            is_invalid = (found.status & INVALID).reshape(len(totals), -1).any(axis=1)
            parts.append(BySeries(totals, status_of(log_terms, found), own, is_invalid))
        return stacked(parts)

    def _estimate(self, theta: np.ndarray, keys: np.ndarray) -> Estimates:
        found = self.by_series(theta, keys)
        kept = max(int(_REMEMBERED / found.picked[0].size), len(theta))
        self._seen = [(np.hstack([theta, keys]), found), *self._seen][: max(kept // len(theta), 1)]
        return found.totals.sum(axis=1), found.status

    def log_attained(self, theta: np.ndarray) -> np.ndarray:
        return self.by_series(theta, new_keys(np.random.default_rng(0), len(theta)))[0].sum(axis=1)

    def missed_within(self, theta: np.ndarray) -> Missed:
        """For the audit, at draws of the shared parameters. It takes nodes from the prior, on state sets of its own."""
        generator, count = np.random.default_rng(1), scanned_nodes(self.nodes.members.size)
        rows = int(np.clip(_AUDIT_WORK / (self.given.work * count), *_AUDITED_ROWS))
        theta = theta[generator.integers(len(theta), size=min(rows, rows_for(self.nodes, count)))]
        likelihoods = self.given.second_opinion(self.nodes, theta[:1], generator)
        survey = surveyed(
            self.nodes, likelihoods, theta, from_prior(self.nodes, likelihoods, theta, count, generator), generator
        )
        extra = left_out(survey, self.nodes.number, _ATTAINED_WEIGHT)
        series = int(extra.sum(axis=(0, 1)).argmax())
        by_row = extra[..., series].sum(axis=1)
        row, node = np.unravel_index(extra[..., series].argmax(), extra.shape[:2])
        own = self.problem.model.of_series(self.nodes.members.at(theta[row], survey.positions[row, node])[0], series)
        names = (f"{name}[{self.problem.data.series[series].label}]" for name in self.problem.model.series_unknowns)
        place = " and ".join(f"{name} around {value:.3g}" for name, value in zip(names, own[theta.shape[1] :]))
        odds = float(by_row.mean())
        return Missed(odds / (1 + odds), float(by_row.std()) / len(by_row) ** 0.5 / (1 + odds) ** 2, place)

    def estimate_ahead(self, theta: np.ndarray, auxiliary: np.ndarray) -> Callable[[Any], Estimates]:
        return lambda index: self._estimate(theta[index], auxiliary[index])

    def mean_estimate(self, theta: np.ndarray, generator: np.random.Generator) -> tuple[float, float]:
        """The log-likelihood at one theta, and its standard error. Each series is averaged by itself."""
        values = self.by_series(np.tile(theta, (_AVERAGED, 1)), new_keys(generator, _AVERAGED))[0]
        means = log_sum(values, axis=0) - np.log(_AVERAGED)
        return float(means.sum()), float(np.sqrt(np.exp(values - means).var(axis=0, ddof=1).sum() / _AVERAGED))

    def replayed(self, theta: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, bool]:
        """The series' own parameters [row, parameter, series], from the estimates that a chain held.

        Also says whether the model was undefined at some node.
        """
        first, which = distinct(theta, keys)
        theta, keys, seen = theta[first], keys[first].astype(np.int32), self._seen
        parts, known = (
            [found for _, found in seen],
            np.vstack([np.zeros((0, theta.shape[1] + 2)), *(x for x, _ in seen)]),
        )
        earliest, kind = distinct(np.vstack([known[:, -2:], keys]))
        row = earliest[kind[len(known) :]]
        is_new = row >= len(known)
        is_new[~is_new] = ~np.isclose(known[row[~is_new], :-2], theta[~is_new], rtol=1e-12, atol=0).all(axis=1)
        row[is_new] = len(known) + np.arange(is_new.sum())
        found = selected(stacked(parts + ([self.by_series(theta[is_new], keys[is_new])] if is_new.any() else [])), row)
        return found.picked[which], bool(found.has_invalid_node.any())

    def drawn_afresh(self, theta: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, bool]:
        """The same from new estimates. Each try multiplies a series' error by about its estimate's relative sd."""
        held, _, picked, has_invalid_node = self.by_series(theta, new_keys(generator, len(theta)))
        for _ in range(_TRIES - 1):
            totals, _, others, _ = self.by_series(theta, new_keys(generator, len(theta)))
            is_taken = totals + generator.standard_exponential(totals.shape) > held
            held, picked = np.where(is_taken, totals, held), np.where(is_taken[:, None], others, picked)
        return picked, bool(has_invalid_node.any())
