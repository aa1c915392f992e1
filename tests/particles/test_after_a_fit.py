"""A run by particles, and all that follows it, against closed forms and the state-set engine. One model serves all."""

import functools

import jax
import numpy as np
import pytest
from brute_force import PARAMS, Case
from problems import assert_mean, assert_posterior, fixed_result, problem, quadrature
from scipy import stats

import pmjp_jax as pmjp
from pmjp_jax.analysis import histories, pointwise
from pmjp_jax.kernels.independence import ParticleIndependence
from pmjp_jax.likelihood import choice
from pmjp_jax.likelihood.engine import tune
from pmjp_jax.particles.estimator import ParticleEstimator
from pmjp_jax.sampling.runners import Runner, Span
from pmjp_jax.warm_up.audit import audit

MODEL = {
    "start": 0,
    "species": {"X": "poisson(2)"},
    "parameters": {"k": "gamma(6, 2)"},
    "reactions": {"arrive": "0 -> X @ k", "leave": "X -> 0 @ 0.7 * X"},
    "observations": {"gone": "binomial(count(leave), 0.6)"},
}
TIMES, GONE = np.array([1.0, 2.0, 3.5, 4.0]), np.array([3, 0, 5, 1])
few_draws = pytest.mark.filterwarnings("ignore:(The chains|There are|Chain)")


@functools.cache
def departures(scale=1):
    model = MODEL | {"parameters": {"k": f"gamma(6, {2 / scale})"}}
    return problem({"time": TIMES, "gone": scale * GONE if scale == 1 else np.round(means(3.0 * scale))}, **model)


def means(k):
    """Departures from a queue with a Poisson start are a Poisson process."""
    k, times = np.asarray(k)[..., None], np.append(0, TIMES)
    return 0.6 * np.diff(k * times + (2 - k / 0.7) * (1 - np.exp(-0.7 * times)))


def terms(k, gone=GONE):
    return stats.poisson.logpmf(gone, means(k))


def truth():
    return quadrature(lambda k: np.exp(terms(k).sum(axis=-1)) * stats.gamma.pdf(k, 6, scale=0.5), k=(0, 12))


@functools.cache
def run():
    return pmjp.sample(*departures(), "particles", chains=16, draws=500, progress=False)


def with_effort(**changes):
    """The tuning, and its estimator with another effort."""
    tuning = tune(*departures(), engine=choice.PARTICLES)
    fitted = tuning.estimator.calibration
    effort = fitted.effort._replace(**{name: np.full(5, value) for name, value in changes.items()})
    return tuning, ParticleEstimator(tuning.estimator.filters, fitted._replace(effort=effort))


@functools.cache
def run_with_two_particles():
    tuning, estimator = with_effort(particles=2)
    kernel = ParticleIndependence(tuning, 8)
    kernel.estimator = estimator
    return pmjp.sample(*departures(), kernel, chains=32, draws=300, warmup=100, progress=False)


@pytest.fixture
def by_particles(monkeypatch):
    def use():
        for module in (histories, pointwise):
            monkeypatch.setattr(module, "engine_after", lambda *_: choice.PARTICLES)

    return use


def test_the_posterior_and_the_evidence():
    assert run().attrs["engine"] == "particles" and run().attrs["exact"] == 1 and run().attrs["missed_mass"] < 0.01
    assert_posterior(run(), truth())
    value, error = pmjp.evidence(*departures(), run())
    assert error < 0.02 and abs(value - truth()[1]) < 4 * error


@few_draws
@pytest.mark.slow
def test_paths_are_exact_with_two_particles(by_particles, tmp_path):
    pmjp.save_result(run_with_two_particles(), tmp_path / "result.nc")
    result, times = pmjp.load_result(tmp_path / "result.nc"), [0, 0.4, 1, 1.7, 3.5, 4, 5]
    assert_posterior(result, truth())
    on_sets = pmjp.sample_paths(*departures(), result, times, firings=True)
    by_particles()
    replayed = pmjp.sample_paths(*departures(), result, times, firings=True)
    assert on_sets.attrs["engine"] == "truncation" and replayed.attrs == {"engine": "particles", "error": 0.0}
    for name in ("X", "firings_leave"):
        for power in (1, 2):
            for gaps in (replayed[name] ** power - on_sets[name] ** power).mean(["draw", "series"]).values.T:
                assert_mean(gaps, 0.0, name)
    left = replayed["firings_leave"].sel(time=[0, 1, 3.5, 4]).diff("time")
    assert (left >= [3, 5, 1]).all()


