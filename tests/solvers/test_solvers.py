import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import assert_mean
from scipy import linalg, optimize, stats

import pmjp_jax as pmjp
from pmjp_jax.problem.monotone_sums import monotone_sums
from pmjp_jax.solvers import dense_generator, ffbs, path_statistics, propagate, sparse_generator
from pmjp_jax.solvers.arithmetic import LOGS, PLAIN
from pmjp_jax.solvers.series import Series, poisson_weights, terms_for
from pmjp_jax.solvers.series_adjoint import AdjointSpace, adjoint
from pmjp_jax.truncation.states import States, key_of

pytestmark = pytest.mark.usefixtures("x64")
MODEL = pmjp.Model(
    species={"X": 0},
    parameters={"k": "gamma(1, 1)", "mu": "gamma(1, 1)"},
    reactions={
        "arrive": "0 -> X @ k",
        "die": "X -> 0 @ mu * X",
        "leave": "X -> 0 @ 0.2",
        "pair": "2 X -> 0 @ mu * X^2 / 9",
    },
)
PARAMS = {"k": 3.0, "mu": 0.8}


def matrix(size, k, mu):
    full = np.zeros((size + 1, size + 1))
    for x in range(size):
        for after, rate in [(x + 1, k), (x - 1, mu * x + 0.2), (x - 2, mu * x**2 / 9)]:
            if after >= 0:
                full[x, after] += rate
                full[x, x] -= rate
    return full[:size, :size]


def test_generator_in_any_order_of_states():
    order = np.random.default_rng(0).permutation(7)
    found = dense_generator(sparse_generator(MODEL, order, PARAMS))
    np.testing.assert_allclose(found, matrix(7, **PARAMS)[np.ix_(order, order)], atol=1e-14)


