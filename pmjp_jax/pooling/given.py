"""Each series' likelihood given its own parameters, on either engine. Thetas are expanded, and values [row, series]."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..estimator import INVALID, TOO_COSTLY, UNSETTLED
from ..particles import costs
from ..particles.batches import Filters, new_keys
from ..particles.calibration import Calibration, calibrate
from ..particles.filter import filter_program
from ..problem.problem import Problem
from ..problem.rows import reduced_by
from ..truncation.checked import NestedPair
from ..truncation.growing import GrowingSets
from ..truncation.programs import Evaluated, evaluate, lanes_of, log_factors_by_level
from .laplace import Likelihoods
from .nodes import Nodes

_UNUSABLE = INVALID | TOO_COSTLY | UNSETTLED
_INNER_LOSS = 1e-4  # expected visits to the states that the sets drop
_MAX_ALLOWANCE = 300.0  # times the usual work, for a far node
_AUDITED_REACH, _AUDITED_LEVELS, _PRIOR_ALLOWANCE = 3.0, (0.1, 0.9), 10.0  # sds, quantiles, and times the usual work
_SIZED = 2e-3  # nats by which a series' inner and outer sets may differ at a sizing point, far out in its posterior


class Found(NamedTuple):
    values: Any  # minus infinity where the status is unusable
    status: Any


def _found(values: Any, status: Any, xp: Any = np) -> Found:
    return Found(xp.where((status & _UNUSABLE != 0) | xp.isnan(values), -xp.inf, values), status)


class FixedSets:
    """The inner sets of a pair."""

    engine, is_noisy = "truncation", False

    def __init__(self, problem: Problem, pair: NestedPair) -> None:
        self.problem, self.pair, self.lanes = problem, pair, lanes_of(pair.layout.table)
        self.work = pair.work

    def by_series(self, log_factors: np.ndarray) -> np.ndarray:
        factors, owner = self.problem.steps.factors, self.problem.steps.series
        terms = log_factors.T * factors.multiplicity[:, None]
        return reduced_by(np.add, owner[factors.step], terms, self.problem.separate_series, 0.0).T

    def found(self, evaluated: Evaluated) -> Found:
        return _found(evaluated.values, self.widened(evaluated.status))

    def widened(self, by_series: Any, xp: Any = np) -> Any:
        """The table knows nothing of the last series if they hold no reading."""
        return xp.pad(by_series, ((0, 0), (0, self.problem.separate_series - by_series.shape[1])))

    def evaluate(self, theta: np.ndarray, keys: np.ndarray | None = None) -> Found:
        return self.found(evaluate(self.pair.layout, theta, 0, self.by_series))

    def second_opinion(self, nodes: Nodes, theta: np.ndarray, _: np.random.Generator) -> Likelihoods:
        """On new sets, which are also grown across the series parameters' priors, as far as that is cheap."""
        sets, members = OnSets(self.problem), nodes.members
        sets.resolve(nodes.sizing_points(theta, _AUDITED_REACH), np.inf)
        levels = np.array(list(itertools.product(_AUDITED_LEVELS, repeat=members.size)))[:, None]
        across = members.at(theta, members.at_levels(theta, levels))[0]
        sets.resolve(np.vstack([sets.sets.solved[0].theta, across]), _PRIOR_ALLOWANCE)
        return lambda points: self.found(evaluate(sets.current.pair.finer, points, 1, self.by_series)).values

    def pure(self, theta: Array, keys: Array) -> Found:
        factors, owner = self.problem.steps.factors, self.problem.steps.series
        log_factors, status, _ = (x[0] for x in log_factors_by_level(self.pair.layout, theta.T, 1, 0, 0))
        terms = log_factors[: len(factors.step)] * factors.multiplicity[:, None]
        values = jax.ops.segment_sum(terms, owner[factors.step], self.problem.separate_series)
        return _found(values.T, self.widened(status.T, jnp), jnp)


