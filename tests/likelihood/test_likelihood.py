import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import QUEUE_REACTIONS, problem, queue, queue_likelihood, queue_transition
from scipy import linalg, stats

import pmjp_jax as pmjp
from pmjp_jax.problem.problem import Problem

DEATH = {"die": "X -> 0 @ mu * X"}
UNKNOWN_RATE = {"mu": "gamma(1, 1)"}


def dense_chain(size, jumps, time):
    """exp(Q time) for a chain on 0..size - 1, from (change, rate function) pairs."""
    matrix = np.zeros((size, size))
    for state in range(size):
        for change, rate in jumps:
            matrix[state, state] -= rate(state)
            if 0 <= state + change < size:
                matrix[state, state + change] += rate(state)
    return linalg.expm(matrix * time)


@pytest.mark.parametrize(
    ("before", "after", "time", "k", "mu"),
    [(3, 7, 20.0, 50.0, 9.0), (0, 0, 1.0, 30.0, 1.0), (5000, 5040, 0.1, 5000.0, 1.0), (2, 90, 1.0, 3.0, 1.0)],
)
def test_immigration_and_death(before, after, time, k, mu):
    model, data = problem(
        {"time": [0, time], "X": [before, after]},
        species={"X": before},
        parameters={"k": k, "mu": mu},
        reactions=QUEUE_REACTIONS,
    )
    expected = math.log(queue_transition(before, after, time, k, mu))
    assert pmjp.log_likelihood(model, data) == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
def test_probability_below_the_range_of_floats(x64):
    model, data = problem(
        {"time": [0, 1], "X": [400, 20]}, species={"X": 400}, parameters=UNKNOWN_RATE, reactions=DEATH
    )
    expected = stats.binom.logpmf(20, 400, math.exp(-0.02))
    assert expected < -1000
    assert pmjp.log_likelihood(model, data, {"mu": 0.02}) == pytest.approx(expected, abs=1e-7)
    value, slope = jax.jit(jax.value_and_grad(pmjp.build_likelihood(model, data, at=[{"mu": 0.02}])))({"mu": 0.02})
    assert value == pytest.approx(expected, abs=1e-7)
    assert slope["mu"] == pytest.approx(-20 + 380 / math.expm1(0.02), rel=1e-8)


def test_an_unlikely_local_route_does_not_hide_a_likely_far_one():
    reactions = {"arrive": "0 -> X @ 25", "clear": "30 X -> 0 @ 500", "die": "X -> 0 @ 0.01 * X"}
    model, data = problem({"time": [0, 1.3], "X": [0, 2]}, species={"X": 0}, reactions=reactions)
    jumps = [(1, lambda x: 25), (-30, lambda x: 500 * (x >= 30)), (-1, lambda x: 0.01 * x)]
    assert pmjp.log_likelihood(model, data) == pytest.approx(math.log(dense_chain(70, jumps, 1.3)[0, 2]), abs=1e-7)


def test_first_boxes_may_hold_no_path():
    reactions = {"up": "0 -> 7 X @ 1", "down": "11 X -> 0 @ 0.1 * X"}
    model, data = problem({"time": [0, 2], "X": [0, 1]}, species={"X": 0}, reactions=reactions)
    jumps = [(7, lambda x: 1), (-11, lambda x: 0.1 * x * (x >= 11))]
    assert pmjp.log_likelihood(model, data) == pytest.approx(math.log(dense_chain(250, jumps, 2)[0, 1]), abs=1e-7)


@pytest.mark.parametrize("wild", [60, 400])
def test_a_wild_reading_pulls_earlier_counts_into_their_tail(wild):
    model, data = problem(
        {"time": [1, 1.1], "y": [3, wild]},
        start=0,
        species={"X": 0},
        reactions={"arrive": "0 -> X @ 3"},
        observations={"y": "normal(X, 4)"},
    )
    first, more = np.arange(500)[:, None], np.arange(500)
    terms = stats.poisson.logpmf(first, 3) + stats.norm.logpdf(3, first, 4)
    terms = terms + stats.poisson.logpmf(more, 0.3) + stats.norm.logpdf(wild, first + more, 4)
    assert pmjp.log_likelihood(model, data) == pytest.approx(np.logaddexp.reduce(terms.ravel()), abs=1e-7)


