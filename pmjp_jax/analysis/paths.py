"""What happened between the readings, and what comes after them."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..data import Data, initial_counts
from ..errors import PmjpError, require_count, suggest
from ..limits import require_memory
from ..model import Model
from ..model.laws import Law
from ..paths.bridges import Bridges, draw_bridges
from ..precision import in_float64
from ..results import check_same_data, posterior_draws
from ..simulation import run_forward
from ..spaces.segments import Problem

_DEFAULT_TIMES = 200
_FORECAST_CELLS = 5e5  # runs times stops, in one call of the simulator


class _Jumps(NamedTuple):
    draw: np.ndarray
    series: np.ndarray
    time: np.ndarray
    reaction: np.ndarray


class _Histories:
    """Paths of the chosen series at the chosen draws, up to each series' last reading."""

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

    def jumps(self) -> Iterator[_Jumps]:
        """A few draws at a time. It fills in `initial` as it goes."""
        if not self.problem.segments:
            return
        observed, opening = np.unique(self._owner, return_index=True)
        part: Bridges
        for part in draw_bridges(self.problem, self.thetas, self.generator):
            self.initial[part.draws[:, None], observed] = part.first[:, opening]
            begin, end = self._begins[part.interval], self._ends[part.interval]
            time = np.clip(begin + part.fraction * (end - begin), np.nextafter(begin, np.inf), end)
            yield _Jumps(part.draws[part.draw], self._owner[part.interval], time, part.reaction)

    def forecasts(
        self, counts: np.ndarray, times: np.ndarray, record: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, Any]]:
        """From the last `counts` [draw, series, species]: the series, each time's stop, and the runs."""
        ahead = np.flatnonzero(self.ends < times.max())
        size = max(1, int(_FORECAST_CELLS / (len(self.thetas) * (len(times) + 1))))
        for first in range(0, len(ahead), size):
            chosen = ahead[first : first + size]
            series = [self.data.series[index] for index in chosen]
            # A covariate may still change after the last reading.
            stops = [
                np.unique(np.clip(np.append(times, one.times), end, times.max()))
                for one, end in zip(series, self.ends[chosen])
            ]
            padded = np.array([np.pad(row, (0, max(map(len, stops)) - len(row)), mode="edge") for row in stops])
            rows = [np.maximum(np.searchsorted(one.times, row) - 1, 0) for one, row in zip(series, padded)]
            covariates = np.array([one.covariates[row] for one, row in zip(series, rows)])
            repeats = len(self.thetas)
            forward = run_forward(
                self.model, np.repeat(self.thetas, len(chosen), axis=0), counts[:, chosen].reshape(-1, counts.shape[2]),
                np.tile(self.ends[chosen], repeats), np.tile(padded, (repeats, 1)),
                np.tile(covariates, (repeats, 1, 1)), int(self.generator.integers(2**62)), record,
            )  # fmt: skip
            yield chosen, np.array([np.searchsorted(row, times) for row in stops]), forward


@in_float64
def sample_paths(
    model: Model, data: Data, idata: Any, times: Any = None, seed: int = 0, *,
    draws: int | None = None, series: Sequence[Any] | None = None, firings: bool = False,
) -> xr.Dataset:  # fmt: skip
    """Every species at `times`, given all the data: one path per posterior draw. Later times are a forecast.

    `times` defaults to those of the rows. `draws` thins the posterior to about that many, and `series` picks labels.
    `firings` adds `firings_REACTION`, counted from the start. Before a series' own start its values are NaN.
    """
    histories = _Histories(model, data, idata, seed, draws, series)
    asked = _checked_times(histories, times)
    grid, place = np.unique(asked, return_inverse=True)
    shape = (len(histories.thetas), len(histories.starts))
    # Each jump adds its change of the counts, and one firing, to the first time that is not before it.
    effects = np.hstack(
        [histories.change, np.eye(len(model.reactions), dtype=int)[:, : len(model.reactions) * firings]]
    )
    require_memory(
        np.prod(shape) * (len(grid) + 1.0) * effects.shape[1], "The paths", "ask for fewer draws, times or series"
    )
    values = np.zeros((*shape, len(grid) + 1, effects.shape[1]), np.int64)
    for jumps in histories.jumps():
        np.add.at(values, (jumps.draw, jumps.series, np.searchsorted(grid, jumps.time)), effects[jumps.reaction])
    species = len(model.species)
    values[:, :, 0, :species] += histories.initial
    for path in values:  # all at once, the sum would copy the whole array
        np.cumsum(path, axis=1, out=path)
    for chosen, stop, forward in histories.forecasts(values[:, :, -1, :species], grid, record=False):
        fired = forward.firings.reshape(shape[0], len(chosen), *forward.firings.shape[1:])
        values[:, chosen, :-1] += fired[:, np.arange(len(chosen))[:, None], stop] @ effects

    names = [*model.species, *(f"firings_{reaction.name}" for reaction in model.reactions if firings)]
    too_early = asked < histories.starts[:, None]
    variables = {}
    # The result can be large, so times that are already in order get a view and not a copy.
    order = slice(len(grid)) if np.array_equal(grid, asked) else place
    for axis, name in enumerate(names):
        counts = values[:, :, order, axis].reshape(histories.chains, -1, shape[1], len(asked))
        variables[name] = (
            ("chain", "draw", "series", "time"),
            np.where(too_early, np.nan, counts) if too_early.any() else counts,
        )
    labels = [one.label for one in histories.data.series]
    return xr.Dataset(
        variables, {"chain": np.arange(histories.chains), "draw": histories.draws, "series": labels, "time": asked}
    )


