"""The coordinates are one-to-one with an exact Jacobian, and take the funnel out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import problem
from scipy import stats

from pmjp_jax.problem.problem import Problem
from pmjp_jax.warm_up.coordinates import Coordinates, Site, Skew


@pytest.fixture(scope="module")
def plain():
    """A walk that reverts to an unknown degree, nested effects, and two links that are written by hand."""
    parameters = {
        "memory": "beta(2, 2)",
        "spread": "halfnormal(1)",
        "a": "lognormal(0, spread)",
        "b": "lognormal(log(a), 1)",
    }
    by_column = {
        "region": {"local": "normal(log(b), spread)"},
        "time": {"level": "normal(memory * previous(level, 0) + local, spread)"},
    }
    pair = problem(
        {"time": [1, 2, 3, 4], "X": [1, 2, 3, 4], "region": list("nsns")}, species={"X": 0}, start=0,
        interval_covariates=["region"], parameters=parameters, parameters_by=by_column,
        reactions={"arrive": "0 -> X @ exp(level)"},
    )  # fmt: skip
    return Coordinates.before_data(Problem(*pair).scores)


def test_before_any_data_the_prior_is_standard_normal(plain):
    points = np.random.default_rng(0).standard_normal((200, 10))
    assert plain.is_latent.tolist() == [False] * 2 + [True] * 8
    np.testing.assert_allclose(plain.with_prior(points)[1], stats.norm.logpdf(points).sum(axis=1), atol=2e-3)


@pytest.mark.parametrize("seed", range(2))
def test_any_site_and_skew_give_an_exact_change_of_variables(plain, seed, x64):
    generator = np.random.default_rng(seed)
    root, points = generator.standard_normal((10, 10)), generator.standard_normal((6, 10))
    site = Site(generator.standard_normal(10), generator.standard_normal(8), (root @ root.T)[2:], np.ones(8))
    skew = Skew(generator.standard_normal(10), generator.uniform(0.5, 2, 10), generator.uniform(-0.8, 0.8, 10))
    own = Coordinates(plain.scores, plain.latent, site, skew)
    position, log_jacobian = own.placed(points)
    for found, expected in zip(own.located(position), (points, log_jacobian)):
        np.testing.assert_allclose(found, expected, atol=1e-8)
    nudges = 1e-6 * np.eye(10)
    slopes = (own.position(points[:, None] + nudges) - own.position(points[:, None] - nudges)) / 2e-6
    np.testing.assert_allclose(np.linalg.slogdet(slopes)[1], log_jacobian, atol=1e-5)
    if not seed:
        for found, expected in zip(jax.jit(lambda x: own.placed(x, jnp))(points), (position, log_jacobian)):
            np.testing.assert_allclose(found, expected, atol=1e-8)
