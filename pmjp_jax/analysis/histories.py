"""Paths of the chosen series at the chosen posterior draws, as a stream: given the data, and then forecast."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data import Data, Series, initial_counts
from ..errors import PmjpError, require_count, suggest
from ..likelihood.choice import PARTICLES, engine_after
from ..model import Model
from ..model.laws import Law
from ..particles.replay import Counts, Firings
from ..problem.segments import Problem
from ..results import check_same_data, group_of, posterior_draws
from ..simulation import stream_jumps
from ..truncation.bridges import TOLERANCE, draw_bridges
from ..truncation.checked import Design, checked_truncations
from ..truncation.paths.tables import build_tables
from ..truncation.snapshots import cut, draw_snapshots, matrices_pay
from .particle_paths import ParticlePaths

_FORECAST_CELLS = 2e5  # runs times stops, in one call of the simulator
_THOROUGH = 24  # draws that are solved for small stiff sets


class PathJumps(NamedTuple):
    draw: np.ndarray
    series: np.ndarray
    time: np.ndarray
    reaction: np.ndarray


class Changes(NamedTuple):
    """The net effect of the jumps since the path's last change."""

    draw: np.ndarray
    series: np.ndarray
    time: np.ndarray
    change: np.ndarray  # [change, species], and from particles then the firings of each reaction


