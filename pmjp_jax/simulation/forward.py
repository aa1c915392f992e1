"""The host's side of a simulation: it deals unfinished runs into blocks, hands on their jumps and enforces limits."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..errors import ModelError, PmjpError
from ..limits import current_limits, refusal
from ..model import Model
from ..model.expressions import TIME
from ..precision import in_float64
from .blocks import NO_JUMP, Block, Lanes, Schedule, is_thinned, program_for
from .counting import count_firings

# Each block, with the fewest unfinished runs for which it is the faster.
_BLOCKS = ((Block(lanes=1024, steps=48, window=24), 400), (Block(lanes=1, steps=4096, window=512), 1))
_FIRST_SCOUT = 1000  # steps
# Where only the firings between stops are wanted, so many runs with so many jumps to a stop go to the faster loop.
_LONG_RUNS, _LONG_JUMPS = 24, 600
_WORTH_COMPILING = 2e7  # jumps so far, which have taken about as long as compiling that loop
_FIRST_JUMPS = 5  # a first block has room for so few, in case most runs need no more

_LOOKS, _UNBOUNDED = 1001, 1e4  # times at which a fault is looked for, and the excess that marks a pole
NO_PULSE = -1
Seed = int | np.random.Generator | np.random.SeedSequence


class Jumps(NamedTuple):
    """Those of some runs, over a stretch of each. A run's jumps come in order of time."""

    run: np.ndarray
    stop: np.ndarray  # the one that it was on the way to
    time: np.ndarray
    reaction: np.ndarray  # or a pulse, numbered on from the reactions
    size: np.ndarray  # of a burst or a pulse


class Firings(NamedTuple):
    """Jumps that were only counted."""

    run: np.ndarray
    stop: np.ndarray
    firings: np.ndarray  # [run, reaction]


class Forward(NamedTuple):
    counts: np.ndarray  # [run, stop, species]
    firings: np.ndarray  # [run, stop, effect], since the start


