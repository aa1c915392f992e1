"""Simulation-based calibration of the default sampler, on a hidden species with noise or on a hierarchical model.

If the sampler is exact, the rank of each true parameter among its posterior draws is uniform (Talts et al., 2018).
"""

import argparse
import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import pmjp_jax as pmjp
from pmjp_jax.results.diagnostics import scalar_draws

from .tables import print_header, print_row
from .workers import on_every_core


class Design(NamedTuple):
    model: dict[str, Any]
    table: dict[str, Any]  # without its readings
    thinning: int
    ranked: tuple[str, ...]


# A gene that is never seen switches on for good; its unbounded product is counted with losses.
# The priors are vague: many data sets are all zeros, and the rest leave a ridge between making and detecting.
GENE = {
    "start": 0,
    "species": {"Off": 1, "On": 0, "M": 0},
    "parameters": {"switch": "loguniform(0.01, 100)", "make": "gamma(0.3, 0.1)", "detection": "beta(1, 1)"},
    "reactions": {"activate": "Off -> On @ switch", "transcribe": "On -> On + M @ make", "decay": "M -> 0 @ M"},
    "observations": {"seen": "binomial(M, detection)"},
}
# Arrivals that drift from year to year, counted by observers of unlike skill. Either spread may be near 0.
SURVEY = {
    "start": 0,
    "covariates": ["observer"],
    "species": {"N": 0},
    "parameters": {"drift": "halfnormal(0.3)", "spread": "halfnormal(0.7)"},
    "parameters_by": {
        "time": {"level": "normal(previous(level, 1), drift)"},
        "observer": {"skill": "normal(0, spread)"},
    },
    "reactions": {"arrive": "0 -> N @ exp(level)", "leave": "N -> 0 @ N"},
    "observations": {"seen": "binomial(N, logistic(skill))"},
}
VISITS = {"time": np.repeat(np.arange(1, 7), 2), "observer": list("abbccaabbcca")}
DESIGNS = {
    "gene": Design(GENE, {"time": [1, 2]}, 8, ("switch", "make", "detection")),
    "survey": Design(
        SURVEY, VISITS, 4, ("drift", "spread", "level[1]", "level[3]", "level[6]", "skill[a]", "skill[c]")
    ),
}
KEPT, BINS = 99, 10


def ranks_of(design: Design, seed: int) -> list[int]:
    warnings.simplefilter("ignore", pmjp.PmjpWarning)  # the chains are short on purpose
    model = pmjp.Model(**design.model)
    layout = pmjp.load_data(design.table, model, require_observations=False)
    # The truth, the table and the chains each have a stream of their own.
    labelled = model.with_labels(layout.labels_by)
    levels = np.random.default_rng(seed + 10**6).random(len(labelled.unknowns))
    truth = dict(zip(labelled.unknowns, labelled.prior.quantiles(levels).tolist()))
    seen = pmjp.simulate(model, truth, seed=seed, data=layout)["seen"].to_numpy().ravel()
    data, draws = pmjp.load_data(design.table | {"seen": seen}, model), KEPT * design.thinning // 3
    found = scalar_draws(pmjp.sample(model, data, chains=3, draws=draws, seed=seed + 2 * 10**6, progress=False))
    return [int((found[name][:, :: design.thinning] < truth[name]).sum()) for name in design.ranked]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one data set, to see that it works")
    parser.add_argument("--sets", type=int, default=500)
    parser.add_argument("--model", choices=DESIGNS, default="gene")
    options = parser.parse_args(arguments)
    design, seeds = DESIGNS[options.model], range(1 if options.quick else options.sets)
    ranks = np.array(list(on_every_core(functools.partial(ranks_of, design), seeds)))
    print_header("parameter", f"ranks of {len(ranks)} data sets, in tenths", "p of χ²")
    for name, column in zip(design.ranked, ranks.T):
        counts = np.bincount(column * BINS // (KEPT + 1), minlength=BINS)
        print_row(name, " ".join(map(str, counts)), float(stats.chisquare(counts).pvalue))


if __name__ == "__main__":
    main()
