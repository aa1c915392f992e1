"""Table 2 of the paper under all five methods: time, error, ESS per minute and iterations to converge."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import pmjp_jax as pmjp

from . import paper
from .tables import print_header, print_row

SAMPLES, CHAINS = 5000, 4
# The paper's three come first.
SAMPLERS: dict[str, dict[str, Any]] = {
    "`gibbs`": {"method": "gibbs"},
    "`roulette_mh`": {"method": "roulette_mh"},
    "`roulette_gibbs`, `proposals=0`": {"method": "roulette_gibbs", "proposals": 0},
    "`roulette_gibbs`": {"method": "roulette_gibbs"},
    "`nuts`": {"method": "nuts"},
    "`auto`": {"method": "auto"},
}
LIMITS: dict[str, Any] = {"lotka_volterra": 100, "sir_finite": None, "sir_open": {"S": 28, "I": 33, "R": 33}}
# Minutes, error in %, ESS per minute and iterations, as printed in the paper: MATLAB on a 24-core Xeon E5-2680.
PUBLISHED = {
    "lotka_volterra": [(1011, 14, 0.63, 24), (55, 10.66, 0.67, 1314), (29, 12.75, 4.5, 180)],
    "sir_finite": [(1, 2.24, 1752.13, 13), (10, 13.17, 63.01, 33), (4, 2.13, 422.72, 27)],
    "sir_open": [(1585, 31.6, 0.45, 5), (291, 25, 2.6, 65), (666, 24.3, 0.23, 136)],
}


def measure(name: str, model: pmjp.Model, data: pmjp.Data, sampler: str, quick: bool) -> tuple[float, str, float, str]:
    """One run from prior draws, as in the paper. Its first fifth is burn-in, and counts towards the time."""
    draws = 40 if quick else 100 if (name, sampler) == ("lotka_volterra", "`gibbs`") else SAMPLES // CHAINS
    options: dict[str, Any] = SAMPLERS[sampler] | {"limits": LIMITS[name] if sampler == "`gibbs`" else None}
    starts = paper.prior_draws(model, CHAINS)
    result = pmjp.sample(model, data, chains=CHAINS, draws=draws, warmup=0, progress=False, init=starts, **options)
    table, seconds = pmjp.summary(result.isel(draw=slice(draws // 5, None))), result.attrs["sampling_seconds"]
    error = np.abs(table["mean"] / list(paper.true_rates(name).values()) - 1).mean()
    converged = paper.iterations_to_converge(paper.draws_of(result, model))
    return (
        seconds * SAMPLES / (CHAINS * draws),
        f"{error:.0%}",
        float(60 * table["ess_bulk"].mean() / seconds),
        converged,
    )


def main(arguments: Sequence[str] | None = None) -> None:
    options = paper.parse(__doc__, arguments)
    print_header("model", "method", "seconds", "error", "ESS/min", "iterations", "paper (other hardware)")
    for name in ["sir_finite"] if options.quick else PUBLISHED:
        model, data = paper.load(name, options.data)
        published = dict(zip(SAMPLERS, PUBLISHED[name]))
        for sampler in ("`roulette_mh`", "`auto`") if options.quick else SAMPLERS:
            theirs = "{} min, {}%, {}/min, {}".format(*published[sampler]) if sampler in published else ""
            print_row(name, sampler, *measure(name, model, data, sampler, options.quick), theirs)


if __name__ == "__main__":
    main()
