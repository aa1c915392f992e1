"""The driver: seeds, buffers, messages, and users' own kernels."""

import copy
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import QUEUE_REACTIONS, assert_posterior, isomers, problem, quadrature, queue, queue_truth
from scipy import stats
from tight import tight_tuning

import pmjp_jax as pmjp
from pmjp_jax import kernels
from pmjp_jax.cache import Store
from pmjp_jax.kernels.random_walk import RandomWalk
from pmjp_jax.likelihood.engine import tune
from pmjp_jax.sampling import driver

pytestmark = pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")


def draws_of(*arguments, **options):
    posterior = pmjp.sample(*arguments, **{"draws": 200, "progress": False} | options)["posterior"]
    return np.stack([posterior[name].values for name in posterior.data_vars])


def test_default_sampler(capsys):
    result = pmjp.sample(*queue(), chains=32, draws=300)
    assert_posterior(result, queue_truth(), precision=0.02)
    assert result["observed_data"]["X"].values.tolist() == [3, 3, 2, 4]
    assert result["sample_stats"]["acceptance_rate"].mean() > 0.6
    printed = capsys.readouterr()
    assert not printed.out and all(phase in printed.err for phase in ("compiling", "warm-up", "sampling"))
    assert jnp.zeros(1).dtype == jnp.float32


def test_a_seed_fixes_the_draws_however_the_run_is_cut(monkeypatch):
    first = draws_of(*queue(), seed=3)
    monkeypatch.setattr(driver, "_CHUNK_SECONDS", 1e-4)
    np.testing.assert_array_equal(draws_of(*queue(), seed=3, draws=30), first[..., :30])
    monkeypatch.undo()
    np.testing.assert_allclose(draws_of(*queue(), seed=3, chains=5)[:, :4, 50:], first[..., 50:], rtol=1e-12)
    assert not np.isin(draws_of(*queue(), seed=4), first).any()


def test_a_second_call_compiles_nothing():
    draws_of(*queue())
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        draws_of(*queue.__wrapped__(), seed=1)
        assert not compiled
        jax.jit(lambda x: x + 1)(0)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_looking_ahead_gives_the_draws_of_stepping_the_kernel():
    kernel = kernels.independence_mh(*queue(), proposals=2)

    class Stepped:
        init, step = kernel.init, kernel.step

    np.testing.assert_allclose(draws_of(*queue(), Stepped, warmup=5), draws_of(*queue(), kernel, warmup=5), rtol=1e-9)


def assert_same_draws(pair, small, large):
    options = {"chains": 2, "draws": 60, "warmup": 10}
    np.testing.assert_allclose(draws_of(*pair, small, **options), draws_of(*pair, large, **options), rtol=1e-9)


def was_enlarged(kernel):
    return any(isinstance(kept, kernels.Kernel) for kept in kernel.kept)


@pytest.mark.slow
def test_outgrowing_the_levels_changes_no_draw():
    tuning = tight_tuning(queue)
    small, large = RandomWalk(tuning, tuning.estimator), RandomWalk(tuning, tuning.estimator)
    small.capacity, large.capacity = 1, 3
    assert_same_draws(queue(), small, large)
    assert was_enlarged(small)


@pytest.mark.slow
def test_outgrowing_a_path_changes_no_draw():
    large = kernels.gibbs(*isomers())
    small = copy.copy(large)
    small.size(1, grid_factor=0.01, places=8)
    assert_same_draws(isomers(), small, large)
    assert was_enlarged(small)


@pytest.mark.slow
def test_room_for_more_levels_and_jumps_changes_no_path():
    kernel = kernels.roulette_gibbs(*queue())
    assert_same_draws(queue(), kernel, kernel.enlarged(7))


def test_a_users_own_kernel():
    class State(NamedTuple):
        params: dict

    class Conjugate:
        def init(self, key, params):
            return State(params)

        def step(self, key, state):
            return State({"k": jax.random.gamma(key, 12.0) / 3}), {"energy": state.params["k"]}

    pair = problem(
        {"time": [0, 2], "X": [0, 10]}, species={"X": 0}, parameters={"k": "gamma(2, 1)"}, reactions={"a": "0 -> X @ k"}
    )
    result = pmjp.sample(*pair, Conjugate(), chains=16, draws=300, warmup=1, init={"k": 1.0}, progress=False)
    assert_posterior(result, ({"k": (4.0, np.sqrt(12) / 3)},))
    np.testing.assert_array_equal(result["sample_stats"]["energy"][:, 1:], result["posterior"]["k"][:, :-1])


