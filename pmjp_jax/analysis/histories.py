"""Paths of the chosen series at the chosen posterior draws, as a stream: given the data, and then forecast."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data import Data
from ..errors import PmjpError, require_count, suggest
from ..likelihood.choice import PARTICLES, engine_after
from ..model import Model
from ..particles.replay import Counts, Firings
from ..problem.segments import Problem, Segment
from ..progress import show
from ..results import check_same_data, group_of, posterior_draws
from ..simulation import stream_jumps
from ..simulation.plans import plan_like, schedule_of
from ..simulation.tables import first_counts
from ..truncation.bridges import TOLERANCE, draw_bridges
from ..truncation.checked import Design, checked_truncations
from ..truncation.paths import on_host
from ..truncation.paths.tables import build_tables
from ..truncation.snapshots import cut, draw_snapshots, matrices_pay
from .particle_paths import ParticlePaths
from .settling import settle

_FORECAST_CELLS = 2e5  # runs times stops, in one call of the simulator
_THOROUGH = 24  # draws that are solved for small stiff sets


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
        posterior = posterior_draws(model, idata)
        check_same_data(data, idata)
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
        self.problem = Problem(model, self.data, chains_snapshots=False)
        # [effect, species and then move]: what it does to the counts, and to the number of firings.
        counted = np.arange(len(model.effects))[:, None] == [
            model.firing_effect(move) for move in range(len(model.moves))
        ]
        self.effects = np.hstack([model.effects, counted])
        self._is_plain = self.problem.is_plain and not model.series_unknowns
        self.starts = np.array([one.start for one in self.data.series])
        spans = []
        for segment in self.problem.segments:
            ends = [step.time for step in segment.steps]
            spans += [(segment.series, begin, end) for begin, end in zip([segment.start_time, *ends], ends)]
        owner, self._begins, self._ends = np.array(spans).reshape(-1, 3).T
        self._owner, self.ends = owner.astype(int), self.starts.copy()
        np.maximum.at(self.ends, self._owner, self._ends)
        self.initial = np.zeros((len(self.thetas), len(self.starts), len(model.species)), np.int64)
        for index in np.setdiff1d(np.arange(len(self.starts)), self._owner):
            self._draw_initial(index)
        self._final = self.initial.copy()
        engine = engine_after(self.problem, self.thetas, group_of(idata, "posterior").attrs)
        self._particles, self._done = None, 0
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
        yield from self._by_particles(None) if self._particles else self._on_sets()
        if until is not None:
            yield from self._forecasts(until)

    def changes(self, times: np.ndarray, firings: bool) -> Iterator[PathJumps | Changes]:
        """Enough to give the counts at `times`, which are in order. Where jumps are very many, it skips them."""
        if self._particles:
            yield from self._by_particles(times)
        elif firings or not self._is_plain:
            yield from self._on_sets()
        elif self.problem.segments:
            design = Design(self.problem, self.thetas, TOLERANCE)
            yield from self._at_times(times, design)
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
        self._count_done(len(draws) * len(self.problem.segments))
        observed, opening, length = np.unique(self._owner, return_index=True, return_counts=True)
        self.initial[draws[:, None], observed] = first[:, opening]
        self._final[draws[:, None], observed] = last[:, opening + length - 1]

    def _count_done(self, segments: int) -> None:
        self._done += segments
        show("drawing paths", self._done, len(self.thetas) * len(self.problem.segments))

    def _on_sets(self) -> Iterator[PathJumps]:
        model = self.model
        if self._is_plain:
            yield from self._bridges(np.arange(len(self.thetas)))
        elif not model.series_unknowns:
            yield from self._on_host(self.problem, self.thetas, 0)
        else:  # one by one, since each needs the sets for its own extremes
            for index, series in enumerate(self.data.series):
                problem = Problem(model, dataclasses.replace(self.data, series=(series,)), chains_snapshots=False)
                yield from self._on_host(problem, model.of_series(self.thetas, index), index)

    def _on_host(self, problem: Problem, thetas: np.ndarray, offset: int) -> Iterator[PathJumps]:
        members: dict[int, list[Segment]] = {}
        for segment in problem.segments:
            members.setdefault(segment.group, []).append(segment)
        firsts, lasts = ({x.series: id(x) for x in segments} for segments in (problem.segments[::-1], problem.segments))
        for checked in checked_truncations(problem, thetas, TOLERANCE) if members else ():
            for group, segments in members.items():
                sets, owners = checked.state_sets[group], np.array([x.series for x in segments]) + offset
                surprise = -checked.log_factors[:, [problem.factor_of(x) for x in segments]].min()
                ends = np.array([[x.start_time, *(step.time for step in x.steps)] for x in segments])
                opens, closes = (np.array([which[x.series] == id(x) for x in segments]) for which in (firsts, lasts))
                for rows in on_host.batches(sets, len(segments), checked.rows):
                    first, last, events = on_host.draw_group(
                        problem, sets, segments, thetas[rows], surprise, self.generator
                    )
                    for whole, counts, marked in ((self.initial, first, opens), (self._final, last, closes)):
                        whole[rows, owners[marked, None]] = counts.reshape(len(segments), len(rows), -1)[marked]
                    self._count_done(len(rows) * len(segments))
                    events = on_host.Events(*(field[np.argsort(events.step, kind="stable")] for field in events))
                    member, lane = np.divmod(events.path, len(rows))
                    begin, end = ends[member, events.step], ends[member, events.step + 1]
                    time = np.minimum(np.maximum(begin + events.time, np.nextafter(begin, np.inf)), end)
                    # A pulse comes after the readings at its time.
                    time = np.where(events.move < len(self.model.reactions), time, np.nextafter(end, np.inf))
                    yield PathJumps(rows[lane], owners[member], time, events.move, events.size)

    def _bridges(self, rows: np.ndarray, design: Design | None = None) -> Iterator[PathJumps]:
        earliest = np.nextafter(self._begins, np.inf)
        for part in draw_bridges(self.problem, self.thetas, rows, self._seed, design) if len(earliest) else ():
            self._note_ends(part.draws, part.first, part.last)
            begin, end = self._begins[part.interval], self._ends[part.interval]
            time = np.clip(begin + part.fraction * (end - begin), earliest[part.interval], end)
            yield PathJumps(
                part.draws[part.draw], self._owner[part.interval], time, part.reaction, np.broadcast_to(0, time.shape)
            )

    def _forecasts(self, until: float) -> Iterator[PathJumps]:
        ahead, repeats = np.flatnonzero(self.ends < until), len(self.thetas)
        if not len(ahead):
            return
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
