"""How often `check_fit` complains: about tables from the model itself, and about two common mistakes."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import pmjp_jax as pmjp

from .tables import print_header, print_row

COLONY = pmjp.Model(
    {"N": "poisson(12)"},
    {"arrival": "lognormal(log(4), 0.5)", "departure": "lognormal(log(0.3), 0.4)"},
    {"arrive": "0 -> N @ arrival", "leave": "N -> 0 @ departure * N"},
    {"seen": "poisson(N)"},
    start=0,
)
OUTBREAK = pmjp.Model(
    {"I": 4},
    {"spread": "lognormal(log(0.35), 0.25)", "reporting": "beta(6, 4)"},
    {"infection": "I -> 2 I @ spread * I", "introduction": "0 -> I @ 0.5", "recovery": "I -> 0 @ 0.5 * I"},
    {"cases": "binomial(count(infection), reporting)"},
    start=0,
)
CELLS = pmjp.Model(
    {"M": 0},
    {"frequency": "lognormal(0.5, 0.5)", "size": "lognormal(1, 0.5)"},
    {"burst": "0 -> geometric(size) M @ frequency", "degrade": "M -> 0 @ M"},
    stationary=True,
)
Table = dict[str, Any]


def _simulated(model: pmjp.Model, column: str, seed: int, times: Any, series: int = 1) -> Table:
    generator = np.random.default_rng(seed)
    truth = dict(zip(model.unknowns, model.prior.quantiles(generator.random(len(model.unknowns))).tolist()))
    values = pmjp.simulate(model, truth, times, n=series, seed=seed)[column].to_numpy().ravel()
    return {column: values} if times is None else {"time": times, column: values}


def colony(seed: int) -> Table:
    return _simulated(COLONY, "seen", seed, np.arange(40))


def outbreak(seed: int) -> Table:
    return _simulated(OUTBREAK, "cases", seed, np.arange(1, 21))


def cells(seed: int) -> Table:
    return _simulated(CELLS, "M", seed, None, 200)


def overdispersed(seed: int) -> Table:
    table, generator = colony(seed), np.random.default_rng([seed, 1])
    return table | {"seen": generator.poisson(table["seen"] * generator.gamma(3, 1 / 3, len(table["seen"])))}


def running_totals(seed: int) -> Table:
    table = outbreak(seed)
    return table | {"cases": table["cases"].cumsum()}


# name: (the model that is fitted, its tables, their share of the runs)
KINDS: dict[str, tuple[pmjp.Model, Callable[[int], Table], float]] = {
    "a colony, from the model": (COLONY, colony, 0.35),
    "reported cases, from the model": (OUTBREAK, outbreak, 0.15),
    "bursts in single cells, from the model": (CELLS, cells, 0.5),
    "overdispersed counts, fitted as Poisson": (COLONY, overdispersed, 0.1),
    "running totals, fitted as new cases": (OUTBREAK, running_totals, 0.05),
}


def complaints(model: pmjp.Model, table: Table, seed: int) -> list[str]:
    with warnings.catch_warnings(), pmjp.no_progress():
        warnings.simplefilter("ignore", pmjp.PmjpWarning)
        data = pmjp.load_data(table, model)
        return pmjp.check_fit(model, data, pmjp.sample(model, data, draws=100, seed=seed), seed).complaints


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", type=int, help="rows of the table, from 0 (default: all)")
    parser.add_argument("--tables", type=int, default=100, help="from the true models together (default: 100)")
    options = parser.parse_args(arguments)
    print_header("tables", "fitted", "with a complaint")
    for number, (name, (model, simulate, share)) in enumerate(KINDS.items()):
        if number in options.kinds or not options.kinds:
            seeds = range(max(round(share * options.tables), 1))
            print_row(name, len(seeds), sum(bool(complaints(model, simulate(seed), seed)) for seed in seeds))


if __name__ == "__main__":
    main()
