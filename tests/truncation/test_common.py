"""One state set for the whole table: its values, its bound, its estimator and its handing over."""

import numpy as np
import pytest
from problems import problem, queue, queue_likelihood, queue_transition
from scipy import linalg, stats

import pmjp_jax as pmjp
from pmjp_jax.cache import CACHE
from pmjp_jax.likelihood.choice import common_choice
from pmjp_jax.likelihood.engine import tune_cheaper
from pmjp_jax.precision import in_float64
from pmjp_jax.problem.lattice import Box
from pmjp_jax.problem.problem import Problem
from pmjp_jax.solvers import stepwise
from pmjp_jax.solvers.ladder import Ladder
from pmjp_jax.truncation.common import costs
from pmjp_jax.truncation.common.filter import Care, solve
from pmjp_jax.truncation.common.roulette import CommonRoulette
from pmjp_jax.truncation.common.schedule import Schedule
from pmjp_jax.truncation.common.sizing import bounded_log_likelihood
from pmjp_jax.truncation.common.space import CommonSpace
from pmjp_jax.truncation.common.surface import CommonSurface, SharingSurface
from pmjp_jax.truncation.surface import TruncationSurface

QUEUE = {"parameters": {"k": "gamma(2, 0.1)", "mu": "gamma(2, 1)"}, "start": 0}
QUEUE["reactions"] = {"arrive": "0 -> X @ k", "die": "X -> 0 @ mu * X"}
solve, bounded_log_likelihood = in_float64(solve), in_float64(bounded_log_likelihood)


def on_box(pair, high):
    return CommonSpace(Schedule(Problem(*pair)), Box((0,), (high,)))


@pytest.mark.parametrize("size", [7, 300])
def test_a_ladder_is_a_matrix_exponential(size):
    generator = np.random.default_rng(size)
    rates = np.diag(generator.random(size - 1), 1) + np.diag(generator.random(size - 1), -1)
    rates[:, -1], rates[-1, 0] = 0.0, 0.1  # the last state absorbs, from both ends
    rates -= np.diag(rates.sum(axis=0))
    ladder, starts = Ladder((np.eye(size) + rates / 4)[None], 0.25, 1, 1e-29), generator.random((1, size, 3))
    durations = np.array([0.1, 7.3, 900.0])
    for chain, duration in enumerate(durations):
        expected = linalg.expm(rates * duration) @ starts[0, :, chain]
        assert np.allclose(ladder.by_digits(starts, durations)[0, :, chain], expected, rtol=1e-9, atol=1e-13)
        assert np.allclose(ladder.by_matrix(starts, duration, 1)[0, :, chain], expected, rtol=1e-9, atol=1e-13)


def test_missed_rows_of_a_regular_table_share_its_matrix():
    times, counts = 0.25 * np.array([1, 2, 5, 6, 8, 9.3, 400]), [4, 2, 5, 3, 3, 6, 4]
    pair = problem({"time": times, "X": counts}, species={"X": 3}, **QUEUE)
    space, steps = on_box(pair, 40), zip([3, *counts], counts, np.diff(times, prepend=0))
    space.generators[0].has_matrices = True
    assert sorted(space.generators[0].matrix_uses.values()) == [1, 1, 8]
    found = solve(space, np.array([[5.0, 1.2]]), Care(bounds=True))
    assert found.log_likelihood[0] == pytest.approx(
        sum(np.log(queue_transition(*x, 5.0, 1.2)) for x in steps), abs=1e-9
    )


def test_irregular_gaps():
    generator = np.random.default_rng(0)
    times, counts = generator.exponential(0.5, 400).cumsum(), generator.poisson(4, 400)
    pair = problem({"time": times, "X": counts}, species={"X": 3}, **QUEUE)
    steps = zip([3, *counts], counts, np.diff(times, prepend=0))
    expected = sum(np.log(queue_transition(*step, 5.0, 1.2)) for step in steps)
    assert bounded_log_likelihood(*pair, np.array([5.0, 1.2])) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("rows", [1, 48])
