"""The host's side of a simulation: it deals unfinished runs into blocks, hands on their jumps and enforces limits."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..errors import PmjpError
from ..limits import current_limits, refusal
from ..model import Model
from ..precision import in_float64
from .counting import count_firings
from .gillespie import NO_JUMP, Block, Lanes, Schedule, changes_of, program_for

# Each block, with the fewest unfinished runs for which it is the faster.
_BLOCKS = ((Block(lanes=1024, steps=48, window=24), 400), (Block(lanes=1, steps=4096, window=512), 1))
_FIRST_SCOUT = 1000  # steps
# Where only the firings between stops are wanted, so many runs with so many jumps to a stop go to the faster loop.
_LONG_RUNS, _LONG_JUMPS = 24, 600
_WORTH_COMPILING = 2e7  # jumps so far, which have taken about as long as compiling that loop
_FIRST_JUMPS = 5  # a first block has room for so few, in case most runs need no more

Seed = int | np.random.Generator | np.random.SeedSequence


class Jumps(NamedTuple):
    """Those of some runs, over a stretch of each. A run's jumps come in order of time."""

    run: np.ndarray
    stop: np.ndarray  # the one that it was on the way to
    time: np.ndarray
    reaction: np.ndarray


class Firings(NamedTuple):
    """Jumps that were only counted."""

    run: np.ndarray
    stop: np.ndarray
    firings: np.ndarray  # [run, reaction]


class Forward(NamedTuple):
    counts: np.ndarray  # [run, stop, species]
    firings: np.ndarray  # [run, stop, reaction], since the start


