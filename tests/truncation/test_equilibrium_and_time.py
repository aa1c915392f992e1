import jax
import numpy as np
import pytest
from problems import QUEUE_REACTIONS, problem, queue_transition
from scipy import linalg, special, stats

import pmjp_jax as pmjp
from pmjp_jax.problem.problem import Problem

slow = pytest.mark.slow


def cells(counts, reactions, species=None, **parts):
    return problem({"X": counts}, species=species or {"X": 0}, reactions=reactions, stationary=True, **parts)


@pytest.mark.parametrize(
    ("reactions", "message"),
    [
        pytest.param({"make": "0 -> X @ 2"}, "no stationary law: X grows without end", marks=slow),
        pytest.param({"make": "0 -> X @ 1 + 1.1 * X", "lose": "X -> 0 @ X"}, "no stationary law", marks=slow),
        ({"up": "X -> 2 X @ X * (90 - X)", "down": "X -> 0 @ X * (90 - X)"}, "several stationary laws.*X = 90"),
    ],
)
def test_a_process_needs_exactly_one_law(reactions, message):
    with pytest.raises(pmjp.ModelError, match=message):
        pmjp.log_likelihood(*cells([2], reactions, {"X": 2}))


def test_a_stationary_start_that_exact_readings_cut():
    parts = {"parameters": {"k": "gamma(2, 0.1)", "mu": "gamma(2, 1)"}, "reactions": QUEUE_REACTIONS, "start": 0}
    pair = problem({"time": [0, 1, 3], "X": [8, 5, 9]}, species={"X": 0}, stationary=True, **parts)
    expected = stats.poisson.pmf(8, 6) * queue_transition(8, 5, 1, 3, 0.5) * queue_transition(5, 9, 2, 3, 0.5)
    assert pmjp.log_likelihood(*pair, {"k": 3.0, "mu": 0.5}) == pytest.approx(np.log(expected), abs=1e-7)


@slow
def test_a_second_mode_behind_a_deep_valley_is_found():
    counts = np.arange(3000)
    births, deaths = np.where(counts < 200, 5.0, 1500.0), 1.0 * counts
    log_law = np.append(0, np.cumsum(np.log(births[:-1] / deaths[1:])))
    value = pmjp.log_likelihood(*cells([4], {"make": "0 -> X @ ifelse(X < 200, 5, 1500)", "lose": "X -> 0 @ X"}))
    assert value < -50 and value == pytest.approx(log_law[4] - special.logsumexp(log_law), abs=1e-6)


def gene(counts, on, off, make):
    reactions = {"open": f"Off -> On @ {on}", "shut": f"On -> Off @ {off}", "make": f"On -> On + X @ {make}"}
    return cells(counts, reactions | {"lose": "X -> 0 @ X"}, {"Off": 1, "On": 0, "X": 0})


@pytest.mark.parametrize(
    ("on", "off", "make"),
    [(2.4, 8e6, 2e7), *(pytest.param(*x, marks=slow) for x in [(0.5, 300, 5000), (1e-7, 1e-4, 900), (1e-3, 0.5, 400)])],
)
def test_a_gene_needs_only_the_counts_that_its_bursts_reach(on, off, make):
    counts = np.array([0, 3, 11])
    if off < 1e4:  # the law of Peccoud and Ycart (1995), as a series of positive terms
        terms = np.arange(3 * make)[:, None]
        rising = special.gammaln(off + terms) - special.gammaln(on + off + counts + terms)
        series = special.logsumexp(rising + stats.poisson.logpmf(terms, make), axis=0)
        shape = special.gammaln(on + counts) - special.betaln(on, off) - special.gammaln(counts + 1)
        truth, error = (series + shape + counts * np.log(make)).sum(), 1e-6
    else:  # its limit, to about 1 / off
        truth, error = stats.nbinom.logpmf(counts, on, off / (off + make)).sum(), 1e-5
    with pmjp.resource_limits(states=5000):
        assert pmjp.log_likelihood(*gene(counts, on, off, make)) == pytest.approx(truth, abs=error)


@pytest.mark.slow
def test_a_gene_that_its_product_holds_open_is_followed_across_the_valley():
    # It gets to 60 once in about exp(45) bursts, and comes back from 600 once in about exp(400) lifetimes.
    assert pmjp.log_likelihood(*gene([0], 1, "ifelse(X < 60, 600, 0)", 600)) < -300


