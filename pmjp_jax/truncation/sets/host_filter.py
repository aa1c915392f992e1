"""The forward filter and the smoother of one interval, on the host."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...errors import LimitError
from ...limits import current_limits, refusal
from ...model.expressions import TIME
from ...model.laws import Law
from ...problem.channels import Kind, breadth
from ...problem.clock import GAUSS_NODES, halves, substeps_of
from ...problem.lattice import describe_widest
from ...problem.network import Network, Reading
from ...problem.segments import Interval, SegmentGroup
from ...solvers import host
from ...solvers.costs import dense_pays_on_host, dense_work, sparse_work
from ...solvers.host import log_sum
from . import growth
from .box_spaces import BoxSpace, with_counts
from .equilibrium import StationarySolve, balance_work

UNDERFLOW = math.log(host.SMALLEST) + 70


class Underflow(Exception):
    """The states that matter are too unlikely for plain floats."""


class Precision(NamedTuple):
    tolerance: float  # of the series, relative to each wanted entry
    depth: float  # entries this far below the largest need no relative accuracy
    log_space: bool
    is_sizing: bool = True  # then a coarse grid in time will do, and the backward pass is wanted


@dataclass(eq=False)
class Filtered:
    """One interval after the forward pass. Masses are relative to `log_scale`, the mass that entered it."""

    interval: Interval
    space: BoxSpace
    rates: np.ndarray  # [channel, state], over the whole interval
    solve: host.Solve
    work: float
    log_scale: float
    log_entries: np.ndarray  # per entry of the box
    log_leak: np.ndarray  # per face
    log_weights: dict[Reading, np.ndarray]  # per compatible state
    log_predictive: dict[Reading, float]

    @property
    def least_log_predictive(self) -> float:
        return self.log_future(0.0)

    def log_future(self, later: float) -> float:
        """The least log-likelihood of a factor from here on, if that from the next interval on is `later`.

        It is relative to the largest weight, since a density may exceed 1. So may the rate of a timed firing.
        """
        with np.errstate(divide="ignore"):
            ceiling = np.log(self.rates.sum(axis=0).max(initial=1e-300)) if self.interval.kind == Kind.KICK else 0.0
        return float(min(
            value - self.log_weights[seen].max(initial=0.0) + (later if seen == self.interval.onward else 0.0)
            for seen, value in self.log_predictive.items()
        ) - ceiling)  # fmt: skip

    @property
    def underflows(self) -> bool:
        return not self.solve.in_logs and any(
            value < UNDERFLOW + self.log_weights[seen].max(initial=-np.inf)
            for seen, value in self.log_predictive.items()
        )

    @property
    def log_onward(self) -> np.ndarray:
        """The absolute log mass of each entry of the next interval."""
        reading = self.interval.onward
        assert reading is not None
        return self.log_scale + self.solve.log_end[self.space.compatible[reading]] + self.log_weights[reading]

    def smooth(
        self, shares: dict[Reading, float], onward_mass: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Given the data: the visits to each state, and the mass of each entry.

        `shares` weighs the readings that end here; `onward_mass` is the mass of the next interval's entries.
        """
        size = len(self.space.states)
        log_end, mass = self.solve.log_end, np.zeros(len(self.solve.log_end))
        for reading, share in shares.items():
            if self.log_predictive[reading] > -np.inf:
                states = self.space.compatible[reading]
                mass[states] += share * np.exp(
                    log_end[states] + self.log_weights[reading] - self.log_predictive[reading]
                )
        if onward_mass is not None and self.interval.onward is not None:
            mass[self.space.compatible[self.interval.onward]] += onward_mass
        if not self.solve.in_logs and mass[log_end < UNDERFLOW].sum() > 1e-15:
            raise Underflow
        with np.errstate(divide="ignore", invalid="ignore"):
            log_future, visits = self.solve.backward(np.where(mass > 0, np.log(mass) - log_end, -np.inf))
        entry = self.space.entry
        entry_mass = np.where(entry >= 0, np.exp(self.log_entries + np.where(entry >= 0, log_future[entry], 0.0)), 0.0)
        return visits + mass[:size], entry_mass


