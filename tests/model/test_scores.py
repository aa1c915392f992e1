import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pmjp_jax as pmjp
from pmjp_jax.model.scores import NormalScores

PRIORS = [
    "gamma(0.001, 0.001)", "gamma(1e4, 1e-3)", "lognormal(0, 200)", "exponential(1e9)", "uniform(-3, 1e6)",
    "loguniform(1e-9, 1e9)", "beta(0.01, 0.02)", "beta(500, 2)", "normal(1e7, 1e-3)", "halfnormal(2)",
    pmjp.Prior(lambda x: -jnp.log(jnp.pi * (1 + x**2)), (-np.inf, np.inf)),
]  # fmt: skip


def scores_for(prior):
    return NormalScores(pmjp.Model({"X": 0}, {"k": prior}, {"a": "0 -> X @ 1"}))


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: prior if isinstance(prior, str) else "function")
def test_the_prior_is_standard_normal_in_its_scores(prior, x64):
    scores, points = scores_for(prior), np.random.default_rng(0).uniform(-12, 12, (500, 1))
    for xp in (np, jnp):
        np.testing.assert_allclose(scores.of_position(scores.position(points, xp), xp), points, atol=1e-4)
    grid = np.linspace(-4, 4, 80_001)[:, None]
    density = np.exp(scores.model.log_prior_at(scores.position(grid))) * scores.slope(grid)[:, 0]
    np.testing.assert_allclose(np.cumsum(density) * 1e-4, stats.norm.cdf(grid[:, 0]), atol=2e-3)


@pytest.mark.parametrize("prior", ["gamma(0.001, 0.001)", "beta(0.002, 0.01)"])
def test_draws_that_round_to_an_edge_are_spread_over_the_tail(prior):
    scores, generator = scores_for(prior), np.random.default_rng(0)
    theta = scores.model.theta_at(scores.position(generator.standard_normal((20_000, 1))))
    assert (theta == 0).mean() > 0.1
    assert stats.kstest(scores.of_draws(theta, generator)[:, 0], "norm").pvalue > 0.001
