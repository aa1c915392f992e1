"""The paper's figures, by `roulette_gibbs`: pairs, paths and convergence for Lotka-Volterra and the toggle switch."""

import argparse
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

import pmjp_jax as pmjp

from . import paper


def pairs(model: pmjp.Model, draws: np.ndarray, truth: dict[str, float]) -> Figure:
    """The first four rates. Dashed lines are priors and red ones the true values."""
    names, points = model.unknowns[:4], draws.reshape(-1, draws.shape[-1])
    unit, suffix = (1e-4, " × 10⁴") if points.max() < 0.01 else (1.0, "")
    points, labels = points / unit, [name + suffix for name in names]
    figure = Figure(figsize=(5.5, 5), layout="constrained")
    for (row, column), panel in np.ndenumerate(figure.subplots(4, 4, sharex="col")):
        if column > row:
            panel.set_visible(False)
            continue
        if row == column:
            grid = np.linspace(0, points[:, row].max(), 200)[1:]
            panel.hist(points[:, row], 30, density=True)
            panel.plot(grid, unit * np.exp(model.priors[names[row]].log_density(unit * grid)), "k--", linewidth=1)
            panel.axvline(truth[names[row]] / unit, color="red", linewidth=1)
            panel.set_yticks([])
        else:
            panel.plot(points[:, column], points[:, row], ",", alpha=0.5)
        panel.set(xlabel=labels[column] if row == 3 else None, ylabel=labels[row] if column == 0 else None)
    return figure


def paths(model: pmjp.Model, data: pmjp.Data, result: object, count: int) -> Figure:
    events, series = pmjp.sample_events(model, data, result, draws=count), data.series[0]
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    for panel, name, readings in zip(figure.subplots(2, 1, sharex=True), data.columns, series.readings.T):
        for _, path in events.groupby(["chain", "draw"]):
            times, counts = [*path["time"], series.times[-1]], [*path[name], readings[-1]]
            panel.step(times, counts, where="post", linewidth=0.6, alpha=0.7)
        panel.plot(series.times, readings, "ko", markersize=3)
        panel.set_ylabel(name)
    panel.set_xlabel("time")
    return figure


def convergence(model: pmjp.Model, draws: np.ndarray) -> Figure:
    figure = Figure(figsize=(5.5, 3), layout="constrained")
    panel = figure.subplots()
    panel.semilogx(*paper.scale_reduction(draws), label=model.unknowns, linewidth=1)
    panel.axhline(1.1, color="black", linestyle="--", linewidth=1)
    panel.set(xlabel="iteration", ylabel="PSRF", ylim=(0.9, 5))
    panel.legend(ncols=2, fontsize=8)
    return figure


def draw(name: str, options: argparse.Namespace) -> None:
    model, data = paper.load(name, options.data)
    method, length = ("auto", 40) if options.quick else ("roulette_gibbs", 500 if name == "toggle" else 1250)
    result = pmjp.sample(model, data, method, draws=length, warmup=0, progress=False, init=paper.prior_draws(model, 4))
    draws, settled = paper.draws_of(result, model), slice(length // 5, None)
    figures = {
        "pairs": pairs(model, draws[:, settled], paper.true_rates(name)),
        "paths": paths(model, data, result.isel(draw=settled), 4),
        "psrf": convergence(model, draws),
    }
    for kind, figure in figures.items():
        figure.savefig(path := options.figures / f"{name}-{kind}.png", dpi=80)
        print(path, flush=True)
    table, converged = pmjp.summary(result.isel(draw=settled)), paper.iterations_to_converge(draws)
    mixing = f"least ESS {table['ess_bulk'].min():.0f}, largest R-hat {table['r_hat'].max():.3f}"
    print(f"{name}: iterations until PSRF stays < 1.1: {converged}; {mixing}")


def main(arguments: Sequence[str] | None = None) -> None:
    options = paper.parse(__doc__, arguments)
    for name in ["lotka_volterra"] if options.quick else ["lotka_volterra", "toggle"]:
        draw(name, options)


if __name__ == "__main__":
    main()
