"""Simulations with seasons, bursts, pulses, timed firings, a stationary start and series parameters."""

import numpy as np
import pandas as pd
import pytest
from forward_equations import Case
from problems import assert_moments, problem

import pmjp_jax as pmjp


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 12))])
def test_simulated_tables_are_as_frequent_as_the_likelihood_says(seed):
    case, runs = Case(seed), 20_000
    model, data = case.build()
    pulses = {
        name: law.replace("exact(push)", "exact(min(push, A))") for name, law in model.tables.get("pulses", {}).items()
    }
    model = pmjp.Model(**model.tables | {"observations": {}, "pulses": pulses})
    design = pd.DataFrame(case.rows[0])[["time", "arm", "effort", *pulses]]
    params = case.params | ({"own": 0.6} if case.by_series else {})
    last = pmjp.simulate(model, params, n=runs, data=pmjp.load_data(design, model, require_observations=False)).isel(
        time=-1
    )
    for a, c in pd.DataFrame({name: last[name] for name in "AC"}).value_counts().index[[0, 2, 4]]:
        table = design.assign(A=[np.nan] * (len(design) - 1) + [a], C=[np.nan] * (len(design) - 1) + [c])
        chance = np.exp(pmjp.log_likelihood(model, pmjp.load_data(table, model), params))
        assert abs(((last["A"] == a) & (last["C"] == c)).mean() - chance) < 4 * np.sqrt(chance / runs)
    assert data.labels["arm"] == ("drug", "none")


def test_a_narrow_bump_and_large_bursts():
    rate = "0.1 + 2e4 * exp(-((time - 3.37) / 1e-4)^2)"
    model = pmjp.Model({"X": 0}, reactions={"burst": f"0 -> poisson(500) X @ {rate}"}, start=0)
    firings = 1 + 2 * np.sqrt(np.pi)
    assert_moments(pmjp.simulate(model, times=[10], n=4000)["X"][:, 0], 500 * firings, (500 + 500**2) * firings)


def test_timed_firings_get_rows_that_read_back():
    observations = {"died": "timed(die)", "seen": "binomial(X, 0.5)"}
    model = pmjp.Model({"X": 9}, {"k": "gamma(1, 1)"}, {"die": "X -> 0 @ k * X"}, observations, start=0)
    table = pmjp.simulate(model, {"k": 0.4}, [1, 3], n=40).to_dataframe().dropna(subset="X").reset_index()
    by_series = table.groupby("series")
    assert (table["X"] == 9 - by_series["died"].cumsum()).all() and table["seen"].count() == 80
    before = table["X"] + table["died"]
    exposure = before @ by_series["time"].diff().fillna(table["time"])
    silent = pmjp.Model(**model.tables | {"observations": {"died": "timed(die)"}})
    data = pmjp.load_data(table[["series", "time", "died"]], silent)
    truth = table["died"] @ np.log(0.4 * np.maximum(before, 1)) - 0.4 * exposure
    assert pmjp.log_likelihood(silent, data, {"k": 0.4}) == pytest.approx(truth, abs=1e-6)


@pytest.mark.slow
def test_a_series_parameter_is_drawn_where_it_is_left_out():
    model = pmjp.Model(
        {"X": 0}, reactions={"make": "0 -> X @ own", "lose": "X -> 0 @ X"}, series_parameters={"own": "gamma(3, 1)"},
        stationary=True,
    )  # fmt: skip
    cells = pmjp.simulate(model, n=3000)
    assert_moments(cells["own"], 3, 3)
    assert_moments(cells["X"][:, 0] - cells["own"], 0, 3)


def test_what_cannot_happen_is_an_error():
    pulses = {"cull": "X -> 0 @ exact(cull)"}
    model, data = problem({"time": [0, 1], "X": [3, 0], "cull": [5, 0]}, species={"X": 3}, pulses=pulses)
    assert pmjp.log_likelihood(model, data) == -np.inf
    with pytest.raises(pmjp.ModelError, match=r"pulse 'cull' at time 0.*X = 3.*5 times"):
        pmjp.simulate(model, data=data)
    with pytest.raises(pmjp.ModelError, match="'S' came to -"):
        pmjp.simulate(pmjp.Model({"I": "poisson(9)", "S": "3 - I"}), times=[0], n=20)
    with pytest.raises(pmjp.ModelError, match=r"'r' is inf.*near time 2.*min\("):
        pmjp.simulate(pmjp.Model({"X": 0}, reactions={"r": "0 -> X @ abs(time - 2)^-0.5"}), times=[0, 3], n=9)
