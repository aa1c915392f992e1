"""The estimator's expectation, summed exactly over its levels."""

import itertools
import math

import jax
import numpy as np
import pytest
from problems import QUEUE_REACTIONS, hidden_queue, problem, queue, queue_likelihood, queue_transition
from tight import tight_roulette

import pmjp_jax as pmjp
from pmjp_jax.problem.problem import Problem
from pmjp_jax.truncation.stopping import Geometric, Paper

pytestmark = pytest.mark.usefixtures("x64")
PRIORS = {"k": "gamma(6, 1.5)", "mu": "gamma(6, 5)"}


def chances(log_survival, count):
    """Of each level, with all the rest on the last."""
    return -np.diff(np.exp([log_survival(level) for level in range(count)]), append=0.0)


@pytest.mark.parametrize("law", [Geometric(0.3), Paper(0.95), Paper(0.2)])
def test_levels_follow_their_law(law):
    exponentials = -np.log((np.arange(100_000) + 0.5) / 100_000)
    levels = law.level_at(exponentials)
    for level in range(8):
        assert (levels >= level).mean() == pytest.approx(math.exp(law.log_survival(level)), abs=1e-5)


def test_expectation_on_tight_sets():
    roulette = tight_roulette(Problem(*queue()), np.array([4.0, 1.2]), (2.0, 0.1))
    for theta in ([4.0, 1.2], [15.0, 3.0]):
        estimates = np.exp(roulette.estimate_ahead(np.tile(theta, (7, 1)), np.arange(7))(slice(None))[0])
        assert estimates[0] < 0.7 * queue_likelihood(*theta)
        terms = np.diff(estimates) * np.exp(roulette.law.log_survival(np.arange(1, 7)))
        assert (terms > -1e-10 * queue_likelihood(*theta)).all()  # negative by rounding alone
        assert chances(roulette.law.log_survival, 7) @ estimates == pytest.approx(queue_likelihood(*theta), rel=1e-7)


def test_expectation_when_many_series_repeat_a_segment():
    table = {"series": np.repeat(np.arange(40), 2), "time": [0, 2] * 40, "X": [3, 4] * 40}
    built = Problem(*problem(table, species={"X": 3}, parameters=PRIORS, reactions=QUEUE_REACTIONS))
    assert built.steps.factors.multiplicity.tolist() == [40, 40]
    theta = np.array([4.0, 1.2])
    roulette = tight_roulette(built, theta, (30.0, 1.0))
    ratios = (
        np.exp(roulette.estimate_ahead(np.tile(theta, (5, 1)), np.arange(5))(slice(None))[0])
        / queue_transition(3, 4, 2, *theta) ** 40
    )
    assert ratios[0] < 0.01
    assert chances(roulette.law.log_survival, 5) @ ratios == pytest.approx(1, rel=1e-7)


def test_expectation_under_the_papers_law_with_a_repeated_segment():
    model, data = problem(
        {"time": [0, 1, 2], "X": [3, 3, 3]}, species={"X": 3}, parameters=PRIORS, reactions=QUEUE_REACTIONS
    )
    estimator = pmjp.kernels.roulette_estimator(model, data, stopping="paper", a=0.95, levels=14)
    pairs = np.array(list(itertools.product(range(14), repeat=2)), np.int32)
    estimate = jax.jit(jax.vmap(estimator.log_estimate, (None, 0)))
    values = estimate({"k": 4.0, "mu": 1.2}, np.vstack([pairs, [[0, 14]]]).astype(np.int32))
    assert np.isnan(values[-1])
    weights = chances(estimator.log_survival, 14)[pairs].prod(axis=1)
    assert weights @ np.exp(values[:-1]) == pytest.approx(queue_transition(3, 3, 1, 4.0, 1.2) ** 2, rel=1e-7)


def test_levels_are_nested_and_keep_growing():
    built = Problem(*hidden_queue())
    levels = tight_roulette(built, np.array([3.0, 1.0, 0.5]), (1.0, 1e-3)).levels.up_to(5)
    for lower, upper in itertools.pairwise(sets.graph.inside for sets in levels):
        assert (upper.find(lower.key) >= 0).all() and len(upper.key) > len(lower.key)
    # Past the given levels each holds the rim of the one before, so every state is reached in the end.
    for lower, upper in itertools.pairwise(sets.graph for sets in levels[2:]):
        assert len(lower.rim.key) and (upper.inside.find(lower.rim.key) >= 0).all()


def test_an_open_epidemic_is_finite_between_exact_counts():
    model, data = problem(
        {"time": [0, 1], "S": [3, 2], "I": [2, 3], "R": [0, 1]},
        species={"S": 3, "I": 2, "R": 0},
        reactions={"infect": "S + I -> 2 I @ S * I", "recover": "I -> R @ I", "arrive": "0 -> S @ 1"},
    )
    built = Problem(model, data)
    levels = tight_roulette(built, np.zeros(0), ()).levels
    # Two infections, one recovery and one arrival, in any order.
    assert levels.is_last(0) and levels.up_to(0)[0].graph.inside.sizes(2).tolist() == [1, 3 * 2 * 2]


def test_expectation_where_the_sum_starts_one_level_higher():
    thetas, levels = np.array([[4.0, 1.2], [15.0, 3.0]]), np.arange(6, dtype=np.int32)
    roulette = tight_roulette(Problem(*queue()), thetas[0], (2.0, 0.1), landmarks=thetas)
    rows = np.repeat(thetas, len(levels), axis=0), np.tile(levels, 2)
    estimates = roulette.estimate_ahead(*rows)(slice(None))[0]
    pure = jax.jit(jax.vmap(lambda *row: roulette.log_estimate(*row, len(levels))[0]))(*rows)
    np.testing.assert_allclose(pure, estimates, atol=1e-9)
    for first, (theta, own) in enumerate(zip(thetas, estimates.reshape(2, -1))):
        assert own[0] == pytest.approx(roulette.at_level(first, theta[None])[0][0], abs=1e-9)
        mean = chances(roulette.law.log_survival, len(levels)) @ np.exp(own)
        assert mean == pytest.approx(queue_likelihood(*theta), rel=1e-6)
