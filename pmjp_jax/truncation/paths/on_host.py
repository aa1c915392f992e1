"""Paths with bursts, kicks, a stationary start or rates that vary in time, by FFBS in NumPy.

A stretch of time is uniformised with bounds on the rates. A path that is drawn back through it under the bounds is
kept with the chance that the true rates give it, so its jumps have their exact times. Arrays end in [lane].
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from ...errors import PmjpError
from ...limits import current_limits, refusal, require_memory
from ...model.enclosures import enclose
from ...model.expressions import TIME
from ...model.laws import FAMILIES
from ...problem.channels import Kind, channel_rates
from ...problem.clock import GAUSS_NODES, halves, substeps_of
from ...problem.segments import Problem, Segment
from ...solvers.costs import terms_for_tail
from ...solvers.host import log_sum, log_sums_by
from ..sets.equilibrium import balance
from ..sets.state_sets import StateSet

NO_PATH = "At one of the draws no path fits the data. Is this result from this model and table?"
_DEPTH = 35.0  # of a series' tail, in nats below the least likely reading
_SLACK = 0.7  # jumps that the bounds add in a stretch, where paths go: about half of the paths are then kept
_TAPE_TERMS, _BATCH_FLOATS = 300, 1e7
_MOST_TRIES = 60  # after so many, the stretch is halved


class Events(NamedTuple):
    path: np.ndarray  # segment * lanes + lane
    time: np.ndarray
    move: np.ndarray
    size: np.ndarray
    step: np.ndarray  # of its segment


class Drawn(NamedTuple):
    first: np.ndarray  # [path, species]: after a stationary start has been drawn
    last: np.ndarray
    events: Events


def _pick(weights: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    cumulative = np.cumsum(weights, axis=0)
    if not (cumulative[-1] > 0).all():
        raise PmjpError(NO_PATH)
    return (cumulative[:-1] <= generator.random(cumulative.shape[1]) * cumulative[-1]).sum(axis=0)


def _relative(log_weights: np.ndarray) -> np.ndarray:
    return np.exp(log_weights - np.maximum(log_weights.max(axis=0), -1e300))


class _Set:
    """One interval's set, with the parameter sets in lanes. Masses are logarithms."""

    def __init__(
        self, problem: Problem, own: StateSet, theta: np.ndarray, depth: float, generator: np.random.Generator
    ) -> None:
        self.network, self.own, self.lanes, self.depth, self.generator = (
            problem.network,
            own,
            len(theta),
            depth,
            generator,
        )
        self.interval, self.model = own.interval, problem.model
        self.parameters = problem.network.parameters(theta, own.interval.series)
        self.values = self.parameters | problem.network.state_values(own.states[:, None], own.interval.covariates)
        channel, state = np.nonzero(own.target >= 0)
        self.source = np.full(own.target.shape, -1)
        self.source[channel, own.target[channel, state]] = state
        self.moves = np.array([block.move for block in own.channels for _ in range(block.width)])
        self.sizes = np.concatenate([block.amounts for block in own.channels])
        self.varies = self.model.varies_in_time and own.interval.duration > 0 and own.enabled.any()
        self.starts: list[np.ndarray] = []  # the mass at the start of each stretch
        self.stretches: list[tuple[np.ndarray, np.ndarray]] = []

    def rates(self, values: dict[str, Any], in_logs: bool = False) -> np.ndarray:
        rates = channel_rates(self.model, self.own.channels, values, self.own.enabled[..., None], in_logs=in_logs)
        if np.isnan(rates).any():
            raise PmjpError("At one of the draws a rate is negative or not finite, so it has no path.")
        return np.broadcast_to(rates, (*rates.shape[:-1], self.lanes))

    def inflow(self, rates: np.ndarray) -> np.ndarray:
        """[channel, state, lane]: into each state."""
        return np.where(self.source[..., None] >= 0, np.take_along_axis(rates, self.source[..., None], axis=1), 0.0)

    def series(self, log_start: np.ndarray, rates: np.ndarray, exits: np.ndarray, keeps: bool) -> tuple[Any, ...]:
        """The terms of the series if it `keeps` them, and otherwise the end; then the chances to stay and to arrive."""
        jumps = np.maximum(np.maximum(exits, rates.sum(axis=0)).max(axis=0), 1e-9)
        count = int(terms_for_tail(max(jumps.max(), 1e-3), self.depth)) + 1
        if count > current_limits().jumps:
            raise refusal("jumps", f"One interval of a path needs {count:.3g} jumps, virtual ones included.")
        require_memory(count * log_start.size * keeps, "The filter of the paths", "ask for fewer draws")
        stay, arrive, scale = 1 - exits / jumps, self.inflow(rates) / jumps, np.maximum(log_start.max(axis=0), -1e300)
        terms = np.arange(count)[:, None]
        weights = np.exp(terms * np.log(jumps) - jumps - gammaln(terms + 1))
        vector, total, tape = np.exp(log_start - scale), 0.0, []
        for weight in weights:
            tape += [vector] * keeps
            total = total + (0.0 if keeps else weight * vector)
            vector = stay * vector + np.einsum("csl,csl->sl", arrive, vector[self.source])
        return (np.array(tape), weights, stay, arrive, jumps) if keeps else (np.log(total) + scale,)

    def crossed(self, log_start: np.ndarray, begin: np.ndarray, length: np.ndarray) -> np.ndarray:
        if self.varies:
            parts = halves(
                self.rates(self.values | {TIME: begin + GAUSS_NODES[:, None, None] * length}).swapaxes(0, 1), length
            )
        else:
            parts = (self.rates(self.values) * length,)  # type: ignore[assignment]
        for rates in parts:
            log_start = self.series(log_start, rates, rates.sum(axis=0), False)[0]
        return log_start

    def forward(self, log_start: np.ndarray) -> np.ndarray:
        own, interval, self.log_start = self.own, self.interval, log_start
        if own.classes:
            return balance(own.classes, own.channels, own.target, self.rates(self.values), log_start)[0]
        if interval.kind == Kind.KICK:
            channel, state = np.nonzero(own.target >= 0)
            terms = log_start[state] + self.rates(self.values, True)[channel, state]
            return log_sums_by(terms, own.target[channel, state], len(log_start))
        if own.enabled.any():
            begins, lengths = np.zeros((1, 1)), np.full((1, 1), interval.duration)
            if self.varies:
                edges = self.network.clock.grid(self.values, interval.duration).edges
                begins, lengths = substeps_of(edges.reshape(len(edges), -1), own.substeps)
            for stretch in zip(begins, lengths):
                self.stretches.append(stretch)
                self.starts.append(log_start)
                log_start = self.crossed(log_start, *stretch)
        return log_start

    def backward(self, state: np.ndarray, lane: np.ndarray) -> tuple[np.ndarray, list[tuple[np.ndarray, ...]]]:
        """From each path's last state to its first. Also its jumps: path, time within the interval, and channel."""
        found: list[tuple[np.ndarray, ...]] = []
        if self.interval.kind == Kind.KICK:
            sources, channels = self.source[:, state], np.arange(len(self.source))[:, None]
            log_weights = self.log_start[sources, lane] + self.rates(self.values, True)[channels, sources, lane]
            channel = _pick(_relative(np.where(sources >= 0, log_weights, -np.inf)), self.generator)
            return self.source[channel, state], [(np.arange(len(state)), np.zeros(len(state)), channel)]
        for log_start, stretch in zip(self.starts[::-1], self.stretches[::-1]):
            state = self.back_through(log_start, *stretch, np.arange(len(state)), state, lane, found)
        origin = self.values[TIME] if self.varies else 0.0
        return state, [(path, time - origin, channel) for path, time, channel in found]

    def bounds(self, begin: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Times the length: on each channel's rate from above, and on each state's exit rate from below."""
        if not self.varies:
            rates = self.rates(self.values) * length
            return rates, rates.sum(axis=0)
        highs, exits, span = [], 0.0, (begin + 1e-9 * length, begin + length * (1 - 1e-9))
        for block, is_on in zip(self.own.channels, self.own.enabled[..., None]):
            move, shape = self.model.moves[block.move], (len(is_on), self.lanes)
            low, high = (
                np.broadcast_to(np.where(is_on, x, 0.0), shape) for x in enclose(move.rate, self.values, *span)[:2]
            )
            chances = np.ones((1, 1, 1))
            if move.size and block.sizes is not None:
                chances = self.chance_bounds(move.size, block.amounts[:, None, None] * 1.0, span)
            highs.append(np.where(is_on, high * chances, 0.0))
            exits = exits + np.maximum(low, 0.0)
        return np.concatenate(highs) * length, exits * length

    def chance_bounds(self, law: Any, sizes: np.ndarray, span: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Of each size: its chance at the argument in range that is nearest to the size's own best."""
        if TIME not in law.names:
            return np.exp(law.log_density(sizes, self.values))
        ranges = [enclose(argument, self.values, *span)[:2] for argument in law.arguments]
        varying = 1 if law.family == "binomial" else 0
        if any(np.any(low != high) for index, (low, high) in enumerate(ranges) if index != varying):
            return np.ones_like(sizes)
        arguments = [low for low, _ in ranges]
        arguments[varying] = np.clip(sizes / np.maximum(arguments[0], 1) if varying else sizes, *ranges[varying])
        return np.exp(FAMILIES[law.family].log_density(np, sizes, *arguments))

    def back_through(
        self, log_start: np.ndarray, begin: np.ndarray, length: np.ndarray, paths: np.ndarray, state: np.ndarray,
        lane: np.ndarray, found: list,
    ) -> np.ndarray:  # fmt: skip
        rates, exits = self.bounds(begin, length)
        first, waiting = state.copy(), np.arange(len(state))
        if not self.varies or (rates.sum(axis=0) - exits)[state, lane].mean() < _SLACK + self.excess(rates):
            tape = self.series(log_start, rates, exits, True)
            for _ in range(_MOST_TRIES):
                reached, is_kept, jumps = self.proposed(tape, begin, length, state[waiting], lane[waiting])
                first[waiting], kept = reached, is_kept[jumps[0]]
                found.append((paths[waiting[jumps[0][kept]]], jumps[1][kept], jumps[2][kept]))
                if not len(waiting := waiting[~is_kept]):
                    return first
        if (length <= 1e-9 * self.interval.duration).all():
            raise PmjpError(NO_PATH)
        own = paths[waiting], lane[waiting], found
        middle = self.back_through(
            self.crossed(log_start, begin, length / 2), begin + length / 2, length / 2, own[0], state[waiting], *own[1:]
        )
        first[waiting] = self.back_through(log_start, begin, length / 2, own[0], middle, *own[1:])
        return first

    def excess(self, rates: np.ndarray) -> float:
        """The bound on all larger sizes is loose, but no path takes that channel."""
        return float(rates[(self.source < 0).all(axis=1) & (self.sizes > 0)].sum(axis=0).mean()) * self.model.has_bursts

    def proposed(
        self, filtered: tuple, begin: np.ndarray, length: np.ndarray, state: np.ndarray, lane: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Each path's first state, whether it is kept, and the jumps."""
        (tape, weights, stay, arrive, jumps), generator = filtered, self.generator
        begin, length = (np.broadcast_to(x, self.lanes)[lane] for x in (begin, length))
        left, state = _pick(weights[:, lane] * tape[:, state, lane], generator), state.copy()
        share, log_kept, found = (
            np.ones(len(state)),
            np.zeros(len(state)),
            [(np.zeros(0, int), np.zeros(0), np.zeros(0, int))],
        )
        while len(rows := np.flatnonzero(left)):
            here, own, paths = state[rows], lane[rows], np.arange(len(rows))
            share[rows] *= generator.random(len(rows)) ** (1 / left[rows])  # the latest of so many uniform times
            left[rows] -= 1
            sources = np.vstack([here, self.source[:, here]])
            chances = np.vstack([stay[here, own], arrive[:, here, own]])
            option = _pick(chances * tape[left[rows], sources, own], generator)
            state[rows], time = sources[option, paths], begin[rows] + share[rows] * length[rows]
            if self.varies:
                true = self.rates_at(state[rows], own, time) * length[rows] / jumps[own]
                log_kept[rows] += np.log(
                    np.vstack([1 - true.sum(axis=0), true])[option, paths] / chances[option, paths]
                )
            found.append((rows[option > 0], time[option > 0], option[option > 0] - 1))
        is_kept = np.log(generator.random(len(state))) <= log_kept
        return state, is_kept, list(map(np.concatenate, zip(*found)))

    def rates_at(self, state: np.ndarray, lane: np.ndarray, time: np.ndarray) -> np.ndarray:
        values = {name: x[lane] if np.ndim(x) else x for name, x in self.parameters.items()}
        values |= self.network.state_values(self.own.states[state], self.interval.covariates) | {TIME: time}
        return channel_rates(self.model, self.own.channels, values, self.own.enabled[:, state])


def draw_group(
    problem: Problem, sets: list[StateSet], segments: list[Segment], theta: np.ndarray, surprise: float,
    generator: np.random.Generator,
) -> Drawn:  # fmt: skip
    """A path of each segment for each row of theta. `surprise` is minus the least log-likelihood among them."""
    network, lanes, species = problem.network, len(theta), len(problem.model.species)
    chain = [_Set(problem, one, theta, _DEPTH + min(max(surprise, 0.0), 600.0), generator) for one in sets]
    opening, parameters, ends = sets[0], chain[0].parameters, []
    log_mass = np.full((len(opening.states), lanes), -np.inf)
    initial = opening.states[opening.initial, None], opening.interval.covariates, parameters
    with np.errstate(all="ignore"):
        log_mass[opening.initial] = network.log_initial(problem.groups[segments[0].group].start, *initial)
        for one, own, following in zip(chain, sets, [*sets[1:], None]):
            ends.append(one.forward(log_mass))
            if following and (reading := own.interval.onward):
                passing = np.flatnonzero(own.onward >= 0)
                terms = ends[-1][passing] + network.log_weights(own.states[passing, None], reading, parameters)
                ends[-1] = np.full(ends[-1].shape, -np.inf)
                ends[-1][passing] = terms
                log_mass = log_sums_by(terms, own.onward[passing], len(following.states))
                log_mass -= log_sum(log_mass, axis=0)

        picked = []
        for segment in segments:
            states = sets[-1].factors[problem.factor_of(segment)]
            log_weights = ends[-1][states] + network.log_weights(
                sets[-1].states[states, None], segment.last, parameters
            )
            picked.append(states[_pick(_relative(log_weights), generator)])
        state, lane, events = np.concatenate(picked), np.tile(np.arange(lanes), len(segments)), []
        last = sets[-1].states[state, :species]
        for step in reversed(range(len(sets))):
            one = chain[step]
            if step < len(sets) - 1:
                log_weights = np.where(sets[step].onward[:, None] == state, ends[step][:, lane], -np.inf)
                state = _pick(_relative(log_weights), generator)
            state, found = one.backward(state, lane)
            events += [Events(path, time, one.moves[c], one.sizes[c], np.full(len(c), step)) for path, time, c in found]
    nothing = Events(*(np.zeros(0, kind) for kind in (int, float, int, int, int)))
    return Drawn(opening.states[state, :species], last, Events(*map(np.concatenate, zip(nothing, *events))))


def batches(sets: list[StateSet], segments: int, rows: np.ndarray) -> Iterator[np.ndarray]:
    """So few lanes that a filter's tape stays small."""
    floats = max(one.load * _TAPE_TERMS + len(one.states) * segments for one in sets) + sum(
        one.load * one.substeps for one in sets
    )
    yield from np.array_split(rows, math.ceil(len(rows) / max(_BATCH_FLOATS // floats, 1)))