class _Runs:
    def __init__(
        self, model: Model, theta: Any, counts: Any, start: Any, stops: Any, covariates: Any, seed: Seed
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
        self.stalled = np.zeros(size, bool)
        self.fired = np.zeros((size, len(model.reactions)), np.int64)
        self.steps, self.counts_only = 0, False
        # Compiled up front, so that which programs exist does not depend on the seed or the parameters.
        self.programs = {block: program_for(model, block) for block, fewest in _BLOCKS if size >= fewest}

    def advance(self, runs: np.ndarray) -> Iterator[Any]:
        """Move every one of `runs` on by one block of steps."""
        is_long = len(runs) >= _LONG_RUNS and self.steps >= _LONG_JUMPS * (1 + self.passed[runs].mean())
        if self.counts_only and is_long and self.fired.sum() > _WORTH_COMPILING:
            yield self._count(runs)
            return
        block = next(block for block, fewest in _BLOCKS if len(runs) >= fewest)
        steps = block.steps if self.steps else min(block.steps, self.length + _FIRST_JUMPS)
        for first in range(0, len(runs), block.lanes):
            yield self._advance_block(runs[first : first + block.lanes], block, steps)
        self.steps += steps

    def _count(self, runs: np.ndarray) -> Firings:
        """On to each run's next stop, at the most."""
        stop = self.passed[runs]
        ends = self.stops[runs, stop]
        streams = self.generator.integers(2**64, size=len(runs), dtype=np.uint64)
        progress = count_firings(
            self.model,
            self.theta[runs],
            self.covariates[runs, stop],
            self.counts[runs],
            ends - self.time[runs],
            streams,
        )
        firings = progress.firings.T.astype(np.int64)
        self.counts[runs] += firings @ changes_of(self.model)
        self.fired[runs] += firings
        self.stalled[runs], self.passed[runs] = progress.is_faulty, stop + (progress.left == 0)
        self.time[runs] = np.where(progress.is_faulty, self.time[runs], ends - progress.left)
        self.steps += int(firings.sum(axis=1).max())
        return Firings(runs, stop, firings)

    def _advance_block(self, runs: np.ndarray, block: Block, count: int) -> Jumps:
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
        exponentials, uniforms = np.empty((2, block.steps, block.lanes))
        self.generator.standard_exponential(out=exponentials[:count])
        self.generator.random(out=uniforms[:count])
        lanes, steps = jax.tree.map(
            lambda array: np.asarray(array)[..., :used],
            self.programs[block](lanes, schedule, exponentials, uniforms, np.int32(count)),
        )

        jumped = steps.slot[:count] != NO_JUMP
        jumps, lane = jumped.sum(axis=0), np.nonzero(jumped)[1]
        stop, reaction = np.divmod(steps.slot[:count][jumped], reactions)
        self.stalled[runs] = (jumps + lanes.passed < count) & (lanes.passed < available[:used])
        self.counts[runs], self.time[runs] = lanes.counts.T, lanes.time
        self.passed[runs] += lanes.passed
        np.add.at(self.fired.reshape(-1), runs[lane] * reactions + reaction, 1)
        return Jumps(runs[lane], passed[lane] + stop, steps.time[:count][jumped], reaction)

    def jumps(self, runs: Any) -> Any:
        return self.fired[runs].sum(axis=-1)

    def unfinished(self, runs: np.ndarray) -> np.ndarray:
        return runs[self.passed[runs] < self.length]

    def failing(self, runs: np.ndarray) -> np.ndarray:
        return self.stalled[runs] | (self.jumps(runs) > current_limits().jumps)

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
        commonest = self.model.reactions[np.argmax(self.fired[run])].name
        raise refusal(
            "jumps",
            f"A simulated path had made {self.jumps(run):.3g} jumps by time {self.time[run]:.6g} of "
            f"{self.stops[run, -1]:.6g}, most often by reaction '{commonest}', and had reached "
            f"{self.model.describe_state(self.counts[run])}. The population may be exploding: "
            "check the rates, or stop earlier.",
        )

    def to_the_end(self) -> Iterator[Jumps]:
        runs, next_scout = self.unfinished(np.arange(len(self.stops))), _FIRST_SCOUT
        while len(runs):
            yield from self.advance(runs)
            self.raise_if_failing(runs)
            runs = self.unfinished(runs)
            if len(runs) and (steps := self.steps) >= next_scout:
                # In step with thousands of others, an exploding run would take hours to reach the limit.
                scout, next_scout = self.busiest(runs), 4 * steps
                while len(self.unfinished(scout)):
                    yield from self.advance(scout)
                    self.raise_if_failing(scout)
                runs, self.steps = self.unfinished(runs), steps

    def within(self, budget: float) -> Iterator[Jumps]:
        runs = self.unfinished(np.arange(len(self.stops)))
        while len(runs) and self.jumps(runs).sum() <= budget:
            yield from self.advance(runs)
            runs = self.unfinished(runs[~self.failing(runs)])

    def tallied(self, stream: Iterator[Jumps | Firings]) -> Forward:
        reactions, self.counts_only = len(self.model.reactions), True
        firings = np.zeros((*self.stops.shape, reactions), np.int64)
        for jumps in stream:
            if isinstance(jumps, Firings):
                firings[jumps.run, jumps.stop] += jumps.firings
            else:
                np.add.at(firings.reshape(-1), (jumps.run * self.length + jumps.stop) * reactions + jumps.reaction, 1)
        np.cumsum(firings, axis=1, out=firings)
        return Forward(self.initial[:, None] + firings @ changes_of(self.model), firings)


@in_float64
def run_forward(model: Model, theta: Any, counts: Any, start: Any, stops: Any, covariates: Any, seed: Seed) -> Forward:
    """Simulate independent runs exactly, and read each at its stops.

    Shapes: `theta` [run, unknown], `counts` [run, species], `start` [run], `stops` [run, stop] in order, and
    `covariates` [run, stop, covariate], which hold on the way to that stop. All but `stops` may broadcast.
    """
    runs = _Runs(model, theta, counts, start, stops, covariates, seed)
    return runs.tallied(runs.to_the_end())


def stream_jumps(
    model: Model, theta: Any, counts: Any, start: Any, stops: Any, covariates: Any, seed: Seed
) -> Iterator[Jumps]:
    """The jumps of `run_forward`, a block at a time. Consume it in float64."""
    return _Runs(model, theta, counts, start, stops, covariates, seed).to_the_end()


@in_float64
def run_within_budget(
    model: Model, theta: Any, counts: Any, start: Any, stops: Any, covariates: Any, seed: Seed, budget: float
) -> tuple[Forward, np.ndarray]:
    """Like `run_forward`, but a run that meets a faulty rate or the limit on jumps is given up, not an error.

    So are all unfinished runs, once they have made `budget` jumps between them. Also returns which were given up.
    """
    runs = _Runs(model, theta, counts, start, stops, covariates, seed)
    return runs.tallied(runs.within(budget)), runs.passed < runs.length
