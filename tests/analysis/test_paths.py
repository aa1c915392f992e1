import functools
import math

import numpy as np
import pytest
from problems import QUEUE_REACTIONS, assert_mean, fixed_result, problem, queue, queue_transition
from scipy import linalg, stats

import pmjp_jax as pmjp
from pmjp_jax.truncation import bridges, checked

ARRIVALS = {"species": {"X": 0}, "parameters": {"k": "gamma(2, 1)"}, "reactions": {"arrive": "0 -> X @ k"}}


def assert_law(counts, chances):
    """A chi-squared test, with the rare values pooled."""
    counts = np.asarray(counts).ravel()
    seen, expected = np.bincount(counts, minlength=len(chances)), np.asarray(chances) * len(counts)
    assert len(seen) == len(expected) and not seen[expected == 0].any()
    common = expected >= 10
    pooled = [np.append(cells[common], cells[~common].sum() + 1) for cells in (seen, expected)]
    assert stats.chisquare(*pooled, sum_check=False).pvalue > 1e-3


def test_arrivals_between_two_counts_are_binomial_whatever_the_rate():
    model, data = problem({"time": [0, 2], "X": [0, 10]}, **ARRIVALS)
    result = fixed_result(model, 30_000, k=np.geomspace(0.02, 30, 30_000))
    paths = pmjp.sample_paths(model, data, result, times=[1, 0, 2, 0.2])["X"]
    assert paths.dims == ("chain", "draw", "series", "time")
    assert (paths.sel(time=0) == 0).all() and (paths.sel(time=2) == 10).all()
    for half in (slice(0, 14_999), slice(15_000, None)):
        assert_law(paths.sel(time=1, draw=half), stats.binom.pmf(np.arange(11), 10, 0.5))
    assert_law(paths.sel(time=0.2), stats.binom.pmf(np.arange(11), 10, 0.1))


def test_a_forecast_of_deaths_follows_later_covariates():
    model, data = problem(
        {"time": [0, 1, 2], "X": [9, 4, None], "dose": [1, 1, 3]},
        covariates=["dose"],
        species={"X": 9},
        parameters={"idle": "gamma(1, 1)"},
        reactions={"die": "X -> 0 @ 0.5 * dose * X"},
    )
    paths = pmjp.sample_paths(model, data, fixed_result(model, idle=1.0), times=[2, 2.5], firings=True)
    assert_law(paths["X"].sel(time=2), stats.binom.pmf(np.arange(5), 4, math.exp(-0.5)))
    assert_law(paths["X"].sel(time=2.5), stats.binom.pmf(np.arange(5), 4, math.exp(-1.25)))
    assert (paths["X"] + paths["firings_die"] == 9).all()


def test_a_bridge_of_an_unbounded_process_and_its_events():
    model, data = queue()
    result = fixed_result(model, k=6.0, mu=1.5)
    paths = pmjp.sample_paths(model, data, result, times=[0.6, 1.5, 3, 3.5])["X"]
    assert (paths.sel(time=[1.5, 3, 3.5]) == [3, 2, 4]).all()
    bridge = np.array([queue_transition(3, x, 0.6, 6, 1.5) * queue_transition(x, 3, 0.9, 6, 1.5) for x in range(30)])
    assert_law(paths.sel(time=0.6), bridge / bridge.sum())

    events = pmjp.sample_events(model, data, result, until=5, draws=500)
    assert 4.99 < events["time"].max() <= 5
    by_draw = events.groupby("draw")
    assert (by_draw["time"].diff().dropna() > 0).all() and (by_draw.first()["X"] == 3).all()
    assert (by_draw["X"].diff().dropna() == np.where(events["reaction"].dropna() == "arrive", 1, -1)).all()
    assert (events[events["time"] <= 3.5].groupby("draw")["X"].last() == 4).all()
    assert_law(events[events["time"] <= 0.6].groupby("draw")["X"].last(), bridge / bridge.sum())


