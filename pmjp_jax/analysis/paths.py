"""What happened between the readings, and what comes after them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data import Data
from ..errors import PmjpError
from ..limits import require_memory
from ..model import Model
from ..precision import in_float64
from ..progress import shows
from ..simulation.forward import effects_of_jumps
from .histories import Histories, PathJumps

_DEFAULT_TIMES = 200


@in_float64
@shows("sizing the state sets for paths")
def sample_paths(
    model: Model, data: Data, idata: Any, times: Any = None, seed: int = 0, *,
    draws: int | None = None, series: Sequence[Any] | None = None, firings: bool = False,
) -> xr.Dataset:  # fmt: skip
    """Draw the true counts of every species, given `data` and the result `idata` of `model`. Returns a Dataset.

    There is one path for each posterior draw, or about so many `draws`. `times` defaults to those of the rows, and
    later ones are a forecast. `series` picks labels; before a series' own start its values are NaN. `firings` adds
    `firings_REACTION`, counted from the start. `seed` fixes the random numbers.
    """
    histories = Histories(model, data, idata, seed, draws, series)
    asked = _checked_times(histories, times)
    grid, place = np.unique(asked, return_inverse=True)
    values = _counts_at(histories, grid, firings)
    names = [*model.species, *(move.name and f"firings_{move.name}" for move in model.moves if firings)]
    too_early = asked < histories.starts[:, None]
    variables = {}
    # The result can be large, so times that are already in order get a view and not a copy.
    order = slice(None) if np.array_equal(grid, asked) else place
    for axis, name in (pair for pair in enumerate(names) if pair[1]):
        counts = values[axis][..., order].reshape(histories.chains, -1, len(histories.starts), len(asked))
        variables[name] = (
            ("chain", "draw", "series", "time"),
            np.where(too_early, np.nan, counts) if too_early.any() else counts,
        )
    labels = [one.label for one in histories.data.series]
    coordinates = {"chain": np.arange(histories.chains), "draw": histories.draws, "series": labels, "time": asked}
    return xr.Dataset(variables, coordinates, histories.attrs)


@in_float64
@shows("sizing the state sets for paths")
def sample_events(
    model: Model, data: Data, idata: Any, until: Any = None, seed: int = 0, *,
    draws: int | None = 100, series: Sequence[Any] | None = None,
) -> pd.DataFrame:  # fmt: skip
    """Draw whole histories, jump by jump, given `data` and the result `idata` of `model`. Returns a DataFrame.

    A row holds the time, the reaction and the counts after it, and each path opens with a row for its start. A path
    ends at `until`, by default its series' last reading. `draws` is about how many are drawn, `series` picks labels,
    and `seed` fixes the random numbers.
    """
    histories = Histories(model, data, idata, seed, draws, series)
    draw, owner = (index.ravel() for index in np.indices(histories.initial.shape[:2]))
    parts = [PathJumps(draw, owner, histories.starts[owner], np.full(len(draw), -1), np.zeros(len(draw), int))]
    last = np.inf if until is None else float(_checked_times(histories, [until])[0])
    numbers = 0.0
    for part in histories.jumps(None if until is None else last):
        parts.append(part)
        numbers += len(part.time) * (8.0 + 2 * len(model.species))
        require_memory(numbers, "The events", "ask for fewer draws or series")
    jumps = PathJumps(*map(np.concatenate, zip(*parts)))
    order = np.lexsort((jumps.time, jumps.series, jumps.draw))
    jumps = PathJumps(*(field[order[jumps.time[order] <= last]] for field in jumps))
    opens = jumps.reaction < 0
    moved = np.zeros((len(opens), len(model.species)), np.int64)
    for rows, effect, amount in effects_of_jumps(model, jumps.reaction, jumps.size):
        moved[rows] += model.effects[effect] * np.reshape(amount, (-1, 1))
    moved = np.cumsum(np.where(opens[:, None], 0, moved), axis=0)
    counts = histories.initial[jumps.draw, jumps.series] + moved - moved[opens][np.cumsum(opens) - 1]
    table = pd.DataFrame({
        "chain": jumps.draw // len(histories.draws),
        "draw": histories.draws[jumps.draw % len(histories.draws)],
        "series": np.array([one.label for one in histories.data.series], object)[jumps.series],
        "time": np.where(jumps.reaction < len(model.reactions), jumps.time, np.nextafter(jumps.time, -np.inf)),
        "reaction": pd.Categorical.from_codes(jumps.reaction, pd.Index([move.name for move in model.moves])),
    })  # fmt: skip
    table = pd.concat([table, pd.DataFrame(counts, columns=list(model.species))], axis=1)
    table.attrs.update(histories.attrs)
    return table


def _counts_at(histories: Histories, grid: np.ndarray, firings: bool) -> np.ndarray:
    """[species and then reaction, draw, series, time]"""
    model, shape = histories.model, (len(histories.thetas), len(histories.starts))
    # Each jump adds its change of the counts, and one firing, to the first time that is not before it.
    effects = histories.effects.T[: None if firings else len(model.species)]
    require_memory(
        np.prod(shape) * float(len(grid)) * len(effects), "The paths", "ask for fewer draws, times or series"
    )
    values = np.zeros((len(effects), *shape, len(grid)), np.int64)
    for part in histories.changes(grid, firings):
        asked_for = np.flatnonzero(part.time <= grid[-1]) if part.time.max(initial=-np.inf) > grid[-1] else slice(None)
        cells = ((part.draw * shape[1] + part.series) * len(grid) + np.searchsorted(grid, part.time))[asked_for]
        for axis, changes in enumerate(values):
            if isinstance(part, PathJumps):
                amounts = np.zeros(len(part.time), np.int64)
                for rows, effect, amount in effects_of_jumps(model, part.reaction, part.size):
                    amounts[rows] += effects[axis][effect] * amount
            else:
                amounts = part.change[:, axis]
            np.add.at(changes.reshape(-1), cells, amounts[asked_for])
    values[: len(model.species), :, :, 0] += np.moveaxis(histories.initial, -1, 0)
    for paths in values.reshape(-1, shape[1], len(grid)):  # all at once, the sum would copy the whole array
        np.cumsum(paths, axis=1, out=paths)
    return values


def _checked_times(histories: Histories, times: Any) -> np.ndarray:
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
