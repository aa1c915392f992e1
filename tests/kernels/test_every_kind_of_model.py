"""One estimator serves `sample` and the kernels, on the device, whatever the kind of model."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kinds import KINDS
from lowering import assert_lowers_for_cuda
from problems import QUEUE_REACTIONS, problem

import pmjp_jax as pmjp
from pmjp_jax import kernels
from pmjp_jax.likelihood.engine import tune
from pmjp_jax.sampling.driver import runner_for
from pmjp_jax.sampling.look_ahead import LookAhead, choice_program
from pmjp_jax.sampling.runners import Runner, Span, seed_words
from pmjp_jax.truncation.programs import filter_program, lanes_of

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")]


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    """Tests are grouped by it, so each model is tuned once."""
    make, likelihood = KINDS[request.param]
    return make(), likelihood


def test_what_sample_runs_lowers_for_cuda(kind):
    kernel = kernels.auto(*kind[0])
    assert isinstance(runner_for(kernel.model, kernel), LookAhead)
    table = kernel.estimator.layout(0).table
    assert_lowers_for_cuda(
        filter_program, (table, np.int32(0), -np.inf), np.ones((len(kernel.model.unknowns), lanes_of(table)))
    )
    assert_lowers_for_cuda(choice_program, None, (np.zeros(2), np.zeros((2, 8)), np.zeros((2, 8))))


def test_sample_and_the_kernels_share_one_unbiased_estimator(kind):
    tuning, levels = tune(*kind[0]), np.arange(4, dtype=np.int32)
    estimator, points = tuning.estimator, tuning.problem.model.theta_at(tuning.best + np.array([[-0.5], [0], [0.4]]))
    theta, drawn = np.repeat(points, len(levels), axis=0), np.tile(levels, len(points))
    ahead, status = estimator.estimate_ahead(theta, drawn)(slice(None))
    pure, pure_status = jax.jit(jax.vmap(lambda *row: estimator.log_estimate(*row, len(levels))))(theta, drawn)
    np.testing.assert_allclose(pure, ahead, atol=1e-9, rtol=0)
    assert not status.any() and not pure_status.any()

    chances = -np.diff(np.exp(estimator.law.log_survival(levels)), append=0.0)
    # A stationary law and a grid in time are tuned to 1e-3, and no level refines them.
    tolerance = 1e-3 if tuning.problem.has_tolerances else 1e-6
    means = np.exp(ahead).reshape(len(points), -1) @ chances
    np.testing.assert_allclose(means, [kind[1](*point) for point in points], rtol=tolerance)


def test_the_marginal_kernels_compose(kind):
    pair, key = kind[0], jax.random.key(0)
    kernel = kernels.cycle(kernels.auto(*pair), kernels.mixture(kernels.roulette_mh(*pair), kernels.nuts(*pair)))
    assert all(part.estimator is tune(*pair).estimator for part in (kernel.parts[0], *kernel.parts[1].parts))
    state = jax.eval_shape(kernel.init, key, dict.fromkeys(pair[0].unknowns, jnp.ones(())))
    after, info = jax.eval_shape(kernel.step, key, state)
    assert isinstance(info, kernels.Info)
    assert jax.tree.map(lambda x: (x.shape, x.dtype), after) == jax.tree.map(lambda x: (x.shape, x.dtype), state)


@pytest.mark.slow
def test_a_composition_holds_the_estimate_that_sample_would(kind):
    pair, tuning = kind[0], tune(*kind[0])
    kernel = kernels.cycle(kernels.auto(*pair), kernels.roulette_mh(*pair), kernels.nuts(*pair))
    runner, span = Runner(pair[0], kernel), Span(seed_words(0), np.int32(0), np.int32(20), np.int32(0))
    state, trace = runner.advance(span, runner.start(0, tuning.starts(0, 4)))
    assert len(np.unique(trace.params["k"])) > 60 and not trace.stats["overflow"].any()
    expected = tuning.estimate_posterior(state.position, state.levels)[0]
    np.testing.assert_allclose(state.log_density, expected, atol=1e-9, rtol=0)


def python_calls(function):
    calls = 0

    def count(frame, event, argument):
        nonlocal calls
        calls += event in ("call", "c_call")

    function()  # compiles
    sys.setprofile(count)
    try:
        function()
    finally:
        sys.setprofile(None)
    return calls


@pytest.mark.parametrize(
    ("column", "parts"),
    [
        ("X", {}),
        ("y", {"observations": {"y": "binomial(X, 0.7)"}}),
        ("X", {"stationary": True}),
        ("X", {"reactions": QUEUE_REACTIONS | {"arrive": "0 -> X @ k * (1 + 0.3 * sin(time))"}}),
        ("X", {"reactions": QUEUE_REACTIONS | {"arrive": "0 -> geometric(0.2) X @ k"}}),
    ],
    ids=KINDS,
)
def test_python_calls_hardly_grow_with_the_rows(column, parts):
    def calls(rows):
        """No two gaps are equal, so no rows share a solve."""
        gaps, counts = np.random.default_rng(0).uniform(0.1, 0.2, rows), np.resize([3, 2, 2, 3, 4, 3], rows)
        table = {"time": gaps.cumsum(), column: counts}
        model = {"species": {"X": 3}, "parameters": {"k": 2.0, "mu": 1.2}, "reactions": QUEUE_REACTIONS} | parts
        pair = problem(table, start=0, **model)
        return python_calls(lambda: pmjp.log_likelihood(*pair))

    assert calls(300) - calls(30) < 270, "a call for each further row"