@pytest.mark.slow
def test_unreported_cases_and_an_unknown_start():
    model, data = problem(
        {"series": ["a", "a", "b"], "time": [1, 2, 1], "cases": [3, 1, None], "early": [2, None, None]},
        start=0,
        species={"X": 0, "Y": "poisson(k)"},
        parameters={"k": "gamma(2, 1)"},
        reactions={"arrive": "0 -> X @ k"},
        observations={"cases": "binomial(count(arrive), 0.25)", "early": "binomial(Y, 0.5)"},
    )
    paths = pmjp.sample_paths(model, data, fixed_result(model, k=4.0), times=[0, 2], firings=True)
    counts = np.arange(40)
    assert_law(paths["firings_arrive"].sel(series="a", time=2) - 4, stats.poisson.pmf(counts, 6))
    assert_law(paths["Y"].sel(series="a", time=0) - 2, stats.poisson.pmf(counts, 2))
    assert_law(paths["Y"].sel(series="b", time=0), stats.poisson.pmf(counts, 4))
    assert_law(paths["X"].sel(series="b", time=2), stats.poisson.pmf(counts, 8))


@functools.cache
def noisy_queue():
    return problem(
        {"time": [0.5, 1, 1.5], "seen": [15, 31, 20]},
        start=0,
        species={"X": "poisson(60)"},
        parameters={"k": "gamma(2, 0.02)", "mu": 0.8},
        reactions=QUEUE_REACTIONS,
        observations={"seen": "binomial(X, 0.3)"},
    )


def noisy_queue_laws(k, mu, readings):
    """The count at times 0, 0.25, ..., by forward and backward passes with a dense exponential."""
    counts = np.arange(400)
    generator = np.diag(np.full(399, k), 1) + np.diag(mu * counts[1:], -1) - np.diag(k + mu * counts)
    step = np.maximum(linalg.expm(generator / 4), 0)
    weights = [np.ones(400) if y is None else stats.binom.pmf(y, counts, 0.3) for y in readings]
    forward, backward = [stats.poisson.pmf(counts, 60) * weights[0]], [np.ones(400)]
    for early, late in zip(weights[1:], weights[:0:-1]):
        forward.append(forward[-1] @ step * early)
        backward.append(step @ (late * backward[-1]))
    laws = np.array(forward) * backward[::-1]
    return laws / laws.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(
    "route", ["jumps", *(pytest.param(x, marks=pytest.mark.slow) for x in ("logarithms", "counts", "second design"))]
)
def test_every_route_to_a_hidden_count(route, monkeypatch):
    if route == "counts":
        monkeypatch.setattr(bridges, "MAX_WALKED_STEPS", 0)
    if route == "logarithms":
        monkeypatch.setattr("pmjp_jax.truncation.growth.UNDERFLOW_SURPRISE", -np.inf)
    if route == "second design":  # sets that are built for one of the two rates are far too small for the other
        monkeypatch.setattr(checked, "LANES", 1)
    model, data = noisy_queue()
    rates = [5.0, 260.0] if route == "second design" else [40.0, 70.0]
    result = fixed_result(model, 1600, k=np.tile(rates, 800))
    paths = pmjp.sample_paths(model, data, result, times=[0, 0.75, 1, 1.75])["X"].values[0, :, 0]
    for first, k in enumerate(rates):
        laws = noisy_queue_laws(k, 0.8, [None, None, 15, None, 31, None, 20, None])[[0, 3, 4, 7]]
        for counts, law in zip(paths[first::2].T, laws):
            assert_mean(counts, mean := law @ np.arange(400))
            assert_mean((counts - mean) ** 2, law @ (np.arange(400) - mean) ** 2)


@pytest.mark.slow
def test_a_stiff_model_has_counts_though_its_jumps_are_too_many():
    model, data = problem(
        {"time": [0, 2], "X": [0, 10], "A": [1, 0]},
        species={"X": 0, "A": 1, "B": 0},
        parameters={"k": "gamma(2, 1)"},
        reactions={"arrive": "0 -> X @ k", "flip": "A -> B @ 1e6", "flop": "B -> A @ 3e6"},
    )
    result = fixed_result(model, k=4.0)
    with pmjp.resource_limits(jumps=1e5):
        paths = pmjp.sample_paths(model, data, result, times=[0.5, 1, 2])
        with pytest.raises(pmjp.LimitError, match="jumps"):
            pmjp.sample_events(model, data, result)
    assert_law(paths["X"].sel(time=1), stats.binom.pmf(np.arange(11), 10, 0.5))
    assert_law(paths["X"].sel(time=1) - paths["X"].sel(time=0.5), stats.binom.pmf(np.arange(11), 10, 0.25))
    assert_law(paths["A"].sel(time=1), [0.25, 0.75])
    assert (paths["X"].sel(time=2) == 10).all() and (paths["B"].sel(time=2) == 1).all()