@in_float64
def sample_events(
    model: Model, data: Data, idata: Any, until: Any = None, seed: int = 0, *,
    draws: int | None = 100, series: Sequence[Any] | None = None,
) -> pd.DataFrame:  # fmt: skip
    """Paths jump by jump: the time, the reaction and the counts after it. Each path opens with a row for its start.

    A path ends at `until`, by default its series' last reading.
    """
    histories = _Histories(model, data, idata, seed, draws, series)
    draw, owner = (index.ravel() for index in np.indices(histories.initial.shape[:2]))
    parts = [_Jumps(draw, owner, histories.starts[owner], np.full(len(draw), -1))]
    for part in histories.jumps():
        parts.append(part)
        numbers = sum(len(part.time) for part in parts) * (8.0 + 2 * len(model.species))
        require_memory(numbers, "The events", "ask for fewer draws or series")
    last = np.inf if until is None else float(_checked_times(histories, [until])[0])
    if until is not None:
        counts = histories.initial.copy()
        for part in parts[1:]:
            np.add.at(counts, (part.draw, part.series), histories.change[part.reaction])
        for chosen, _, forward in histories.forecasts(counts, np.array([last]), record=True):
            run, time, reaction = forward.events
            parts.append(_Jumps(run // len(chosen), chosen[run % len(chosen)], time, reaction))
    jumps = _Jumps(*map(np.concatenate, zip(*parts)))
    order = np.lexsort((jumps.time, jumps.series, jumps.draw))
    jumps = _Jumps(*(field[order[jumps.time[order] <= last]] for field in jumps))
    opens = jumps.reaction < 0
    moved = np.cumsum(np.where(opens[:, None], 0, histories.change[jumps.reaction]), axis=0)
    counts = histories.initial[jumps.draw, jumps.series] + moved - moved[opens][np.cumsum(opens) - 1]
    table = pd.DataFrame({
        "chain": jumps.draw // len(histories.draws),
        "draw": histories.draws[jumps.draw % len(histories.draws)],
        "series": np.array([one.label for one in histories.data.series], object)[jumps.series],
        "time": jumps.time,
        "reaction": pd.Categorical.from_codes(jumps.reaction, pd.Index([r.name for r in model.reactions])),
    })  # fmt: skip
    return pd.concat([table, pd.DataFrame(counts, columns=list(model.species))], axis=1)


def _restricted(data: Data, labels: Sequence[Any] | None) -> Data:
    if labels is None:
        return data
    by_label = {series.label: series for series in data.series}
    wanted = [str(label) for label in np.atleast_1d(np.asarray(labels, object))]
    for label in wanted or [""]:
        if label not in by_label:
            raise PmjpError(f"There is no series '{label}'.{suggest(label, by_label)}")
    return dataclasses.replace(data, series=tuple(by_label[label] for label in wanted))


def _checked_times(histories: _Histories, times: Any) -> np.ndarray:
    data = histories.data
    if times is None:
        rows = np.unique(np.concatenate([series.times for series in data.series]))
        return rows if len(rows) <= _DEFAULT_TIMES else np.linspace(rows[0], rows[-1], _DEFAULT_TIMES // 4 + 1)
    asked = np.atleast_1d(data.to_times(times))
    if not len(asked) or not np.isfinite(asked).all():
        raise PmjpError("times must hold at least one time, and only finite ones.")
    if asked.min() < histories.starts.min():
        raise PmjpError(f"Time {asked.min():g} is before the start, {histories.starts.min():g}. Paths begin there.")
    return asked
