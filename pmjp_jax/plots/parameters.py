"""Plots of the unknown parameters: against their priors, in pairs, and along the chains."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from ..errors import PmjpError
from ..model import Model
from ..model.expressions import evaluate, names_in
from ..results import posterior_draws
from ..results.adapter import InferenceData, groups_of
from ..results.contents import stored_labels
from ..results.diagnostics import scalar_draws
from .style import BLUE, ORANGE, add_legend, chosen, new_figure, panels, plain, thinned, tidy

_MOST_PAIRED = 8
_MOST_CHAINS = 8
_MOST_POINTS = 2000


def _draws_by_name(model: Model, idata: InferenceData, parameters: Sequence[str] | None) -> dict[str, np.ndarray]:
    """By default the plain unknowns and what is derived from them. `parameters` may also name `rate[label]`."""
    group = "posterior" if "posterior" in groups_of(idata) else "prior"
    values = model.values(posterior_draws(model, idata, group))
    plain_values = {name: x for name, x in values.items() if not model.axes_of([name])}
    found = {name: x for name, x in plain_values.items() if name not in model.constants}
    for name, expression in model.reported.items():
        if (
            names_in(expression) <= plain_values.keys()
            and np.isfinite(own := evaluate(expression, values)).all()
            and np.ptp(own)
        ):
            found[name] = own
    shown = list(found)
    found |= {name: x for name, x in scalar_draws(idata, group).items() if "[" in name}
    names = (
        chosen(parameters, list(found), "unknown parameter")
        if parameters is not None
        else shown or list(found)[:_MOST_PAIRED]
    )
    return {name: found[name] for name in names}


def _spans_decades(draws: np.ndarray) -> bool:
    low, high = np.quantile(draws, [0.1, 0.9])
    return bool(draws.min() > 0 and high > 30 * low)


def plot_posterior(model: Model, idata: InferenceData, parameters: Sequence[str] | None = None) -> Figure:
    """A histogram of each unknown of `model` in the result `idata`, under its prior. Returns a Figure.

    `parameters` picks names. By default derived quantities are shown too. A result of `sample_prior` shows the prior.
    """
    kind = "posterior" if "posterior" in groups_of(idata) else "draws from the prior"
    by_name = _draws_by_name(model, idata, parameters)
    model = (
        model.with_labels(stored_labels(idata)) if model.column_of and "constant_data" in groups_of(idata) else model
    )
    figure, all_axes = panels(len(by_name), height=2.1)
    for axes, (name, draws) in zip(all_axes, by_name.items()):
        draws = draws[np.isfinite(draws)]
        logarithmic = _spans_decades(draws)
        values = np.log(draws.ravel()) if logarithmic else draws.ravel()
        low, high = np.quantile(values, [0.001, 0.999])
        counts, edges = np.histogram(values, bins=int(np.clip(values.size**0.5, 5, 40)), range=(low, high))
        density = counts / (values.size * np.diff(edges))
        margin = 0.15 * np.ptp(edges)
        grid = np.linspace(edges[0] - margin, edges[-1] + margin, 300)
        log_prior = np.full(len(grid), -np.inf)
        if name in model.priors:
            log_prior = model.priors[name].log_density(np.exp(grid) if logarithmic else grid) + grid * logarithmic
        if logarithmic:
            grid, edges = np.exp(grid), np.exp(edges)
            axes.set_xscale("log")
        prior = np.where(np.isfinite(log_prior), np.exp(log_prior), np.nan)
        axes.stairs(density, edges, fill=True, color=BLUE, alpha=0.6, label=kind)
        axes.plot(grid, prior, color=ORANGE, linewidth=1.5, label="prior", zorder=3)
        # A prior with a pole would flatten the histogram.
        axes.set(yticks=[], ylim=(0, 1.1 * np.clip(np.nan_to_num(prior).max(), density.max(), 2 * density.max())))
        axes.set_title(plain(name), fontsize=10)
        axes.spines["left"].set_visible(False)
    add_legend(figure)
    return figure


def plot_pairs(model: Model, idata: InferenceData, parameters: Sequence[str] | None = None) -> Figure:
    """The unknowns of `model` against each other, in the result `idata`. Returns a Figure.

    `parameters` picks names: by default the 8 that are most correlated.
    """
    by_name = {name: draws.ravel() for name, draws in _draws_by_name(model, idata, parameters).items()}
    if parameters is None:
        by_name = {name: draws for name, draws in by_name.items() if name not in model.derived}
    names = list(by_name)
    if len(names) < 2:
        raise PmjpError("A plot of pairs needs two unknown parameters or more.")
    if parameters is None and len(names) > _MOST_PAIRED:
        with np.errstate(all="ignore"):
            strength = np.nan_to_num(np.abs(np.corrcoef(list(by_name.values())) - np.eye(len(names)))).max(axis=1)
        names = [names[index] for index in np.sort(np.argsort(-strength)[:_MOST_PAIRED])]
    size = len(names) - 1
    side = min(10.0, 2.0 + 1.8 * size)
    figure = new_figure(side, 0.85 * side)
    if len(names) < len(by_name) and parameters is None:
        figure.suptitle(f"The {len(names)} most correlated of {len(by_name)} unknowns", fontsize=10)
    for row, upright in enumerate(names[1:]):
        for column, across in enumerate(names[: row + 1]):
            axes = tidy(figure.add_subplot(size, size, row * size + column + 1), ticks=4 if size < 4 else 3)
            x, y = (thinned(by_name[name], _MOST_POINTS) for name in (across, upright))
            axes.plot(x, y, ".", color=BLUE, markersize=3, markeredgewidth=0, alpha=0.35, rasterized=True)
            for axis, name, outer in ((axes.xaxis, across, row == size - 1), (axes.yaxis, upright, column == 0)):
                if _spans_decades(by_name[name]):
                    axes.set(**{"xscale" if axis is axes.xaxis else "yscale": "log"})
                axis.set_major_formatter(StrMethodFormatter("{x:g}") if outer else NullFormatter())
                axis.set_minor_formatter(NullFormatter())
                axis.set_label_text(plain(name) if outer else "")
    return figure


def plot_traces(model: Model, idata: InferenceData, parameters: Sequence[str] | None = None) -> Figure:
    """Each unknown of `model` along the first 8 chains of the result `idata`. Returns a Figure.

    `parameters` picks names. Healthy chains overlap, with no drift and no flat stretch.
    """
    by_name = _draws_by_name(model, idata, parameters)
    figure, all_axes = panels(len(by_name), columns=min(len(by_name), 2), height=1.7)
    for axes, (name, draws) in zip(all_axes, by_name.items()):
        axes.plot(draws[:_MOST_CHAINS].T, linewidth=0.5, alpha=0.6, rasterized=True)
        axes.set_title(plain(name), fontsize=10)
        axes.margins(x=0)
        if _spans_decades(draws):
            axes.set_yscale("log")
    chains = len(draws)
    figure.supxlabel("draw" + (f" (the first {_MOST_CHAINS} of {chains} chains)" * (chains > _MOST_CHAINS)), fontsize=9)
    return figure
