"""Predictive checks: the observed table beside tables simulated from the model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analysis.excerpts import count_rows, excerpt
from ..analysis.goodness import MOST_ROWS
from ..analysis.predictive import draw_from_prior, replicate_data
from ..data import Data
from ..errors import PmjpError, require_count
from ..model import Model
from ..results import checked_draws
from ..results.adapter import InferenceData, groups_of
from ..results.contents import row_coordinates, variable_names
from .style import GREY, add_legend, draw_bands, draw_readings, panels, plain, thinned
from .time_axis import time_axis

_SIMULATED_DRAWS = 400
_MOST_DRAWS = 2000
_TIME_BINS = 15
_MOST_LEVELS = 40


def plot_predictive(model: Model, data: Data, idata: InferenceData, prior: bool = False, seed: int = 0) -> Figure:
    """Each column of `data` among tables that are simulated from `model` and the result `idata`. Returns a Figure.

    With `prior`, or for a result of `sample_prior`, they come from the prior. Several series are pooled: into means
    over time, and into the share of readings up to each value. The tables are those that the result holds, or else
    400 new ones with this `seed`, of at most 3,000 rows.
    """
    prior, rows = prior or "posterior" not in groups_of(idata), count_rows(data)
    if f"{'prior' if prior else 'posterior'}_predictive" not in groups_of(idata):
        data, idata = excerpt(model, data, idata, MOST_ROWS)
    replicated = _replicated(model, data, idata, prior, require_count("seed", seed, minimum=0))
    times = row_coordinates(data)["time"][1]
    observed = dict(zip(data.columns, np.concatenate([series.plain_readings for series in data.series]).T))
    pooled = len(data.series) > 1
    varied = [
        column
        for column in replicated
        if pooled and column not in model.timed and len(np.unique(_present(observed[column]))) > 2
    ]
    figure, all_axes = panels(len(replicated) + len(varied), height=2.7)
    free_axes = iter(all_axes)
    for column, draws in replicated.items():
        seen, pooled = ~np.isnan(observed[column]), len(data.series) > 1
        if not seen.any():
            next(free_axes).set_title(f"{plain(column)}: no plain reading", fontsize=10)
            continue
        at, values, draws = times[seen], observed[column][seen], draws[:, seen]
        if column in model.timed:
            order, pooled = np.argsort(at, kind="stable"), False
            at, values, draws = at[order], values[order].cumsum(), draws[:, order].cumsum(axis=1)
        axes = next(free_axes)
        time_axis(axes, data)
        axes.set_title(
            plain(column) + (", mean over series" if pooled else ", running total" * (column in model.timed)),
            fontsize=10,
        )
        if pooled:
            weights = _pooling_weights(at)
            draw_bands(axes, at @ weights, draws @ weights)
            draw_readings(axes, at @ weights, values @ weights)
        else:
            draw_bands(axes, at, draws)
            draw_readings(axes, at, values)
        if np.ptp(at) == 0:
            axes.set_xticks(at[:1])
        if np.quantile(np.abs(draws), 0.975) > 100 * max(np.abs(values).max(), 1):
            axes.set_yscale("symlog")
        if column in varied:
            _draw_distribution(next(free_axes), column, values, draws)
    if count_rows(data) < rows:
        figure.suptitle(f"{count_rows(data):,} of {rows:,} rows", fontsize=9, color=GREY)
    add_legend(figure)
    return figure


def _present(values: np.ndarray) -> np.ndarray:
    return values[~np.isnan(values)]


def _replicated(model: Model, data: Data, idata: InferenceData, prior: bool, seed: int) -> dict[str, np.ndarray]:
    """[draw, row] by column, without the blank draws."""
    kind = "prior" if prior else "posterior"
    model, posterior = checked_draws(model, data, idata, "posterior" if "posterior" in groups_of(idata) else "prior")
    group = groups_of(idata).get(f"{kind}_predictive")
    if group is None:
        generator = np.random.default_rng(seed)
        if prior:
            theta = draw_from_prior(model, data, _SIMULATED_DRAWS, generator)
        else:
            theta = thinned(np.concatenate(posterior), _SIMULATED_DRAWS)
        group = replicate_data(model, data, theta[None], generator, kind, posterior)
    replicated = {}
    for column, name in variable_names(data.columns).items():
        if name in group:
            draws = thinned(group[name].to_numpy().reshape(-1, group.sizes["row"]), _MOST_DRAWS)
            if (usable := ~np.isnan(draws).all(axis=1)).any():
                replicated[column] = draws[usable]
    if not replicated:
        raise PmjpError(f"There is nothing to plot: no column has a {kind} predictive draw that is not blank.")
    return replicated


def _pooling_weights(times: np.ndarray) -> np.ndarray:
    """[row, bin]: averages over each distinct time, or where those are many over bins of about equal counts."""
    edges = np.unique(times)
    if len(edges) > 4 * _TIME_BINS or len(edges) > max(len(times) / 2, _TIME_BINS):
        edges = np.unique(np.quantile(times, np.arange(1, _TIME_BINS + 1) / _TIME_BINS, method="higher"))
    member = np.searchsorted(edges, times)[:, None] == np.arange(len(edges))
    return member / member.sum(axis=0)


def _draw_distribution(axes: Axes, column: str, values: np.ndarray, draws: np.ndarray) -> None:
    levels = thinned(np.unique(values), _MOST_LEVELS)
    draw_bands(axes, levels, np.stack([(draws <= level).mean(axis=1) for level in levels], axis=1))
    draw_readings(axes, levels, (values[:, None] <= levels).mean(axis=0))
    axes.set_xlabel(plain(column))
    axes.set_title("share of readings up to each value", fontsize=10)