class _Runs:
    def __init__(
        self,
        model: Model,
        theta: Any,
        counts: Any,
        start: Any,
        stops: Any,
        covariates: Any,
        seed: Seed,
        pulses: Any = NO_PULSE,
    ) -> None:
        self.model = model
        self.stops = np.asarray(stops, float)
        size, self.length = self.stops.shape
        self.theta = np.broadcast_to(np.asarray(theta, float), (size, model.own_size))
        self.covariates = np.broadcast_to(np.asarray(covariates, float), (size, self.length, len(model.inputs)))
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
        self.reach, self.faults = np.full(size, np.inf), dict[int, ModelError]()
        self.pulses = np.broadcast_to(pulses, self.stops.shape)
        # A run waits for the host after each stop that has a pulse.
        self.halts = np.broadcast_to(self.length, self.stops.shape)
        if model.pulses:
            marked = np.where(self.pulses != NO_PULSE, np.arange(1, self.length + 1), self.length)
            self.halts = np.minimum.accumulate(marked[:, ::-1], axis=1)[:, ::-1]
        # Compiled up front, so that which programs exist does not depend on the seed or the parameters.
        self.programs = {block: program_for(model, block) for block, fewest in _BLOCKS if size >= fewest}

    def advance(self, runs: np.ndarray) -> Iterator[Any]:
        """Move every one of `runs` on by one block of steps, and through any pulse that it has then reached."""
        before = self.passed[runs]
        yield from self._jump(runs)
        reached = runs[self.passed[runs] > before] if self.model.pulses else runs[:0]
        for index in range(len(self.model.pulses)):
            if len(due := reached[self.pulses[reached, self.passed[reached] - 1] == index]):
                yield self._pulse(due, len(self.model.reactions) + index)

    def _values(self, runs: np.ndarray, stop: np.ndarray) -> dict[str, Any]:
        values = self.model.values(self.theta[runs], dict(zip(self.model.inputs, self.covariates[runs, stop].T)))
        return values | dict(zip(self.model.species, self.counts[runs].T)) | {TIME: self.time[runs]}

    def _pulse(self, runs: np.ndarray, index: int) -> Jumps:
        move, stop = self.model.moves[index], self.passed[runs] - 1
        assert move.size is not None
        sizes = move.size.draw(self.generator, self._values(runs, stop), runs.shape)
        is_possible = (
            (sizes >= 0)
            & (sizes == np.round(sizes))
            & (self.counts[runs] >= sizes[:, None] * move.reactants).all(axis=1)
        )
        for run, at, size in zip(runs[~is_possible], stop[~is_possible], sizes[~is_possible]):
            cause = move.size.fault(self._values(run, at)) or f"it cannot fire {size:g} times"
            self.faults[run] = ModelError(
                f"The {move.title} at time {self.time[run]:.6g} met the state "
                f"{self.model.describe_state(self.counts[run])}, "
                f"and {cause}. A law such as binomial(N, p) or exact(min(cull, N)) never takes more than there are."
            )
        self.stalled[runs[~is_possible]], self.passed[runs[~is_possible]] = True, stop[~is_possible]
        runs, stop, sizes = runs[is_possible], stop[is_possible], sizes[is_possible].astype(np.int64)
        self.counts[runs] += sizes[:, None] * move.unit
        return Jumps(runs, stop, self.time[runs], np.full(len(runs), index), sizes)

    def _jump(self, runs: np.ndarray) -> Iterator[Any]:
        is_long = len(runs) >= _LONG_RUNS and self.steps >= _LONG_JUMPS * (1 + self.passed[runs].mean())
        if self.counts_only and is_long and not is_thinned(self.model) and self.fired.sum() > _WORTH_COMPILING:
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
        self.counts[runs] += firings @ self.model.effects[: firings.shape[1]]
        self.fired[runs] += firings
        self.stalled[runs], self.passed[runs] = progress.is_faulty, stop + (progress.left == 0)
        self.time[runs] = np.where(progress.is_faulty, self.time[runs], ends - progress.left)
        self.steps += int(firings.sum(axis=1).max())
        return Firings(runs, stop, firings)

    def _advance_block(self, runs: np.ndarray, block: Block, count: int) -> Jumps:
        used, reactions, thins = len(runs), len(self.model.reactions), is_thinned(self.model)
        padded = np.resize(runs, block.lanes)
        passed = self.passed[padded]
        ahead = np.minimum(passed + np.arange(block.window)[:, None], self.length - 1)
        available = np.minimum(self.halts[padded, passed] - passed, block.window).astype(np.int32)
        schedule = Schedule(
            self.theta[padded].T,
            self.stops[padded, ahead],
            self.covariates[padded, ahead].transpose(2, 0, 1),
            available,
        )
        lanes = Lanes(
            self.counts[padded].T,
            self.time[padded],
            np.zeros(block.lanes, np.int32),
            np.zeros(block.lanes, bool),
            self.reach[padded] if thins else None,
        )
        exponentials, uniforms = (
            np.empty((block.steps, block.lanes)),
            np.empty((block.steps, *[2] * thins, block.lanes)),
        )
        self.generator.standard_exponential(out=exponentials[:count])
        self.generator.random(out=uniforms[:count])
        lanes, steps = jax.tree.map(
            lambda array: np.asarray(array)[..., :used],
            self.programs[block](lanes, schedule, exponentials, uniforms, np.int32(count)),
        )

        jumped = steps.slot[:count] != NO_JUMP
        lane = np.nonzero(jumped)[1]
        stop, reaction = np.divmod(steps.slot[:count][jumped], reactions)
        self.counts[runs], self.time[runs], self.stalled[runs] = lanes.counts.T, lanes.time, lanes.is_faulty
        if thins:
            self.reach[runs] = lanes.reach
        self.passed[runs] += lanes.passed
        np.add.at(self.fired.reshape(-1), runs[lane] * reactions + reaction, 1)
        sizes = steps.size[:count][jumped].astype(np.int64) if thins else np.broadcast_to(0, lane.shape)
        return Jumps(runs[lane], passed[lane] + stop, steps.time[:count][jumped], reaction, sizes)

    def jumps(self, runs: Any) -> Any:
        return self.fired[runs].sum(axis=-1)

    def unfinished(self, runs: np.ndarray) -> np.ndarray:
        return runs[self.passed[runs] < self.length]

    def failing(self, runs: np.ndarray) -> np.ndarray:
        return self.stalled[runs] | (self.jumps(runs) > current_limits().jumps)

    def rates(self, runs: np.ndarray) -> np.ndarray:
        return self.model.rates(self._values(runs, self.passed[runs]))

    def busiest(self, runs: np.ndarray) -> np.ndarray:
        """The one run that has most jumps ahead of it, if its rates stay as they are."""
        with np.errstate(all="ignore"):
            ahead = self.rates(runs).sum(axis=0) * (self.stops[runs, -1] - self.time[runs])
        return runs[[np.argmax(ahead)]]

    def _fault(self, run: int) -> ModelError:
        """Of a run that stands still. Where rates vary, the first fault on the way to its stop."""
        model, values = self.model, self._values(np.array(run), self.passed[run])
        times = np.linspace(self.time[run], self.stops[run, self.passed[run]], _LOOKS if model.varies_in_time else 1)
        rates = model.rates(values | {TIME: times})
        is_wrong = ~((rates >= 0) & (rates < np.inf))
        for move in model.reactions if not is_wrong[:, 0].any() else ():
            if move.size and (fault := move.size.fault(values | {TIME: times})):
                return ModelError(f"The size of {move.title}: {fault}, with {model.describe_state(self.counts[run])}.")
        at = int(is_wrong.any(axis=0).argmax())
        if model.varies_in_time and (
            not is_wrong.any() or np.nanmax(rates[:, 0]) > _UNBOUNDED * np.nanmedian(rates.max(axis=0))
        ):
            return model.rate_error(int(np.nanargmax(rates[:, 0])), np.inf, self.counts[run], times[0])
        reaction = int(np.argmax(np.where(rates[:, at] >= 0, rates[:, at], np.inf)))
        return model.rate_error(reaction, rates[reaction, at], self.counts[run], times[at])

    def raise_if_failing(self, runs: np.ndarray) -> None:
        failing = runs[self.failing(runs)]
        if not len(failing):
            return
        run = failing[0]
        if self.stalled[run]:
            raise self.faults.get(run) or self._fault(run)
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

    def tallied(self, stream: Iterator[Jumps | Firings], record: list[Jumps] | None = None) -> Forward:
        effects, self.counts_only = len(self.model.effects), record is None
        firings = np.zeros((*self.stops.shape, effects), np.int64)
        for jumps in stream:
            if isinstance(jumps, Firings):
                firings[jumps.run, jumps.stop, : jumps.firings.shape[1]] += jumps.firings
                continue
            if record is not None:
                record.append(jumps)
            for rows, effect, amount in effects_of_jumps(self.model, jumps.reaction, jumps.size):
                np.add.at(
                    firings.reshape(-1), (jumps.run[rows] * self.length + jumps.stop[rows]) * effects + effect, amount
                )
        np.cumsum(firings, axis=1, out=firings)
        return Forward(self.initial[:, None] + firings @ self.model.effects, firings)


