"""How the stopping law affects Algorithm 1: a chain that sticks, Monte Carlo within Metropolis, and convergence."""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import brentq

import pmjp_jax as pmjp
from pmjp_jax.truncation.stopping import Paper

from . import paper
from .tables import print_header, print_row


def longest_hold(draws: np.ndarray) -> int:
    return max(
        int(np.diff(np.flatnonzero(np.diff(chain, prepend=np.nan, append=np.nan) != 0)).max()) for chain in draws
    )


def sticking(options: argparse.Namespace) -> None:
    model, data = paper.load("birth_death", options.data)
    laws: dict[str, dict[str, Any]] = {
        "a = 0.95": {"stopping": "paper", "a": 0.95},
        "a = 0.99": {"stopping": "paper", "a": 0.99},
        "default": {},
    }
    if options.quick:
        laws = {"default": {}}
    figure = Figure(figsize=(7.5, 2.3), layout="constrained")
    panels = np.ravel(figure.subplots(1, len(laws), sharey=True))
    print_header("birth-death", "acceptance", "longest hold", "bulk ESS", "mean birth rate")
    for panel, (label, law) in zip(panels, laws.items()):
        draws = 30 if options.quick else 1000
        result = pmjp.sample(
            model, data, "roulette_mh", chains=2, draws=draws, warmup=draws // 10, progress=False, **law
        )
        births, row = result["posterior"]["birth_rate"].values, pmjp.summary(result).loc["birth_rate"]
        print_row(
            label, float(result["sample_stats"]["accepted"].mean()), longest_hold(births), row["ess_bulk"], row["mean"]
        )
        panel.plot(births.T, linewidth=0.7)
        panel.set(title=label, xlabel="iteration")
    panels[0].set_ylabel("birth rate")
    figure.savefig(options.figures / "sticking.png", dpi=90)


def a_for(terms: float) -> float:
    """The paper counts the terms after the first."""
    levels = np.arange(1, 500)
    return float(brentq(lambda a: np.exp(Paper(a).log_survival(levels)).sum() - max(terms, 1.001), 1e-9, 0.999))


def convergence(options: argparse.Namespace) -> None:
    model, data = paper.load("lotka_volterra", options.data)
    runs = [(f"{terms}", a_for(terms), False) for terms in range(1, 11)] + [
        ("5.6", 0.95, False),
        ("5.6, MCWM", 0.95, True),
    ]
    print_header("expected terms", "a", "acceptance", "iterations until PSRF stays < 1.1")
    for label, a, mcwm in [("1, MCWM", a_for(1), True)] if options.quick else runs:
        result = pmjp.sample(
            model, data, "roulette_mh", draws=20 if options.quick else 1000, warmup=0, progress=False,
            init=paper.prior_draws(model, 4), stopping="paper", a=a, mcwm=mcwm,
        )  # fmt: skip
        accepted = float(result["sample_stats"]["accepted"].mean())
        print_row(label, a, accepted, paper.iterations_to_converge(paper.draws_of(result, model)))


def main(arguments: Sequence[str] | None = None) -> None:
    options = paper.parse(__doc__, arguments)
    sticking(options)
    convergence(options)


if __name__ == "__main__":
    main()
