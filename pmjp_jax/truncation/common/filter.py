"""The forward filter on a common set, for all chains and many lanes at once, with a bound on what it leaves out.

Mass that leaves the set is taken to do the best that it could: to stay outside with the largest weight there, and
also to come back into every state. That *doubt* is carried beside the filter, and bounds the missing likelihood.
"""

from typing import NamedTuple

import numpy as np

from ...devices import in_threads
from ...estimator import INVALID, TOO_COSTLY
from ...solvers import balance
from ...solvers.costs import MOST_SQUARINGS
from ...solvers.ladder import BANDED_STATES, FLUSHED, Ladder, dropped_per_step
from ...solvers.stepwise import by_series
from . import costs
from .beginnings import Settled
from .schedule import Flow, Stage
from .space import CommonSpace

PARTLY_INVALID = 64  # a further bit of the status: undefined in some states, which a fitted set might leave out
_ROUNDING = 2e-16  # for each step of a ladder
_WILD = 1e100  # a parameter past this overflows in some states before others
_SHARED_PAIRS = 8  # chains times readings for each factor, up to which one product gives them all


class Bounded(NamedTuple):
    log_likelihood: np.ndarray
    status: np.ndarray
    error: np.ndarray  # the most by which the log-likelihood is off. It is 0 unless it was asked for
    pressure: np.ndarray  # [lane, face]: its leaks beside the chance of their own readings. Last is the series'


class Care(NamedTuple):
    bounds: bool = False
    is_fine: bool = False  # with shorter steps, which leave less out of the series
    is_strict: bool = False  # the edge of a stationary law is set against each reading's own chance, and not against 1


class _Batch(NamedTuple):
    rows: np.ndarray
    unit: float
    by_series: bool = False


