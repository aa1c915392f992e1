import forward_equations
import jax
import numpy as np
import pytest
import xarray as xr
from forward_equations import Case
from scipy import stats

import pmjp_jax as pmjp
from pmjp_jax.analysis import histories
from pmjp_jax.results.adapter import from_groups


def seeds(quick, count):
    return [seed if seed in quick else pytest.param(seed, marks=pytest.mark.slow) for seed in range(count)]


def at_one_point(case, draws):
    variables = {
        name: (("chain", "draw", "series")[: 2 + np.ndim(value)], np.broadcast_to(value, (1, draws, *np.shape(value))))
        for name, value in case.params.items()
    }
    return from_groups({"posterior": xr.Dataset(variables)}, {})


@pytest.mark.parametrize("seed", seeds([0, 3], 60))
def test_log_likelihood(seed):
    case = Case(seed)
    assert pmjp.log_likelihood(*case.build(), case.params) == pytest.approx(case.log_likelihood(case.params), abs=1e-6)


@pytest.mark.parametrize("seed", seeds([], 16))
def test_the_pure_function_and_its_gradient(seed):
    case, step = Case(seed), 1e-4
    direction = {
        name: np.random.default_rng([seed, len(name), ord(name[0])]).normal(size=np.shape(x))
        for name, x in case.params.items()
    }
    ahead, behind = (
        case.log_likelihood({name: x + side * step * direction[name] for name, x in case.params.items()})
        for side in (1, -1)
    )
    with jax.enable_x64(True):
        value, slopes = jax.device_get(
            jax.value_and_grad(pmjp.build_likelihood(*case.build(), at=case.params))(case.params)
        )
        slope = sum(np.sum(slopes[name] * direction[name]) for name in direction)
    assert value == pytest.approx(case.log_likelihood(case.params), abs=1e-6)
    assert slope == pytest.approx((ahead - behind) / (2 * step), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("seed", seeds([], 16))
def test_particles(seed):
    case = Case(seed)
    if case.stationary:
        with pytest.raises(pmjp.ModelError, match=r"cannot draw a stationary start.*method 'auto'"):
            pmjp.estimate_log_likelihood(*case.build(), case.params)
        return
    value, error = pmjp.estimate_log_likelihood(*case.build(), case.params, error=0.01)
    assert abs(value - case.log_likelihood(case.params)) < 4 * error


def test_particles_follow_a_season():
    parts = {"reactions": {"come": "0 -> X @ 3 + 2 * sin(time)"}, "observations": {"y": "binomial(X, 0.5)"}}
    model = pmjp.Model({"X": 0}, start=0, **parts)
    value, error = pmjp.estimate_log_likelihood(model, pmjp.load_data({"time": [2], "y": [9]}, model), {}, error=0.02)
    assert abs(value - stats.poisson.logpmf(9, 4 - np.cos(2))) < 4 * error


def assert_paths_are_right(case, draws):
    model, data = case.build()
    times = [0.27, 0.61, 0.83, 1.15]
    if "push" in case.pulses:  # a forecast could be pushed out of the states that exist
        times = [time for time in times if time < min(rows[-1]["time"] for rows in case.rows)]
    paths = pmjp.sample_paths(model, data, at_one_point(case, draws), times)
    for series, rows in enumerate(case.rows):
        for time in (time for time in times if time < rows[-1]["time"]):
            for name in "AC":
                found = paths[name].isel(series=series).sel(time=time).to_numpy()
                counts = getattr(forward_equations, name)
                mean, square = (case.smoothed_mean(series, time, counts**power) for power in (1, 2))
                assert abs(found.mean() - mean) < 4.5 * np.sqrt(max(square - mean**2, 0) / draws) + 3 / draws
    return paths


@pytest.mark.parametrize("seed", seeds([], 16))
def test_paths(seed):
    assert_paths_are_right(Case(seed), 3000)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [seed for seed in range(10) if seed % 3])
def test_paths_by_particles(seed, monkeypatch):
    monkeypatch.setattr(
        histories, "engine_after", lambda problem, *_: "truncation" if problem.model.stationary else "particles"
    )
    case = Case(seed)
    paths = assert_paths_are_right(case, 1000)
    assert paths.attrs["engine"] == ("truncation" if case.stationary else "particles")