def test_cells_that_differ_in_a_laws_covariate(rows):
    """One row is squared, and a batch sums the sparse series."""
    generator = np.random.default_rng(1)
    share = generator.uniform(0.1, 0.9, 40)
    table = {"series": range(40), "time": 3.0, "share": share, "y": generator.poisson(80 * share)}
    laws = {"covariates": ["share"], "observations": {"y": "binomial(X, share)"}}
    space = on_box(problem(table, species={"X": 0}, **laws, **QUEUE), 250)
    theta = generator.uniform([70, 0.8], [90, 1.2], (rows, 2))
    means = theta[:, :1] / theta[:, 1:] * -np.expm1(-3 * theta[:, 1:])
    found = solve(space, theta, Care(bounds=True))
    assert rows == 1 or space.series_pays(400.0, costs.SERIES_LANES)
    assert np.allclose(found.log_likelihood, stats.poisson.logpmf(table["y"], means * share).sum(axis=1), atol=1e-8)
    assert found.error.max() < 1e-8


def test_a_stationary_start_that_exact_readings_cut():
    pair = problem({"time": [0, 1, 3], "X": [8, 5, 9]}, species={"X": 0}, stationary=True, **QUEUE)
    expected = stats.poisson.pmf(8, 6) * queue_transition(8, 5, 1, 3, 0.5) * queue_transition(5, 9, 2, 3, 0.5)
    assert bounded_log_likelihood(*pair, np.array([3.0, 0.5])) == pytest.approx(np.log(expected), abs=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_holds_on_a_box_that_is_too_small(seed):
    generator = np.random.default_rng(seed)
    times, seen = generator.exponential(1.0, 6).cumsum(), generator.poisson(3, 6)
    pair = problem(
        {"time": times, "y": seen}, species={"X": "poisson(4)"}, observations={"y": "poisson(X / 2)"}, **QUEUE
    )
    theta, counts = np.exp(generator.normal([2, 0], 0.4)), np.arange(150)
    rates = np.diag(np.full(149, theta[0]), 1) + np.diag(theta[1] * counts[1:], -1)
    rates, mass = rates - np.diag(rates.sum(axis=1)), stats.poisson.pmf(counts, 4)
    for gap, y in zip(np.diff(times, prepend=0), seen):
        mass = mass @ linalg.expm(rates * gap) * stats.poisson.pmf(y, counts / 2)
    found = [solve(on_box(pair, high), theta[None], Care(bounds=True)) for high in (8, 12, 18, 70)]
    losses, bounds = np.array([(np.log(mass.sum()) - one.log_likelihood[0], one.error[0]) for one in found]).T
    assert losses[0] > 0.01 and bounds[-1] < 1e-8
    assert (losses > -1e-10).all() and (losses <= bounds + 1e-10).all()


def test_the_roulette_is_unbiased_from_a_box_that_is_too_small():
    theta = np.array([[6.0, 1.0]])
    roulette = CommonRoulette([on_box(queue(), 5), on_box(queue(), 8)], theta[0], False)
    levels = np.arange(9)
    chances = roulette.law.chance**levels * (1 - roulette.law.chance)
    solved = in_float64(lambda: roulette.estimate_ahead(np.repeat(theta, len(levels), axis=0), levels)(slice(None)))
    estimates = np.exp(solved()[0])
    assert estimates[0] < 0.5 * queue_likelihood(6.0, 1.0)
    assert chances @ estimates == pytest.approx(queue_likelihood(6.0, 1.0), rel=0.01)


def test_fitted_sets_take_over_where_a_common_one_is_too_large():
    surface, near, far = SharingSurface(Problem(*queue())), np.array([4.0, 1.2]), np.array([1e4, 3e3])
    resolve = in_float64(surface.resolve)
    assert resolve(near)[0] == pytest.approx(np.log(queue_likelihood(*near)), abs=1e-3)
    assert isinstance(surface.current, CommonSurface)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(costs, "MOST_WORK", 1.0)
        assert resolve(far)[0] == pytest.approx(np.log(queue_likelihood(*far)), abs=1e-3)
    assert isinstance(surface.current, TruncationSurface)
    assert in_float64(surface.evaluate)(near[None])[0][0] == pytest.approx(np.log(queue_likelihood(*near)), abs=0.01)


def test_new_data_compile_only_the_solver_for_a_new_size_of_set():
    def run(counts):
        pair = problem({"time": np.arange(len(counts)) + 1, "X": counts}, species={"X": 3}, **QUEUE)
        assert in_float64(common_choice)(Problem(*pair)).work < 1e6
        pmjp.sample(*pair, progress=False)
        assert tune_cheaper(*pair)[0].estimator.is_common
        return {key for key in CACHE.programs._values if key[0] is not stepwise._horner}

    assert (first := run([4, 2, 5, 3, 3, 6, 4, 2] * 2)) and first == run([3, 5, 1, 4, 4, 7, 2] * 2)
