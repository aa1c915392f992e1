"""Point estimates, evidence and pointwise terms against closed forms."""

import dataclasses
import math
import warnings

import numpy as np
import pytest
from problems import fixed_result, hidden_queue, hidden_queue_truth, problem, queue, queue_transition, queue_truth
from scipy import linalg, optimize, stats

import pmjp_jax as pmjp
from pmjp_jax.analysis import evidence, fit
from pmjp_jax.analysis.inspection import inspect_problem
from pmjp_jax.cache import Store
from pmjp_jax.likelihood.engine import tune_cheaper
from pmjp_jax.warm_up import budgets


def arrivals(count):
    table = {"time": [0, 2], "X": [0, count]}
    return problem(table, species={"X": 0}, parameters={"k": "gamma(3, 1)"}, reactions={"arrive": "0 -> X @ k"})


def test_maximum_likelihood_and_mode():
    best = pmjp.fit(*arrivals(10))
    assert best.converged and best.params["k"] == pytest.approx(5, rel=1e-5)
    assert best.standard_errors["k"] == pytest.approx(math.sqrt(10) / 2, rel=1e-4)
    assert best.log_likelihood == pytest.approx(stats.poisson.logpmf(10, 10), abs=1e-8)
    # The posterior is Gamma(13, 3). Its mode in the logarithm would be 13 / 3.
    assert pmjp.fit(*arrivals(10), prior=True).params["k"] == pytest.approx(4, rel=1e-5)


def test_a_maximum_at_the_edge_is_said_to_be_there():
    with pytest.warns(pmjp.PmjpWarning, match="edge of its range"):
        best = pmjp.fit(*arrivals(0))
    assert best.params["k"] < 1e-3 and best.standard_errors["k"] == math.inf


@pytest.mark.parametrize(("make", "truth"), [(queue, queue_truth), (hidden_queue, hidden_queue_truth)])
def test_evidence(make, truth):
    result = pmjp.sample(*make(), draws=500, progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pmjp.PmjpWarning)
        value, error = pmjp.evidence(*make(), result)
    assert 0 < error < 0.02 and abs(value - truth()[1]) < 4 * error


@pytest.mark.slow
def test_evidence_starts_again_when_its_proposal_is_too_narrow(monkeypatch):
    tuning = tune_cheaper(*queue())[0]
    narrow = tuning.proposal._replace(mixture=tuning.proposal.mixture.widened(0.08))
    tuning = dataclasses.replace(tuning, proposal=narrow, built=Store())
    monkeypatch.setattr(evidence, "tune_cheaper", lambda *_: (tuning, ""))
    with monkeypatch.context() as patch, pytest.warns(pmjp.PmjpWarning, match="can be trusted"):
        patch.setattr(budgets, "RESTARTS", 0)
        pmjp.evidence(*queue(), fixed_result(queue()[0], 9, k=np.linspace(2, 7, 9), mu=1.2))
    value, error = pmjp.evidence(*queue())
    assert error < 0.02 and abs(value - queue_truth()[1]) < 4 * error


