"""The host's side of a simulation: it deals unfinished runs into blocks, tallies their jumps and enforces limits."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..errors import PmjpError
from ..limits import current_limits, refusal
from ..model import Model
from ..precision import in_float64
from .gillespie import NO_JUMP, Block, Lanes, Schedule, changes_of, program_for

# Each block, with the fewest unfinished runs for which it is the faster.
_BLOCKS = ((Block(lanes=1024, steps=48, window=24), 400), (Block(lanes=1, steps=4096, window=512), 1))
_FIRST_SCOUT = 1000  # steps

Seed = int | np.random.Generator | np.random.SeedSequence


class Events(NamedTuple):
    """Every jump, sorted by run and time."""

    run: np.ndarray
    time: np.ndarray
    reaction: np.ndarray


class Forward(NamedTuple):
    counts: np.ndarray  # [run, stop, species]
    firings: np.ndarray  # [run, stop, reaction], since the start
    events: Events | None


class _Runs:
    def __init__(
        self, model: Model, theta: Any, counts: Any, start: Any, stops: Any, covariates: Any, seed: Seed, record: bool
    ) -> None:
        self.model = model
        self.stops = np.asarray(stops, float)
        size, self.length = self.stops.shape
        self.theta = np.broadcast_to(np.asarray(theta, float), (size, len(model.unknowns)))
        self.covariates = np.broadcast_to(np.asarray(covariates, float), (size, self.length, len(model.covariates)))
        self.initial = np.broadcast_to(np.asarray(counts, np.int64), (size, len(model.species)))
        self.counts = np.array(self.initial, float)
        self.time = np.array(np.broadcast_to(start, size), float)
        if not (np.isfinite(self.stops).all() and (np.diff(self.stops, prepend=self.time[:, None]) >= 0).all()):
            raise PmjpError("The times of a simulation must be finite, in order, and no earlier than its start.")
        self.generator = np.random.default_rng(seed)
        self.passed = np.zeros(size, np.int64)
        self.jumps = np.zeros(size, np.int64)
        self.stalled = np.zeros(size, bool)
        self.tally = np.zeros((size, self.length, len(model.reactions)), np.int64)
        self.events: list[Events] | None = [Events(np.zeros(0, int), np.zeros(0), np.zeros(0, int))] if record else None
        # Compiled up front, so that which programs exist does not depend on the seed or the parameters.
        self.programs = {block: program_for(model, block) for block, fewest in _BLOCKS if size >= fewest}

    def advance(self, runs: np.ndarray) -> int:
        """Move every one of `runs` on by one block of steps, and return how many that is."""
        block = next(block for block, fewest in _BLOCKS if len(runs) >= fewest)
        for first in range(0, len(runs), block.lanes):
            self._advance_block(runs[first : first + block.lanes], block)
        return block.steps

    def _advance_block(self, runs: np.ndarray, block: Block) -> None:
        used, reactions = len(runs), len(self.model.reactions)
        padded = np.resize(runs, block.lanes)
        passed = self.passed[padded]
        ahead = np.minimum(passed + np.arange(block.window)[:, None], self.length - 1)
        available = np.minimum(self.length - passed, block.window).astype(np.int32)
        schedule = Schedule(
            self.theta[padded].T,
            self.stops[padded, ahead],
            self.covariates[padded, ahead].transpose(2, 0, 1),
            available,
        )
        lanes = Lanes(self.counts[padded].T, self.time[padded], np.zeros(block.lanes, np.int32))
        shape = (block.steps, block.lanes)
        noise = self.generator.standard_exponential(shape), self.generator.random(shape)
        lanes, steps = jax.tree.map(
            lambda array: np.asarray(array)[..., :used], self.programs[block](lanes, schedule, *noise)
        )

        jumped = steps.slot != NO_JUMP
        slots = (steps.slot + (runs * self.length + passed[:used]) * reactions)[jumped]
        np.add.at(self.tally.reshape(-1), slots, 1)
        if self.events is not None:
            self.events.append(Events(slots // (self.length * reactions), steps.time[jumped], slots % reactions))
        jumps = jumped.sum(axis=0)
        self.stalled[runs] = (jumps + lanes.passed < block.steps) & (lanes.passed < available[:used])
        self.counts[runs], self.time[runs] = lanes.counts.T, lanes.time
        self.passed[runs] += lanes.passed
        self.jumps[runs] += jumps

    def unfinished(self, runs: np.ndarray) -> np.ndarray:
        return runs[self.passed[runs] < self.length]

    def failing(self, runs: np.ndarray) -> np.ndarray:
        return self.stalled[runs] | (self.jumps[runs] > current_limits().jumps)

    def rates(self, runs: np.ndarray) -> np.ndarray:
        covariates = self.covariates[runs, self.passed[runs]]
        values = self.model.values(self.theta[runs]) | dict(zip(self.model.species, self.counts[runs].T))
        return self.model.rates(values | dict(zip(self.model.covariates, covariates.T)))

    def busiest(self, runs: np.ndarray) -> np.ndarray:
        """The one run that has most jumps ahead of it, if its rates stay as they are."""
        with np.errstate(all="ignore"):
            ahead = self.rates(runs).sum(axis=0) * (self.stops[runs, -1] - self.time[runs])
        return runs[[np.argmax(ahead)]]

    def raise_if_failing(self, runs: np.ndarray) -> None:
        failing = runs[self.failing(runs)]
        if not len(failing):
            return
        run = failing[0]
        if self.stalled[run]:
            rates = self.rates(failing[:1])[:, 0]
            reaction = int(np.argmax(np.where(rates >= 0, rates, np.inf)))
            raise self.model.rate_error(reaction, rates[reaction], self.counts[run])
        commonest = self.model.reactions[np.argmax(self.tally[run].sum(axis=0))].name
        raise refusal(
            "jumps",
            f"A simulated path had made {self.jumps[run]:.3g} jumps by time {self.time[run]:.6g} of "
            f"{self.stops[run, -1]:.6g}, most often by reaction '{commonest}', and had reached "
            f"{self.model.describe_state(self.counts[run])}. The population may be exploding: "
            "check the rates, or stop earlier.",
        )

    def result(self) -> Forward:
        firings = np.cumsum(self.tally, axis=1, out=self.tally)
        events = None
        if self.events is not None:
            run, time, reaction = map(np.concatenate, zip(*self.events))
            order = np.argsort(run, kind="stable")
            events = Events(run[order], time[order], reaction[order])
        return Forward(self.initial[:, None] + firings @ changes_of(self.model), firings, events)


@in_float64
def run_forward(
    model: Model,
    theta: Any,
    counts: Any,
    start: Any,
    stops: Any,
    covariates: Any,
    seed: Seed,
    record_events: bool = False,
) -> Forward:
    """Simulate independent runs exactly, and read each at its stops.

    Shapes: `theta` [run, unknown], `counts` [run, species], `start` [run], `stops` [run, stop] in order, and
    `covariates` [run, stop, covariate], which hold on the way to that stop. All but `stops` may broadcast.
    """
    state = _Runs(model, theta, counts, start, stops, covariates, seed, record_events)
    runs = state.unfinished(np.arange(len(state.stops)))
    steps, next_scout = 0, _FIRST_SCOUT
    while len(runs):
        steps += state.advance(runs)
        state.raise_if_failing(runs)
        runs = state.unfinished(runs)
        if len(runs) and steps >= next_scout:
            # In step with thousands of others, an exploding run would take hours to reach the limit.
            scout, next_scout = state.busiest(runs), 4 * steps
            while len(state.unfinished(scout)):
                state.advance(scout)
                state.raise_if_failing(scout)
            runs = state.unfinished(runs)
    return state.result()


@in_float64
def run_within_budget(
    model: Model, theta: Any, counts: Any, start: Any, stops: Any, covariates: Any, seed: Seed, budget: float
) -> tuple[Forward, np.ndarray]:
    """Like `run_forward`, but a run that meets a faulty rate or the limit on jumps is given up, not an error.

    So are all unfinished runs, once they have made `budget` jumps between them. Also returns which were given up.
    """
    state = _Runs(model, theta, counts, start, stops, covariates, seed, record=False)
    runs = state.unfinished(np.arange(len(state.stops)))
    while len(runs) and state.jumps[runs].sum() <= budget:
        state.advance(runs)
        runs = state.unfinished(runs[~state.failing(runs)])
    return state.result(), state.passed < state.length