def effects_of_jumps(model: Model, move: np.ndarray, size: np.ndarray) -> Iterator[tuple[Any, Any, Any]]:
    """Some of the jumps, an effect of each, and how often they have it."""
    rows = move < len(model.reactions) if model.pulses else slice(None)
    yield rows, move[rows], 1
    for index in (index for index, one in enumerate(model.moves) if one.size):
        yield move == index, model.unit_effect(index), size[move == index]


@in_float64
def run_forward(
    model: Model, theta: Any, counts: Any, start: Any, stops: Any, covariates: Any, seed: Seed,
    pulses: Any = NO_PULSE, record: list[Jumps] | None = None,
) -> Forward:  # fmt: skip
    """Simulate independent runs exactly, and read each at its stops. Every jump is added to `record`, if it is given.

    Shapes: `theta` [run, unknown], `counts` [run, species], `start` [run], `stops` [run, stop] in order,
    `covariates` [run, stop, input], which hold on the way to that stop, and `pulses` [run, stop], which happen on
    reaching it. All but `stops` may broadcast.
    """
    runs = _Runs(model, theta, counts, start, stops, covariates, seed, pulses)
    return runs.tallied(runs.to_the_end(), record)


def stream_jumps(
    model: Model, theta: Any, counts: Any, start: Any, stops: Any, covariates: Any, seed: Seed, pulses: Any = NO_PULSE
) -> Iterator[Jumps]:
    """The jumps of `run_forward`, a block at a time. Consume it in float64."""
    return _Runs(model, theta, counts, start, stops, covariates, seed, pulses).to_the_end()


@in_float64
def run_within_budget(
    model: Model,
    theta: Any,
    counts: Any,
    start: Any,
    stops: Any,
    covariates: Any,
    seed: Seed,
    pulses: Any,
    budget: float,
) -> tuple[Forward, np.ndarray]:
    """Like `run_forward`, but a run that meets a fault or the limit on jumps is given up, not an error.

    So are all unfinished runs, once they have made `budget` jumps between them. Also returns which were given up.
    """
    runs = _Runs(model, theta, counts, start, stops, covariates, seed, pulses)
    return runs.tallied(runs.within(budget)), runs.passed < runs.length