class OnSets:
    """State sets that grow where they are asked to be right. `most_work` bounds the first solve."""

    def __init__(self, problem: Problem, most_work: float = np.inf) -> None:
        self.problem = problem.without_spectators
        self.sets, self.is_doubted = GrowingSets(self.problem, most_work, _INNER_LOSS), False
        self.evaluated, self.is_empty = 0.0, True
        self.current: FixedSets

    @property
    def spent(self) -> float:
        return self.sets.spent + self.evaluated

    def approximate(self, theta: np.ndarray) -> np.ndarray:
        self.evaluated += self.current.work * len(theta)
        return self.current.evaluate(theta).values

    def checked(self, theta: np.ndarray, keys: np.ndarray | None = None) -> tuple[Found, np.ndarray, np.ndarray]:
        """The values, those on the outer sets, and where even those may be too low."""
        inner, outer, leaks_anew = self.current.pair.checked(theta, self.current.by_series)
        self.evaluated += inner.work.sum() + outer.work.sum()
        found, wider = self.current.found(inner), self.current.found(outer).values
        is_wider = (wider > -np.inf) & (found.status & INVALID == 0)
        return found, np.where(is_wider, wider, found.values), self.current.widened(leaks_anew)

    def resolve(self, points: np.ndarray, allowance: float) -> bool:
        """Grow for those that need it, and say whether any did. Errors at the first point are the caller's."""
        is_due = np.arange(len(points)) > 0
        if self.is_empty:
            self.sets.grown(points[:1], allowance)
        else:
            inner, outer, leaks_anew = self.checked(points)
            with np.errstate(invalid="ignore"):
                is_right = (np.abs(outer - inner.values) < _SIZED) & ~leaks_anew | (inner.status & INVALID != 0)
            is_due = ~is_right.all(axis=1)
        solutions = self.sets.grown(points[is_due], min(allowance, _MAX_ALLOWANCE)).solutions if is_due.any() else []
        if is_due[0] and solutions[0].error:
            raise solutions[0].error
        grew, self.is_empty = self.is_empty or any(not one.error for one in solutions), False
        self.is_doubted |= any(one.is_unfollowed for one in solutions)
        self.current = FixedSets(self.problem, self.sets.pair) if grew else self.current
        return grew

    def fit_noise(self, points: np.ndarray, generator: np.random.Generator, variance: float) -> None:
        """State sets have none."""


class FixedFilters:
    """Particle filters of one effort."""

    engine, is_noisy = "particles", True

    def __init__(self, filters: Filters, calibration: Calibration) -> None:
        self.filters, self.effort, self.work = filters, calibration.effort, calibration.work
        self.lanes = filters.shape(self.effort)[1]

    def _by_series(self, record: Any, xp: Any) -> Found:
        filters = self.filters
        terms = xp.where(filters.stages.closes[: filters.count, None], record.log_estimate[: filters.count], 0.0)
        values, faults = (summed_by_series(filters, x, xp) for x in (terms, record.is_invalid[: filters.count]))
        return _found(values, INVALID * (faults > 0), xp)

    def evaluate(self, theta: np.ndarray, keys: np.ndarray | None = None) -> Found:
        return self._by_series(self.filters.run(self.effort, theta, keys).filtered.record, np)

    def second_opinion(self, nodes: Nodes, theta: np.ndarray, generator: np.random.Generator) -> Likelihoods:
        """By new filters, and not by the approximation that placed the nodes."""
        return lambda points: self.evaluate(points, new_keys(generator, len(points))).values

    def pure(self, theta: Array, keys: Array) -> Found:
        filters = self.filters
        shared: Any = tuple(type(x)(*map(jnp.asarray, x)) for x in (filters.stages, filters.padded(self.effort)))
        outcome = filter_program(
            filters.network, filters.shape(self.effort)[0], shared, (theta, jnp.hstack([keys, keys]))
        )
        return self._by_series(outcome.filtered.record, jnp)


def summed_by_series(filters: Filters, by_stage: Any, xp: Any = np) -> Any:
    totals = xp.zeros((filters.problem.separate_series, by_stage.shape[1]))
    if xp is not np:
        return totals.at[filters.places.series].add(by_stage).T
    np.add.at(totals, filters.places.series, by_stage)
    return totals.T


class ByParticles:
    """The guide's own likelihood places the nodes, and filters weigh them."""

    is_empty = False

    def __init__(self, problem: Problem) -> None:
        self.problem, self.filters, self.spent, self.is_doubted = problem, Filters(problem), 0.0, False
        self.guide_work = costs.guide_work(problem.network, self.filters.guide_only)
        self.current: FixedFilters

    def approximate(self, theta: np.ndarray) -> np.ndarray:
        self.spent += self.guide_work * len(theta)
        values = summed_by_series(self.filters, self.filters.run(self.filters.guide_only, theta).approximation)
        return np.where(np.isfinite(values), values, -np.inf)

    def checked(self, theta: np.ndarray, keys: np.ndarray | None = None) -> tuple[Found, np.ndarray, np.ndarray]:
        self.spent += self.current.work * len(theta)
        found = self.current.evaluate(theta, keys)
        return found, found.values, np.zeros(found.values.shape, bool)

    def resolve(self, points: np.ndarray, allowance: float) -> bool:
        return False

    def fit_noise(self, points: np.ndarray, generator: np.random.Generator, variance: float) -> None:
        fitted = calibrate(self.filters, generator.permutation(points), generator, variance)
        if fitted.is_lost:
            raise self.filters.lost(fitted.hardest, fitted.effort)
        self.current, self.is_doubted = FixedFilters(self.filters, fitted), fitted.unfollowed is not None
