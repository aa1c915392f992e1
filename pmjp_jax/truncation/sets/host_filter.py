"""The forward filter and the smoother of one interval, on the host."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...limits import current_limits, refusal
from ...model.laws import Law
from ...problem.lattice import describe_widest
from ...problem.network import Network, Reading
from ...problem.segments import Interval, SegmentGroup
from ...solvers import host
from ...solvers.costs import dense_pays_on_host, least_work, sparse_work
from ...solvers.host import log_sum
from .box_spaces import BoxSpace

UNDERFLOW = math.log(host.SMALLEST) + 70


class Underflow(Exception):
    """The states that matter are too unlikely for plain floats."""


class Precision(NamedTuple):
    tolerance: float  # of the series, relative to each wanted entry
    depth: float  # entries this far below the largest need no relative accuracy
    log_space: bool


@dataclass(eq=False)
class Filtered:
    """One interval after the forward pass. Masses are relative to `log_scale`, the mass that entered it."""

    interval: Interval
    space: BoxSpace
    chain: host.Chain
    solve: host.Solve
    work: float
    log_scale: float
    log_entries: np.ndarray  # per entry of the box
    log_leak: np.ndarray  # per face
    log_weights: dict[Reading, np.ndarray]  # per compatible state
    log_predictive: dict[Reading, float]

    @property
    def least_log_predictive(self) -> float:
        """Relative to the largest weight, since a density may exceed 1."""
        return min(value - self.log_weights[seen].max(initial=0.0) for seen, value in self.log_predictive.items())

    @property
    def underflows(self) -> bool:
        return not isinstance(self.solve, host.LogSeriesSolve) and any(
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
        log_end, mass = self.solve.log_end, np.zeros(self.chain.size)
        for reading, share in shares.items():
            if self.log_predictive[reading] > -np.inf:
                states = self.space.compatible[reading]
                mass[states] += share * np.exp(
                    log_end[states] + self.log_weights[reading] - self.log_predictive[reading]
                )
        if onward_mass is not None and self.interval.onward is not None:
            mass[self.space.compatible[self.interval.onward]] += onward_mass
        if not isinstance(self.solve, host.LogSeriesSolve) and mass[log_end < UNDERFLOW].sum() > 1e-15:
            raise Underflow
        with np.errstate(divide="ignore", invalid="ignore"):
            log_future, steps = self.solve.backward(np.where(mass > 0, np.log(mass) - log_end, -np.inf))
        entry = self.space.entry
        entry_mass = np.where(entry >= 0, np.exp(self.log_entries + np.where(entry >= 0, log_future[entry], 0.0)), 0.0)
        return steps[:size] * self.chain.exit / self.chain.jumps + mass[:size], entry_mass


def check_no_mass_was_lost(filtered: list[Filtered]) -> None:
    """Raise Underflow if later readings favour an entry that was too small for a float.

    A backward pass that knows nothing of the forward one must arrive at the same likelihood at every interval.
    """
    if any(step.underflows for step in filtered):
        raise Underflow
    surprise = sum(step.least_log_predictive for step in filtered)
    is_lost = any(((step.log_entries < UNDERFLOW) & (step.log_entries > -np.inf)).any() for step in filtered)
    if not is_lost or surprise > UNDERFLOW + 40 or isinstance(filtered[0].solve, host.LogSeriesSolve):
        return
    log_later = np.zeros(1)
    for step in reversed(filtered):
        log_future = np.full(step.chain.size, -np.inf)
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

    rates = network.rates(space.states, covariates, space.enabled, parameters) * interval.duration
    chain = host.Chain(space.target, space.escape, len(space.open_faces), rates)
    log_start = np.full(chain.size, -np.inf)
    np.logaddexp.at(log_start, space.entry[space.entry >= 0], log_entries[space.entry >= 0])
    work = (sparse_work if precision.log_space else least_work)(size, chain.jumps)
    if work * len(group.intervals) > current_limits().work:
        raise _too_much_work(network, space, rates, work * len(group.intervals))
    wanted = np.unique(np.concatenate(list(space.compatible.values())))
    solve: host.Solve
    if precision.log_space:
        solve = host.LogSeriesSolve(chain, log_start, wanted, precision.tolerance)
    elif dense_pays_on_host(size, chain.jumps):
        solve = host.SquaringSolve(chain, log_start)
    else:
        solve = host.SeriesSolve(chain, log_start, wanted, precision.tolerance, precision.depth)

    log_weights, log_predictive = {}, {}
    for reading, states in space.compatible.items():
        log_weights[reading] = weights = network.log_weights(space.states[states], reading, parameters)
        log_predictive[reading] = float(log_sum(solve.log_end[states] + weights))
    log_leak = np.logaddexp(log_leak, solve.log_end[size:])
    return Filtered(interval, space, chain, solve, work, log_scale, log_entries, log_leak, log_weights, log_predictive)


def _initial_tails(network: Network, group: SegmentGroup, space: BoxSpace, parameters: dict[str, float]) -> np.ndarray:
    """The log probability of starting beyond each face."""
    size = len(network.names)
    tails = np.full(2 * size, -np.inf)
    values = parameters | dict(zip(network.model.covariates, group.intervals[0].covariates))
    for axis, law in enumerate(group.start):
        if isinstance(law, Law):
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


def _too_much_work(network: Network, space: BoxSpace, rates: np.ndarray, work: float) -> Exception:
    fastest = network.model.reactions[int(rates.max(axis=1).argmax())].name
    return refusal(
        "work",
        f"One likelihood needs about {work:.3g} state updates: an interval has {len(space.states):,} states, with "
        f"{describe_widest(space.box, network.names)}, and reaction '{fastest}' may fire {rates.max():.3g} times.",
    )