def test_functions_as_rate_and_law(x64):
    model, data = problem(
        {"time": [1.0], "y": [2.5]},
        start=0,
        species={"X": 6},
        parameters=UNKNOWN_RATE,
        reactions={"die": ("X -> 0", lambda v: v["mu"] * v["X"])},
        observations={"y": lambda y, v: -jnp.abs(y - v["X"]) / v["mu"] - jnp.log(2 * v["mu"])},
    )
    counts = np.arange(7)
    expected = math.log(stats.binom.pmf(counts, 6, math.exp(-0.7)) @ stats.laplace.pdf(2.5, counts, 0.7))
    assert pmjp.log_likelihood(model, data, {"mu": 0.7}) == pytest.approx(expected, abs=1e-8)
    assert jax.jit(pmjp.build_likelihood(model, data, at={"mu": 0.7}))({"mu": 0.7}) == pytest.approx(expected, abs=1e-8)


IMPOSSIBLE = {
    "rise in a death process": ({"time": [0, 1, 2], "X": [10, 7, 8]}, {"X": 10}, DEATH, {}, r"row 2.*X = 8"),
    "beside a hidden unbounded species": (
        {"time": [0, 1, 2], "X": [10, 7, 8]},
        {"X": 10, "Y": 0},
        DEATH | {"come": "0 -> Y @ 3"},
        {},
        r"row 2.*X = 8",
    ),
    "wrong parity": (
        {"time": [0, 1], "X": [0, 3]},
        {"X": 0},
        {"up": "0 -> 2 X @ 1", "down": "2 X -> 0 @ mu * X"},
        {},
        r"row 1.*X = 3",
    ),
    "after extinction": (
        {"time": [0, 1, 2], "X": [2, 0, 1]},
        {"X": 2},
        DEATH | {"split": "X -> 2 X @ X"},
        {},
        r"row 2.*X = 1",
    ),
    "more seen than present": (
        {"series": ["a", "b"], "time": [1, 1], "seen": [2, 12]},
        {"X": 10},
        DEATH,
        {"seen": "binomial(X, 0.5)"},
        r"series 'b', row 1.*seen = 12",
    ),
}


@pytest.mark.parametrize("name", IMPOSSIBLE)
def test_impossible_data(name):
    table, species, reactions, observations, message = IMPOSSIBLE[name]
    model, data = problem(
        table, start=0, species=species, parameters=UNKNOWN_RATE, reactions=reactions, observations=observations
    )
    assert pmjp.log_likelihood(model, data, {"mu": 1.0}) == -math.inf
    with pytest.raises(pmjp.ImpossibleDataError, match=message):
        pmjp.sample(model, data, progress=False)


def test_zero_at_these_parameters_only():
    model, data = queue()
    assert pmjp.log_likelihood(model, data, {"k": 2.0, "mu": 0.0}) == -math.inf


def test_negative_rate_names_reaction_and_state():
    model, data = problem(
        {"time": [0, 1], "X": [3, 4]},
        species={"X": 3},
        reactions={"grow": "X -> 2 X @ X * (1 - X / 4.5)", "die": "X -> 0 @ X"},
    )
    with pytest.raises(pmjp.ModelError, match=r"'grow' is -0.55.* X = 5"):
        pmjp.log_likelihood(model, data)


def test_probability_out_of_range():
    model, data = problem(
        {"time": [1], "y": [1]},
        start=0,
        species={"X": 3},
        parameters=UNKNOWN_RATE,
        reactions=DEATH,
        observations={"y": "binomial(X, mu)"},
    )
    with pytest.raises(pmjp.ModelError, match=r"'y'.*0\.\.1.*1\.5"):
        pmjp.log_likelihood(model, data, {"mu": 1.5})


def test_equal_segments_share_a_solve():
    table = {"series": np.arange(300), "time": np.tile([1.0, 2.0, 3.0], 100), "X": np.arange(300) % 7}
    model, data = problem(table, start=0, species={"X": 0}, parameters={"k": 3, "mu": 1}, reactions=QUEUE_REACTIONS)
    assert Problem(model, data).steps.chains == 3
    expected = sum(math.log(queue_transition(0, count, time, 3, 1)) for count, time in zip(table["X"], table["time"]))
    assert pmjp.log_likelihood(model, data) == pytest.approx(expected, abs=1e-7)