@pytest.mark.slow
def test_fit_finds_a_start_where_few_parameters_can_give_the_data():
    counts, reactions = [3, 9, 21, 35, 38], {"birth": "N -> 2 N @ r * N * max(0, 1 - N / K)"}
    priors = {"r": "uniform(0, 5)", "K": "uniform(1, 38.5)"}
    pair = problem({"time": range(5), "N": counts}, species={"N": 3}, parameters=priors, reactions=reactions)

    def log_likelihood(r, K):
        rates = r * np.arange(39) * np.maximum(0, 1 - np.arange(39) / K)
        return np.log(linalg.expm(np.diag(rates[:-1], 1) - np.diag(rates))[counts[:-1], counts[1:]]).sum()

    truth = optimize.minimize(lambda x: -log_likelihood(*x), [1.0, 38.2], bounds=[(0.1, 5), (37.1, 38.5)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmjp.PmjpWarning)
        best = pmjp.fit(*pair)
    assert best.log_likelihood == pytest.approx(-truth.fun, abs=2e-3) and best.params["K"] > 37


def test_fit_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(fit, "_ITERATIONS", 0)
    monkeypatch.setattr(fit, "_best_peak", lambda *_: (np.log([2.0]), np.eye(1)))
    with pytest.warns(pmjp.PmjpWarning, match="did not converge.*not level in k"):
        assert not pmjp.fit(*arrivals(10)).converged


def test_terms_by_row_are_one_step_ahead():
    model, data = problem(
        {"time": [1, 1.5, 2, 3], "y": [2.0, None, 9.0, 4.0]},
        start=0,
        species={"X": 0},
        parameters={"k": "gamma(3, 1)"},
        reactions={"arrive": "0 -> X @ k", "die": "X -> 0 @ X"},
        observations={"y": "normal(X, 1)"},
    )
    rates = np.array([2.0, 5.0, 2.0])
    terms = pmjp.add_log_likelihood(model, data, fixed_result(model, 3, k=rates))["log_likelihood"]["readings"]
    assert terms["time"].values.tolist() == [1, 2, 3]
    counts = np.arange(28)
    for k, found in zip(rates, terms.values[0]):
        survivors = stats.binom.pmf(counts, counts[:, None], math.exp(-1))
        step, mass = survivors @ stats.poisson.pmf(counts - counts[:, None], k * (1 - math.exp(-1))), np.eye(28)[0]
        for y, term in zip([2.0, 9.0, 4.0], found):
            mass = mass @ step * stats.norm.pdf(y, counts)
            assert term == pytest.approx(math.log(mass.sum()), abs=1e-5)
            mass /= mass.sum()


def test_terms_by_series_feed_loo():
    import arviz as az

    counts = [2, 5, 3, 4, 1, 3, 6, 2]
    model, data = problem(
        {"series": list("abcdefgh"), "time": 1.0, "X": counts},
        start=0,
        species={"X": 0},
        parameters={"k": "gamma(3, 1)"},
        reactions={"arrive": "0 -> X @ k", "die": "X -> 0 @ X"},
    )
    result = pmjp.add_log_likelihood(model, data, pmjp.sample(model, data, progress=False))
    k = result["posterior"]["k"].values
    np.testing.assert_allclose(
        result["log_likelihood"]["readings"].sel(series="b"), np.log(queue_transition(0, 5, 1, k, 1)), atol=1e-5
    )
    # Leaving one out, the prediction is negative binomial.
    exposure = 1 - math.exp(-1)
    exact = sum(stats.nbinom.logpmf(y, 3 + sum(counts) - y, (1 + 7 * exposure) / (1 + 8 * exposure)) for y in counts)
    loo = az.loo(result)
    assert (loo.elpd_loo if az.__version__.startswith("0.") else loo.elpd) == pytest.approx(exact, abs=0.15)


def test_inspection():
    found = inspect_problem(*hidden_queue())
    assert (found.hidden, found.unbounded, found.segments) == (("X",), ("X",), 2)
    capped = problem(
        {"time": [0, 1], "N": [3, 4]},
        species={"N": 3},
        reactions={"birth": "N -> 2 N @ N * max(0, 1 - N / 20)", "death": "N -> 0 @ N"},
    )
    assert inspect_problem(*capped).unbounded == ()


def test_terms_hold_at_every_draw_of_a_long_ridge():
    model, data = problem(
        {"time": [1], "y": [2]},
        start=0,
        species={"X": 0},
        parameters={"k": "lognormal(1, 1)", "p": "beta(1, 2)"},
        reactions={"arrive": "0 -> X @ k"},
        observations={"y": "binomial(X, p)"},
    )
    k, p = np.exp(np.random.default_rng(0).normal([1, -1.5], [1, 0.4], (400, 2))).T
    terms = pmjp.add_log_likelihood(model, data, fixed_result(model, 400, k=k, p=p))["log_likelihood"]["readings"]
    np.testing.assert_allclose(terms.values.ravel(), stats.poisson.logpmf(2, k * p), atol=1e-5, rtol=0)


def test_evidence_keeps_prior_mass_at_rates_that_round_to_zero():
    pair = problem(
        {"time": [0, 1], "X": [3, 3]},
        species={"X": 3},
        parameters={"k": "gamma(0.001, 0.001)"},
        reactions={"die": "X -> 0 @ k * X"},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmjp.PmjpWarning)
        value, error = pmjp.evidence(*pair)
    assert error < 0.02 and abs(value - 0.001 * math.log(0.001 / 3.001)) < 4 * error
