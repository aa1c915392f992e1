"""The benchmark's problems. Eyam's counts are real, and the other tables are simulated with fixed seeds."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import pmjp_jax as pmjp
from pmjp_jax.examples import example_files

from ..paper import SETTINGS, true_rates


class Case(NamedTuple):
    tables: dict[str, Any]  # of the model
    truth: dict[str, float]  # or a point near the posterior's peak
    times: Sequence[float] = ()
    columns: Sequence[str] = ()
    file: Path | None = None  # in place of a simulation

    def table(self) -> pd.DataFrame:
        if self.file:
            return pd.read_csv(self.file)
        path = pmjp.simulate(pmjp.Model(**self.tables), self.truth, list(self.times), seed=0)
        return path.to_dataframe().reset_index()[["time", *self.columns]]


def _from_paper(name: str) -> Case:
    setting = SETTINGS[name]
    priors = {rate: prior for rate, (_, prior) in setting.rates.items()}
    tables = {"species": setting.species, "parameters": priors, "reactions": setting.reactions}
    return Case(tables, true_rates(name), setting.times, list(setting.observed))


def _example(name: str, truth: dict[str, float], *parts: str) -> Case:
    model_file, data_file = example_files(name)
    tables = pmjp.load_model(model_file).tables
    return Case({part: tables[part] for part in ("species", "parameters", "reactions", *parts)}, truth, file=data_file)


_PREDATORS = _from_paper("lotka_volterra")
_TOWN = _example("town", {"R0": 2.0, "recovery": 0.2, "reporting": 0.4}, "observations", "start")
CASES = {
    "eyam": _example("eyam", {"beta": 0.0196, "gamma": 3.2}),
    "lotka_volterra": _PREDATORS,
    "lotka_volterra_noisy": _PREDATORS._replace(
        tables=_PREDATORS.tables | {"start": 0, "observations": {"x": "normal(X, 2)", "y": "normal(Y, 2)"}},
        times=_PREDATORS.times[1:],
        columns=["x", "y"],
    ),
    "predation": Case(
        {
            "species": {"X": 30, "Y": 40},
            "parameters": {"starve": "lognormal(-1.5, 1)", "breed": "lognormal(-1.5, 1)", "eat": "lognormal(-4, 1)"},
            "reactions": {
                "death": "X -> 0 @ starve * X",
                "birth": "Y -> 2 Y @ breed * Y",
                "predation": "X + Y -> 2 X @ eat * X * Y",
            },
        },
        {"starve": 0.3, "breed": 0.4, "eat": 0.01},
        range(21),
        ["X", "Y"],
    ),
    "birds": Case(
        {
            "species": {"N": 30},
            "parameters": {"birth": "gamma(1, 1)", "death": "gamma(1, 1)"},
            "reactions": {"hatch": "N -> 2 N @ birth * N", "die": "N -> 0 @ death * N"},
        },
        {"birth": 0.28, "death": 0.23},
        [*range(10), *range(21, 27)],
        ["N"],
    ),
    "sir_finite": _from_paper("sir_finite"),
    "sir_open": _from_paper("sir_open"),
    "town": _TOWN,
    "city": Case(
        _TOWN.tables
        | {"species": {"S": 999_992, "E": 0, "I": 8}, "parameters": _TOWN.tables["parameters"] | {"N": 1_000_000}},
        _TOWN.truth,
        range(7, 169, 7),
        ["reported"],
    ),
}


def case(name: str) -> tuple[pmjp.Model, pmjp.Data]:
    model = pmjp.Model(**CASES[name].tables)
    return model, pmjp.load_data(CASES[name].table(), model)


def write_files(tables: dict[str, Any], table: pd.DataFrame, folder: str) -> tuple[Path, Path]:
    """A model file and a CSV, for the command."""
    model_file, data_file = Path(folder, "model.toml"), Path(folder, "data.csv")
    lines = [f"{key} = {json.dumps(value)}" for key, value in tables.items() if not isinstance(value, dict)]
    for part, entries in tables.items():
        if isinstance(entries, dict):
            lines += [f"[{part}]", *(f"{name} = {json.dumps(entry)}" for name, entry in entries.items())]
    model_file.write_text("\n".join(lines))
    table.to_csv(data_file, index=False)
    return model_file, data_file
