"""The simulator against closed forms. Tolerances are 4.5 Monte Carlo standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from problems import assert_moments
from scipy import linalg, stats

import pmjp_jax as pmjp
from pmjp_jax.simulation import run_forward, stream_jumps

QUEUE = {
    "species": {"X": 10},
    "parameters": {"k": "gamma(2, 1)", "mu": "gamma(2, 1)"},
    "reactions": {"arrive": "0 -> X @ k", "leave": "X -> 0 @ mu * X"},
    "start": 0,
}
AT = {"k": 8.0, "mu": 0.5}


def queue(**changes):
    return pmjp.Model(**QUEUE | changes)


def table(model, **columns):
    return pmjp.load_data(pd.DataFrame(columns), model, require_observations=False)


@pytest.mark.parametrize("n", [390, 20_000], ids=["one lane", "many lanes"])
def test_immigration_death_has_its_closed_form_moments(n):
    times = np.array([0, 0.1, 1, 3, 30])
    survival = np.exp(-0.5 * times)
    counts = pmjp.simulate(queue(), AT, times, n=n)["X"]
    assert counts.dims == ("series", "time")
    arrived = 16 * (1 - survival)
    assert_moments(counts, 10 * survival + arrived, 10 * survival * (1 - survival) + arrived)


def test_a_nonlinear_model_matches_its_matrix_exponential():
    # The rate of pairing is positive at X = 1, where it must not fire.
    model = pmjp.Model({"X": 5, "D": 0}, {}, {"pair": "2 X -> D @ 0.3 * X^2", "split": "D -> 2 X @ 2 * D"}, start=0)
    generator = np.array([[-7.5, 7.5, 0], [2, -4.7, 2.7], [0, 4, -4]])
    seen = np.bincount(pmjp.simulate(model, times=[0.4], n=20_000)["D"][:, 0])
    assert stats.chisquare(seen, 20_000 * linalg.expm(0.4 * generator)[0]).pvalue > 1e-5


def test_more_times_than_a_block_holds():
    times = np.linspace(0, 3, 1201)
    for n in (3, 500):
        result = pmjp.simulate(queue(observations={"new": "exact(count(arrive))"}), AT | {"mu": 0}, times, n=n)
        np.testing.assert_array_equal(10 + result["new"].cumsum("time"), result["X"])
    assert_moments(result["X"][:, [400, 1200]], np.array([18, 34]), np.array([8, 24]))


def test_every_observation_law_has_its_moments():
    laws = {
        "half": ("exact(X / 4)", 2.5, 0),
        "a": ("poisson(k * X)", 80, 80),
        "b": ("binomial(X, mu / 2)", 2.5, 1.875),
        "c": ("negative_binomial(X, 4)", 10, 35),
        "X": ("normal(X, 2)", 10, 4),
    }
    model = queue(observations={column: law for column, (law, _, _) in laws.items()})
    result = pmjp.simulate(model, AT, [0], n=10_000)
    assert (result["X_true"] == 10).all()
    for column, (_, mean, variance) in laws.items():
        assert_moments(result[column], mean, variance)


def test_an_unknown_initial_count_is_drawn_for_each_replicate():
    result = pmjp.simulate(queue(species={"X": "poisson(k / mu)"}), AT, [0, 1], n=10_000)
    assert_moments(result["X"], 16, 16)


def test_counts_of_firings_follow_the_blanks():
    model = queue(observations={"row": "exact(count(arrive))", "total": "exact(count_since_report(arrive))"})
    blanks = [np.nan, 1, 1, np.nan, np.nan, 1]
    data = table(model, time=[1, 2, 3, 4, 5, 7], row=blanks, total=blanks)
    result = pmjp.simulate(model, AT, data=data, n=5000).dropna("time")
    assert result["time"].values.tolist() == [2, 3, 7]
    for column, spans in (("row", [1, 1, 2]), ("total", [2, 1, 4])):
        assert_moments(result[column], 8 * np.array(spans), 8 * np.array(spans))


def test_a_covariate_holds_from_its_row_until_the_next():
    model = pmjp.Model({"X": 0}, {}, {"arrive": "0 -> X @ dose"}, {"y": "exact(dose)"}, start=0, covariates=["dose"])
    data = table(model, time=[1, 2, 4], dose=[3, 10, 0])
    at_rows = pmjp.simulate(model, data=data, n=5000)
    assert at_rows["y"][0].values.tolist() == at_rows["dose"][0].values.tolist() == [3, 10, 0]
    assert_moments(at_rows["X"], np.array([3, 6, 26]), np.array([3, 6, 26]))
    between = pmjp.simulate(model, times=[0.5, 3, 9], data=data, n=5000)
    assert_moments(between["X"], np.array([1.5, 16, 26]), np.array([1.5, 16, 26]))


def test_series_keep_their_own_starts_first_counts_and_repeated_times():
    model = queue(species={"X": "data"}, start=None, observations={"new": "exact(count(arrive))"})
    times = [0, 1, 1, 5, 6, 7, 8, 9, 10, 11, 12]
    data = table(model, series=["a"] * 3 + ["b"] * 8, time=times, X=[3, None, None, 50] + [None] * 7)
    result = pmjp.simulate(model, AT | {"mu": 0}, data=data, n=2)
    assert result["series"].values.tolist() == ["a/0", "a/1", "b/0", "b/1"]
    assert result["time"].values.tolist() == times
    for label, first, rows in (("a/1", 3, slice(0, 3)), ("b/0", 50, slice(3, None))):
        own = result.sel(series=label).dropna("time")
        assert own["time"].values.tolist() == times[rows]
        np.testing.assert_array_equal(own["X"], first + own["new"].cumsum())
        assert own["new"][0] == 0
    assert result["X"][0, 1] == result["X"][0, 2] > 3


def test_functions_serve_as_rates_but_cannot_be_drawn_from_as_laws():
    reactions = {"leave": ("X -> 0", lambda values: jnp.sqrt(values["mu"]) * values["X"])}
    model = queue(reactions=reactions, observations={"y": lambda y, values: -((y - values["X"]) ** 2)})
    with pytest.warns(pmjp.PmjpWarning, match="No readings were drawn for y"):
        result = pmjp.simulate(model, {"k": 1, "mu": 0.25}, [2], n=390)
    assert list(result) == ["X"]
    assert_moments(result["X"], 10 / np.e, 10 / np.e * (1 - 1 / np.e))


@pytest.mark.parametrize("runs", [3, 450])
def test_events_rebuild_the_counts_at_the_stops(runs):
    theta = np.column_stack([np.linspace(0, 60, runs), np.full(runs, 0.5)])
    start = np.linspace(0, 1, runs)
    stops = start[:, None] + [0, 1, 1, 4]
    arguments = queue(), theta, np.full((runs, 1), 10), start, stops, np.zeros((runs, 4, 0)), 1
    result = run_forward(*arguments)
    with jax.enable_x64(True):
        run, _, time, reaction, _ = map(np.concatenate, zip(*stream_jumps(*arguments)))
    np.testing.assert_array_equal(np.lexsort((time, run)), np.argsort(run, kind="stable"))
    for index in (0, runs // 2, runs - 1):
        for place, stop in enumerate(stops[index]):
            fired = np.bincount(reaction[(run == index) & (time <= stop)], minlength=2)
            np.testing.assert_array_equal(result.firings[index, place], fired)
            assert result.counts[index, place, 0] == 10 + fired[0] - fired[1]
    assert result.firings[0, -1, 0] == 0 < result.firings[-1, -1, 0]


def test_early_jumps_keep_their_times_however_far_off_the_stop_is():
    model, runs = pmjp.Model({"X": 1}, {}, {"die": "X -> 0 @ 2 * X"}), 2000
    with jax.enable_x64(True):
        stream = stream_jumps(model, [], [1], 0, np.full((runs, 1), 1e20), [], 0)
        lifetimes = np.concatenate([jumps.time for jumps in stream])
    assert len(np.unique(lifetimes)) == runs
    assert_moments(lifetimes, 0.5, 0.25)


def test_a_rate_of_minus_zero_never_fires():
    model = pmjp.Model(species={"X": 0}, parameters={"k": 5}, reactions={"fill": "0 -> X @ -k * (X - 10)"})
    assert (pmjp.simulate(model, {}, [0, 20], n=3)["X"].sel(time=20) == 10).all()


def test_a_seed_fixes_the_draws_and_a_second_call_compiles_nothing(caplog):
    first = pmjp.simulate(queue(), AT, [1, 2], n=500, seed=3)
    with jax.log_compiles():
        again = pmjp.simulate(queue(), AT, [1, 2], n=500, seed=3)
        other = pmjp.simulate(queue(), AT, [1, 2], n=500, seed=2**62)
        pmjp.simulate(queue(), {"k": 900, "mu": 2}, [1, 2, 3], n=450)
        assert "Compiling" not in caplog.text
        pmjp.simulate(queue(species={"X": 12345}), AT, [0])
        assert "Compiling" in caplog.text
    assert first.equals(again) and not first.equals(other)


@pytest.mark.parametrize(("reaction", "n"), [("X -> 2 X @ 50 * X", 1), ("2 X -> 3 X @ X^2", 10_000)])
def test_an_explosion_is_refused_by_name(reaction, n):
    model = pmjp.Model({"X": 2}, {}, {"leave": "X -> 0 @ 0.01 * X", "boom": reaction}, start=0)
    with pytest.raises(pmjp.LimitError, match=r"reaction 'boom'.*--max-jumps"):
        pmjp.simulate(model, times=[10], n=n)


def test_the_limit_counts_jumps_and_not_a_high_rate():
    model = queue(species={"X": 50_000})
    with pmjp.resource_limits(jumps=50_000):
        assert (pmjp.simulate(model, {"k": 0, "mu": 1e9}, [1e6], n=2)["X"] == 0).all()
    with pmjp.resource_limits(jumps=49_999), pytest.raises(pmjp.LimitError, match="'leave'"):
        pmjp.simulate(model, {"k": 0, "mu": 1e9}, [1e6])


@pytest.mark.parametrize(("rate", "shown"), [("12.5 - X", "-0.5"), ("1 / (13 - X)", "inf"), ("sqrt(12.5 - X)", "nan")])
def test_a_faulty_rate_names_the_reaction_and_the_state(rate, shown):
    model = queue(reactions={"idle": "0 -> X @ 1", "arrive": f"0 -> X @ {rate}"})
    with pytest.raises(pmjp.ModelError, match=f"'arrive' is {shown} in the state X = 13"):
        pmjp.simulate(model, AT, [100])


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {}, "Give the times"),
        ({}, {"times": [-1, 2]}, "before the start"),
        ({}, {"times": [2, 1]}, "increasing order"),
        ({}, {"times": [np.inf]}, "finite"),
        ({}, {"times": ["soon"]}, "must be numbers"),
        ({}, {"times": [1], "n": 0}, "n must be"),
        ({}, {"data": "counts.csv"}, "load_data"),
        ({"species": {"X": "data"}}, {"times": [1]}, "'X' is \"data\""),
        ({"covariates": ["dose"]}, {"times": [1]}, "covariate 'dose'"),
        ({"species": {"X": "poisson(-k)"}}, {"times": [1]}, "initial count of 'X'.*not negative"),
        ({"species": {"X": "poisson(k^30)"}}, {"times": [1]}, "too large to draw"),
        ({"observations": {"y": "binomial(X, k)"}}, {"times": [1]}, "Observation 'y'.*probability"),
    ],
)
def test_mistakes_name_their_cause(changes, arguments, message):
    with pytest.raises(pmjp.PmjpError, match=message):
        pmjp.simulate(queue(**changes), AT, **arguments)
