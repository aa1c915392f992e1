import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import pmjp_jax as pmjp
from pmjp_jax.problem.lattice import Box, find, points_in
from pmjp_jax.problem.monotone_sums import monotone_sums
from pmjp_jax.solvers import dense_generator, ffbs, path_statistics, propagate, sparse_generator
from pmjp_jax.solvers.uniformisation import Series, uniformise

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


def test_a_short_series_is_a_lower_bound_and_lanes_do_not_interact():
    one = sparse_generator(MODEL, np.arange(12), PARAMS)
    start, wanted = jnp.log(jnp.eye(12)[:, :1]), jnp.array([4])

    @jax.jit
    def solve(series, times):
        lanes = one._replace(scales=one.scales * times)
        return uniformise(series, lanes, lanes.uniformisation_rate(), start, wanted)[0]

    short = Series(0.05, lower_bound=True)
    exact, bound = solve(Series(), jnp.array([1.0, 9.0])), solve(short, jnp.array([1.0, 9.0]))
    assert (bound < exact).all() and (bound > exact - 0.1).all()
    assert solve(short, jnp.array([1.0, 0.1]))[0] == bound[0]


@pytest.mark.parametrize("dense", [False, True])
def test_ffbs_against_all_paths(dense):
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
    draws = jax.jit(jax.vmap(lambda key: ffbs(key, generator, rate, steps, start, end, dense)))(keys)
    np.testing.assert_array_equal(np.diff(draws.states), np.vectorize(moves.get)(draws.reactions))
    paths, seen = np.unique(np.column_stack([draws.states[:, 0], draws.reactions]), axis=0, return_counts=True)
    seen = dict(zip(map(tuple, paths.tolist()), seen))
    assert seen.keys() <= chances.keys()
    expected = count * np.array(list(chances.values())) / sum(chances.values())
    assert stats.chisquare([seen.get(path, 0) for path in chances], expected).pvalue > 1e-3


def test_path_statistics_count_the_time_after_the_last_jump():
    rates = jnp.array([[2.0, 2.0, 2.0], [0.0, 1.0, 3.0]])
    found = path_statistics(rates, jnp.array([0, 0, -1]), jnp.array([0.5, 0.25, 1.0]))
    assert found.firings.tolist() == [2, 0] and found.exposure.tolist() == [3.5, 3.25]
    assert found.log_density == pytest.approx(2 * np.log(2) - 6.75)


@pytest.mark.parametrize("seed", range(30))
def test_bounds_and_enumeration_on_random_networks(seed):
    rng = np.random.default_rng(seed)
    change, unknown = rng.integers(-2, 3, (rng.integers(1, 5), 3)), rng.random(3) < 0.3
    weights = monotone_sums(change, unknown).never_falling
    assert (weights @ change.T >= 0).all() and (weights[:, unknown] <= 0).all()
    bounds, box = rng.integers(0, 9, len(weights)), Box((0, 1, 0), (4, 3, 5))
    every = np.array(list(itertools.product(range(5), range(1, 4), range(6))))
    inside = (every @ weights.T <= bounds).all(axis=1)
    points = points_in(box, weights, bounds, "abc")
    np.testing.assert_array_equal(points, every[inside])
    np.testing.assert_array_equal(find(points, every), np.where(inside, np.cumsum(inside) - 1, -1))


def test_finding_states_of_many_species():
    points = np.eye(70, dtype=int)[::-1]
    assert find(points, np.vstack([points[[5, 69]], np.ones(70, int)])).tolist() == [5, 69, -1]
