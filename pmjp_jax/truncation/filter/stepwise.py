"""The forward filter driven from the host, an interval at a time, for sets that are not worth compiling for.

Rates and readings are evaluated in NumPy, and each parameter set gets the solver that suits its own rates.
"""

import math
from typing import NamedTuple

import numpy as np

from ...estimator import INVALID, TOO_COSTLY, UNDERFLOW
from ...model.expressions import evaluate
from ...problem.network import Reading
from ...problem.segments import Problem, SegmentGroup
from ...solvers.costs import dense_work, sparse_work
from ...solvers.host import log_sum
from ...solvers.stepwise import NeededDepth, Rates, batch_shape, by_series, by_squaring
from ...solvers.uniformisation import Series
from ..sets.host_filter import UNDERFLOW as LOG_UNDERFLOW
from ..sets.nested import Truncation
from ..sets.state_sets import StateSet
from .plan import formulas_of

# Nats below the tolerance. A lower bound may neglect the states that are so far below the likeliest.
_LOWER_BOUND_DEPTH = 30.0
_FIRST_DEPTH = (45.0, 15.0)  # for a state set that hands on, and for a last one; too little costs a second pass


class Solved(NamedTuple):
    log_factors: np.ndarray  # [row, factor]
    status: np.ndarray
    log_survival: np.ndarray  # [row, group]: over its intervals, the chance of staying in the sets