def check_no_mass_was_lost(filtered: list[Filtered]) -> None:
    """Raise Underflow if later readings favour an entry that was too small for a float.

    A backward pass that knows nothing of the forward one must arrive at the same likelihood at every interval.
    """
    if any(step.underflows for step in filtered):
        raise Underflow
    surprise = sum(step.least_log_predictive for step in filtered)
    is_lost = any(((step.log_entries < UNDERFLOW) & (step.log_entries > -np.inf)).any() for step in filtered)
    if not is_lost or surprise > UNDERFLOW + 40 or all(step.solve.in_logs for step in filtered):
        return
    log_later = np.zeros(1)
    for step in reversed(filtered):
        log_future = np.full(len(step.solve.log_end), -np.inf)
        for reading, states in step.space.compatible.items():
            share = step.log_weights[reading] - step.log_predictive[reading] - math.log(len(step.log_weights))
            log_future[states] = np.logaddexp(log_future[states], share + log_later)
        log_start = step.solve.backward(log_future - log_future.max())[0] + log_future.max()
        log_later = np.where(step.space.entry >= 0, log_start[step.space.entry], -np.inf)
        if not abs(log_sum(step.log_entries + log_later)) < 1e-8:
            raise Underflow


def filter_interval(
    network: Network,
    group: SegmentGroup,
    index: int,
    space: BoxSpace,
    log_entries: np.ndarray | None,
    parameters: dict[str, float],
    precision: Precision,
) -> Filtered:
    """Carry the entries' absolute log masses, or for the first interval the initial law, through an interval."""
    interval, size = group.intervals[index], len(space.states)
    covariates = interval.covariates
    log_leak = np.full(len(space.open_faces), -np.inf)
    if log_entries is None:
        log_scale = 0.0
        log_entries = network.log_initial(group.start, space.entries, covariates, parameters)
        log_leak = _initial_tails(network, group, space, parameters)
    else:
        log_scale = float(log_sum(log_entries))
        log_entries = log_entries - (log_scale if log_scale > -np.inf else 0.0)
    np.logaddexp.at(log_leak, space.entry_escape[space.entry_escape >= 0], log_entries[space.entry_escape >= 0])

    log_start = np.full(size + len(log_leak), -np.inf)
    np.logaddexp.at(log_start, space.entry[space.entry >= 0], log_entries[space.entry >= 0])
    solve, rates, work = _Solver(network, interval, space, parameters, precision, len(group.intervals)).solve(log_start)

    log_weights, log_predictive = {}, {}
    for reading, states in space.compatible.items():
        log_weights[reading] = weights = network.log_weights(space.states[states], reading, parameters)
        log_predictive[reading] = float(log_sum(solve.log_end[states] + weights))
    log_leak = np.logaddexp(log_leak, solve.log_end[size:])
    return Filtered(interval, space, rates, solve, work, log_scale, log_entries, log_leak, log_weights, log_predictive)


class _Solver(NamedTuple):
    network: Network
    interval: Interval
    space: BoxSpace
    parameters: dict[str, float]
    precision: Precision
    intervals: int  # in its segment, which may all cost as much

    def solve(self, log_start: np.ndarray) -> tuple[host.Solve, np.ndarray, float]:
        """With the rates and the work."""
        network, interval, space = self[:3]
        if interval.kind == Kind.KICK or not len(space.states):
            log_rates = self.rates(in_logs=True)
            solve = host.KickSolve(host.successors(space.target, space.escape), log_rates, log_start)
            return solve, np.exp(log_rates), float(growth.KICK_WORK * log_rates.size)
        if interval.kind == Kind.STATIONARY:
            rates, work = self.rates(), balance_work(space.classes)
            self.require(work, rates)
            return StationarySolve(network, space, rates, log_start), rates, work
        if network.model.varies_in_time and interval.duration > 0:
            return self.in_time(log_start)
        if network.has_plain_flows:
            rates = network.rates(space.states, interval.covariates, space.enabled, self.parameters) * interval.duration
        else:
            rates = self.rates() * interval.duration
        wanted = np.unique(np.concatenate(list(space.compatible.values())))
        flow, work = self.flow(rates, log_start, wanted, self.precision.tolerance)
        return flow, rates, work

    def rates(self, in_logs: bool = False, times: np.ndarray | None = None) -> np.ndarray:
        network, interval, space = self[:3]
        values = self.parameters | network.state_values(space.states, interval.covariates)
        values |= {} if times is None else {TIME: times[:, None]}
        return network.checked_rates(space.channels, space.states, space.enabled, values, in_logs)

    def require(self, work: float, rates: np.ndarray) -> None:
        if work * self.intervals > current_limits().work:
            raise _too_much_work(self.network, self.space, rates, work * self.intervals)

    def flow(
        self, rates: np.ndarray, log_start: np.ndarray, wanted: np.ndarray, tolerance: float
    ) -> tuple[host.Solve, float]:
        space, precision = self.space, self.precision
        chain, size = host.Chain(space.target, space.escape, len(space.open_faces), rates), len(space.states)
        work = sparse_work(load := size * breadth(space.channels), chain.jumps)
        work = work if precision.log_space else min(work, float(dense_work(size, chain.jumps)))
        self.require(work, rates)
        if precision.log_space:
            return host.LogSeriesSolve(chain, log_start, wanted, tolerance), work
        if dense_pays_on_host(size, chain.jumps, load):
            return host.SquaringSolve(chain, log_start), work
        return host.SeriesSolve(chain, log_start, wanted, tolerance, precision.depth), work

    def in_time(self, log_start: np.ndarray) -> tuple[host.Solve, np.ndarray, float]:
        network, interval, space, parameters, precision, _ = self
        edges = network.clock.checked_edges(
            parameters | dict(zip(network.context, interval.covariates)), interval.duration
        )
        count = min(space.box.substeps, growth.SIZING_SUBSTEPS) if precision.is_sizing else space.box.substeps
        if count * (len(edges) - 1) > growth.MOST_SUBSTEPS:
            raise LimitError(
                f"Between times {edges[0]:g} and {edges[-1]:g} a grid of {growth.MOST_SUBSTEPS:,} steps does not "
                "follow the rates closely enough for state sets. That happens where a rate compares time with a "
                "count."
            )
        (begins, lengths), solves = substeps_of(edges, count), list[host.Solve]()
        total, work, every = np.zeros(space.target.shape), 0.0, np.arange(len(space.states))
        for begin, length in zip(begins, lengths):
            for rates in halves(self.rates(times=begin + GAUSS_NODES * length).swapaxes(0, 1), length):
                solve, own = self.flow(rates, log_start, every, precision.tolerance / len(begins))
                solves[len(solves) if precision.is_sizing else 0 :] = [solve]
                log_start, total, work = solve.log_end, total + rates, work + own
                self.require(work, total)
        return host.PiecewiseSolve(solves, np.repeat(lengths, 2) / (2 * interval.duration)), total, work


