"""Whatever the guide, the particles and the roulette on jumps, the mean estimate is the likelihood."""

import jax.numpy as jnp
import numpy as np
import pytest
from brute_force import PARAMS, Case
from problems import assert_mean, problem, queue
from scipy import stats

import pmjp_jax as pmjp
from pmjp_jax.particles.batches import Filters, new_keys
from pmjp_jax.particles.calibration import calibrate
from pmjp_jax.problem.problem import Problem
from pmjp_jax.simulation import streams

pytestmark = pytest.mark.usefixtures("x64")
# A negative strength steers away from the data.
GUIDES = {"good": 1.0, "none": 0.0, "backwards": -0.3, "too strong": 1.6}


def estimates(filters, effort, theta, generator, count=8192):
    """[segment, filter]"""
    outcome = filters.run(effort, np.tile(theta, (count, 1)), new_keys(generator, count))
    return np.exp(outcome.filtered.record.log_estimate[filters.stages.closes[: filters.count]])


def assert_unbiased(found, log_likelihood, what):
    """The segments are independent, so the errors of their means add."""
    error = np.sqrt((found.var(axis=1) / found.mean(axis=1) ** 2).sum() / found.shape[1])
    assert abs(np.log(found.mean(axis=1)).sum() - log_likelihood) < 4 * error + 1e-9, what
    assert error < 0.06, f"{what}: too few filters to tell"


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 16))])
def test_random_small_models(seed):
    model, data = Case(seed).build()
    truth, generator = pmjp.log_likelihood(model, data, PARAMS), np.random.default_rng(seed)
    filters, theta = Filters(Problem(model, data)), model.bind(PARAMS)[1]
    effort = calibrate(filters, theta[None], generator, variance=1.0).effort
    # Uneven numbers, with one particle alone in some stages.
    uneven = np.where(generator.random(filters.count) < 0.15, 1, generator.integers(2, 60, filters.count))
    assert_unbiased(estimates(filters, effort._replace(particles=uneven), theta, generator, 16384), truth, "uneven")
    effort = effort._replace(particles=np.full(filters.count, 40))
    for name, strength in GUIDES.items():
        assert_unbiased(
            estimates(filters, effort._replace(strength=np.float64(strength)), theta, generator), truth, name
        )
    cutting = effort._replace(allowance=np.full(filters.count, 1.9))
    assert_unbiased(estimates(filters, cutting, theta, generator), truth, "cut")


@pytest.mark.slow
def test_no_estimate_depends_on_its_batch_or_on_a_buffer(monkeypatch):
    model, data = Case(0).build()
    filters, generator = Filters(Problem(model, data)), np.random.default_rng(0)
    thetas, keys = model.bind(PARAMS)[1] * generator.uniform(0.7, 1.3, (200, 4)), new_keys(generator, 200)
    effort = calibrate(filters, thetas, generator, variance=1.0).effort
    first = filters.estimate(effort, thetas, keys)[0]
    monkeypatch.setattr("pmjp_jax.particles.costs.CAPACITIES", (1024,))
    monkeypatch.setattr("pmjp_jax.particles.batches.lanes_for", lambda *_: 16)
    assert np.isfinite(first).mean() > 0.5
    np.testing.assert_allclose(filters.estimate(effort, thetas[::-3], keys[::-3])[0], first[::-3], rtol=1e-10)


@pytest.mark.slow
def test_functions_and_a_vague_start_in_a_large_population():
    """Deaths thin a negative binomial count, and a Poisson reading of that is one more."""
    model, data = problem(
        {"time": [2.0], "y": [3300]},
        start=0,
        species={"X": "negative_binomial(50000, 2)"},
        parameters={"mu": "gamma(2, 2)"},
        reactions={"die": ("X -> 0", lambda v: v["mu"] * v["X"])},
        observations={"y": lambda y, v: y * jnp.log(0.1 * v["X"] + 1e-9) - 0.1 * v["X"]},
    )
    left = np.arange(25000, 42000)
    mean = 50000 * np.exp(-0.5)
    terms = stats.nbinom.logpmf(left, 2, 2 / (2 + mean)) + 3300 * np.log(0.1 * left) - 0.1 * left
    value, error = pmjp.estimate_log_likelihood(model, data, {"mu": 0.25}, error=0.02)
    assert error <= 0.02 and abs(value - np.logaddexp.reduce(terms)) < 4 * error


def test_the_random_numbers():
    own = streams.substream(streams.stream_of(jnp.zeros(2, jnp.int32)), jnp.arange(400))
    uniforms = np.asarray(streams.uniform(own, jnp.arange(500)[:, None]))
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 1e-3
    for axis in (0, 1):
        assert_mean((uniforms * np.roll(uniforms, 1, axis)).ravel()[::3], 0.25)
    x = np.append(np.geomspace(1e-300, 1e300, 5001), 1 - np.geomspace(1e-16, 0.5, 500))
    np.testing.assert_allclose(streams.vector_log(jnp.asarray(x)), np.log(x), rtol=1e-15)


def test_an_estimate_does_not_depend_on_the_batch_that_its_cost_sorts_it_into():
    filters, generator = Filters(Problem(*queue())), np.random.default_rng(0)
    thetas, keys = generator.gamma(6, [0.7, 0.2], (300, 2)), new_keys(generator, 300)
    effort = calibrate(filters, thetas[:8], generator).effort
    together = filters.estimate(effort, thetas, keys)[0]
    np.testing.assert_allclose(together[100:200], filters.estimate(effort, thetas[100:200], keys[100:200])[0])