@pytest.mark.parametrize("dense", [False, True])
def test_solves_and_their_gradients(dense):
    start, weights = np.array([0.5, 0, 1.5, *[0] * 9]), np.cos(np.arange(12))

    @jax.jit
    def solve(params, time):
        def weighed(params):
            end = propagate(sparse_generator(MODEL, np.arange(12), params), start, time, dense)
            return end @ weights, end

        return jax.grad(weighed, has_aux=True)(params)

    # The longest takes about 3,000 steps, so several windows lie between the derivative's checkpoints.
    for time in (0.0, 0.01, 1.0, 120.0):
        slopes, end = solve(PARAMS, time)

        def exact(time=time, **changes):
            return start @ linalg.expm(matrix(12, **PARAMS | changes) * time)

        np.testing.assert_allclose(end, exact(), rtol=1e-8, atol=1e-18)
        for name, at in PARAMS.items():
            difference = (exact(**{name: at + 1e-6}) - exact(**{name: at - 1e-6})) @ weights / 2e-6
            assert slopes[name] == pytest.approx(difference, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("dense", [False, True])
def test_solves_on_more_states_than_a_chunk_and_their_slopes_in_time_and_start(dense):
    size, times = 150, np.array([0.002, 0.05])
    start, weights, generator = np.random.default_rng(0).random(size), np.cos(np.arange(size)), matrix(size, **PARAMS)

    def weighed(start, time):
        end = propagate(sparse_generator(MODEL, np.arange(size), PARAMS), start, time, dense)
        return end @ weights, end

    found = jax.jit(jax.vmap(jax.grad(weighed, (0, 1), has_aux=True), (None, 0)))(start, times)
    for time, in_start, in_time, end in zip(times, *found[0], found[1]):
        exact = linalg.expm(generator * time)
        np.testing.assert_allclose(end, start @ exact, rtol=1e-8, atol=1e-14)
        np.testing.assert_allclose(in_start, exact @ weights, rtol=1e-8, atol=1e-13)
        assert in_time == pytest.approx(start @ generator @ exact @ weights, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("dense", [False, True])
def test_a_negative_rate_gives_nan(dense):
    generator = sparse_generator(MODEL, np.arange(4), PARAMS | {"k": -1.0})
    assert np.isnan(jax.jit(lambda x: propagate(x, np.ones(4), 1.0, dense))(generator)).all()


@pytest.mark.parametrize("depth", [1.0, 10.0, 45.0])
def test_a_series_is_long_enough_for_its_depth(depth):
    means = np.geomspace(1e-6, 1e6, 50)
    assert (stats.poisson.logsf(terms_for(means, depth), means) < -depth).all()


@pytest.mark.parametrize("math", [PLAIN, LOGS], ids=["plain", "logs"])
def test_a_short_series_is_a_lower_bound_and_lanes_do_not_interact(math):
    sparse, depth = sparse_generator(MODEL, np.arange(12), PARAMS), 3.0
    one, start = sparse.for_solvers(), math.from_plain(jnp.tile(sparse.padded(jnp.eye(12)[0]), 2))

    @jax.jit
    def solve(times):
        lanes = one._replace(scales=one.scales * times, exits=one.exits * times)
        omega = 1.001 * lanes.exits.max(axis=0)
        last = terms_for(omega, depth, jnp)
        series = Series(lanes, omega, poisson_weights(omega, last, math), last.max().astype(jnp.int32) // 2 + 1, math)
        return math.to_plain(series.end(start, (jnp.full_like(start, math.zero),) * 2)[0][:12])

    bound = solve(jnp.array([1.0, 9.0]))
    lost = np.array([linalg.expm(matrix(12, **PARAMS) * time)[0] for time in (1.0, 9.0)]).T - bound
    assert (lost > 0).all() and (lost.sum(axis=0) > 1e-4).all() and (lost.sum(axis=0) < np.exp(-depth)).all()
    np.testing.assert_array_equal(solve(jnp.array([1.0, 0.1]))[:, 0], bound[:, 0])


def test_the_adjoint_is_the_same_on_a_tape_of_any_length():
    """Shorter tapes need more windows, and then checkpoints that lie several windows apart."""
    size, time = 70, 0.2
    sparse, (start, future) = (
        sparse_generator(MODEL, np.arange(size), PARAMS),
        np.random.default_rng(0).random((2, size)),
    )
    generator = sparse._replace(rates=sparse.rates * time).for_solvers()
    omega = 1.001 * generator.exits.max(axis=0)
    last = terms_for(omega, 40.0, jnp)
    series = Series(generator, omega, poisson_weights(omega, last, PLAIN), last[0].astype(jnp.int32) // 2 + 1, PLAIN)
    exact, slope = linalg.expm_frechet(matrix(size, **PARAMS).T * time, np.outer(start, future))
    assert series.pairs > 40
    for vectors in (6, 14, 2 * int(series.pairs) + 4):
        space = AdjointSpace.blank(generator, vectors * 128, 0.0)._replace(future=sparse.padded(future))
        found = jax.jit(lambda space: adjoint(series, sparse.padded(start), space))(space)
        np.testing.assert_allclose(found.earlier[:size, 0], future @ exact, rtol=1e-9, atol=1e-14)
        np.testing.assert_allclose(found.flows.dwell[:size, 0], slope.diagonal(), rtol=1e-8, atol=1e-14)
        np.testing.assert_allclose(found.flows.jumps[0, : size - 1, 0], slope.diagonal(1), rtol=1e-8, atol=1e-14)


def test_ffbs_against_all_paths():
    rate, steps, count = 8.0, 3, 40_000
    start, end = np.array([0.2, 0.8, 0, 0]), np.array([0.1, 1.0, 0.0, 2.0])
    moves = {-1: 0, 0: 1, 1: -1, 2: -1, 3: -2}
    chances = {}
    for first, reactions in itertools.product(range(2), itertools.product(moves, repeat=steps)):
        state, chance = first, start[first]
        for reaction in reactions:
            rates = [3.0, 0.8 * state, 0.2 * (state >= 1), 0.8 * state**2 / 9 * (state >= 2)]
            chance *= 1 - sum(rates) / rate if reaction < 0 else rates[reaction] / rate
            state += moves[reaction]
            chance *= 0 <= state < 4
        if chance > 0 and end[state] > 0:
            chances[(first, *reactions)] = chance * end[state]

    generator = sparse_generator(MODEL, np.arange(4), PARAMS)
    keys = jax.random.split(jax.random.key(0), count)
    draws = jax.jit(jax.vmap(lambda key: ffbs(key, generator, rate, steps, start, end)))(keys)
    np.testing.assert_array_equal(np.diff(draws.states), np.vectorize(moves.get)(draws.reactions))
    paths, seen = np.unique(np.column_stack([draws.states[:, 0], draws.reactions]), axis=0, return_counts=True)
    seen = dict(zip(map(tuple, paths.tolist()), seen))
    assert seen.keys() <= chances.keys()
    expected = count * np.array(list(chances.values())) / sum(chances.values())
    assert stats.chisquare([seen.get(path, 0) for path in chances], expected).pvalue > 1e-3


def test_ffbs_past_the_length_of_its_tape():
    rate, steps, count = 30.0, 301, 4000
    start, end, step = np.eye(12)[7], np.arange(12.0), np.eye(12) + matrix(12, **PARAMS) / rate
    generator = sparse_generator(MODEL, np.arange(12), PARAMS)
    keys = jax.random.split(jax.random.key(0), count)
    states = jax.jit(jax.vmap(lambda key: ffbs(key, generator, rate, steps, start, end).states))(keys)
    assert (states[:, 0] == 7).all()
    for place in (1, 10, 150, 290, steps):
        law = (start @ np.linalg.matrix_power(step, place)) * (np.linalg.matrix_power(step, steps - place) @ end)
        assert_mean(states[:, place], law @ np.arange(12) / law.sum(), f"the state after {place} steps")


def test_path_statistics_count_the_time_after_the_last_jump():
    rates = jnp.array([[2.0, 2.0, 2.0], [0.0, 1.0, 3.0]])
    found = path_statistics(rates, jnp.array([0, 0, -1]), jnp.array([0.5, 0.25, 1.0]))
    assert found.firings.tolist() == [2, 0] and found.exposure.tolist() == [3.5, 3.25]
    assert found.log_density == pytest.approx(2 * np.log(2) - 6.75)


@pytest.mark.parametrize("seed", range(30))
def test_monotone_sums_on_random_networks(seed):
    rng = np.random.default_rng(seed)
    change, unknown = rng.integers(-2, 3, (rng.integers(1, 5), 3)), rng.random(3) < 0.3
    weights = monotone_sums(change, unknown).never_falling
    assert (weights @ change.T >= 0).all() and (weights[:, unknown] <= 0).all()
    # Every other sum that never falls is a mixture of these.
    every = np.array(list(itertools.product(range(-3, 4), repeat=3)))
    for other in every[(every @ change.T >= 0).all(axis=1) & (every[:, unknown] <= 0).all(axis=1)]:
        assert optimize.nnls(np.vstack([weights, np.zeros(3)]).T, other)[1] < 1e-9


def test_finding_states_of_many_species():
    points = np.eye(70, dtype=int)[::-1]
    states = States.of(np.zeros(70, int), points)
    found = states.find(key_of(np.array([0, 0, 0, 1]), np.vstack([points[[5, 69]], np.ones(70, int), points[5]])))
    np.testing.assert_array_equal(states.counts[found[:2]], points[[5, 69]])
    assert found[2:].tolist() == [-1, -1]