class Histories:
    """`initial` [draw, series, species] is complete only once a stream has ended."""

    def __init__(
        self, model: Model, data: Data, idata: Any, seed: int, draws: int | None, series: Sequence[Any] | None
    ) -> None:
        posterior = posterior_draws(model, idata)
        check_same_data(data, idata)
        self.chains, length = posterior.shape[:2]
        kept = length if draws is None else min(length, -(-require_count("draws", draws) // self.chains))
        self.draws = np.arange(kept) * length // kept
        self.thetas = posterior[:, self.draws].reshape(self.chains * kept, -1)
        self.model, self.data = model, _restricted(data, series)
        self.generator = np.random.default_rng(require_count("seed", seed, 0))
        self._seed = int(self.generator.integers(2**62))
        self.problem = Problem(model, self.data)
        self.change = self.problem.network.species_change
        self.starts = np.array([one.start for one in self.data.series])
        spans = []
        for segment in self.problem.segments:
            ends = self.data.series[segment.series].times[list(segment.rows)]
            spans += [(segment.series, begin, end) for begin, end in zip([segment.start_time, *ends], ends)]
        owner, self._begins, self._ends = np.array(spans).reshape(-1, 3).T
        self._owner, self.ends = owner.astype(int), self.starts.copy()
        np.maximum.at(self.ends, self._owner, self._ends)
        self.initial = np.zeros((len(self.thetas), len(self.starts), len(model.species)), np.int64)
        for index in np.setdiff1d(np.arange(len(self.starts)), self._owner):
            self._draw_initial(index)
        self._final = self.initial.copy()
        engine = engine_after(self.problem, self.thetas, group_of(idata, "posterior").attrs)
        self._particles = None
        if engine == PARTICLES:
            self._particles = ParticlePaths(model, data, idata, self.draws, self.thetas, self.generator)
        # The chance that a path is not an exact draw.
        self.attrs = {"engine": engine, "error": self._particles.error if self._particles else TOLERANCE}

    def _draw_initial(self, index: int) -> None:
        """For a series with no reading that says anything."""
        series = self.data.series[index]
        values = self.model.values(self.thetas) | dict(zip(self.model.covariates, series.covariates[0]))
        counts = initial_counts(self.model, self.data, series)
        for axis, name in enumerate(self.model.species):
            count = counts[name]
            shape = (len(self.thetas),)
            self.initial[:, index, axis] = (
                count.draw(self.generator, values, shape) if isinstance(count, Law) else count
            )

    def jumps(self, until: float | None) -> Iterator[PathJumps]:
        """A few at a time: those up to each last reading, and then on to `until`."""
        yield from self._by_particles(None) if self._particles else self._bridges(np.arange(len(self.thetas)))
        if until is not None:
            yield from self._forecasts(until)

    def changes(self, times: np.ndarray, firings: bool) -> Iterator[PathJumps | Changes]:
        """Enough to give the counts at `times`, which are in order. Where jumps are very many, it skips them."""
        if self._particles:
            yield from self._by_particles(times)
        elif firings:
            yield from self._bridges(np.arange(len(self.thetas)))
        elif self.problem.segments:
            design = Design(self.problem, self.thetas, TOLERANCE)
            yield from self._at_times(times, design)
        yield from self._forecasts(times[-1])

    def _by_particles(self, times: np.ndarray | None) -> Iterator[Any]:
        assert self._particles is not None
        numbers, begun = {one.label: index for index, one in enumerate(self.data.series)}, set()
        for rows, series, record in self._particles.records(numbers, times):
            if isinstance(record, Counts):
                self._final[rows, series] = record.counts
                if record.is_start and (rows[0], series) not in begun:
                    self.initial[rows, series] = record.counts
                    begun.add((rows[0], series))
            elif isinstance(record, Firings):
                change = np.hstack([record.firings @ self.change, record.firings])
                yield Changes(rows, np.full(len(rows), series), np.full(len(rows), record.time), change)
            else:
                yield PathJumps(rows[record.lane], np.full(len(record.lane), series), record.time, record.reaction)

    def _at_times(self, times: np.ndarray, design: Design) -> Iterator[PathJumps | Changes]:
        stops = [np.append(times[(begin < times) & (times < end)], end) for begin, end in zip(self._begins, self._ends)]
        interval, time = np.repeat(np.arange(len(stops)), list(map(len, stops))), np.concatenate(stops)
        begin, length = self._begins[interval], (self._ends - self._begins)[interval]
        tables = design.tables.up_to(0)
        pieces = cut(tables, interval, np.divide(time - begin, length, out=np.ones(len(time)), where=length > 0))
        if any(design.log_space) or not matrices_pay(self.problem, tables, pieces, self.thetas[design.chosen[0]]):
            yield from self._bridges(np.arange(len(self.thetas)), design)
            return
        # Such small sets are solved at many more draws sooner than a second truncation is compiled.
        design.extend(_THOROUGH)
        for checked in checked_truncations(self.problem, self.thetas, TOLERANCE, design):
            tables = build_tables(self.problem, [checked.state_sets])
            if any(checked.log_space) or not matrices_pay(self.problem, tables, pieces, checked.typical):
                yield from self._bridges(checked.rows)
                continue
            drawn = draw_snapshots(self.problem, tables, pieces, self.thetas, checked.rows, self._seed)
            for draws, before, after in drawn:
                self._note_ends(draws, before[:, pieces.opens], after[:, pieces.closes])
                draw, piece = np.nonzero((before != after).any(axis=2))
                yield Changes(draws[draw], self._owner[interval[piece]], time[piece], (after - before)[draw, piece])

    def _note_ends(self, draws: np.ndarray, first: np.ndarray, last: np.ndarray) -> None:
        """From the counts at either end of each interval, [draw, interval, species]."""
        observed, opening, length = np.unique(self._owner, return_index=True, return_counts=True)
        self.initial[draws[:, None], observed] = first[:, opening]
        self._final[draws[:, None], observed] = last[:, opening + length - 1]

    def _bridges(self, rows: np.ndarray, design: Design | None = None) -> Iterator[PathJumps]:
        earliest = np.nextafter(self._begins, np.inf)
        for part in draw_bridges(self.problem, self.thetas, rows, self._seed, design) if len(earliest) else ():
            self._note_ends(part.draws, part.first, part.last)
            begin, end = self._begins[part.interval], self._ends[part.interval]
            time = np.clip(begin + part.fraction * (end - begin), earliest[part.interval], end)
            yield PathJumps(part.draws[part.draw], self._owner[part.interval], time, part.reaction)

    def _forecasts(self, until: float) -> Iterator[PathJumps]:
        ahead, repeats = np.flatnonzero(self.ends < until), len(self.thetas)
        if not len(ahead):
            return
        stops, covariates = _schedules([self.data.series[index] for index in ahead], self.ends[ahead], until)
        calls = min(len(ahead), 1 + int(stops.size * repeats / _FORECAST_CELLS))
        for group in np.array_split(np.arange(len(ahead)), calls):
            chosen, ends = ahead[group], np.tile(self.ends[ahead[group]], repeats)
            theta, counts = np.repeat(self.thetas, len(group), axis=0), self._final[:, chosen].reshape(len(ends), -1)
            schedule = np.tile(stops[group], (repeats, 1)), np.tile(covariates[group], (repeats, 1, 1))
            for jumps in stream_jumps(self.model, theta, counts, ends, *schedule, self.generator):
                draw, member = np.divmod(jumps.run, len(group))
                time = np.maximum(jumps.time, np.nextafter(ends[jumps.run], np.inf))
                yield PathJumps(draw, chosen[member], time, jumps.reaction)


def _schedules(series: Sequence[Series], ends: np.ndarray, until: float) -> tuple[np.ndarray, np.ndarray]:
    """Where each forecast stops, and the covariates on the way there: they may change after the last reading."""
    later = [np.unique(one.times[(end < one.times) & (one.times < until)]) for one, end in zip(series, ends)]
    length = 1 + max(map(len, later))
    stops = np.array([np.append(row, [until] * (length - len(row))) for row in later])
    in_force = [np.maximum(np.searchsorted(one.times, row) - 1, 0) for one, row in zip(series, stops)]
    return stops, np.array([one.covariates[rows] for one, rows in zip(series, in_force)])


def _restricted(data: Data, labels: Sequence[Any] | None) -> Data:
    if labels is None:
        return data
    by_label = {series.label: series for series in data.series}
    wanted = [str(label) for label in np.atleast_1d(np.asarray(labels, object))]
    for label in wanted or [""]:
        if label not in by_label:
            raise PmjpError(f"There is no series '{label}'.{suggest(label, by_label)}")
    return dataclasses.replace(data, series=tuple(by_label[label] for label in wanted))
