"""The paper's models, and tables simulated with its settings or read from its authors' files.

The rates and observation times are those of the scripts that accompany Georgoulas, Hillston and Sanguinetti (2017).
"""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pmjp_jax as pmjp


class Setting(NamedTuple):
    species: dict[str, int]
    rates: dict[str, tuple[float, str]]  # the true value and the prior
    reactions: dict[str, str]
    times: Sequence[float]
    observed: Sequence[str]


_EPIDEMIC = {"infection": "S + I -> 2 I @ beta * S * I", "recovery": "I -> R @ gamma * I"}
_EPIDEMIC_RATES = {"beta": (0.4, "gamma(1.5, 5)"), "gamma": (0.5, "gamma(1.5, 5)")}
SETTINGS = {
    "lotka_volterra": Setting(
        {"X": 5, "Y": 20},
        {f"theta{n}": (rate, "gamma(4, 10000)") for n, rate in enumerate([1e-4, 5e-4, 5e-4, 1e-4], 1)},
        {
            "predator_birth": "X + Y -> 2 X + Y @ theta1 * X * Y",
            "predator_death": "X -> 0 @ theta2 * X",
            "prey_birth": "Y -> 2 Y @ theta3 * Y",
            "prey_death": "X + Y -> X @ theta4 * X * Y",
        },
        range(0, 3001, 200),
        "XY",
    ),
    "sir_finite": Setting(
        {"S": 10, "I": 5, "R": 0}, _EPIDEMIC_RATES, _EPIDEMIC, [0, 0.34, 0.56, 0.82, 2.59, 5.18], "SIR"
    ),
    "sir_open": Setting(
        {"S": 10, "I": 5, "R": 0},
        _EPIDEMIC_RATES | {"arrival_rate": (0.4, "gamma(1.5, 5)")},
        _EPIDEMIC | {"arrival": "0 -> S @ arrival_rate"},
        [0, 0.18, 0.56, 1.72, 2.19, 4.14, 5.0, 8.09, 10.55, 18.2, 30.14],
        "SIR",
    ),
    "birth_death": Setting(
        {"X": 10},
        {"birth_rate": (150, "gamma(3, 0.02)"), "death_rate": (1, "gamma(3, 3)")},
        {"birth": "0 -> X @ birth_rate", "death": "X -> 0 @ death_rate * X"},
        [0, 1, 2, 4, 7, 10],
        "X",
    ),
    "toggle": Setting(
        {"P1": 20, "P2": 0, "G1_on": 0, "G1_off": 1, "G2_on": 1, "G2_off": 0},
        {
            f"theta{n}": (rate, "gamma(1.5, 1 / 3)" if n < 3 else "gamma(3, 5)")
            for n, rate in enumerate([5, 5, 0.25, 0.25, 0.1, 0.1, 0.1, 0.1], 1)
        },
        {
            f"{name}{own}": text.format(own=own, other=3 - own, rate=f"theta{first + own}")
            for first, name, text in [
                (0, "express", "G{own}_on -> G{own}_on + P{own} @ {rate}"),
                (2, "degrade", "P{own} -> 0 @ {rate} * P{own}"),
                (4, "activate", "G{own}_off -> G{own}_on @ {rate}"),
                (6, "repress", "G{own}_on -> G{own}_off @ {rate} * exp(0.1 * P{other})"),
            ]
            for own in (1, 2)
        },
        range(0, 101, 5),
        ["P1", "P2"],
    ),
}


def true_rates(name: str) -> dict[str, float]:
    return {rate: value for rate, (value, _) in SETTINGS[name].rates.items()}


def load(name: str, folder: Path | None) -> tuple[pmjp.Model, pmjp.Data]:
    setting = SETTINGS[name]
    model = pmjp.Model(setting.species, {rate: prior for rate, (_, prior) in setting.rates.items()}, setting.reactions)
    if folder is not None:
        return model, pmjp.load_data(folder / name / "data.csv", model)
    path = pmjp.simulate(model, true_rates(name), list(setting.times), seed=0)
    return model, pmjp.load_data(path[list(setting.observed)], model)


def prior_draws(model: pmjp.Model, count: int, seed: int = 0) -> list[dict[str, float]]:
    generator = np.random.default_rng(seed)
    return [
        {name: float(prior.quantile(generator.random())) for name, prior in model.priors.items()} for _ in range(count)
    ]


def draws_of(result: Any, model: pmjp.Model) -> np.ndarray:
    """[chain, draw, unknown]"""
    return np.stack([result["posterior"][name].values for name in model.unknowns], axis=-1)


def scale_reduction(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gelman and Rubin's PSRF on the second half of ever longer runs: the lengths, and [length, unknown]."""
    lengths = np.unique(np.geomspace(4, draws.shape[1], 80).astype(int))
    factors = []
    for length in lengths:
        kept = draws[:, length // 2 : length]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = kept.mean(axis=1).var(axis=0, ddof=1) / kept.var(axis=1, ddof=1).mean(axis=0)
        factors.append(np.sqrt(1 - 1 / kept.shape[1] + ratio))
    return lengths, np.array(factors)


def iterations_to_converge(draws: np.ndarray) -> str:
    """The length from which the PSRF stays below 1.1, averaged over the unknowns. Early dips are mere noise."""
    lengths, factors = scale_reduction(draws)
    stays = np.logical_and.accumulate(factors[::-1] < 1.1, axis=0)[::-1]
    if not stays[-1].all():
        return f"> {lengths[-1]}"
    return f"{lengths[stays.argmax(axis=0)].mean():.0f}"


def parse(description: str | None, arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, metavar="DIR", help="read DIR/NAME/data.csv instead of simulating")
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument("--figures", type=Path, default=Path("experiments/output"), metavar="DIR")
    options = parser.parse_args(arguments)
    options.figures.mkdir(parents=True, exist_ok=True)
    # Several runs here are meant to mix badly, and the tables say how badly.
    warnings.simplefilter("ignore", pmjp.PmjpWarning)
    return options
