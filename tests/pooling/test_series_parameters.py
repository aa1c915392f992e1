"""Arrivals at a gamma-distributed rate for each series, whose integral is a negative binomial."""

import functools
import warnings

import numpy as np
import pytest
from problems import assert_mean, assert_posterior, forget_all_but_programs, problem, quadrature
from scipy import optimize, stats

import pmjp_jax as pmjp
from pmjp_jax.likelihood.engine import pooled_at
from pmjp_jax.particles.batches import new_keys
from pmjp_jax.problem.problem import Problem

COUNTS, SHAPE = np.array([0, 2, 3, 9, 5]), 2.5
REACTIONS = {"arrive": "0 -> X @ own"}


@functools.cache
def sites(prior="gamma(4, 1)"):
    return problem(
        {"series": list("abcde"), "time": 1, "X": COUNTS},
        species={"X": 0}, parameters={"mean": prior}, series_parameters={"own": f"gamma({SHAPE}, {SHAPE} / mean)"},
        derived={"wait": "1 / mean", "excess": "own / mean"}, reactions=REACTIONS, start=0,
    )  # fmt: skip


def log_terms(mean):
    return stats.nbinom.logpmf(COUNTS, SHAPE, SHAPE / (SHAPE + np.asarray(mean)[..., None]))


def density(mean):
    return np.exp(log_terms(mean).sum(axis=-1)) * stats.gamma.pdf(mean, 4)


@pytest.mark.parametrize("engine", ["truncation", pytest.param("particles", marks=pytest.mark.slow)])
def test_the_estimate_is_unbiased_away_from_where_it_was_fitted(engine):
    fitted = pmjp.precision.in_float64(pooled_at)(Problem(*sites()), engine, np.array([[3.0], [4.0]]), 0.08)
    estimate = pmjp.precision.in_float64(fitted.by_series)
    for mean in (1.0, 9.0):
        values = estimate(np.full((1500, 1), mean), new_keys(np.random.default_rng(0), 1500))[0]
        assert assert_mean(np.exp(values.sum(axis=1) - log_terms(mean).sum()), 1) < 0.03


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(name, marks=pytest.mark.slow) for name in ("roulette_mh", "nuts", "particles"))]
)
def test_the_posterior_of_all_parameters(method, tmp_path):
    (model, data), truth = sites(), quadrature(density, mean=(0, 16))
    result = pmjp.sample(model, data, method=method, chains=16, draws=1000 if method == "auto" else 500, progress=False)
    assert_posterior(result, truth)
    means = np.linspace(0.01, 16, 2000)
    for label, count in zip("abcde", COUNTS):
        expected = np.average((SHAPE + count) / (SHAPE / means + 1), weights=density(means))
        assert_mean(result["posterior"]["own"].sel(series=label).mean("draw"), expected, label)
    posterior = result["posterior"]
    np.testing.assert_allclose(posterior["excess"], posterior["own"] * posterior["wait"])
    assert {"mean", "wait", "own[c]", "excess[e]"} <= set(pmjp.summary(result).index)
    pmjp.save_result(result, tmp_path / "result.nc")
    stored = pmjp.results.load_inputs(pmjp.load_result(tmp_path / "result.nc"))
    assert [part.fingerprint for part in stored] == [model.fingerprint, data.fingerprint]
    if method == "auto":
        value, error = pmjp.evidence(model, data, result)
        assert abs(value - truth[1]) < 4 * error
        terms = pmjp.add_log_likelihood(model, data, result)["log_likelihood"]
        gaps = (terms["readings"] - log_terms(posterior["mean"].to_numpy())).std(("chain", "draw"))
        assert (gaps < 2 * terms["standard_error"] + 1e-3).all() and terms["standard_error"].max() < 0.05


@pytest.mark.slow
def test_fit_integrates_them_out():
    best = optimize.minimize_scalar(lambda mean: -log_terms(mean).sum(), bounds=(1, 9))
    found = pmjp.fit(*sites())
    assert abs(found.params["mean"] - best.x) < 4 * found.params_monte_carlo_error["mean"] + 0.01
    assert abs(found.log_likelihood + best.fun) < 4 * found.monte_carlo_error + 1e-4


def test_with_nothing_shared_the_draws_are_direct():
    result = pmjp.sample(*sites(3.0), draws=500)
    for draws, count in zip(result["posterior"]["own"].to_numpy().reshape(-1, 5).T, COUNTS):
        assert_mean(draws, (SHAPE + count) / (SHAPE / 3 + 1))
    value, error = pmjp.evidence(*sites(3.0))
    assert abs(value - log_terms(3.0).sum()) < 4 * error


def test_values_go_by_label():
    params = {"mean": 3.0, "own": dict(zip("edcba", [5.0, 4.0, 3.0, 2.0, 1.0]))}
    assert pmjp.log_likelihood(*sites(), params) == pytest.approx(stats.poisson.logpmf(COUNTS, [1, 2, 3, 4, 5]).sum())
    with pytest.raises(pmjp.ModelError, match="'own' was given for the series 'b'"):
        pmjp.log_likelihood(*sites(), params | {"own": {"a": 1.0}})


def test_a_run_that_is_resumed_afresh_keeps_its_earlier_draws(tmp_path):
    options = {"chains": 16, "checkpoint": tmp_path, "progress": False}
    first = pmjp.sample(*sites(), draws=200, **options)["posterior"]
    forget_all_but_programs()
    with warnings.catch_warnings():
        warnings.simplefilter("error", pmjp.PmjpWarning)
        resumed = pmjp.sample(*sites(), draws=260, **options)["posterior"]
    for name in ("mean", "own"):
        np.testing.assert_array_equal(resumed[name][:, :200], first[name])