@slow
def test_random_initial_counts_give_a_mixture():
    reactions = {"open": "Y -> X @ 0.7 * Y", "shut": "X -> Y @ 0.3 * X"}
    value = pmjp.log_likelihood(*cells([2, 9], reactions, {"Y": "poisson(6)", "X": 0}))
    assert value == pytest.approx(stats.poisson.logpmf([2, 9], 6 * 0.7).sum(), abs=1e-6)


@slow
def test_bursts_settle_to_a_negative_binomial_with_its_gradient(x64):
    parameters = {"size": "gamma(2, 1)"}
    inputs = cells([0, 7, 31], {"burst": "0 -> geometric(size) X @ 2", "lose": "X -> 0 @ X"}, parameters=parameters)
    value, slope = jax.value_and_grad(pmjp.build_likelihood(*inputs, at={"size": 3.0}))({"size": 3.0})
    assert value == pytest.approx(stats.nbinom.logpmf([0, 7, 31], 2, 1 / 4).sum(), abs=1e-6)
    assert slope["size"] == pytest.approx(38 / 3 - (38 + 6) / 4, abs=1e-6)


def test_cells_that_are_read_at_several_times_share_their_solves():
    table = {"series": range(6), "time": [0, 0, 1, 1, 2.5, 4], "X": [1, 3, 2, 6, 9, 14]}
    reactions = {"make": "0 -> X @ 2 + 3 * time", "lose": "X -> 0 @ X"}
    model, data = problem(table, species={"X": 0}, reactions=reactions, stationary=True, start=0)
    times = np.array(table["time"])
    truth = stats.poisson.logpmf(table["X"], 2 + 3 * (times - 1 + np.exp(-times))).sum()
    assert pmjp.log_likelihood(model, data) == pytest.approx(truth, abs=1e-6)
    assert Problem(model, data).steps.duration.sum() == times.max()


def arrivals(rate, **parts):
    return problem(
        {"time": [10], "X": [4]}, species={"X": 0}, reactions={"arrive": f"0 -> X @ {rate}"}, start=0, **parts
    )


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("1 + sin(time) + 300 * exp(-((time - 6.1) / 1e-4)^2)", 11 - np.cos(10) + 0.03 * np.sqrt(np.pi)),
        pytest.param("0.1 * sqrt(time)", 10**1.5 / 15, marks=pytest.mark.slow),
        ("2 * (sin(pi * time) > 0.5)", 20 / 3),
        pytest.param("logistic(1e4 * (time - 7))", 3, marks=pytest.mark.slow),
    ],
)
def test_no_feature_in_time_is_stepped_over(rate, total):
    assert pmjp.log_likelihood(*arrivals(rate)) == pytest.approx(stats.poisson.logpmf(4, total), abs=1e-6)


@pytest.mark.parametrize("rate", ["time^-0.5", "1 / (time - 3)^2"])
def test_an_unbounded_rate_is_named(rate):
    with pytest.raises(pmjp.ModelError, match=r"'arrive' is unbounded near time.*min\("):
        pmjp.log_likelihood(*arrivals(rate))


@pytest.mark.parametrize("method", ["gibbs", "roulette_gibbs"])
def test_the_gibbs_samplers_refuse_by_name(method):
    with pytest.raises(pmjp.ModelError, match=r"time in a rate.*'auto'"):
        pmjp.sample(*arrivals("k * time", parameters={"k": "gamma(1, 1)"}), method=method)


@pytest.mark.slow
def test_the_slope_in_an_unknown_change_point(x64):
    loglik = pmjp.build_likelihood(
        *arrivals("ifelse(time < tau, 0.1, 0.9)", parameters={"tau": "uniform(0, 10)"}), at={"tau": 6}
    )
    value, slope = jax.value_and_grad(loglik)({"tau": 7.5})
    assert (value, slope["tau"]) == pytest.approx((stats.poisson.logpmf(4, 3), -0.8 * (4 / 3 - 1)), abs=1e-6)


def test_the_shortest_route_to_a_reading_may_be_switched_off():
    reactions = {"pair": "0 -> 2 X @ time > 5", "triple": "0 -> 3 X @ 0.3", "lose": "X -> 0 @ 0.5 * X"}
    rates = np.diag(np.full(57, 0.3), 3) + np.diag(0.5 * np.arange(1, 60), -1)
    truth = linalg.expm(rates - np.diag(rates.sum(axis=1)))[0, 2]
    pair = problem({"time": [1], "X": [2]}, species={"X": 0}, reactions=reactions, start=0)
    assert pmjp.log_likelihood(*pair) == pytest.approx(np.log(truth), abs=1e-6)
