"""Each kernel against quadrature, under a truncation tight enough that a wrong rule fails."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import (
    assert_posterior,
    hidden_queue,
    hidden_queue_truth,
    isomers,
    isomers_truth,
    problem,
    quadrature,
    queue,
    queue_likelihood,
    queue_truth,
)
from scipy import linalg, stats
from tight import tight_tuning

import pmjp_jax as pmjp
from pmjp_jax import kernels
from pmjp_jax.kernels.hamiltonian import Nuts
from pmjp_jax.kernels.independence import Independence
from pmjp_jax.kernels.path_gibbs import RaoTeh
from pmjp_jax.kernels.random_walk import RandomWalk
from pmjp_jax.likelihood.engine import tune
from pmjp_jax.problem.rows import selected
from pmjp_jax.truncation.conditionals import Conditionals
from pmjp_jax.truncation.rao_teh import GRID_OVERFLOW, JUMP_OVERFLOW
from pmjp_jax.truncation.roulette import Roulette
from pmjp_jax.warm_up.proposal import overall

pytestmark = pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")
slow = pytest.mark.slow


def holding(kernel, levels=7):
    """Enlarged ahead, since every overflow would cost a compilation."""
    for _ in range(levels - kernel.tuning.estimator.capacity()):
        kernel = kernel.enlarged(1)
    return kernel.enlarged(GRID_OVERFLOW | JUMP_OVERFLOW) if isinstance(kernel, RaoTeh) else kernel


def off_centre(tuning):
    """With a proposal so poor that draws from it, wrongly weighed, would show."""
    mixture = tuning.proposal.mixture
    shifted = mixture._replace(centres=mixture.centres + np.sqrt(overall(mixture)[1].diagonal()))
    return dataclasses.replace(tuning, proposal=tuning.proposal._replace(mixture=shifted))


def narrow_starts(roulette):
    """Level 0 holds no random first count above 1, though the intervals after them hold such counts."""
    base, ample = roulette.levels.up_to(1)
    states = base.graph.inside
    is_cut = roulette.problem.steps.is_drawn[states.step] & (states.counts[:, 0] > 1)
    levels = [base.on(selected(states, ~is_cut)), ample]
    return Roulette(roulette.problem, levels, roulette.law, roulette.typical, roulette.most_work)


BUILDERS = {
    "independence": lambda t: Independence(t, 2),
    "roulette_mh": lambda t: holding(RandomWalk(t, t.estimator)),
    "algorithm_2": lambda t: holding(RaoTeh("roulette_gibbs", t, t.estimator)),
    "roulette_gibbs": lambda t: holding(
        RaoTeh("roulette_gibbs", off_centre(t), narrow_starts(t.estimator), proposals=3)
    ),
    "nuts": lambda t: holding(Nuts(t)),
    "cycle": lambda t: kernels.cycle(holding(Independence(t, 1)), holding(RandomWalk(t, t.estimator))),
    "mixture": lambda t: kernels.mixture(holding(Nuts(t)), holding(RandomWalk(t, t.estimator))),
}
PROBLEMS = {"queue": (queue, queue_truth), "hidden": (hidden_queue, hidden_queue_truth)}
# Sets that are trimmed at its peak lose alike all over the hidden queue's posterior, and would hardly move it.
TRIMMING = {"queue": {}, "hidden": {"loss": 1.0, "at": (1.5, 1.3, 0.8)}}
QUICK = dict.fromkeys(("independence", "roulette_mh", "nuts", "cycle"), "queue") | {"roulette_gibbs": "hidden"}
LANDMARKS = ((5.5, 1.2), (3.0, 1.2))


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_base_alone_gives_a_wrong_posterior(name):
    make, truth = PROBLEMS[name]
    tuning = tight_tuning(make, **TRIMMING[name])
    points = tuning.proposal.draw(np.random.default_rng(0), 4000)
    log_weights = tuning.estimate_posterior(points, np.zeros(4000, int))[0] - tuning.proposal.log_density(points)
    means = np.average(make()[0].theta_at(points), axis=0, weights=np.exp(log_weights))
    assert max(abs(found - mean) / sd for found, (mean, sd) in zip(means, truth()[0].values())) > 0.25


def run(kernel, make, tuning):
    draws = {"nuts": 150, "roulette_mh": 4000, "algorithm_2": 2500, "cycle": 500}.get(kernel, 1000)
    result = pmjp.sample(*make(), BUILDERS[kernel](tuning), chains=32, draws=draws, warmup=draws // 5, progress=False)
    assert result["sample_stats"]["level"].max() >= 3
    return result


@pytest.mark.parametrize(
    ("kernel", "name"),
    [
        pytest.param(kernel, name, marks=() if QUICK.get(kernel) == name else slow)
        for kernel in BUILDERS
        for name in PROBLEMS
    ],
)
def test_kernel_under_a_tight_truncation(kernel, name):
    make, truth = PROBLEMS[name]
    assert_posterior(run(kernel, make, tight_tuning(make, **TRIMMING[name])), truth(), precision=0.03)


def test_the_estimate_is_unbiased_from_either_first_level(x64):
    estimator, levels = tight_tuning(queue, landmarks=LANDMARKS).estimator, np.tile(np.arange(6, dtype=np.int32), 2)
    theta = np.repeat([[6.0, 1.5], [2.5, 1.0]], 6, axis=0)
    ahead = estimator.estimate_ahead(theta, levels)(slice(None))[0]
    ratios = (np.exp(ahead) / queue_likelihood(*theta.T)).reshape(2, 6)
    assert ratios[0, 0] < 0.7 and ratios[1, 0] > 0.99
    np.testing.assert_allclose(ratios @ -np.diff(0.1 ** np.arange(6), append=0.0), 1, rtol=1e-6)
    pure = jax.jit(jax.vmap(lambda *row: estimator.log_estimate(*row, 6)[0]))(theta, levels)
    np.testing.assert_allclose(pure, ahead, atol=1e-9)


@pytest.mark.parametrize("kernel", ["independence", *(pytest.param(x, marks=slow) for x in ("roulette_mh", "nuts"))])
def test_chains_that_cross_between_first_levels(kernel):
    tuning = tight_tuning(queue, landmarks=LANDMARKS)
    result = run(kernel, queue, tuning)
    theta = np.stack([result["posterior"][name].values.ravel() for name in ("k", "mu")], axis=-1)
    assert (np.diff(tuning.estimator.first_level(theta)) != 0).mean() > 0.02
    assert_posterior(result, queue_truth(), precision=0.03)


@slow
def test_nuts_with_its_fence_inside_the_posterior():
    kernel = Nuts(tune(*isomers()))
    kernel.ceiling = kernel.tuning.moments[0] - 0.5
    result = pmjp.sample(*isomers(), kernel, chains=32, draws=1000, progress=False)
    assert_posterior(result, isomers_truth(), precision=0.03)


def test_gibbs_on_a_finite_model():
    result = pmjp.sample(*isomers(), "gibbs", chains=32, draws=1000, warmup=100, progress=False)
    assert_posterior(result, isomers_truth(), precision=0.03)
    assert result.attrs["exact"] == 1


@slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_offers_to_a_path_update(name, monkeypatch):
    """The usual update of the rates would hide a fault, so it is made rare. It alone can cross the lowered ceiling."""
    usual = Conditionals.update

    def rarely(self, key, theta, path):
        key, coin = jax.random.split(key)
        updated, undefined = usual(self, key, theta, path)
        return jnp.where(jax.random.uniform(coin) < 0.15, updated, theta), undefined

    monkeypatch.setattr(Conditionals, "update", rarely)
    make, truth = PROBLEMS[name]
    tuning = tune(*make())
    kernel = holding(RaoTeh("roulette_gibbs", off_centre(tuning), tuning.estimator, proposals=7), 5)
    kernel.ceiling = 0.75 * kernel.ceiling
    # Visits beyond the ceiling are rare and long, so shorter chains would understate their own error.
    result = pmjp.sample(*make(), kernel, chains=32, draws=4500, warmup=300, progress=False)
    assert (np.diff(result["posterior"]["k"]) != 0).mean() > 0.3
    assert_posterior(result, truth(), precision=0.03)


@slow
@pytest.mark.parametrize("method", ["roulette_mh", "roulette_gibbs"])
def test_the_papers_stopping_law(method):
    result = pmjp.sample(*queue(), method, chains=32, draws=1500, progress=False, stopping="paper", a=0.97)
    assert_posterior(result, queue_truth(), precision=0.03)


@slow
def test_gibbs_where_only_the_count_of_firings_has_no_bound():
    pair = problem(
        {"time": [2.0], "y": [3]},
        start=0,
        species={"A": 1, "B": 0},
        parameters={"on": "gamma(4, 1)"},
        reactions={"flip": "A -> B @ on * A", "flop": "B -> A @ 5 * B"},
        observations={"y": "binomial(count(flip), 0.4)"},
    )
    jumps = np.arange(80)

    def density(on):
        rates = np.where(jumps % 2, 5.0, on)
        law = linalg.expm(2.0 * (np.diag(rates[:-1], 1) - np.diag(rates)))[0]
        return stats.gamma.pdf(on, 4) * law @ stats.binom.pmf(3, (jumps + 1) // 2, 0.4)

    result = pmjp.sample(*pair, "gibbs", chains=32, draws=1000, warmup=100, progress=False)
    assert_posterior(result, quadrature(np.vectorize(density), on=(0, 25)), precision=0.03)
    assert result.attrs["exact"] == 1


@slow
def test_gibbs_with_ample_limits():
    result = pmjp.sample(*hidden_queue(), "gibbs", chains=32, draws=1500, progress=False, limits={"X": 40})
    assert_posterior(result, hidden_queue_truth(), precision=0.03)
