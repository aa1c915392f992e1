"""The data, with credible bands for the counts between and after the readings."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..analysis.excerpts import excerpt
from ..analysis.paths import sample_paths
from ..data import Data, Series
from ..errors import PmjpError
from ..model import Model
from ..model.expressions import TIME, Name
from ..results.adapter import InferenceData
from .style import (
    GREY,
    ORANGE,
    TEAL,
    add_legend,
    chosen,
    columns_for,
    draw_bands,
    draw_readings,
    panels,
    plain,
)
from .time_axis import time_axis

_MOST_SERIES = 4
_MOST_SPECIES = 12
_MOST_ROWS = 1000  # of a series: more could not be told apart, and would take long
_GRID_POINTS = 80
_FORECAST_SHARE = 0.2


def plot_paths(
    model: Model,
    data: Data,
    idata: InferenceData,
    until: float | None = None,
    species: Sequence[str] | None = None,
    series: Sequence[str] | None = None,
    draws: int = 400,
    seed: int = 0,
) -> Figure:
    """Each species of `model` given `data` and the result `idata`, with the readings on top. Returns a Figure.

    A reaction whose firings a column counts has a panel too. The forecast runs to `until`, by default a fifth further
    than each series' data; an `until` before the last row means no forecast. `species` and `series` pick names and
    labels. The default is the first 12 species, in the 4 series that have most rows, up to their 1,000th row. The bands
    come from so many `draws` of the path, with this `seed`.
    """
    names = chosen(species, model.species, "species")[: None if species is not None else _MOST_SPECIES]
    by_label = {each.label: each for each in data.series}
    shown = [by_label[label] for label in chosen(series, list(by_label), "series")]
    if series is None:
        shown = sorted(shown, key=lambda each: (-len(each.times), each.start - each.times[-1]))[:_MOST_SERIES]
    if until is not None and data.origin is not None and not isinstance(until, int | float | np.number):
        until = float(data.to_times([until])[0])
    if until is not None and not until < math.inf:
        raise PmjpError(f"until must be a finite time, not {until}.")

    if until is None and TIME in model.column_of.values():  # no later time has values of its own
        until = -math.inf
    whole, rows = data, max(len(each.times) for each in shown)
    data, idata = (
        excerpt(model, data, idata, _MOST_ROWS, shown)
        if rows > _MOST_ROWS and series is None and until is None
        else (data, idata)
    )
    if data is not whole:
        shown, until = list(data.series), -math.inf
    measured = {column: _measured_name(model, column) for column in data.columns}
    tallies = {column: name for column, name in measured.items() if name.endswith(")") and species is None}
    grids = [_grid(each, until) for each in shown]
    paths = sample_paths(
        model,
        data,
        idata,
        times=np.unique(np.concatenate(grids)),
        seed=seed,
        draws=draws,
        firings=bool(tallies),
        series=[each.label for each in shown],
    )

    count = len(names) + len(tallies)
    columns = columns_for(count * len(shown) if count == 1 else count)
    slots = count if count == 1 else math.ceil(count / columns) * columns  # a series begins a new row
    figure, all_axes = panels(slots * len(shown), columns, height=2.7 if slots * len(shown) <= 4 else 2.0)
    for place, (each, grid) in enumerate(zip(shown, grids)):
        own_axes = all_axes[place * slots : (place + 1) * slots]
        own_paths = paths.isel(series=list(map(str, paths["series"].to_numpy())).index(each.label))
        readings = dict(zip(data.columns, each.plain_readings.T))
        for axes, name in zip(own_axes, names):
            _draw_counts(axes, each, grid, _draws_at(own_paths, name, grid))
            for column in (column for column in data.columns if measured[column] == name):
                draw_readings(axes, each.times, readings[column])
        for axes, (column, name) in zip(own_axes[len(names) :], tallies.items()):
            _draw_firings(axes, each, own_paths, name, readings[column])
        for axes, title in zip(own_axes, [*names, *(f"{column} and {name}" for column, name in tallies.items())]):
            axes.set_title(
                plain(title) + (f", series {plain(each.label)}" if len(whole.series) > 1 else ""), fontsize=10
            )
            axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
            time_axis(axes, data, labelled=place == len(shown) - 1 or count == 1)
        for axes in own_axes[count:]:
            axes.remove()
    parts = [("series", len(shown), len(whole.series)), ("species", len(names), len(model.species))]
    parts.append(("rows, from the start", max(len(each.times) for each in shown), rows))
    if left_out := [f"{some} of {total:,} {what}" for what, some, total in parts if some < total]:
        figure.suptitle("; ".join(left_out), fontsize=9, color=GREY)
    add_legend(figure)
    return figure


def _measured_name(model: Model, column: str) -> str:
    """The species, or count of firings, that a column measures on its own scale; otherwise blank."""
    law = model.law_of(column)
    is_comparable = column not in model.timed and law.family not in ("one_of", "categorical", "lognormal")
    return law.arguments[0].name if is_comparable and isinstance(law.arguments[0], Name) else ""


def _grid(series: Series, until: float | None) -> np.ndarray:
    last = series.times[-1]
    end = last + _FORECAST_SHARE * (last - series.start) if until is None else max(until, last)
    forecast = np.linspace(last, end, _GRID_POINTS // 3)
    return np.unique(np.concatenate([np.linspace(series.start, last, _GRID_POINTS), series.times, forecast]))


def _draws_at(paths: xr.Dataset, name: str, times: np.ndarray) -> np.ndarray:
    """[draw, time]"""
    return paths[name].sel(time=times).transpose("chain", "draw", "time").to_numpy().reshape(-1, len(times))


def _draw_counts(axes: Axes, series: Series, grid: np.ndarray, draws: np.ndarray) -> None:
    past, future = grid <= series.times[-1], grid >= series.times[-1]
    if draws.max() <= 1:
        # The quantiles of a switch flicker between 0 and 1, while its mean is the chance that it is on.
        axes.plot(grid[past], draws[:, past].mean(axis=0), color=TEAL, linewidth=1.4, label="chance of 1")
        axes.plot(grid[future], draws[:, future].mean(axis=0), color=ORANGE, linewidth=1.4)
        axes.update_datalim([(grid[0], 0), (grid[0], 1)])
    else:
        draw_bands(axes, grid[past], draws[:, past])
        if future.sum() > 1:
            draw_bands(axes, grid[future], draws[:, future], ORANGE, labelled=False)
    if future.sum() > 1:
        axes.plot([], [], color=ORANGE, label="forecast")


def _draw_firings(axes: Axes, series: Series, paths: xr.Dataset, name: str, readings: np.ndarray) -> None:
    """The true number of firings that each reading covers."""
    function, reaction = name[:-1].split("(", 1)
    reported = ~np.isnan(readings)
    if not reported.any():
        return
    cumulative = _draws_at(paths, f"firings_{reaction}", series.times)
    if function == "count":
        covered = np.diff(cumulative, prepend=0)[:, reported]
    else:
        covered = np.diff(cumulative[:, reported], prepend=0)
    draw_bands(axes, series.times[reported], covered)
    draw_readings(axes, series.times[reported], readings[reported])