def solve(space: CommonSpace, theta: np.ndarray, care: Care) -> Bounded:
    """For rows of theta. A row's value does not depend on the others."""
    found = Bounded(
        np.full(len(theta), -np.inf),
        np.zeros(len(theta), np.int32),
        np.full(len(theta), np.inf),
        np.zeros((len(theta), len(space.faces) + 1)),
    )
    (halvings, fastest), lanes = _halvings(space, theta, care, found.status), space.lanes
    if not space.generators:
        lanes = balance.LANES * max(lanes // balance.LANES, 2)
    batches, waiting = [], np.flatnonzero(found.status == 0)
    if space.generators and all(one.is_sparse for one in space.generators):
        waiting = waiting[np.argsort(fastest[waiting], kind="stable")]
        while len(rows := waiting[: costs.SERIES_LANES]) and space.series_pays(fastest[rows[-1]], len(rows)):
            batches.append(_Batch(rows, 2.0 ** -halvings[rows[-1]], by_series=True))
            waiting = waiting[len(rows) :]
    for count in np.unique(halvings[waiting]).tolist():
        rows = waiting[halvings[waiting] == count]
        batches += [_Batch(rows[first : first + lanes], 2.0**-count) for first in range(0, len(rows), lanes)]

    def run(batch: _Batch) -> Bounded:
        with np.errstate(all="ignore"):
            return _Pass(space, theta[batch.rows], batch, care).run()

    parts = in_threads(run, batches)
    for (rows, *_), part in zip(batches, parts):
        for whole, values in zip(found, part):
            whole[rows] = values
    return found


def _halvings(space: CommonSpace, theta: np.ndarray, care: Care, status: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a unit of time, until no state is left faster than once in it; and the fastest rate. Marks unsolvable rows."""
    fastest, longest = np.zeros(len(theta)), max((one.longest for one in space.generators), default=1.0)
    for one in space.generators:
        size = max(1, costs.BATCH_RANGE[0] // one.space.target.size)
        for rows in (slice(first, first + size) for first in range(0, len(theta), size)):
            rates = one.rates(theta[rows])
            fastest[rows] = np.maximum(fastest[rows], rates.sum(axis=0).max(axis=0))
            if np.isnan(fastest[rows]).any():
                is_partly = (np.isnan(rates).any(axis=1) & (rates > 0).any(axis=1)).any(axis=0)
                status[rows] |= PARTLY_INVALID * (is_partly & (np.abs(theta[rows]).max(axis=1, initial=0) < _WILD))
    status |= INVALID * np.isnan(fastest) + TOO_COSTLY * (fastest > 2.0**MOST_SQUARINGS / longest)
    grain = 1 if space.size >= costs.LARGE_SET else costs.COARSE_HALVINGS
    halvings = np.ceil(np.log2(np.maximum(np.where(status == 0, fastest, 0.0) * longest, 1.0)) / grain) * grain
    return halvings + costs.FINE_HALVINGS * care.is_fine - np.log2(longest), fastest


class _Pass:
    """`vectors` is [the filter and its doubt, lane, state and face, chain]. Each chain's filter has a mass of 1."""

    def __init__(self, space: CommonSpace, theta: np.ndarray, batch: _Batch, care: Care) -> None:
        self.space, self.theta, self.care, self.states = space, theta, care, len(space.states)
        self.weights, lanes = space.emissions.at(theta), len(theta)
        unit, self.by_series = batch.unit, batch.by_series
        flushed = costs.NARROWING if self.states >= BANDED_STATES and not care.is_fine else FLUSHED
        self.rates = [one.rates(theta, care.bounds) for one in space.generators]
        ladders = (
            Ladder(one.step(rates, unit), unit, len(space.faces), flushed)
            for one, rates in zip(space.generators, self.rates)
        )
        self.ladders = [] if batch.by_series else list(ladders)
        steps = 2 * max((one.longest for one in space.generators), default=0.0) / unit
        self.lost = steps * (dropped_per_step(0.5**costs.FINE_HALVINGS if care.is_fine else 1.0) + flushed * space.size)
        self.lost += FLUSHED**2 + space.size * np.exp(balance.LOG_FLUSHED)
        self.total, self.error = np.zeros(lanes), np.full(lanes, _ROUNDING * steps * space.schedule.intervals)
        self.pressure, self.is_invalid = np.zeros((lanes, len(space.faces) + 1)), np.zeros(lanes, bool)

    def run(self) -> Bounded:
        schedule, starts = self.space.schedule, self._starts()
        self.log_scale, self.outside = np.zeros((2, len(self.theta), len(schedule.start_of)))
        first = schedule.stages[0]
        if len(first.flows) == 1 and first.flows[0].is_all and self._is_lone(first.flows[0]):
            self._lone(starts, first)
        else:
            self.vectors = np.zeros((1 + self.care.bounds, *starts.shape[:2], len(schedule.start_of)))
            starts.take(schedule.start_of, axis=2, out=self.vectors[0])
            for stage in schedule.stages:
                self._cross(stage)
        is_invalid = self.is_invalid | self.weights.is_invalid
        is_partly = self.weights.is_partly_invalid & (np.abs(self.theta).max(axis=1, initial=0) < _WILD)
        total = np.where(is_invalid | np.isnan(self.total), -np.inf, self.total)
        error = np.where(np.isnan(self.error), np.inf, self.error) if self.care.bounds else 0 * self.is_invalid
        return Bounded(total, INVALID * is_invalid + PARTLY_INVALID * is_partly, error, self.pressure)

    def _starts(self) -> np.ndarray:
        """[lane, state and face, start]"""
        space, schedule = self.space, self.space.schedule
        starts = np.zeros((len(self.theta), space.size, len(space.beginnings)))
        for index, (beginning, states) in enumerate(zip(space.beginnings, space.first_states)):
            law, leak, is_invalid = beginning.at(self.theta, self.care.bounds)
            starts[:, states, index], self.is_invalid = law.T, self.is_invalid | is_invalid
            if isinstance(beginning, Settled):
                # Its law is off either way, by about the leak, in every series.
                self.error += leak.sum(axis=0) * len(schedule.problem.data.series)
                self.pressure[:, :-1] += leak[space.faces].T
                if not self.care.is_strict:
                    continue
            starts[:, self.states :, index] = leak[space.faces].T
        return starts

    def _is_lone(self, flow: Flow) -> bool:
        generator = self.space.generators[flow.generator]
        return generator.is_lone and not generator.has_matrices and not self.by_series

    def _lone(self, starts: np.ndarray, stage: Stage) -> None:
        (flow,), chains, readings, weights = stage.flows, stage.factor_chains, stage.factor_readings, self.weights
        faces = len(self.space.faces) * self.care.bounds
        at_faces = np.broadcast_to(np.eye(self.space.size, faces, -self.states), (*weights.inside.shape[:2], faces))
        wanted = np.vstack([readings, weights.inside.shape[2] + np.arange(faces)[:, None] + 0 * readings])
        sums = self.ladders[flow.generator].weighed(
            starts,
            self.space.schedule.start_of[chains],
            flow.durations[chains],
            np.concatenate([weights.inside, at_faces], axis=2),
            wanted,
        )
        leaks = sums[:, 1:]
        doubt = (leaks.sum(axis=1) + self.lost) * np.maximum(weights.outside.take(readings, axis=1), 1.0)
        self._record(stage, sums[:, 0], doubt, leaks)

    def _sum_series(self, flow: Flow) -> None:
        """Only in a first stage, where there is no doubt yet."""
        generator, count = self.space.generators[flow.generator], len(self.theta)
        lanes = np.minimum(np.arange(costs.SERIES_LANES), count - 1)
        for chain, duration in zip(flow.chains, flow.durations):
            rates, start = (
                generator.channels(self.rates[flow.generator][..., lanes], duration),
                self.vectors[0, ..., chain],
            )
            log_start = np.full(rates.exits.shape, -np.inf)
            log_start[: self.states] = np.log(start[lanes, : self.states].T)
            log_end = by_series(rates, log_start, False, -np.log(self.lost), lambda _: np.zeros(1))
            start[:, : self.states] = 0.0
            start += (generator.sinks @ np.exp(log_end[:, :count])).T

    def _flow(self, flow: Flow) -> None:
        generator, ladder = self.space.generators[flow.generator], self.ladders[flow.generator]
        if not generator.has_matrices:
            self.vectors[..., flow.chains] = ladder.by_digits(self.vectors[..., flow.chains], flow.durations)
            return
        for duration, chains in flow.by_duration:
            (part, repeats), is_all = generator.parts_of(duration), len(chains) == self.vectors.shape[-1]
            vectors = self.vectors if is_all else self.vectors[..., chains]
            for _ in range(repeats):
                vectors = ladder.by_matrix(vectors, part, generator.matrix_uses[part])
            if is_all:
                self.vectors = vectors
            else:
                self.vectors[..., chains] = vectors

    def _cross(self, stage: Stage) -> None:
        for flow in stage.flows:
            (self._sum_series if self.by_series else self._flow)(flow)
        vectors, weights, leaks = self.vectors, self.weights, self.vectors[0, :, self.states :]
        if self.care.bounds:
            self.outside += vectors[:, :, self.states :].sum(axis=(0, 2)) + self.lost
            vectors[1] += self.outside[:, None]
        if len(chains := stage.factor_chains):
            sums = self._sums(stage)
            beyond = self.outside[:, chains] * weights.outside[:, stage.factor_readings]
            self._record(stage, sums[0], sums[-1] + beyond, leaks[:, :, chains])
        if not (going := len(stage.onward)):
            return
        vectors = vectors[..., :going] * weights.inside.take(stage.onward, axis=2)
        chance = np.einsum("lsc->lc", vectors[0])
        self.log_scale = self.log_scale[:, :going] + np.log(chance) + weights.log_peak.take(stage.onward, axis=1)
        scale = 1 / np.maximum(chance, FLUSHED**2)
        self.log_scale[chance < FLUSHED**2] = -np.inf
        vectors *= scale[:, None]
        self.outside = self.outside[:, :going]
        if self.care.bounds:
            self._press(leaks[:, :, :going], scale)
            vectors[1, :, : self.states] += FLUSHED**2 * scale[:, None]
            self.outside = self.outside * weights.outside.take(stage.onward, axis=1) * scale
        for pattern, chains in stage.resets:
            vectors[..., chains] = self.space.resets[pattern] @ vectors[..., chains]
        self.vectors = vectors

    def _sums(self, stage: Stage) -> np.ndarray:
        """[the filter and its doubt, lane, factor]"""
        inside, chains, readings = self.weights.inside, stage.factor_chains, stage.factor_readings
        if len(inside) == self.vectors.shape[3] == 1:
            return (self.vectors[..., 0] @ inside[0])[..., readings]
        if inside.shape[2] * self.vectors.shape[3] <= _SHARED_PAIRS * len(chains):
            return (inside.swapaxes(1, 2) @ self.vectors)[..., readings, chains]
        return (self.vectors.take(chains, axis=3) * inside.take(readings, axis=2)).sum(axis=2)

    def _press(self, leaks: np.ndarray, scale: np.ndarray) -> None:
        self.pressure[:, :-1] += np.einsum("lfc,lc->lf", leaks, scale)
        self.pressure[:, -1] += self.lost * scale.sum(axis=1)

    def _record(self, stage: Stage, chances: np.ndarray, doubt: np.ndarray, leaks: np.ndarray) -> None:
        log_peaks = self.weights.log_peak.take(stage.factor_readings, axis=1)
        self.total += (np.log(chances) + log_peaks + self.log_scale[:, stage.factor_chains]) @ stage.multiplicity
        if self.care.bounds:
            self.error += np.log1p(doubt / chances) @ stage.multiplicity
            self._press(leaks, 1 / np.maximum(chances, FLUSHED**2))
