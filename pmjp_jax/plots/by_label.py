"""A parameter that has a value for each label of a column, as one figure."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..data import Data
from ..model import Model
from ..model.blocks import Labels
from ..model.expressions import IS_FIRST_LABEL, TIME, Name, evaluate, names_in
from ..results import checked_draws
from ..results.adapter import InferenceData, groups_of
from .style import BLUE, LEVELS, add_legend, chosen, draw_bands, new_figure, plain, tidy
from .time_axis import time_axis

_NAMED_LABELS = 40  # with more, only some of the intervals are named
_INCHES_PER_LABEL = 0.18


def names_by_label(model: Model) -> dict[str, str]:
    """The parameters by column and the quantities that are derived from them, each with its column."""
    derived = {name: model.axes_of(names_in(x)) - {"series"} for name, x in model.reported.items()}
    return model.column_of | {name: min(axes) for name, axes in derived.items() if axes}


def plot_by_label(model: Model, data: Data, idata: InferenceData, name: str) -> Figure:
    """The parameter `name` under [parameters_by], or one derived from it, in the result `idata` of `model` on `data`.

    Returns a Figure: a curve with bands along time or a random walk, and otherwise an interval for each label.
    """
    model, theta = checked_draws(model, data, idata, "posterior" if "posterior" in groups_of(idata) else "prior")
    columns, theta = names_by_label(model), np.concatenate(theta)
    column = columns[chosen([name], list(columns), "parameter by column")[0]]
    labels, blocks = model.labels_by[column], model.blocks.values()
    values = model.constants | {block.name: theta[:, block.places] for block in blocks}
    draws = evaluate(model.derived.get(name, Name(name)), values)
    draws = draws[np.isfinite(draws).all(axis=1)]
    is_curve = column == TIME or any(IS_FIRST_LABEL in block.used for block in blocks if block.column == column)
    figure = new_figure(8.0, 3.2 if is_curve else 1.4 + _INCHES_PER_LABEL * min(len(labels.names), _NAMED_LABELS))
    axes = tidy(figure.add_subplot())
    axes.set_title(plain(f"{name} by {data.time_column if column == TIME else column}"), fontsize=10)
    if not is_curve:
        _draw_intervals(axes, labels, draws)
    elif column == TIME or not labels.is_text:
        draw_bands(axes, np.array(labels.codes), draws)
        time_axis(axes, data) if column == TIME else axes.set_xlabel(plain(column))
    else:
        draw_bands(axes, np.arange(len(labels.names)), draws)
        named = range(0, len(labels.names), math.ceil(len(labels.names) / 8))
        axes.set_xticks(named, [plain(labels.names[place]) for place in named])
    add_legend(figure)
    return figure


def _draw_intervals(axes: Axes, labels: Labels, draws: np.ndarray) -> None:
    """Many labels are put in order of their medians, so that the two ends show which stand out."""
    quantiles, count = np.quantile(draws, LEVELS, axis=0), len(labels.names)
    order = np.argsort(-quantiles[2]) if count > _NAMED_LABELS else np.arange(count)
    (lowest, low, median, high, highest), rows = quantiles[:, order], np.arange(count)
    width = 6 * min(_NAMED_LABELS / count, 1.0)
    axes.plot(median, rows, "o", color=BLUE, markersize=max(0.8 * width, 1.5), label="median")
    axes.hlines(rows, low, high, color=BLUE, alpha=0.35, linewidth=width, label="50% interval")
    axes.hlines(rows, lowest, highest, color=BLUE, alpha=0.18, linewidth=width, label="95% interval")
    named = np.linspace(0, count - 1, min(count, _NAMED_LABELS)).round().astype(int)
    axes.set_yticks(named, [plain(labels.names[order[row]]) for row in named])
    axes.set_ylim(count - 0.5, -0.5)
    if count > _NAMED_LABELS:
        axes.set_ylabel(f"{count} labels by their medians, of which {_NAMED_LABELS} are named")