@pytest.mark.slow
def test_a_reading_that_takes_far_more_jumps_than_expected():
    model, data = problem({"time": [0, 2], "X": [0, 300]}, **ARRIVALS)
    paths = pmjp.sample_paths(model, data, fixed_result(model, 600, k=0.5), times=[1], firings=True)
    assert_mean(paths["X"].values.ravel(), 150)
    assert_mean((paths["X"].values.ravel() - 150) ** 2, 75)


@pytest.mark.slow
def test_readings_long_after_an_extinction_need_few_sets(monkeypatch):
    growths, grow = [], checked.grow
    monkeypatch.setattr(checked, "grow", lambda *given: growths.append(1) or grow(*given))
    model, data = problem(
        {"time": np.arange(7, 57, 7), "y": [2] + [0] * 7},
        start=0,
        species={"I": 5},
        parameters={"b": "gamma(2, 5)", "g": 0.7},
        reactions={"infect": "I -> 2 I @ b * I", "recover": "I -> 0 @ g * I"},
        observations={"y": "poisson(0.8 * I)"},
    )
    events = pmjp.sample_events(model, data, fixed_result(model, 40, b=np.linspace(0.35, 0.45, 40)))
    assert 1 <= len(growths) <= 2 and (events.groupby("draw")["I"].last() == 0).all()


@pytest.mark.slow
def test_a_law_that_is_undefined_only_in_states_ruled_out_and_any_sharing_of_the_draws(monkeypatch):
    model, data = problem(
        {"time": [1, 2], "A": [2, 1], "ratio": [1.4, 2.1]},
        start=0,
        species={"A": 2, "B": 3},
        parameters={"k": "gamma(2, 1)"},
        reactions={"arrive": "0 -> A @ k", "leave": "A -> 0 @ A", "decay": "B -> 0 @ 0.1 * B"},
        observations={"ratio": "normal(B / A, 1)"},
    )
    result = fixed_result(model, k=np.linspace(1, 2, 2000))
    paths = pmjp.sample_paths(model, data, result, times=[1, 1.5, 3])
    counts, survival = np.arange(4), math.exp(-0.1)
    later = stats.binom.pmf(counts, counts[:, None], survival) @ stats.norm.pdf(2.1, counts)
    law = stats.binom.pmf(counts, 3, survival) * stats.norm.pdf(1.4, counts / 2) * later
    assert_law(paths["B"].sel(time=1), law / law.sum())

    monkeypatch.setattr("pmjp_jax.truncation.paths.lanes_for", lambda *_: 8)
    monkeypatch.setattr("pmjp_jax.truncation.paths.worker_count", lambda: 5)
    assert pmjp.sample_paths(model, data, result, times=[1, 1.5, 3]).equals(paths)


def test_a_forecast_carries_the_uncertainty_of_the_rate():
    model, data = problem({"time": [0, 2], "X": [0, 10]}, **ARRIVALS)
    rates = np.random.default_rng(0).gamma(12, 1 / 3, 3000)
    later = pmjp.sample_paths(model, data, fixed_result(model, 3000, k=rates), times=[12])["X"].values.ravel() - 10
    assert_mean((later - 40) ** 2, 40 + 100 * 12 / 9)


def test_bad_requests():
    model, data = queue()
    result = fixed_result(model, 4, k=6.0, mu=1.5)
    with pytest.raises(pmjp.PmjpError, match="before the start"):
        pmjp.sample_paths(model, data, result, times=[-1, 1])
    with pytest.raises(pmjp.PmjpError, match="no series 'z'"):
        pmjp.sample_paths(model, data, result, series=["z"])
    with pytest.raises(pmjp.PmjpError, match="another model"):
        pmjp.sample_paths(
            *problem(
                {"time": [0, 1], "X": [0, 1]},
                **ARRIVALS | {"parameters": {"q": "gamma(1, 1)"}, "reactions": {"a": "0 -> X @ q"}},
            ),
            result,
        )


@pytest.mark.slow
def test_an_exploding_forecast_stops():
    model, data = problem(
        {"time": [0, 0.01], "X": [2, 3]},
        **ARRIVALS | {"species": {"X": 2}, "reactions": {"boom": "2 X -> 3 X @ k * X^2"}},
    )
    with pytest.raises(pmjp.LimitError, match="boom"), pmjp.resource_limits(jumps=1e5):
        pmjp.sample_paths(model, data, fixed_result(model, 20, k=1.0), times=[10])