class Stepwise:
    """One pass over rows of theta. If `lenient`, a state has no flow or weight where a rate or a law is undefined."""

    def __init__(self, problem: Problem, series: Series, theta: np.ndarray, most_work: float, lenient: bool) -> None:
        self.problem, self.network, self.formulas = problem, problem.network, formulas_of(problem)
        self.series = series
        self.parameters, self.rows = problem.model.values(theta), len(theta)
        self.most_work, self.lenient, self.status = most_work, lenient, np.zeros(len(theta), np.int32)
        self.scales = np.array(
            [np.broadcast_to(evaluate(x, self.parameters), self.rows) for x in self.formulas.scales], float
        )

    def run(self, truncation: Truncation, log_space: list[bool]) -> Solved:
        log_factors = np.full((self.problem.factor_count, self.rows), -np.inf)
        with np.errstate(all="ignore"):
            survivals = [self._group(*items, log_factors) for items in zip(self.problem.groups, truncation, log_space)]
        return Solved(log_factors.T, self.status, np.array(survivals).reshape(-1, self.rows).T)

    def _group(
        self, group: SegmentGroup, state_sets: list[StateSet], log_space: bool, log_factors: np.ndarray
    ) -> np.ndarray:
        first = state_sets[0]
        log_start = np.full((len(first.states), self.rows), -np.inf)
        initial = first.states[first.initial, None], first.interval.covariates, self.parameters
        log_start[first.initial] = self._defined(self.network.log_initial(group.start, *initial, strict=False))
        survival = log_sum(log_start, axis=0)
        for state_set, following in zip(state_sets, [*state_sets[1:], None]):
            if not len(state_set.states):
                break
            log_mass = log_sum(log_start, axis=0)
            log_weights = {
                reading: self._log_weights(state_set, states, reading) for reading, states in _readers(state_set)
            }
            log_start = log_start - np.where(log_mass > -np.inf, log_mass, 0.0)
            log_end = self._propagated(state_set, log_start, log_weights, log_space)
            if state_set.enabled.any():
                survival = survival + log_sum(log_end, axis=0)
            terms = {reading: log_end[states] + log_weights[reading] for reading, states in _readers(state_set)}
            for reading, factor in state_set.interval.factors.items():
                log_factors[factor] = log_sum(terms[reading], axis=0)
                self.status |= UNDERFLOW * ((log_factors[factor] < LOG_UNDERFLOW) & (not log_space))
                log_factors[factor] += log_mass
            if following is not None and (reading_on := state_set.interval.onward) is not None:
                onward = state_set.onward[dict(_readers(state_set))[reading_on]]
                log_start = _gathered(terms[reading_on][onward >= 0], onward[onward >= 0], len(following.states))
                self.status |= UNDERFLOW * ((log_start.max(axis=0, initial=-np.inf) < LOG_UNDERFLOW) & (not log_space))
                log_start += log_mass
        return survival

    def _defined(self, log_density: np.ndarray) -> np.ndarray:
        undefined = np.isnan(log_density)
        if not undefined.any():
            return log_density
        self.status |= INVALID * (undefined.any(axis=0) & (not self.lenient))
        return np.where(undefined, -np.inf, log_density)

    def _log_weights(self, state_set: StateSet, states: np.ndarray, reading: Reading) -> np.ndarray:
        """[state, row or 1]"""
        return self._defined(
            self.network.log_weights(state_set.states[states, None], reading, self.parameters, strict=False)
        )

    def _rates(self, state_set: StateSet) -> Rates:
        interval = state_set.interval
        values = self.parameters | self.network.state_values(state_set.states[:, None], interval.covariates)
        pairs = zip(self.formulas.rests, state_set.enabled[..., None])
        rates = np.stack(np.broadcast_arrays(*(np.where(on, evaluate(rest, values), 0.0) for rest, on in pairs)))
        rates *= interval.duration
        extremes = np.array([rates.min(axis=1), rates.max(axis=1)]) * self.scales
        is_valid = ((extremes >= 0) & (extremes < np.inf)).all(axis=(0, 1))
        if self.lenient and not is_valid.all():
            rates = np.where((rates * self.scales[:, None] >= 0) & np.isfinite(rates), rates, 0.0)
            is_valid = np.isfinite(self.scales).all(axis=0)
        self.status |= INVALID * ~is_valid
        exits = rates[..., 0].T @ self.scales if rates.shape[2] == 1 else (rates * self.scales[:, None]).sum(axis=0)
        return Rates(rates, self.scales, exits, state_set.target)

    def _propagated(
        self, state_set: StateSet, log_start: np.ndarray, log_weights: dict[Reading, np.ndarray], log_space: bool
    ) -> np.ndarray:
        if not state_set.enabled.any():
            return log_start
        size, rates = len(log_start), self._rates(state_set)
        jumps = rates.jumps
        series_work, squaring_work = sparse_work(size, jumps), dense_work(size, jumps) + (np.inf if log_space else 0)
        is_valid = self.status & INVALID == 0
        self.status |= TOO_COSTLY * (is_valid & ~(np.minimum(series_work, squaring_work) <= self.most_work))
        is_due = (self.status & (INVALID | TOO_COSTLY) == 0) & (log_start.max(axis=0) > -np.inf)
        log_end = np.full(log_start.shape, -np.inf)
        rows, is_dense = np.flatnonzero(is_due & ~(squaring_work < series_work)), is_due & (squaring_work < series_work)
        rows, (padded, lanes) = rows[np.argsort(jumps[rows], kind="stable")], batch_shape(size, len(rows))
        for first in range(0, len(rows), lanes):
            own = rows[first : first + lanes]
            # A batch costs as much for its padding, and for every lane as for its fastest.
            if squaring_work[own].sum() < lanes * sparse_work(padded, jumps[own[-1]]):
                is_dense[own] = True
                continue
            batch = own[np.minimum(np.arange(lanes), len(own) - 1)]
            depth = _FIRST_DEPTH[state_set.interval.onward is None] - math.log(self.series.tolerance)
            needed = self._needed_depth(state_set, log_weights, batch)
            log_end[:, batch] = by_series(rates.of(batch), log_start[:, batch], log_space, depth, needed)
        if is_dense.any():
            log_end[:, is_dense] = by_squaring(rates.of(np.flatnonzero(is_dense)), log_start[:, is_dense])
        return log_end

    def _needed_depth(
        self, state_set: StateSet, log_weights: dict[Reading, np.ndarray], rows: np.ndarray
    ) -> NeededDepth:
        """A last reading needs only its own sum to be accurate. Any state that is handed on may matter later."""

        def needed(log_sums: np.ndarray) -> np.ndarray:
            depths = np.zeros(len(rows))
            for reading, states in _readers(state_set):
                sums, weights = log_sums[states], log_weights[reading]
                weights = np.where(np.isnan(sums), -np.inf, weights if weights.shape[1] == 1 else weights[:, rows])
                depth = weights.max(axis=0, initial=-np.inf) - np.fmax.reduce(sums + weights, axis=0, initial=-np.inf)
                if state_set.interval.onward is not None:
                    least = -np.fmin.reduce(sums, axis=0, initial=0.0)
                    depth = np.minimum(least, depth + _LOWER_BOUND_DEPTH) if self.series.lower_bound else least
                depths = np.fmax(depths, depth)
            return depths - math.log(self.series.tolerance)

        return needed


def _readers(state_set: StateSet) -> list[tuple[Reading, np.ndarray]]:
    """Each reading of the interval, with the states that could give it."""
    found = {reading: state_set.factors[factor] for reading, factor in state_set.interval.factors.items()}
    if state_set.interval.onward is not None:
        found.setdefault(state_set.interval.onward, np.flatnonzero(state_set.onward >= 0))
    return list(found.items())


def _gathered(terms: np.ndarray, destination: np.ndarray, count: int) -> np.ndarray:
    """The log of the sum of exp(terms), for each of `count` destinations."""
    order = np.argsort(destination, kind="stable")
    places, firsts = np.unique(destination[order], return_index=True)
    total = np.full((count, terms.shape[1]), -np.inf)
    total[places] = terms[order] if len(places) == len(order) else np.logaddexp.reduceat(terms[order], firsts)
    return total