def test_built_likelihood_is_right_or_nan(x64):
    loglik = pmjp.build_likelihood(*queue(), at=[{"k": 4.0, "mu": 1.2}])
    k = np.geomspace(0.5, 300, 40)
    mu = np.geomspace(0.2, 4, 40)[np.random.default_rng(0).permutation(40)]
    values = np.asarray(jax.jit(jax.vmap(loglik))({"k": np.append(k, -1.0), "mu": np.append(mu, 1.0)}))
    answered = ~np.isnan(values[:-1])
    assert answered[:15].all() and not answered.all() and np.isnan(values[-1])
    np.testing.assert_allclose(values[:-1][answered], np.log(queue_likelihood(k, mu))[answered], atol=1e-6, rtol=0)


@pytest.mark.slow
def test_built_likelihood_sees_states_that_its_sizing_points_could_not_reach(x64):
    model, data = problem(
        {"time": [0, 3], "N": [4, 5]},
        species={"N": 4},
        parameters={"K": "gamma(9, 1)"},
        reactions={"birth": "N -> 2 N @ 2 * N * max(0, 1 - N / K)", "death": "N -> 0 @ 0.5 * N"},
    )
    checked = jax.jit(pmjp.build_likelihood(model, data, at=[{"K": 6.0}]).with_error)
    assert checked({"K": 6.0})[1] < 1e-9
    value, error = checked({"K": 30.0})
    assert 1e-6 < pmjp.log_likelihood(model, data, {"K": 30.0}) - value < error


def test_pure_functions_refuse_float32():
    loglik = pmjp.build_likelihood(*queue(), at=[{"k": 4.0, "mu": 1.2}])
    with pytest.raises(pmjp.PmjpError, match="jax_enable_x64"):
        loglik({"k": 4.0, "mu": 1.2})
    assert jnp.zeros(1).dtype == jnp.float32


def test_a_state_too_unlikely_for_a_float_can_win_later():
    readings = [5.0, 5.7, 5.7, 5.7, 5.7]
    model, data = problem(
        {"time": np.arange(1, 6), "y": readings},
        start=0,
        species={"X": 10},
        reactions={"die": "X -> 0 @ 0.15 * X"},
        observations={"y": "normal(X, 0.025)"},
    )
    counts = np.arange(11)
    log_step, log_mass = (
        stats.binom.logpmf(counts, counts[:, None], math.exp(-0.15)),
        np.where(counts == 10, 0, -np.inf),
    )
    for y in readings:
        log_mass = np.logaddexp.reduce(log_mass[:, None] + log_step) + stats.norm.logpdf(y, counts, 0.025)
    assert pmjp.log_likelihood(model, data) == pytest.approx(np.logaddexp.reduce(log_mass), abs=1e-7)


@pytest.mark.parametrize("k", [999.0, 1001.0, 1e9, 1e16])
def test_negative_binomial_near_its_poisson_limit(k):
    law = {"y": f"negative_binomial(X, {k})"}
    pair = problem({"time": [0], "y": [8]}, species={"X": 10}, reactions={"die": "X -> 0 @ X"}, observations=law)
    expected = stats.nbinom.logpmf(8, k, k / (k + 10)) if k < 1e4 else stats.poisson.logpmf(8, 10)
    assert pmjp.log_likelihood(*pair) == pytest.approx(expected, abs=1e-8)


def test_huge_counts_are_told_apart():
    reactions = {"up": "0 -> X @ 2", "down": "X -> 0 @ 2"}
    pair = problem({"time": [0, 1], "X": [10**13, 10**13 + 1]}, species={"X": "data"}, reactions=reactions)
    assert pmjp.log_likelihood(*pair) == pytest.approx(stats.skellam.logpmf(1, 2, 2), abs=1e-8)


def test_an_initial_law_reads_the_first_covariate():
    table = {"time": [0, 0, 1], "c": [1, 5, 5], "X": [None, None, 2]}
    pair = problem(table, covariates=["c"], species={"X": "poisson(c)"}, reactions={"die": "X -> 0 @ X"})
    assert pmjp.log_likelihood(*pair) == pytest.approx(stats.poisson.logpmf(2, math.exp(-1)), abs=1e-8)


def test_a_table_of_initial_counts_alone(x64):
    pair = problem({"time": [0], "X": [3]}, species={"X": 3}, parameters=UNKNOWN_RATE, reactions=DEATH)
    assert pmjp.log_likelihood(*pair, {"mu": 1.0}) == 0
    assert pmjp.build_likelihood(*pair, at={"mu": 1.0})({"mu": 1.0}) == 0
