"""Paths of the chosen series at the chosen posterior draws, as a stream: given the data, and then forecast."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data import Data
from ..errors import PmjpError, require_count, suggest, warn
from ..likelihood.choice import PARTICLES, engine_after
from ..model import Model
from ..model.expressions import TIME
from ..particles.replay import Counts, Firings
from ..problem.intervals import Kind
from ..problem.problem import Problem
from ..progress import show
from ..results import checked_draws, group_of
from ..simulation import stream_jumps
from ..simulation.plans import plan_like, schedule_of
from ..simulation.tables import first_counts
from ..truncation.bridges import TOLERANCE, Bridges
from .particle_paths import ParticlePaths
from .settling import settle

_FORECAST_CELLS = 2e5  # runs times stops, in one call of the simulator


class PathJumps(NamedTuple):
    draw: np.ndarray
    series: np.ndarray
    time: np.ndarray
    reaction: np.ndarray  # or a pulse
    size: np.ndarray


class Changes(NamedTuple):
    """The net effect of the jumps since the path's last change."""

    draw: np.ndarray
    series: np.ndarray
    time: np.ndarray
    change: np.ndarray  # [change, species], and from particles then the firings of each move


class Histories:
    """`initial` [draw, series, species] is complete only once a stream has ended."""

    def __init__(
        self, model: Model, data: Data, idata: Any, seed: int, draws: int | None, series: Sequence[Any] | None
    ) -> None:
        model, posterior = checked_draws(model, data, idata)
        self.chains, length = posterior.shape[:2]
        kept = length if draws is None else min(length, -(-require_count("draws", draws) // self.chains))
        self.draws = np.arange(kept) * length // kept
        self.thetas = whole = posterior[:, self.draws].reshape(self.chains * kept, -1)
        self.model, self.data = model, _restricted(data, series)
        if model.series_unknowns:
            numbers = {label: index for index, label in enumerate(data.series_labels)}
            own = whole[:, len(model.unknowns) :].reshape(len(whole), -1, len(numbers))[
                ..., [numbers[x] for x in self.data.series_labels]
            ]
            self.thetas = np.hstack([whole[:, : len(model.unknowns)], own.reshape(len(whole), -1)])
        self.generator = np.random.default_rng(require_count("seed", seed, 0))
        self._seed = int(self.generator.integers(2**62))
        self.problem = Problem(model, self.data)
        # [effect, species and then move]: what it does to the counts, and to the number of firings.
        counted = np.arange(len(model.effects))[:, None] == [
            model.firing_effect(move) for move in range(len(model.moves))
        ]
        self.effects = np.hstack([model.effects, counted])
        self.starts = np.array([one.start for one in self.data.series])
        self.ends = self.starts.copy()
        np.maximum.at(self.ends, self.problem.intervals.series, self.problem.intervals.time)
        self.initial = np.zeros((len(self.thetas), len(self.starts), len(model.species)), np.int64)
        for index in np.setdiff1d(np.arange(len(self.starts)), self.problem.intervals.series):
            self._draw_initial(index)
        self._final = self.initial.copy()
        engine = engine_after(self.problem, self.thetas, group_of(idata, "posterior").attrs)
        self._particles = None
        if engine == PARTICLES:
            self._particles = ParticlePaths(model, data, idata, self.draws, whole, self.generator)
        # The chance that a path is not an exact draw.
        self.attrs = {"engine": engine, "error": self._particles.error if self._particles else TOLERANCE}

    def _draw_initial(self, index: int) -> None:
        """For a series with no reading that says anything."""
        model, series = self.model, self.data.series[index]
        plans, settled = [plan_like(model, self.data, series)], functools.partial(settle, model, self.generator, False)
        self.initial[:, index] = first_counts(
            model, plans, model.of_series(self.thetas, index), self.generator, settled, False
        )[:, 0]

    def jumps(self, until: float | None) -> Iterator[PathJumps]:
        """A few at a time: those up to each last reading, and then on to `until`."""
        yield from self._by_particles(None) if self._particles else self._on_sets(None, True)
        if until is not None:
            yield from self._forecasts(until)

    def changes(self, times: np.ndarray, firings: bool) -> Iterator[PathJumps | Changes]:
        """Enough to give the counts at `times`, which are in order. Where jumps are very many, it skips them."""
        yield from self._by_particles(times) if self._particles else self._on_sets(times, firings)
        yield from self._forecasts(times[-1])

    def _by_particles(self, times: np.ndarray | None) -> Iterator[Any]:
        assert self._particles is not None
        numbers, begun = {one.label: index for index, one in enumerate(self.data.series)}, set()
        show("drawing paths by particles")
        for rows, series, record in self._particles.records(numbers, times):
            if isinstance(record, Counts):
                self._final[rows, series] = record.counts
                if record.is_start and (rows[0], series) not in begun:
                    self.initial[rows, series] = record.counts
                    begun.add((rows[0], series))
            elif isinstance(record, Firings):
                change = record.firings @ self.effects
                yield Changes(rows, np.full(len(rows), series), np.full(len(rows), record.time), change)
            else:
                yield PathJumps(rows[record.lane], np.full(len(record.lane), series), *record[2:])

    def _on_sets(self, times: np.ndarray | None, wants_jumps: bool) -> Iterator[Any]:
        if not self.problem.segments:
            return
        bridges, done = Bridges(self.problem, self.thetas, times, wants_jumps), 0
        intervals = bridges.intervals
        series, opening, length = np.unique(intervals.series, return_index=True, return_counts=True)
        begins = np.where(intervals.kind == Kind.START, intervals.time, np.roll(intervals.time, 1))
        for paths in bridges.drawn(self._seed):
            self.initial[paths.rows[:, None], series] = paths.counts[:, opening + self.model.stationary]
            self._final[paths.rows[:, None], series] = paths.counts[:, opening + length - 1]
            done += len(paths.rows)
            show("drawing paths", done, len(self.thetas))
            # A pulse comes after the readings at its time.
            is_pulse = intervals.kick[:, len(self.model.reactions) :].any(axis=1)
            ends = np.where(is_pulse, np.nextafter(intervals.time, np.inf), intervals.time)
            if bridges.has_jumps:
                begin, end = begins[paths.interval], ends[paths.interval]
                time = np.minimum(np.maximum(begin + paths.share * (end - begin), np.nextafter(begin, np.inf)), end)
                yield PathJumps(paths.rows[paths.row], intervals.series[paths.interval], time, paths.move, paths.size)
            else:
                changes = np.diff(paths.counts, axis=1, prepend=0) * (intervals.kind >= Kind.FLOW)[:, None]
                row, interval = np.nonzero(changes.any(axis=2))
                yield Changes(paths.rows[row], intervals.series[interval], ends[interval], changes[row, interval])

    def _forecasts(self, until: float) -> Iterator[PathJumps]:
        ahead, repeats = np.flatnonzero(self.ends < until), len(self.thetas)
        if not len(ahead):
            return
        if TIME in self.model.labels_by and any(self.data.series[index].times[-1] < until for index in ahead):
            warn(
                "Past a series' last row, the parameters under [parameters_by.time] keep their last values, so this "
                "forecast is too sure. To let them vary, add rows with later times and no readings, and sample again."
            )
        schedules = [
            schedule_of(self.model, self.data.series[index], np.array([until]), self.ends[index]) for index in ahead
        ]
        length = max(len(one.stops) for one in schedules)
        padded = ([field[np.minimum(np.arange(length), len(one.stops) - 1)] for field in one[:3]] for one in schedules)
        stops, covariates, pulses = map(np.array, zip(*padded))
        show("forecasting")
        calls = min(len(ahead), 1 + int(stops.size * repeats / _FORECAST_CELLS))
        for group in np.array_split(np.arange(len(ahead)), calls):
            chosen, ends = ahead[group], np.tile(self.ends[ahead[group]], repeats)
            theta = np.stack([self.model.of_series(self.thetas, index) for index in chosen], axis=1).reshape(
                len(ends), -1
            )
            counts = self._final[:, chosen].reshape(len(ends), -1)
            schedule = np.tile(stops[group], (repeats, 1)), np.tile(covariates[group], (repeats, 1, 1))
            for jumps in stream_jumps(
                self.model, theta, counts, ends, *schedule, self.generator, np.tile(pulses[group], (repeats, 1))
            ):
                draw, member = np.divmod(jumps.run, len(group))
                time = np.maximum(jumps.time, np.nextafter(ends[jumps.run], np.inf))
                time = np.where(jumps.reaction < len(self.model.reactions), time, np.nextafter(jumps.time, np.inf))
                yield PathJumps(draw, chosen[member], time, jumps.reaction, jumps.size)


def _restricted(data: Data, labels: Sequence[Any] | None) -> Data:
    if labels is None:
        return data
    by_label = {series.label: series for series in data.series}
    wanted = [str(label) for label in np.atleast_1d(np.asarray(labels, object))]
    for label in wanted or [""]:
        if label not in by_label:
            raise PmjpError(f"There is no series '{label}'.{suggest(label, by_label)}")
    return dataclasses.replace(data, series=tuple(by_label[label] for label in wanted))