def _initial_tails(network: Network, group: SegmentGroup, space: BoxSpace, parameters: dict[str, float]) -> np.ndarray:
    """The log probability of starting beyond each face."""
    size = len(network.names)
    tails = np.full(2 * size, -np.inf)
    values = parameters | dict(zip(network.context, group.intervals[0].covariates))
    for axis, law in enumerate(group.start):
        if not isinstance(law, Law) or law.family == "exact":
            continue
        if law.names & set(network.model.species):
            tails[[axis, size + axis]] = _linked_tails(network, group, space, parameters, axis)
        else:
            low, high = space.box.low[axis], space.box.high[axis]
            span = 40 * math.sqrt(high) + 1000
            below, inside, above = (
                log_sum(law.log_density(np.arange(*ends, dtype=float), values))
                for ends in ((max(int(low - span), 0), low), (low, high + 1), (high + 1, high + span))
            )
            # The complement is lost in rounding where it is small, and there the direct sums have converged.
            missing = -np.expm1(log_sum(np.array([below, inside, above])))
            unseen = np.log(missing) if missing > 1e-6 else -np.inf
            tails[[axis, size + axis]] = np.logaddexp([below, above], unseen)
    return tails


def _linked_tails(
    network: Network, group: SegmentGroup, space: BoxSpace, parameters: dict[str, float], axis: int
) -> list[Any]:
    """For a law that uses the species above it: its two tails, summed over their counts."""
    covariates, law = group.intervals[0].covariates, group.start[axis]
    assert isinstance(law, Law)
    above = np.array([[count if isinstance(count, int) else 0 for count in group.start] + [0] * len(network.counters)])
    for earlier, own in enumerate(group.start[:axis]):
        if isinstance(own, Law):
            above = with_counts(
                network, above, earlier, own, network.known | network.state_values(above, covariates), space.box
            )
    log_masses = network.log_initial(group.start[:axis], above, covariates, parameters)
    values = parameters | network.state_values(above, covariates)
    ends = (space.box.low[axis], "<"), (space.box.high[axis], ">")
    return [log_sum(log_masses + law.log_beyond(float(end), values, side=side)) for end, side in ends]


def _too_much_work(network: Network, space: BoxSpace, rates: np.ndarray, work: float) -> Exception:
    moves = [block.move for block in space.channels for _ in range(block.width)]
    fastest = network.model.moves[moves[int(rates.max(axis=1).argmax())]].name
    return refusal(
        "work",
        f"One likelihood needs about {work:.3g} state updates: an interval has {len(space.states):,} states, with "
        f"{describe_widest(space.box, network.names)}, and reaction '{fastest}' may fire {rates.max():.3g} times.",
    )