@few_draws
def test_events_are_those_of_the_same_paths(by_particles):
    by_particles()
    times = [0.3, 1, 2.9, 4]
    paths, events = (
        pmjp.sample_paths(*departures(), run(), times, draws=64),
        pmjp.sample_events(*departures(), run(), draws=64),
    )
    for (chain, draw), path in events.groupby(["chain", "draw"]):
        counts = path["X"].to_numpy()[np.searchsorted(path["time"], times, side="right") - 1]
        np.testing.assert_array_equal(counts, paths["X"].sel(chain=chain, draw=draw).values[0])


@pytest.mark.slow
def test_paths_for_a_result_that_holds_no_filters(by_particles):
    result, times = fixed_result(departures()[0], 3000, k=3.0), [0, 1.5, 3]
    on_sets = pmjp.sample_paths(*departures(), result, times)
    by_particles()
    found = pmjp.sample_paths(*departures(), result, times)
    assert 0 < found.attrs["error"] < 0.004
    for gaps in (found["X"] - on_sets["X"]).values[0, :, 0].T:
        assert_mean(gaps, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_paths_and_terms_of_random_models_with_several_series(by_particles, seed):
    model, data = Case(seed).build()
    result, options = fixed_result(model, 1500, **PARAMS), {"times": [0, 0.2, 0.4, 1.1, 3], "series": ["9", "0"]}
    on_sets = pmjp.sample_paths(model, data, result, **options)
    exact = pmjp.add_log_likelihood(model, data, fixed_result(model, 2, **PARAMS))["log_likelihood"]["readings"]
    by_particles()
    found = pmjp.sample_paths(model, data, result, **options)
    for name in model.species:
        for gaps in (found[name] - on_sets[name]).values.reshape(1500, -1).T:
            assert_mean(gaps, 0.0, name)
    estimated = pmjp.add_log_likelihood(model, data, fixed_result(model, 2, **PARAMS))["log_likelihood"]
    assert (abs(estimated["readings"] - exact) < 4 * estimated["standard_error"] + 1e-6).all()


@pytest.mark.parametrize("work", [1.5e11, 2e7])
def test_pointwise_terms_and_their_errors(by_particles, monkeypatch, work):
    """Little work leaves a few particles in each stage."""
    by_particles()
    monkeypatch.setattr("pmjp_jax.particles.terms._WORK", work)
    k = np.linspace(2, 4, 600)
    with pytest.warns(pmjp.PmjpWarning, match="standard errors") if work < 1e9 else np.errstate():
        found = pmjp.add_log_likelihood(*departures(), fixed_result(departures()[0], 600, k=k))["log_likelihood"]
    gaps = found["readings"].values[0] - terms(k)
    np.testing.assert_allclose(gaps.std(axis=0), found["standard_error"], rtol=0.35)
    assert (np.abs(gaps.mean(axis=0)) < found["standard_error"] ** 2 + 4 * gaps.std(axis=0) / 600**0.5).all()


def test_the_audit_sees_paths_that_are_cut_short(x64):
    tuning, estimator = with_effort(allowance=0.05)
    draws = run()["posterior"]["k"].values[..., None]
    assert "needs more particles" in audit(tuning, estimator, draws).warnings[0]


def test_chains_that_stick_ask_for_a_fresh_start(x64):
    tuning, draws = tune(*departures(), engine=choice.PARTICLES), run()["posterior"]["k"].values.reshape(4, -1, 1)
    stuck = draws.copy()
    stuck[0, :600] = np.quantile(draws, 0.99)
    assert [audit(tuning, None, one).is_sticky for one in (draws, stuck, stuck[:, :800])] == [False, True, False]


@few_draws
def test_a_checkpoint_keeps_its_engine_and_its_draws(tmp_path):
    options = {"chains": 16, "progress": False, "checkpoint": tmp_path}
    pmjp.sample(*departures(), "particles", draws=70, **options)
    resumed = pmjp.sample(*departures(), "particles", draws=500, **options)
    np.testing.assert_array_equal(resumed["posterior"]["k"], run()["posterior"]["k"])


def test_the_pure_kernel_takes_the_same_steps_and_lowers_for_cuda(x64):
    model, kernel = departures()[0], pmjp.kernels.particle_mh(*departures())
    tuning, keys = kernel.tuning, np.array([[1, 2], [3, 4], [5, 6]], np.int32)
    theta = np.array([[2.0], [3.0], [4.0]])
    pure = jax.jit(jax.vmap(lambda x, key: tuning.estimator.log_estimate(x, key, 0)[0]))(theta, keys)
    np.testing.assert_allclose(pure, tuning.estimator.estimate_ahead(theta, keys)(slice(None))[0], rtol=1e-10)
    state = kernel.state_at(np.log(theta), keys, np.zeros(3), np.zeros((3, 2)), np)
    span = Span(np.zeros(2, np.uint32), np.int32(0), np.int32(1), np.int32(0))
    exported = jax.export.export(jax.jit(Runner(model, kernel).chunk_program), platforms=["cuda"])
    assert "callback" not in exported(span, (np.arange(3, dtype=np.int32), state)).mlir_module()


@pytest.mark.slow
def test_the_pure_kernel_in_a_cycle():
    kernel = pmjp.kernels.cycle(pmjp.kernels.particle_mh(*departures()), repeats=2)
    assert_posterior(pmjp.sample(*departures(), kernel, chains=32, draws=300, progress=False), truth())


@pytest.mark.slow
def test_a_row_that_is_too_unlikely_is_named():
    model, data = problem({"time": TIMES, "gone": [3, 0, 5, 1]}, **MODEL)
    with pmjp.resource_limits(work=1e6), pytest.raises(pmjp.LimitError, match=r"row \d.*too unlikely.*not prove"):
        pmjp.estimate_log_likelihood(model, data, {"k": 1e-30})


@pytest.mark.slow
def test_too_many_jumps_are_refused_with_their_number():
    model, data = problem({"time": TIMES, "gone": np.round(means(1e8))}, **MODEL)
    with pytest.raises(pmjp.LimitError, match=r"about 6.7e\+08 jumps.*'arrive'.*--max-jumps"):
        pmjp.estimate_log_likelihood(model, data, {"k": 1e8})


def test_a_negative_rate_is_an_error():
    with pytest.raises(pmjp.ModelError, match="'arrive' is -1"):
        pmjp.estimate_log_likelihood(*departures(), {"k": -1.0})


@pytest.mark.slow
def test_a_large_population_goes_to_particles():
    """With rates in the thousands, through `log_likelihood`, `fit`, `sample`, paths and predictive draws."""
    model, data = departures(1000)
    gone = data.series[0].readings[:, 0]
    with pmjp.resource_limits(states=1e4), pytest.raises(pmjp.LimitError, match="estimate_log_likelihood"):
        pmjp.log_likelihood(model, data, {"k": 3000.0})
    value, error = pmjp.estimate_log_likelihood(model, data, {"k": 3050.0})
    assert error <= 0.05 and abs(value - terms(3050.0, gone).sum()) < 4 * error

    grid = np.linspace(2700, 3300, 6001)
    heights = terms(grid, gone).sum(axis=1)
    with pmjp.resource_limits(states=1e4):
        found = pmjp.fit(model, data)
    params, errors, value, converged = found
    assert converged and abs(params["k"] - grid[heights.argmax()]) < 4 * found.params_monte_carlo_error["k"] + 0.1
    assert abs(value - heights.max()) < 4 * found.monte_carlo_error + 0.01
    assert errors["k"] == pytest.approx(0.1 / np.sqrt(-np.diff(heights, 2)[heights.argmax()]), rel=0.1)

    result = pmjp.sample(model, data, chains=16, draws=200, progress=False)
    assert result.attrs["engine"] == "particles" and "state sets" in result.attrs["engine_reason"]
    assert_posterior(
        result,
        quadrature(lambda k: np.exp(terms(k, gone).sum(axis=-1)) * stats.gamma.pdf(k, 6, scale=500), k=(2700, 3300)),
    )
    assert pmjp.sample_paths(model, data, result, draws=128).attrs == {"engine": "particles", "error": 0.0}
    replicated = pmjp.add_predictive(model, data, result, prior=False)["posterior_predictive"]["gone"].values
    standardised = (replicated - means(result["posterior"]["k"].values)) / means(result["posterior"]["k"].values) ** 0.5
    assert_mean(standardised.ravel(), 0.0)
    assert_mean(standardised.ravel() ** 2, 1.0)
