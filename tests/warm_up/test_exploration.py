"""Posteriors that a search near the mode would get wrong, against closed forms."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from problems import assert_below, assert_posterior, problem
from scipy import integrate, stats

import pmjp_jax as pmjp
from pmjp_jax.likelihood.engine import tune

pytestmark = pytest.mark.filterwarnings("error::pmjp_jax.errors.PmjpWarning", "ignore:The chains disagree")
ARRIVALS = {"species": {"X": 0}, "reactions": {"arrive": "0 -> X @ k"}}


def draws_from(pair):
    return pmjp.sample(*pair, chains=16, draws=500, progress=False)


def test_a_posterior_that_mostly_underflows():
    result = draws_from(problem({"time": [0, 5], "X": [0, 0]}, parameters={"k": "gamma(0.001, 0.001)"}, **ARRIVALS))
    cuts = [1e-300, 1e-100, 1e-10]
    assert_below(result, "k", cuts, stats.gamma.cdf(cuts, 0.001, scale=1 / 5.001))
    assert 0.4 < (result["posterior"]["k"] == 0).mean() < 0.55


def test_a_dispersion_that_underflows_is_not_undefined():
    pair = problem(
        {"time": [0], "y": [0]},
        species={"X": 4},
        parameters={"size": "gamma(0.001, 0.001)"},
        reactions={"die": "X -> 0 @ X"},
        observations={"y": "negative_binomial(X, size)"},
    )
    assert (draws_from(pair)["posterior"]["size"] == 0).mean() > 0.4


@pytest.mark.parametrize(("log_prior", "shape"), [(lambda x: 0.0 * x, 11), (lambda x: -jnp.log(x), 10)])
def test_an_improper_prior(log_prior, shape):
    pair = problem({"time": [0, 2e-3], "X": [0, 10]}, parameters={"k": pmjp.Prior(log_prior)}, **ARRIVALS)
    assert_posterior(draws_from(pair), ({"k": (shape / 2e-3, math.sqrt(shape) / 2e-3)},))


@pytest.mark.slow
def test_an_improper_posterior_is_reported():
    pair = problem({"time": [0, 1], "X": [0, 0]}, parameters={"k": pmjp.Prior(lambda x: -jnp.log(x))}, **ARRIVALS)
    with pytest.warns(pmjp.PmjpWarning) as caught:
        pmjp.sample(*pair, progress=False)
    assert any("may be improper" in str(each.message) for each in caught)


@pytest.mark.slow
def test_a_long_thin_curved_ridge():
    """Only the sum of two rates is known, to 1.6%. In their logarithms that is a right angle, 40 nats long."""
    table = {"series": np.arange(200), "time": 1.0, "X": 20}
    priors = dict.fromkeys("ab", "loguniform(1e-7, 1e2)")
    pair = problem(table, start=0, species={"X": 0}, parameters=priors, reactions={"arrive": "0 -> X @ a + b"})

    def mass_below(cut):
        # The density of log a is the mean of 1 / b under the likelihood of the sum, which is all but 1 / (20 - a).
        return integrate.quad(lambda log_a: 1 / (20 - math.exp(log_a)), math.log(1e-7), math.log(cut))[0]

    cuts = [1e-6, 1e-3, 1.0, 10.0]
    assert_below(draws_from(pair), "a", cuts, [mass_below(cut) / mass_below(10.0) / 2 for cut in cuts])
    assert tune(*pair).efficiency > 0.5


def test_chains_start_from_different_searches():
    tuning = tune(*problem({"time": [0, 1], "X": [0, 4]}, parameters={"k": "gamma(2, 1)"}, **ARRIVALS))
    ends = [tuning.problem.scores.theta(end) for end in tuning.exploration.ends]
    found_in = [[start in end for end in ends] for start in tuning.starts(0, 4)]
    np.testing.assert_array_equal(found_in, np.eye(4, dtype=bool))


@pytest.mark.slow
def test_every_order_of_three_interchangeable_rates_is_found():
    """Each order needs other states than the rest, so on the sets of one the others look hopeless."""
    model, data = problem(
        {"time": np.geomspace(0.01, 300, 12), "y": [16, 14, 12, 12, 10, 8, 6, 6, 5, 4, 1, 0]},
        start=0,
        species=dict.fromkeys("ABC", 6),
        parameters=dict.fromkeys("abc", "lognormal(0, 3)"),
        reactions={f"lose_{name}": f"{name} -> 0 @ {name.lower()} * {name}" for name in "ABC"},
        observations={"y": "exact(A + B + C)"},
    )
    peaks = tune(model, data).exploration.survey.peaks
    assert len({tuple(np.argsort(peak.point)) for peak in peaks}) == 6
