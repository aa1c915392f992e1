"""Chains that cross from one region's state sets to another's keep the exact posterior."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from problems import assert_below, assert_posterior, problem, queue, queue_likelihood, queue_truth
from scipy import integrate, stats
from tight import tight_roulette

import pmjp_jax as pmjp
from pmjp_jax.cache import Store
from pmjp_jax.kernels.hamiltonian import Nuts
from pmjp_jax.kernels.independence import Independence
from pmjp_jax.kernels.random_walk import RandomWalk
from pmjp_jax.likelihood.engine import tune
from pmjp_jax.truncation.regions import Partition, RegionalRoulette

pytestmark = pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")


@functools.cache
def two_regions():
    """One has ample sets and the other very tight ones, so the base likelihood jumps at the border."""
    tuning = tune(*queue())
    thetas, scores = np.array([[3.0, 1.2], [5.5, 1.2]]), tuning.problem.scores
    roulettes = [tight_roulette(tuning.problem, theta, losses, 0.1) for theta, losses in zip(thetas, [(), (1.5,)])]
    partition = Partition(scores, scores.of_theta(thetas), np.arange(2), np.ones(2))
    estimator = RegionalRoulette(roulettes, partition, np.full(2, 0.5), lambda: roulettes[0])
    return dataclasses.replace(tuning, estimator=estimator, built=Store())


def test_both_regions_are_unbiased_on_the_host_and_in_a_program(x64):
    estimator, levels = two_regions().estimator, np.tile(np.arange(4, dtype=np.int32), 2)
    theta = np.repeat([[2.5, 1.0], [6.0, 1.5]], 4, axis=0)
    assert estimator.partition.region_of(theta).tolist() == [0] * 4 + [1] * 4
    on_host = estimator.estimate_ahead(theta, levels)(slice(None))[0]
    ratios = (np.exp(on_host) / queue_likelihood(*theta.T)).reshape(2, 4)
    assert ratios[0, 0] > 0.99 and ratios[1, 0] < 0.7
    np.testing.assert_allclose(ratios @ [0.9, 0.09, 0.009, 0.001], 1, rtol=1e-6)
    in_program = jax.jit(jax.vmap(lambda *row: estimator.log_estimate(*row, 4)[0]))(theta, levels)
    np.testing.assert_allclose(in_program, on_host, atol=1e-6)


@pytest.mark.parametrize(
    "name", ["independence", *(pytest.param(name, marks=pytest.mark.slow) for name in ("walk", "nuts"))]
)
def test_invariance_across_the_border(name):
    tuning = two_regions()
    kernel = {
        "independence": Independence(tuning, 2),
        "walk": RandomWalk(tuning, tuning.estimator),
        "nuts": Nuts(tuning),
    }[name]
    kernel.capacity = 7
    draws = {"independence": 1200, "walk": 4000, "nuts": 400}[name]
    result = pmjp.sample(*queue(), kernel, chains=32, draws=draws, warmup=300, progress=False)
    theta = np.stack([result["posterior"][name].values for name in ("k", "mu")], axis=-1)
    assert (np.diff(tuning.estimator.partition.region_of(theta)) != 0).mean() > 0.02
    assert_posterior(result, queue_truth(), precision=0.03)


@pytest.mark.slow
def test_the_sets_follow_a_ridge_to_its_end():
    """About 50 were seen at each site: nearly all that were there, or a few of thousands."""
    pair = problem(
        {"series": range(6), "time": 0, "y": [50, 61, 44, 58, 47, 52]},
        species={"N": "poisson(lam)"},
        parameters={"lam": "loguniform(10, 6000)", "p": "beta(0.3, 1)"},
        reactions={"none": "N -> 0 @ 0"},
        observations={"y": "binomial(N, p)"},
    )

    def mass_below(cut):
        return integrate.quad(lambda lam: lam**-1.3 * stats.gamma.cdf(6 * lam, 312.3), 10, cut, points=[52])[0]

    cuts = [100, 500, 2000, 5000]
    result = pmjp.sample(*pair, chains=16, draws=300, progress=False)
    assert_below(result, "lam", cuts, [mass_below(cut) / mass_below(6000) for cut in cuts])
    assert isinstance(tune(*pair).estimator, RegionalRoulette) and result.attrs["notes"] == ""
