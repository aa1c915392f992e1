"""The forward filter driven from the host, an interval at a time, for sets that are not worth compiling for.

Rates and readings are evaluated in NumPy, and each parameter set gets the solver that suits its own rates.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...estimator import INVALID, TOO_COSTLY, UNDERFLOW, UNSETTLED, is_rejected
from ...model.expressions import TIME, evaluate
from ...problem.channels import Kind, channel_rates
from ...problem.clock import GAUSS_NODES, halves, substeps_of
from ...problem.network import Reading
from ...problem.segments import Problem, SegmentGroup
from ...solvers.costs import dense_work, sparse_work, terms_for_tail
from ...solvers.host import log_sum, log_sums_by
from ...solvers.stepwise import NeededDepth, Rates, batch_lanes, by_series, by_squaring, padded_size
from ...solvers.uniformisation import Series
from ..sets import growth
from ..sets.equilibrium import balance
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
    series_status: np.ndarray  # [row, series], where each has parameters of its own


class Stepwise:
    """One pass over rows of theta. If `lenient`, a state has no flow or weight where a rate or a law is undefined."""

    def __init__(self, problem: Problem, series: Series, theta: np.ndarray, most_work: float, lenient: bool) -> None:
        self.problem, self.network, self.formulas = problem, problem.network, formulas_of(problem)
        self.series, self.theta, self.rows = series, theta, len(theta)
        self.most_work, self.lenient = most_work, lenient
        self._statuses = np.zeros((max(problem.separate_series, 1), len(theta)), np.int32)

    def run(self, truncation: Truncation, log_space: list[bool]) -> Solved:
        log_factors = np.full((self.problem.factor_count, self.rows), -np.inf)
        with np.errstate(all="ignore"):
            survivals = [self._group(*items, log_factors) for items in zip(self.problem.groups, truncation, log_space)]
        status, by_series = np.bitwise_or.reduce(self._statuses), self._statuses[: self.problem.separate_series].T
        return Solved(log_factors.T, status, np.array(survivals).reshape(-1, self.rows).T, by_series)

    def _turn_to(self, series: int) -> None:
        self.parameters, self.status = self.network.parameters(self.theta, series), self._statuses[series]
        self.scales = np.array(
            [np.broadcast_to(evaluate(x, self.parameters), self.rows) for x in self.formulas.scales], float
        )

    def _group(
        self, group: SegmentGroup, state_sets: list[StateSet], log_space: bool, log_factors: np.ndarray
    ) -> np.ndarray:
        first = state_sets[0]
        self._turn_to(first.interval.series)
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
            if state_set.enabled.any() and state_set.interval.kind == Kind.FLOW:
                survival = survival + log_sum(log_end, axis=0)
            terms = {reading: log_end[states] + log_weights[reading] for reading, states in _readers(state_set)}
            for reading, factor in state_set.interval.factors.items():
                log_factors[factor] = log_sum(terms[reading], axis=0)
                self.status |= UNDERFLOW * ((log_factors[factor] < LOG_UNDERFLOW) & (not log_space))
                log_factors[factor] += log_mass
            if following is not None and (reading_on := state_set.interval.onward) is not None:
                onward = state_set.onward[dict(_readers(state_set))[reading_on]]
                log_start = log_sums_by(terms[reading_on][onward >= 0], onward[onward >= 0], len(following.states))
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
        if not state_set.enabled.any() and state_set.interval.kind == Kind.FLOW:
            return log_start
        interval = state_set.interval
        if interval.kind == Kind.KICK:
            channel, source = np.nonzero(state_set.target >= 0)
            terms = log_start[source] + self._channel_rates(state_set, in_logs=True)[channel, source]
            return log_sums_by(terms, state_set.target[channel, source], len(log_start))
        if interval.kind == Kind.STATIONARY:
            return self._settled(state_set, log_start)
        if self.network.model.varies_in_time:
            return self._in_time(state_set, log_start, log_weights, log_space)
        if self.network.has_plain_flows:
            rates = self._rates(state_set)
        else:
            rates = self._unscaled(state_set, self._channel_rates(state_set) * interval.duration)
        return self._flow(
            state_set,
            rates,
            log_start,
            log_space,
            self._first_depth(state_set),
            functools.partial(self._needed_depth, state_set, log_weights),
        )

    def _first_depth(self, state_set: StateSet) -> float:
        return _FIRST_DEPTH[state_set.interval.onward is None] - math.log(self.series.tolerance)

    def _channel_rates(self, state_set: StateSet, times: np.ndarray | None = None, in_logs: bool = False) -> np.ndarray:
        """[channel, ..., state, row or 1]"""
        values = self.parameters | self.network.state_values(state_set.states[:, None], state_set.interval.covariates)
        values |= {} if times is None else {TIME: times}
        rates = channel_rates(
            self.network.model, state_set.channels, values, state_set.enabled[..., None], in_logs=in_logs
        )
        if (undefined := np.isnan(rates)).any():
            self.status |= INVALID * (undefined.reshape(-1, rates.shape[-1]).any(axis=0) & (not self.lenient))
            rates = np.where(undefined, -np.inf if in_logs else 0.0, rates)
        return rates

    def _unscaled(self, state_set: StateSet, rates: np.ndarray) -> Rates:
        exits = np.broadcast_to(rates.sum(axis=0), (rates.shape[1], self.rows))
        return Rates(rates, np.ones((len(rates), self.rows)), exits, state_set.target)

    def _settled(self, state_set: StateSet, log_start: np.ndarray) -> np.ndarray:
        classes, target = state_set.classes, state_set.target
        assert classes is not None
        rates = np.broadcast_to(self._channel_rates(state_set), (*target.shape, self.rows))
        log_law, is_in_doubt, at_edge = balance(classes, state_set.channels, target, rates, log_start)
        is_unsettled = at_edge * state_set.edge_weight(self.problem) > growth.STATIONARY_ERROR
        self.status |= INVALID * is_in_doubt + UNSETTLED * is_unsettled
        return log_law

    def _in_time(
        self, state_set: StateSet, log_start: np.ndarray, log_weights: dict[Reading, np.ndarray], log_space: bool
    ) -> np.ndarray:
        """Every solve goes to one depth, which the end of the interval shows to be enough or not."""
        interval, every = state_set.interval, np.arange(self.rows)
        grid = self.network.clock.grid(
            self.parameters | dict(zip(self.network.context, interval.covariates)), interval.duration
        )
        self.status |= INVALID * grid.is_unbounded + TOO_COSTLY * ~grid.is_complete
        begins, lengths = substeps_of(grid.edges.reshape(len(grid.edges), -1), state_set.substeps)
        depth, deepest = self._first_depth(state_set), np.inf if log_space else -LOG_UNDERFLOW
        while True:
            log_end = log_start
            for begin, length in zip(begins, lengths):
                at_nodes = self._channel_rates(state_set, begin + GAUSS_NODES[:, None, None] * length)
                for rates in halves(at_nodes.swapaxes(0, 1), length):
                    own = self._unscaled(state_set, rates)
                    log_end = self._flow(
                        state_set,
                        own,
                        log_end,
                        log_space,
                        depth + math.log(len(begins)),
                        lambda _: lambda sums: np.zeros(1),
                    )
            found = np.where(log_end > -np.inf, log_end, np.nan)
            needed = self._needed_depth(state_set, log_weights, every, lower_bound=True)(found)
            needed = np.where(is_rejected(self.status) | ~np.isfinite(needed), 0.0, needed).max()
            if min(needed, deepest) <= depth:
                return log_end
            depth = min(needed, deepest) + 1

    def _flow(
        self,
        state_set: StateSet,
        rates: Rates,
        log_start: np.ndarray,
        log_space: bool,
        depth: float,
        needed_for: Callable[[np.ndarray], NeededDepth],
    ) -> np.ndarray:
        size, jumps = len(log_start), rates.jumps
        series_work, squaring_work = (
            sparse_work(state_set.load, jumps),
            dense_work(size, jumps) + (np.inf if log_space else 0),
        )
        is_valid = self.status & INVALID == 0
        self.status |= TOO_COSTLY * (is_valid & ~(np.minimum(series_work, squaring_work) <= self.most_work))
        is_due = (self.status & (INVALID | TOO_COSTLY) == 0) & (log_start.max(axis=0) > -np.inf)
        log_end = np.full(log_start.shape, -np.inf)
        rows, is_dense = np.flatnonzero(is_due & ~(squaring_work < series_work)), is_due & (squaring_work < series_work)
        rows, padded = rows[np.argsort(jumps[rows], kind="stable")], padded_size(size)
        while len(rows):
            own, rows = np.split(rows, [lanes := batch_lanes(size, jumps[rows])])
            # A batch costs as much for its padding, and for every lane as for its fastest.
            if squaring_work[own].sum() < lanes * sparse_work(padded * state_set.load / size, jumps[own[-1]]):
                is_dense[own] = True
                continue
            batch = own[np.minimum(np.arange(lanes), len(own) - 1)]
            needed = self._unless_ample(needed_for(batch), state_set, jumps[batch], depth)
            log_end[:, batch] = by_series(rates.of(batch), log_start[:, batch], log_space, depth, needed)
        if is_dense.any():
            log_end[:, is_dense] = by_squaring(rates.of(np.flatnonzero(is_dense)), log_start[:, is_dense])
        return log_end

    def _unless_ample(self, needed: NeededDepth, state_set: StateSet, jumps: np.ndarray, depth: float) -> NeededDepth:
        """A lower bound needs no more terms where those past the mean could cross the set twice.

        The readings are then unlikely because the rates are too fast, and it is the early terms that give them.
        """
        if not self.series.lower_bound:
            return needed
        is_ample = terms_for_tail(jumps.max(), depth) - jumps > 2 * np.ptp(state_set.states, axis=0).sum() + depth
        return lambda log_sums: np.where(is_ample, 0.0, needed(log_sums))

    def _needed_depth(
        self, state_set: StateSet, log_weights: dict[Reading, np.ndarray], rows: np.ndarray, lower_bound: bool = False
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
                    depth = (
                        np.minimum(least, depth + _LOWER_BOUND_DEPTH)
                        if lower_bound or self.series.lower_bound
                        else least
                    )
                depths = np.fmax(depths, depth)
            return depths - math.log(self.series.tolerance)

        return needed


def _readers(state_set: StateSet) -> list[tuple[Reading, np.ndarray]]:
    """Each reading of the interval, with the states that could give it."""
    found = {reading: state_set.factors[factor] for reading, factor in state_set.interval.factors.items()}
    if state_set.interval.onward is not None:
        found.setdefault(state_set.interval.onward, np.flatnonzero(state_set.onward >= 0))
    return list(found.items())
