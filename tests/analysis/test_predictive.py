"""Predictive draws against closed forms, and under priors that explode."""

import numpy as np
import pandas as pd
import pytest
from problems import assert_moments

import pmjp_jax as pmjp
from pmjp_jax.analysis import predictive
from pmjp_jax.results import build_result


def problem(prior, reaction, draws, observations=None, **columns):
    model = pmjp.Model({"X": 1}, {"k": prior}, {"grow": reaction}, observations, start=0)
    data = pmjp.load_data(pd.DataFrame(columns), model)
    return model, data, build_result(model, data, {"k": draws}, {}, {})


def arrivals(draws):
    columns = {"series": ["a", "a", "a", "b"], "time": [1, 2, 3, 0.5], "X": [2, None, 9, 4]}
    return problem("gamma(6, 2)", "0 -> X @ k", draws, **columns)


def test_predictive_groups_have_closed_form_moments(tmp_path, monkeypatch):
    monkeypatch.setattr(predictive, "_ROWS_PER_BATCH", 5000)
    model, data, idata = arrivals(np.array([[1.0], [10.0]]) + np.zeros(3000))
    assert pmjp.add_predictive(model, data, idata, prior_draws=6000) is idata
    pmjp.save_result(idata, tmp_path / "out.nc")
    idata = pmjp.load_result(tmp_path / "out.nc")

    times = np.array([1, 3, 0.5])
    for group in ("prior_predictive", "posterior_predictive"):
        replicated = idata[group]["X"]
        assert replicated.dims == ("chain", "draw", "row")
        assert (replicated.isnull() == idata["observed_data"]["X"].isnull()).all()
        assert replicated["series"].values.tolist() == ["a", "a", "a", "b"]
    for chain, rate in enumerate((1, 10)):
        assert_moments(idata["posterior_predictive"]["X"][chain].dropna("row"), 1 + rate * times, rate * times)
    rates, counts = idata["prior"]["k"].values[0], idata["prior_predictive"]["X"][0].dropna("row").values
    assert_moments(rates, 3, 1.5)
    assert_moments(counts - rates[:, None] * times, 1, 3 * times)


def test_either_group_can_be_left_out_without_changing_the_other():
    model, data, both = arrivals(np.full((1, 20), 2.0))
    pmjp.add_predictive(model, data, both, prior_draws=20, seed=4)
    alone = pmjp.add_predictive(*arrivals(np.full((1, 20), 2.0)), prior=False, seed=4)
    assert "prior" not in alone
    assert alone["posterior_predictive"]["X"].equals(both["posterior_predictive"]["X"])


def test_exploding_prior_draws_are_left_blank_and_counted():
    model, data, idata = problem("lognormal(0, 500)", "X -> 2 X @ k * X", np.ones((1, 5)), time=[1], X=[3])
    with pmjp.resource_limits(jumps=1e6), pytest.warns(pmjp.PmjpWarning, match="of 500 prior predictive") as caught:
        pmjp.add_predictive(model, data, idata)
    rates, blank = idata["prior"]["k"].values[0], idata["prior_predictive"]["X"].isnull().values[0, :, 0]
    assert blank[rates > 30].all() and not blank[rates < 3].any()
    assert str(caught[0].message).startswith(f"{blank.sum()} of")
    assert idata["prior_predictive"].attrs["blank_draws"] == blank.sum()
    assert idata["posterior_predictive"].attrs["blank_draws"] == 0


def test_prior_draws_outside_the_range_of_a_rate_or_a_law_are_blank():
    model, data, idata = problem(
        "normal(0.5, 1)", "0 -> X @ k", np.full((1, 5), 0.5), {"y": "binomial(X, k^2)"}, time=[1], y=[1]
    )
    with pytest.warns(pmjp.PmjpWarning, match="left blank"):
        pmjp.add_predictive(model, data, idata, prior_draws=100)
    rates = idata["prior"]["k"].values[0]
    np.testing.assert_array_equal(idata["prior_predictive"]["y"].isnull()[0, :, 0], (rates < 0) | (rates > 1))


def test_posterior_draws_that_honestly_take_many_jumps_are_kept():
    model, data, idata = problem("gamma(1, 1)", "0 -> X @ k", np.full((2, 20), 9000.0), time=[1], X=[9000])
    with pmjp.resource_limits(jumps=10_000):
        pmjp.add_predictive(model, data, idata, prior=False)
    assert (idata["posterior_predictive"]["X"] > 8000).all()


def test_other_data_are_refused():
    model, _, idata = arrivals(np.ones((1, 5)))
    with pytest.raises(pmjp.PmjpError, match="other data"):
        pmjp.add_predictive(model, pmjp.load_data(pd.DataFrame({"time": [1], "X": [2]}), model), idata)
