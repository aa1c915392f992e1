"""The likelihood on one truncation: solved stepwise at first, and by a compiled plan once that pays."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...devices import in_threads
from ...estimator import INVALID, TOO_COSTLY, UNSETTLED, is_rejected
from ...problem.channels import Kind
from ...problem.segments import Problem
from ...solvers.costs import dense_work, series_length, sparse_work
from ...solvers.uniformisation import Series
from ..sets import growth
from ..sets.equilibrium import balance_work, drifts_away
from ..sets.nested import Truncation, count_states
from ..sets.state_sets import StateSet
from . import costs
from .batches import evaluate_many
from .forward import total
from .plan import Plan, build_plan
from .stepwise import Solved, Stepwise


class FixedTruncation:
    """The two routes agree up to the series' tolerance. Which is taken depends on counted work alone."""

    def __init__(
        self,
        problem: Problem,
        state_sets: Truncation,
        typical: np.ndarray,
        series: Series,
        log_space: Sequence[bool] | None = None,
        uses: float = 300,
        survival: bool = False,
    ) -> None:
        self.problem, self.state_sets, self.typical, self.series = problem, state_sets, typical, series
        self.log_space, self.uses, self.survival = list(log_space or [False] * len(state_sets)), uses, survival
        self.states, self.intervals = count_states(state_sets), sum(map(len, state_sets))
        self.spent = 0.0  # counted work, less the fixed cost of a call
        self._excess = 0.0  # what solving stepwise has cost, or will, beyond a compiled plan
        emissions = sum(
            len(one.initial) + (one.onward >= 0).sum() + sum(map(len, one.factors.values()))
            for group in state_sets
            for one in group
        )
        self._reading_work = float(costs.STATE_WORK * self.states + costs.EMISSION_WORK * emissions)
        self._calls = float(self.intervals)  # on the host, by the stepwise route
        self._choose_costed_sets()
        self.work = float(self.cost(typical[None])[0])

    def _choose_costed_sets(self) -> None:
        """In each, the states where each reaction is fastest give the uniformisation rate nearly enough."""
        network, found = self.problem.network, []
        for state_set in (one for group in self.state_sets for one in group if len(one.states)):
            interval, covariates = state_set.interval, state_set.typical_covariates(network)
            parameters = network.parameters(self.typical, interval.series)
            if not self.problem.is_plain:
                self._add_fixed_costs(state_set, parameters)
            if interval.kind == Kind.FLOW:
                values = parameters | network.state_values(state_set.states, covariates)
                rates = np.nan_to_num(network.model.rates(values) * state_set.enabled, posinf=0.0)
                fastest = state_set.states[[*rates.argmax(axis=1), rates.sum(axis=0).argmax()]]
                work = sparse_work(state_set.load, max(rates.sum(axis=0).max(), 0) * interval.duration)
                columns = network.model.of_series(np.arange(len(self.typical)), interval.series)
                found.append(
                    (work, state_set.load, len(state_set.states), interval.duration, covariates, fastest, columns)
                )
        found.sort(key=lambda entry: -entry[0])
        kept = found[: costs.COSTED_SETS]
        self._costed = [np.array(column) for column in zip(*kept)][1:]
        self._scale = sum(entry[0] for entry in found) / max(sum(entry[0] for entry in kept), 1.0)

    def _add_fixed_costs(self, state_set: StateSet, parameters: dict[str, Any]) -> None:
        """Those that do not follow the rates."""
        solves = state_set.solves(self.problem.network, parameters)
        self._calls += solves - 1 + len(state_set.factors) / costs.READINGS_PER_CALL
        self._reading_work += (solves - 1) * state_set.load * series_length(costs.JUMPS_PER_SOLVE)
        if state_set.classes:
            self._reading_work += balance_work(state_set.classes)
            self._calls += len(state_set.states) / costs.BALANCED_PER_CALL
        elif state_set.interval.kind == Kind.KICK:
            self._reading_work += growth.KICK_WORK * state_set.target.size

    def jumps(self, theta: np.ndarray) -> np.ndarray:
        """[row, costed set]"""
        if not self._costed:
            return np.zeros((len(theta), 1))
        network, (_, _, durations, covariates, states, columns) = self.problem.network, self._costed
        values = network.model.values(theta[:, columns][:, :, None]) | network.state_values(
            states, covariates.T[..., None]
        )
        with np.errstate(all="ignore"):
            rates = np.broadcast_to(network.model.rates(values).sum(axis=0), (len(theta), *states.shape[:2]))
            return np.nan_to_num(np.abs(rates).max(axis=2) * durations, nan=0.0).clip(max=1e200)

    def cost(self, theta: np.ndarray, speed: float = 1.0) -> np.ndarray:
        """The work for each row if it gets the solver that suits it, with all its rates multiplied by `speed`."""
        return self._cost(speed * self.jumps(theta))

    def _cost(self, jumps: np.ndarray) -> np.ndarray:
        loads, sizes = self._costed[:2] if self._costed else (0, 0)
        with np.errstate(over="ignore"):
            return (
                self._scale * np.minimum(sparse_work(loads, jumps), dense_work(sizes, jumps)).sum(axis=1)
                + self._reading_work
            )

    @cached_property
    def plan(self) -> Plan:
        levels = [self.state_sets]
        return build_plan(self.problem, levels, self.typical, self.series, self.log_space, self.uses, self.survival)

    @cached_property
    def is_stiff(self) -> bool:
        """Whether squaring beats the series at the typical parameters, in most of the work."""
        return (
            bool(self._costed)
            and sparse_work(self._costed[0], self.jumps(self.typical[None])).sum() * self._scale > 2 * self.work
        )

    def _excess_of(self, rows: float) -> float:
        calls = -(-rows // self._chunk)
        return calls * costs.CALL_OVERHEAD * self._calls + rows * self._excess_per_row

    @property
    def _excess_per_row(self) -> float:
        return costs.STATE_OVERHEAD * self.states + costs.UPDATE_OVERHEAD * self.work * (not self.is_stiff)

    @property
    def _chunk(self) -> int:
        largest = max((len(one.states) for group in self.state_sets for one in group), default=1)
        rows = min(
            max(costs.CHUNK_WORK, 8 * costs.CALL_OVERHEAD * self._calls) / self.work,
            costs.CHUNK_STATES / max(largest, 1),
        )
        return int(rows // 64 * 64 if rows >= 64 else costs.LANES if rows >= costs.LANES else costs.LANES // 2)

    def expect(self, rows: float) -> None:
        """Take the compiled route from now on, if so many rows would repay it."""
        if self._excess_of(rows) > costs.COMPILATION:
            self._excess = np.inf

    @property
    def is_compiled(self) -> bool:
        return self._excess > costs.COMPILATION

    def by_plan(self, theta: np.ndarray) -> Solved:
        values, status = evaluate_many(self.plan, theta)
        factors, survival, by_series = np.hsplit(values, np.cumsum([self.problem.factor_count, self.plan.survivals]))
        survival = survival if self.survival else np.zeros((len(theta), len(self.state_sets)))
        return self._with_runaways(theta, Solved(factors, status, survival, by_series.astype(np.int32)))

    def _with_runaways(self, theta: np.ndarray, solved: Solved) -> Solved:
        """A stationary law that presses on its edge does not exist if, far beyond it, a count still drifts outwards."""
        network, rows = self.problem.network, np.flatnonzero(solved.status & UNSETTLED)
        for first, *_ in self.state_sets if len(rows) and not self.problem.separate_series else ():
            if first.classes:
                solved.status[rows] |= INVALID * drifts_away(
                    network, first.states, first.interval.covariates, theta[rows]
                )
        return solved

    def solve_by_series(self, theta: np.ndarray, lenient: bool = False) -> Solved:
        """Where each has its own parameters: one that is too costly or invalid does not spoil the others."""
        self.spent += self.work * len(theta)
        self._excess += self._excess_of(len(theta))
        if self.is_compiled:
            return self.by_plan(theta)
        most_work, size = costs.affordable_work(self.work) / self.intervals, self._chunk
        parts = in_threads(
            lambda rows: Stepwise(self.problem, self.series, rows, most_work, lenient).run(
                self.state_sets, self.log_space
            ),
            [theta[first : first + size] for first in range(0, len(theta), size)],
        )
        return Solved(*map(np.concatenate, zip(*parts)))

    def solve(
        self, theta: np.ndarray, most_work: float | None = None, lenient: bool = False, learns: bool = True
    ) -> Solved:
        """Rows past `most_work` are too costly. If it `learns`, the rows count towards compiling a plan."""
        most_work = costs.affordable_work(self.work) if most_work is None else most_work
        jumps = self.jumps(theta)
        cost, shape = self._cost(jumps), (len(theta), len(self.state_sets))
        solved = Solved(
            np.full((len(theta), self.problem.factor_count), -np.inf),
            np.full(len(theta), TOO_COSTLY, np.int32),
            np.zeros(shape),
            np.zeros((len(theta), self.problem.separate_series), np.int32),
        )
        waiting = np.flatnonzero(cost <= most_work)
        self.spent += float(cost[waiting].sum())
        self._excess += self._excess_of(len(waiting)) * learns
        if self.is_compiled:
            # The plan has one solver for all rows, which may be far from the best for some.
            if not self._costed or all(stack.series is None for stack in self.plan.stacks):
                by_plan = np.full(len(waiting), self.plan.work)
            else:
                by_plan = self._scale * sparse_work(self._costed[0], jumps[waiting]).sum(axis=1)
            if len(rows := waiting[by_plan < costs.OUTLYING * cost[waiting] + self._excess_per_row]):
                _assign(solved, rows, self.by_plan(theta[rows]))
            waiting = waiting[
                (solved.status[waiting] & TOO_COSTLY != 0) | (lenient & is_rejected(solved.status[waiting]))
            ]
        self.spent += self._excess_per_row * len(waiting)
        # Rows of like cost go together, since a batch runs as long as its slowest.
        waiting, size = waiting[np.argsort(-cost[waiting], kind="stable")], self._chunk
        chunks = [waiting[first : first + size] for first in range(0, len(waiting), size)]

        def stepwise(rows: np.ndarray) -> Solved:
            return Stepwise(self.problem, self.series, theta[rows], 2 * most_work, lenient).run(
                self.state_sets, self.log_space
            )

        for rows, part in zip(chunks, in_threads(stepwise, chunks)):
            _assign(solved, rows, self._with_runaways(theta[rows], part))
        return solved

    def totals(self, solved: Solved) -> np.ndarray:
        values = total(solved.log_factors, self.problem.multiplicity)
        return np.where(is_rejected(solved.status) | np.isnan(values), -np.inf, values)


def _assign(solved: Solved, rows: np.ndarray, part: Solved) -> None:
    for whole, values in zip(solved, part):
        whole[rows] = values
