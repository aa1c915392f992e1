"""The forward filter and the smoother of one stage, on the host."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..limits import current_limits, refusal
from ..model.laws import Law
from . import flows
from .costs import dense_pays_on_host, least_work, sparse_work
from .flows import log_sum
from .lattice import describe_widest
from .network import Network, Reading
from .regions import Region
from .segments import Stage, Track

UNDERFLOW = math.log(flows.SMALLEST) + 70


class Underflow(Exception):
    """The states that matter are too unlikely for plain floats."""


class Precision(NamedTuple):
    tolerance: float  # of the series, relative to each wanted entry
    depth: float  # entries this far below the largest need no relative accuracy
    log_space: bool


@dataclass(eq=False)
class Filtered:
    """One stage after the forward pass. Masses are relative to `log_scale`, the mass that entered it."""

    stage: Stage
    region: Region
    chain: flows.Chain
    flow: flows.Flow
    work: float
    log_scale: float
    log_entries: np.ndarray  # per entry of the region
    log_leak: np.ndarray  # per face
    log_weights: dict[Reading, np.ndarray]  # per compatible state
    log_predictive: dict[Reading, float]

    @property
    def least_log_predictive(self) -> float:
        """Relative to the largest weight, since a density may exceed 1."""
        return min(value - self.log_weights[seen].max(initial=0.0) for seen, value in self.log_predictive.items())

    @property
    def log_onward(self) -> np.ndarray:
        """The absolute log mass of each entry of the next stage."""
        reading = self.stage.onward
        assert reading is not None
        return self.log_scale + self.flow.log_end[self.region.compatible[reading]] + self.log_weights[reading]

    def smooth(
        self, shares: dict[Reading, float], onward_mass: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Given the data: the visits to each state, and the mass of each entry.

        `shares` weighs the readings that end here; `onward_mass` is the mass of the next stage's entries.
        """
        size = len(self.region.states)
        log_end, mass = self.flow.log_end, np.zeros(self.chain.size)
        for reading, share in shares.items():
            if self.log_predictive[reading] > -np.inf:
                states = self.region.compatible[reading]
                mass[states] += share * np.exp(
                    log_end[states] + self.log_weights[reading] - self.log_predictive[reading]
                )
        if onward_mass is not None and self.stage.onward is not None:
            mass[self.region.compatible[self.stage.onward]] += onward_mass
        if not isinstance(self.flow, flows.LogSeriesFlow) and mass[log_end < UNDERFLOW].sum() > 1e-15:
            raise Underflow
        with np.errstate(divide="ignore", invalid="ignore"):
            log_future, steps = self.flow.backward(np.where(mass > 0, np.log(mass) - log_end, -np.inf))
        entry = self.region.entry
        entry_mass = np.where(entry >= 0, np.exp(self.log_entries + np.where(entry >= 0, log_future[entry], 0.0)), 0.0)
        return steps[:size] * self.chain.exit / self.chain.jumps + mass[:size], entry_mass


def check_no_mass_was_lost(sweep: list[Filtered]) -> None:
    """Raise Underflow if later readings favour an entry that was too small for a float.

    A backward pass that knows nothing of the forward one must arrive at the same likelihood at every stage.
    """
    surprise = sum(stage.least_log_predictive for stage in sweep)
    is_lost = any(((stage.log_entries < UNDERFLOW) & (stage.log_entries > -np.inf)).any() for stage in sweep)
    if not is_lost or surprise > UNDERFLOW + 40 or isinstance(sweep[0].flow, flows.LogSeriesFlow):
        return
    log_later = np.zeros(1)
    for stage in reversed(sweep):
        log_future = np.full(stage.chain.size, -np.inf)
        for reading, states in stage.region.compatible.items():
            share = stage.log_weights[reading] - stage.log_predictive[reading] - math.log(len(stage.log_weights))
            log_future[states] = np.logaddexp(log_future[states], share + log_later)
        log_start = stage.flow.backward(log_future - log_future.max())[0] + log_future.max()
        log_later = np.where(stage.region.entry >= 0, log_start[stage.region.entry], -np.inf)
        if not abs(log_sum(stage.log_entries + log_later)) < 1e-8:
            raise Underflow


def filter_stage(
    network: Network,
    track: Track,
    index: int,
    region: Region,
    log_entries: np.ndarray | None,
    parameters: dict[str, float],
    precision: Precision,
) -> Filtered:
    """Carry the entries' absolute log masses, or for the first stage the initial law, through a stage."""
    stage, size = track.stages[index], len(region.states)
    covariates = stage.interval.covariates
    log_leak = np.full(len(region.open_faces), -np.inf)
    if log_entries is None:
        log_scale = 0.0
        log_entries = network.log_initial(track.start, region.entries, covariates, parameters)
        log_leak = _initial_tails(network, track, region, parameters)
    else:
        log_scale = float(log_sum(log_entries))
        log_entries = log_entries - (log_scale if log_scale > -np.inf else 0.0)
    np.logaddexp.at(log_leak, region.entry_escape[region.entry_escape >= 0], log_entries[region.entry_escape >= 0])

    rates = network.rates(region.states, covariates, region.enabled, parameters) * stage.interval.duration
    chain = flows.Chain(region, rates)
    log_start = np.full(chain.size, -np.inf)
    np.logaddexp.at(log_start, region.entry[region.entry >= 0], log_entries[region.entry >= 0])
    work = (sparse_work if precision.log_space else least_work)(size, chain.jumps)
    if work * len(track.stages) > current_limits().work:
        raise _too_much_work(network, region, rates, work * len(track.stages))
    wanted = np.unique(np.concatenate(list(region.compatible.values())))
    flow: flows.Flow
    if precision.log_space:
        flow = flows.LogSeriesFlow(chain, log_start, wanted, precision.tolerance)
    elif dense_pays_on_host(size, chain.jumps):
        flow = flows.SquaringFlow(chain, log_start)
    else:
        flow = flows.SeriesFlow(chain, log_start, wanted, precision.tolerance, precision.depth)

    log_weights, log_predictive = {}, {}
    for reading, states in region.compatible.items():
        log_weights[reading] = weights = network.log_weights(region.states[states], reading, parameters)
        log_predictive[reading] = float(log_sum(flow.log_end[states] + weights))
        if not precision.log_space and log_predictive[reading] < UNDERFLOW + weights.max(initial=-np.inf):
            raise Underflow
    log_leak = np.logaddexp(log_leak, flow.log_end[size:])
    return Filtered(stage, region, chain, flow, work, log_scale, log_entries, log_leak, log_weights, log_predictive)


def _initial_tails(network: Network, track: Track, region: Region, parameters: dict[str, float]) -> np.ndarray:
    """The log probability of starting beyond each face."""
    size = len(network.names)
    tails = np.full(2 * size, -np.inf)
    values = parameters | dict(zip(network.model.covariates, track.stages[0].interval.covariates))
    for axis, law in enumerate(track.start):
        if isinstance(law, Law):
            low, high = region.box.low[axis], region.box.high[axis]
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


def _too_much_work(network: Network, region: Region, rates: np.ndarray, work: float) -> Exception:
    fastest = network.model.reactions[int(rates.max(axis=1).argmax())].name
    return refusal(
        "work",
        f"One likelihood needs about {work:.3g} state updates: an interval has {len(region.states):,} states, with "
        f"{describe_widest(region.box, network.names)}, and reaction '{fastest}' may fire {rates.max():.3g} times.",
    )
