"""Each series' likelihood given its own parameters, on either engine. Thetas are expanded, and values [row, series]."""

import contextlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from ..errors import LimitError, ModelError
from ..estimator import INVALID, TOO_COSTLY, UNSETTLED
from ..limits import current_limits, resource_limits
from ..particles import costs
from ..particles.batches import Filters
from ..particles.calibration import Calibration, calibrate
from ..particles.filter import filter_program
from ..problem.segments import Problem
from ..truncation import tuning_rules as rules
from ..truncation.filter.batches import lanes_of
from ..truncation.filter.fixed import FixedTruncation
from ..truncation.filter.forward import log_factors
from ..truncation.patches import Patch
from ..truncation.sets import growth
from ..truncation.sets.projection import Projection

_UNUSABLE = INVALID | TOO_COSTLY | UNSETTLED
_SIZED = 2e-3  # nats by which a series' inner and outer sets may differ at a sizing point, far out in its posterior


class Found(NamedTuple):
    values: Any  # minus infinity where the status is unusable
    status: Any


def _found(values: Any, status: Any, xp: Any = np) -> Found:
    return Found(xp.where((status & _UNUSABLE != 0) | xp.isnan(values), -xp.inf, values), status)


class FixedSets:
    """One truncation."""

    engine, is_noisy = "truncation", False

    def __init__(self, fixed: FixedTruncation) -> None:
        self.fixed, self.problem, self.work = fixed, fixed.problem, fixed.work
        problem, factors = self.problem, np.arange(fixed.problem.factor_count)
        self._sums = csr_array(
            (problem.multiplicity, (factors, problem.factor_series)), (len(factors), problem.separate_series)
        )
        self._owners = np.array([group.intervals[0].series for group in problem.groups])

    def prepare(self, rows: float) -> None:
        self.fixed.expect(rows)

    def evaluate(self, theta: np.ndarray, keys: np.ndarray | None = None, lenient: bool = False) -> Found:
        return self.with_leaks(theta, lenient)[0]

    def with_leaks(self, theta: np.ndarray, lenient: bool = False) -> tuple[Found, np.ndarray]:
        """Also minus the log chance of staying in the sets, [row, group]."""
        solved = self.fixed.solve_by_series(theta, lenient)
        return _found(solved.log_factors @ self._sums, solved.series_status), -solved.log_survival

    def any_by_series(self, flags: np.ndarray) -> np.ndarray:
        found = np.zeros((self.problem.separate_series, len(flags)), bool)
        np.logical_or.at(found, self._owners, flags.T)
        return found.T

    @property
    def lanes(self) -> int:
        return lanes_of(self.fixed.plan)

    def pure(self, theta: Array, keys: Array) -> Found:
        problem, outputs = self.problem, log_factors(self.fixed.plan, theta)[0]
        terms = outputs[:, : problem.factor_count] * problem.multiplicity
        values = jnp.zeros((len(theta), problem.separate_series)).at[:, problem.factor_series].add(terms)
        return _found(values, outputs[:, -problem.separate_series :].astype(jnp.int32), jnp)


class OnSets:
    """State sets that grow where they are asked to be right. `most_work` bounds the first solve."""

    def __init__(self, problem: Problem, most_work: float = np.inf) -> None:
        self.problem, self.most_work, self.spent, self.is_doubted = problem, most_work, 0.0, False
        self.patch: Patch | None = None
        self.current: FixedSets
        self._outer: FixedSets

    @property
    def is_empty(self) -> bool:
        return self.patch is None

    def forget(self) -> None:
        self.patch = None

    def approximate(self, theta: np.ndarray) -> np.ndarray:
        self.spent += self.current.work * len(theta)
        return self.current.evaluate(theta).values

    def checked(self, theta: np.ndarray, keys: np.ndarray | None = None) -> tuple[Found, np.ndarray, np.ndarray]:
        """The values, those on the outer sets, and where even those may be too low."""
        assert self.patch is not None
        (inner, leaks), pair = self.current.with_leaks(theta), self.patch.pair
        self.spent += self.current.work * len(theta)
        if pair.is_whole:
            return inner, inner.values, np.zeros(inner.values.shape, bool)
        self.spent += self._outer.work * len(theta)
        outer = self._outer.evaluate(theta, lenient=True).values
        cleared = np.nan_to_num(self.current.with_leaks(pair.solved, True)[1], posinf=0.0).max(axis=0)
        leaks_anew = self.current.any_by_series(leaks > growth.NEW_LEAK + growth.LEAK_GROWTH * cleared)
        return inner, np.where((outer > -np.inf) & (inner.status & INVALID == 0), outer, inner.values), leaks_anew

    def resolve(self, points: np.ndarray, allowance: float) -> bool:
        """Grow for those that need it, and say whether any did. Errors at the first point are the caller's."""
        rows, grew = np.arange(len(points)), False
        if self.patch:
            inner, outer, leaks_anew = self.checked(points)
            with np.errstate(invalid="ignore"):
                is_right = (np.abs(outer - inner.values) < _SIZED) & ~leaks_anew | (inner.status & INVALID != 0)
            rows = np.flatnonzero(~is_right.all(axis=1))
        for row in rows:
            with contextlib.suppress(*(ModelError, LimitError) * bool(row)):
                self._solve(points[row], min(allowance, rules.REPAIR_ALLOWANCE) if row else allowance)
                grew = True
        if grew and self.patch:
            self.current, self._outer = FixedSets(self.patch.pair.inner), FixedSets(self.patch.pair.outer)
        return grew

    def _solve(self, theta: np.ndarray, allowance: float) -> None:
        patch, limits = self.patch, current_limits()
        projection = patch.projection.copy() if patch else Projection(self.problem, growth.TUNING)
        work = min(allowance * max(patch.solutions[0].work, rules.LEAST_WORK) if patch else self.most_work, limits.work)
        try:
            with resource_limits(work=work, states=min(limits.states, work / rules.WORK_PER_STATE)):
                solution = projection.solve(theta)
        finally:
            self.spent += projection.spent
        self.is_doubted |= solution.unfollowed
        solution = (
            solution._replace(log_space=[False] * len(solution.log_space))
            if patch and not any(patch.log_space)
            else solution
        )
        if patch:
            patch.add(projection, theta, solution)
        else:
            self.patch = Patch(projection, theta, solution, trims=False)

    def fit_noise(self, points: np.ndarray, generator: np.random.Generator, variance: float) -> None:
        """State sets have none."""


class FixedFilters:
    """Particle filters of one effort."""

    engine, is_noisy = "particles", True

    def __init__(self, filters: Filters, calibration: Calibration) -> None:
        self.filters, self.effort, self.work = filters, calibration.effort, calibration.work
        self.lanes = filters.shape(self.effort)[1]

    def prepare(self, rows: float) -> None:
        """The pilots have compiled the program."""

    def _by_series(self, record: Any, xp: Any) -> Found:
        filters = self.filters
        terms = xp.where(filters.stages.closes[: filters.count, None], record.log_estimate[: filters.count], 0.0)
        values, faults = (summed_by_series(filters, x, xp) for x in (terms, record.is_invalid[: filters.count]))
        return _found(values, INVALID * (faults > 0), xp)

    def evaluate(self, theta: np.ndarray, keys: np.ndarray | None = None) -> Found:
        return self._by_series(self.filters.run(self.effort, theta, keys).filtered.record, np)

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

    def forget(self) -> None:
        """It keeps nothing."""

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
