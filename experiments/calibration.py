"""Simulation-based calibration of the default sampler, on a model with a hidden species and noise.

If the sampler is exact, the rank of each true parameter among its posterior draws is uniform (Talts et al., 2018).
"""

import argparse
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import stats

import pmjp_jax as pmjp

from .paper import draws_of, prior_draws
from .tables import print_header, print_row
from .workers import on_every_core

# A gene that is never seen switches on for good; its unbounded product is counted with losses.
# The priors are vague: many data sets are all zeros, and the rest leave a ridge between making and detecting.
MODEL = {
    "start": 0,
    "species": {"Off": 1, "On": 0, "M": 0},
    "parameters": {"switch": "loguniform(0.01, 100)", "make": "gamma(0.3, 0.1)", "detection": "beta(1, 1)"},
    "reactions": {"activate": "Off -> On @ switch", "transcribe": "On -> On + M @ make", "decay": "M -> 0 @ M"},
    "observations": {"seen": "binomial(M, detection)"},
}
TIMES, KEPT, THINNING, BINS = [1, 2], 99, 8, 10


def ranks_of(seed: int) -> np.ndarray:
    warnings.simplefilter("ignore", pmjp.PmjpWarning)  # the chains are short on purpose
    model = pmjp.Model(**MODEL)  # type: ignore[arg-type]
    # The truth, the table and the chains each have a stream of their own.
    (truth,) = prior_draws(model, 1, seed + 10**6)
    data = pmjp.load_data(pmjp.simulate(model, truth, TIMES, seed=seed)[["seen"]], model)
    result = pmjp.sample(model, data, chains=3, draws=KEPT * THINNING // 3, seed=seed + 2 * 10**6, progress=False)
    return (draws_of(result, model)[:, ::THINNING] < list(truth.values())).sum(axis=(0, 1))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one data set, to see that it works")
    parser.add_argument("--sets", type=int, default=500)
    options = parser.parse_args(arguments)
    ranks = np.array(list(on_every_core(ranks_of, range(1 if options.quick else options.sets))))
    print_header("parameter", f"ranks of {len(ranks)} data sets, in tenths", "p of χ²")
    for name, column in zip(("switch", "make", "detection"), ranks.T):
        counts = np.bincount(column * BINS // (KEPT + 1), minlength=BINS)
        print_row(name, " ".join(map(str, counts)), float(stats.chisquare(counts).pvalue))


if __name__ == "__main__":
    main()