@pytest.mark.slow
def test_two_modes_are_both_found():
    # A -> B -> C, with only C seen, is symmetric in its two rates.
    table = {"series": [1, 2, 3, 4], "time": [0.5, 1, 3, 8], "C": [3, 8, 17, 27]}
    priors = dict.fromkeys("ab", "lognormal(0, 1)")
    table = {
        name: np.tile(column, 8) + (name == "series") * np.repeat(np.arange(8) * 4, 4) for name, column in table.items()
    }
    pair = problem(
        table, start=0, species={"A": 30, "B": 0, "C": 0}, parameters=priors,
        reactions={"first": "A -> B @ a * A", "second": "B -> C @ b * B"},
    )  # fmt: skip

    def density(log_a, log_b):
        a, b = np.exp(log_a), np.exp(log_b + 1e-6)
        done = [1 - (b * np.exp(-a * time) - a * np.exp(-b * time)) / (b - a) for time in (0.5, 1, 3, 8)]
        likelihood = np.prod(
            [stats.binom.pmf(c, 30, np.clip(p, 0, 1)) ** 8 for c, p in zip([3, 8, 17, 27], done)], axis=0
        )
        return likelihood * stats.norm.pdf(log_a) * stats.norm.pdf(log_b)

    result = pmjp.sample(*pair, chains=16, draws=150, progress=False)
    logs = {
        "posterior": np.log(
            result["posterior"][["a", "b"]] if not hasattr(result, "children") else result["posterior"].dataset
        )
    }
    assert_posterior(logs, quadrature(density, a=(-2, 5), b=(-2, 5)))


def test_a_poor_proposal_brings_in_local_moves():
    poor = dataclasses.replace(tune(*isomers()), efficiency=0.02, built=Store())
    assert kernels.independence.build_auto(poor).name == "cycle(independence_mh, nuts)"


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(name, marks=pytest.mark.slow) for name in ("roulette_gibbs", "nuts"))]
)
def test_undefined_proposals_are_rejected_counted_and_reported(method):
    pair = problem(
        {"time": [0, 1], "X": [0, 0]}, species={"X": 0}, parameters={"k": "normal(1, 1)"}, reactions={"a": "0 -> X @ k"}
    )
    with pytest.warns(pmjp.PmjpWarning, match="rejected because a rate was negative"):
        result = pmjp.sample(*pair, method, chains=16, draws=800, progress=False)
    assert result["sample_stats"]["invalid"].sum() > 0
    assert_posterior(result, ({"k": (stats.halfnorm.mean(), stats.halfnorm.std())},))


def test_a_kernel_for_other_data_is_refused():
    with pytest.raises(pmjp.PmjpError, match="built for another"):
        pmjp.sample(*queue(), kernels.auto(*isomers()))


@pytest.mark.slow
def test_limits_that_cut_an_initial_law_are_reported():
    pair = problem(
        {"time": [1], "X": [10]},
        start=0,
        species={"X": "poisson(30)"},
        parameters={"k": "gamma(2, 2)"},
        reactions={"die": "X -> 0 @ k * X"},
    )
    with pytest.warns(pmjp.PmjpWarning, match="posterior is truncated"):
        assert pmjp.sample(*pair, "gibbs", limits=20, draws=100, progress=False).attrs["exact"] == 0


def test_gibbs_needs_limits_on_an_open_model():
    with pytest.raises(pmjp.ModelError, match=r"X can grow without bound.*roulette_gibbs"):
        pmjp.sample(*queue(), "gibbs", progress=False)
    with pytest.raises(pmjp.PmjpError, match="No path within the limits"):
        pmjp.sample(*queue(), "gibbs", limits={"X": 3}, progress=False)


@pytest.mark.slow
def test_paths_that_press_against_limits_are_reported():
    with pytest.warns(pmjp.PmjpWarning, match="posterior is truncated"):
        result = pmjp.sample(*queue(), "gibbs", limits={"X": 5}, draws=50, warmup=10, progress=False)
    assert result.attrs["exact"] == 0


def test_monte_carlo_within_metropolis_is_labelled():
    with pytest.warns(pmjp.PmjpWarning, match="approximate"):
        assert pmjp.sample(*isomers(), "roulette_mh", mcwm=True, draws=20, progress=False).attrs["exact"] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nut"}, "Did you mean 'nuts'"),
        ({"chains": 0}, "chains must be"),
        ({"draws": 2.5}, "draws must be"),
        ({"limits": {"X": 9}}, "for method gibbs only"),
        ({"draw": 9}, "Did you mean 'draws'"),
        ({"method": "roulette_mh", "stopping": "paper", "a": 1.5}, "between 0 and 1"),
        ({"init": {"k": -1, "mu": 1}}, "outside the support"),
        ({"method": object()}, "needs init"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(pmjp.PmjpError, match=message):
        pmjp.sample(*queue(), progress=False, **options)


def test_nothing_to_infer():
    pair = problem(
        {"time": [0, 1], "X": [3, 3]}, species={"X": 3}, parameters={"k": 1, "mu": 1}, reactions=QUEUE_REACTIONS
    )
    with pytest.raises(pmjp.ModelError, match="no unknown parameter"):
        pmjp.sample(*pair, progress=False)
